"""The trial loop, and the intervals made from its results."""

import functools
import math
import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from support import KEY, ROOT, assert_close, rate_is_at_most

from jaxsketch import montecarlo as mc


def draws(key):
    return {"bits": jax.random.key_data(key), "empty": jnp.zeros((0, 2)), "constant": 3}


@settings(max_examples=4)
@given(count=st.integers(1, 40), batch_size=st.none() | st.integers(1, 50))
def test_trial_i_gets_the_key_folded_with_i_at_any_batch_size(count, batch_size):
    result = mc.trials(KEY, draws, count, batch_size=batch_size)
    expected = [jax.random.key_data(jax.random.fold_in(KEY, i)) for i in range(count)]
    np.testing.assert_array_equal(result["bits"], expected)
    assert result["empty"].shape == (count, 0, 2)
    np.testing.assert_array_equal(result["constant"], [3] * count)


def test_keys_of_other_kinds():
    key = jax.random.key(0, impl="rbg")
    small, large = (mc.trials(key, jax.random.bits, 6, batch_size=size) for size in (2, 6))
    np.testing.assert_array_equal(small, large)
    assert len(set(small.tolist())) == 6
    run = functools.partial(mc.trials, fn=jax.random.bits, num_trials=6, batch_size=2)
    np.testing.assert_array_equal(run(jax.random.PRNGKey(0)), run(KEY))


def test_a_second_call_neither_traces_nor_compiles(caplog):
    chex.clear_trace_counter()
    fn = chex.assert_max_traces(lambda key: jax.random.bits(key), n=1)
    other = jax.random.key(1)
    mc.trials(KEY, fn, 100, batch_size=7)
    with jax.log_compiles():
        mc.trials(other, fn, 100, batch_size=7)
    assert "compil" not in caplog.text.lower()


def test_trials_under_jit_vmap_and_grad(strict):
    def mean(scale):
        return mc.trials(KEY, lambda key: scale**2 * jax.random.uniform(key), 50).mean()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(jnp.array([1.0, 3.0]))
    unit = np.mean([jax.random.uniform(jax.random.fold_in(KEY, i)) for i in range(50)])
    assert_close(values, [unit, 9 * unit])
    assert_close(slopes, [2 * unit, 6 * unit])


def test_memory_does_not_grow_with_the_trials():
    def failed(key):
        return jnp.sort(jax.random.bits(key, (10_000,), jnp.uint32))[0] > 2**20

    def scratch(function, count):
        program = jax.jit(lambda key: function(key, failed, count)).lower(KEY).compile()
        return program.memory_analysis().temp_size_in_bytes

    # All at once, a million of these trials would take 40 GB.
    assert scratch(mc.trials, 10**6) < 2**28
    assert scratch(mc.failure_probability, 10**9) < 2**28


def test_a_million_trials_find_a_rare_rate():
    found = mc.failure_probability(
        KEY, jax.random.uniform, 10**6, threshold=[0.999, 1.0], confidence=0.9999
    )
    assert found.lower[0] < 0.001 < found.upper[0] < 1.3 * found.lower[0]
    assert found.estimate[1] == found.lower[1] == 0
    assert found.upper[1] == pytest.approx(1 - 0.00005**1e-6)


def test_nan_and_infinity_are_failures_also_under_jit_and_vmap(strict):
    outcomes = jnp.array([0.0, 1.0, jnp.nan, jnp.inf, -jnp.inf])

    def failed(key):
        return outcomes[jax.random.randint(key, (), 0, 5)]

    def probability(threshold):
        return mc.failure_probability(KEY, failed, 101, threshold=threshold, batch_size=8)

    values = np.asarray(mc.trials(KEY, failed, 101))
    thresholds = jnp.array([0.5, jnp.inf])
    for found in (jax.jit(jax.vmap(probability))(thresholds), mc.exceedance(values, thresholds)):
        for index, count in enumerate([np.sum(values != 0), np.sum(~np.isfinite(values))]):
            exact = scipy.stats.binomtest(int(count), 101).proportion_ci()
            actual = [found.estimate[index], found.lower[index], found.upper[index]]
            np.testing.assert_allclose(actual, [count / 101, *exact], rtol=1e-10)


def test_a_boolean_in_32_bit_mode():
    with jax.enable_x64(False):
        found = jax.jit(lambda key: mc.failure_probability(key, lambda _: True, 20))(KEY)
    assert found.lower.dtype == np.float32
    assert repr(found) == "Interval(1, lower=0.8316, upper=1, confidence=0.95, num_trials=20)"


@pytest.mark.parametrize("count", [1, 7, 400])
def test_intervals_cover_at_every_rate_and_quantile(count):
    ranks = np.arange(1.0, count + 1)
    rates = mc.exceedance(ranks, count - np.arange(count + 1), confidence=0.9)
    lower, upper = np.asarray([rates.lower, rates.upper])
    for p in np.linspace(0.001, 0.999, 97):
        law = scipy.stats.binom(count, p)
        mass = law.pmf(np.arange(count + 1))
        assert max(mass[lower > p].sum(), mass[upper < p].sum()) <= 0.05
        # The number of values below the p-quantile has the same law. No narrower ranks would do.
        found = mc.quantile(ranks, p, confidence=0.9)
        low, high = np.clip([found.lower, found.upper], 0, count + 1)
        assert law.cdf(low - 1) <= 0.05 <= law.cdf(low)
        assert law.sf(high - 1) <= 0.05 <= law.sf(high - 2)


def test_quantiles_and_their_intervals(strict):
    values = np.random.default_rng(0).exponential(size=(400, 200))
    found = jax.jit(jax.vmap(lambda row: mc.quantile(row, 0.9)))(values)
    assert_close(found.estimate, np.quantile(values, 0.9, axis=1, method="inverted_cdf"))
    missed = (found.lower > math.log(10)) | (found.upper < math.log(10))
    assert missed.any() and rate_is_at_most(missed, 0.05)
    assert mc.quantile(values[0], 0.99).upper == np.inf
    assert mc.quantile(np.where(values[0] < 0.5, np.nan, values[0]), 0.9).lower == np.inf


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mc.trials(0, draws, 5), TypeError, r"jax.random.key\(0\)"),
        (lambda: mc.trials(jax.random.split(KEY), draws, 5), ValueError, "single key"),
        (lambda: mc.trials(KEY, 5, draws), TypeError, "fn must be a function"),
        (lambda: mc.trials(KEY, draws, 1e3), TypeError, r"int\(num_trials\)"),
        (lambda: mc.trials(KEY, draws, 0), ValueError, "at least 1"),
        (lambda: mc.trials(KEY, draws, 2**40), ValueError, "at most"),
        (lambda: mc.trials(KEY, draws, 5, batch_size=0), ValueError, "batch_size"),
        (lambda: mc.trials(KEY, draws, 5, mesh=2), TypeError, "make_mesh"),
        (lambda: jax.jit(lambda n: mc.trials(KEY, draws, n))(5), TypeError, "static"),
        (lambda: mc.trials(KEY, lambda _: jnp.ones(10**6), 10**9), ValueError, "GiB"),
        (lambda: mc.failure_probability(KEY, draws, 5), TypeError, "boolean or a number"),
        (lambda: mc.failure_probability(KEY, draws, 5, confidence=95), ValueError, "below 1"),
        (lambda: mc.exceedance(np.ones((2, 2)), 1), ValueError, "vector"),
        (lambda: mc.exceedance([1j], 1), TypeError, "real"),
        (lambda: mc.quantile([], 0.5), ValueError, "vector"),
        (lambda: mc.quantile([1.0], 99), ValueError, "q must"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


ON_A_MESH = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
import jaxsketch as js
from jax.sharding import AxisType
mc, key = js.montecarlo, jax.random.key(0)
A, b = mc.instances.groups(64, 3)

def results(mesh):
    return [
        mc.trials(key, jax.random.bits, 3, mesh=mesh),
        mc.failure_probability(key, jax.random.bernoulli, 1001, batch_size=9, mesh=mesh).upper,
        mc.linf_deviations(key, A, b, 16, 37, mesh=mesh),
        mc.sweep(key, A, b, 16, 37, mesh=mesh)["quantile"],
    ]

alone = results(None)
explicit = jax.make_mesh((2, 2), ("x", "y"), (AxisType.Explicit,) * 2)
for one, spread in zip(alone, results(explicit), strict=True):
    np.testing.assert_allclose(spread, one, rtol=1e-5)
automatic = jax.make_mesh((4,), ("x",), (AxisType.Auto,))
for mesh in (automatic, explicit):
    with jax.set_mesh(mesh):
        run = jax.jit(lambda key: mc.trials(key, jax.random.bits, 3, mesh=mesh))
        spread = run(jax.random.key(0))
    np.testing.assert_array_equal(spread, alone[0])

# Each device runs a quarter of the trials, and not all of them.
seen = []
def record(key):
    jax.debug.callback(lambda bits: seen.append(int(bits)), jax.random.bits(key))
mc.trials(key, record, 8, mesh=automatic)
jax.effects_barrier()
assert len(seen) == len(set(seen)) == 8, seen

def slope(mesh):
    mean = lambda s: mc.trials(key, lambda k: s * jax.random.uniform(k), 7, mesh=mesh).mean()
    return jax.jit(jax.grad(mean))(2.0)
np.testing.assert_allclose(slope(automatic), slope(None), rtol=1e-5)
"""


@pytest.mark.slow
def test_a_mesh_gives_the_results_of_one_device():
    environment = {**os.environ, "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", ON_A_MESH], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
