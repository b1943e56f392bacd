"""Runs each example at its small size, and checks what it prints against what it claims."""

import re

import numpy as np
import pytest
from support import ROOT, numbers_in, run_script

# test_sharding.py checks the example of two processes.
EXAMPLES = sorted({path.stem for path in ROOT.glob("examples/[!_]*.py")} - {"two_processes"})


def line(output, start):
    """The numbers after `start`, on the first line that holds it."""
    return numbers_in(re.search(re.escape(start) + "(.*)", output)[1])


def all_within_bounds(output):
    within, count = re.search(r"(\d+) of (\d+) coefficients are within", output).groups()
    return within == count and ("ok: True" in output or "Status: OK" in output)


def cp_decomposition(output):
    # With 10% noise no model errs by much less than 0.1.
    return all(0.09 < line(output, name)[-1] < 0.11 for name in ("exact:", "sketched:"))


def estimates(output):
    value, bound, exact = line(output, "Covariance:")
    return line(output, "  and")[0] == 100 and abs(value - exact) <= bound < exact / 4


def gaussian_process(output):
    before, after = line(output, "share of the variance:")
    return after < before - 0.02


def low_rank(output):
    _, alone, predicted, defaults, optimal = numbers_in(output.splitlines()[-1])
    return optimal <= defaults < 1.01 * optimal and 0.8 < alone / predicted < 1.25


def sparse_regression(output):
    return (
        "ok: True" in output and line(output, "loss:")[0] < 1.3 and line(output, "ratio:")[0] < 0.5
    )


def newton_wins(output):
    ours, *others = (line(output, name)[-1] for name in ("sketched Newton", "L-BFGS", "Adam"))
    return ours <= min(others)


def reproduce_excess_loss(output):
    _, ratio, error = line(output, " less ")[:3]
    return abs(ratio - 1) < 0.1 + 4 * error


def reproduce_hanson_wright(output):
    sparse, dense = map(float, re.findall(r"K = ([\d.]+)", output))
    return sparse > 1.5 * dense and 0.3 < line(output, "so m =")[0] < 2


def reproduce_linf(output):
    header = re.search(r"^\W*sketch.*", output, re.M)[0].split()
    rows = [row.split() for row in output.splitlines() if len(row.split()) == len(header)]
    rates = {row[0]: row[header.index("estimate")] for row in rows}
    sparse = (float(rates[name]) for name in ("count_sketch", "leverage_sampling"))
    return min(sparse) > 2 * float(rates["mixed_srht"])


def reproduce_rows(output):
    return np.allclose([*map(float, re.findall(r"ε\^(-[\d.]+)", output))], [-2, -1], atol=0.25)


def reproduce_srct(output):
    # A Gaussian sketch of 8d rows distorts by about √(1/8).
    found = [float(x) for x in re.findall(r"([\d.]+) \[", output)]
    return len(found) >= 4 and all(0.25 < eps < 0.8 for eps in found)


CLAIMS = {
    **dict.fromkeys(["quickstart", "kronecker_regression"], all_within_bounds),
    **dict.fromkeys(["newton_curve_fit", "newton_logistic", "newton_network"], newton_wins),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path):
    output = run_script(tmp_path, ROOT / f"examples/{name}.py", "--quick")
    assert (CLAIMS.get(name) or globals()[name])(output), output
    assert not list(tmp_path.iterdir())
