// The steps of a dense matrix product, left times right, that products.cc shares with gaussian.cc.
#pragma once

#include "matrix.h"

namespace jaxsketch {

// The terms of each sum that are taken at a time.
constexpr int64_t kInputs = 128;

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

  // Adds left times these rows to `outputs` rows of the result. Column j has only zeros from row
  // j + `reach` on.
  void add_product(const Matrix<T>& left, int64_t outputs, T* result,
                   int64_t reach = kInputs) const;

  T* data;
  int64_t rows, width;
  Isa isa;
};

}  // namespace jaxsketch
