"""Each family's row rules, by simulation on hard instances.

Every instance has orthonormal columns and a unit residual, so the Gram matrix of its sketch decides
both guarantees. Oblivious families sketch all instances side by side.
"""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from quick import quick_jit
from support import KEY, normal, rate_is_at_most

import jaxsketch as js
from jaxsketch.montecarlo import instances

pytestmark = pytest.mark.optimized

DELTA = 0.01


def orthonormal(A, b):
    return np.linalg.qr(np.c_[A, b])[0]


def hard_instances(n, d):
    """Shape (n, instances, d + 1): aligned groups, isolated rows, periodic and dense columns."""
    problems = [
        *(instances.groups(n, d, size=size) for size in (1, 2, 4, 8)),
        *(instances.groups(n, d, size=size, stride=n // size) for size in (2, 4)),
        instances.count_sketch_trap(n, d),
        instances.stacked_identities(n, d),
        (normal((n, d)), normal(n, seed=1)),
    ]
    bases = [orthonormal(*problem) for problem in problems]
    # The identity again, with its rows a power of two apart.
    spaced = np.zeros((n, d + 1))
    spaced[np.arange(d + 1) * (n >> d.bit_length()), np.arange(d + 1)] = 1
    return np.stack([*bases, spaced], axis=1)


def kronecker_instances(*widths):
    """Products of groups instances, as one Khatri-Rao product, with two residuals for each."""
    order, d = len(widths), max(widths)
    columns = np.indices(widths).reshape(order, -1)
    # The residual differs from A in every factor, or in the first alone.
    residuals = [d] * order, [d] + [0] * (order - 1)
    bases = [orthonormal(*instances.groups(8 * d + 8, d, size=size)) for size in (1, 2, 4, 8)]
    factors = [
        np.concatenate([Q[:, [*columns[i], last[i]]] for Q in bases for last in residuals], axis=1)
        for i in range(order)
    ]
    return js.KhatriRao(*np.float32(factors))


def sketched_grams(family, m, W, d, trials):
    """Shape (trials, instances, d + 1, d + 1)."""
    if isinstance(W, np.ndarray):
        W = np.float32(W.reshape(len(W), -1))

    @jax.jit
    def run(keys, W):
        def gram(key):
            Y = (family(key, m, W) @ W).reshape(m, -1, d + 1)
            return jnp.einsum("mia,mib->iab", Y, Y)

        return jax.lax.map(gram, keys, batch_size=20)

    return np.asarray(run(jax.random.split(KEY, trials), W), float)


def achieved_eps(grams):
    d = grams.shape[-1] - 1
    left = grams[..., :d, :d]
    errors = np.linalg.solve(left + 1e-9 * np.eye(d), grams[..., :d, d:])
    singular = np.linalg.eigvalsh(left)[..., 0] < 1e-5
    return np.where(singular, np.inf, np.sqrt(d) * np.abs(errors).max(axis=(-2, -1)))


def distortion(grams):
    squares = np.linalg.eigvalsh(grams[..., :-1, :-1])
    return np.abs(np.sqrt(np.abs(squares)) - 1).max(axis=-1)


def keeps(failed, delta=DELTA):
    return all(rate_is_at_most(events, delta) for events in failed.T)


def gaussian_rows(d, eps):
    return js.linf_rows(d, eps, sketch=js.gaussian)


def instances_for(family, m, d):
    # A circulant sketch is at its worst on columns as long as its transform.
    return hard_instances(1 << (8 * m - 1).bit_length() if family is js.srct else 128, d)


def chain(key, m, data, *, rows=(1500, 40_000)):
    """Gaussian · SRHT · CountSketch, from Appendix B of Price et al."""
    keys = jax.random.split(key, 3)
    inner = js.srht(keys[1], *rows) @ js.count_sketch(keys[2], rows[1], data)
    return js.gaussian(keys[0], m, rows[0]) @ inner


def name(value):
    return getattr(value, "__name__", None)


slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize("family", [js.ams, js.srft, js.srct, js.fjlt], ids=name)
@pytest.mark.parametrize(
    ("d", "eps", "delta", "trials"), [(8, 1.0, DELTA, 1000), slow(1, 0.5, 0.002, 6000)]
)
def test_linf_rule(family, d, eps, delta, trials):
    m = js.linf_rows(d, eps, delta, sketch=family)
    achieved = achieved_eps(sketched_grams(family, m, instances_for(family, m, d), d, trials))
    assert keeps(achieved > eps, delta)
    assert not keeps(achieved > eps / 3, delta)


@pytest.mark.parametrize("family", [js.tensor_srht, js.tensor_srct], ids=name)
@pytest.mark.parametrize("widths", [(3, 3), slow((6, 1)), slow((2, 2, 1))], ids=str)
def test_tensor_rules_on_products_of_groups(family, widths):
    d, W = int(np.prod(widths)), kronecker_instances(*widths)
    options = {"sketch": family, "factors": len(widths)}
    m = js.linf_rows(d, 1.0, **options)
    grams = sketched_grams(family, m, W, d, 600)
    assert keeps(achieved_eps(grams) > 1.0)
    eps = next(eps for eps in np.arange(0.1, 1, 0.01) if js.embedding_rows(d, eps, **options) <= m)
    assert keeps(distortion(grams) > eps)


def test_tensor_srht_fails_at_the_gaussian_count():
    grams = sketched_grams(js.tensor_srht, gaussian_rows(9, 0.5), kronecker_instances(3, 3), 9, 600)
    assert np.mean(achieved_eps(grams) > 0.5, axis=0).max() > 0.1


@pytest.mark.parametrize(
    "family",
    [js.gaussian, js.rademacher, js.ams, js.srht, js.mixed_srht, js.srft, js.srct, js.fjlt],
    ids=name,
)
@pytest.mark.parametrize(("d", "eps"), [(12, 0.5), slow(2, 0.2)])
def test_embedding_rule_of_dense_families(family, d, eps):
    m = js.embedding_rows(d, eps, sketch=family)
    distortions = distortion(sketched_grams(family, m, instances_for(family, m, d), d, 400))
    assert keeps(distortions > eps)
    assert not keeps(distortions > eps / 4)


@pytest.mark.parametrize(
    ("nonzeros", "d", "eps", "delta"),
    [(1, 4, 0.5, 0.05), (2, 12, 0.6, 0.02), (8, 12, 0.5, 0.01), (8, 6, 0.15, 0.02)],
)
def test_embedding_rule_of_sparse_columns(nonzeros, d, eps, delta):
    family = functools.partial(js.sparse_sign, nonzeros=nonzeros)
    m = js.embedding_rows(d, eps, delta, sketch=family)
    assert keeps(distortion(sketched_grams(family, m, hard_instances(128, d), d, 600)) > eps, delta)


def test_sparse_sign_needs_rows_linear_in_d_and_count_sketch_quadratic():
    assert js.embedding_rows(1000, 0.5, sketch=js.sparse_sign) < 12 * 1000
    assert js.embedding_rows(1000, 0.5, sketch=js.count_sketch) > 1000**2


def by_leverage(family):
    """The family for a matrix [A b], sampling by the leverage of A."""
    return lambda key, m, W: family(key, m, W[:, :-1])


@pytest.mark.parametrize(
    "family", [js.less, js.leverage_sampling, js.less_uniform, js.uniform_sampling], ids=name
)
def test_embedding_rule_of_sparse_rows(family):
    n, d = 256, 8
    W = orthonormal(*instances.groups(n, d, size=4))
    coherence = np.max(np.sum(W[:, :d] ** 2, axis=1)) * n / d
    m = js.embedding_rows(d, 0.5, sketch=family, coherence=coherence)
    assert keeps(distortion(sketched_grams(by_leverage(family), m, W, d, 400)) > 0.5)


def test_rule_of_a_family_with_bound_probabilities():
    bound = functools.partial(js.sparsified, probabilities=np.ones(50))
    rows = [js.embedding_rows(5, 0.5, sketch=f, coherence=2) for f in (bound, js.less_uniform)]
    assert rows[0] == rows[1]


def test_the_default_rule_for_a_product_is_that_of_its_solver():
    A = js.Kronecker(np.ones((90, 2)), np.ones((90, 1)), np.ones((9, 1)))
    fit = jax.eval_shape(lambda A: js.sketched_lstsq(KEY, A, np.ones(A.shape[0])), A)
    assert js.linf_rows(2, 0.5, factors=3) == fit.m > js.linf_rows(2, 0.5)


def test_uniform_sampling_needs_to_know_the_coherence():
    with pytest.raises(ValueError, match="coherence="):
        js.embedding_rows(8, 0.5, sketch=js.uniform_sampling)
    m = js.embedding_rows(8, 0.5, sketch=js.uniform_sampling, coherence=1)
    assert not keeps(
        distortion(sketched_grams(js.uniform_sampling, m, np.eye(256, 9), 8, 40)) > 0.5
    )


@pytest.mark.parametrize(
    ("family", "reason"),
    [
        (js.count_sketch, "Theorem 20"),
        (js.sparse_sign, "large residual"),
        (js.leverage_sampling, "Theorem 23"),
        (js.less, "heavy tail"),
        (js.less_uniform, "only some rows"),
        (js.uniform_sampling, "only some rows"),
        (js.sparsified, "only some rows"),
    ],
    ids=name,
)
def test_family_without_the_guarantee_says_why_and_takes_m(family, reason):
    A, b = normal((300, 3)), normal(300, seed=1)
    with pytest.raises(ValueError, match=f"{family.__name__} has none: .*{reason}.*m="):
        js.sketched_lstsq(KEY, A, b, eps=0.5, sketch=family)
    fit = js.sketched_lstsq(KEY, A, b, m=60, sketch=family)
    assert fit.ok and not fit.guaranteed


def test_count_sketch_fails_with_many_times_the_gaussian_count():
    W, m = orthonormal(*instances.count_sketch_trap(64, 16, alpha=8)), 4 * gaussian_rows(16, 1.0)
    assert not keeps(achieved_eps(sketched_grams(js.count_sketch, m, W, 16, 600)) > 1.0)


def test_less_has_the_heavy_tail_that_its_error_message_names():
    # The residual is on one row of low leverage, which one sketch in ten reads.
    d, delta = 2, 0.001
    m = js.linf_rows(d, 0.5, delta, sketch=js.gaussian)
    W = np.float32(orthonormal(normal((20 * m, d)), np.eye(20 * m, 1)))
    family = functools.partial(js.less, scores=np.sum(W[:, :d] ** 2, axis=1), nonzeros=d)
    assert not keeps(achieved_eps(sketched_grams(family, m, W, d, 2000)) > 0.5, delta)


def test_chain_keeps_both_guarantees():
    d, delta, family = 2, 0.05, functools.partial(chain, rows=(600, 4000))
    m = js.linf_rows(d, 1.0, delta, sketch=family)
    assert m > js.linf_rows(d, 1.0, delta, sketch=js.gaussian)
    grams = sketched_grams(family, m, hard_instances(128, d), d, 400)
    assert keeps(achieved_eps(grams) > 1.0, delta)
    m = js.embedding_rows(d, 0.9, delta, sketch=chain)
    assert keeps(distortion(sketched_grams(chain, m, np.eye(8, 3), d, 60)) > 0.9, delta)


def test_chain_solves_a_sparse_problem():
    A = scipy.sparse.random_array((60_000, 3), density=0.05, rng=np.random.default_rng(0))
    b = A @ [1.0, 2.0, 3.0] + normal(60_000)
    exact, (loss,), _, singular = np.linalg.lstsq(A.toarray(), b)
    fit = quick_jit(lambda key, b: js.sketched_lstsq(key, A, b, eps=1.0, sketch=chain))(KEY, b)
    assert fit.ok and np.abs(fit.x - exact).max() <= np.sqrt(loss / 3) / singular[-1]


def test_chain_backs_the_error_bound_only_if_its_inner_stages_add_little():
    def backs(rows):
        def solve(A):
            return js.sketch_and_solve(chain(KEY, 50, A, rows=rows), A, A[:, 0], delta=DELTA)

        return jax.eval_shape(solve, jax.ShapeDtypeStruct((10**8, 3), np.float32)).guaranteed

    assert backs((10_000, 10**6))
    assert not backs((200, 10**6)) and not backs((10_000, 10_000))


def test_chain_with_short_stages_names_sizes_that_will_do():
    with pytest.raises(ValueError, match="too few rows") as error:
        js.linf_rows(8, 0.5, sketch=chain)
    rows = [int(size.replace(",", "")) for size in re.findall(r"([\d,]+) for", str(error.value))]
    assert js.linf_rows(8, 0.5, sketch=functools.partial(chain, rows=rows)) > gaussian_rows(8, 0.5)
