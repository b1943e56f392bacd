import contextlib
import functools
import itertools

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from quick import quick_jit
from support import KEY, assert_close, needs_native, normal

import jaxsketch as js
from jaxsketch.streaming import init, ledger, merge, merge_across, solve, update

N, D, M, LIMIT = 3000, 5, 80, 2**50
A, B, W = normal((N, D)), normal(N, seed=1), normal(N, seed=2) ** 2
# Out of order, and all padded to one length.
CUTS = [(2001, 3000), (0, 1), (1000, 2001), (1, 1000)]


@functools.cache
def _empty(x64, seed, **options):
    return init(jax.random.key(seed), LIMIT, D, **{"m": M, **options})


def empty(seed=0, **options):
    return _empty(jax.enable_x64.value, seed, **options)


def feed(state, A=A, b=B, weights=None, cuts=CUTS, offset=0):
    for first, stop in cuts:
        part = None if weights is None else weights[first:stop]
        state = update(state, A[first:stop], b[first:stop], start=offset + first, weights=part)
    return state


@functools.cache
def dense_sketch():
    return np.asarray(js.mixed_srht(KEY, M, N).todense())


def assert_same_fit(actual, expected):
    for name in ("x", "error_bound", "residual_norm"):
        assert_close(getattr(actual, name), getattr(expected, name), epsilons=2000)
    for name in ("ok", "rank", "m", "guaranteed", "exact"):
        assert getattr(actual, name) == getattr(expected, name)


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_the_fit_is_the_in_memory_one():
    fit = solve(feed(empty()))
    assert_same_fit(fit, js.sketched_lstsq(KEY, A, B, m=M))
    assert fit.ok and not fit.exact


@pytest.mark.parametrize("options", [{}, {"eps": 1.0, "delta": 0.05, "sketch": js.srht}])
def test_the_row_count_is_the_in_memory_one(options):
    fit = jax.eval_shape(lambda: js.sketched_lstsq(KEY, A, A[:, :3], **options))
    assert jax.eval_shape(lambda: init(KEY, LIMIT, D, targets=3, **options)).m == fit.m < N


@pytest.mark.parametrize(
    "family", [js.srht, js.gaussian, js.rademacher, js.ams, js.count_sketch, js.sparse_sign]
)
def test_every_streamable_family_sketches_as_in_memory(family):
    state = feed(empty(sketch=family))
    assert_close(jnp.column_stack([state.SA, state.Sb]), family(KEY, M, N) @ np.c_[A, B])


@pytest.mark.slow
def test_weights_ridge_and_complex_targets(strict):
    targets = normal((N, 2), np.complex128)
    fit = solve(feed(empty(targets=2, dtype=complex), A, targets, W), ridge=30.0)
    assert_same_fit(fit, js.sketched_lstsq(KEY, A, targets, m=M, weights=W, ridge=30.0))


@hypothesis.given(st.lists(st.integers(0, N), max_size=6), st.randoms(use_true_random=False))
def test_any_blocks_in_any_order_in_any_number_of_streams(points, random):
    cuts = list(itertools.pairwise(sorted([0, 1000, 2000, N, *points])))
    random.shuffle(cuts)
    state = merge(*(feed(empty(), cuts=cuts[i::3]) for i in range(3)))
    assert_close(state.SA, dense_sketch() @ A)
    assert (state.rows, state.next_row) == (N, N)
    assert solve(state).ok


def test_uneven_blocks_do_not_compile_again():
    kinds = np.asarray, jax.device_put, scipy.sparse.csr_array, pd.DataFrame
    state = empty()
    for kind in kinds:
        state = update(state, kind(A[:3]), B[:3])
    with compilations() as seen:
        for n, kind in itertools.product([1, 2, 77, 200], kinds):
            state = update(state, kind(A[:n]), B[:n])
        assert not seen
        jax.jit(lambda x: x * 3)(np.ones(7))
        assert len(seen) == 1


@needs_native
def test_a_dense_block_of_any_size_and_layout_compiles_nothing(tmp_path):
    np.save(tmp_path / "A.npy", A)
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    state = update(empty(), A[:100], B[:100])
    with compilations() as seen:
        for block in np.asfortranarray(A[100:1200]), mapped[1200:], np.repeat(A, 2, axis=0)[::2]:
            state = update(state, block, B[: len(block)])
        assert solve(state).ok and not seen
    assert_close(state.SA, js.mixed_srht(KEY, M, 2 * N) @ np.r_[A, A])


@pytest.mark.parametrize("offset", [2**31 - 1500, 2**32 - 1500, 2**49 + 1])
def test_large_row_numbers_in_32_bit_mode(offset, strict):
    with jax.enable_x64(False):
        state = feed(empty(), cuts=[(0, 1000)], offset=offset)
        for first in (1000, 2000):
            state = update(state, A[first : first + 1000], B[first : first + 1000])
        assert (state.rows, state.next_row) == (N, offset + N)
        assert solve(state).ok
    S = js.mixed_srht(KEY, M, LIMIT)
    assert_close(state.SA, S.apply(A, start=offset))
    assert not np.allclose(state.SA, S.apply(A, start=offset % 2**31 + 1), atol=0.1)


@pytest.mark.slow
def test_scan_vmap_and_grad():
    state = empty()

    def streamed(A, b):
        def step(state, block):
            return update(state, *block), None

        blocks = A.reshape(3, -1, D), b.reshape(3, -1)
        return jnp.sum(solve(jax.lax.scan(step, state, blocks)[0]).x)

    gradients = jax.jit(jax.vmap(jax.grad(streamed, (0, 1)), (None, 0)))(A, np.stack([B, W]))
    X = dense_sketch() @ A
    for index, b in enumerate([B, W]):
        x = np.linalg.lstsq(X, dense_sketch() @ b)[0]
        u = np.linalg.solve(X.T @ X, np.ones(D))
        in_b, residual = dense_sketch().T @ X @ u, dense_sketch() @ (b - A @ x)
        assert_close(gradients[1][index], in_b)
        assert_close(
            gradients[0][index], np.outer(dense_sketch().T @ residual, u) - np.outer(in_b, x)
        )


def test_a_low_limit_keeps_the_rows_and_is_exact():
    state = feed(init(KEY, 60, D), weights=W, cuts=[(20, 50), (0, 20)])
    fit, roots = solve(state), np.sqrt(W[:50])
    assert fit.exact and fit.ok and fit.m == 60
    assert_close(fit.x, np.linalg.lstsq(A[:50] * roots[:, None], B[:50] * roots)[0])


@pytest.mark.slow
def test_a_stream_of_at_most_m_rows_is_not_exact_and_its_bound_holds():
    trials, delta = 1000, 0.1

    @jax.jit
    def fits(weights):
        def fit(key):
            return solve(
                update(init(key, LIMIT, D, m=M, delta=delta), A[:M], B[:M], weights=weights)
            )

        return jax.lax.map(fit, jax.random.split(KEY, trials))

    for n in (D + 1, 2 * D, M):
        fit = fits((np.arange(M) < n).astype(float))
        errors = np.abs(fit.x - np.linalg.lstsq(A[:n], B[:n])[0])
        assert not fit.exact and fit.ok.all() and errors.max() > 1e-3
        missed = np.any(errors > fit.error_bound, axis=1).mean()
        assert missed < delta + 4 * np.sqrt(delta * (1 - delta) / trials)


@pytest.mark.parametrize("n", [1, 3])
def test_fewer_rows_than_columns(n):
    fit = solve(update(empty(), A[:n], B[:n]))
    assert fit.ok and fit.rank == n
    assert_close(fit.x, np.linalg.lstsq(A[:n], B[:n])[0])


def test_a_stream_without_rows_has_no_solution():
    state = update(empty(), A[:0], B[:0])
    with pytest.raises(ValueError, match="at least one row"):
        solve(state)
    assert quick_jit(solve)(state).status == js.Status.INVALID_STREAM


def test_float32_sums_do_not_stall():
    rows = np.full((1, D), 1e-8, np.float32)
    with jax.enable_x64(False):
        state = first = update(empty(), np.ones((1, D)), np.ones(1))
        for _ in range(400):
            state = update(state, rows, rows[:, 0])
    # Each addend is below half an epsilon of the sum, so plain addition would drop them all.
    gained = np.asarray(state.SA, float) - np.asarray(first.SA, float)
    assert np.abs(gained - dense_sketch()[:, 1:401] @ np.repeat(rows, 400, axis=0)).max() < 5e-9
    assert np.abs(gained).max() > 2e-8


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(np.int8),
        lambda x: x.astype(">f4"),
        lambda x: jnp.asarray(x, jnp.bfloat16),
        lambda x: x.tolist(),
        np.asfortranarray,
        pd.DataFrame,
        scipy.sparse.coo_array,
        lambda x: BCOO.fromdense(x, nse=900),
    ],
)
def test_kinds_of_block(convert):
    integers = np.round(A[:200])
    state = update(empty(), convert(integers), list(B[:200]))
    assert_close(state.SA, dense_sketch()[:, :200] @ integers)


def test_a_long_block_is_cut_into_pieces(monkeypatch):
    monkeypatch.setattr(js.streaming.blocks, "_PIECE_BYTES", (1, 1))
    assert_close(update(empty(), A, B).SA, dense_sketch() @ A)


def test_the_largest_limit():
    assert init(KEY, 2**63 - 1, D).m == js.linf_rows(D, 0.5)


def test_padding_may_pass_the_limit():
    state = feed(empty(), offset=LIMIT - N)
    assert state.next_row == LIMIT and solve(state).ok


def one_hot():
    return np.c_[np.ones(N), np.eye(3)[np.arange(N) % 3], A[:, 0]]


DEFICIENT = {
    "duplicate": np.c_[A[:, :4], A[:, 0]],
    "zero column": np.c_[A[:, :4], np.zeros(N)],
    "one-hot": one_hot(),
    "huge": one_hot() * 1e20,
    "tiny": one_hot() * 1e-20,
    "rank one": np.outer(A[:, 0], np.arange(1, D + 1)),
    "zero": np.zeros((N, D)),
}


@pytest.mark.parametrize(("x64", "dtype"), [(False, "f4"), (False, "f8"), (True, "f8")])
@pytest.mark.parametrize("name", DEFICIENT)
def test_a_true_rank_deficiency_is_confirmed(name, x64, dtype):
    matrix = DEFICIENT[name]
    with jax.enable_x64(x64):
        fits = [solve(feed(empty(seed), matrix.astype(dtype))) for seed in range(8)]
    assert all(fit.ok and fit.rank == np.linalg.matrix_rank(matrix) for fit in fits)
    expected = np.linalg.lstsq(dense_sketch() @ matrix, dense_sketch() @ B)[0]
    assert_close(fits[0].x, expected, epsilons=1000)


@pytest.mark.parametrize("cuts", [[(0, 1000)], [(0, D), (D, 1000)]])
def test_a_direction_that_the_sketch_lost_is_reported(cuts):
    # Two indicator columns whose rows CountSketch sends to one bucket.
    buckets = np.abs(js.count_sketch(KEY, M, 1000).todense()).argmax(axis=0)
    matrix = np.c_[A[:1000, :3], np.zeros((1000, 2))]
    matrix[np.flatnonzero(buckets == buckets[0])[:2], [3, 4]] = 1
    fit = solve(feed(empty(sketch=js.count_sketch), matrix, cuts=cuts))
    assert fit.rank == D - 1 and fit.status == js.Status.RANK_LOST


@pytest.mark.parametrize("cuts", [[(0, 1000)], [(2, 1000), (0, 2)], [(0, 2), (2, 1000)]])
def test_rows_that_vanish_beside_huge_ones_are_reported(cuts):
    matrix = A.astype(np.float32)
    matrix[:2] *= 1e12
    with jax.enable_x64(False):
        fit = solve(feed(empty(), matrix, cuts=cuts))
    assert fit.rank == 2 and fit.status == js.Status.RANK_LOST


def test_faults_in_values_survive_later_blocks_and_merges():
    def status(A=A[:5], b=B[:5], weights=W[:5]):
        faulty = update(empty(), A, b, weights=weights, start=N)
        fit = solve(merge(empty(), feed(faulty)))
        assert fit.ok or np.isinf(fit.error_bound).all()
        return fit.status

    assert status() == js.Status.OK
    assert status(A=np.full((5, D), np.nan)) == js.Status.NON_FINITE
    assert status(b=np.full(5, np.inf)) == js.Status.NON_FINITE
    assert status(weights=-W[:5]) == js.Status.NEGATIVE_WEIGHT


@pytest.mark.parametrize(
    ("cuts", "valid"),
    [
        ([(0, 500), (900, 1000)], True),
        ([(0, 500), (500, 500), (100, 100)], True),
        ([(0, 500), (0, 500)], False),
        ([(0, 500), (2000, 2500), (499, 600)], False),
        ([(10, 20), (2000, 2500), (0, 500)], False),
    ],
)
def test_a_repeated_row_is_reported(cuts, valid):
    for state in feed(empty(), cuts=cuts), merge(*(feed(empty(), cuts=[cut]) for cut in cuts)):
        fit = solve(state)
        assert fit.status == (js.Status.OK if valid else js.Status.INVALID_STREAM)
        assert np.isfinite(fit.x).all() == valid


def test_a_repeat_beyond_the_table_of_runs_shows_once_the_gaps_close():
    cuts = [(i, i + 1) for i in range(2 * ledger.MAX_RUNS + 40)]
    scattered = feed(empty(), cuts=cuts[::2])
    assert solve(feed(scattered, cuts=cuts[1::2])).ok
    assert solve(feed(scattered, cuts=[cuts[-2], *cuts[1::2]])).status == js.Status.INVALID_STREAM


def test_traced_starts_are_followed_and_checked():
    @jax.jit
    def add_twice(state, start):
        return update(update(state, A[:4], B[:4], start=start), A[4:10], B[4:10])

    starts = {0: True, 2**32 - 2: True, LIMIT - 10: True, LIMIT - 9: False, -5: False}
    assert {start: bool(solve(add_twice(empty(), start)).ok) for start in starts} == starts
    assert_close(
        add_twice(empty(), 2**32 - 2).SA, feed(empty(), cuts=[(0, 10)], offset=2**32 - 2).SA
    )


def test_merging_other_keys_under_jit_is_reported():
    other = feed(empty(1))
    assert solve(jax.jit(merge)(empty(), other)).status == js.Status.INVALID_STREAM


def test_merge_across_a_vmapped_axis():
    @jax.jit
    @functools.partial(jax.vmap, axis_name="i", out_axes=None)
    def merged(state):
        return merge_across(state, "i")

    def stacked(*states):
        return jax.tree.map(lambda *leaves: np.stack(leaves), *states)

    first, second = feed(empty(), cuts=CUTS[:2]), feed(empty(), cuts=CUTS[2:])
    assert_same_fit(solve(merged(stacked(first, second))), solve(feed(empty())))
    for wrong in first, empty(1):
        assert solve(merged(stacked(first, wrong))).status == js.Status.INVALID_STREAM
    with pytest.raises(ValueError, match="batch of streams"):
        solve(stacked(first, second))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: init(0, LIMIT, D), TypeError, "PRNG key"),
        (lambda: init(KEY, 1e9, D), TypeError, r"int\(max_rows\)"),
        (lambda: init(KEY, 2**63, D), ValueError, "max_rows must be at most"),
        (lambda: init(KEY, LIMIT, 0), ValueError, "d must be at least 1"),
        (lambda: init(KEY, LIMIT, 10**6), ValueError, "GiB"),
        (lambda: empty(eps=0.5), ValueError, "not both"),
        (lambda: empty(m=D - 1), ValueError, "at least as many rows"),
        (lambda: empty(dtype=int), TypeError, "floating"),
        (lambda: empty(sketch=js.srft), ValueError, "cannot be streamed"),
        (lambda: empty(sketch=js.leverage_sampling), ValueError, "cannot be streamed"),
        (lambda: update(A, empty(), B), TypeError, "must be a Stream"),
        (lambda: update(empty(), A[0], B[0]), ValueError, r"A\[None\]"),
        (lambda: update(empty(), A, B[1:]), ValueError, r"b must have shape \(3000,\)"),
        (lambda: update(empty(), A, A), ValueError, "targets"),
        (lambda: update(empty(), A * 1j, B), TypeError, "dtype=complex"),
        (lambda: update(empty(), A, B, weights=W[1:]), ValueError, "weights"),
        (lambda: update(empty(), A, B, start=-1), ValueError, "start must be at least 0"),
        (lambda: update(empty(), A, B, start=LIMIT - N + 1), ValueError, "max_rows"),
        (lambda: merge(empty(), empty(1)), ValueError, "keys"),
        (lambda: merge(empty(), init(KEY, LIMIT, 4, m=M)), ValueError, r"d \(5 and 4\)"),
        (lambda: merge(empty(), empty(sketch=js.srht)), ValueError, "'mixed_srht' and 'srht'"),
        (
            lambda: merge(empty(), empty(sketch=functools.partial(js.mixed_srht, replace=False))),
            ValueError,
            "options",
        ),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_float64_stream_is_not_silently_narrowed():
    state = empty()
    with jax.enable_x64(False), pytest.raises(ValueError, match="64-bit mode"):
        update(state, A, B)


def test_repr():
    assert repr(feed(empty())).startswith(f"Stream(rows={N}, max_rows={LIMIT}, d={D}, m={M},")
