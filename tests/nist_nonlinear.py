"""NIST's nonlinear regression sets: a reader that also turns the printed model into a function."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_FUNCTIONS = ("exp", "cos", "sin", "arctan", "pi")


class Regression(NamedTuple):
    residuals: Callable  # Of the parameters, the predictors and the response.
    starts: np.ndarray
    certified: np.ndarray
    x: np.ndarray
    y: np.ndarray


def read(path, xp):
    """The set in a file. Its residuals use the functions of `xp`, NumPy or `jax.numpy`."""
    lines = path.read_text().splitlines()
    header = " ".join(lines[:60])
    response, formula = re.search(r"\s(y|log\[y\])\s+=\s([^=]*?)\+\s+e\s", header).groups()
    formula = formula.replace("[", "(").replace("]", ")").strip()
    table = np.array([line.split()[2:5] for line in lines if re.match(r"\s*b\d+ =", line)], float)
    data = np.loadtxt(lines[60:])

    def residuals(b, x, y):
        names = {name: getattr(xp, name) for name in _FUNCTIONS}
        names |= {f"b{j + 1}": b[j] for j in range(len(table))}
        return eval(formula, names | {"x": x[:, 0], "x1": x[:, 0], "x2": x[:, -1]}) - y

    y = data[:, 0] if response == "y" else np.log(data[:, 0])
    return Regression(residuals, table[:, :2].T, table[:, 2], data[:, 1:], y)


def digits(found, certified):
    """The fewest leading digits in which a parameter agrees with its certified value."""
    error = np.max(np.abs(np.asarray(found) / certified - 1))
    return -np.log10(max(error, 1e-16)) if np.isfinite(error) else 0.0
