"""The hash family behind the AMS sketch."""

import itertools

import definitions
import jax
import numpy as np
from support import KEY, assert_close, mean_is

import jaxsketch as js


def test_the_modulus_gives_a_field():
    # Rabin's test. If x has order dividing 2⁶⁴ - 1, every irreducible factor has a degree that
    # divides 64, and none repeats. Were there several, all would divide 32.
    powers = list(itertools.accumulate([2] * 65, lambda x, _: definitions.field_product(x, x)))
    assert powers[64] == 2 and powers[32] != 2


def test_any_four_columns_are_independent():
    signs = np.sign(np.asarray(js.ams(KEY, 4000, 12).todense()))
    subsets = [list(s) for size in range(1, 5) for s in itertools.combinations(range(12), size)]
    assert mean_is(np.stack([signs[:, s].prod(axis=1) for s in subsets], axis=1), 0)
    # It is a hash family and not independent signs: eight columns of a subspace are tied.
    assert np.all(signs[:, :8].prod(axis=1) == 1)


def test_far_columns_are_exact_without_64_bit_mode():
    start = 2**62 + 2**32 - 3
    with jax.enable_x64(False):
        block = js.ams(KEY, 70, 2**63 - 1).apply(np.eye(6), start=start)
    assert_close(block, definitions.ams(KEY, 70, 6, start), 2)
