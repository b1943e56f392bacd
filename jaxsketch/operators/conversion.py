"""Turns whatever users pass as a matrix into an operator. No other module asks what it is."""

from typing import Any

import jax
import numpy as np

from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.inputs import as_floating, as_numbers, is_sparse, require_indexable
from jaxsketch.operators.base import Operator
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.foreign import as_foreign, is_foreign
from jaxsketch.operators.host import as_host
from jaxsketch.operators.linearity import verified
from jaxsketch.operators.sparse import as_sparse


def as_operand(name: str, value: Any, *, in_place: bool = False) -> Operator:
    """`value` as an operator with a floating dtype. An array or a product may have any `ndim`.

    With `in_place`, host data is neither copied nor rounded. The result is then for a `program`.
    """
    A = _where_it_lies(name, value)
    return A if in_place else A._on_device()


def _where_it_lies(name: str, value: Any) -> Operator:
    if isinstance(value, Operator):
        is_ours = type(value).__module__.startswith("jaxsketch.")
        return value if is_ours else verified(name, value)
    if type(value) in (np.ndarray, np.memmap) and value.dtype.char in "?bBhHiIlLqQefdFD":
        require_indexable(name, value)
        return as_host(np.asarray(value))
    if is_sparse(value) and value.ndim == 2:
        return as_sparse(name, value)
    if is_foreign(value):
        return as_foreign(name, value)
    array = as_numbers(name, value)
    if isinstance(array, jax.Array):
        return Dense(as_floating(array))
    # Conjugating a host matrix takes its transpose, which separate columns do not have.
    return as_host(np.asarray(array) if array.dtype.kind == "c" else array)


def as_matrix(name: str, value: Any, *, in_place: bool = False) -> Operator:
    """Like `as_operand`, and two-dimensional."""
    A = as_operand(name, value, in_place=in_place)
    if A.ndim != 2:
        remedy = f"Pass {name}[:, None] for one column." if A.ndim < 2 else "Use jax.vmap."
        raise ValueError(f"{name} must be a matrix, got shape {A.shape}. {remedy}")
    return A._as_matrix()


def as_nonempty_matrix(name: str, value: Any, *, in_place: bool = False) -> Operator:
    """Like `as_matrix`, with at least one entry."""
    A = as_matrix(name, value, in_place=in_place)
    if 0 in A.shape:
        raise ValueError(f"{name} must have at least one row and one column, got shape {A.shape}.")
    return A


def as_working_matrix(name: str, value: Any, *, in_place: bool = False) -> Operator:
    """Like `as_nonempty_matrix`, in float32 or wider."""
    A = as_nonempty_matrix(name, value, in_place=in_place)
    return A._in_precision(working_dtype(A.dtype))
