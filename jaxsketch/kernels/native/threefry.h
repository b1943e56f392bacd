// Threefry-2x32 with 20 rounds (Salmon et al., 2011): the twin of counter.py.
#pragma once

#include "simd.h"

namespace jaxsketch {

struct Words {
  uint32_t low, high;
};

JS_INLINE Words threefry(const uint32_t key0, const uint32_t key1, uint32_t a, uint32_t b) {
  constexpr int kRotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  const uint32_t schedule[3] = {key0, key1, key0 ^ key1 ^ 0x1BD11BDAu};
  a += key0;
  b += key1;
  JS_UNROLL for (int group = 1; group <= 5; ++group) {
    JS_UNROLL for (int round = 0; round < 4; ++round) {
      const int bits = kRotations[(group + 1) % 2 * 4 + round];
      a += b;
      b = (b << bits | b >> (32 - bits)) ^ a;
    }
    a += schedule[group % 3];
    b += schedule[(group + 1) % 3] + group;
  }
  return {a, b};
}

// The 64 random bits that a seed gives at a counter.
JS_INLINE Words random_words(const Words seed, uint64_t counter) {
  return threefry(seed.low, seed.high, static_cast<uint32_t>(counter),
                  static_cast<uint32_t>(counter >> 32));
}

}  // namespace jaxsketch
