// The Walsh-Hadamard transform of a block of rows, in cache.
//
// A block is held as tiles: each tile is one vector wide and has a slot for every row, so all
// butterflies are whole-vector additions.
#pragma once

#include <algorithm>

#include "simd.h"

namespace jaxsketch {

// Rows that one pass combines in registers.
constexpr int kGroupBits = 4;
constexpr int kGroup = 1 << kGroupBits;
// Slots that are transformed together in the L1 cache.
constexpr int kRunBits = 8;

// A spare slot after each run keeps power-of-two strides from landing in one cache set.
JS_INLINE int64_t slot(int64_t row) { return row + (row >> kRunBits); }
JS_INLINE int64_t tile_slots(int bits) { return slot(int64_t{1} << bits) | 1; }

// With registers to spare, a - b is computed as a - 1 b by the multipliers, which would be idle.
// The result is the same. The compiler must not see that the factor is one.
template <int Bits, typename Vec>
JS_INLINE Vec unit() {
  Vec one = Vec{} + 1;
  if constexpr (sizeof(Vec) == 64 || (sizeof(Vec) == 32 && Bits < kGroupBits)) {
    static const volatile std::decay_t<decltype(one[0])> kOpaqueOne = 1;
    one *= +kOpaqueOne;
  }
  return one;
}

// Transforms load(0), load(1), ... and passes each result to store(i, result). One half is finished
// before the other is loaded, which keeps few values in registers.
template <int Bits, typename Vec, typename Load, typename Store>
JS_INLINE void butterflies(const Vec& one, const Load& load, const Store& store, int first = 0) {
  if constexpr (Bits == 0) {
    store(0, load(first));
  } else {
    constexpr int kHalf = 1 << (Bits - 1);
    Vec low[kHalf], high[kHalf];
    auto keep_low = [&](int i, const Vec& v) JS_LAMBDA { low[i] = v; };
    auto keep_high = [&](int i, const Vec& v) JS_LAMBDA { high[i] = v; };
    butterflies<Bits - 1>(one, load, keep_low, first);
    butterflies<Bits - 1>(one, load, keep_high, first + kHalf);
    JS_UNROLL for (int i = 0; i < kHalf; ++i) {
      store(i, low[i] + high[i]);
      store(i + kHalf, low[i] - high[i] * one);
    }
  }
}

// Combines slots `stride` apart, for `count` adjacent starting slots.
template <int Bits, typename Vec>
JS_INLINE void pass(Vec* data, int64_t stride, int64_t count) {
  const Vec one = unit<Bits, Vec>();
  for (Vec* const end = data + count; data < end; ++data) {
    butterflies<Bits>(
        one, [&](int j) JS_LAMBDA { return data[j * stride]; },
        [&](int j, const Vec& v) JS_LAMBDA { data[j * stride] = v; });
  }
}

// Transforms a tile of 2^bits rows along the bits of the row index from `first` up.
template <typename Vec>
JS_INLINE void transform_tile(Vec* tile, int first, int bits) {
  while (first < bits) {
    const int left = (first < kRunBits ? std::min(bits, kRunBits) : bits) - first;
    const int step = left <= kGroupBits ? left : std::min(kGroupBits, (left + 1) / 2);
    const int64_t apart = int64_t{1} << first, stride = slot(apart);
    const int64_t count = std::min<int64_t>(apart, 1 << kRunBits);
    for (int64_t base = 0; base < int64_t{1} << bits; base += apart << step) {
      for (int64_t row = base; row < base + apart; row += count) {
        Vec* data = tile + slot(row);
        if (step == 4) pass<4>(data, stride, count);
        if (step == 3) pass<3>(data, stride, count);
        if (step == 2) pass<2>(data, stride, count);
        if (step == 1) pass<1>(data, stride, count);
      }
    }
    first += step;
  }
}

// How a range of columns of a row-major matrix maps onto tiles.
//
// Wide rows: a tile is `lanes` columns, and the last tile steps back to end at the last column.
// Rows narrower than a vector: there is one tile, and a slot holds 2^fold_bits consecutive rows,
// each padded to `padded` columns. The tile's butterflies then leave the low bits of the row index
// to the caller.
struct Panel {
  int64_t width, lanes, first_tile, tiles, padded;
  int fold_bits;

  JS_INLINE Panel(int64_t width, int64_t lanes, int64_t first_column, int64_t columns)
      : width(width),
        lanes(lanes),
        first_tile(first_column / lanes),
        tiles(ceil_div(std::min(columns, width - first_column), lanes)),
        padded(std::min(lanes, int64_t{1} << ceil_log2(width))),
        fold_bits(ceil_log2(lanes / padded)) {}

  JS_INLINE bool narrow() const { return width < lanes; }
  JS_INLINE int64_t column(int64_t tile) const {
    return std::min((first_tile + tile) * lanes, width - lanes);
  }
};

// Columns in a panel: as many as `limit`, but fewer if threads would otherwise sit idle. Columns
// are independent, so the choice changes no result.
inline int64_t panel_columns(int64_t width, int64_t line, int64_t limit, int64_t wanted_panels) {
  const int64_t lines = ceil_div(width, line);
  int64_t panels = ceil_div(lines, std::max<int64_t>(limit / line, 1));
  panels = std::min(ceil_div(panels, wanted_panels) * wanted_panels, lines);
  int64_t columns = ceil_div(lines, panels) * line;
  // The last tile steps back over earlier columns, so those must belong to the same panel.
  while (columns < width && width % columns != 0 && width % columns < line) columns += line;
  return columns;
}

}  // namespace jaxsketch
