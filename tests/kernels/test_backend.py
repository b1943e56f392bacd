"""Choosing, loading and doing without the native library."""

import os
import platform
import shutil
import subprocess
import sys

import definitions
import jax
import numpy as np
import pytest
from support import KEY, ROOT, assert_close, needs_native, normal

import jaxsketch as js
from jaxsketch.kernels import backend


@pytest.fixture
def reload_library(monkeypatch):
    monkeypatch.delenv("JAXSKETCH_KERNELS", raising=False)
    for cached in (backend._load, backend._default_choice):
        cached.cache_clear()
    yield
    monkeypatch.undo()
    for cached in (backend._load, backend._default_choice):
        cached.cache_clear()


@needs_native
def test_switch_retraces_a_jitted_function():
    sketch, A = jax.jit(lambda A: js.srht(KEY, 4, A) @ A), np.ones((9, 2))
    assert "jaxsketch_hadamard" in sketch.lower(A).as_text()
    with js.use_kernels("portable"):
        assert str(js.kernel_info()) == "portable (requested)"
        assert "jaxsketch_hadamard" not in sketch.lower(A).as_text()
    assert "jaxsketch_hadamard" in sketch.lower(A).as_text()


def test_unknown_kernels_are_refused():
    with pytest.raises(ValueError, match="must be one of"):
        js.use_kernels("fast")


@needs_native
def test_mismatched_jaxlib_falls_back_with_one_warning(monkeypatch, reload_library):
    def refuse(*_, **__):
        raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: XLA FFI handler registration failed")

    monkeypatch.setattr(jax.ffi, "register_ffi_target", refuse)
    with pytest.warns(RuntimeWarning, match="FFI") as warnings:
        assert js.kernel_info().path == js.kernel_info().path == "portable"
    assert len(warnings) == 1
    with pytest.raises(ValueError, match="unavailable"):
        js.use_kernels("native")


def test_broken_library_falls_back(monkeypatch, reload_library, tmp_path):
    (tmp_path / "broken.so").write_text("not a library")
    monkeypatch.setenv("JAXSKETCH_LIBRARY", str(tmp_path / "broken.so"))
    with pytest.warns(RuntimeWarning, match="portable"):
        assert js.kernel_info().available == ("auto", "portable")


def test_environment_variable_forces_the_portable_path(monkeypatch, reload_library):
    monkeypatch.setenv("JAXSKETCH_KERNELS", "portable")
    assert js.kernel_info().path == "portable"


def test_exported_program_runs():
    A = normal((40, 2))
    with js.use_kernels("portable"):
        exported = jax.export.export(jax.jit(lambda A: js.mixed_srht(KEY, 5, A) @ A))(A)
    assert_close(exported.call(A), definitions.mixed_srht(KEY, 5, 40) @ A)


def _sources():
    return sorted(map(str, (ROOT / "jaxsketch/kernels/native").glob("*.cc")))


@pytest.mark.slow
@needs_native
def test_kernels_are_clean_under_address_sanitizer(tmp_path):
    if platform.system() != "Linux" or not shutil.which("g++"):
        pytest.skip("needs g++ on Linux")
    library = tmp_path / "sanitized.so"
    flags = ["-std=c++17", "-O0", "-fsanitize=address", "-shared", "-fPIC", "-pthread"]
    subprocess.run(
        ["g++", *flags, "-isystem", jax.ffi.include_dir(), *_sources(), "-o", library], check=True
    )
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    environment = {
        **os.environ,
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0",
        "JAXSKETCH_LIBRARY": str(library),
    }
    script = ROOT / "tests/exercise_kernels.py"
    run = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
    assert "sanitized.so is loaded" in run.stdout


@pytest.mark.slow
def test_baseline_compiles_for_arm():
    compiler = shutil.which("aarch64-linux-gnu-g++")
    if compiler is None:
        pytest.skip("needs the aarch64-linux-gnu-g++ cross compiler")
    flags = ["-std=c++17", "-O0", "-Wall", "-Werror", "-S", "-o", os.devnull]
    for source in _sources():
        subprocess.run([compiler, *flags, "-isystem", jax.ffi.include_dir(), source], check=True)
