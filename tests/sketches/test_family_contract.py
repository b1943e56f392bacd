"""What every sketch family must do. A new family adds one line to FAMILIES."""

import dataclasses
import math
from collections.abc import Callable

import chex
import definitions
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCSR
from quick import quick_jit
from support import KEY, assert_close, mean_is, normal

import jaxsketch as js


@dataclasses.dataclass
class Case:
    draw: Callable  # (key, m, n) -> sketch
    define: Callable  # (key, m, n) -> its matrix, built independently


def uneven(n):
    return 1.0 + np.arange(n) % 5


def sampled(family, weights, count, signed=True, *, given=None, **options):
    """A sparse-row family, which receives uneven weights as its option `given`."""
    return Case(
        lambda key, m, n: family(key, m, n, **({given: uneven(n)} if given else {}), **options),
        lambda key, m, n: definitions.sparsified(key, m, weights(n), count, signed),
    )


def tensor(family, factor):
    def sizes(n):
        first = max(size for size in range(1, math.isqrt(n) + 2) if n % size == 0)
        return first, n // first

    return Case(
        lambda key, m, n: family(key, m, sizes(n)),
        lambda key, m, n: definitions.tensor(factor, key, m, sizes(n)),
    )


FAMILIES = {
    "gaussian": Case(js.gaussian, definitions.gaussian),
    "rademacher": Case(js.rademacher, definitions.rademacher),
    "ams": Case(js.ams, definitions.ams),
    "srht": Case(js.srht, definitions.srht),
    "mixed_srht": Case(js.mixed_srht, definitions.mixed_srht),
    "srft": Case(js.srft, definitions.srft),
    "srct": Case(js.srct, definitions.srct),
    "fjlt": Case(js.fjlt, definitions.fjlt),
    "count_sketch": Case(js.count_sketch, definitions.count_sketch),
    "sparse_sign": Case(js.sparse_sign, definitions.sparse_sign),
    "sparsified": sampled(js.sparsified, uneven, 3, given="probabilities", nonzeros=3),
    "less": sampled(js.less, lambda n: uneven(n) + uneven(n).mean(), 3, given="scores", nonzeros=3),
    "less_uniform": sampled(js.less_uniform, np.ones, 3, nonzeros=3),
    "leverage_sampling": sampled(js.leverage_sampling, uneven, 1, False, given="scores"),
    "uniform_sampling": sampled(js.uniform_sampling, np.ones, 1, False),
    "tensor_srht": tensor(js.tensor_srht, definitions.srht),
    "tensor_srct": tensor(js.tensor_srct, definitions.srct),
}
M, N, K = 13, 75, 3

pytestmark = pytest.mark.usefixtures("strict")


@pytest.fixture(params=FAMILIES, scope="module")
def case(request):
    return FAMILIES[request.param]


@pytest.fixture(scope="module")
def pair(case):
    with jax.enable_x64(True):
        return quick_jit(lambda key: case.draw(key, M, N))(KEY), case.define(KEY, M, N)


@hypothesis.settings(max_examples=4)
@hypothesis.given(
    m=st.integers(8, 70),
    n=st.integers(1, 3000),
    k=st.integers(1, 20),
    dtype=st.sampled_from([np.float32, np.float64, np.complex64, np.complex128]),
)
def test_equals_its_definition(case, m, n, k, dtype):
    dense, A, Y = case.define(KEY, m, n), normal((n, k), dtype), normal((m, k), dtype)

    @quick_jit
    def both_ways(key, A, Y):
        S = case.draw(key, m, n)
        return S @ A, S.T @ Y

    forward, backward = both_ways(KEY, A, Y)
    assert forward.dtype == backward.dtype == dtype
    assert_close(forward, dense @ A, 2000 if dtype in (np.float64, np.complex128) else 200)
    assert_close(backward, dense.T @ Y, 2000)


def test_every_way_to_multiply(pair):
    S, dense = pair
    A, Y = normal((N, K)), normal((M, K))
    assert S.shape == (M, N) and S.T.shape == (N, M)
    products = quick_jit(
        lambda S: (S.todense(), S @ A[:, 0], A.T @ S.T, Y.T @ S, S @ np.stack([A, -A]))
    )
    expected = dense, dense @ A[:, 0], A.T @ dense.T, Y.T @ dense, dense @ np.stack([A, -A])
    for actual, wanted in zip(products(S), expected, strict=True):
        assert_close(actual, wanted)


def test_empty_operands(case):
    @quick_jit
    def products(key):
        S, empty = case.draw(key, M, N), case.draw(key, M, 0)
        nothing = scipy.sparse.csr_array((N, K))
        return S @ np.ones((N, 0)), S @ nothing, empty @ np.ones((0, K)), empty.T @ np.ones(M)

    for actual, shape in zip(products(KEY), [(M, 0), (M, K), (M, K), (0,)], strict=True):
        assert_close(actual, np.zeros(shape))


def test_scaled_blocks_of_rows_add_up(pair):
    S, dense = pair
    A, scale = normal((N, K)), normal(N, seed=1)

    @quick_jit
    def in_blocks(S, A, scale, starts):
        def add_block(total, start):
            rows = start + jnp.arange(25)
            return total + S.apply(A[rows], scale=scale[rows], start=start), None

        return jax.lax.scan(add_block, jnp.zeros((M, K)), starts)[0]

    assert_close(in_blocks(S, A, scale, np.array([50, 0, 25])), dense * scale @ A)


def test_sparse_and_lazy_operands(pair):
    S, dense = pair
    rng, scale = np.random.default_rng(0), normal(60)
    places = rng.integers(N, size=200), rng.integers(K, size=200)
    duplicated = scipy.sparse.coo_array((normal(200), places), (N, K))
    block = duplicated.tocsr()[7:67] * (1 + 2j)
    factors = normal((15, 2)), normal((5, 2), seed=1)

    @quick_jit
    def products(S, block, lazy):
        return S @ duplicated, S.apply(block, scale=scale, start=7), S @ lazy

    actual = products(S, BCSR.from_scipy_sparse(block), js.Kronecker(*factors))
    assert_close(actual[0], dense @ duplicated.toarray())
    assert_close(actual[1], dense[:, 7:67] * scale @ block.toarray())
    assert_close(actual[2], dense @ np.kron(*factors))


def test_gram_matrix_is_the_identity_on_average(case):
    keys = jax.random.split(KEY, 3000)
    dense = np.asarray(quick_jit(jax.vmap(lambda key: case.draw(key, 8, 6).todense()))(keys))
    grams = dense.mT @ dense
    assert mean_is(grams, np.eye(6))
    assert not mean_is(1.2 * grams, np.eye(6))


def test_batch_of_sketches_is_a_pytree(case):
    keys, A = jax.random.split(KEY, 2), normal((N, K))
    expected = np.stack([case.define(key, M, N) @ A for key in keys])
    sketches = quick_jit(jax.vmap(lambda key: case.draw(key, M, N)))(keys)

    @quick_jit
    @chex.assert_max_traces(1)
    def apply(sketches, A):
        return jax.vmap(lambda S: S @ A)(sketches), jax.lax.map(lambda S: S @ A, sketches)

    chex.clear_trace_counter()
    for sign in (1, -1):
        for result in apply(sketches, sign * A):
            assert_close(result, sign * expected)
    with pytest.raises(ValueError, match="vmap"):
        sketches @ A


def test_no_two_families_share_a_tree_structure():
    # The structure is jit's cache key, so equal ones could run each other's code.
    sketches = [jax.eval_shape(lambda c=case: c.draw(KEY, M, N)) for case in FAMILIES.values()]
    products = [kind(np.eye(2), np.eye(2)) for kind in (js.Kronecker, js.KhatriRao)]
    structures = [jax.tree.structure(tree) for tree in sketches + products]
    assert all(structures.count(structure) == 1 for structure in structures)


def test_derivatives_equal_those_of_the_dense_matrix(pair):
    S, dense = pair
    point, tangent = (
        (normal((N, K)), normal(N, seed=1)),
        (normal((N, K), seed=2), normal(N, seed=3)),
    )

    def gradient_and_curvature(product):
        gradient = jax.grad(lambda *args: jnp.sum(product(*args) ** 3), argnums=(0, 1))
        return jax.tree.leaves(quick_jit(lambda: jax.jvp(gradient, point, tangent))())

    actual = gradient_and_curvature(lambda A, scale: S.apply(A, scale=scale))
    expected = gradient_and_curvature(lambda A, scale: dense @ (scale[:, None] * A))
    for left, right in zip(actual, expected, strict=True):
        assert_close(left, right, 1000)


def test_half_precision_accumulates_in_float32(case):
    A = jnp.asarray(normal((N, K)), jnp.bfloat16)
    # With the compiler's default options, unlike the other tests.
    result = case.draw(KEY, M, N) @ A
    assert result.dtype == jnp.bfloat16
    assert_close(result, case.define(KEY, M, N) @ np.asarray(A, float), 0.51)


def test_same_matrix_in_32_bit_mode_on_the_portable_path_from_a_legacy_key(case):
    dense, A = case.define(KEY, M, N), normal((N, K), np.float32)
    with jax.enable_x64(False), js.use_kernels("portable"):

        @quick_jit
        def round_trip(key):
            S = case.draw(key, M, N)
            return S.T @ (S @ A)

        assert_close(round_trip(jax.random.PRNGKey(0)), dense.T @ dense @ A)


def test_bad_arguments(case):
    with pytest.raises(TypeError, match="first argument"):
        case.draw(np.ones((N, K)), M, N)
    with pytest.raises(TypeError, match=r"jax\.random\.key\(0\)"):
        case.draw(0, M, N)
    with pytest.raises(ValueError, match="vmap"):
        case.draw(jax.random.split(KEY), M, N)
    with pytest.raises(TypeError, match=r"m must be an integer, got 100\.0"):
        case.draw(KEY, 100.0, N)
    with pytest.raises(TypeError, match="static"):
        quick_jit(lambda m: case.draw(KEY, m, N))(M)
    with pytest.raises(ValueError, match="m must be at least 1"):
        case.draw(KEY, 0, N)
    with pytest.raises(ValueError, match=f"{N} rows"):
        case.draw(KEY, np.int64(M), N) @ np.ones(N + 1)
