"""Helpers that several test files share."""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats

import jaxsketch as js

KEY = jax.random.key(0)
ROOT = Path(__file__).parent.parent
# The chance that a correct implementation fails one statistical assertion, were its key redrawn.
FALSE_ALARM = 1e-4

needs_native = pytest.mark.skipif(
    js.kernel_info().path != "native", reason="the native kernels are not in use"
)


def normal(shape, dtype=np.float64, seed=0):
    """Standard normal entries from NumPy, with an imaginary part if the dtype has one."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape)
    if np.issubdtype(dtype, np.complexfloating):
        values = values + 1j * rng.normal(size=shape)
    return values.astype(dtype)


def assert_close(actual, expected, epsilons=200):
    """Equal shapes, and entries within some epsilons of `actual`'s dtype of the largest one."""
    expected = np.asarray(expected)
    assert actual.shape == expected.shape
    tolerance = epsilons * float(jax.numpy.finfo(actual.dtype).eps)
    np.testing.assert_allclose(
        np.asarray(actual).astype(np.result_type(expected, float)),
        expected,
        rtol=0,
        atol=tolerance * np.abs(expected).max(initial=0),
        equal_nan=False,
    )


def rate_is_at_most(events, probability):
    """Whether the count of events is consistent with a rate of at most `probability`."""
    events = np.asarray(events)
    return events.sum() <= scipy.stats.binom.isf(FALSE_ALARM, events.size, probability)


def mean_is(samples, expected):
    """Whether each mean over axis 0 is within its standard error's reach of `expected`."""
    samples = np.asarray(samples)
    reach = scipy.stats.norm.isf(FALSE_ALARM / 2 / math.prod(samples.shape[1:]))
    error = samples.std(axis=0, ddof=1) / math.sqrt(len(samples))
    return bool(np.all(np.abs(samples.mean(axis=0) - expected) <= reach * error + 1e-12))


def run_script(folder, *arguments):
    """What a script prints, when it runs in `folder` without the public data sets."""
    environment = {name: value for name, value in os.environ.items() if name != "JAXSKETCH_DATA"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def numbers_in(text):
    """All the numbers in some output."""
    return [float(x.replace(",", "")) for x in re.findall(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?", text)]


def data_file(name):
    """A public data set in the folder that JAXSKETCH_DATA names. Skips the test without it."""
    if not os.environ.get("JAXSKETCH_DATA"):
        pytest.skip("JAXSKETCH_DATA does not name the folder of public data sets")
    return Path(os.environ["JAXSKETCH_DATA"]) / name
