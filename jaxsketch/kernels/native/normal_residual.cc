// Aᵀ diag(w) (B - A X) in one read of A, with the weighted sums of squared residuals as a last row.
// A few rows at a time are multiplied by X, and then by their residuals while still in cache.
#include "row_sums.h"

namespace jaxsketch {
namespace {

// Rows that share each load of X and of the sums. They come from as many parts of a chunk, because
// memory serves several streams faster than one.
constexpr int kGroup = 4;
// Rows summed plainly. The sums of such blocks are added with compensation, so that the error does
// not grow with n.
constexpr int64_t kBlock = 128;
// How far ahead to ask for A. The hardware's own prefetching stops while a group is reread.
constexpr int64_t kAheadBytes = 2048;

template <typename T>
struct Operands {
  const T *x, *a, *b, *weights;  // The last two may be null.
  int64_t n, width, targets;
  // Each target's X and sums take `stride` scalars: whole cache lines, the last for the squares.
  int64_t stride;

  JS_INLINE bool narrow() const { return width <= 4 && targets == 1; }
};

template <typename T, int Bytes>
JS_INLINE T sum_lanes(const typename Simd<T, Bytes>::Vec& vector) {
  if constexpr (Bytes == 2 * sizeof(T)) {
    return vector[0] + vector[1];
  } else {
    typename Simd<T, Bytes / 2>::Vec halves[2];
    std::memcpy(halves, &vector, Bytes);
    return sum_lanes<T, Bytes / 2>(halves[0] + halves[1]);
  }
}

// Adds the terms of a group of rows, `gap` scalars apart, for one target. Each row is read in whole
// vectors, so up to one vector past its end: those lanes meet zeros in x, and their sums are unused.
template <typename S, typename T = typename S::Scalar>
JS_INLINE void add_group(const T* a, int64_t gap, int64_t width, const T* x, const T* b,
                         const T* weights, T* sums, T* squares) {
  typename S::Vec products[kGroup] = {};
  for (int64_t j = 0; j < width; j += S::kLanes) {
    const auto xj = S::load(x + j);
    JS_UNROLL for (int i = 0; i < kGroup; ++i) {
      const T* from = a + i * gap + j;
      __builtin_prefetch(reinterpret_cast<const char*>(from) + kAheadBytes, 0, 1);
      products[i] += S::load(from) * xj;
    }
  }
  T weighted[kGroup], square = 0;
  JS_UNROLL for (int i = 0; i < kGroup; ++i) {
    const T residual = b[i] - sum_lanes<T, sizeof(products[i])>(products[i]);
    weighted[i] = weights[i] * residual;
    square += weighted[i] * residual;
  }
  *squares += square;
  for (int64_t j = 0; j < width; j += S::kLanes) {
    auto term = S::load(a + j) * weighted[0];
    JS_UNROLL for (int i = 1; i < kGroup; ++i) term += S::load(a + i * gap + j) * weighted[i];
    S::store(sums + j, S::load(sums + j) + term);
  }
}

// Adds `count` rows, `span` apart from number `row` on. `a` holds them, then zeros up to a group.
template <typename S, typename T = typename S::Scalar>
JS_INLINE void add_rows(const Operands<T>& in, const T* a, int64_t row, int64_t span, int64_t count,
                        const T* x, T* sums) {
  T weights[kGroup], b[kGroup];
  JS_UNROLL for (int i = 0; i < kGroup; ++i) {
    weights[i] = in.weights && i < count ? in.weights[row + i * span] : T(1);
  }
  for (int64_t t = 0; t < in.targets; ++t) {
    JS_UNROLL for (int i = 0; i < kGroup; ++i) {
      b[i] = in.b && i < count ? in.b[(row + i * span) * in.targets + t] : T(0);
    }
    T* to = sums + t * in.stride;
    add_group<S>(a, span * in.width, in.width, x + t * in.stride, b, weights, to,
                 to + in.stride - 1);
  }
}

// Adds a whole block for one target, with a row in each lane: short rows would leave most idle.
template <typename S, int Width, typename T = typename S::Scalar>
JS_INLINE void add_narrow_block(const Operands<T>& in, int64_t first, const T* x, T* sums) {
  using Vec = typename S::Vec;
  T columns[Width][kBlock];
  const T* a = in.a + first * Width;
  for (int64_t i = 0; i < kBlock; ++i) {
    JS_UNROLL for (int j = 0; j < Width; ++j) columns[j][i] = a[i * Width + j];
  }
  Vec totals[Width] = {}, squares = {};
  for (int64_t i = 0; i < kBlock; i += S::kLanes) {
    Vec image = {};
    JS_UNROLL for (int j = 0; j < Width; ++j) image += S::load(columns[j] + i) * x[j];
    const Vec residual = in.b ? S::load(in.b + first + i) - image : -image;
    const Vec weighted = in.weights ? S::load(in.weights + first + i) * residual : residual;
    squares += weighted * residual;
    JS_UNROLL for (int j = 0; j < Width; ++j) totals[j] += S::load(columns[j] + i) * weighted;
  }
  JS_UNROLL for (int j = 0; j < Width; ++j) sums[j] += sum_lanes<T, sizeof(Vec)>(totals[j]);
  sums[in.stride - 1] += sum_lanes<T, sizeof(Vec)>(squares);
}

// Kahan's summation of `terms` into `total`, whose running error is in `excess`.
template <typename T>
JS_INLINE void add_compensated(const T* __restrict terms, T* __restrict total, T* __restrict excess,
                               int64_t size) {
  for (int64_t j = 0; j < size; ++j) {
    const T term = terms[j] - excess[j], sum = total[j] + term;
    excess[j] = (sum - total[j]) - term;
    total[j] = sum;
  }
}

template <typename S, typename T = typename S::Scalar>
JS_INLINE void sum_chunk(const Operands<T> in, int64_t begin, int64_t end, T* result,
                         Scratch& scratch) {
  const int64_t size = in.targets * in.stride, padded = kGroup * in.width + S::kLanes;
  T* x = scratch.get<T>(4 * size + padded);
  T *sums = x + size, *total = sums + size, *excess = total + size, *copy = excess + size;
  std::fill_n(x, 4 * size, T(0));
  for (int64_t j = 0; j < in.width; ++j) {
    for (int64_t t = 0; t < in.targets; ++t) x[t * in.stride + j] = in.x[j * in.targets + t];
  }
  auto end_block = [&]() JS_LAMBDA {
    add_compensated(sums, total, excess, size);
    std::fill_n(sums, size, T(0));
  };
  for (; in.narrow() && begin + kBlock <= end; begin += kBlock) {
    if (in.width == 1) add_narrow_block<S, 1>(in, begin, x, sums);
    if (in.width == 2) add_narrow_block<S, 2>(in, begin, x, sums);
    if (in.width == 3) add_narrow_block<S, 3>(in, begin, x, sums);
    if (in.width == 4) add_narrow_block<S, 4>(in, begin, x, sums);
    end_block();
  }
  // The last rows would be read past the end of A, so they are copied, with any left over.
  const int64_t in_place = std::min(end, in.n - ceil_div(S::kLanes, in.width)) - begin;
  const int64_t span = std::max<int64_t>(in_place, 0) / kGroup;
  for (int64_t k = 0; k < span; ++k) {
    add_rows<S>(in, in.a + (begin + k) * in.width, begin + k, span, kGroup, x, sums);
    if ((k + 1) % (kBlock / kGroup) == 0) end_block();
  }
  for (int64_t row = begin + span * kGroup; row < end; row += kGroup) {
    const int64_t count = std::min<int64_t>(kGroup, end - row);
    std::fill(std::copy_n(in.a + row * in.width, count * in.width, copy), copy + padded, T(0));
    add_rows<S>(in, copy, row, 1, count, x, sums);
  }
  end_block();
  std::copy_n(total, size, result);
}

ffi::Error normal_residual(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank, ffi::AnyBuffer x,
                           ffi::AnyBuffer a, ffi::AnyBuffer b, ffi::AnyBuffer weights,
                           ffi::Result<ffi::AnyBuffer> y) {
  // X is real, with a row for each real column of A.
  return with_real_type(x.element_type(), Isa(isa), [&](auto zero, int) {
    using T = decltype(zero);
    const Batch batch(*y, batch_rank);
    const int64_t n = batch.dim(a, 0), width = batch.dim(x, 0), targets = batch.dim(x, 1);
    const int64_t line = kCacheLine / sizeof(T), stride = (ceil_div(width, line) + 1) * line;
    const int64_t size = targets * stride, members = batch.size();
    const Chunks chunks(n, width * sizeof(T), std::max(kBlock, 32 * targets), kGroup);
    Scratch storage;
    T* parts = storage.get<T>((members * chunks.count + 2) * size);

    // Members take turns on each chunk, so that an A which they share is still in cache.
    auto run = [&](int64_t task, Scratch& scratch) {
      const int64_t member = task % members, chunk = task / members;
      const Operands<T> in{batch.at<T>(x, member),       batch.at<T>(a, member),
                           batch.at<T>(b, member),       batch.at<T>(weights, member),
                           n, width, targets, stride};
      with_fitting_isa<T>(Isa(isa), in.narrow() ? kBlock : width, [&](auto simd) JS_LAMBDA {
        sum_chunk<decltype(simd)>(in, chunks.begin(chunk), chunks.end(chunk), parts + task * size,
                                  scratch);
      });
    };
    const int64_t threads = thread_count(pool, members * n * width * targets * sizeof(T));
    parallel_for<Scratch>(pool, threads, members * chunks.count, run);

    T* total = parts + members * chunks.count * size;
    for (int64_t member = 0; member < members; ++member) {
      std::fill_n(total, 2 * size, T(0));
      for (int64_t chunk = 0; chunk < chunks.count; ++chunk) {
        add_compensated(parts + (chunk * members + member) * size, total, total + size, size);
      }
      T* out = batch.at<T>(*y, member);
      for (int64_t t = 0; t < targets; ++t) {
        for (int64_t j = 0; j < width; ++j) out[j * targets + t] = total[t * stride + j];
        out[width * targets + t] = total[(t + 1) * stride - 1];
      }
    }
  });
}

}  // namespace

JS_HANDLER(jaxsketch_normal_residual, normal_residual,
           bind_kernel()
               .Arg<ffi::AnyBuffer>()
               .Arg<ffi::AnyBuffer>()
               .Arg<ffi::AnyBuffer>()
               .Arg<ffi::AnyBuffer>()
               .Ret<ffi::AnyBuffer>());

}  // namespace jaxsketch
