// The product of a matrix with a small one, for products.py. Each sum is formed in one order by one
// thread, so the result does not depend on their number.
#include "products.h"

namespace jaxsketch {
namespace {

// The sums that stay in registers: this many rows, of up to this many vectors.
constexpr int kTileRows = 4, kTileVectors = 3;
// Rows of the left factor that stay in the L2 cache while the panels pass by.
constexpr int64_t kBandRows = 96;

// Adds a tile's product to the first `rows` and `columns` of the result at `to`.
template <typename S, int Vectors, typename T = typename S::Scalar>
JS_INLINE void add_tile(const Matrix<T>& left, const T* panels, int64_t inputs, T* to,
                        int64_t stride, int64_t rows, int64_t columns) {
  const T* factors[kTileRows];
  JS_UNROLL for (int r = 0; r < kTileRows; ++r) {
    const int64_t row = std::min<int64_t>(r, rows - 1);
    factors[r] = left.row(row);
    __builtin_prefetch(to + row * stride, 1);
    __builtin_prefetch(to + row * stride + Vectors * S::kLanes - 1, 1);
  }
  typename S::Vec tile[kTileRows][Vectors] = {};
  const int64_t step = left.column_step;
  for (int64_t t = 0, at = 0; t < inputs; ++t, at += step, panels += S::kLanes) {
    typename S::Vec entries[Vectors];
    JS_UNROLL for (int v = 0; v < Vectors; ++v) {
      entries[v] = S::load(panels + v * S::kLanes * Panels<T>::kRows);
    }
    JS_UNROLL for (int r = 0; r < kTileRows; ++r) {
      JS_UNROLL for (int v = 0; v < Vectors; ++v) tile[r][v] += entries[v] * factors[r][at];
    }
  }
  JS_UNROLL for (int r = 0; r < kTileRows; ++r, to += stride) {
    JS_UNROLL for (int v = 0; v < Vectors; ++v) {
      const int64_t j = v * S::kLanes;
      if (r < rows && j + S::kLanes <= columns) {
        S::store(to + j, S::load(to + j) + tile[r][v]);
      } else if (r < rows && v == Vectors - 1) {
        T sums[S::kLanes];
        S::store(sums, tile[r][v]);
        JS_UNROLL for (int k = 0; k < S::kLanes - 1; ++k) {
          if (j + k < columns) to[j + k] += sums[k];
        }
      }
    }
  }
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
void Panels<T>::add_product(const Matrix<T>& left, int64_t outputs, T* result,
                            int64_t reach) const {
  with_isa<T>(isa, [&](auto simd) JS_LAMBDA {
    using S = decltype(simd);
    constexpr int64_t kColumns = kTileVectors * S::kLanes;
    const Panels p = *this;
    for (int64_t j = 0; j < p.width; j += kColumns) {
      const int64_t columns = p.width - j, vectors = ceil_div(columns, S::kLanes);
      const int64_t inputs = std::min(p.rows, j + kColumns - 1 + reach);
      for (int64_t r = 0; r < outputs && inputs > 0; r += kTileRows) {
        const Matrix<T> tile = left.from(r, 0);
        const T* from = p.data + j * kRows;
        T* to = result + r * p.width + j;
        if (vectors == 1) add_tile<S, 1>(tile, from, inputs, to, p.width, outputs - r, columns);
        if (vectors == 2) add_tile<S, 2>(tile, from, inputs, to, p.width, outputs - r, columns);
        if (vectors >= 3) add_tile<S, 3>(tile, from, inputs, to, p.width, outputs - r, columns);
      }
    }
  });
}

template struct Panels<float>;
template struct Panels<double>;

namespace {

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

// y = a b, for real matrices without batch axes.
ffi::Error product(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank, StridedBuffer a,
                   StridedBuffer b, ffi::Result<ffi::AnyBuffer> y) {
  return with_real_type(a.element_type(), Isa(isa), [&](auto zero, int) {
    using T = decltype(zero);
    const Batch batch(*y, batch_rank);
    const Matrix<T> left = a.matrix<T>(batch, 0), right = b.matrix<T>(batch, 0);
    const int64_t n = batch.dim(a, 0), inner = batch.dim(b, 0), width = batch.dim(b, 1);
    const bool triangular = inner == width && is_invertible_upper_triangle(right, inner);

    Scratch storage;
    const int64_t blocks = ceil_div(inner, kInputs), size = Panels<T>::size(width);
    T* const data = storage.get<T>(blocks * size);
    auto panels = [&](int64_t i) {
      return Panels<T>{data + i * size, std::min(kInputs, inner - i * kInputs), width, Isa(isa)};
    };
    auto fill = [&](int64_t i, Scratch& scratch) {
      panels(i).fill(right.from(i * kInputs, 0), nullptr, 1, scratch);
    };
    parallel_for<Scratch>(pool, thread_count(pool, b.size_bytes()), blocks, fill);

    // Short rows make a taller band, so that a task outweighs its start.
    const int64_t band = kBandRows * std::max<int64_t>(32 / std::max(inner, width), 1);
    auto run = [&](int64_t task, Scratch& scratch) {
      const int64_t rows = std::min(band, n - task * band);
      T* result = batch.at<T>(*y, 0) + task * band * width;
      std::fill_n(result, rows * width, T(0));
      for (int64_t i = 0; i < blocks; ++i) {
        const Panels<T> block = panels(i);
        const Matrix<T> factors = left.from(task * band, i * kInputs);
        block.add_product(as_rows(factors, rows, block.rows, scratch), rows, result,
                          triangular ? 1 - i * kInputs : kInputs);
      }
    };
    prefer_huge_pages(y->untyped_data(), y->size_bytes());
    const int64_t threads = thread_count(pool, a.size_bytes() + n * inner * width / 4);
    parallel_for<Scratch>(pool, threads, ceil_div(n, band), run);
  });
}

}  // namespace

JS_HANDLER(jaxsketch_product, product,
           bind_kernel().Arg<StridedBuffer>().Arg<StridedBuffer>().Ret<ffi::AnyBuffer>());

}  // namespace jaxsketch
