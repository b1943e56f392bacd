"""Saves and loads a stream. docs/streams-and-shards.md describes the format.

Every later version of jaxsketch must read version 1: tests/data/stream_v1.npz pins it. So the file
names no class or field of ours, and the sketch is drawn again from the key.
"""

import contextlib
import dataclasses
import io
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

import jax
import numpy as np

from jaxsketch._core.inputs import is_traced
from jaxsketch.sketches.ams import ams
from jaxsketch.sketches.family import Family
from jaxsketch.sketches.gaussian import gaussian
from jaxsketch.sketches.rademacher import rademacher
from jaxsketch.sketches.sparse_sign import count_sketch, sparse_sign
from jaxsketch.sketches.srht import mixed_srht, srht
from jaxsketch.streaming import ledger
from jaxsketch.streaming.state import (
    Names,
    Stream,
    differences,
    init,
    is_narrow,
    require_precision,
    require_stream,
    settings,
)
from jaxsketch.streaming.sums import Rounding, Sums

FORMAT = "jaxsketch.stream"
VERSION = 1
_SUMS = ("SA", "Sb", "witnesses")
_REMAINDERS = tuple(f"{name}_remainder" for name in _SUMS)
_FAMILIES: dict[str, Family] = {
    family.__name__: family
    for family in (ams, count_sketch, gaussian, mixed_srht, rademacher, sparse_sign, srht)
}
_SETTINGS = ("max_rows", "d", "m", "delta", "sketch", "targets", "dtype")
_FIELDS = (
    "key",
    "fingerprint",
    "runs",
    "rows",
    "next_row",
    "valid",
    "full_rank",
    "negative_weight",
)
# What the header says of a stream whose `Rounding` is NOTHING or DATA.
_SOURCES = ("from float64", "from float32")
# The fingerprint's entries are of order one, and are computed in float32.
_FINGERPRINT_TOLERANCE = 1e-3

FilePath: TypeAlias = str | os.PathLike[str]
Header: TypeAlias = dict[str, Any]


def save(path: FilePath, state: Stream) -> None:
    """Writes a stream to a file, atomically: after a crash `path` holds the old state or the new.

    The file is a NumPy `.npz` archive with a format version and checksums, and holds no pickle.

    Args:
        path: The file to write, under exactly this name. Its folder must exist. A symbolic link
            is followed, and a file that exists keeps its permissions.
        state: The stream.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder) / "stream.npz"
        ...     js.streaming.save(path, js.streaming.init(jax.random.key(0), 2**40, 2, m=50))
        ...     js.streaming.load(path).m
        50
    """
    write(path, state)


def load(path: FilePath, *, sketch: Family | None = None) -> Stream:
    """Reads a stream that `save` or `consume` wrote. A damaged file raises `ValueError`.

    Args:
        path: The file.
        sketch: The family, if the stream was started with options such as `replace=False`. A file
            holds no code, but it can tell whether this family draws the same matrix.
    """
    header, arrays = read(path)
    options = {name: header[name] for name in _SETTINGS}
    require_precision(f"The stream in {path}", np.dtype(options["dtype"]))
    name = options["sketch"] or "mixed_srht"
    if sketch is None and name not in _FAMILIES:
        raise ValueError(f"{path} was made with the family {name!r}. Pass it as sketch=.")
    options["sketch"] = sketch or _FAMILIES[name]
    return restore(init(np.array(header["key"], np.uint32), **options), path, header, arrays)  # type: ignore[arg-type]


def write(path: FilePath, state: Stream, source: Any = None) -> None:
    """`save`, with what `consume` notes about the source of the rows."""
    require_stream(state)
    if is_traced(state):
        raise TypeError("state is traced. Save it outside jax.jit and other transformations.")
    header = {
        "format": FORMAT,
        "version": VERSION,
        **settings(state),
        "key": np.asarray(state._key).tolist(),
        "fingerprint": _fingerprint(state),
        "runs": state._ledger.listed_runs(),
        "rows": state.rows,
        "next_row": state.next_row,
        "valid": bool(state._ledger.valid),
        "full_rank": bool(state._full_rank),
        "negative_weight": bool(state._negative),
        "source": source,
    }
    # Version 0.1 wrote none of these, and ignores them.
    header |= {
        f"{name}_names": names for name, names in zip("Ab", state._names, strict=True) if names
    }
    if is_narrow(state._sums.SA.dtype) and int(state._rounding) != Rounding.SKETCH:
        header["sketched_in_float64"] = _SOURCES[int(state._rounding)]
    values = (*state._sums, *state._remainders)
    arrays: dict[str, Any] = dict(zip(_SUMS + _REMAINDERS, values, strict=True))
    with _replacing(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


@contextlib.contextmanager
def _replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """A new file that takes the place of the one at `path`, once it is whole and on the disk."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name[:50]}.{uuid.uuid4().hex}.partial")
    try:
        # Nobody may open the new file whom the old one kept out, not even while it is written.
        mode = 0o600 if target.exists() else 0o666
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            with contextlib.suppress(AttributeError, OSError):  # Only some may give files away.
                os.chown(partial, target.stat().st_uid, target.stat().st_gid)
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: FilePath) -> tuple[Header, dict[str, np.ndarray]]:
    """The header and the arrays of a complete file."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(_member(archive, "header").tobytes())
                if header["format"] != FORMAT:
                    raise KeyError("format")
                if (version := header["version"]) == VERSION:
                    if missing := [name for name in _SETTINGS + _FIELDS if name not in header]:
                        raise KeyError(*missing)
                    return header, {name: _member(archive, name) for name in _SUMS + _REMAINDERS}
        except MemoryError:
            raise
        # What a damaged archive raises depends on where the damage is, and on its compression.
        except Exception as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a saved stream "
                f"({type(error).__name__}: {error})."
            ) from error
    raise ValueError(
        f"{path} has format version {version}, and this jaxsketch reads version {VERSION}. "
        "Upgrade jaxsketch."
    )


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Read whole first: the checksum is verified only at the end, and covers the array's header too.
    return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)


def restore(like: Stream, path: FilePath, header: Header, arrays: dict[str, np.ndarray]) -> Stream:
    """The saved stream, which must have the settings, the key and the sketch of `like`."""
    different = differences(settings(like), header)
    if not different and np.asarray(like._key).tolist() != header["key"]:
        different = "their keys"
    if different:
        raise ValueError(f"This stream and the one in {path} differ in {different}.")
    if not np.allclose(_fingerprint(like), header["fingerprint"], 0, _FINGERPRINT_TOLERANCE):
        raise ValueError(
            f"The stream in {path} was made with other options for {header['sketch']}. "
            "Pass as sketch= the functools.partial that started it."
        )

    def sums(names: tuple[str, ...]) -> Sums:
        for name, x in zip(names, like._sums, strict=True):
            if (arrays[name].shape, arrays[name].dtype.name) != (x.shape, x.dtype.name):
                raise ValueError(f"{path} is damaged: its {name} does not fit its header.")
        return jax.device_put(Sums(*(arrays[name].astype(header["dtype"]) for name in names)))

    rounding = Rounding.SKETCH * bool(is_narrow(like._sums.SA.dtype) and header["rows"])
    if header.get("sketched_in_float64") in _SOURCES:
        rounding = _SOURCES.index(header["sketched_in_float64"])
    names = (tuple(header.get(f"{name}_names", ())) or None for name in "Ab")
    return dataclasses.replace(
        like,
        _sums=sums(_SUMS),
        _remainders=sums(_REMAINDERS),
        _ledger=ledger.from_runs(*(header[name] for name in ("runs", "rows", "next_row", "valid"))),
        _full_rank=jax.device_put(np.bool_(header["full_rank"])),
        _negative=jax.device_put(np.bool_(header["negative_weight"])),
        _rounding=jax.device_put(np.int8(rounding)),
        _names=Names(*names),
    )


def _fingerprint(state: Stream) -> list[float]:
    """Four numbers that depend on the entries of the sketch, and not on how it is stored."""
    if state._sketch is None:
        return []
    count = min(state.max_rows, 1024)
    x = np.cos(np.arange(count)).astype(np.float32)
    y = np.asarray(state._sketch.apply(x, start=0))
    return (np.cos(np.outer([1, 2, 3, 4], np.arange(state.m))) @ y / np.sqrt(count)).tolist()
