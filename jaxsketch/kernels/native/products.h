// The steps of a dense matrix product, left times right, that several kernels share.
#pragma once

#include "matrix.h"

namespace jaxsketch {

// The terms of each sum that are taken at a time.
constexpr int64_t kInputs = 128;

// Rows of the left factor that stay in the L2 cache while the panels pass by.
constexpr int64_t kBandRows = 96;

// Up to kInputs rows of the right factor, in panels one vector wide.
template <typename T>
struct Panels {
  // Spare rows keep the panels from sharing cache sets.
  static constexpr int64_t kRows = kInputs + 2;

  static int64_t size(int64_t width) {
    return ceil_div(width * sizeof(T), kCacheLine) * (kCacheLine / sizeof(T)) * kRows;
  }

  // Takes the first rows of a matrix, each times `factor` and its `scale` if there is one. A row of
  // scale zero is left out, whatever it holds.
  void fill(const Matrix<T>& matrix, const T* scale, T factor, Scratch& scratch) const;

  // Adds left times these rows to `outputs` rows of the result, which are `stride` apart. Column j
  // has only zeros from row j + `reach` on. What lies `ahead` scalars past left is prefetched.
  void add_product(const Matrix<T>& left, int64_t outputs, T* result, int64_t stride,
                   int64_t reach = kInputs, int64_t ahead = 0) const;

  T* data;
  int64_t rows, width;
  Isa isa;
};

// A whole right factor, as blocks of panels.
template <typename T>
class RightFactor {
 public:
  RightFactor(ffi::ThreadPool& pool, const Matrix<T>& matrix, int64_t rows, int64_t width, Isa isa);

  // result = left times this, for a band of rows of `left`.
  void multiply(const Matrix<T>& left, int64_t rows, T* result, Scratch& scratch) const;

 private:
  Panels<T> block(int64_t first) const {
    return {data_ + first / kInputs * Panels<T>::size(width_), std::min(kInputs, rows_ - first),
            width_, isa_};
  }

  Scratch storage_;
  T* const data_;
  const int64_t rows_, width_;
  const Isa isa_;
  const bool triangular_;
};

}  // namespace jaxsketch
