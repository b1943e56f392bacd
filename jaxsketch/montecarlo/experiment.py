"""One problem and one measure, run from the host in chunks so that it can report and be stopped."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsketch._core.checks import describe, require_memory
from jaxsketch._core.inputs import as_array
from jaxsketch.kernels.backend import is_tracing
from jaxsketch.montecarlo.batches import Schedule, compiled, hashable, run
from jaxsketch.montecarlo.deviations import error_trials
from jaxsketch.montecarlo.subspace import (
    Subspace,
    checked_rows,
    distortion,
    for_family,
    sample,
    solved_problem,
    subspace_of,
)
from jaxsketch.montecarlo.theory import require_measure
from jaxsketch.operators.conversion import as_working_matrix
from jaxsketch.sketches.family import Family, draw, rules_of

Measure: TypeAlias = str | Callable[..., Any]

# A chunk sketches about this many entries on each device: a second or so for a fast family.
_CHUNK_ENTRIES = 2**28
_MIN_CHUNK = 8


@compiled
def _distortion_trials(
    sketch: Family, m: int, schedule: Schedule, key: Array, first: Any, A: Any, subspace: Subspace
) -> Array:
    def trial(key: Array) -> Array:
        return distortion(sample(key, sketch, m, A, subspace.basis), subspace.kept)

    return run(key, trial, schedule, first=first)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _custom_trials(
    measure: Any, sketch: Family, m: int, schedule: Schedule, key: Array, first: Any, A: Any, b: Any
) -> Array:
    def trial(key: Array) -> Array:
        S = draw(sketch, key, m, A)
        value = as_array("The result of measure", measure(S, A._as_given(), b))
        if value.ndim != 0 or jnp.iscomplexobj(value):
            raise ValueError(f"measure(S, A, b) must return a real scalar, got {describe(value)}.")
        return value

    return run(key, trial, schedule, first=first)


class Experiment:
    """A problem that is checked and solved once, for trials of any family and size."""

    def __init__(self, key: Array, A: Any, b: Any, measure: Measure, schedule: Schedule) -> None:
        if is_tracing():
            raise TypeError(
                "sweep and smallest_m run on the host and compile their own trials. Under jit or "
                "vmap, use linf_deviations with exceedance or quantile."
            )
        size = 4 * schedule.num_trials * np.dtype(float).itemsize
        require_memory(f"A summary of {schedule.num_trials:,} trials", size, "Run fewer.")
        self.schedule, self.measure = schedule, measure
        self.solves = not callable(measure) and measure != "distortion"
        if callable(measure):
            self.measure, self.A = hashable(measure), as_working_matrix("A", A)
            self._b = None if b is None else as_array("b", b)
            return
        require_measure(measure)
        if self.solves and b is None:
            raise TypeError(f'b is needed for measure="{measure}", got None.')
        self.A, self._subspace = solved_problem(A, b) if self.solves else subspace_of(A)
        if not self._subspace.valid:
            raise ValueError(
                f"A or b holds NaN or Inf, or {self.A.dtype} cannot resolve the rank of A. Remove "
                "such entries, or use float64 with jax.config.update('jax_enable_x64', True)."
            )

    def checked(self, sketch: Family, m: Any) -> int:
        """`m`, if trials of this family and size can run. Nothing is computed."""
        m = checked_rows(m, self.A, tall=self.solves)
        rules_of(sketch, self.A, m)
        return m

    def chunks(self, key: Array, sketch: Family, m: int) -> Iterator[np.ndarray]:
        """The values of all trials in order, a chunk at a time. All chunks share one program."""
        count, mesh = self.schedule.num_trials, self.schedule.mesh
        given: Any = self._b if callable(self.measure) else for_family(sketch, self._subspace)
        entries = math.prod((self.A if callable(self.measure) else given.basis).shape)
        most = _CHUNK_ENTRIES // (entries + m * self.A.shape[1])
        most = max(most, self.schedule.batch_size or _MIN_CHUNK) * (mesh.size if mesh else 1)
        size = -(-count // -(-count // most))
        schedule = dataclasses.replace(self.schedule, num_trials=size)
        for first in range(0, count, size):
            values = self._trials(sketch, m, schedule, key, first, self.A, given)
            yield np.asarray(values, np.float64)[: count - first]

    def _trials(self, *arguments: Any) -> Array:
        if callable(self.measure):
            return _custom_trials(self.measure, *arguments)
        if self.solves:
            return error_trials(*arguments)[self.measure]
        return _distortion_trials(*arguments)


def count_failures(values: np.ndarray, eps: float) -> int:
    """How many values are above eps or not finite."""
    return int(np.sum(~(np.isfinite(values) & (values <= eps))))


def name_of(function: Any) -> str:
    """A function's name, with the options of a `functools.partial`."""
    if not isinstance(function, functools.partial):
        return getattr(function, "__name__", type(function).__name__)
    options = [
        f"{name}={value!r}" if np.ndim(value) == 0 else f"{name}=..."
        for name, value in function.keywords.items()
    ]
    return name_of(function.func) + (f"({', '.join(options)})" if options else "")
