"""Reads a regression problem from a LIBSVM or CSV file, or says what is wrong with the file."""

import codecs
import csv
import math
import re
from pathlib import Path

import numpy as np

Lines = list[tuple[int, str]]

# Stricter than float(), which also takes "nan" and "1_000".
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_PAIR = re.compile(r"(\d+):(\S*)", re.ASCII)
# A spreadsheet's #N/A, #DIV/0! or ### in the first column does not begin a comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#*[,;\t])")
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# A mistyped feature number should not ask for all the memory there is.
_MAX_ENTRIES = 2**28


def read_problem(path: Path, target: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """A and b from a file. Raises `ValueError`, with the line and the value, if it is malformed.

    Args:
        path: A LIBSVM file, or a table of numbers separated by commas, semicolons, tabs or spaces.
        target: For a table, the column that holds b: its name in the header, or its number from 1,
            or from -1 for the last. By default the first.
    """
    try:
        lines = _lines(path.read_bytes())
        if not any(re.match(r"[^\s,;]+\s+\d+:\S*(\s|$)", text) for _, text in lines):
            return _table(lines, target)
        if target is not None:
            raise ValueError("a LIBSVM file has its target first on each line, so name none")
        return _libsvm(lines)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _lines(raw: bytes) -> Lines:
    """The numbered lines that are neither blank nor comments."""
    encoding = next((name for name, marks in _MARKS.items() if raw.startswith(marks)), "utf-8-sig")
    # Only a column's name can hold a character that an older code page spells differently.
    text = raw.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError("this is not UTF-8 text. Unpack it, or save it as UTF-8")
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    lines = [
        (i, line)
        for i, line in numbered
        if line.strip(",; \t\x1a") and not _COMMENT.match(line.lstrip())
    ]
    if not lines:
        raise ValueError("the file holds no data")
    return lines


def _number(text: str, place: str) -> float:
    if _NUMBER.fullmatch(text) and math.isfinite(value := float(text)):
        return value
    remedy = "Encode text as numbers, and drop rows with missing values"
    if re.search(r"\d[,.' ]\d", text):
        remedy = (
            "Write numbers with a plain minus sign, a decimal point and no other separator or unit"
        )
    raise ValueError(f"{place}: {text[:40]!r} is not a finite number. {remedy}")


def _libsvm(lines: Lines) -> tuple[np.ndarray, np.ndarray]:
    targets, rows = [], []
    for number, text in lines:
        label, *pairs = text.partition("#")[0].split() or [""]
        targets.append(_number(label, f"line {number}, the target"))
        row: dict[int, float] = {}
        for pair in pairs:
            if not (match := _PAIR.fullmatch(pair)):
                raise ValueError(f"line {number}: expected feature:value, got {pair[:40]!r}")
            feature = int(match[1])
            if feature in row:
                raise ValueError(f"line {number}: feature {feature} is given twice")
            if feature * len(lines) > _MAX_ENTRIES:
                raise ValueError(
                    f"line {number}: feature {feature:,} makes a dense matrix of more than "
                    f"{_MAX_ENTRIES:,} entries. Keep fewer rows or features"
                )
            row[feature] = _number(match[2], f"line {number}, feature {feature}")
        rows.append(row)
    features = set().union(*rows)
    A = np.zeros((len(rows), max(features, default=0) + 1))
    for values, row in zip(A, rows, strict=True):
        values[list(row)] = list(row.values())
    # The format numbers features from 1, but some writers begin at 0.
    return A[:, 0 if 0 in features else 1 :], np.array(targets)


def _cells(lines: Lines) -> list[list[str]]:
    # The last line shows the separator: a header's names may contain any of them.
    separator = next((mark for mark in ";\t," if mark in lines[-1][1]), " ")
    reader = {"delimiter": separator, "skipinitialspace": True}
    rows = [[cell.strip() for cell in next(csv.reader([text], **reader))] for _, text in lines]
    for row in rows:
        while row and not row[-1]:
            row.pop()
    return rows


def _table(lines: Lines, target: str | None) -> tuple[np.ndarray, np.ndarray]:
    rows = _cells(lines)
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]):
            raise ValueError(
                f"line {number} has {len(row)} values, but line {lines[0][0]} has {len(rows[0])}. "
                "Remove titles and notes, and drop rows with missing values"
            )
    names = [] if any(_NUMBER.fullmatch(cell) for cell in rows[0]) else rows[0]
    if "" in names:
        raise ValueError(f"column {names.index('') + 1} has no name. If it numbers rows, remove it")
    table = np.array(
        [
            [_number(cell, f"line {number}, column {j}") for j, cell in enumerate(row, 1)]
            for (number, _), row in list(zip(lines, rows, strict=True))[bool(names) :]
        ]
    )
    if table.ndim != 2 or table.shape[1] < 2:
        raise ValueError("a table needs rows of numbers, with a target and at least one feature")
    column = _column(target or "1", names, table.shape[1])
    return np.delete(table, column, axis=1), table[:, column]


def _column(target: str, names: list[str], count: int) -> int:
    if names.count(target) == 1:
        return names.index(target)
    if re.fullmatch(r"-?\d+", target) and 1 <= abs(number := int(target)) <= count:
        return number - (number > 0)
    choices = f", or a name that occurs once in {names}" if names else ""
    raise ValueError(
        f"the target must be a column number from 1 to {count}{choices}; got {target!r}"
    )
