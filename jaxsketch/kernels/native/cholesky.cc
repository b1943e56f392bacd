// L⁻¹ for G = L Lᵀ, on one thread a matrix. Row operations turn [G | I] into [Lᵀ | L⁻¹].
// The result is zero if G is not positive definite.
#include <cmath>

#include "runtime.h"

namespace jaxsketch {
namespace {

// A tile of this many rows and vectors stays in registers while the finished rows pass by.
template <typename S>
constexpr int kRows = sizeof(typename S::Vec) == 64 ? 8 : 4;
constexpr int kVectors = 2;

// tile[r] -= Σ factors[j][r] · source[j] over j in [begin, end). Rows are `stride` apart in all.
template <typename S, typename T = typename S::Scalar>
JS_INLINE void subtract_rows(T* tile, const T* source, const T* factors, int64_t begin, int64_t end,
                             int64_t stride) {
  typename S::Vec sums[kRows<S>][kVectors] = {};
  for (int64_t j = begin; j < end; ++j) {
    JS_UNROLL for (int v = 0; v < kVectors; ++v) {
      const auto entries = S::load(source + j * stride + v * S::kLanes);
      JS_UNROLL for (int r = 0; r < kRows<S>; ++r) {
        sums[r][v] += entries * factors[j * stride + r];
      }
    }
  }
  JS_UNROLL for (int r = 0; r < kRows<S>; ++r) {
    JS_UNROLL for (int v = 0; v < kVectors; ++v) {
      T* to = tile + r * stride + v * S::kLanes;
      S::store(to, S::load(to) - sums[r][v]);
    }
  }
}

// Returns false if G is not positive definite.
template <typename S, typename T = typename S::Scalar>
JS_INLINE bool invert(const T* gram, T* result, int64_t d, Scratch& scratch) {
  constexpr int64_t kWidth = kVectors * S::kLanes;
  // The extra cache line keeps the entries of a column in different sets of the cache.
  const int64_t stride = ceil_div(d, kWidth) * kWidth + kCacheLine / sizeof(T);
  const int64_t size = ceil_div(d, kRows<S>) * kRows<S> * stride;
  T *upper = scratch.get<T>(2 * size), *inverse = upper + size;
  std::fill_n(upper, 2 * size, T(0));
  for (int64_t i = 0; i < d; ++i) {
    std::copy_n(gram + i * d + i, d - i, upper + i * stride + i);
    inverse[i * stride + i] = 1;
  }
  for (int64_t top = 0; top < d; top += kRows<S>) {
    // A tile may reach below the diagonal of `upper`, where nothing is ever used.
    for (int64_t c = top / kWidth * kWidth; c < d; c += kWidth) {
      subtract_rows<S>(upper + top * stride + c, upper + c, upper + top, 0, top, stride);
    }
    for (int64_t c = 0; c < top; c += kWidth) {
      subtract_rows<S>(inverse + top * stride + c, inverse + c, upper + top, c, top, stride);
    }
    for (int64_t i = top; i < std::min(top + kRows<S>, d); ++i) {
      T *u = upper + i * stride, *w = inverse + i * stride;
      for (int64_t j = top; j < i; ++j) {
        const T factor = upper[j * stride + i];
        for (int64_t c = i; c < d; ++c) u[c] -= factor * upper[j * stride + c];
        for (int64_t c = 0; c <= j; ++c) w[c] -= factor * inverse[j * stride + c];
      }
      if (!(u[i] > 0 && std::isfinite(u[i]))) return false;
      const T scale = 1 / std::sqrt(u[i]);
      for (int64_t c = i; c < d; ++c) u[c] *= scale;
      for (int64_t c = 0; c <= i; ++c) w[c] *= scale;
      std::copy_n(w, d, result + i * d);
    }
  }
  return true;
}

ffi::Error inverse_cholesky(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank,
                            ffi::AnyBuffer gram, ffi::Result<ffi::AnyBuffer> y) {
  return with_real_type(gram.element_type(), Isa(isa), [&](auto zero, int) {
    using T = decltype(zero);
    const Batch batch(*y, batch_rank);
    const int64_t d = batch.dim(gram, 0);
    auto run = [&](int64_t member, Scratch& scratch) {
      T* result = batch.at<T>(*y, member);
      with_isa<T>(Isa(isa), [&](auto simd) JS_LAMBDA {
        if (!invert<decltype(simd)>(batch.at<T>(gram, member), result, d, scratch)) {
          std::fill_n(result, d * d, T(0));
        }
      });
    };
    parallel_for<Scratch>(pool, thread_count(pool, y->size_bytes()), batch.size(), run);
  });
}

}  // namespace

JS_HANDLER(jaxsketch_inverse_cholesky, inverse_cholesky,
           bind_kernel().Arg<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>());

}  // namespace jaxsketch
