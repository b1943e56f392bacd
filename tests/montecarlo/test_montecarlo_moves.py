"""The kernels of splitting: a particle is a sketch of its family, and moves keep its law."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from quick import quick_jit
from support import FALSE_ALARM, KEY, assert_close, normal

import jaxsketch as js
from jaxsketch.montecarlo.moves import Chooser, layers_of, moved
from jaxsketch.montecarlo.particles import particle_of

M, N = 10, 12


def chain(key, m, n):
    first, second = jax.random.split(key)
    return js.srht(first, m, 16) @ js.count_sketch(second, 16, n)


# Each with its layers. The other oblivious families share these classes.
FAMILIES = {
    "gaussian": (js.gaussian, {"entries"}),
    "rademacher": (js.rademacher, {"entries"}),
    "ams": (js.ams, {"entries"}),
    "mixed_srht": (js.mixed_srht, {"signs", "shuffle", "rows"}),
    "distinct rows": (functools.partial(js.srht, replace=False), {"signs", "rows"}),
    "srft": (js.srft, {"signs", "rows"}),
    "fjlt": (functools.partial(js.fjlt, nonzeros=2), {"signs", "entries"}),
    "sparse_sign": (functools.partial(js.sparse_sign, nonzeros=3), {"signs", "buckets"}),
    "sparsified": (
        functools.partial(js.sparsified, probabilities=np.arange(N), nonzeros=2),
        {"entries"},
    ),
    "tensor_srct": (
        lambda key, m, n: js.tensor_srct(key, m, (3, 4)),
        {"signs", "generator", "rows"},
    ),
    "chain": (chain, {"outer signs", "outer rows", "inner signs", "inner buckets"}),
}
SLOW = {"ams", "tensor_srct", "chain", "srft", "fjlt", "sparsified"}
CASES = [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in FAMILIES]


@pytest.mark.parametrize("name", CASES)
def test_moves_lead_from_one_sketch_to_the_law_of_the_family(name):
    family, layers = FAMILIES[name]
    count, eye = 1500, jnp.eye(N, dtype=np.float32)

    def walk(key):
        def move(S, key):
            choose = Chooser(dict.fromkeys(layers, 0.3), jax.random.key_data(key))
            return moved(S, particle_of(family(key, M, N)), choose), None

        start = particle_of(family(KEY, M, N))
        assert set(layers_of(start)) == layers
        end = jax.lax.scan(move, start, jax.random.split(key, 40))[0]
        return end @ eye, family(key, M, N) @ eye

    walked, fresh = map(np.asarray, quick_jit(jax.vmap(walk))(jax.random.split(KEY, count)))
    x = normal(N)
    statistics = [
        lambda S: (S @ x)[:, 0],
        lambda S: np.sum((S @ x) ** 2, axis=1),
        lambda S: np.sum(S[:, :, :4].prod(axis=2), axis=1),
        lambda S: np.abs(np.triu(S @ S.mT, 1)).max(axis=(1, 2)),
        lambda S: np.abs(np.triu(S.mT @ S, 1)).max(axis=(1, 2)),
    ]
    for statistic in statistics:
        samples = (statistic(S).round(4) for S in (walked, fresh))
        assert scipy.stats.ks_2samp(*samples, method="asymp").pvalue > FALSE_ALARM / len(statistics)


@pytest.mark.parametrize(
    ("family", "m", "n"),
    [(js.mixed_srht, 80, 1100), (js.sparse_sign, M, 50), (js.tensor_srht, 80, (3, 4))],
)
def test_a_particle_is_the_drawn_matrix_up_to_the_signs_of_its_columns(family, m, n):
    def both(key):
        S = family(key, m, n)
        assert particle_of(S)._rules() == S._rules()
        return S.todense(), particle_of(S).todense()

    drawn, particle = map(np.asarray, quick_jit(both)(KEY))
    signs = np.sign(np.sum(drawn * particle, axis=0)) if family is js.mixed_srht else 1
    np.testing.assert_allclose(particle * signs, drawn, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("family", [js.mixed_srht, js.sparse_sign, js.tensor_srht])
def test_a_particle_takes_every_operand(family, strict):
    product, Z = js.Kronecker(normal((3, 2)), normal((4, 1))), normal((N, 2), complex)
    sparse = scipy.sparse.csr_array(np.eye(N, 2))

    def products(key):
        S = particle_of(family(key, M, product))
        return S.todense(), S @ product, S @ Z, S @ sparse, S.T @ Z[:M], S.apply(Z[2:], start=2)

    S, *found = quick_jit(products)(KEY)
    S = np.asarray(S)
    expected = S @ np.asarray(product.todense()), S @ Z, S[:, :2], S.T @ Z[:M], S[:, 2:] @ Z[2:]
    for actual, wanted in zip(found, expected, strict=True):
        assert_close(actual, wanted)
