"""Warnings about input that may be meant, but more often is a mistake."""

import inspect
import os
import warnings

import jax

_LIBRARIES = tuple(
    folder + os.sep for folder in (os.path.dirname(os.path.dirname(__file__)), *jax.__path__)
)


def warn(message: str) -> None:
    """A `UserWarning` that points at the user's own line, however deep the call is."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
