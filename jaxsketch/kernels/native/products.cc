// The product of a matrix with a small one, for products.py. Each sum is formed in one order by one
// thread, so the result does not depend on their number.
#include "products.h"

namespace jaxsketch {
namespace {

// Adds a tile's product to the first `rows` and `columns` of the result at `to`, while memory
// fetches what lies `ahead` scalars past these rows of the left factor.
template <typename S, int Rows, int Vectors, typename T = typename S::Scalar>
JS_INLINE void add_tile(const Matrix<T>& left, const T* panels, int64_t inputs, T* to,
                        int64_t stride, int64_t rows, int64_t columns, int64_t ahead) {
  constexpr int64_t kLine = kCacheLine / sizeof(T);
  const T* factors[Rows];
  JS_UNROLL for (int r = 0; r < Rows; ++r) {
    const int64_t row = std::min<int64_t>(r, rows - 1);
    factors[r] = left.row(row);
    JS_UNROLL for (int j = 0; j < Vectors * S::kLanes; j += kLine) {
      __builtin_prefetch(to + row * stride + j, 1);
    }
  }
  typename S::Vec tile[Rows][Vectors] = {};
  const int64_t step = left.column_step;
  for (int64_t t = 0, at = 0; t < inputs;) {
    JS_UNROLL for (int r = 0; r < Rows; ++r) __builtin_prefetch(factors[r] + (at + ahead), 0, 2);
    for (const int64_t end = std::min(t + kLine, inputs); t < end; ++t, at += step) {
      typename S::Vec entries[Vectors];
      JS_UNROLL for (int v = 0; v < Vectors; ++v) {
        entries[v] = S::load(panels + (v * Panels<T>::kRows + t) * S::kLanes);
      }
      JS_UNROLL for (int r = 0; r < Rows; ++r) {
        JS_UNROLL for (int v = 0; v < Vectors; ++v) tile[r][v] += entries[v] * factors[r][at];
      }
    }
  }
  const int64_t rest = columns - (Vectors - 1) * S::kLanes;
  JS_UNROLL for (int r = 0; r < Rows; ++r, to += stride) {
    if (r >= rows) break;
    JS_UNROLL for (int v = 0; v < Vectors; ++v) {
      T* part = to + v * S::kLanes;
      if (v < Vectors - 1 || rest >= S::kLanes) {
        S::store(part, S::load(part) + tile[r][v]);
      } else {
        T sums[S::kLanes];
        S::store(sums, tile[r][v]);
        for (int64_t k = 0; k < rest; ++k) part[k] += sums[k];
      }
    }
  }
}

// The same for all rows, in tiles whose sums fill the registers. AVX-512 has twice as many.
template <typename S, int Vectors, typename T = typename S::Scalar>
JS_INLINE void add_tiles(const Matrix<T> left, const T* panels, int64_t inputs, T* to,
                         int64_t stride, int64_t rows, int64_t columns, int64_t ahead) {
  constexpr int kRows = Vectors == 3 && sizeof(typename S::Vec) < 64 ? 4 : 6;
  for (int64_t r = 0; r < rows; r += kRows, to += kRows * stride) {
    const Matrix<T> tile = left.from(r, 0);
    if (rows - r > 2) {
      add_tile<S, kRows, Vectors>(tile, panels, inputs, to, stride, rows - r, columns, ahead);
    } else {
      add_tile<S, 2, Vectors>(tile, panels, inputs, to, stride, rows - r, columns, ahead);
    }
  }
}

// With zeros on the diagonal, skipping the others could hide a NaN in the left factor.
template <typename T>
bool is_invertible_upper_triangle(const Matrix<T>& matrix, int64_t order) {
  for (int64_t i = 0; i < order; ++i) {
    for (int64_t j = 0; j <= i; ++j) {
      if ((matrix.row(i)[j * matrix.column_step] == 0) == (j == i)) return false;
    }
  }
  return true;
}

}  // namespace

template <typename T>
void Panels<T>::fill(const Matrix<T>& matrix, const T* scale, T factor, Scratch& scratch) const {
  const Matrix<T> block = as_rows(matrix, rows, width, scratch);
  with_isa<T>(isa, [&](auto simd) JS_LAMBDA {
    using S = decltype(simd);
    const Panels p = *this;
    for (int64_t i = 0; i < p.rows; ++i) {
      const T weight = scale ? scale[i] * factor : factor;
      const T* from = block.row(i);
      for (int64_t j = 0; j < p.width; j += S::kLanes) {
        T* to = p.data + j * kRows + i * S::kLanes;
        const bool whole = weight != 0 && j + S::kLanes <= p.width;
        S::store(to, whole ? S::load(from + j) * weight : typename S::Vec{});
        for (int64_t k = j; !whole && weight != 0 && k < p.width; ++k) to[k - j] = from[k] * weight;
      }
    }
  });
}

template <typename T>
void Panels<T>::add_product(const Matrix<T>& left, int64_t outputs, T* result, int64_t stride,
                            int64_t reach, int64_t ahead) const {
  with_isa<T>(isa, [&](auto simd) JS_LAMBDA {
    using S = decltype(simd);
    constexpr int kMost = sizeof(typename S::Vec) == 64 ? 4 : 3;
    const Panels p = *this;
    for (int64_t j = 0, vectors; j < p.width; j += vectors * S::kLanes) {
      const int64_t columns = p.width - j, remaining = ceil_div(columns, S::kLanes);
      // A tile of one vector has too few sums to keep the processor busy.
      vectors = remaining == kMost + 1 ? kMost - 1 : std::min<int64_t>(remaining, kMost);
      const int64_t inputs = std::min(p.rows, j + vectors * S::kLanes - 1 + reach);
      if (inputs <= 0) continue;
      auto add = [&](auto count) JS_LAMBDA {
        if (vectors != count) return;
        add_tiles<S, count>(left, p.data + j * kRows, inputs, result + j, stride, outputs, columns,
                            ahead);
      };
      add(std::integral_constant<int, 1>());
      add(std::integral_constant<int, 2>());
      add(std::integral_constant<int, 3>());
      if constexpr (kMost == 4) add(std::integral_constant<int, 4>());
    }
  });
}

template <typename T>
RightFactor<T>::RightFactor(ffi::ThreadPool& pool, const Matrix<T>& matrix, int64_t rows,
                            int64_t width, Isa isa)
    : data_(storage_.get<T>(ceil_div(rows, kInputs) * Panels<T>::size(width))),
      rows_(rows),
      width_(width),
      isa_(isa),
      triangular_(rows == width && is_invertible_upper_triangle(matrix, rows)) {
  auto fill = [&](int64_t i, Scratch& scratch) {
    block(i * kInputs).fill(matrix.from(i * kInputs, 0), nullptr, 1, scratch);
  };
  parallel_for<Scratch>(pool, thread_count(pool, rows * width * sizeof(T)), ceil_div(rows, kInputs),
                        fill);
}

template <typename T>
void RightFactor<T>::multiply(const Matrix<T>& left, int64_t rows, T* result,
                              Scratch& scratch) const {
  std::fill_n(result, rows * width_, T(0));
  for (int64_t first = 0; first < rows_; first += kInputs) {
    const Panels<T> panels = block(first);
    // What comes next is the following block of these rows, or the first of the following band.
    const int64_t ahead = first + kInputs < rows_ ? kInputs : rows * left.row_step - first;
    panels.add_product(as_rows(left.from(0, first), rows, panels.rows, scratch), rows, result,
                       width_, triangular_ ? 1 - first : kInputs, left.by_rows() ? ahead : 0);
  }
}

template struct Panels<float>;
template struct Panels<double>;
template class RightFactor<float>;
template class RightFactor<double>;

namespace {

// y = a b, for real matrices without batch axes.
ffi::Error product(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank, StridedBuffer a,
                   StridedBuffer b, ffi::Result<ffi::AnyBuffer> y) {
  return with_real_type(a.element_type(), Isa(isa), [&](auto zero, int) {
    using T = decltype(zero);
    const Batch batch(*y, batch_rank);
    const int64_t n = batch.dim(a, 0), inner = batch.dim(b, 0), width = batch.dim(b, 1);
    const Matrix<T> left = a.matrix<T>(batch, 0);
    const RightFactor<T> right(pool, b.matrix<T>(batch, 0), inner, width, Isa(isa));
    // Short rows make a taller band, so that a task outweighs its start.
    const int64_t band = kBandRows * std::max<int64_t>(32 / std::max(inner, width), 1);
    const int64_t threads = thread_count(pool, a.size_bytes() + n * inner * width / 4);
    // A thread takes several bands in a row, because each fetches the start of the next.
    const int64_t each = band * std::clamp<int64_t>(n / (16 * threads * band), 1, 16);
    auto run = [&](int64_t task, Scratch& scratch) {
      for (int64_t first = task * each; first < std::min(n, (task + 1) * each); first += band) {
        right.multiply(left.from(first, 0), std::min(band, n - first),
                       batch.at<T>(*y, 0) + first * width, scratch);
      }
    };
    prefer_huge_pages(y->untyped_data(), y->size_bytes());
    parallel_for<Scratch>(pool, threads, ceil_div(n, each), run);
  });
}

}  // namespace

JS_HANDLER(jaxsketch_product, product,
           bind_kernel().Arg<StridedBuffer>().Arg<StridedBuffer>().Ret<ffi::AnyBuffer>());

}  // namespace jaxsketch
