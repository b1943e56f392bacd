"""Each family's matrix, built in NumPy from its definition and from the key alone."""

import zlib

import jax
import numpy as np
import scipy.special


def threefry(seed, counter):
    """Threefry-2x32-20 on 64-bit seeds and counters, whose low word comes first."""
    seed, counter = np.broadcast_arrays(np.atleast_1d(np.uint64(seed)), np.uint64(counter))
    keys = [seed.astype(np.uint32), (seed >> 32).astype(np.uint32)]
    keys.append(keys[0] ^ keys[1] ^ np.uint32(0x1BD11BDA))
    a, b = counter.astype(np.uint32) + keys[0], (counter >> 32).astype(np.uint32) + keys[1]
    for step, bits in enumerate(([13, 15, 26, 6, 17, 29, 16, 24] * 3)[:20], start=1):
        a = a + b
        b = (b << bits | b >> (32 - bits)) ^ a
        if step % 4 == 0:
            a, b = a + keys[step // 4 % 3], b + keys[(step // 4 + 1) % 3] + step // 4
    return a.astype(np.uint64) | b.astype(np.uint64) << 32


def seed_for(key, purpose):
    low, high = map(int, jax.random.key_data(key))
    return threefry(low | high << 32, 0x6A78736B | zlib.crc32(purpose.encode()) << 32)[0]


def numbers(count, start=0):
    return np.arange(start, start + count, dtype=np.uint64)


def random_signs(seed, index):
    return 1.0 - 2.0 * (threefry(seed, index // 64) >> index % 64 & 1)


def gaussian(key, m, n, start=0):
    column_seeds, row = threefry(seed_for(key, "gaussian"), numbers(n, start)), numbers(m)[:, None]
    word = threefry(column_seeds[None], row // 2) >> 32 * (row % 2) & 0xFFFFFFFF
    return scipy.special.ndtri(((word >> 8) + 0.5) / 2**24) / np.sqrt(m)


def rademacher(key, m, n, start=0):
    column_seeds = threefry(seed_for(key, "rademacher"), numbers(n, start))
    return random_signs(column_seeds[None], numbers(m)[:, None]) / np.sqrt(m)


def _hadamard(key, m, positions):
    rows = threefry(seed_for(key, "hadamard rows"), numbers(m))
    H = 1.0 - 2.0 * (np.bitwise_count(rows[:, None] & positions[None]) % 2)
    return H * random_signs(seed_for(key, "hadamard signs"), positions) / np.sqrt(m)


def srht(key, m, n, start=0):
    return _hadamard(key, m, numbers(n, start))


def mixed_srht(key, m, n, start=0):
    # The kernels ask which column sits at a position. This runs their network backwards.
    columns = numbers(n, start)
    keys = threefry(seed_for(key, "hadamard shuffle"), columns // 1024)
    left, right = columns % 1024 // 32, columns % 32
    for step in reversed(range(5)):
        mixed = (left + keys + 32 * step) * 0x9E3779B1 % 2**32
        mixed = (mixed ^ mixed >> 15 ^ keys >> 32) * 0x85EBCA6B % 2**32
        left, right = right ^ mixed >> 27, left
    return _hadamard(key, m, columns // 1024 * 1024 + left * 32 + right)


def sparse_sign(key, m, n, start=0, nonzeros=8):
    nonzeros = min(nonzeros, m)
    keys = threefry(seed_for(key, "sparse sign"), numbers(nonzeros) // 2)
    S, columns = np.zeros((m, n)), np.arange(n)
    for t, last in enumerate(range(m - nonzeros, m)):
        word = threefry(keys[t], numbers(n, start)) >> 32 * (t % 2) & 0xFFFFFFFF
        row = (word // 2) * (last + 1) // 2**31
        S[np.where(S[row, columns] == 0, row, last), columns] = 1.0 - 2.0 * (word % 2)
    return S / np.sqrt(nonzeros)


def count_sketch(key, m, n, start=0):
    return sparse_sign(key, m, n, start, nonzeros=1)
