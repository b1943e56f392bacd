"""What data frames add to an array: a type for each column, names, and labels for the rows.

pandas is never imported here: if the user has not loaded it, no value can be one of its objects.
"""

import sys
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxsketch._core.warning import warn

Names: TypeAlias = tuple[str, ...]


def _is_pandas(value: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, k) for k in kinds))


def is_frame(value: Any) -> bool:
    """Whether `value` is a pandas data frame."""
    return _is_pandas(value, "DataFrame")


def is_series(value: Any) -> bool:
    """Whether `value` is a pandas series."""
    return _is_pandas(value, "Series")


def is_column(value: Any) -> bool:
    """Whether `value` is one pandas column: a series, an index or their bare values."""
    return _is_pandas(value, "Series", "Index") or (
        "pandas" in sys.modules
        and isinstance(value, sys.modules["pandas"].api.extensions.ExtensionArray)
    )


def is_categorical(value: Any) -> bool:
    """Whether `value` is a column of categories."""
    return _is_pandas(getattr(value, "dtype", None), "CategoricalDtype")


class Columns:
    """A matrix that is kept as separate columns. Slicing gives those rows as a NumPy array.

    Attributes:
        columns: NumPy vectors, or pandas arrays that may have missing entries.
        dtype: The type of the blocks that it gives.
    """

    ndim = 2

    def __init__(self, columns: Sequence[Any], dtype: np.dtype) -> None:
        self.columns, self.dtype, self.shape = columns, dtype, (len(columns[0]), len(columns))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> np.ndarray:
        return np.asarray(self.part(slice(None) if rows is ... else rows))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        block = np.empty(self.shape, dtype or self.dtype, order="F")
        for target, column in zip(block.T, self.columns, strict=True):
            target[:] = _filled(column)
        return block

    def part(self, rows: slice) -> "Columns":
        """A range of the rows, which are not read yet."""
        return Columns([column[rows] for column in self.columns], self.dtype)


def _filled(column: Any) -> np.ndarray:
    return column if isinstance(column, np.ndarray) else column.to_numpy(float, na_value=np.nan)


def frame_values(name: str, frame: Any) -> np.ndarray | Columns:
    """The numbers in a frame, with no copy of its numeric columns."""
    if 0 in frame.shape:
        return np.zeros(frame.shape)
    if _is_one_array(frame):
        return frame.to_numpy()
    columns, dtypes = [], set()
    for label, series in frame.items():
        columns.append(_stored(f"Column {label!r} of {name}", series))
        dtypes.add(columns[-1].dtype if isinstance(columns[-1], np.ndarray) else np.dtype(float))
    if np.dtype(bool) in dtypes and any(dtype.kind in "fc" for dtype in dtypes):
        dtypes.add(np.dtype(float))
    return Columns(columns, np.result_type(*dtypes))


def _is_one_array(frame: Any) -> bool:
    """Whether `to_numpy` gives a numeric view. Two rows tell, at no cost if it copies."""
    first = frame.iloc[:, 0]
    if not (isinstance(first.dtype, np.dtype) and first.dtype.kind in "biufc"):
        return False
    return np.may_share_memory(frame.iloc[:2].to_numpy(), first.to_numpy())


def column_values(name: str, column: Any, *, quiet: bool = False) -> np.ndarray:
    """The numbers in one pandas column, with NaN for missing ones. `quiet` allows codes."""
    label = getattr(column, "name", None)
    what = name if label is None else f"{name} (the series {label!r})"
    return _filled(_stored(what, column, quiet))


def _stored(what: str, column: Any, quiet: bool = False) -> Any:
    """A NumPy vector of the column's numbers, or its pandas array if some are missing."""
    dtype = column.dtype
    if dtype.kind in "biuf" and not isinstance(dtype, np.dtype):
        values = getattr(column, "array", column)
        if np.any(values.isna()) or not hasattr(dtype, "numpy_dtype"):
            return values
        return values.to_numpy(dtype.numpy_dtype)
    if dtype.kind in "biufc":
        return np.asarray(column)
    if dtype.kind != "O":
        raise TypeError(f"its dtype is {dtype}")
    numbers = from_objects(what, np.asarray(column, object), quiet=quiet or is_categorical(column))
    if is_categorical(column) and not quiet:
        _warn_of_codes(what, "is categorical")
    return numbers


def from_objects(what: str, objects: np.ndarray, *, quiet: bool = False) -> np.ndarray:
    """An array of Python objects as numbers. `None` and `pd.NA` become NaN."""
    kinds = set(map(type, objects.flat))
    if any(issubclass(kind, np.datetime64 | np.timedelta64) for kind in kinds):
        raise TypeError("it holds times")
    if "pandas" in sys.modules and type(sys.modules["pandas"].NA) in kinds:
        objects = np.where(sys.modules["pandas"].isna(objects), np.nan, objects)
    numbers = objects.astype(complex)
    if not quiet and any(issubclass(kind, str | bytes) for kind in kinds):
        first = next(i for i, x in enumerate(objects.flat) if isinstance(x, str | bytes))
        place = f"Column {first % objects.shape[1]} of " if objects.ndim == 2 else ""
        _warn_of_codes(place + what, "holds text")
    # None becomes NaN in both parts, and is no reason to stay complex.
    return numbers if numbers.imag[~np.isnan(numbers.real)].any() else numbers.real.copy()


def _warn_of_codes(what: str, flaw: str) -> None:
    warn(
        f"{what} {flaw}, and its values are read as magnitudes. If they are codes, encode them, "
        "as pandas.get_dummies does. If they are numbers, say so with astype(float)."
    )


def warn_if_misaligned(**values: Any) -> None:
    """Warns if pandas objects, given by their names, have one index label in different rows."""
    indexes = {k: v.index for k, v in values.items() if _is_pandas(v, "DataFrame", "Series")}
    if len(indexes) < 2:
        return
    (first, reference), *others = indexes.items()
    for name, index in others:
        if len(index) != len(reference) or index.equals(reference):
            continue
        if index.to_flat_index().isin(reference.to_flat_index()).any():
            warn(
                f"The index labels of {name} are not in the same order as those of {first}, and "
                f"rows are paired by position. To pair them by label, pass "
                f"{name}.loc[{first}.index]. If position is meant, pass {name}.to_numpy()."
            )


def column_names(value: Any) -> Names | None:
    """The names of the columns of a pandas, Polars or Arrow table, as text; else `None`."""
    kind = type(value)
    if not (hasattr(kind, "column_names") or hasattr(kind, "columns")):
        return None
    names = value.column_names if hasattr(kind, "column_names") else value.columns
    return None if callable(names) else tuple(map(str, names))


def column_order(name: str, names: Names | None, known: Names | None, source: str) -> Any:
    """Where each of the `known` columns is among `names`, or `None` to take them as they come.

    It warns if the two cannot be matched. `source` says where the known ones are from.
    """
    if names is None or known is None or names == known or len(names) != len(known):
        return None
    places = {label: place for place, label in enumerate(names)}
    if len(places) == len(names) and places.keys() == set(known):
        return np.array([places[label] for label in known])
    ours, theirs = next(pair for pair in zip(names, known, strict=True) if pair[0] != pair[1])
    warn(
        f"The column names of {name} differ from those of {source}: it has {ours!r} in the place "
        f"of {theirs!r}. Columns are taken by position. Rename them, or pass plain arrays if "
        "that is meant."
    )
    return None


def in_order_of(name: str, table: Any, known: Names | None, source: str) -> Any:
    """A table with its columns in the order of `known`, if it has those. Pandas copies nothing."""
    order = column_order(name, column_names(table), known, source)
    if order is None:
        return table
    if not is_frame(table):
        return np.asarray(table)[:, order]
    columns = {place: table.iloc[:, i].array for place, i in enumerate(order)}
    frame = sys.modules["pandas"].DataFrame(columns, table.index, copy=False)
    return frame.set_axis(table.columns[order], axis=1)


def row_in_order_of(name: str, row: Any, known: Names | None, source: str) -> Any:
    """`in_order_of` for one row of a frame, which is a series with the names as its index."""
    order = column_order(name, tuple(map(str, row.index)), known, source)
    return row if order is None else row.iloc[order]
