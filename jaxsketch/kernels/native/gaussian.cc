// Products with a Gaussian matrix and its transpose: the twin of `_GaussianKernel`.
//
// A patch of the matrix is drawn into the cache, multiplied by a block of the operand's rows, and
// dropped. Each entry is drawn once, however wide the operand is.
#include <numeric>

#include "matrix.h"
#include "normal_quantile.h"
#include "row_sums.h"
#include "threefry.h"

namespace jaxsketch {
namespace {

// A patch takes this many rows of the operand to this many of the result. Both are multiples of
// what NormalQuantile converts at once with the widest vectors.
constexpr int64_t kInputs = 128, kOutputs = 64;
// Spare rows keep the panels of the operand from sharing cache sets.
constexpr int64_t kPanelRows = kInputs + 2;
// The operand's rows are split into chunks with an accumulator each, for threads and to keep sums
// short. A chunk has at least this many rows for each of the result, which bounds that memory.
constexpr int64_t kRowsPerOutput = 32;
constexpr int64_t kMaxChunks = 16;
// The sums that stay in registers: this many rows, of up to this many vectors.
constexpr int kTileRows = 4, kTileVectors = 3;

// result = √m S[:, start:] diag(factor · scale) operand, or the transposed product, for one member.
template <typename T>
struct Problem {
  Matrix<T> operand;
  T* result;
  const T* scale;
  Words seed;
  uint64_t start;
  int64_t width;
  T factor;
  Isa isa;
};

struct Range {
  int64_t begin, end;

  int64_t size() const { return end - begin; }
};

struct Workspace {
  Scratch patch, panels, packed;
};

// The seeds of some columns of S.
struct ColumnSeeds {
  uint32_t low[kInputs], high[kInputs];

  ColumnSeeds(Words seed, uint64_t first, Isa isa) {
    with_isa<float>(isa, [&](auto) JS_LAMBDA {
      const Words key = seed;
      const uint32_t first_low = first, first_high = first >> 32;
      for (uint32_t j = 0; j < kInputs; ++j) {
        const uint32_t column = first_low + j;
        const Words words = threefry(key.low, key.high, column, first_high + (column < first_low));
        low[j] = words.low;
        high[j] = words.high;
      }
    });
  }
};

// Draws rows of √m S, from an even one on, in `columns` columns. One counter gives two rows.
template <typename T>
void draw(const ColumnSeeds& seeds, Range rows, int64_t columns, Isa isa, T* patch) {
  static const NormalQuantile<T> quantile;
  with_isa<T>(isa, [&](auto simd) JS_LAMBDA {
    constexpr int64_t kPiece = 64;
    for (int64_t i = rows.begin; i < rows.end; i += 2) {
      for (int64_t first = 0; first < columns; first += kPiece) {
        uint32_t words[2][kPiece];
        for (int64_t j = 0; j < kPiece; ++j) {
          const Words pair = threefry(seeds.low[first + j], seeds.high[first + j], i / 2, 0);
          words[0][j] = pair.low;
          words[1][j] = pair.high;
        }
        for (int k = 0; k < 2; ++k) {
          T* to = patch + (i + k - rows.begin) * columns + first;
          quantile.template convert<decltype(simd)>(words[k], to, kPiece);
        }
      }
    }
  });
}

// Scales some rows of the operand into panels one vector wide. A row of scale zero is left out.
template <typename S, typename T = typename S::Scalar>
JS_INLINE void fill_panels(const Problem<T>& p, Range rows, T* panels, Scratch& packed) {
  const Matrix<T> block = as_rows(p.operand.from(rows.begin, 0), rows.size(), p.width, packed);
  const int64_t width = p.width;
  for (int64_t i = 0; i < rows.size(); ++i) {
    const T factor = p.scale ? p.scale[rows.begin + i] * p.factor : p.factor;
    const T* from = block.row(i);
    for (int64_t j = 0; j < width; j += S::kLanes) {
      T* to = panels + j * kPanelRows + i * S::kLanes;
      const bool whole = factor != 0 && j + S::kLanes <= width;
      S::store(to, whole ? S::load(from + j) * factor : typename S::Vec{});
      for (int64_t k = j; !whole && factor != 0 && k < width; ++k) to[k - j] = from[k] * factor;
    }
  }
}

// The entry of a patch that takes input t to output r is at r * across + t * along.
struct Steps {
  int64_t across, along;
};

// Adds a tile's product to the first `rows` and `columns` of the result at `to`.
template <typename S, int Vectors, typename T = typename S::Scalar>
JS_INLINE void add_tile(const T* patch, Steps steps, const T* panels, int64_t inputs, T* to,
                        int64_t stride, int64_t rows, int64_t columns) {
  typename S::Vec tile[kTileRows][Vectors] = {};
  for (int64_t t = 0; t < inputs; ++t, patch += steps.along, panels += S::kLanes) {
    typename S::Vec entries[Vectors];
    JS_UNROLL for (int v = 0; v < Vectors; ++v) {
      entries[v] = S::load(panels + v * S::kLanes * kPanelRows);
    }
    JS_UNROLL for (int r = 0; r < kTileRows; ++r) {
      JS_UNROLL for (int v = 0; v < Vectors; ++v) {
        tile[r][v] += entries[v] * patch[r * steps.across];
      }
    }
  }
  T sums[kTileRows][Vectors * S::kLanes];
  JS_UNROLL for (int r = 0; r < kTileRows; ++r) {
    JS_UNROLL for (int v = 0; v < Vectors; ++v) S::store(sums[r] + v * S::kLanes, tile[r][v]);
  }
  for (int64_t r = 0; r < std::min<int64_t>(rows, kTileRows); ++r, to += stride) {
    int64_t j = 0;
    for (; j < Vectors * S::kLanes && j + S::kLanes <= columns; j += S::kLanes) {
      S::store(to + j, S::load(to + j) + S::load(sums[r] + j));
    }
    for (; j < Vectors * S::kLanes && j < columns; ++j) to[j] += sums[r][j];
  }
}

template <typename S, typename T = typename S::Scalar>
JS_INLINE void add_product(const T* patch, Steps steps, const T* panels, int64_t inputs, T* result,
                           int64_t outputs, int64_t width) {
  for (int64_t j = 0; j < width; j += kTileVectors * S::kLanes) {
    const int64_t left = width - j, vectors = ceil_div(left, S::kLanes);
    for (int64_t r = 0; r < outputs; r += kTileRows) {
      const T *entries = patch + r * steps.across, *from = panels + j * kPanelRows;
      T* to = result + r * width + j;
      for (int64_t k = 0; k < std::min<int64_t>(kTileRows, outputs - r); ++k) {
        __builtin_prefetch(to + k * width, 1);
        __builtin_prefetch(to + k * width + kTileVectors * S::kLanes - 1, 1);
      }
      if (vectors == 1) add_tile<S, 1>(entries, steps, from, inputs, to, width, outputs - r, left);
      if (vectors == 2) add_tile<S, 2>(entries, steps, from, inputs, to, width, outputs - r, left);
      if (vectors >= 3) add_tile<S, 3>(entries, steps, from, inputs, to, width, outputs - r, left);
    }
  }
}

// Sets some rows of the result to their sums over some rows of the operand.
template <typename T>
void multiply(const Problem<T>& p, bool transposed, Range inputs, Range outputs, Workspace& space) {
  T* patch = space.patch.get<T>(kInputs * kOutputs);
  T* panels = space.panels.get<T>((p.width + kCacheLine / sizeof(T)) * kPanelRows);
  // A tile may reach past the rows that are drawn.
  std::fill_n(patch, kInputs * kOutputs, T(0));
  std::fill_n(p.result + outputs.begin * p.width, outputs.size() * p.width, T(0));
  const Steps steps = transposed ? Steps{1, kOutputs} : Steps{kInputs, 1};
  for (int64_t first = inputs.begin; first < inputs.end; first += kInputs) {
    const Range in = {first, std::min(first + kInputs, inputs.end)};
    with_isa<T>(p.isa, [&](auto simd)
                           JS_LAMBDA { fill_panels<decltype(simd)>(p, in, panels, space.packed); });
    ColumnSeeds seeds(p.seed, p.start + first, p.isa);
    for (int64_t top = outputs.begin; top < outputs.end; top += kOutputs) {
      const Range out = {top, std::min(top + kOutputs, outputs.end)};
      if (transposed) seeds = ColumnSeeds(p.seed, p.start + top, p.isa);
      draw(seeds, transposed ? in : out, transposed ? kOutputs : kInputs, p.isa, patch);
      with_isa<T>(p.isa, [&](auto simd) JS_LAMBDA {
        add_product<decltype(simd)>(patch, steps, panels, in.size(), p.result + top * p.width,
                                    out.size(), p.width);
      });
    }
  }
}

// y = S[:, start:start + n] diag(scale) x, or for the transpose x = S[:, start:start + n]^T y.
template <bool Transposed>
ffi::Error gaussian(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank, StridedBuffer operand,
                    ffi::AnyBuffer scale, ffi::AnyBuffer start, ffi::AnyBuffer seeds,
                    ffi::Result<ffi::AnyBuffer> result) {
  return with_real_type(operand.element_type(), Isa(isa), [&](auto zero, int parts) {
    using T = decltype(zero);
    const Batch batch(*result, batch_rank);
    const int64_t inputs = batch.dim(operand, 0), outputs = batch.dim(*result, 0);
    const int64_t width = batch.dim(operand, 1) * parts;
    const int64_t chunk_rows = std::max(kRowsPerOutput * outputs, 8 * kInputs);
    const int64_t chunks = std::clamp<int64_t>(inputs / chunk_rows, 1, kMaxChunks);
    // Drawing an entry takes about as long as reading 16 bytes. Threads share the result in bands,
    // which changes no sum.
    const int64_t threads = thread_count(pool, batch.size() * inputs * outputs * (16 + width / 2));
    const int64_t patches = ceil_div(outputs, kOutputs);
    const int64_t bands = std::min(threads / std::gcd(threads, batch.size() * chunks), patches);
    const ChunkSums<T> sums(batch, *result, outputs * width, chunks);

    auto run = [&](int64_t task, Workspace& space) {
      const int64_t band = task % bands, chunk = task / bands % chunks,
                    member = task / bands / chunks;
      const Problem<T> problem = {operand.matrix<T>(batch, member),
                                  sums.at(member, chunk),
                                  batch.at<T>(scale, member),
                                  *batch.at<Words>(seeds, member),
                                  join_words(batch.at<uint32_t>(start, member)),
                                  width,
                                  T(1 / std::sqrt(double(Transposed ? inputs : outputs))),
                                  Isa(isa)};
      auto share = [](int64_t i, int64_t count, int64_t unit, int64_t total) {
        const int64_t units = ceil_div(total, unit);
        return Range{units * i / count * unit, std::min(units * (i + 1) / count * unit, total)};
      };
      multiply(problem, Transposed, share(chunk, chunks, kInputs, inputs),
               share(band, bands, kOutputs, outputs), space);
    };
    parallel_for<Workspace>(pool, threads, batch.size() * chunks * bands, run);
    sums.combine(pool);
  });
}

auto bind_gaussian() {
  return bind_kernel()
      .Arg<StridedBuffer>()   // operand
      .Arg<ffi::AnyBuffer>()  // scale, or an empty array
      .Arg<ffi::AnyBuffer>()  // start
      .Arg<ffi::AnyBuffer>()  // seeds
      .Ret<ffi::AnyBuffer>();
}

}  // namespace

JS_HANDLER(jaxsketch_gaussian, gaussian<false>, bind_gaussian());
JS_HANDLER(jaxsketch_gaussian_transposed, gaussian<true>, bind_gaussian());

}  // namespace jaxsketch
