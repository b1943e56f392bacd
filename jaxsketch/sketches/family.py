"""The calling convention of a family, `family(key, m, data)`, from both sides."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxsketch._core.checks import MAX_ROWS, as_key, describe, static_int
from jaxsketch.operators.base import Operator
from jaxsketch.sketches.base import Sketch, as_sketch
from jaxsketch.sketches.rules import RowRules

Family: TypeAlias = Callable[..., Any]

# Column numbers are 64-bit counters.
MAX_COLUMNS = 2**63 - 1
# No rule depends on n, but a family is only asked about a matrix of some height.
NOMINAL_ROWS = 2**24


def shape_of(data: Any) -> tuple[int, ...]:
    """The shape of the matrix that `data` is, or () for a row count."""
    if isinstance(data, tuple) and all(isinstance(size, int | np.integer) for size in data):
        raise TypeError(
            f"data must be a matrix or its row count, got the tuple {describe(data)}. Only the "
            "tensor families take a tuple of row counts."
        )
    return tuple(data.shape if hasattr(data, "shape") else np.shape(data))


def family_arguments(
    key: Any, m: Any, data: Any, *, max_columns: int = MAX_COLUMNS
) -> tuple[Array, tuple[int, int]]:
    """The checked key and shape, for a family that needs only the row count of `data`."""
    key, m = as_key(key), static_int("m", m, maximum=MAX_ROWS)
    shape = shape_of(data)
    n = static_int("n", shape[0] if shape else data, minimum=0, maximum=max_columns)
    return key, (m, n)


def _call(family: Family, key: Array, m: int, data: Any) -> Sketch:
    if isinstance(family, Sketch):
        raise TypeError(
            "sketch must be a family such as js.srht, got a drawn sketch. "
            "For least squares with a drawn sketch, use js.sketch_and_solve."
        )
    if not callable(family):
        raise TypeError(f"sketch must be a family such as js.srht, got {describe(family)}.")
    S = as_sketch("The result of sketch(key, m, data)", family(key, m, data))
    if S.shape != (m, data.shape[0]):
        raise ValueError(
            f"sketch(key, m, data) must return shape {(m, data.shape[0])}, got {S.shape}."
        )
    return S


def _is_built_in(family: Family) -> bool:
    return str(getattr(family, "__module__", "")).startswith("jaxsketch.sketches.")


def _probe(family: Family, data: Any, m: int) -> tuple[RowRules, bool]:
    """The rules of the sketch that a family would draw, and whether it reads the values of data."""
    found = []

    def call(data: Any) -> list[Array]:
        S = _call(family, jax.random.key(0), m, data)
        found.append(S._rules())
        return jax.tree.leaves(S)

    jaxpr = jax.make_jaxpr(call)(data).jaxpr
    used = {id(x) for step in jaxpr.eqns for x in step.invars} | set(map(id, jaxpr.outvars))
    return found[0], any(id(x) in used for x in jaxpr.invars)


@functools.lru_cache(maxsize=256)
def _built_in_rules(family: Family, columns: tuple[int, ...], m: int) -> RowRules:
    return _probe(family, jax.ShapeDtypeStruct((NOMINAL_ROWS, *columns), np.float32), m)[0]


def rules_of(family: Family, data: Any, m: int) -> RowRules:
    """The rules of a family, read from the type of the sketch it would draw for `data`.

    Nothing is computed, and this sees through partials and wrappers. `data` may be abstract.
    """
    if _is_built_in(family) and not isinstance(family, Sketch) and not getattr(data, "_sizes", ()):
        return _built_in_rules(family, tuple(data.shape[1:]), m)
    return _probe(family, data._outline() if isinstance(data, Operator) else data, m)[0]


def draw(family: Family, key: Array, m: int, A: Any, scale: Array | None = None) -> Sketch:
    """A sketch for `diag(scale) @ A`. That product is formed only if the family looks at it."""
    if scale is not None and not rules_of(family, A, m).oblivious:
        A = A._scale_rows(scale)
    if isinstance(A, Operator) and not _is_built_in(getattr(family, "func", family)):
        # A family of the user's gets JAX arrays, so host data is copied if it reads them.
        outline = A._outline()
        unread = isinstance(outline, jax.ShapeDtypeStruct) and not _probe(family, outline, m)[1]
        A = outline if unread else A._as_given()
    return _call(family, key, m, A)
