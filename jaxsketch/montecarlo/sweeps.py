"""Failure probabilities over a grid of families, sizes and thresholds."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxsketch._core.checks import as_key, probability, require_memory, static_float
from jaxsketch._core.progress import Progress
from jaxsketch.montecarlo.batches import Schedule, hashable
from jaxsketch.montecarlo.estimates import clopper_pearson, quantile_ranks
from jaxsketch.montecarlo.experiment import Experiment, Measure, count_failures, name_of
from jaxsketch.sketches.default import family_for
from jaxsketch.sketches.family import Family

_COLUMNS = {
    "sketch": str,
    "measure": str,
    "d": int,
    "m": int,
    "eps": float,
    "num_trials": int,
    "failures": int,
    **dict.fromkeys(["estimate", "lower", "upper", "mean", "mean_error"], float),
    **dict.fromkeys(["quantile", "quantile_lower", "quantile_upper"], float),
}
_PRINTED = ["sketch", "m", "eps", "num_trials", "estimate", "lower", "upper", "mean", "quantile"]
# A row while it is still a dictionary of Python objects.
_ROW_BYTES = 1000


class Table(dict[str, np.ndarray]):
    """What `sweep` returns: a dictionary of NumPy columns, which `pandas.DataFrame` takes as it is.

    | Column | Meaning |
    |---|---|
    | `sketch`, `m`, `eps` | The cell of the grid |
    | `measure`, `d` | What was measured, and the number of columns of A |
    | `num_trials`, `failures` | The trials run, and how many were above eps or not finite |
    | `estimate`, `lower`, `upper` | The failure probability and its Clopper-Pearson interval |
    | `mean`, `mean_error` | The measure's mean and its standard error; infinite if a trial is |
    | `quantile`, `quantile_lower`, `quantile_upper` | The eps that fails with probability delta |

    Attributes:
        complete: False if the sweep was interrupted.
    """

    complete: bool = True

    def __repr__(self) -> str:
        columns = [
            [name, *(f"{x:.4g}" if isinstance(x, float) else str(x) for x in self[name])]
            for name in _PRINTED
            if name in self
        ]
        padded = [[text.rjust(max(map(len, column))) for text in column] for column in columns]
        lines = ["  ".join(line) for line in zip(*padded, strict=False)]
        return "\n".join(lines if self.complete else [*lines, "(interrupted)"])


def _several(name: str, value: Any) -> Any:
    """A sized collection from one value or many."""
    if isinstance(value, str) or getattr(value, "ndim", 1) == 0 or not hasattr(value, "__iter__"):
        return [value]
    values = value if isinstance(value, Sized) else list(value)
    if len(values) == 0:
        raise ValueError(f"{name} must not be empty.")
    return values


def _named(sketch: Any, A: Any) -> dict[str, Family]:
    families = _several("sketch", family_for(A, sketch))
    if isinstance(families, Mapping):
        return {str(name): hashable(family) for name, family in families.items()}
    named = {name_of(family): hashable(family) for family in families}
    if len(named) < len(families):
        raise ValueError(
            f"Two families have the same name among {[name_of(f) for f in families]}. "
            "Name them in a dictionary: sketch={'first': f, 'second': g}."
        )
    return named


def _summary(values: np.ndarray, delta: float, confidence: float) -> list[float]:
    """The mean and the quantile of a cell, with their errors."""
    count, mean, error = len(values), math.inf, math.inf
    if np.isfinite(values).all():
        mean, error = values.mean(), values.std(ddof=1) / math.sqrt(count) if count > 1 else error
    ordered = np.concatenate([[-np.inf], np.sort(np.where(np.isnan(values), np.inf, values))])
    return [mean, error, *np.append(ordered, np.inf)[quantile_ranks(count, 1 - delta, confidence)]]


def sweep(
    key: Array,
    A: Any,
    b: Any,
    m: int | Sequence[int],
    num_trials: int,
    *,
    eps: float | Sequence[float] = 0.5,
    sketch: Family | Sequence[Family] | Mapping[str, Family] | None = None,
    measure: Measure = "linf",
    delta: float = 0.01,
    confidence: float = 0.95,
    progress: bool = True,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Table:
    """Estimates the failure probability for every family, size and threshold.

    A is factorised once. Each family and size compiles once, and its trials serve all thresholds.
    They are the trials of `linf_deviations` with the same key, so a row does not depend on what
    else is in the grid, and the errors of different rows are not independent.

    On Ctrl-C it warns and returns the trials that it finished, with `complete` false. It runs on
    the host, so not under `jit`.

    Args:
        key: A PRNG key.
        A: The n × d matrix.
        b: Shape (n,) or (n, r). It may be `None` if the measure does not use it.
        m: The numbers of rows.
        num_trials: The number of trials for each family and size.
        eps: The thresholds above which a trial fails.
        sketch: A family, a list of them, or a dictionary that names them. By default, that of
            `sketched_lstsq`.
        measure: `"linf"`, `"l2"` or `"excess_loss"` for the error of sketch-and-solve,
            `"distortion"` for `subspace_distortion`, or a function `f(S, A, b)` with a real result.
        delta: The probability above the table's `quantile`.
        confidence: The level of each interval.
        progress: Whether to show a bar on standard error once the run has taken two seconds.
        batch_size: As in `trials`.
        mesh: As in `trials`.

    Examples:
        >>> A, b = js.montecarlo.instances.groups(1024, 8)
        >>> table = js.montecarlo.sweep(jax.random.key(0), A, b, 400, 500, eps=[0.01, 2.0])
        >>> table["failures"].tolist()
        [500, 0]
    """
    key, families = as_key(key), _named(sketch, A)
    sizes, thresholds = _several("m", m), _several("eps", eps)
    count = len(families) * len(sizes) * len(thresholds)
    require_memory(f"A table of {count:,} rows", count * _ROW_BYTES, "Use a coarser grid.")
    thresholds = [static_float("eps", value) for value in thresholds]
    delta, confidence = probability("delta", delta), probability("confidence", confidence)
    experiment = Experiment(key, A, b, measure, Schedule(num_trials, batch_size, mesh))
    # A mistake in the last cell should not cost the others their work.
    cells = [
        (name, experiment.checked(families[name], size))
        for name, size in itertools.product(families, sizes)
    ]
    labels = [measure if isinstance(measure, str) else name_of(measure), experiment.A.shape[1]]

    def rows_of(name: str, size: int, chunks: list[np.ndarray]) -> list[list[Any]]:
        values = np.concatenate(chunks)
        summary, rows = _summary(values, delta, confidence), []
        for threshold in thresholds:
            failures = count_failures(values, threshold)
            rate = clopper_pearson(failures, len(values), confidence)
            rows.append([name, *labels, size, threshold, len(values), failures, *rate, *summary])
        return rows

    finished: dict[int, list[list[Any]]] = {}
    running: dict[int, list[np.ndarray]] = {}
    table, total = Table(), len(cells) * experiment.schedule.num_trials
    try:
        with Progress("trials", total, enabled=progress) as bar:
            for index, (name, size) in enumerate(cells):
                for chunk in experiment.chunks(key, families[name], size):
                    running.setdefault(index, []).append(chunk)
                    bar.advance(len(chunk), f"{name}, m={size}")
                finished[index] = rows_of(name, size, running[index])
                running.clear()
    except KeyboardInterrupt:
        finished |= {index: rows_of(*cells[index], done) for index, done in running.items() if done}
        table.complete = False
        warnings.warn(
            "The sweep was interrupted. Its table holds the finished trials.", stacklevel=2
        )
    rows = list(itertools.chain.from_iterable(finished.values()))
    for position, (column, kind) in enumerate(_COLUMNS.items()):
        table[column] = np.array([row[position] for row in rows], kind)
    return table
