// Finds the operand's rows for the Hadamard sketch, a stretch at a time, and asks memory for them.
#pragma once

#include "hadamard_layout.h"
#include "matrix.h"

namespace jaxsketch {

// One member of the batch. `tall` is n x width, and `rows` holds m Hadamard rows of 64 bits.
template <typename T>
struct Problem {
  Matrix<T> tall;
  const T* scale;
  const uint32_t* seeds;
  const uint32_t* rows;
  uint64_t start;
  int64_t n, m, width;
  bool shuffle;
};

struct RowSpace {
  Scratch addresses, factors, spare, packed;
};

// For each position of a stretch: where its row of the panel is, and that row's sign and scale.
//
// A position outside the operand, or of scale zero, has a spare row of zeros. So padding is never
// stored, and a row that is left out may hold NaN.
template <typename T>
class Rows {
  // Shuffled rows defeat the hardware's prefetcher, so rows are requested this far ahead.
  static constexpr int64_t kAhead = 16;
  // Rows no further apart than this are requested in their own order, a stretch ahead.
  static constexpr int64_t kCloseBytes = 192;

 public:
  JS_INLINE Rows(const Problem<T>& p, int64_t first_column, int64_t columns, RowSpace& space)
      : p_(p),
        panel_(p.tall.from(0, first_column)),
        columns_(columns),
        step_(panel_.by_rows() ? panel_.row_step : pitch_for<T>(columns)),
        close_(panel_.by_rows() && 0 < step_ && step_ * int64_t{sizeof(T)} <= kCloseBytes),
        addresses_(space.addresses.get<T*>(3 * kShuffle)),
        factors_(space.factors.get<T>(2 * kShuffle)),
        spare_(space.spare.get<T>(columns)),
        packed_(panel_.by_rows() ? nullptr : space.packed.get<T>(kShuffle * step_)) {
    std::fill_n(spare_, columns, T(0));
  }

  // Stretches are entered in order. Each is located one ahead, in its half of the tables.
  JS_INLINE void enter(uint64_t stretch, bool is_first, bool is_last) {
    for (uint64_t next = stretch + !is_first; next <= stretch + !is_last; ++next) locate(next);
    half_ = stretch % 2 * kShuffle;
    if (is_last) std::fill_n(addresses_ + (kShuffle - half_), kAhead, spare_);
    origin_ = (stretch << kShuffleBits) - p_.start;
    T** __restrict beyond = addresses_ + 2 * kShuffle;
    if (close_) {
      const uintptr_t step = step_ * sizeof(T);
      uintptr_t address = reinterpret_cast<uintptr_t>(panel_.data) + (origin_ + kShuffle) * step;
      for (int i = 0; i < kShuffle; ++i, address += step) beyond[i] = reinterpret_cast<T*>(address);
    } else {
      std::copy_n(addresses_, kAhead, beyond);
    }
    const int64_t begin = std::max<int64_t>(origin_, 0), end = std::min(origin_ + kShuffle, p_.n);
    if (packed_ && begin < end) {
      pack(panel_.from(begin, 0), end - begin, columns_, packed_ + (begin - origin_) * step_,
           step_);
    }
  }

  JS_INLINE T* const* addresses() const { return addresses_ + half_; }
  JS_INLINE const T* factors() const { return factors_ + half_; }

  // For each position, a row to request while that one is read.
  JS_INLINE T* const* ahead() const {
    return addresses_ + (close_ ? 2 * kShuffle : half_ + kAhead);
  }

  // Whether a row may end in a cache line that no whole number of lines from its start reaches.
  JS_INLINE bool ragged() const {
    const uintptr_t bits = reinterpret_cast<uintptr_t>(panel_.data) | step_ * sizeof(T);
    return !close_ && !packed_ && bits % kCacheLine != 0;
  }

 private:
  JS_INLINE void locate(uint64_t stretch) {
    T** __restrict addresses = addresses_ + stretch % 2 * kShuffle;
    T* __restrict factors = factors_ + stretch % 2 * kShuffle;
    uint16_t rows[kShuffle];
    lay_out_stretch(p_.seeds, p_.shuffle, stretch, rows, factors);
    // Rows before `start` wrap around, and so fall outside the operand like those after it.
    const uint64_t origin = (stretch << kShuffleBits) - p_.start, n = p_.n;
    const uintptr_t step = step_ * sizeof(T);
    const uintptr_t base = packed_ ? reinterpret_cast<uintptr_t>(packed_)
                                   : reinterpret_cast<uintptr_t>(panel_.data) + origin * step;
    if (step <= UINT32_MAX / kShuffle) {  // Vectors multiply 32 bits far faster than 64.
      for (int i = 0; i < kShuffle; ++i) {
        addresses[i] = reinterpret_cast<T*>(base + rows[i] * static_cast<uint32_t>(step));
      }
    } else {
      for (int i = 0; i < kShuffle; ++i) addresses[i] = reinterpret_cast<T*>(base + rows[i] * step);
    }
    const T* scale = p_.scale;
    if (scale == nullptr && origin < n && origin + kShuffle <= n) return;
    T* const spare = spare_;
    for (int i = 0; i < kShuffle; ++i) {
      const T factor = origin + rows[i] >= n ? T(0) : scale ? scale[origin + rows[i]] : T(1);
      factors[i] *= factor;
      addresses[i] = factor == 0 ? spare : addresses[i];
    }
  }

  const Problem<T> p_;
  const Matrix<T> panel_;
  const int64_t columns_, step_;
  const bool close_;
  T** const addresses_;
  T *const factors_, *const spare_, *const packed_;
  int64_t half_ = 0, origin_ = 0;
};

}  // namespace jaxsketch
