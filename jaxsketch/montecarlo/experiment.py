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
from jaxsketch.montecarlo.batches import Schedule, hashable, run
from jaxsketch.montecarlo.deviations import (
    checked_problem,
    error_trials,
    for_family,
    with_residuals,
)
from jaxsketch.montecarlo.subspace import (
    Subspace,
    checked_matrix,
    checked_rows,
    distortion,
    sample,
    subspace_of,
)
from jaxsketch.montecarlo.theory import require_measure
from jaxsketch.sketches.family import Family, draw, rules_of

Measure: TypeAlias = str | Callable[..., Any]

# A chunk sketches about this many entries on each device: a second or so for a fast family.
_CHUNK_ENTRIES = 2**28
_MIN_CHUNK = 8


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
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
        value = as_array(
            "The result of measure", measure(draw(sketch, key, m, A), A._as_given(), b)
        )
        if value.ndim != 0 or jnp.iscomplexobj(value):
            raise ValueError(f"measure(S, A, b) must return a real scalar, got {describe(value)}.")
        return value

    return run(key, trial, schedule, first=first)


class Experiment:
    """A problem that is checked and solved once, for trials of any family and size."""

    def __init__(self, key: Array, A: Any, b: Any, measure: Measure, schedule: Schedule) -> None:
        if any(isinstance(x, jax.core.Tracer) for x in (key, A, b, jnp.zeros(()) + 0)):
            raise TypeError(
                "sweep and smallest_m run on the host and compile their own trials. Under jit or "
                "vmap, use linf_deviations with exceedance or quantile."
            )
        size = 4 * schedule.num_trials * np.dtype(float).itemsize
        require_memory(f"A summary of {schedule.num_trials:,} trials", size, "Run fewer.")
        self.schedule, self.measure = schedule, measure
        self.solves = not callable(measure) and measure != "distortion"
        self._subspaces: dict[Family, Subspace] = {}
        if callable(measure):
            self.measure, self.A = hashable(measure), checked_matrix("A", A)
            self._b = None if b is None else as_array("b", b)
            return
        require_measure(measure)
        if self.solves:
            if b is None:
                raise TypeError(f'b is needed for measure="{measure}", got None.')
            self.A, B = checked_problem(A, b)
            self._subspace = with_residuals(subspace_of(self.A), B)
        else:
            self.A = checked_matrix("A", A)
            self._subspace = subspace_of(self.A)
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
        count, mesh, entries = self.schedule.num_trials, self.schedule.mesh, math.prod(self.A.shape)
        if not callable(self.measure):
            if sketch not in self._subspaces:
                self._subspaces[sketch] = for_family(sketch, self._subspace)
            entries = self._subspaces[sketch].basis.size
        most = _CHUNK_ENTRIES // (entries + m * self.A.shape[1])
        most = max(most, self.schedule.batch_size or _MIN_CHUNK) * (mesh.size if mesh else 1)
        size = -(-count // -(-count // most))
        schedule = dataclasses.replace(self.schedule, num_trials=size)
        for first in range(0, count, size):
            values = self._trials(sketch, m, schedule, key, first)
            yield np.asarray(values, np.float64)[: count - first]

    def _trials(self, sketch: Family, m: int, schedule: Schedule, key: Array, first: int) -> Array:
        arguments = (sketch, m, schedule, key, first, self.A)
        if callable(self.measure):
            return _custom_trials(self.measure, *arguments, self._b)
        if self.solves:
            return error_trials(*arguments, self._subspaces[sketch])[self.measure]
        return _distortion_trials(*arguments, self._subspaces[sketch])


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
