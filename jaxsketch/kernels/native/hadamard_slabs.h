// The first stage of the Hadamard sketch: reads the operand into the block, and transforms the low
// bits of the position slab by slab. The transpose takes the same steps backwards.
#pragma once

#include "hadamard_block.h"

namespace jaxsketch {

template <typename S, bool Transposed>
class Slabs {
  using T = typename S::Scalar;
  using Vec = typename S::Vec;
  static constexpr int kLanes = S::kLanes, kPerLine = kCacheLine / sizeof(Vec);

 public:
  JS_INLINE Slabs(const Block<T>& block, bool short_runs, RowSpace& space)
      : b_(block),
        short_runs_(short_runs),
        rows_(block.p, block.first_column, block.columns, space) {}

  // For the block with a number.
  JS_INLINE void transform(uint64_t number) {
    const int64_t stretches = int64_t{1} << (b_.bits - kShuffleBits);
    const int64_t count = std::min<int64_t>(kSlab, kShuffle >> b_.fold_bits);
    for (int64_t i = 0, row = 0; i < stretches; ++i) {
      rows_.enter(number * stretches + i, i == 0, i + 1 == stretches);
      for (int64_t at = 0; at < kShuffle; at += count << b_.fold_bits, row += count) {
        Vec* slab = reinterpret_cast<Vec*>(b_.data) + row / kSlab * b_.slab;
        if (Transposed && row % kSlab == 0) across_bundles(slab);
        if (b_.narrow) {
          move_narrow(at, count, slab + row % kSlab);
        } else if (short_runs_ && !Transposed) {
          read_short_runs(at, slab);
        } else {
          move_wide(at, slab);
        }
        if (!Transposed && (row + count) % kSlab == 0) across_bundles(slab);
      }
    }
  }

 private:
  // Moves a slab between the operand and the block, and transforms each bundle on the way.
  JS_INLINE void move_wide(int64_t position, Vec* slab) {
    T* const* rows = rows_.addresses() + position;
    T* const* ahead = rows_.ahead() + position;
    const T* factors = rows_.factors() + position;
    const int64_t vectors = b_.vectors, stride = b_.bundle, last = b_.columns - kLanes;
    const bool ragged = rows_.ragged();
    const Vec one = unit<kBundleBits, Vec>();
    for (int i = 0; i < kGroup; ++i, rows += kBundle, ahead += kBundle, factors += kBundle) {
      auto prefetch = [&](int64_t column) JS_LAMBDA {
        JS_UNROLL for (int j = 0; j < kBundle; ++j) __builtin_prefetch(ahead[j] + column, 0, 2);
      };
      for (int64_t t = 0; t < vectors; ++t) {
        const int64_t column = std::min(t * kLanes, last);
        Vec* data = slab + i * stride + t;
        if (t % kPerLine == 0) prefetch(column);
        auto load = [&](int j) JS_LAMBDA {
          return Transposed ? data[j * vectors] : S::load(rows[j] + column) * factors[j];
        };
        butterflies<kBundleBits>(one, load, [&](int j, const Vec& v) JS_LAMBDA {
          Transposed ? S::store(rows[j] + column, v * factors[j]) : void(data[j * vectors] = v);
        });
      }
      if (ragged) prefetch(last + kLanes - 1);
    }
  }

  // The same for short runs of long rows. These miss the cache so often that a bare copy, which
  // lets more reads be under way at once, repays a separate pass.
  JS_INLINE void read_short_runs(int64_t position, Vec* slab) {
    const int64_t vectors = b_.vectors, last = b_.columns - kLanes;
    for (int64_t i = 0; i < kSlab; ++i) {
      const T *from = rows_.addresses()[position + i], *ahead = rows_.ahead()[position + i];
      const T factor = rows_.factors()[position + i];
      Vec* to = slab + b_.place(i);
      int64_t t = 0;
      for (; (t + kPerLine - 1) * kLanes <= last; t += kPerLine) {
        __builtin_prefetch(ahead + t * kLanes, 0, 2);
        JS_UNROLL for (int k = 0; k < kPerLine; ++k) {
          to[t + k] = S::load(from + (t + k) * kLanes) * factor;
        }
      }
      __builtin_prefetch(ahead + last + kLanes - 1, 0, 2);
      for (; t < vectors; ++t) to[t] = S::load(from + std::min(t * kLanes, last)) * factor;
    }
    for (int i = 0; i < kGroup; ++i) pass<kBundleBits>(slab + i * b_.bundle, vectors, vectors);
  }

  // The same for `count` vectors of narrow rows.
  JS_INLINE void move_narrow(int64_t position, int64_t count, Vec* data) {
    constexpr int64_t kPiece = 16 / sizeof(T);
    const int64_t width = b_.columns;
    if (!Transposed && b_.padded != width) std::fill_n(data, count, Vec{});
    for (int i = 0; Transposed && i < count; i += kBundle) pass<kBundleBits>(data + i, 1, 1);
    for (int64_t column = 0; column < width; column += width < kPiece ? 1 : kPiece) {
      if (width < kPiece) {
        move_columns<Simd<T, sizeof(T)>>(position, count, column, data);
      } else {
        move_columns<Simd<T, 16>>(position, count, std::min(column, width - kPiece), data);
      }
    }
    for (int i = 0; !Transposed && i < count; i += kBundle) pass<kBundleBits>(data + i, 1, 1);
  }

  template <typename Piece>
  JS_INLINE void move_columns(int64_t position, int64_t count, int64_t column, Vec* data) {
    T* const* rows = rows_.addresses();
    T* const* ahead = rows_.ahead();
    const T* factors = rows_.factors();
    const int64_t padded = b_.padded, end = position + (count << b_.fold_bits);
    T* at = reinterpret_cast<T*>(data) + column;
    for (int64_t top = position; top < end; top += kBundle) {
      JS_UNROLL for (int j = 0; j < kBundle; ++j, at += padded) {
        if (j % 2 == 0) __builtin_prefetch(ahead[top + j], 0, 2);
        T* row = rows[top + j] + column;
        T *from = Transposed ? at : row, *to = Transposed ? row : at;
        if constexpr (Piece::kLanes == 1) {
          *to = *from * factors[top + j];
        } else {
          Piece::store(to, Piece::load(from) * factors[top + j]);
        }
      }
    }
  }

  // Meanwhile this fetches the next slab, which the block is too large to keep in the L2 cache.
  JS_INLINE void across_bundles(Vec* slab) {
    const int64_t stride = b_.bundle, count = kBundle * b_.vectors;
    const Vec* next = slab + b_.slab;
    for (int64_t i = 0; i < count; ++i, next += kGroup) {
      JS_UNROLL for (int j = 0; j < kGroup; j += kPerLine) __builtin_prefetch(next + j, 1, 2);
      pass<kGroupBits>(slab + i, stride, 1);
    }
  }

  const Block<T>& b_;
  const bool short_runs_;
  Rows<T> rows_;
};

}  // namespace jaxsketch
