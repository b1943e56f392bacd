"""The papers' results at the settings where their values are known, and the examples' reader."""

import functools
import math
import runpy

import numpy as np
import pytest
import scipy.stats
from support import FALSE_ALARM, KEY, ROOT, data_file, mean_is, rate_is_at_most

import jaxsketch as js
from jaxsketch import montecarlo as mc

pytestmark = pytest.mark.optimized

read_problem = runpy.run_path(str(ROOT / "examples" / "_datasets.py"))["read_problem"]
D, M, TRIALS = 64, 787, 300


def fails(problem, sketch):
    return np.asarray(mc.linf_deviations(KEY, *problem, M, TRIALS, sketch=sketch)) > 1


def test_countsketch_fails_on_theorem_20_where_srht_does_not():
    problem = mc.instances.count_sketch_trap(D * D, D, alpha=8)
    # It passes only if the rows of I get distinct buckets, and the residual rows avoid those or,
    # far more rarely, cancel there.
    passes = math.perm(M, D) / M**D * (1 - D / M) ** 8
    failures = int(fails(problem, js.count_sketch).sum())
    assert scipy.stats.binomtest(failures, TRIALS, 1 - passes).pvalue > FALSE_ALARM
    assert rate_is_at_most(fails(problem, js.srht), mc.gaussian_tail(1, M, D))


def test_leverage_sampling_fails_on_theorem_23_where_srht_does_not():
    problem = mc.instances.leverage_trap(D, alpha=1, beta=16)
    sampling = functools.partial(js.leverage_sampling, scores=np.full(D * D, 1 / D))
    failed = fails(problem, sampling)
    assert rate_is_at_most(failed, 0.68) and rate_is_at_most(~failed, 0.38)
    assert rate_is_at_most(fails(problem, js.srht), mc.gaussian_tail(1, M, D))


@pytest.mark.slow
def test_less_has_the_gaussian_excess_loss_on_coherent_data():
    A, b = read_problem(data_file("cpusmall.txt"))
    less = functools.partial(js.less, scores=np.sum(np.linalg.qr(A)[0] ** 2, axis=1))
    by_leverage, uniform, sampled = (
        np.asarray(mc.excess_losses(KEY, A, b, 100, 2000, sketch=family)) * (100 - 13) / 12
        for family in (less, js.less_uniform, js.uniform_sampling)
    )
    assert mean_is(by_leverage, 1)
    assert mean_is(uniform, 1.16) and not mean_is(uniform, 1)
    assert sampled.mean() > 10


def test_a_sign_sketch_embeds_a_subspace_and_gaussian_extremes_are_near_their_limits():
    A = mc.instances.stacked_identities(D * D, D)[0]
    table = mc.sweep(KEY, A, None, M, 100, sketch=js.gaussian, measure="distortion")
    assert 0.95 < table["mean"] / math.sqrt(D / M) < 1.03
    # Musco's theorem, with the constants that are proved for Gaussian entries.
    eps = (math.sqrt(D) + math.sqrt(2 * math.log(2 / 0.01))) / math.sqrt(M)
    assert mc.gaussian_tail(eps, M, D, measure="distortion") == pytest.approx(0.01)
    table = mc.sweep(
        KEY, A, None, M, 20, eps=[eps / 2, eps], sketch=js.rademacher, measure="distortion"
    )
    assert table["failures"].tolist() == [20, 0]


def test_the_hanson_wright_constant_is_large_for_sparse_rows_only():
    A, B = mc.instances.stacked_identities(D * D, D)[0], np.diag(np.eye(D)[0])
    one, many = (
        mc.hanson_wright(KEY, A, B, 256, 50, sketch=functools.partial(js.less_uniform, nonzeros=k))
        for k in (1, 2 * D)
    )
    # With one non-zero, the form is d - 1 with probability 1/d. The tail is read on a grid.
    assert one.constant == pytest.approx(math.sqrt((D - 1) / math.log(2 * D)), rel=0.06)
    assert 1 < many.constant < 1.8


@pytest.mark.slow
def test_a_tensor_family_sees_the_factors_of_a_product():
    A = js.Kronecker(*np.random.default_rng(0).normal(size=(2, 16, 2)))
    b, dense = np.cos(np.arange(256.0)), np.kron(*A.factors)
    sketches = np.asarray(mc.trials(KEY, lambda key: js.tensor_srht(key, 40, A).todense(), 5))
    losses = [np.sum((dense @ np.linalg.lstsq(S @ dense, S @ b)[0] - b) ** 2) for S in sketches]
    expected = losses / np.linalg.lstsq(dense, b)[1] - 1
    np.testing.assert_allclose(mc.excess_losses(KEY, A, b, 40, 5, sketch=js.tensor_srht), expected)


@pytest.mark.parametrize(
    ("content", "target"),
    [
        (b"1 1:2 2:3.5\n-4 2:5e0 # note\n", None),
        (b"1 0:2 1:3.5\r\n\r\n-4 1:5\r\n", None),
        (b"1,2,3.5\n-4,0,5", None),
        (b"# y,a,c\n1,2,3.5\n#note\n#\n-4,0,5", None),
        (b"2  3.5 1\n 0 5 -4\n", "-1"),
        ('\ufeff"a, b";y;c;\r\n2;1;3.5;\r\n0;-4;5;\r\n;;;\r\n'.encode(), "y"),
        ("a\ty\té\n2\t1\t3.5\n0\t-4\t5\n".encode("utf-16"), "2"),
        ("y,é,c\n1,2,3.5\n-4,0,5\n".encode("cp1252"), "y"),
    ],
)
def test_the_reader_takes_files_as_people_save_them(tmp_path, content, target):
    (tmp_path / "data").write_bytes(content)
    A, b = read_problem(tmp_path / "data", target)
    assert (A.tolist(), b.tolist()) == ([[2, 3.5], [0, 5]], [1, -4])


@pytest.mark.parametrize(
    ("content", "target", "message"),
    [
        (None, None, "No such file"),
        (b"\n", None, "no data"),
        (b"\x1f\x8b\x08\x00", None, "not UTF-8"),
        (b"a,b\n", None, "needs rows of numbers"),
        (b"1 1:2\n3 2:", None, "line 2, feature 2: '' is not"),
        (b"1 1:2 7\n", None, "line 1: expected feature:value, got '7'"),
        (b"1 1:2 1:3\n", None, "feature 1 is given twice"),
        (b"1 1:2 99999999999:3\n", None, "Keep fewer"),
        (b"1 1:2\n", "y", "name none"),
        (b"1,2,3\n4,5\n", None, "line 2 has 2 values, but line 1 has 3"),
        (b"1,,3\n4,5,6\n", None, "line 1, column 2"),
        (b"1,nan\n4,1e999\n", None, "'nan' is not a finite number"),
        (b"1,2\n#DIV/0!,3\n", None, "line 2, column 1: '#DIV/0!'"),
        (b"1,2\n#N/A,3\n", None, "line 2, column 1: '#N/A'"),
        (b"1,2\n###,3\n", None, "line 2, column 1: '###'"),
        (b"1;2,5\n3;4,5\n", None, "'2,5' .* decimal point"),
        (b",y,a\n0,1,2\n", None, "column 1 has no name"),
        (b"y,a\n1,2\n", "b", r"once in \['y', 'a'\]"),
        (b"1,2\n", "0", "from 1 to 2"),
    ],
)
def test_the_reader_names_what_is_wrong(tmp_path, content, target, message):
    if content is not None:
        (tmp_path / "data").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_problem(tmp_path / "data", target)
