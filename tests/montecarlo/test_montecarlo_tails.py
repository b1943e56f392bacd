"""Rare events against exact laws and brute force. Most tests share one compiled program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.tree_util import Partial
from matplotlib.figure import Figure
from support import KEY, mean_is, normal, rate_is_at_most

import jaxsketch as js
from jaxsketch import montecarlo as mc

pytestmark = pytest.mark.optimized

M = 24
SCORES = {
    "chi-squared": lambda x, y: M * (x @ x),
    "student": lambda x, y: (x @ y) / (x @ x) * M**0.5,
    "cosine": lambda x, y: (x @ y) / jnp.sqrt((x @ x) * (y @ y)),
    "indicator": lambda x, y: (x @ x > 4).astype(float),
    "sometimes nan": lambda x, y: jnp.where(x[0] > 0.7, jnp.nan, x[0]),
    "sometimes infinite": lambda x, y: jnp.where(x[0] > 0.7, jnp.inf, x[0]),
}
LAWS = {"chi-squared": scipy.stats.chi2(M), "student": scipy.stats.t(M)}


def chosen_score(index, S):
    return jax.lax.switch(index, list(SCORES.values()), *(S @ jnp.eye(2)).T)


def gaussian(name, threshold, key=KEY, **options):
    score = Partial(chosen_score, list(SCORES).index(name))
    return mc.tail_probability(key, score, threshold, m=M, n=2, sketch=js.gaussian, **options)


def assert_near(tail, exact):
    assert tail.ok and exact / 2 < tail.estimate < 2 * exact
    assert tail.lower < tail.estimate < tail.upper < 4 * tail.lower


@pytest.mark.parametrize("p", [0.4, 1e-6, 1e-9])
@pytest.mark.parametrize("name", LAWS)
def test_gaussian_laws(name, p, strict):
    tail = gaussian(name, LAWS[name].isf(p))
    assert_near(tail, p)
    ratios = tail.curve.estimate / LAWS[name].sf(tail.levels)
    assert ratios.min() > 0.5 and ratios.max() < 2 and np.all(np.diff(tail.levels) >= 0)


def test_count_sketch_collisions_in_32_bit_mode():
    def collisions(S):  # With the first column.
        entries = jnp.abs(S @ jnp.eye(8))
        return jnp.sum(entries[:, 0] @ entries[:, 1:]).astype(int)

    with jax.enable_x64(False):
        tail = mc.tail_probability(KEY, collisions, 5, m=40, n=8, sketch=js.count_sketch)
        assert_near(tail, scipy.stats.binom.sf(5, 7, 1 / 40))
        # All seven can collide, and no more.
        beyond = mc.tail_probability(KEY, collisions, 7, m=40, n=8, sketch=js.count_sketch)
    assert tail.estimate.dtype == np.float32
    assert not beyond.ok and beyond.estimate == beyond.lower == 0 and beyond.upper < 1e-5


def test_a_hadamard_row_under_jit_and_vmap():
    def tail(threshold):
        return mc.tail_probability(KEY, lambda S: (S @ jnp.ones(64))[0], threshold, m=1, n=64)

    tails = jax.jit(jax.vmap(tail))(jnp.array([37.0, 45.0]))
    for index, heads in enumerate([50, 54]):
        one = jax.tree.map(lambda x, index=index: x[index], tails)
        assert_near(one, scipy.stats.binom.sf(heads, 64, 0.5))


def test_what_cannot_be_estimated_says_why():
    impossible = gaussian("cosine", 1.5)
    assert impossible.status == js.Status.UNREACHED
    assert impossible.estimate == impossible.lower == 0 and impossible.upper < 1e-12
    assert "status=UNREACHED" in repr(impossible)

    plateau = gaussian("indicator", 0.5)
    assert plateau.status == js.Status.TIED
    assert plateau.lower == 0 and plateau.upper > LAWS["chi-squared"].sf(4 * M)

    assert gaussian("sometimes nan", 0.8).status == js.Status.NON_FINITE
    assert gaussian("cosine", np.nan).status == js.Status.NON_FINITE
    assert_near(gaussian("sometimes infinite", 1e9), scipy.stats.norm.sf(0.7 * M**0.5))


def test_a_certain_event_still_has_an_interval():
    tail = gaussian("cosine", -2)
    assert tail.ok and 0.99 < tail.lower < tail.estimate == tail.upper == 1


def test_a_family_without_small_moves_does_not_mix():
    def own(key, m, n):
        return jax.random.uniform(key, (m, n))

    def entry(S):
        return (S @ jnp.ones(1))[0]

    assert_near(mc.tail_probability(KEY, entry, 0.99, m=1, n=1, sketch=own), 0.01)
    tail = mc.tail_probability(KEY, entry, 1 - 1e-7, m=1, n=1, sketch=own)
    assert tail.status == js.Status.NOT_MIXED and tail.lower == 0 and 1e-7 < tail.upper < 0.1


def test_progress_and_the_plot(prompt_progress, capsys):
    tail = gaussian("student", 4.0)
    assert "rounds" in capsys.readouterr().err
    assert gaussian("student", 4.0, progress=False).estimate == tail.estimate
    assert capsys.readouterr().err == ""

    ax = mc.plot_tail({"mine": tail}, m=M, d=1, ax=Figure().subplots())
    (t, rate), _, (grid, theory) = (line.get_data() for line in ax.lines)
    assert (t[-1], rate[-1]) == (4, tail.estimate)
    np.testing.assert_allclose(rate, LAWS["student"].sf(t), rtol=0.5)
    np.testing.assert_allclose(theory, mc.gaussian_tail(grid, M, 1))
    with pytest.raises(ValueError, match="result of tail_probability"):
        mc.plot_tail([0.1])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"key": 3}, TypeError, r"jax.random.key\(3\)"),
        ({"score": 1.0}, TypeError, "score must be a function"),
        ({"score": lambda S: S @ jnp.ones(4)}, ValueError, "one real number"),
        ({"score": lambda S: 1j}, TypeError, "must be real"),
        ({"threshold": [1, 2]}, ValueError, "one number"),
        ({"m": 8.0}, TypeError, r"int\(m\)"),
        ({"n": np.ones((4, 2))}, TypeError, "n must be an integer"),
        ({"sketch": js.less}, TypeError, "scores="),
        ({"sketch": "srht"}, TypeError, "a family such as"),
        ({"sketch": lambda key, m, n: jnp.eye(3)}, ValueError, "must return shape"),
        ({"num_particles": 10}, ValueError, "at least 64"),
        ({"smallest": 0}, ValueError, "smallest"),
        ({"m": 10**5, "n": 10**5, "sketch": js.gaussian}, ValueError, "GiB"),
    ],
)
def test_bad_arguments(change, error, message):
    arguments = {"key": KEY, "score": lambda S: 0.0, "threshold": 1.0, "m": 8, "n": 4}
    with pytest.raises(error, match=message):
        mc.tail_probability(**arguments | change)


@pytest.mark.slow
def test_intervals_cover():
    p, threshold = 1e-4, LAWS["student"].isf(1e-4)
    tails = [gaussian("student", threshold, key) for key in jax.random.split(KEY, 24)]
    assert all(tail.ok for tail in tails)
    assert rate_is_at_most([not tail.lower <= p <= tail.upper for tail in tails], 0.05)
    assert mean_is([tail.estimate / p for tail in tails], 1)


@pytest.mark.slow
def test_the_solver_as_a_score_agrees_with_brute_force():
    A, b = np.linalg.qr(normal((16, 3)))[0][:, :2], normal(16, seed=1)
    exact, (loss,), *_ = np.linalg.lstsq(A, b)

    def achieved(S):
        fit = js.sketch_and_solve(S, A, b)
        return jnp.where(fit.ok, jnp.max(jnp.abs(fit.x - exact)) * np.sqrt(2 / loss), jnp.inf)

    eps = mc.linf_deviations(KEY, A, b, 48, 100_000, sketch=js.srht)
    options = {"m": 48, "n": 16, "sketch": js.srht, "num_particles": 512, "num_moves": 6}
    assert_near(mc.tail_probability(KEY, achieved, np.quantile(eps, 1 - 5e-4), **options), 5e-4)
