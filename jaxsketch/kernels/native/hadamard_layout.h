// Where each row of the operand sits in the Hadamard transform, and with which sign. This is part
// of what a key draws: it must match hadamard.py, and no tuning may change it.
#pragma once

#include "threefry.h"

namespace jaxsketch {

constexpr int kShuffleBits = 10;
constexpr int kShuffle = 1 << kShuffleBits;

// A five-bit half of each of 32 positions.
typedef uint8_t Halves __attribute__((vector_size(32)));

JS_INLINE Halves look_up(const Halves& table, const Halves& indices) {
#ifdef __clang__
  Halves values;
  for (int i = 0; i < 32; ++i) values[i] = table[indices[i]];
  return values;
#else
  return __builtin_shuffle(table, indices);
#endif
}

// The row of a 1024-row stretch that moves to each position: a five-round Feistel network. A
// round's function has only 32 arguments, so it is tabulated.
JS_INLINE void shuffle_rows(const Words key, uint16_t* __restrict rows) {
  constexpr int kRounds = 5;
  uint8_t values[kRounds * 32], lefts[kShuffle], rights[kShuffle];
  for (uint32_t i = 0; i < kRounds * 32; ++i) {
    const uint32_t hash = (i + key.low) * 0x9E3779B1u;
    values[i] = (hash ^ hash >> 15 ^ key.high) * 0x85EBCA6Bu >> 27;
  }
  Halves tables[kRounds], count = {};
  std::memcpy(tables, values, sizeof(tables));
  for (int i = 0; i < 32; ++i) count[i] = i;
  for (uint8_t high = 0; high < 32; ++high) {
    Halves left = count, right = tables[0] ^ high;
    JS_UNROLL for (int round = 1; round < kRounds; ++round) {
      const Halves next = left ^ look_up(tables[round], right);
      left = right;
      right = next;
    }
    std::memcpy(lefts + 32 * high, &left, 32);
    std::memcpy(rights + 32 * high, &right, 32);
  }
  for (int i = 0; i < kShuffle; ++i) rows[i] = lefts[i] << 5 | rights[i];
}

// For the 1024 positions of stretch number `stretch`: the row of the stretch found at each, and
// its sign. `seeds` holds the seed of the signs, then that of the shuffle.
template <typename T>
JS_INLINE void lay_out_stretch(const uint32_t* seeds, bool shuffle, uint64_t stretch,
                               uint16_t* __restrict rows, T* __restrict signs) {
  const Words sign_seed = {seeds[0], seeds[1]};
  uint32_t bits[kShuffle / 32];
  for (int i = 0; i < kShuffle / 64; ++i) {
    const Words words = random_words(sign_seed, stretch * (kShuffle / 64) + i);
    bits[2 * i] = words.low;
    bits[2 * i + 1] = words.high;
  }
  for (int word = 0; word < kShuffle / 32; ++word) {
    for (uint32_t bit = 0; bit < 32; ++bit) {
      signs[word * 32 + bit] = T(1 - 2 * static_cast<int32_t>(bits[word] >> bit & 1));
    }
  }
  if (shuffle) {
    shuffle_rows(random_words({seeds[2], seeds[3]}, stretch), rows);
  } else {
    for (uint32_t i = 0; i < kShuffle; ++i) rows[i] = i;
  }
}

}  // namespace jaxsketch
