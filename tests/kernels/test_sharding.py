"""Starts the checks that need several devices. JAX fixes their number once for a process."""

import os
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
from support import KEY, ROOT

import jaxsketch as js

# Only a guard against a hang.
TIMEOUT = 1800


def run_python(*arguments, **environment):
    result = subprocess.run(
        [sys.executable, *arguments],
        cwd=ROOT,
        env={**os.environ, "JAX_PLATFORMS": "cpu", **environment},
        capture_output=True,
        text=True,
        timeout=TIMEOUT,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("marks", ["not slow", pytest.param("slow", marks=pytest.mark.slow)])
def test_four_devices(marks):
    run_python(
        "-m", "pytest", "-q", "-m", marks, "tests/sharded_checks.py", JAX_NUM_CPU_DEVICES="4"
    )


def test_two_processes_that_hold_their_own_rows():
    script = "examples/two_processes.py"
    output = run_python(script, "--quick")
    # Process 1 has only Gloo's socket, so this shows that the check sees that one.
    assert "Process 1 listens on: 127.0.0.1\n" in output
    x = np.array(re.search("sketched_lstsq:(.*)", output)[1].split(), float)

    own_rows = runpy.run_path(str(ROOT / script))["own_rows"]
    A, b = map(np.concatenate, zip(own_rows(0, 10_001), own_rows(1, 10_001), strict=True))
    S = js.mixed_srht(KEY, js.linf_rows(A.shape[1], 0.5), A)
    sketched = np.asarray(S @ np.c_[A, b])
    # Another sketch would move the coefficients by about 0.05.
    np.testing.assert_allclose(x, np.linalg.lstsq(sketched[:, :-1], sketched[:, -1])[0], atol=5e-5)
