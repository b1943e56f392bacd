"""Products of NumPy matrices on the kernels' own threads.

After a large product, OpenBLAS's threads spin for tens of milliseconds, and slow the kernels that
follow by up to half. A solver alternates the two, so it loses less to a product of our own.
"""

from jaxsketch._core.arithmetic import dot
from jaxsketch._core.arrays import Array
from jaxsketch.kernels import backend, direct, normal

# BLAS does a product of fewer terms on one thread.
_FEWEST_TERMS = 2**18
# The kernel keeps a copy of the right factor, which should stay in the L3 cache.
_LARGEST_RIGHT_BYTES = 2**23
# Up to this many rows on the left, the kernel for long sums is the faster.
_FEW_ROWS = 4
# Elsewhere BLAS may have instructions that the kernel does not use.
_INSTRUCTION_SETS = ("avx2", "avx512")


def multiply(a: Array, b: Array) -> Array:
    """`arithmetic.dot`. For NumPy arrays, an upper triangular `b` takes half the time."""
    if not _suits_kernels(a, b):
        return dot(a, b)
    if len(a) <= _FEW_ROWS:
        return normal.dense_product(b, a.T).T
    if b.nbytes > _LARGEST_RIGHT_BYTES:
        return dot(a, b)
    attributes = {"isa": backend.INSTRUCTION_SETS.index(backend.instruction_set()), "batch_rank": 0}
    result = direct.new_result((len(a), b.shape[1]), a.dtype.type)
    return direct.call("jaxsketch_product", attributes, (a, b), result)


def outruns_blas(Vh: Array) -> bool:
    """Whether a tall matrix is best multiplied with these rows by the native kernels."""
    few = len(Vh) * (2 if Vh.dtype.kind == "c" else 1) <= normal.MAX_NATIVE_TARGETS
    return direct.on_host([Vh]) and few and backend.instruction_set() in _INSTRUCTION_SETS


def _suits_kernels(a: Array, b: Array) -> bool:
    return (
        direct.on_host((a, b))
        and a.ndim == b.ndim == 2
        and a.size * b.shape[1] >= _FEWEST_TERMS
        and a.shape[1] == len(b)
        and a.dtype.char == b.dtype.char in "fd"
        and backend.instruction_set() in _INSTRUCTION_SETS
    )
