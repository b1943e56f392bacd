// Where each row of the operand sits in the Hadamard transform, and with which sign. This is part
// of what a key draws: it must match hadamard.py, and no tuning may change it.
#pragma once

#include "threefry.h"

namespace jaxsketch {

constexpr int kShuffleBits = 10;
constexpr int kShuffle = 1 << kShuffleBits;

// The row of a 1024-row stretch that moves to `position`: a five-round Feistel network.
JS_INLINE uint32_t shuffled_row(const Words key, uint32_t position) {
  uint32_t left = position >> 5, right = position & 31;
  JS_UNROLL for (uint32_t round = 0; round < 5; ++round) {
    uint32_t hash = (right + key.low + 32 * round) * 0x9E3779B1u;
    hash = (hash ^ hash >> 15 ^ key.high) * 0x85EBCA6Bu;
    const uint32_t next = left ^ hash >> 27;
    left = right;
    right = next;
  }
  return left << 5 | right;
}

// For the 1024 positions of stretch number `stretch`: the row of the stretch found at each, and
// its sign. `seeds` holds the seed of the signs, then that of the shuffle.
template <typename T>
JS_INLINE void lay_out_stretch(const uint32_t* seeds, bool shuffle, uint64_t stretch,
                               uint32_t* __restrict rows, T* __restrict signs) {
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
    const Words key = random_words({seeds[2], seeds[3]}, stretch);
    for (uint32_t i = 0; i < kShuffle; ++i) rows[i] = shuffled_row(key, i);
  } else {
    for (uint32_t i = 0; i < kShuffle; ++i) rows[i] = i;
  }
}

}  // namespace jaxsketch
