// Where a sparse sign matrix has its entries: the twin of `SparseSignKernel.entries`.
#pragma once

#include "simd.h"
#include "threefry.h"

namespace jaxsketch {

// Columns are drawn this many at a time, so that the loops over them are vectorised.
constexpr int64_t kDrawn = 128;

// An entry is an index shifted left by one, with its sign in the lowest bit.
template <typename T>
JS_INLINE T sign_of(uint32_t entry) {
  constexpr T kSigns[2] = {1, -1};
  return kSigns[entry & 1];
}

// Fills entries[t * kDrawn + i] with entry t of column start + offset(i). There must be room for
// an even number of entries a column.
template <typename F>
JS_INLINE void draw_columns(const uint32_t* seed, uint64_t start, const F& offset, uint32_t m,
                            int64_t nonzeros, uint32_t* entries) {
  const uint32_t low = start, high = start >> 32;
  for (int64_t t = 0; t < nonzeros; t += 2) {
    const Words key = random_words({seed[0], seed[1]}, t / 2);
    uint32_t* __restrict to = entries + t * kDrawn;
    for (uint32_t i = 0; i < kDrawn; ++i) {
      const uint32_t column = low + offset(i);
      const Words words = threefry(key.low, key.high, column, high + (column < low));
      to[i] = words.low;
      to[kDrawn + i] = words.high;
    }
  }
  // Floyd's algorithm: draw from a growing range, and take its new last row on a repeat.
  for (int64_t t = 0; t < nonzeros; ++t) {
    const uint32_t last = m - nonzeros + t;
    uint32_t* __restrict to = entries + t * kDrawn;
    uint32_t rows[kDrawn];
    for (int64_t i = 0; i < kDrawn; ++i) rows[i] = uint64_t{to[i] & ~1u} * (last + 1) >> 32;
    for (int64_t earlier = 0; earlier < t; ++earlier) {
      const uint32_t* taken = entries + earlier * kDrawn;
      for (int64_t i = 0; i < kDrawn; ++i) rows[i] = rows[i] == taken[i] >> 1 ? last : rows[i];
    }
    for (int64_t i = 0; i < kDrawn; ++i) to[i] = rows[i] << 1 | (to[i] & 1);
  }
}

}  // namespace jaxsketch
