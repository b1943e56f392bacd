"""The native kernels of the sketches round alike on any number of threads."""

import os
import subprocess
import sys

import pytest
from support import needs_native

SCRIPT = """
import os, sys, zlib
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, numpy as np, scipy.sparse, jaxsketch as js
from jax.experimental.sparse import BCOO

A = np.random.default_rng(0).standard_normal((40_000, 75), np.float32)
sparse = BCOO.from_scipy_sparse(scipy.sparse.coo_array(A * (A > 1)))

@jax.jit
def products(key, A, sparse):
    sketches = [js.sparse_sign(key, m, A) for m in (100, 2000)] + [js.srct(key, 100, A)]
    return [S @ A for S in sketches] + [sketches[0] @ sparse, sketches[2].T @ A[:100]]

key = jax.random.key(0)
results = products(key, A, sparse)
for S in js.mixed_srht(key, 100, A), js.mixed_srht(key, 20_000, A), js.gaussian(key, 200, A):
    S = jax.tree.map(np.asarray, S)
    results += [S._apply_array(X, A[:, 0], None) for X in (A, A.copy("F"))]
print([zlib.crc32(np.asarray(Y)) for Y in results])
"""


@needs_native
@pytest.mark.skipif(
    not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2,
    reason="needs a choice between one core and several",
)
def test_one_core_gives_the_same_bits_as_all():
    one, every = (
        subprocess.check_output([sys.executable, "-c", SCRIPT, str(cores)], text=True)
        for cores in (1, os.cpu_count())
    )
    assert one == every and one.count(",") == 10
