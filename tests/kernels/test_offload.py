"""Parts of a compiled program that run as NumPy code."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_close, needs_native, normal

import jaxsketch as js
from jaxsketch._core.arrays import namespace
from jaxsketch.kernels.normal import gram
from jaxsketch.kernels.offload import new_first_result, offload

pytestmark = needs_native
A = normal((3000, 4))


@offload
def summary(data, *, power):
    xp = namespace(data["A"])
    return {"gram": gram(data["A"], None) ** power, "on_host": xp.asarray(xp is np)}, data["empty"]


def summarise(A, power=2):
    return summary({"A": A, "empty": jnp.zeros((0, 2), int)}, power=power)[0]


def test_a_traced_call_is_one_custom_call_that_runs_numpy():
    lowered = jax.jit(summarise).lower(A)
    assert lowered.as_text().count("custom_call") == 1
    result = lowered.compile()(A)
    assert result["on_host"]
    assert_close(result["gram"], (A.T @ A) ** 2)
    assert_close(jax.jit(summarise, static_argnums=1)(A, 1)["gram"], A.T @ A)


def test_it_is_the_traced_function_where_numpy_cannot_run():
    results = [jax.jit(jax.vmap(summarise))(A[None])]
    with js.use_kernels("portable"):
        results.append(jax.jit(summarise)(A))
    with jax.set_mesh(jax.make_mesh((1,), ("rows",))):
        results.append(jax.jit(summarise)(A))
    for result in results:
        assert not np.any(result["on_host"])
        assert_close(result["gram"].reshape(4, 4), (A.T @ A) ** 2)
    exported = jax.export.export(jax.jit(offload(lambda x: x + 1)))(1.0)
    assert exported.call(2.0) == 3


def test_captured_tracers_and_portable_kernels_are_traced():
    def captures(x):
        return offload(lambda y: x + y)(x)

    def sketches(A):
        return offload(lambda S, A: S.matmat(A))(js.rademacher(KEY, 2, A), A)

    assert jax.jit(captures)(2.0) == 4
    assert "offload" not in str(jax.make_jaxpr(sketches)(A))


def test_it_works_in_loops_branches_and_beside_derivatives():
    double = offload(lambda x: 2 * x)

    def step(x, flag):
        return jax.lax.cond(flag, double, lambda x: x, x), None

    assert jax.lax.scan(step, jnp.ones(()), jnp.array([True, False, True]))[0] == 4
    assert jax.grad(lambda x: x * double(jax.lax.stop_gradient(x)))(3.0) == 6


def test_results_take_their_traced_types_and_arithmetic_is_quiet():
    with jax.enable_x64(False):
        result = jax.jit(offload(lambda x: namespace(x).ones(2) / x))(0.0)
    np.testing.assert_array_equal(result, np.full(2, np.inf, np.float32), strict=True)


@pytest.mark.parametrize(
    ("fault", "message"), [(lambda x: x.fill(0), "read-only"), (lambda x: x[:1], "came as")]
)
def test_an_exception_becomes_an_error_of_the_program(fault, message):
    faulty = offload(lambda x: fault(x) if isinstance(x, np.ndarray) else x)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
        jax.block_until_ready(jax.jit(faulty)(np.ones(3)))


def test_concurrent_calls_finish():
    both = jax.jit(lambda A: summarise(A, 1)["gram"] + summarise(2 * A, 1)["gram"])
    with ThreadPoolExecutor(6) as threads:
        for result in threads.map(lambda _: np.asarray(both(A)), range(60)):
            assert_close(result, 5 * A.T @ A)


_PROGRAM = """
import time, jax, numpy as np
from jaxsketch.kernels.offload import offload

@offload
def slow(x, name):
    time.sleep(0.05)
    return x

program, x = jax.jit(lambda x: slow(x @ x, "static")), jax.numpy.eye(200)
print(program.lower(x).as_text())
for _ in range(20):
    x = program(x)
"""


@pytest.mark.slow
def test_processes_agree_on_the_program_and_exit_with_calls_in_flight():
    command = [sys.executable, "-c", _PROGRAM]
    runs = [subprocess.run(command, capture_output=True, text=True, timeout=120) for _ in range(2)]
    assert [(run.returncode, run.stderr) for run in runs] == [(0, "")] * 2
    assert "jaxsketch_offload" in runs[0].stdout and runs[0].stdout == runs[1].stdout


def test_the_buffer_of_the_first_result_is_lent_once():
    def function(x):
        if not isinstance(x, np.ndarray):
            return 2 * x, 3 * x
        first, second = (new_first_result(x.shape, x.dtype) for _ in range(2))
        return np.multiply(2, x, out=first), np.multiply(3, x, out=second)

    x = np.arange(6.0, dtype=np.float32)
    np.testing.assert_array_equal(jax.jit(offload(function))(x), [2 * x, 3 * x])
