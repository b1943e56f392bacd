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


def field_product(a, b):
    """The product of Python integers as polynomials over GF(2), modulo x⁶⁴ + x⁴ + x³ + x + 1."""
    product = 0
    for bit in range(b.bit_length()):
        product ^= (b >> bit & 1) * a << bit
    while product.bit_length() > 64:
        product ^= (2**64 + 0b11011) << product.bit_length() - 65
    return product


def ams(key, m, n, start=0):
    a, b, c = (
        threefry(seed_for(key, f"ams {part}"), numbers(m))[:, None]
        for part in ("linear", "cubic", "constant")
    )
    cubes = [field_product(field_product(j, j), j) for j in range(start, start + n)]
    bits = np.bitwise_count(a & numbers(n, start)) + np.bitwise_count(b & np.uint64(cubes)) + c % 2
    return (1.0 - 2.0 * (bits % 2)) / np.sqrt(m)


def _power_of_two(n):
    return 2 ** int(np.ceil(np.log2(n)))


def srft(key, m, n):
    length = _power_of_two(n)
    rows = threefry(seed_for(key, "fourier rows"), numbers(m)) % length
    angles = 2 * np.pi / length * (np.outer(rows, numbers(n)) % length)
    signs = random_signs(seed_for(key, "fourier signs"), numbers(n))
    return (np.cos(angles) + np.sin(angles)) * signs / np.sqrt(m)


def srct(key, m, n):
    length = _power_of_two(max(n, 8 * m))
    generator = random_signs(seed_for(key, "circulant generator"), numbers(length))
    rows = threefry(seed_for(key, "circulant rows"), numbers(m)) % length
    G = np.stack([np.roll(generator, int(row))[:n] for row in rows])
    return G * random_signs(seed_for(key, "circulant signs"), numbers(n)) / np.sqrt(m)


def _entry_words(key, purpose, m, nonzeros):
    return threefry(seed_for(key, purpose), numbers(nonzeros)[:, None] << 32 | numbers(m))


def fjlt(key, m, n, nonzeros=16):
    words = _entry_words(key, "fjlt entries", m, nonzeros)[:, :, None]
    H = 1.0 - 2.0 * (np.bitwise_count(words // 2 % _power_of_two(n) & numbers(n)) % 2)
    rows = np.sum((1.0 - 2.0 * (words % 2)) * H, axis=0)
    return rows * random_signs(seed_for(key, "fjlt signs"), numbers(n)) / np.sqrt(m * nonzeros)


def sparsified(key, m, weights, nonzeros, signed=True):
    words, p = _entry_words(key, "sparse rows", m, nonzeros), weights / np.sum(weights)
    columns = np.searchsorted(np.cumsum(p), words / 2**64, side="right")
    signs = 1.0 - 2.0 * (words % 2) if signed else 1.0
    S = np.zeros((m, len(p)))
    np.add.at(S, (np.arange(m), columns), signs / np.sqrt(m * nonzeros * p[columns]))
    return S


def tensor_factors(factor, key, m, sizes):
    for index, n in enumerate(sizes):
        seed = int(seed_for(key, f"tensor factor {index}"))
        yield factor(jax.random.wrap_key_data(np.uint32([seed % 2**32, seed >> 32])), m, n)


def tensor(factor, key, m, sizes):
    rows = np.ones((m, 1))
    for matrix in tensor_factors(factor, key, m, sizes):
        rows = np.stack(list(map(np.kron, rows, np.sqrt(m) * matrix)))
    return rows / np.sqrt(m)
