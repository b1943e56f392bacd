// The Gram matrix of diag(scale) A, in one read of A and half the operations of a general product.
// A block of rows is packed into panels one vector wide, and each tile of the lower triangle is
// summed over the block in registers. Optionally only every k-th row counts, or products are in
// float32.
#include <cmath>

#include "matrix.h"
#include "row_sums.h"

namespace jaxsketch {
namespace {

// Rows in a block. Blocks are added in double precision, so the error in float32 does not grow
// with n.
constexpr int64_t kBlock = 192;
// The triangle is stored, and shared among threads, in bands of this many rows. It is a multiple
// of every tile's height and of every vector's length.
constexpr int64_t kBand = 16;
// A chunk has at least this many rows for each column, so that its sums cost little.
constexpr int64_t kRowsPerColumn = 32;
// This many multiplications take about as long as reading a byte.
constexpr int64_t kProductsPerByte = 16;

// The length of a stored row of the triangle, and where it starts.
JS_INLINE int64_t row_length(int64_t row) { return (row / kBand + 1) * kBand; }
JS_INLINE int64_t row_start(int64_t row) {
  return (row / kBand * kBand / 2 + row % kBand) * row_length(row);
}

template <typename S>
struct Tile {
  static constexpr int kBytes = sizeof(typename S::Vec);
  // As large as the registers allow. AVX-512 has twice as many, and the baseline needs a spare.
  static constexpr int kRows = kBytes == 64 ? 8 : 4;
  static constexpr int kVectors = kBytes == 16 ? 2 : 3;
  // A spare line keeps the panels from sharing cache sets.
  static constexpr int64_t kPanel = (kBlock + kCacheLine / kBytes) * S::kLanes;

  static constexpr int64_t place(int64_t column) {
    return column / S::kLanes * kPanel + column % S::kLanes;
  }
};

// The rows that count: `width` scalars from every `every`-th row of A. `a` holds only those.
template <typename In>
struct Rows {
  Matrix<In> a;
  const In* scale;  // It may be null.
  int64_t width, every;
};

struct Workspace {
  Scratch panels, packed, zeros;
};

template <typename S, typename In, typename T = typename S::Scalar>
JS_INLINE void fill_panels(const Rows<In>& in, int64_t first, int64_t rows, int64_t columns,
                           T* panels, Workspace& space) {
  using Wide = Simd<In, S::kLanes * sizeof(In)>;
  const Matrix<In> block = as_rows(in.a.from(first, 0), rows, columns, space.packed);
  // A row of scale zero is left out, whatever it holds.
  In* zeros = space.zeros.get<In>(columns);
  std::fill_n(zeros, columns, In(0));
  for (int64_t row = 0; row < rows; ++row) {
    const In factor = in.scale ? in.scale[(first + row) * in.every] : In(1);
    const In* a = factor == 0 ? zeros : block.row(row);
    T* to = panels + row * S::kLanes;
    int64_t j = 0;
    for (; j + S::kLanes <= columns; j += S::kLanes, to += Tile<S>::kPanel) {
      S::store(to, __builtin_convertvector(Wide::load(a + j) * factor, typename S::Vec));
    }
    JS_UNROLL for (int k = 0; k < S::kLanes - 1; ++k) {
      if (j + k < columns) to[k] = T(a[j + k] * factor);
    }
  }
}

// Adds a vector to as many doubles, one register of those at a time.
template <typename S, typename T = typename S::Scalar>
JS_INLINE void add_to(double* sums, const typename S::Vec& terms) {
  using Sum = Simd<double, sizeof(terms)>;
  const auto wide = __builtin_convertvector(terms, typename Simd<double, 8 * S::kLanes>::Vec);
  constexpr int kParts = sizeof(double) / sizeof(T);
  typename Sum::Vec parts[kParts];
  std::memcpy(parts, &wide, sizeof(wide));
  JS_UNROLL for (int k = 0; k < kParts; ++k, sums += Sum::kLanes) {
    Sum::store(sums, Sum::load(sums) + parts[k]);
  }
}

// Addresses to prefetch, so that the next block arrives while this one is multiplied.
struct Ahead {
  uintptr_t address;
  int64_t step;
};

// What a tile, one of so many, asks for of the block that starts at row `first`.
template <typename In>
JS_INLINE Ahead share_of_block(const Rows<In>& in, int64_t first, int64_t tile, int64_t tiles) {
  constexpr int64_t kSize = sizeof(In);
  const uintptr_t start = reinterpret_cast<uintptr_t>(in.a.data) + first * in.a.row_step * kSize;
  if (in.a.by_rows() && 0 < in.a.row_step && in.a.row_step <= 2 * in.width) {
    const int64_t step = ceil_div(in.a.row_step * kSize, tiles);
    return {start + tile * step * kBlock, step};
  }
  if (!in.a.by_columns()) return {start, 0};
  const int64_t column = tiles < in.width ? tile : tile * in.width / tiles;
  return {start + column * in.a.column_step * kSize, kSize};
}

template <typename S, int Vectors, typename T = typename S::Scalar>
JS_INLINE void add_tile(const T* left, const T* right, int64_t rows, double* sums, int64_t stride,
                        Ahead ahead) {
  constexpr int kRows = Tile<S>::kRows;
  JS_UNROLL for (int i = 0; i < kRows; ++i) {
    JS_UNROLL for (int j = 0; j < Vectors * S::kLanes; j += kCacheLine / sizeof(double)) {
      __builtin_prefetch(sums + i * stride + j);
    }
  }
  typename S::Vec tile[kRows][Vectors] = {};
  for (int64_t k = 0; k < rows; ++k, left += S::kLanes, right += S::kLanes) {
    __builtin_prefetch(reinterpret_cast<void*>(ahead.address += ahead.step), 0, 1);
    typename S::Vec entries[Vectors];
    JS_UNROLL for (int v = 0; v < Vectors; ++v) entries[v] = S::load(right + v * Tile<S>::kPanel);
    JS_UNROLL for (int i = 0; i < kRows; ++i) {
      const T factor = left[Tile<S>::place(i)];
      JS_UNROLL for (int v = 0; v < Vectors; ++v) tile[i][v] += entries[v] * factor;
    }
  }
  JS_UNROLL for (int i = 0; i < kRows; ++i) {
    JS_UNROLL for (int v = 0; v < Vectors; ++v) {
      add_to<S>(sums + i * stride + v * S::kLanes, tile[i][v]);
    }
  }
}

// Fills the rows [top, bottom) of the triangle from the rows [begin, end) of A.
template <typename S, typename In, typename T = typename S::Scalar>
JS_INLINE void sum_chunk(const Rows<In> in, int64_t begin, int64_t end, int64_t top, int64_t bottom,
                         double* sums, Workspace& space) {
  constexpr int64_t kRows = Tile<S>::kRows, kVectors = Tile<S>::kVectors, kPanel = Tile<S>::kPanel;
  const int64_t columns = std::min(bottom, in.width), whole = columns / S::kLanes;
  T* panels = space.panels.get<T>(bottom / S::kLanes * kPanel);
  std::fill(panels + whole * kPanel, panels + bottom / S::kLanes * kPanel, T(0));
  std::fill(sums + row_start(top), sums + row_start(bottom), 0.0);

  auto vectors = [](int64_t i) JS_LAMBDA { return ceil_div(i + kRows, S::kLanes); };
  int64_t tiles = 0;
  for (int64_t i = top; i < columns; i += kRows) tiles += ceil_div(vectors(i), kVectors);

  for (int64_t row = begin; row < end; row += kBlock) {
    const int64_t rows = std::min(kBlock, end - row);
    fill_panels<S>(in, row, rows, columns, panels, space);
    for (int64_t i = top, tile = 0; i < columns; i += kRows) {
      const T* left = panels + Tile<S>::place(i);
      for (int64_t v = 0; v < vectors(i); v += kVectors) {
        const Ahead ahead = share_of_block(in, row + rows, tile++, tiles);
        const int64_t count = std::min(kVectors, vectors(i) - v), stride = row_length(i);
        const T* right = panels + v * kPanel;
        double* to = sums + row_start(i) + v * S::kLanes;
        if (count == 1) add_tile<S, 1>(left, right, rows, to, stride, ahead);
        if (count == 2) add_tile<S, 2>(left, right, rows, to, stride, ahead);
        if (count == 3) add_tile<S, 3>(left, right, rows, to, stride, ahead);
      }
    }
  }
}

// Adds the chunks' sums for the band from row `top`, and writes them with their mirror image. The
// sums are of real columns, of which a complex one has two.
template <typename T>
void write_band(double* sums, int64_t size, int64_t chunks, int64_t top, int64_t d, int parts,
                T* out) {
  const int64_t stride = row_length(top), bottom = std::min((top + kBand) / parts, d);
  double* band = sums + row_start(top);
  for (int64_t chunk = 1; chunk < chunks; ++chunk) {
    for (int64_t k = 0; k < kBand * stride; ++k) band[k] += band[chunk * size + k];
  }
  for (int64_t j = 0; j < bottom; ++j) {
    for (int64_t i = std::max(j, top / parts); i < bottom; ++i) {
      const double* from = band + (i * parts - top) * stride + j * parts;
      T *lower = out + (i * d + j) * parts, *upper = out + (j * d + i) * parts;
      if (parts == 1) {
        *lower = *upper = T(*from);
      } else {
        lower[0] = upper[0] = T(from[0] + from[stride + 1]);
        lower[1] = i == j ? 0 : T(from[1] - from[stride]);
        upper[1] = -lower[1];
      }
    }
  }
}

ffi::Error gram(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank, int64_t every,
                int64_t single, StridedBuffer a, ffi::AnyBuffer scale,
                ffi::Result<ffi::AnyBuffer> y) {
  return with_real_type(a.element_type(), Isa(isa), [&](auto zero, int parts) {
    using T = decltype(zero);
    const Batch batch(*y, batch_rank);
    const int64_t n = ceil_div(batch.dim(a, 0), every), d = batch.dim(a, 1), width = d * parts;
    const int64_t bands = ceil_div(width, kBand), size = row_start(bands * kBand);
    const int64_t members = batch.size(), row_work = width * (sizeof(T) + width / kProductsPerByte);
    const Chunks chunks(n, row_work, kRowsPerColumn * bands * kBand, kBlock);
    Scratch storage;
    double* sums = storage.get<double>(members * chunks.count * size);

    // Spare threads share a chunk, in slices of the triangle with equal areas. That changes no sum.
    const int64_t threads = thread_count(pool, members * n * row_work);
    const int64_t slices = std::min(ceil_div(threads, members * chunks.count), bands);
    auto edge = [&](double k) { return kBand * std::lround(bands * std::sqrt(k / slices)); };
    auto run = [&](int64_t task, Workspace& space) {
      const int64_t top = edge(task % slices), bottom = edge(task % slices + 1);
      const int64_t piece = task / slices;
      const int64_t member = piece / chunks.count, chunk = piece % chunks.count;
      if (top == bottom) return;
      Rows<T> in{a.matrix<T>(batch, member), batch.at<T>(scale, member), width, every};
      in.a.row_step *= every;
      auto sum = [&](auto simd) JS_LAMBDA {
        sum_chunk<decltype(simd)>(in, chunks.begin(chunk), chunks.end(chunk), top, bottom,
                                  sums + piece * size, space);
      };
      if (single) {
        with_fitting_isa<float>(Isa(isa), width, sum);
      } else {
        with_fitting_isa<T>(Isa(isa), width, sum);
      }
    };
    parallel_for<Workspace>(pool, threads, members * chunks.count * slices, run);

    auto write = [&](int64_t task, Scratch&) {
      const int64_t member = task / bands, top = (bands - 1 - task % bands) * kBand;
      write_band(sums + member * chunks.count * size, size, chunks.count, top, d, parts,
                 batch.at<T>(*y, member));
    };
    const int64_t bytes = members * chunks.count * size * sizeof(double);
    parallel_for<Scratch>(pool, thread_count(pool, bytes), members * bands, write);
  });
}

}  // namespace

JS_HANDLER(jaxsketch_gram, gram,
           bind_kernel()
               .Attr<int64_t>("every")
               .Attr<int64_t>("single")
               .Arg<StridedBuffer>()
               .Arg<ffi::AnyBuffer>()
               .Ret<ffi::AnyBuffer>());

}  // namespace jaxsketch
