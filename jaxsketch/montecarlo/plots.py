"""Pictures of sweeps, deviations and tails. They need matplotlib, from the `plot` extra."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsketch.montecarlo.estimates import clopper_pearson
from jaxsketch.montecarlo.tails import TailProbability
from jaxsketch.montecarlo.theory import MEASURES, gaussian_tail, require_measure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_THEORY: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
_BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
_CURVE_POINTS = 200
_NEEDED = ("sketch", "measure", "d", "m", "eps", "num_trials", "estimate", "lower", "upper")


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return pyplot.subplots(layout="constrained")[1]


def _draw_rate(ax: "Axes", x: Any, rate: Any, lower: Any, upper: Any, **style: Any) -> None:
    # A logarithmic axis has no zero, so the curve and its band end where nothing failed.
    (line,) = ax.plot(x, np.where(rate > 0, rate, np.nan), **style)
    ax.fill_between(x, lower, upper, where=rate > 0, color=line.get_color(), **_BAND)


def _check_theory(m: int | None, d: int | None, measure: str) -> None:
    require_measure(measure)
    if (m is None) != (d is None):
        raise ValueError(f"Pass both m and d for the theory, or neither: got m={m} and d={d}.")


def plot_failure(table: Any, *, theory: bool = True, ax: "Axes | None" = None) -> "Axes":
    """Failure probability against m, with a curve and its band for each family and threshold.

    Where no trial failed, a triangle marks the upper end of the interval.

    Args:
        table: The result of `sweep`, or a data frame with its columns.
        theory: Whether to overlay `gaussian_tail`, which is for one right-hand side.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if not hasattr(table, "keys") or any(name not in table for name in _NEEDED):
        raise ValueError(f"table must be the result of sweep, with the columns {list(_NEEDED)}.")
    order = np.argsort(np.asarray(table["m"]), kind="stable")
    rows = {name: np.asarray(table[name])[order] for name in _NEEDED}
    problems = set(zip(rows["measure"], rows["d"], strict=True))
    if len(problems) != 1:
        raise ValueError(
            f"table must have rows of one measure and one d, got {len(problems)} kinds."
        )
    ax, (measure, d), thresholds = _axes(ax), problems.pop(), np.unique(rows["eps"])
    for name, eps in dict.fromkeys(zip(table["sketch"], table["eps"], strict=True)):
        chosen = (rows["sketch"] == name) & (rows["eps"] == eps)
        m, rate, lower, upper = (rows[key][chosen] for key in ("m", "estimate", "lower", "upper"))
        label = f"{name}, ε = {eps:g}" if len(thresholds) > 1 else name
        _draw_rate(ax, m, rate, lower, upper, marker="o", markersize=3, label=label)
        ax.scatter(m[rate == 0], upper[rate == 0], 16, color=ax.lines[-1].get_color(), marker="v")
    if theory and measure in MEASURES:
        m = np.geomspace(rows["m"][0], rows["m"][-1], _CURVE_POINTS)
        for index, eps in enumerate(thresholds):
            label = "_" if index else "Gaussian bound"
            ax.plot(m, gaussian_tail(eps, m, d, measure=measure), label=label, **_THEORY)
    ax.set(xscale="log", yscale="log", ylim=(0.5 / rows["num_trials"].max(), 1.5))
    limit = f"{thresholds[0]:g}" if len(thresholds) == 1 else "ε"
    ax.set(xlabel="rows m", ylabel=f"P({MEASURES.get(measure, measure)} > {limit})")
    ax.legend(fontsize="small", loc="lower left")
    return ax


def plot_deviations(
    deviations: Any,
    *,
    m: int | None = None,
    d: int | None = None,
    measure: str = "linf",
    ax: "Axes | None" = None,
) -> "Axes":
    """The distribution of deviations: the share of trials above each value, with its 95% band.

    Trials that are not finite are above every value, so they show as a floor under the curve.

    Args:
        deviations: One value for each trial, or a dictionary of such arrays by name.
        m: The number of rows in the sketch. With `d`, it overlays `gaussian_tail`.
        d: The number of columns of A.
        measure: What the values are, as in `sweep`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    _check_theory(m, d, measure)
    named = deviations if isinstance(deviations, Mapping) else {"measured": deviations}
    samples = {name: np.asarray(values, float) for name, values in named.items()}
    if not samples or any(values.ndim != 1 or values.size == 0 for values in samples.values()):
        shapes = [values.shape for values in samples.values()]
        raise ValueError(f"deviations must be vectors that are not empty, got shapes {shapes}.")
    finite = [np.sort(values[np.isfinite(values)]) for values in samples.values()]
    # A few huge values would squeeze everything else against the axis.
    reach = max((min(x[-1], 3 * x[int(0.9 * len(x))]) for x in finite if x.size), default=0)
    ax, grid = _axes(ax), np.linspace(0, 1.05 * reach or 1, _CURVE_POINTS)
    for (name, values), ordered in zip(samples.items(), finite, strict=True):
        above = values.size - np.searchsorted(ordered, grid, side="right")
        _draw_rate(ax, grid, *clopper_pearson(above, values.size, 0.95).T, label=name)
    if m is not None and d is not None:
        ax.plot(grid, gaussian_tail(grid, m, d, measure=measure), label="Gaussian bound", **_THEORY)
    ax.set(yscale="log", ylim=(0.5 / max(values.size for values in samples.values()), 1.5))
    ax.set(xlim=(0, grid[-1]), xlabel=MEASURES[measure], ylabel="share of trials above")
    ax.legend(fontsize="small")
    return ax


def plot_tail(
    tails: Any,
    *,
    m: int | None = None,
    d: int | None = None,
    measure: str = "linf",
    ax: "Axes | None" = None,
) -> "Axes":
    """P(score > t) against t with its band, down to the threshold of `tail_probability`.

    A curve is dotted, and has no band, where the run gave no interval.

    Args:
        tails: A result of `tail_probability`, or a dictionary of such results by name.
        m: The number of rows in the sketch. With `d`, it overlays `gaussian_tail`.
        d: The number of columns of A.
        measure: What the score is, as in `sweep`. It matters only with `m` and `d`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    _check_theory(m, d, measure)
    named = tails if isinstance(tails, Mapping) else {"measured": tails}
    if not named or not all(
        isinstance(tail, TailProbability) and tail.estimate.ndim == 0 for tail in named.values()
    ):
        raise ValueError("tails must be one result of tail_probability, or a dictionary of them.")
    ax = _axes(ax)
    for name, tail in named.items():
        t, first = np.unique(tail.levels, return_index=True)
        curve = tail.curve.estimate, tail.curve.lower, tail.curve.upper
        rate, lower, upper = (np.asarray(values)[first] for values in curve)
        _draw_rate(ax, t, np.where(lower > 0, rate, 0), lower, upper, label=name)
        ax.plot(t, np.where(rate > 0, rate, np.nan), ":", color=ax.lines[-1].get_color())
    ax.set(yscale="log", xlabel="t" if m is None else f"t, {MEASURES[measure]}")
    ax.set(ylabel="P(score > t)", ylim=(ax.get_ylim()[0] / 3, 1.5))
    if m is not None and d is not None:
        grid = np.linspace(max(ax.dataLim.x0, 0), max(ax.dataLim.x1, 0), _CURVE_POINTS)
        ax.plot(grid, gaussian_tail(grid, m, d, measure=measure), label="Gaussian bound", **_THEORY)
    ax.legend(fontsize="small")
    return ax
