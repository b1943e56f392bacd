"""How often the ℓ∞ guarantee fails and `error_bound` misses, down to δ = 1e-9.

Each family is measured at the fewest rows for which it reports `guaranteed`, where the law is
furthest from normal, and at the smallest eps that chooses that many. Every estimate is saved as it
comes, so a run that is stopped carries on. Delete calibration.json to start again, which
takes about twenty minutes on two cores.
"""

import json
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from harness import publish, table
from jax.tree_util import Partial
from matplotlib import pyplot

import jaxsketch as js
from jaxsketch.kernels.cholesky import inverse_cholesky_or_zeros
from jaxsketch.montecarlo import instances, tail_probability

SAVED = Path(__file__).with_suffix(".json")
DELTAS = (1e-3, 1e-6, 1e-9)
LINF, BOUND = PROMISES = ("ℓ∞ guarantee", "`error_bound`")
# A run stops once it has shown that failures are this much rarer than promised.
DEPTH = 16
# On four rows the default is `srht` if the shuffled positions add up to zero over GF(2), which they
# do at most 1.06 times in 1,021, and otherwise `rademacher`. Splitting can miss so rare a cause.
FOUR_ROWS = ((js.srht, 1.06 / 1021), (js.rademacher, 1 - 1.06 / 1021))


def joined(A: Any, b: Any) -> np.ndarray:
    """[A b] with orthonormal columns, so that x* = 0 and the residual has norm 1."""
    return np.float32(np.linalg.qr(np.c_[A, b])[0])


def groups(n: int, size: int, *, d: int = 1, stride: int = 1) -> np.ndarray:
    return joined(*instances.groups(n, d, size=size, stride=stride))


def skewed(n: int, order: int) -> np.ndarray:
    """Two columns on `order` rows whose Hadamard transforms share two outputs, unequally.

    The angles are the worst of a search over the exact law of the error.
    """
    angle = {4: 0.5, 8: 0.37}[order]
    rotation = np.array([[np.cos(angle), np.sin(angle)], [np.sin(angle), -np.cos(angle)]])
    return np.float32(
        np.eye(n, order) @ scipy.linalg.hadamard(order)[:, :2] @ rotation / order**0.5
    )


def times_group(W: np.ndarray, size: int) -> js.KhatriRao:
    """The Kronecker product of each column with the indicator of one group of rows."""
    return js.KhatriRao(W, np.repeat(groups(2 * len(W), size)[: len(W), :1], 2, axis=1))


def dense_columns(kind: str, n: int, residual_rows: list[int]) -> np.ndarray:
    """Four Hadamard rows or aligned blocks, which are zero on the rows of the residual."""
    rows = np.arange(n)[:, None]
    signs = 1.0 - 2 * (np.bitwise_count(rows & np.arange(4)) % 2)
    A, b = signs if kind == "Hadamard rows" else 1.0 * (rows // 32 == np.arange(4)), np.zeros(n)
    A[residual_rows], b[residual_rows] = 0, 1
    return joined(A, b)


class Case(NamedTuple):
    family: Callable
    promise: str
    instance: str
    W: Any
    particles: int = 2048
    strata: tuple[tuple[Callable, float], ...] = ()


def cases() -> Iterator[Case]:
    """For each family, the instances on which its structure shows most."""
    for promise in PROMISES:
        yield Case(js.gaussian, promise, "single rows", groups(2, 1))
    yield Case(js.mixed_srht, LINF, "pairs", groups(4, 2), 8192)
    yield Case(js.mixed_srht, BOUND, "pairs", groups(4, 2))
    yield Case(js.mixed_srht, BOUND, "single rows", groups(4, 1))
    yield Case(js.mixed_srht, BOUND, "unequal on 4 rows", skewed(4, 4), strata=FOUR_ROWS)
    for family, stride in ((js.srht, 1), (js.srft, 2), (js.fjlt, 1)):
        yield Case(family, LINF, "groups of 8", groups(16, 8, stride=stride))
        yield Case(family, BOUND, "unequal on 4 rows", skewed(4, 4))
    yield Case(js.srht, LINF, "groups of 4", groups(16, 4))
    yield Case(js.srht, BOUND, "unequal on 8 rows", skewed(16, 8))
    for family, n in ((js.srht, 16), (js.mixed_srht, 200)):
        normal = np.random.default_rng(0).normal(size=(2, n))
        yield Case(family, BOUND, f"dense, n = {n}", joined(*normal))
    for family in (js.rademacher, js.ams, js.srct):
        yield Case(family, LINF, "groups of 8", groups(16, 8))
        yield Case(family, BOUND, "single rows", groups(16, 1))
        yield Case(family, BOUND, "groups of 4", groups(16, 4))
    for family in (js.tensor_srht, js.tensor_srct):
        yield Case(family, LINF, "groups of 4 ⊗ 8", times_group(groups(8, 4), 8))
        yield Case(family, BOUND, "unequal ⊗ group of 4", times_group(skewed(8, 8), 4))
    yield Case(js.mixed_srht, LINF, "4 pairs", groups(10, 2, d=4), 8192)
    yield Case(js.mixed_srht, BOUND, "4 pairs", groups(10, 2, d=4))
    wide = {
        "4 aligned blocks, residual in one row, n = 200": dense_columns("blocks", 200, [199]),
        "4 Hadamard rows, residual in two, n = 1,025": dense_columns("Hadamard rows", 1025, [0, 1]),
    }
    for name, W in wide.items():
        for promise in PROMISES:
            yield Case(js.mixed_srht, promise, name, W, 2048 if len(W) < 1000 else 1024)


def score(W: Any, studentized: jax.Array, S: js.Sketch) -> jax.Array:
    """The achieved eps, or the largest error over its estimated standard error.

    It is a lean copy of what `sketch_and_solve` computes, and `check_score` compares the two.
    """
    Y = S @ W
    X, y, (m, d) = Y[:, :-1], Y[:, -1], (len(Y), Y.shape[1] - 1)
    gram = X.T @ Y
    root = inverse_cholesky_or_zeros(gram[:, :d])
    inverse = root.T @ root
    x = inverse @ gram[:, d]

    def standard_errors() -> jax.Array:
        influence, residual = X @ inverse, y - X @ x
        own = residual / (1 - jnp.sum(influence * X, axis=1))
        pooled = jnp.diag(inverse) * (residual @ residual) / (m - d)
        return jnp.sqrt(jnp.maximum(pooled, own**2 @ influence**2))

    unit = jax.lax.cond(studentized, standard_errors, lambda: jnp.full_like(x, d**-0.5))
    value = jnp.max(jnp.abs(x) / unit)
    return jnp.where(jnp.isnan(value) | (root[0, 0] == 0), jnp.inf, value)


def size_of(W: Any) -> Any:
    return tuple(map(len, W.factors)) if isinstance(W, js.KhatriRao) else len(W)


def setting(case: Case, delta: float) -> tuple[int, float] | None:
    """The rows and the threshold of the score, or `None` if the family promises nothing."""
    d = case.W.shape[1] - 1

    def rules(m: int) -> Any:
        return jax.eval_shape(lambda: case.family(jax.random.key(0), m, size_of(case.W)))._rules()

    # A Gaussian sketch is guaranteed from d + 1 rows on, so it gets the default eps.
    rows = Partial(rules(64).linf_rows, d, delta=delta, targets=1)
    m = rows(0.5 if case.family is js.gaussian else 100.0)
    if not rules(m).backs_bound(m, d, delta):
        return None
    if case.promise == BOUND:
        return m, rules(m).bound_quantile(delta / d, m - d)
    low, high = 0.01, 100.0
    while high > 1.0001 * low:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if rows(middle) <= m else (middle, high)
    return m, high


def check_score(case: Case, delta: float, m: int, threshold: float) -> None:
    """Raises unless the score and its threshold describe the library's own solver."""
    S, W = case.family(jax.random.key(0), m, size_of(case.W)), case.W
    dense = np.float64(W.todense() if isinstance(W, js.KhatriRao) else W)
    fit = js.sketch_and_solve(S, dense[:, :-1], dense[:, -1], delta=delta)
    unit = fit.error_bound if case.promise == BOUND else threshold / len(fit.x) ** 0.5
    lean = jax.jit(score)(W, case.promise == BOUND, S) / threshold
    if not (fit.guaranteed and np.isclose(np.max(np.abs(fit.x) / unit), lean, 1e-3, 1e-5)):
        raise SystemExit(f"The score differs from sketch_and_solve for {case[:3]}.")


def save(results: dict[str, Any]) -> None:
    SAVED.write_text(json.dumps(results, ensure_ascii=False).replace("}, ", "},\n ") + "\n")


def measure(case: Case, delta: float, saved: dict[str, Any]) -> dict[str, Any] | None:
    if (found := setting(case, delta)) is None:
        return None
    m, threshold = found
    name = f"{case.family.__name__}, {case.promise}, {case.instance}, {delta:g}"
    name += f", m = {m}, threshold = {threshold:.4f}, {case.particles} particles"
    name += ", in strata" * bool(case.strata)
    if name not in saved:
        tails = {
            weight: tail_probability(
                jax.random.key(zlib.crc32(name.encode())),
                Partial(score, case.W, np.bool_(case.promise == BOUND)),
                threshold,
                m=m,
                n=size_of(case.W),
                sketch=family,
                num_particles=case.particles,
                smallest=delta / DEPTH ** (3 if case.strata else 1),
                progress=False,
            )
            for family, weight in case.strata or [(case.family, 1)]
        }
        saved[name] = {
            key: float(f"{sum(weight * getattr(tail, key) for weight, tail in tails.items()):.3g}")
            for key in ("estimate", "lower", "upper")
        } | {"status": js.Status(max(int(tail.status) for tail in tails.values())).name}
        save(saved)
        print(name, saved[name], file=sys.stderr, flush=True)
    return saved[name] | dict(case=case, delta=delta, m=m, threshold=threshold, name=name)


def worst(results: list[dict[str, Any]], family: Callable, promise: str, delta: float) -> Any:
    """The result with the highest upper end among a family's instances, if it has any."""
    wanted = family, promise, delta
    found = [one for one in results if (*one["case"][:2], one["delta"]) == wanted]
    return max(found, key=lambda one: one["upper"], default=None)


def cell(result: dict[str, Any] | None) -> str:
    if result is None:
        return "not promised"
    estimate, upper = (result[key] / result["delta"] for key in ("estimate", "upper"))
    return f"{estimate:.2f} ({upper:.2f})" if result["status"] == "OK" else f"({upper:.2f})"


def draw(results: list[dict[str, Any]], families: list[Callable]) -> None:
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    for ax, promise in zip(axes, PROMISES, strict=True):
        for index, family in enumerate(families):
            color, shift = f"C{index}", 10 ** (0.2 * (len(families) / 2 - 0.5 - index))
            ax.plot([], [], "o", color=color, label=family.__name__)
            for one in filter(None, (worst(results, family, promise, delta) for delta in DELTAS)):
                x = one["delta"] * shift
                estimate, *ends = (
                    one[key] / one["delta"] for key in ("estimate", "lower", "upper")
                )
                if one["status"] == "OK":
                    ax.plot([x, x], ends, color=color)
                    ax.plot(x, estimate, "o", color=color, markersize=5)
                else:
                    ax.plot(x, ends[1], "v", color=color, fillstyle="none")
        ax.axhline(1, color="black", linestyle="--", linewidth=1)
        ax.set(xscale="log", yscale="log", title=promise.strip("`"), xlabel="promised δ")
        ax.set(xticks=DELTAS, xlim=(3e-2, 3e-11))
    axes[0].plot([], [], "v", color="black", fillstyle="none", label="upper end only")
    axes[0].set(ylabel="measured failure probability / δ")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    figure.savefig(Path(__file__).parent.parent / "docs/figures/calibration.png", dpi=100)


def main() -> None:
    saved = json.loads(SAVED.read_text()) if SAVED.exists() else {}
    results = [one for case in cases() for delta in DELTAS if (one := measure(case, delta, saved))]
    save({one["name"]: saved[one["name"]] for one in results})
    families = list(dict.fromkeys(one["case"].family for one in results))
    checked = {(*one["case"][:2], one["case"].W.shape[1]): one for one in results}
    for one in checked.values():
        check_score(one["case"], one["delta"], one["m"], one["threshold"])
    rows = [
        {"Family": f"`{family.__name__}`"}
        | {
            f"{promise}, δ = {delta:.0e}".replace("e-0", "e-"): cell(
                worst(results, family, promise, delta)
            )
            for promise in PROMISES
            for delta in DELTAS
        }
        for family in families
    ]
    draw(results, families)
    publish("calibration", table(rows))


if __name__ == "__main__":
    main()
