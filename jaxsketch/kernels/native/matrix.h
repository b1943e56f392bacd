// A tall operand that is read where it lies. XLA's are row-major; NumPy's may have any strides.
#pragma once

#include "direct.h"
#include "runtime.h"

namespace jaxsketch {

// Rows of real scalars, of which a complex entry has two. Steps are counted in scalars.
template <typename T>
struct Matrix {
  const T* data;
  int64_t row_step, column_step;
  int parts;

  // Whether the scalars of a row are adjacent. Other matrices go through `pack`.
  JS_INLINE bool by_rows() const { return column_step == parts; }
  JS_INLINE bool by_columns() const { return row_step == 1 && parts == 1; }
  JS_INLINE const T* row(int64_t i) const { return data + i * row_step; }

  // The part from a row and a scalar column on. The column starts an entry, unless `by_rows`.
  JS_INLINE Matrix from(int64_t i, int64_t column) const {
    return {row(i) + (by_rows() ? column : column / parts * column_step), row_step, column_step,
            parts};
  }
};

// Copies the first rows and scalar columns of a matrix to rows that are `pitch` scalars apart.
template <typename T>
void pack(const Matrix<T>& matrix, int64_t rows, int64_t columns, T* to, int64_t pitch);

// Whole cache lines, and an odd number of them, so that a column is spread over the cache's sets.
template <typename T>
constexpr int64_t pitch_for(int64_t columns) {
  constexpr int64_t kLine = kCacheLine / sizeof(T);
  return columns <= 2 * kLine ? columns : (ceil_div(columns, kLine) | 1) * kLine;
}

// The first rows and columns of a matrix with adjacent scalars in a row: in place, or else a copy.
template <typename T>
Matrix<T> as_rows(const Matrix<T>& matrix, int64_t rows, int64_t columns, Scratch& scratch) {
  if (matrix.by_rows()) return matrix;
  const int64_t pitch = pitch_for<T>(columns);
  T* copy = scratch.get<T>(rows * pitch);
  pack(matrix, rows, columns, copy, pitch);
  return {copy, pitch, 1, 1};
}

// The type of a handler's argument that may have any strides. direct.py lists those arguments.
struct StridedBuffer : ffi::AnyBuffer {
  explicit StridedBuffer(const XLA_FFI_Buffer* buffer)
      : ffi::AnyBuffer(buffer), strides(Strides::of(*buffer)) {}

  template <typename T>
  Matrix<T> matrix(const Batch& batch, int64_t member) const {
    constexpr int64_t kSize = sizeof(T);
    const int parts = ffi::ByteWidth(element_type()) / kSize;
    const int64_t columns = batch.dim(*this, 1);
    // NumPy's stride along an axis of length one is arbitrary.
    return {batch.at<T>(*this, member),
            strides && batch.dim(*this, 0) > 1 ? strides[0] / kSize : columns * parts,
            strides && columns > 1 ? strides[1] / kSize : parts, parts};
  }

  const int64_t* strides;
};

}  // namespace jaxsketch

template <>
struct xla::ffi::ArgDecoding<jaxsketch::StridedBuffer> {
  static std::optional<jaxsketch::StridedBuffer> Decode(XLA_FFI_ArgType, void* buffer,
                                                        DiagnosticEngine&) {
    return jaxsketch::StridedBuffer(static_cast<XLA_FFI_Buffer*>(buffer));
  }
};
