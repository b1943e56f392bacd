// Many Hadamard sketches of one small operand, as in a batch of Monte Carlo trials.
//
// Memory does not set the pace here, so the operand is copied once into tiles, each one vector
// wide. A block of one tile then stays in the L1 cache from its first butterfly to its outputs.
// A few columns that are left over, such as a right-hand side, are transformed one by one.
#pragma once

#include <cmath>

#include "butterfly.h"
#include "hadamard_rows.h"

namespace jaxsketch {

struct TrialSpace {
  Scratch operand, block, sums, sources, signs, places, flips;
  bool has_operand = false;
};

// Whether `members` sketches of the operand repay a copy of it for each thread. It must stay in
// cache, and so must the sums of a tile.
template <typename T>
bool suits_trials(const Problem<T>& p, int64_t members) {
  const int64_t bytes = (p.n + kShuffle) * (p.width * sizeof(T) + kCacheLine);
  return members >= 8 && bytes <= 4 << 20 && p.m <= kShuffle && p.tall.by_rows() && p.start == 0 &&
         p.scale == nullptr;
}

// One member of the batch.
template <typename S, bool Shuffle>
class Trial {
  using T = typename S::Scalar;
  using Vec = typename S::Vec;
  static constexpr int64_t kLanes = S::kLanes;
  // The rows of a block that two passes transform.
  static constexpr int kPartBits = 9, kPart = 1 << kPartBits;
  // So many single columns cost less than a tile.
  static constexpr int64_t kMostSingles = std::min<int64_t>(Shuffle ? 2 : 4, kLanes / 2);

 public:
  JS_INLINE Trial(const Problem<T>& p, TrialSpace& space)
      : p_(p),
        bits_(std::max(kPartBits, ceil_log2(std::min(p.m, p.n)))),
        length_(ceil_div(p.n, kShuffle) * kShuffle),
        singles_(p.width % kLanes <= kMostSingles ? p.width % kLanes : 0),
        tiled_(ceil_div(p.width - singles_, kLanes) * kLanes),
        single_bits_(ceil_log2(length_ / kLanes)),
        factor_(T(1 / std::sqrt(static_cast<double>(p.m)))),
        operand_(space.operand.get<T>((tiled_ + singles_) * length_)),
        block_(vectors(space.block, tile_slots(std::max(bits_, single_bits_)))),
        sums_(vectors(space.sums, p.m)),
        sources_(space.sources.get<uint16_t>(length_)),
        signs_(space.signs.get<T>(length_)),
        places_(space.places.get<uint32_t>(p.m)),
        flips_(space.flips.get<T>((length_ >> bits_) * p.m)) {
    if (!space.has_operand) copy_operand();
    space.has_operand = true;
  }

  JS_INLINE void sketch(T* result) {
    for (int64_t at = 0; at < length_; at += kShuffle) {
      lay_out_stretch(p_.seeds, Shuffle, at >> kShuffleBits, sources_ + at, signs_ + at);
    }
    if (tiled_) lay_out_outputs();
    for (int64_t j = 0; j < tiled_; j += kLanes) {
      sketch_tile(operand_ + j * length_, std::min(kLanes, p_.width - j), result + j);
    }
    for (int64_t j = tiled_; j < p_.width; ++j) sketch_single(operand_ + j * length_, result + j);
  }

 private:
  static JS_INLINE Vec* vectors(Scratch& scratch, int64_t count) {
    return reinterpret_cast<Vec*>(scratch.get<T>(count * kLanes));
  }

  JS_INLINE void copy_operand() {
    for (int64_t j = 0, lanes; j < p_.width; j += lanes) {
      lanes = j < tiled_ ? kLanes : 1;
      const int64_t columns = std::min(lanes, p_.width - j), whole = columns == kLanes ? p_.n : 0;
      const Matrix<T> from = p_.tall.from(0, j);
      T* const to = operand_ + j * length_;
      for (int64_t i = 0; i < whole; ++i) S::store(to + i * kLanes, S::load(from.row(i)));
      std::fill(to + whole * lanes, to + length_ * lanes, T(0));
      for (int64_t k = 0; !whole && k < columns; ++k) {
        for (int64_t i = 0, n = p_.n; i < n; ++i) to[i * lanes + k] = from.row(i)[k];
      }
    }
  }

  // Each output's place in a block, and its sign for each block.
  JS_INLINE void lay_out_outputs() {
    const int64_t m = p_.m;
    const uint32_t *rows = p_.rows, mask = (uint32_t{1} << bits_) - 1;
    uint32_t* __restrict places = places_;
    for (int64_t i = 0; i < m; ++i) places[i] = slot(rows[2 * i] & mask) * sizeof(Vec);
    std::fill_n(flips_, m, T(1));
    // The signs of a block are those of the block without its lowest bit, times that bit's.
    for (int64_t number = 1; number < length_ >> bits_; ++number) {
      const T* __restrict from = flips_ + (number & (number - 1)) * m;
      T* __restrict to = flips_ + number * m;
      const uint32_t bit = (number & -number) << bits_;
      for (int64_t i = 0; i < m; ++i) to[i] = rows[2 * i] & bit ? -from[i] : from[i];
    }
  }

  JS_INLINE void sketch_tile(const T* tile, int64_t columns, T* to) {
    const int64_t m = p_.m, width = p_.width;
    const char* block = reinterpret_cast<const char*>(block_);
    const uint32_t* places = places_;
    const T *flips = flips_, factor = factor_;
    Vec* sums = sums_;
    int64_t fetched = 0;
    std::fill_n(sums, m, Vec{});
    for (int64_t position = 0; position < length_; position += int64_t{1} << bits_, flips += m) {
      for (int64_t row = 0; row < int64_t{1} << bits_; row += kPart) {
        transform_part(reinterpret_cast<const Vec*>(tile), position + row, block_ + slot(row));
      }
      transform_tile(block_, kPartBits, bits_);
      // The result's memory is fetched in step with the blocks.
      for (; fetched * length_ < (position + (1 << bits_)) * m; ++fetched) {
        __builtin_prefetch(to + fetched * width + columns - 1, 1, 2);
      }
      JS_UNROLL for (int64_t i = 0; i < m; ++i) {
        sums[i] += *reinterpret_cast<const Vec*>(block + places[i]) * flips[i];
      }
    }
    for (int64_t i = 0; i < m; ++i, to += width) {
      const Vec sum = sums[i] * factor;
      if (columns == kLanes) {
        S::store(to, sum);
      } else {
        JS_UNROLL for (int j = 0; j < kLanes - 1; ++j) {
          if (j < columns) to[j] = sum[j];
        }
      }
    }
  }

  JS_INLINE void transform_part(const Vec* tile, int64_t position, Vec* part) {
    // Constant strides make spills cheap, so the multipliers help as they do in a short pass.
    const Vec one = unit<1, Vec>();
    const Vec* from = tile + (Shuffle ? position / kShuffle * kShuffle : position);
    const uint16_t* sources = sources_ + position;
    const T* signs = signs_ + position;
    for (int64_t at = 0; at < kPart; at += kGroup) {
      Vec* const to = part + slot(at);
      butterflies<kGroupBits>(
          one,
          [&](int j) JS_LAMBDA { return from[Shuffle ? sources[at + j] : at + j] * signs[at + j]; },
          [&](int j, const Vec& v) JS_LAMBDA { to[j] = v; });
    }
    for (Vec* at = part; at < part + kGroup; ++at) {
      butterflies<kPartBits - kGroupBits>(
          one, [&](int j) JS_LAMBDA { return at[slot(j * kGroup)]; },
          [&](int j, const Vec& v) JS_LAMBDA { at[slot(j * kGroup)] = v; });
    }
  }

  // Adjacent positions share a vector, so the lowest bits are left to a sum over its lanes.
  JS_INLINE void sketch_single(const T* column, T* result) {
    const int64_t count = std::min(kLanes << kRunBits, int64_t{kShuffle});
    for (int64_t at = 0; at < kLanes << single_bits_; at += count) {
      T* __restrict to = reinterpret_cast<T*>(block_ + slot(at / kLanes));
      if (at >= length_) {
        std::fill_n(to, count, T(0));
        continue;
      }
      const T *from = column + (Shuffle ? at / kShuffle * kShuffle : at), *signs = signs_ + at;
      const uint16_t* sources = sources_ + at;
      for (int64_t i = 0; i < count; ++i) to[i] = from[Shuffle ? sources[i] : i] * signs[i];
    }
    transform_tile(block_, 0, single_bits_);
    Vec factors[kLanes];
    JS_UNROLL for (int row = 0; row < kLanes; ++row) {
      Vec signs;
      JS_UNROLL for (int j = 0; j < kLanes; ++j) signs[j] = __builtin_parity(row & j) ? -1 : 1;
      factors[row] = signs * factor_;
    }
    const uint32_t mask = (kLanes << single_bits_) - 1;
    for (int64_t i = 0; i < p_.m; ++i) {
      const uint32_t row = p_.rows[2 * i] & mask;
      const Vec terms = block_[slot(row / kLanes)] * factors[row % kLanes];
      result[i * p_.width] = sum_lanes<T, sizeof(Vec)>(terms);
    }
  }

  const Problem<T> p_;
  const int bits_;
  // The positions, in whole stretches; the single columns; and the lanes of all tiles.
  const int64_t length_, singles_, tiled_;
  const int single_bits_;
  const T factor_;
  T* const operand_;
  Vec *const block_, *const sums_;
  uint16_t* const sources_;
  T* const signs_;
  // In bytes.
  uint32_t* const places_;
  T* const flips_;
};

}  // namespace jaxsketch
