// One task of the Hadamard sketch: a range of blocks of rows, for one panel of columns.
#pragma once

#include <cmath>

#include "butterfly.h"
#include "hadamard_rows.h"

namespace jaxsketch {

// The operand is read this many rows side by side. More would evict each other from the L1 cache
// where their distance is a power of two.
constexpr int kBundleBits = 3, kBundle = 1 << kBundleBits;
// Rows that are transformed together as they arrive: within bundles, and then across them.
constexpr int kSlabBits = kBundleBits + kGroupBits, kSlab = 1 << kSlabBits;
// The passes across slabs work on about this much at a time, so that it stays in cache.
constexpr int64_t kStripBytes = 64 << 10;

struct Workspace {
  Scratch block, sums, outputs, signs;
  RowSpace rows;
};

// A block of 2^bits positions of the transform, held row by row. Narrow rows share a vector.
//
// The low bits of the position are transformed slab by slab, while memory delivers the next rows.
// The high bits are transformed a strip of columns of slabs at a time, and each strip then goes to
// the outputs that sample it. The transpose takes the same steps backwards.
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
        high_bits_(bits - panel.fold_bits - kSlabBits),
        vectors_(panel.tiles),
        // An odd number of spare lines keeps long strides from landing in one cache set.
        bundle_(kBundle * vectors_ + (vectors_ * sizeof(Vec) <= 128 ? 0 : 5 * kPerLine)),
        slab_(kGroup * bundle_ + 5 * kPerLine),
        block_(space.block.get<Vec>(slab_ << high_bits_)),
        sums_(space.sums.get<Vec>(p_.m * vectors_)),
        order_(space.outputs.get<uint32_t>(4 * p_.m)),
        slots_(order_ + p_.m),
        low_(slots_ + p_.m),
        high_(low_ + p_.m),
        signs_(space.signs.get<T>(p_.m)),
        rows_(problem, first_column(), columns(), space.rows) {
    sort_outputs();
  }

  // out = the sum over blocks [first, last) of S[:, block] diag(scale) tall[block].
  JS_INLINE void sketch(uint64_t first, uint64_t last, T* out) {
    if (first >= last) std::fill_n(sums_, p_.m * vectors_, Vec{});
    for (uint64_t block = first; block < last; ++block) {
      transform_slabs(block, block == first, block + 1 == last);
      transform_strips(block, block == first);
    }
    write_sums(out);
  }

  // tall[block] = S[:, block]^T y for blocks [first, last).
  JS_INLINE void expand(uint64_t first, uint64_t last, const T* y) {
    read_sums(y);
    for (uint64_t block = first; block < last; ++block) {
      transform_strips(block, block == first);
      transform_slabs(block, block == first, block + 1 == last);
    }
  }

 private:
  JS_INLINE int64_t first_column() const { return panel_.narrow() ? 0 : panel_.column(0); }
  JS_INLINE int64_t columns() const {
    return panel_.narrow() ? panel_.width : panel_.column(vectors_ - 1) + kLanes - first_column();
  }

  JS_INLINE int64_t place(int64_t row) const {
    return row / kSlab * slab_ + row / kBundle % kGroup * bundle_ + row % kBundle * vectors_;
  }

  // A counting sort of the outputs by the row of a slab that they sample.
  JS_INLINE void sort_outputs() {
    const uint32_t mask = (uint32_t{1} << bits_) - 1;
    auto row = [&](int64_t i) JS_LAMBDA { return (p_.rows[2 * i] & mask) >> panel_.fold_bits; };
    uint32_t next[kSlab + 1] = {};
    for (int64_t i = 0; i < p_.m; ++i) ++next[row(i) % kSlab + 1];
    for (int key = 0; key < kSlab; ++key) next[key + 1] += next[key];
    std::copy_n(next, kSlab + 1, begins_);
    for (int64_t i = 0; i < p_.m; ++i) {
      const int64_t at = next[row(i) % kSlab]++;
      order_[at] = i;
      slots_[at] = place(row(i));
      low_[at] = p_.rows[2 * i];
      high_[at] = p_.rows[2 * i + 1];
    }
  }

  JS_INLINE void transform_slabs(uint64_t block, bool is_first, bool is_last) {
    const int64_t stretches = int64_t{1} << (bits_ - kShuffleBits);
    const int64_t count = std::min<int64_t>(kSlab, kShuffle >> panel_.fold_bits);
    int64_t row = 0;
    for (int64_t i = 0; i < stretches; ++i) {
      rows_.enter(block * stretches + i, is_first && i == 0, is_last && i + 1 == stretches);
      for (int64_t at = 0; at < kShuffle; at += count << panel_.fold_bits, row += count) {
        Vec* slab = block_ + row / kSlab * slab_;
        if (Transposed && row % kSlab == 0) across_bundles(slab);
        panel_.narrow() ? move_narrow(at, count, slab + row % kSlab) : move_wide(at, slab);
        if (!Transposed && (row + count) % kSlab == 0) across_bundles(slab);
      }
    }
  }

  // Moves a slab between the operand and the block, and transforms each bundle on the way.
  JS_INLINE void move_wide(int64_t position, Vec* slab) {
    T* const* rows = rows_.addresses() + position;
    T* const* ahead = rows_.ahead() + position;
    const T* factors = rows_.factors() + position;
    const int64_t vectors = vectors_, stride = bundle_, last = columns() - kLanes;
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

  // The same for `count` vectors of narrow rows.
  JS_INLINE void move_narrow(int64_t position, int64_t count, Vec* data) {
    constexpr int64_t kPiece = 16 / sizeof(T);
    const int64_t width = panel_.width;
    if (!Transposed && panel_.padded != width) std::fill_n(data, count, Vec{});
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
    const int64_t padded = panel_.padded, end = position + (count << panel_.fold_bits);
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
    const int64_t stride = bundle_, count = kBundle * vectors_;
    const Vec* next = slab + slab_;
    for (int64_t i = 0; i < count; ++i, next += kGroup) {
      JS_UNROLL for (int j = 0; j < kGroup; j += kPerLine) __builtin_prefetch(next + j, 1, 2);
      pass<kGroupBits>(slab + i, stride, 1);
    }
  }

  JS_INLINE void transform_strips(uint64_t block, bool is_first) {
    sign_outputs(block);
    int64_t rows = bundle_ == kBundle * vectors_ ? kSlab : kBundle;
    while (rows > 1 && int64_t(rows * vectors_ * sizeof(Vec)) << high_bits_ > kStripBytes) rows /= 2;
    for (int64_t row = 0; row < kSlab; row += rows) {
      Vec* strip = block_ + place(row);
      if constexpr (Transposed) {
        for (int64_t i = 0; i < int64_t{1} << high_bits_; ++i) {
          std::fill_n(strip + i * slab_, rows * vectors_, Vec{});
        }
        add_outputs<false>(begins_[row], begins_[row + rows]);
      }
      across_slabs(strip, rows * vectors_);
      if (!Transposed && is_first) add_outputs<true>(begins_[row], begins_[row + rows]);
      if (!Transposed && !is_first) add_outputs<false>(begins_[row], begins_[row + rows]);
    }
  }

  JS_INLINE void across_slabs(Vec* strip, int64_t count) {
    for (int done = 0, step; done < high_bits_; done += step) {
      const int left = high_bits_ - done;
      step = ceil_div(left, ceil_div(left, kGroupBits));
      const int64_t apart = int64_t{1} << done, stride = apart * slab_;
      for (int64_t base = 0; base < int64_t{1} << high_bits_; base += apart << step) {
        for (int64_t i = base; i < base + apart; ++i) {
          if (step == 4) pass<4>(strip + i * slab_, stride, count);
          if (step == 3) pass<3>(strip + i * slab_, stride, count);
          if (step == 2) pass<2>(strip + i * slab_, stride, count);
          if (step == 1) pass<1>(strip + i * slab_, stride, count);
        }
      }
    }
  }

  // Adds rows of the block to the outputs [begin, end) that sample them, or the reverse.
  template <bool Overwrite>
  JS_INLINE void add_outputs(int64_t begin, int64_t end) {
    const int64_t vectors = vectors_;
    Vec *const block = block_, *sum = sums_ + begin * vectors;
    const uint32_t* slots = slots_;
    const T* signs = signs_;
    auto add = [&](int64_t i, int64_t t, T sign) JS_LAMBDA {
      Vec& row = block[slots[i] + t];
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
  JS_INLINE void sign_outputs(uint64_t block) {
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

  JS_INLINE T normalisation() const { return T(1 / std::sqrt(static_cast<double>(p_.m))); }

  // For narrow rows, this also applies the Hadamard factor of the rows folded into one slot.
  JS_INLINE void write_sums(T* result) {
    const Panel panel = panel_;
    const T factor = normalisation();
    for (int64_t i = 0; i < p_.m; ++i) {
      T* out = result + order_[i] * panel.width;
      if (!panel.narrow()) {
        const T* ahead = result + order_[std::min(i + 4, p_.m - 1)] * panel.width;
        for (int64_t t = 0; t < panel.tiles; ++t) {
          __builtin_prefetch(ahead + panel.column(t), 1, 2);
          S::store(out + panel.column(t), sums_[i * panel.tiles + t] * factor);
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
          sums_[i * panel.tiles + t] = S::load(y + panel.column(t)) * factor;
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
  const int bits_, high_bits_;
  // The vectors from one row of the block to the next, and likewise for bundles and slabs.
  const int64_t vectors_, bundle_, slab_;
  Vec* const block_;
  Vec* const sums_;
  // For each output, in sorted order: its number, its place in the block, and its row of H.
  uint32_t *const order_, *const slots_, *const low_, *const high_;
  uint32_t begins_[kSlab + 1];
  T* const signs_;
  Rows<T> rows_;
};

}  // namespace jaxsketch
