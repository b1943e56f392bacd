"""Saving and loading streams, and the driver that does so as it reads."""

import functools
import json
import os
import pickle
import signal
import stat
import subprocess
import sys
import threading
import zlib

import jax
import numpy as np
import pytest
import scipy.sparse
from support import KEY, ROOT, assert_close
from test_streaming import LIMIT, A, B, D, M, N, W, assert_same_fit, dense_sketch, empty, feed

import jaxsketch as js
from jaxsketch.streaming import driver, init, load, save, solve, update

consume = functools.partial(js.streaming.consume, progress=False, block_rows=1024)


def blocks(size, *arrays):
    arrays = arrays or (A, B)
    return (tuple(x[i : i + size] for x in arrays) for i in range(0, N, size))


def assert_identical(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stream"


@pytest.mark.parametrize(
    "make",
    [
        lambda: feed(empty(), weights=-W, cuts=[(0, 9), (5, 20), (90, 99)], offset=2**40),
        lambda: feed(empty(sketch=js.gaussian)),
        lambda: init(jax.random.key(3, impl="rbg"), LIMIT, D, m=M, targets=2, dtype=complex),
        lambda: init(KEY, 60, D),
    ],
)
def test_round_trip(path, make):
    save(path, make())
    assert_identical(load(path), make())
    assert os.listdir(path.parent) == ["stream"]


def test_options_of_the_family_must_be_repeated(path):
    family = functools.partial(js.mixed_srht, replace=False)
    save(path, empty(sketch=family))
    assert_identical(load(path, sketch=family), empty(sketch=family))
    with pytest.raises(ValueError, match="other options"):
        load(path)


def test_version_1_stays_readable():
    """Never write this file again. It holds rows 0 to 100 of the problem below, from row 2³³."""
    t = np.arange(300.0)
    matrix, b = np.stack([np.ones(300), np.cos(t)], axis=1), np.sin(t * t)
    state = load(ROOT / "tests/data/stream_v1.npz")
    assert (state.rows, state.next_row, state.m) == (100, 2**33 + 100, 16)
    S = js.mixed_srht(jax.random.key(7), 16, 2**40)
    X, y = S.apply(matrix, start=2**33), S.apply(b, start=2**33)
    fit = solve(update(state, matrix[100:], b[100:]))
    assert fit.ok
    assert_close(fit.x, np.linalg.lstsq(X, y)[0])
    assert not solve(update(state, matrix[:1], b[:1], start=2**33 + 99)).ok


@pytest.mark.parametrize(
    "name", ["ams", "count_sketch", "gaussian", "mixed_srht", "rademacher", "sparse_sign", "srht"]
)
def test_version_1_names_each_family_as_it_is_exported(path, name):
    save(path, empty(sketch=getattr(js, name)))
    assert header_of(path)["sketch"] == name
    assert_identical(load(path), empty(sketch=getattr(js, name)))


def test_a_checkpoint_of_version_1_is_written_as_documented(path):
    rows, b = np.arange(1.0, 7).reshape(3, 2), np.array([7.0, 8, 9])
    consume(init(jax.random.key(7), 6, 2), (rows, b), start=2, checkpoint=path)
    first_row = np.array([1, 2, 7], "<c16").tobytes()
    assert header_of(path) == {
        "format": "jaxsketch.stream",
        "version": 1,
        "max_rows": 6,
        "d": 2,
        "m": 6,
        "delta": 0.01,
        "sketch": None,
        "targets": None,
        "dtype": "float64",
        "key": [0, 7],
        "fingerprint": [],
        "runs": [[2, 5]],
        "rows": 3,
        "next_row": 5,
        "valid": True,
        "full_rank": False,
        "negative_weight": False,
        "source": {"start": 2, "earlier_rows": 0, "first_row_crc32": zlib.crc32(first_row)},
    }
    sums = {"SA": np.pad(rows, ((2, 1), (0, 0))), "Sb": np.pad(b, (2, 1))}
    sums["witnesses"] = np.zeros((4, 2))
    sums |= {f"{name}_remainder": 0 * x for name, x in sums.items()}
    with np.load(path) as archive:
        np.testing.assert_equal({name: archive[name] for name in set(archive) - {"header"}}, sums)


def test_workers_can_exchange_pickles():
    assert_identical(pickle.loads(pickle.dumps(feed(empty()))), feed(empty()))


def test_a_truncated_file_is_refused_and_no_flipped_bit_changes_the_state(path):
    state = feed(empty())
    save(path, state)
    whole = path.read_bytes()
    for position in [*range(0, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:position])
        with pytest.raises(ValueError, match="truncated, damaged"):
            load(path)
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :])
        try:
            loaded = load(path)
        except ValueError as error:
            assert "truncated, damaged" in str(error)
        else:
            assert_identical(loaded, state)


def header_of(path):
    with np.load(path) as archive:
        return json.loads(archive["header"].tobytes())


def rewrite(path, header=(), **arrays):
    with np.load(path) as archive:
        members = {**archive, **arrays}
    text = json.dumps(header_of(path) | dict(header))
    with path.open("wb") as file:
        np.savez(file, **members | {"header": np.frombuffer(text.encode(), np.uint8)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"header": {"version": 2}}, "version 2.*Upgrade"),
        ({"header": {"format": "other"}}, "not a saved stream"),
        ({"SA": np.zeros((M, D + 1))}, "does not fit"),
        ({"SA": np.array([{}], object)}, "allow_pickle"),
    ],
)
def test_foreign_files_are_refused(path, change, message):
    save(path, empty())
    rewrite(path, **change)
    with pytest.raises(ValueError, match=message):
        load(path)


def test_float64_is_not_loaded_as_float32(path):
    save(path, empty())
    with jax.enable_x64(False), pytest.raises(ValueError, match="64-bit mode"):
        load(path)


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def fill_the_disk(file, **_):
        file.write(b"PK")
        raise OSError("no space left")

    save(path, empty())
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        save(path, feed(empty()))
    assert load(path).rows == 0 and os.listdir(path.parent) == ["stream"]


def test_saving_follows_a_link_and_keeps_the_mode(path):
    save(path, empty())
    link = path.with_name("link")
    link.symlink_to(path.name)
    for mode in 0o600, 0o640:
        path.chmod(mode)
        save(link, feed(empty()))
        assert link.is_symlink() and load(path).rows == N
        assert stat.S_IMODE(path.stat().st_mode) == mode


def test_a_damaged_compressed_file_is_refused(path):
    save(path, feed(empty()))
    with np.load(path) as archive:
        members = dict(archive)
    with path.open("wb") as file:
        np.savez_compressed(file, **members)
    assert load(path).rows == N
    whole = path.read_bytes()
    for position in range(60, 200, 7):
        path.write_bytes(whole[:position] + b"\xff" * 8 + whole[position + 8 :])
        with pytest.raises(ValueError, match="truncated, damaged"):
            load(path)


def test_a_memory_map_with_a_progress_bar(tmp_path, capsys, prompt_progress):
    np.save(tmp_path / "A.npy", A)
    state = consume(empty(), (np.load(tmp_path / "A.npy", mmap_mode="r"), B), progress=True)
    assert_same_fit(solve(state), solve(feed(empty())))
    assert f"[{'#' * 24}] 3,000/3,000 rows" in capsys.readouterr().err


def test_the_sizes_of_blocks_do_not_change_a_bit():
    expected = consume(empty(), (A, B))
    lists = (A.tolist(), B.tolist()), list(blocks(1500, A.tolist(), B.tolist()))
    for source in blocks(7), list(blocks(2999)), blocks(1024, jax.device_put(A), B), *lists:
        assert_identical(consume(empty(), source), expected)


def test_blocks_of_mixed_kinds_follow_the_rows_before_them():
    source = [
        (A[100:600], B[100:600]),
        (A[600:700], B[600:700], W[600:700]),
        (A[:0], B[:0]),
        (scipy.sparse.csr_array(A[700:800]), B[700:800]),
        (A[800:], B[800:], None),
    ]
    state = consume(update(empty(), A[:100], B[:100]), source)
    roots = np.ones(N)
    roots[600:700] = np.sqrt(W[600:700])
    assert_close(state.SA, dense_sketch() @ (roots[:, None] * A))


def test_a_source_may_reuse_its_memory():
    def source():
        reused = np.empty((500, D)), np.empty(500)
        for block in blocks(500):
            reused[0][:], reused[1][:] = block
            yield reused

    assert_identical(consume(empty(), source()), consume(empty(), (A, B)))


def test_reading_overlaps_with_sketching(monkeypatch):
    # Neither side can pass until the other is under way.
    both, add_piece, met = threading.Barrier(2, timeout=1800), driver.add_piece, []

    def source():
        for block in blocks(1024):
            assert threading.current_thread() is threading.main_thread()
            yield block
            if len(block[0]) == 1024:
                both.wait()

    def add(state, piece, start):
        if piece.rows == 1024:
            met.append(both.wait())
        assert js.kernel_info().path == "portable"
        with js.use_kernels("auto"):
            return add_piece(state, piece, start)

    monkeypatch.setattr(driver, "add_piece", add)
    with js.use_kernels("portable"):
        assert consume(empty(), source()).rows == N
    assert len(met) == 2


KILLED_RUN = """
import os, signal, sys
import jax, numpy as np
import jaxsketch as js
jax.config.update("jax_enable_x64", True)
A, b = np.load(sys.argv[1]).values()
def source():
    yield A[:2500], b[:2500]
    os.kill(os.getpid(), signal.SIGKILL)
js.streaming.consume(
    js.streaming.load(sys.argv[2]), source(),
    checkpoint=sys.argv[3], checkpoint_seconds=1e-9, block_rows=1024,
)
"""


def test_a_killed_run_resumes_to_the_same_bits(tmp_path, path):
    np.savez(tmp_path / "data.npz", A, B)
    save(tmp_path / "empty", empty())
    command = [sys.executable, "-c", KILLED_RUN, tmp_path / "data.npz", tmp_path / "empty", path]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=1800)
    assert run.returncode == -signal.SIGKILL, run.stderr
    assert load(path).rows == 1024

    # Rows that the checkpoint holds are not sketched again, so these values cannot matter.
    spoiled = A.copy()
    spoiled[1:1024] = np.nan
    expected = consume(empty(), (A, B))
    for _ in range(2):
        assert_identical(consume(empty(), blocks(700, spoiled, B), checkpoint=path), expected)


def test_a_failing_source_leaves_a_checkpoint(path):
    def source():
        yield A[:2500], B[:2500]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        consume(empty(), source(), checkpoint=path)
    assert load(path).rows == 1024


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: (empty(1), (A, B)), "their keys"),
        (lambda: (empty(delta=0.1), (A, B)), "delta"),
        (lambda: (empty(), (A, W)), "not a checkpoint of this call"),
        (lambda: (feed(empty()), (A, B)), "not a checkpoint of this call"),
        (lambda: (empty(), (A[:2000], B[:2000])), "1,000 more rows"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused_and_kept(path, call, message):
    state = consume(empty(), (A, B), checkpoint=path)
    with pytest.raises(ValueError, match=message):
        consume(*call(), checkpoint=path)
    assert_identical(load(path), state)


@pytest.mark.parametrize(
    ("source", "options", "error", "message"),
    [
        (A, {}, TypeError, "source must be a tuple"),
        ([A[:5]], {}, TypeError, "it yielded an array"),
        ((A, B[1:]), {}, ValueError, "equally many rows"),
        ((A, B), {"start": LIMIT - 5}, ValueError, "max_rows"),
        ([(A, B)], {"start": LIMIT - 5}, ValueError, "max_rows"),
    ],
)
def test_errors(source, options, error, message):
    with pytest.raises(error, match=message):
        consume(empty(), source, **options)
