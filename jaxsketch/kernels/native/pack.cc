// Copies a block of a matrix with any strides to row-major order.
#include "matrix.h"

namespace jaxsketch {
namespace {

// The narrowest vectors do: memory sets the pace, and wider ones are dearer to shuffle.
template <typename T>
using Narrow = Simd<T, 16>;

// Columns that are read side by side. More would evict each other where their stride is a power
// of two.
constexpr int64_t kStreams = 4;
constexpr int64_t kAheadBytes = 1024;

JS_INLINE void transpose(Narrow<double>::Vec (&v)[2]) {
  const auto a = v[0], b = v[1];
  v[0] = Narrow<double>::Vec{a[0], b[0]};
  v[1] = Narrow<double>::Vec{a[1], b[1]};
}

JS_INLINE void transpose(Narrow<float>::Vec (&v)[4]) {
  using Vec = Narrow<float>::Vec;
  JS_UNROLL for (int round = 0; round < 2; ++round) {
    const Vec a = v[0], b = v[1], c = v[2], d = v[3];
    v[0] = Vec{a[0], c[0], a[1], c[1]};
    v[1] = Vec{a[2], c[2], a[3], c[3]};
    v[2] = Vec{b[0], d[0], b[1], d[1]};
    v[3] = Vec{b[2], d[2], b[3], d[3]};
  }
}

// Transposes kStreams columns, `step` apart, a cache line of each at a time.
template <typename T>
void pack_streams(const T* from, int64_t step, int64_t rows, T* to, int64_t pitch) {
  using S = Narrow<T>;
  constexpr int64_t kLine = kCacheLine / sizeof(T);
  const int64_t lead = std::min<int64_t>(kAheadBytes / sizeof(T), rows);
  for (int64_t top = 0; top < rows; top += kLine) {
    const int64_t ahead = top + lead < rows ? top + lead : top + lead - rows + kStreams * step;
    JS_UNROLL for (int j = 0; j < kStreams; ++j) __builtin_prefetch(from + j * step + ahead, 0, 2);
    JS_UNROLL for (int i = 0; i < kLine; i += S::kLanes) {
      JS_UNROLL for (int j = 0; j < kStreams; j += S::kLanes) {
        typename S::Vec v[S::kLanes];
        JS_UNROLL for (int k = 0; k < S::kLanes; ++k) {
          v[k] = S::load(from + (j + k) * step + top + i);
        }
        transpose(v);
        JS_UNROLL for (int k = 0; k < S::kLanes; ++k) {
          S::store(to + (top + i + k) * pitch + j, v[k]);
        }
      }
    }
  }
}

template <typename T>
void pack_scalars(const Matrix<T> matrix, int64_t rows, int64_t columns, T* to, int64_t pitch) {
  // Whichever way the matrix lies, the lines of so many rows stay in cache between columns.
  constexpr int64_t kRows = 64;
  const int shift = matrix.parts - 1;
  for (int64_t top = 0; top < rows; top += kRows) {
    for (int64_t j = 0; j < columns; ++j) {
      const T* from = matrix.data + (j >> shift) * matrix.column_step + (j & shift);
      for (int64_t i = top; i < std::min(top + kRows, rows); ++i) {
        to[i * pitch + j] = from[i * matrix.row_step];
      }
    }
  }
}

}  // namespace

template <typename T>
void pack(const Matrix<T>& matrix, int64_t rows, int64_t columns, T* to, int64_t pitch) {
  if (matrix.by_rows()) {
    for (int64_t i = 0; i < rows; ++i) std::copy_n(matrix.row(i), columns, to + i * pitch);
    return;
  }
  if (!matrix.by_columns() || columns < kStreams) {
    return pack_scalars(matrix, rows, columns, to, pitch);
  }
  const int64_t whole = rows - rows % (kCacheLine / sizeof(T));
  for (int64_t j = 0; j < columns; j += kStreams) {
    const int64_t first = std::min(j, columns - kStreams);
    pack_streams(matrix.from(0, first).data, matrix.column_step, whole, to + first, pitch);
  }
  if (whole == rows) return;
  pack_scalars(matrix.from(whole, 0), rows - whole, columns, to + whole * pitch, pitch);
}

template void pack(const Matrix<float>&, int64_t, int64_t, float*, int64_t);
template void pack(const Matrix<double>&, int64_t, int64_t, double*, int64_t);

namespace {

// y = x.
ffi::Error row_major(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank, StridedBuffer x,
                     ffi::Result<ffi::AnyBuffer> y) {
  return with_real_type(x.element_type(), Isa(isa), [&](auto zero, int parts) {
    using T = decltype(zero);
    constexpr int64_t kRows = 4096 / sizeof(T), kColumns = 256 / sizeof(T);
    const Batch batch(*y, batch_rank);
    const Matrix<T> matrix = x.matrix<T>(batch, 0);
    const int64_t n = batch.dim(x, 0), width = batch.dim(x, 1) * parts;
    const int64_t columns = matrix.by_rows() ? width : kColumns, panels = ceil_div(width, columns);
    auto run = [&](int64_t task, Scratch& scratch) {
      const int64_t top = task / panels * kRows, rows = std::min(kRows, n - top);
      const int64_t left = task % panels * columns, count = std::min(columns, width - left);
      T* to = batch.at<T>(*y, 0) + top * width + left;
      if (panels == 1) return pack(matrix.from(top, 0), rows, width, to, width);
      // Columns written straight to wide rows would compete for a few of the cache's sets.
      pack(as_rows(matrix.from(top, left), rows, count, scratch), rows, count, to, width);
    };
    parallel_for<Scratch>(pool, thread_count(pool, y->size_bytes()), ceil_div(n, kRows) * panels,
                          run);
  });
}

}  // namespace

JS_HANDLER(jaxsketch_row_major, row_major,
           bind_kernel().Arg<StridedBuffer>().Ret<ffi::AnyBuffer>());

}  // namespace jaxsketch
