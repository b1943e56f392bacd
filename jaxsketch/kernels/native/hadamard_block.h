// One task of the Hadamard sketch: a range of blocks of rows, for one panel of columns.
#pragma once

#include <cmath>

#include "butterfly.h"
#include "hadamard_layout.h"
#include "runtime.h"

namespace jaxsketch {

// Shuffled rows defeat the hardware prefetcher, so rows are requested this far ahead.
constexpr int64_t kRowsAhead = 2 * kGroup;

// One member of the batch. `tall` is n x width, and `rows` holds m Hadamard rows of 64 bits.
template <typename T>
struct Problem {
  T* tall;
  const T* scale;
  const uint32_t* seeds;
  const uint32_t* rows;
  uint64_t start;
  int64_t n, m;
  bool shuffle;
};

struct Workspace {
  Scratch tiles, sums, sources, factors, outputs, signs, spare;
};

// A block of 2^bits positions of the transform.
//
// Wide rows take their first pass on the way into the tiles, or their last on the way out. On the
// way in, that splits a tile into kGroup parts, which are independent from there on and small enough
// to stay in the nearest cache. The outputs are grouped by part, and each is used once it is done.
template <typename S, bool Transposed>
class Block {
  using T = typename S::Scalar;
  using Vec = typename S::Vec;
  static constexpr int kLanes = S::kLanes, kPerLine = kCacheLine / sizeof(Vec);

 public:
  JS_INLINE Block(const Problem<T>& problem, const Panel& panel, int bits, Workspace& space)
      : p_(problem),
        panel_(panel),
        bits_(bits),
        size_(int64_t{1} << bits),
        parts_(Transposed || panel.narrow() ? 1 : kGroup),
        part_bits_(bits - panel.fold_bits - ceil_log2(parts_)),
        part_stride_(tile_slots(part_bits_)),
        stride_(parts_ * part_stride_ | 1),
        sum_stride_(p_.m | 1),
        tiles_(space.tiles.get<Vec>(panel.tiles * stride_)),
        sums_(space.sums.get<Vec>(panel.tiles * sum_stride_)),
        sources_(space.sources.get<T*>(size_ + kRowsAhead)),
        factors_(space.factors.get<T>(size_)),
        order_(space.outputs.get<uint32_t>(4 * p_.m)),
        slots_(order_ + p_.m),
        low_(slots_ + p_.m),
        high_(low_ + p_.m),
        signs_(space.signs.get<T>(p_.m)),
        spare_(space.spare.get<T>(panel.width)) {
    std::fill_n(spare_, panel.width, T(0));
    std::fill_n(sources_ + size_, kRowsAhead, spare_);
    group_outputs();
  }

  // out = the sum over blocks [first, last) of S[:, block] diag(scale) tall[block].
  JS_INLINE void sketch(uint64_t first, uint64_t last, T* out) {
    if (first >= last) std::fill_n(sums_, panel_.tiles * sum_stride_, Vec{});
    for (uint64_t block = first; block < last; ++block) {
      locate(block);
      panel_.narrow() ? read_narrow() : read_wide();
      for (int64_t t = 0; t < panel_.tiles; ++t) {
        Vec* __restrict sums = sums_ + t * sum_stride_;
        for (int part = 0; part < parts_; ++part) {
          Vec* __restrict tile = tiles_ + t * stride_ + part * part_stride_;
          const int64_t begin = begins_[part], end = begins_[part + 1];
          transform_tile(tile, 0, part_bits_);
          if (block == first) {
            for (int64_t i = begin; i < end; ++i) sums[i] = tile[slots_[i]] * signs_[i];
          } else {
            for (int64_t i = begin; i < end; ++i) sums[i] += tile[slots_[i]] * signs_[i];
          }
        }
      }
    }
    write_sums(out);
  }

  // tall[block] = S[:, block]^T y for blocks [first, last).
  JS_INLINE void expand(uint64_t first, uint64_t last, const T* y) {
    read_sums(y);
    for (uint64_t block = first; block < last; ++block) {
      locate(block);
      for (int64_t t = 0; t < panel_.tiles; ++t) {
        Vec* __restrict tile = tiles_ + t * stride_;
        const Vec* __restrict sums = sums_ + t * sum_stride_;
        for (int64_t i = 0; i < stride_; ++i) tile[i] = Vec{};
        for (int64_t i = 0; i < p_.m; ++i) tile[slots_[i]] += sums[i] * signs_[i];
        transform_tile(tile, panel_.narrow() ? 0 : kGroupBits, part_bits_);
      }
      panel_.narrow() ? write_narrow() : write_wide();
    }
  }

 private:
  // A counting sort of the outputs by their part.
  JS_INLINE void group_outputs() {
    const uint32_t mask = parts_ - 1;
    int64_t next[kGroup + 1] = {};
    for (int64_t i = 0; i < p_.m; ++i) ++next[(p_.rows[2 * i] & mask) + 1];
    for (int part = 0; part < parts_; ++part) next[part + 1] += next[part];
    std::copy_n(next, kGroup + 1, begins_);
    for (int64_t i = 0; i < p_.m; ++i) {
      const uint32_t low = p_.rows[2 * i];
      const int64_t at = next[low & mask]++;
      order_[at] = i;
      slots_[at] = slot((low & (size_ - 1)) >> (bits_ - part_bits_));
      low_[at] = low;
      high_[at] = p_.rows[2 * i + 1];
    }
  }

  // Finds the operand's row and its factor for each position, and the block's sign in each output.
  // Positions outside the operand point to a spare row, so padding is never stored.
  JS_INLINE void locate(uint64_t block) {
    const int64_t width = panel_.width;
    const uint64_t n = p_.n;
    T* const tall = p_.tall;
    for (int64_t base = 0; base < size_; base += kShuffle) {
      const uint64_t position = (block << bits_) + base, origin = position - p_.start;
      T** __restrict sources = sources_ + base;
      T* __restrict factors = factors_ + base;
      uint32_t rows[kShuffle];
      lay_out_stretch(p_.seeds, p_.shuffle, position >> kShuffleBits, rows, factors);
      if (origin < n && origin + kShuffle <= n) {
        for (int i = 0; i < kShuffle; ++i) sources[i] = tall + (origin + rows[i]) * width;
      } else {
        for (int i = 0; i < kShuffle; ++i) {
          sources[i] = origin + rows[i] < n ? tall + (origin + rows[i]) * width : spare_;
        }
      }
      if (p_.scale == nullptr) continue;
      for (int i = 0; i < kShuffle; ++i) {
        if (origin + rows[i] < n) factors[i] *= p_.scale[origin + rows[i]];
      }
    }
    const uint32_t low = block << bits_, high = block << bits_ >> 32;
    T* __restrict signs = signs_;
    for (int64_t i = 0, m = p_.m; i < m; ++i) {
      signs[i] = parity_sign((low_[i] & low) ^ (high_[i] & high));
    }
  }

  // Folded by hand, because loops over __builtin_parity are not vectorised.
  static JS_INLINE T parity_sign(uint32_t bits) {
    JS_UNROLL for (int shift = 16; shift > 0; shift /= 2) bits ^= bits >> shift;
    return T(1 - 2 * static_cast<int32_t>(bits & 1));
  }

  JS_INLINE void read_wide() {
    const Panel panel = panel_;
    const int64_t stride = stride_, apart = part_stride_, first_column = panel.column(0);
    for (int64_t row = 0; row < size_; row += kGroup) {
      T* const* sources = sources_ + row;
      const T* factors = factors_ + row;
      Vec* to = tiles_ + slot(row / kGroup);
      // The prefetches run along one row after another, the order that memory serves fastest.
      T* const* ahead = sources + kRowsAhead;
      for (int64_t t = 0, line = 0; t < panel.tiles; ++t, to += stride) {
        if (panel.tiles == 2 * kPerLine) {
          const int64_t second_column = panel.column(kPerLine);
          JS_UNROLL for (int j = 0; j < kGroup / (2 * kPerLine); ++j, ++ahead) {
            __builtin_prefetch(*ahead + first_column, 0, 2);
            __builtin_prefetch(*ahead + second_column, 0, 2);
          }
        } else {
          for (int j = 0; j < kGroup / kPerLine && ahead < sources + kRowsAhead + kGroup; ++j) {
            __builtin_prefetch(*ahead + first_column + line * kLanes, 0, 2);
            if ((line += kPerLine) >= panel.tiles) line = 0, ++ahead;
          }
        }
        const int64_t column = panel.column(t);
        Vec v[kGroup];
        JS_UNROLL for (int j = 0; j < kGroup; ++j) {
          __builtin_prefetch(to + j * apart + 2 * kPerLine, 1, 2);
          v[j] = S::load(sources[j] + column) * factors[j];
        }
        butterflies<kGroupBits>(v);
        JS_UNROLL for (int j = 0; j < kGroup; ++j) to[j * apart] = v[j];
      }
    }
  }

  JS_INLINE void write_wide() {
    const Panel panel = panel_;
    const int64_t stride = stride_;
    for (int64_t row = 0; row < size_; row += kGroup) {
      T* const* sources = sources_ + row;
      const T* factors = factors_ + row;
      const Vec* from = tiles_ + slot(row);
      for (int64_t t = 0; t < panel.tiles; ++t, from += stride) {
        const int64_t column = panel.column(t);
        Vec v[kGroup];
        JS_UNROLL for (int j = 0; j < kGroup; ++j) v[j] = from[j];
        butterflies<kGroupBits>(v);
        JS_UNROLL for (int j = 0; j < kGroup; ++j) {
          __builtin_prefetch(sources[kGroup + j] + column, 1, 2);
          S::store(sources[j] + column, v[j] * factors[j]);
        }
      }
    }
  }

  JS_INLINE void read_narrow() {
    const Panel panel = panel_;
    if (panel.padded != panel.width) std::fill_n(tiles_, stride_, Vec{});
    for (int64_t column = 0; column < panel.width; ++column) {
      T* __restrict to = reinterpret_cast<T*>(tiles_) + column;
      for (int64_t row = 0; row < size_; ++row) {
        to[panel.offset(row)] = sources_[row][column] * factors_[row];
      }
    }
  }

  JS_INLINE void write_narrow() {
    const Panel panel = panel_;
    for (int64_t column = 0; column < panel.width; ++column) {
      const T* __restrict from = reinterpret_cast<T*>(tiles_) + column;
      for (int64_t row = 0; row < size_; ++row) {
        sources_[row][column] = from[panel.offset(row)] * factors_[row];
      }
    }
  }

  JS_INLINE T normalisation() const { return T(1 / std::sqrt(static_cast<double>(p_.m))); }

  // For narrow rows, this also applies the Hadamard factor of the rows folded into one slot.
  JS_INLINE void write_sums(T* result) {
    const Panel panel = panel_;
    const T factor = normalisation();
    for (int64_t i = 0; i < p_.m; ++i) {
      T* out = result + order_[i] * panel.width;
      if (!panel.narrow()) {
        for (int64_t t = 0; t < panel.tiles; ++t) {
          S::store(out + panel.column(t), sums_[t * sum_stride_ + i] * factor);
        }
        continue;
      }
      T lanes[kLanes];
      S::store(lanes, sums_[i] * factor);
      for (int bit = panel.fold_bits - 1; bit >= 0; --bit) {
        const int64_t half = panel.padded << bit;
        const T sign = low_[i] >> bit & 1 ? T(-1) : T(1);
        for (int64_t lane = 0; lane < half; ++lane) lanes[lane] += sign * lanes[half + lane];
      }
      for (int64_t column = 0; column < panel.width; ++column) out[column] = lanes[column];
    }
  }

  JS_INLINE void read_sums(const T* operand) {
    const Panel panel = panel_;
    const T factor = normalisation();
    for (int64_t i = 0; i < p_.m; ++i) {
      const T* y = operand + order_[i] * panel.width;
      if (!panel.narrow()) {
        for (int64_t t = 0; t < panel.tiles; ++t) {
          sums_[t * sum_stride_ + i] = S::load(y + panel.column(t)) * factor;
        }
        continue;
      }
      T lanes[kLanes] = {};
      for (int64_t column = 0; column < panel.width; ++column) lanes[column] = y[column];
      for (int bit = 0; bit < panel.fold_bits; ++bit) {
        const int64_t half = panel.padded << bit;
        const T sign = low_[i] >> bit & 1 ? T(-1) : T(1);
        for (int64_t lane = 0; lane < half; ++lane) lanes[half + lane] = sign * lanes[lane];
      }
      sums_[i] = S::load(lanes) * factor;
    }
  }

  const Problem<T> p_;
  const Panel panel_;
  const int bits_;
  const int64_t size_;
  const int parts_, part_bits_;
  const int64_t part_stride_, stride_, sum_stride_;
  Vec* const tiles_;
  Vec* const sums_;
  T** const sources_;
  T* const factors_;
  // For each output, grouped by part: its number, its slot in the part, and its row of H.
  uint32_t *const order_, *const slots_, *const low_, *const high_;
  int64_t begins_[kGroup + 1];
  T* const signs_;
  T* const spare_;
};

}  // namespace jaxsketch
