// Where one task of the Hadamard sketch keeps its work: a block of rows and the sums of the
// outputs, both for one panel of columns.
#pragma once

#include "butterfly.h"
#include "hadamard_rows.h"

namespace jaxsketch {

// The operand is read this many rows side by side. More would evict each other from the L1 cache
// where their distance is a power of two.
constexpr int kBundleBits = 3, kBundle = 1 << kBundleBits;
// Rows that are transformed together as they arrive: within bundles, and then across them.
constexpr int kSlabBits = kBundleBits + kGroupBits, kSlab = 1 << kSlabBits;

struct BlockSpace {
  Scratch data, sums, outputs, signs;
};

// A block of 2^bits positions of the transform, held row by row in whole vectors. The last vector
// of a row steps back to end with the panel.
//
// Narrow rows are padded to a power of two, and 2^fold_bits of them share a vector. The passes then
// leave those lowest bits of the position to the sums.
template <typename T>
struct Block {
  Block(const Problem<T>& problem, int64_t lanes, int64_t first_column, int64_t columns, int bits,
        BlockSpace& space)
      : p(problem),
        first_column(first_column),
        columns(columns),
        narrow(columns < lanes),
        bits(bits),
        fold_bits(fold_bits_for(columns, lanes)),
        high_bits(bits - fold_bits - kSlabBits),
        padded(lanes >> fold_bits),
        vectors(ceil_div(columns, lanes)),
        bundle(kBundle * vectors + (vectors * lanes * sizeof(T) <= 128 ? 0 : gap(lanes))),
        slab(kGroup * bundle + gap(lanes)),
        data(space.data.get<T>(lanes * slab << high_bits)),
        sums(space.sums.get<T>(lanes * vectors * p.m)),
        signs(space.signs.get<T>(p.m)),
        order(space.outputs.get<uint32_t>(4 * p.m)),
        places(order + p.m),
        low(places + p.m),
        high(low + p.m) {
    sort_outputs();
  }

  static int fold_bits_for(int64_t columns, int64_t lanes) {
    return std::max(ceil_log2(lanes) - ceil_log2(columns), 0);
  }

  JS_INLINE int64_t place(int64_t row) const {
    return row / kSlab * slab + row / kBundle % kGroup * bundle + row % kBundle * vectors;
  }

  const Problem<T> p;
  const int64_t first_column, columns;
  const bool narrow;
  const int bits, fold_bits, high_bits;
  const int64_t padded;
  // The vectors from one row to the next, and likewise for bundles and slabs.
  const int64_t vectors, bundle, slab;
  T *const data, *const sums, *const signs;
  // The outputs are sorted by the row of a slab that they sample, and those of row r begin at
  // begins[r]. For each: its number, its place in the block, and the two words of its row of H.
  uint32_t *const order, *const places, *const low, *const high;
  uint32_t begins[kSlab + 1];

 private:
  // An odd number of spare cache lines keeps long strides from landing in one set of the cache.
  static int64_t gap(int64_t lanes) { return 5 * kCacheLine / (lanes * sizeof(T)); }

  void sort_outputs() {
    const uint32_t mask = (uint32_t{1} << bits) - 1;
    auto row = [&](int64_t i) { return (p.rows[2 * i] & mask) >> fold_bits; };
    uint32_t next[kSlab + 1] = {};
    for (int64_t i = 0; i < p.m; ++i) ++next[row(i) % kSlab + 1];
    for (int key = 0; key < kSlab; ++key) next[key + 1] += next[key];
    std::copy_n(next, kSlab + 1, begins);
    for (int64_t i = 0; i < p.m; ++i) {
      const int64_t at = next[row(i) % kSlab]++;
      order[at] = i;
      places[at] = place(row(i));
      low[at] = p.rows[2 * i];
      high[at] = p.rows[2 * i + 1];
    }
  }
};

}  // namespace jaxsketch
