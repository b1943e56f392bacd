// The second stage of the Hadamard sketch: transforms the high bits of the position, and adds the
// block to the outputs. The transpose takes the same steps backwards.
//
// A strip is the same few rows of every slab. It goes to the outputs that sample it while it is
// still in cache.
#pragma once

#include <cmath>

#include "hadamard_block.h"

namespace jaxsketch {

template <typename S, bool Transposed>
class Strips {
  using T = typename S::Scalar;
  using Vec = typename S::Vec;
  static constexpr int kLanes = S::kLanes;
  static constexpr int64_t kStripBytes = 32 << 10;

 public:
  // `flat` has a row for each output: the result, or the operand of the transpose.
  JS_INLINE Strips(const Block<T>& block, T* flat)
      : b_(block),
        data_(reinterpret_cast<Vec*>(block.data)),
        sums_(reinterpret_cast<Vec*>(block.sums)),
        flat_(flat + block.first_column),
        factor_(T(1 / std::sqrt(static_cast<double>(block.p.m)))) {}

  // For the block with a number, which may be the first or the last that adds to the sums.
  JS_INLINE void transform(uint64_t number, bool is_first, bool is_last) {
    sign_outputs(number);
    // The rows of a strip are adjacent, so it ends at any gap between bundles.
    int64_t rows = b_.bundle == kBundle * b_.vectors ? kSlab : kBundle;
    while (rows > 1 && int64_t(rows * b_.vectors * sizeof(Vec)) << b_.high_bits > kStripBytes)
      rows /= 2;
    for (int64_t row = 0; row < kSlab; row += rows) {
      Vec* strip = data_ + b_.place(row);
      const int64_t first = b_.begins[row], last = b_.begins[row + rows], count = rows * b_.vectors;
      if constexpr (Transposed) {
        for (int64_t i = first; is_first && i < last; ++i) read_sum(i);
        for (int64_t i = 0; i < 1 << b_.high_bits; ++i)
          std::fill_n(strip + i * b_.slab, count, Vec{});
        add_outputs<false>(first, last);
        across_slabs(strip, count);
      } else {
        across_slabs(strip, count);
        is_first ? add_outputs<true>(first, last) : add_outputs<false>(first, last);
        for (int64_t i = first; is_last && i < last; ++i) write_sum(i);
      }
    }
  }

 private:
  JS_INLINE void across_slabs(Vec* strip, int64_t count) {
    for (int done = 0, step; done < b_.high_bits; done += step) {
      const int left = b_.high_bits - done;
      step = ceil_div(left, ceil_div(left, kGroupBits));
      const int64_t apart = int64_t{1} << done, stride = apart * b_.slab;
      for (int64_t base = 0; base < int64_t{1} << b_.high_bits; base += apart << step) {
        for (int64_t i = base; i < base + apart; ++i) {
          if (step == 4) pass<4>(strip + i * b_.slab, stride, count);
          if (step == 3) pass<3>(strip + i * b_.slab, stride, count);
          if (step == 2) pass<2>(strip + i * b_.slab, stride, count);
          if (step == 1) pass<1>(strip + i * b_.slab, stride, count);
        }
      }
    }
  }

  // Adds rows of the block to the outputs [begin, end) that sample them, or the reverse.
  template <bool Overwrite>
  JS_INLINE void add_outputs(int64_t begin, int64_t end) {
    const int64_t vectors = b_.vectors;
    Vec *const block = data_, *sum = sums_ + begin * vectors;
    const uint32_t* places = b_.places;
    const T* signs = b_.signs;
    auto add = [&](int64_t i, int64_t t, T sign) JS_LAMBDA {
      Vec& row = block[places[i] + t];
      if constexpr (Transposed) {
        row += sum[t] * sign;
      } else {
        sum[t] = Overwrite ? row * sign : sum[t] + row * sign;
      }
    };
    if (vectors == 1) {
      for (int64_t i = begin; i < end; ++i, ++sum) add(i, 0, signs[i]);
      return;
    }
    for (int64_t i = begin; i < end; ++i, sum += vectors) {
      const T sign = signs[i];
      int64_t t = 0;
      for (; t + 4 <= vectors; t += 4) {
        JS_UNROLL for (int k = 0; k < 4; ++k) add(i, t + k, sign);
      }
      for (; t < vectors; ++t) add(i, t, sign);
    }
  }

  // The sign of a block in each output.
  JS_INLINE void sign_outputs(uint64_t number) {
    const uint32_t low = number << b_.bits, high = number << b_.bits >> 32;
    const uint32_t *lows = b_.low, *highs = b_.high;
    T* __restrict signs = b_.signs;
    for (int64_t i = 0, m = b_.p.m; i < m; ++i)
      signs[i] = parity_sign((lows[i] & low) ^ (highs[i] & high));
  }

  // Folded by hand, because loops over __builtin_parity are not vectorised.
  static JS_INLINE T parity_sign(uint32_t bits) {
    JS_UNROLL for (int shift = 16; shift > 0; shift /= 2) bits ^= bits >> shift;
    return T(1 - 2 * static_cast<int32_t>(bits & 1));
  }

  JS_INLINE T* flat_row(int64_t i) const { return flat_ + b_.order[i] * b_.p.width; }

  // For narrow rows, this also applies the Hadamard factor of the rows that share a vector.
  JS_INLINE void write_sum(int64_t i) {
    T* to = flat_row(i);
    if (!b_.narrow) {
      const T* ahead = flat_row(std::min(i + 4, b_.p.m - 1));
      for (int64_t t = 0, vectors = b_.vectors, last = b_.columns - kLanes; t < vectors; ++t) {
        __builtin_prefetch(ahead + t * kLanes, 1, 2);
        S::store(to + std::min(t * kLanes, last), sums_[i * vectors + t] * factor_);
      }
      return;
    }
    T lanes[kLanes];
    S::store(lanes, sums_[i] * factor_);
    for (int bit = b_.fold_bits - 1; bit >= 0; --bit) {
      const int64_t half = b_.padded << bit;
      const T sign = T(1 - 2 * static_cast<int>(b_.low[i] >> bit & 1));
      for (int64_t lane = 0; lane < half; ++lane) lanes[lane] += sign * lanes[half + lane];
    }
    for (int64_t column = 0; column < b_.columns; ++column) to[column] = lanes[column];
  }

  JS_INLINE void read_sum(int64_t i) {
    const T* from = flat_row(i);
    if (!b_.narrow) {
      for (int64_t t = 0, vectors = b_.vectors, last = b_.columns - kLanes; t < vectors; ++t) {
        sums_[i * vectors + t] = S::load(from + std::min(t * kLanes, last)) * factor_;
      }
      return;
    }
    T lanes[kLanes] = {};
    for (int64_t column = 0; column < b_.columns; ++column) lanes[column] = from[column];
    for (int bit = 0; bit < b_.fold_bits; ++bit) {
      const int64_t half = b_.padded << bit;
      const T sign = T(1 - 2 * static_cast<int>(b_.low[i] >> bit & 1));
      for (int64_t lane = 0; lane < half; ++lane) lanes[half + lane] = sign * lanes[lane];
    }
    sums_[i] = S::load(lanes) * factor_;
  }

  const Block<T>& b_;
  Vec *const data_, *const sums_;
  T* const flat_;
  const T factor_;
};

}  // namespace jaxsketch
