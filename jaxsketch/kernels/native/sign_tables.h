// The tables of the method of the Four Russians, which the products with signs share.
//
// Five rows have only 32 signed sums. These are tabulated once, for one vector of columns, and each
// output then takes one addition for the five.
#pragma once

#include "simd.h"

namespace jaxsketch {

// The tables of one step take half of the L1 cache.
constexpr int kBits = 5, kTables = 8, kStepRows = kBits * kTables;
// A code is a table's index times this, which leaves only a factor that x86 addressing can apply.
constexpr int kCodeUnit = 8;

// The signed sums of row(0) to row(kBits - 1). Bit b of an index says whether row b is subtracted.
template <typename Vec, typename F>
JS_INLINE void tabulate(const F& row, Vec* table) {
  table[0] = Vec{};
  JS_UNROLL for (int bit = 0; bit < kBits; ++bit) {
    const Vec term = row(bit);
    JS_UNROLL for (int i = 0; i < 1 << bit; ++i) {
      table[i | 1 << bit] = table[i] - term;
      table[i] += term;
    }
  }
}

// The sum of one entry from each of kTables tables, which code(table) names.
template <typename Vec, typename F>
JS_INLINE Vec sum_entries(const Vec* tables, const F& code) {
  Vec halves[2] = {};
  JS_UNROLL for (int t = 0; t < kTables; ++t) {
    const char* table = reinterpret_cast<const char*>(tables + (t << kBits));
    const Vec term = *reinterpret_cast<const Vec*>(table + code(t) * (sizeof(Vec) / kCodeUnit));
    halves[t % 2] = t < 2 ? term : halves[t % 2] + term;
  }
  return halves[0] + halves[1];
}

}  // namespace jaxsketch
