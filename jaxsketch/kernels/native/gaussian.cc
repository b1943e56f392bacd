// Products with a Gaussian matrix and its transpose: the twin of `_GaussianKernel`.
//
// A patch of the matrix is drawn into the cache, multiplied by a block of the operand's rows, and
// dropped. Each entry is drawn once, however wide the operand is.
#include <numeric>

#include "normal_quantile.h"
#include "products.h"
#include "row_sums.h"
#include "threefry.h"

namespace jaxsketch {
namespace {

// A patch takes kInputs rows of the operand to this many of the result. Both are multiples of what
// NormalQuantile converts at once with the widest vectors.
constexpr int64_t kOutputs = 64;
// The operand's rows are split into chunks with an accumulator each, for threads and to keep sums
// short. A chunk has at least this many rows for each of the result, which bounds that memory.
constexpr int64_t kRowsPerOutput = 32;
constexpr int64_t kMaxChunks = 16;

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

// Sets some rows of the result to their sums over some rows of the operand.
template <typename T>
void multiply(const Problem<T>& p, bool transposed, Range inputs, Range outputs, Workspace& space) {
  T* patch = space.patch.get<T>(kInputs * kOutputs);
  T* data = space.panels.get<T>(Panels<T>::size(p.width));
  std::fill_n(p.result + outputs.begin * p.width, outputs.size() * p.width, T(0));
  const Matrix<T> left =
      transposed ? Matrix<T>{patch, 1, kOutputs, 1} : Matrix<T>{patch, kInputs, 1, 1};
  for (int64_t first = inputs.begin; first < inputs.end; first += kInputs) {
    const Range in = {first, std::min(first + kInputs, inputs.end)};
    const Panels<T> panels = {data, in.size(), p.width, p.isa};
    panels.fill(p.operand.from(first, 0), p.scale ? p.scale + first : nullptr, p.factor,
                space.packed);
    ColumnSeeds seeds(p.seed, p.start + first, p.isa);
    for (int64_t top = outputs.begin; top < outputs.end; top += kOutputs) {
      const Range out = {top, std::min(top + kOutputs, outputs.end)};
      if (transposed) seeds = ColumnSeeds(p.seed, p.start + top, p.isa);
      draw(seeds, transposed ? in : out, transposed ? kOutputs : kInputs, p.isa, patch);
      panels.add_product(left, out.size(), p.result + top * p.width, p.width);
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
