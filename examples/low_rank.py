"""A low-rank approximation of handwritten digits, against its predicted and its optimal error.

The images are from the UCI optical digits data of Alpaydin and Kaynak, as scikit-learn ships it.
"""

import argparse

import jax
import numpy as np
from sklearn.datasets import load_digits

import jaxsketch as js


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one rank only")
    A = load_digits().data
    A = A - A.mean(axis=0)
    spectrum = np.linalg.svdvals(A)
    total = np.sum(spectrum**2)

    def error(rank: int, **options: int) -> float:
        U, s, Vh = js.randomized_svd(jax.random.key(0), A, rank, **options)
        return np.sum((A - np.asarray(U * s @ Vh)) ** 2) / total

    print("Squared error, as a share of the variance")
    print(f"{'rank':>4}{'sketch alone':>14}{'predicted':>11}{'defaults':>10}{'optimal':>9}")
    for rank in [10] if parser.parse_args().quick else [5, 10, 20]:
        alone = error(rank, oversample=0, power_iterations=0)
        predicted = js.predicted_low_rank_error(spectrum, rank) / total
        optimal = np.sum(spectrum[rank:] ** 2) / total
        print(f"{rank:>4}{alone:>14.4f}{predicted:>11.4f}{error(rank):>10.4f}{optimal:>9.4f}")


if __name__ == "__main__":
    main()
