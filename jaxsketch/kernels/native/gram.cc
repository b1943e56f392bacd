// The Gram matrix of diag(scale) A, in one read of A and half the operations of a general product.
// A block of rows is packed into narrow panels, and each tile on or above the diagonal is summed
// over the block in registers. Optionally only every k-th row counts, or products are in float32.
#include "row_sums.h"

namespace jaxsketch {
namespace {

// Rows in a block. Blocks are added in double precision, so the error in float32 does not grow
// with n.
constexpr int64_t kBlock = 192;
// The widest panel, in bytes. Sums are padded to it.
constexpr int64_t kPanelBytes = 128;

template <typename S>
struct Tile {
  static constexpr int kColumns = 2 * S::kLanes;
  // AVX-512 has twice as many registers.
  static constexpr int kRows = sizeof(typename S::Vec) == 64 ? 8 : 4;
  // A spare row keeps the panels from sharing cache sets.
  static constexpr int64_t kPanel = (kBlock + 1) * kColumns;
};

// The rows that count: `width` scalars from every `every`-th row of A.
template <typename In>
struct Rows {
  const In *a, *scale;  // The second may be null.
  int64_t width, every;

  JS_INLINE const In* at(int64_t row) const { return a + row * every * width; }
};

template <typename S, typename In, typename T = typename S::Scalar>
JS_INLINE void pack(const Rows<In>& in, int64_t first, int64_t rows, T* panels) {
  constexpr int kColumns = Tile<S>::kColumns;
  for (int64_t row = 0; row < rows; ++row) {
    const In* __restrict a = in.at(first + row);
    const In factor = in.scale ? in.scale[(first + row) * in.every] : In(1);
    T* __restrict to = panels + row * kColumns;
    int64_t j = 0;
    for (; j + kColumns <= in.width; j += kColumns, to += Tile<S>::kPanel) {
      In values[kColumns];
      std::memcpy(values, a + j, sizeof(values));
      for (int k = 0; k < kColumns; ++k) to[k] = T(values[k] * factor);
    }
    for (; j < in.width; ++j) *to++ = T(a[j] * factor);
  }
}

// Also prefetches from `ahead` on, so that the next block arrives while this one is multiplied.
template <typename S, typename T = typename S::Scalar>
JS_INLINE void add_tile(const T* left, const T* right, int64_t rows, double* sums, int64_t stride,
                        uintptr_t ahead, int64_t step) {
  constexpr int kRows = Tile<S>::kRows, kColumns = Tile<S>::kColumns;
  JS_UNROLL for (int i = 0; i < kRows; ++i) {
    for (int j = 0; j < kColumns; j += kCacheLine / sizeof(double)) {
      __builtin_prefetch(sums + i * stride + j);
    }
  }
  typename S::Vec tile[kRows][2] = {};
  for (int64_t k = 0; k < rows; ++k, left += kColumns, right += kColumns, ahead += step) {
    __builtin_prefetch(reinterpret_cast<void*>(ahead), 0, 1);
    const auto low = S::load(right), high = S::load(right + S::kLanes);
    JS_UNROLL for (int i = 0; i < kRows; ++i) {
      tile[i][0] += low * left[i];
      tile[i][1] += high * left[i];
    }
  }
  JS_UNROLL for (int i = 0; i < kRows; ++i) {
    T values[kColumns];
    S::store(values, tile[i][0]);
    S::store(values + S::kLanes, tile[i][1]);
    for (int j = 0; j < kColumns; ++j) sums[i * stride + j] += values[j];
  }
}

template <typename S, typename In, typename T = typename S::Scalar>
JS_INLINE void sum_chunk(const Rows<In> in, int64_t begin, int64_t end, double* sums,
                         int64_t stride, Scratch& scratch) {
  constexpr int64_t kRows = Tile<S>::kRows, kColumns = Tile<S>::kColumns, kPanel = Tile<S>::kPanel;
  const int64_t width = in.width, count = ceil_div(width, kColumns);
  const int64_t step = ceil_div(width * sizeof(In), count * (count + 1) / 2 * kColumns / kRows);
  T* panels = scratch.get<T>(count * kPanel);
  std::fill_n(panels + (count - 1) * kPanel, kPanel, T(0));
  std::fill_n(sums, stride * stride, 0.0);
  for (int64_t row = begin; row < end; row += kBlock) {
    const int64_t rows = std::min(kBlock, end - row);
    pack<S>(in, row, rows, panels);
    uintptr_t ahead = reinterpret_cast<uintptr_t>(in.at(row + rows - 1) + width);
    for (int64_t j = 0; j < width; j += kColumns) {
      for (int64_t i = 0; i < std::min(j + kColumns, width); i += kRows, ahead += step * rows) {
        add_tile<S>(panels + i / kColumns * kPanel + i % kColumns, panels + j / kColumns * kPanel,
                    rows, sums + i * stride + j, stride, ahead, step);
      }
    }
  }
}

// Writes the Hermitian matrix from the upper triangle of the real columns' products.
template <typename T>
void write_gram(const double* sums, int64_t stride, int64_t d, int parts, T* out) {
  auto at = [&](int64_t i, int64_t j) { return sums[std::min(i, j) * stride + std::max(i, j)]; };
  for (int64_t i = 0; i < d; ++i) {
    for (int64_t j = 0; j < d; ++j) {
      if (parts == 1) {
        *out++ = T(at(i, j));
      } else {
        *out++ = T(at(2 * i, 2 * j) + at(2 * i + 1, 2 * j + 1));
        *out++ = T(at(2 * i, 2 * j + 1) - at(2 * i + 1, 2 * j));
      }
    }
  }
}

ffi::Error gram(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank, int64_t every,
                int64_t single, ffi::AnyBuffer a, ffi::AnyBuffer scale,
                ffi::Result<ffi::AnyBuffer> y) {
  return with_real_type(a.element_type(), Isa(isa), [&](auto zero, int parts) {
    using T = decltype(zero);
    const Batch batch(*y, batch_rank);
    const int64_t n = ceil_div(batch.dim(a, 0), every), d = batch.dim(a, 1), width = d * parts;
    const int64_t panel = kPanelBytes / (single ? sizeof(float) : sizeof(T));
    // The spare line keeps the rows of a tile from sharing cache sets.
    const int64_t stride = ceil_div(width, panel) * panel + kCacheLine / sizeof(double);
    const int64_t size = stride * stride, members = batch.size();
    // A chunk's sums take at most a sixteenth of the memory of its rows.
    const int64_t fewest_rows = ceil_div(16 * stride * sizeof(double) / sizeof(T), every);
    const Chunks chunks(n, width * sizeof(T), std::max(fewest_rows, 2 * stride), kBlock);
    Scratch storage;
    double* sums = storage.get<double>(members * chunks.count * size);

    auto run = [&](int64_t task, Scratch& scratch) {
      const int64_t member = task / chunks.count, chunk = task % chunks.count;
      const Rows<T> in{batch.at<T>(a, member), batch.at<T>(scale, member), width, every};
      auto sum = [&](auto simd) JS_LAMBDA {
        sum_chunk<decltype(simd)>(in, chunks.begin(chunk), chunks.end(chunk), sums + task * size,
                                  stride, scratch);
      };
      if (single) {
        with_fitting_isa<float>(Isa(isa), ceil_div(width, 2), sum);
      } else {
        with_fitting_isa<T>(Isa(isa), ceil_div(width, 2), sum);
      }
    };
    const int64_t threads = thread_count(pool, members * n * width * sizeof(T));
    parallel_for<Scratch>(pool, threads, members * chunks.count, run);

    for (int64_t member = 0; member < members; ++member) {
      double* total = sums + member * chunks.count * size;
      for (int64_t chunk = 1; chunk < chunks.count; ++chunk) {
        for (int64_t i = 0; i < width; ++i) {
          for (int64_t j = i * stride + i; j < i * stride + width; ++j) {
            total[j] += total[chunk * size + j];
          }
        }
      }
      write_gram(total, stride, d, parts, batch.at<T>(*y, member));
    }
  });
}

}  // namespace

JS_HANDLER(jaxsketch_gram, gram,
           bind_kernel()
               .Attr<int64_t>("every")
               .Attr<int64_t>("single")
               .Arg<ffi::AnyBuffer>()
               .Arg<ffi::AnyBuffer>()
               .Ret<ffi::AnyBuffer>());

}  // namespace jaxsketch
