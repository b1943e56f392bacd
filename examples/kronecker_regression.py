"""A surface fitted to 50,000 × 60,000 grid points, three billion rows that are never formed."""

import argparse
import time

import jax
import numpy as np
from numpy.polynomial.legendre import legvander

import jaxsketch as js


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a lower degree")
    degree = 2 if parser.parse_args().quick else 7
    u, v = np.linspace(-1, 1, 50_000), np.linspace(-1, 1, 60_000)
    bases, heights = [legvander(u, degree), legvander(v, degree)], [np.abs(u), np.sin(4 * v)]

    begin = time.perf_counter()
    fit = js.sketched_lstsq(jax.random.key(0), js.Kronecker(*bases), js.Kronecker(*heights))
    print(f"{len(u) * len(v):,} rows sketched to {fit.m:,}. ok: {fit.ok}")
    print(f"That took {time.perf_counter() - begin:.1f} s, compilation included.")

    # A plain Kronecker problem has this closed form, which js.lstsq uses.
    exact = np.kron(*(np.linalg.lstsq(*pair)[0] for pair in zip(bases, heights, strict=True)))
    errors = np.abs(fit.x - exact)
    print(f"The largest error is {errors.max():.1e}.")
    print(
        f"{np.sum(errors <= fit.error_bound)} of {len(exact)} coefficients are within their bounds."
    )


if __name__ == "__main__":
    main()
