"""Starts the checks that need several devices. JAX fixes their number once for a process."""

import os
import subprocess
import sys

from support import ROOT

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


def test_four_devices():
    run_python("-m", "pytest", "-q", "tests/sharded_checks.py", JAX_NUM_CPU_DEVICES="4")
