"""The experiment of Figure 4 in Dereziński (2023): the mean excess loss of sketched least squares.

A Gaussian sketch gives d / (m - d - 1) on any data. The nearer a family comes to that, the more
Gaussian it behaves. Without --data it runs on the RAND health insurance data in statsmodels.

    python examples/reproduce_excess_loss.py --data cpusmall.txt --data houses.csv price
"""

import functools
from pathlib import Path

import jax
import numpy as np
from _datasets import read_problem
from _reproduction import command_line, panels, plain_ticks, save

import jaxsketch as js
from jaxsketch import montecarlo as mc

parser = command_line(__doc__)
parser.add_argument(
    "--data",
    nargs="+",
    action="append",
    metavar=("FILE", "TARGET"),
    help="a LIBSVM or CSV file and, for CSV, the target column: a name, or a number from 1 (the "
    "default) or from -1 for the last. No intercept is added. It may be repeated.",
)
args = parser.parse_args()
jax.config.update("jax_enable_x64", True)
ratios, num_trials = ([8], 200) if args.quick else ([3, 8, 32], 1000)


def load(name: str, *target: str) -> tuple[np.ndarray, np.ndarray]:
    """The problem in a file, if the experiment makes sense on it."""
    if len(target) > 1:
        raise ValueError("--data takes one file and one target. Repeat it for more files")
    A, b = read_problem(Path(name), *target)
    if len(A) <= A.shape[1] + 1 or not A.any():
        raise ValueError(f"{name}: expected many more rows than features, got shape {A.shape}")
    if np.linalg.norm(A @ np.linalg.lstsq(A, b)[0] - b) <= 1e-12 * np.linalg.norm(b):
        raise ValueError(f"{name}: the features fit the target exactly, so no loss can be compared")
    return A, b


def relative_losses(A: np.ndarray, b: np.ndarray) -> dict[str, tuple[np.ndarray, ...]]:
    """For each family: the sizes, and the mean and its error relative to the Gaussian mean."""
    scores = js.leverage_scores(A)
    rank = round(float(scores.sum()))
    families = {"less": functools.partial(js.less, scores=scores), "uniform": js.uniform_sampling}
    if not args.quick:
        families |= {"less_uniform": js.less_uniform, "srht": js.srht}
    sizes = [ratio * A.shape[1] for ratio in ratios]
    table = mc.sweep(
        jax.random.key(0), A, b, sizes, num_trials, sketch=families, measure="excess_loss"
    )
    if not table.complete:
        raise SystemExit(130)
    gaussian = rank / (table["m"] - rank - 1)
    columns = table["m"], table["mean"] / gaussian, table["mean_error"] / gaussian
    return {name: tuple(x[table["sketch"] == name] for x in columns) for name in families}


results = {}
try:
    problems = {" ".join([Path(e[0]).stem, *e[1:]]): load(*e) for e in args.data or []}
    if not problems:
        from statsmodels.datasets import randhie

        data = randhie.load_pandas()
        problems["randhie"] = data.exog.to_numpy(float), data.endog.to_numpy(float)
    for title, (A, b) in problems.items():
        title = f"{title.removesuffix(' -1')}, {len(A):,} × {A.shape[1]}"
        results[title] = relative_losses(A, b)
        print(f"\n{title}: mean excess loss over the Gaussian one (inf: a trial lost rank)")
        for name, columns in results[title].items():
            cells = (f"m={m}: {x:.3g} ± {e:.2g}" for m, x, e in zip(*columns, strict=True))
            print(f"{name:>14}  " + "".join(f"{cell:<28}" for cell in cells).rstrip())
except ValueError as error:
    parser.exit(2, f"error: {error}\n")

if args.figures:
    axes, top = panels(len(results), sharey=True), 4
    for ax, (title, curves) in zip(axes, results.items(), strict=True):
        for name, (m, mean, error) in curves.items():
            shown = np.minimum(mean, top)
            (line,) = ax.loglog(m, shown, "o-", markersize=3, label=name)
            error = np.where(mean < top, error, 0)
            ax.fill_between(m, shown - error, shown + error, color=line.get_color(), alpha=0.2)
            ax.scatter(m[mean >= top], shown[mean >= top], color=line.get_color(), marker="^")
        ax.axhline(1, color="black", linestyle="--", linewidth=1, label="Gaussian")
        ax.set(title=title, xlabel="rows m", ylim=(0.85, 1.08 * top))
        plain_ticks(ax, m)
    axes[0].set_yticks([1, 1.5, 2, 3, top], ["1", "1.5", "2", "3", f"≥ {top}"])
    axes[0].set_yticks([], minor=True)
    axes[0].set_ylabel("mean excess loss / Gaussian")
    axes[min(1, len(axes) - 1)].legend(fontsize="small")
    save(axes, args.figures, "excess_loss")
