// The subsampled randomized Hadamard transform and its transpose: the twin of hadamard.py.
//
// H_n = H_{n/B} (x) H_B, so each block of B rows is transformed in cache, and its m wanted rows are
// added to an accumulator with the sign that H_{n/B} gives them. The operand is read once.
#include "hadamard_slabs.h"
#include "hadamard_strips.h"
#include "hadamard_trials.h"
#include "row_sums.h"

namespace jaxsketch {
namespace {

// Memory serves a long run of each row far faster than a short one. So a panel is wide if its block
// and sums then fit in this much of the L3 cache. Otherwise the cache matters more.
constexpr int64_t kWorkingSetBytes = 6 << 20;
constexpr int64_t kWidePanelBytes = 1024, kSlimPanelBytes = 256;
// Columns are read at full speed however few they are, and a packed stretch stays in the L2 cache.
constexpr int64_t kPackedPanelBytes = 128;
// Rows are split into chunks with an accumulator each. A chunk has at least this many times m
// rows, which bounds that memory. The split depends on shapes alone, so the sums, and with them
// the rounding, are the same for any number of threads.
constexpr int64_t kRowsPerChunkRow = 32;
constexpr int64_t kMaxChunks = 32;

// A block of 2m rows balances its butterflies against the accumulation. From 2^11 rows on, it takes
// another pass and crowds the cache, so it grows more slowly than m.
int block_bits(int64_t m) {
  const int bits = ceil_log2(m);
  return std::max({std::min(bits + 1, 11), std::min(bits, 13), std::min(bits - 1, 16)});
}

// The split of one call into tasks: batch member x chunk of blocks x panel of columns.
template <typename T>
struct Plan {
  static constexpr int64_t kSize = sizeof(T), kLine = kCacheLine / kSize;
  int bits;
  bool short_runs;
  int64_t threads, chunks, columns, panels, tasks;

  Plan(ffi::ThreadPool& pool, int64_t lanes, int64_t members, int64_t n, int64_t m, int64_t width,
       bool by_rows) {
    // Narrow rows share a vector, so a block has more of them.
    const int fold_bits = Block<T>::fold_bits_for(width, lanes);
    bits = std::min(block_bits(m) + fold_bits, ceil_log2(n));
    auto fits_wide = [&](int bits) {
      return (m + (int64_t{1} << bits)) * std::min(width * kSize, kWidePanelBytes) <=
             kWorkingSetBytes;
    };
    if (by_rows && bits > 0 && !fits_wide(bits) && fits_wide(bits - 1)) --bits;
    short_runs = by_rows && !fits_wide(bits) && width * kSize > kSlimPanelBytes;
    bits = std::max({bits, kShuffleBits, kSlabBits + fold_bits});
    const int64_t chunk_rows =
        std::max({kRowsPerChunkRow * m, int64_t{4} << bits, kParallelBytes / (width * kSize)});
    chunks = std::clamp<int64_t>(n / chunk_rows, 1, kMaxChunks);
    chunks = int64_t{1} << (ceil_log2(chunks + 1) - 1);

    threads = thread_count(pool, members * (n + m) * std::max(width, kLine) * kSize);
    const int64_t bytes = !by_rows     ? kPackedPanelBytes
                          : short_runs ? kSlimPanelBytes
                                       : kWidePanelBytes;
    columns = panel_columns(width, kLine, bytes / kSize, ceil_div(threads, members * chunks));
    panels = ceil_div(width, columns);
    tasks = members * chunks * panels;
  }

  // The first column of a panel. Panels meet where a pair of cache lines begins, if that is the
  // same column in every row, so that no two of them fetch the same memory.
  int64_t edge(const Problem<T>& p, int64_t panel) const {
    if (panel == 0 || panel == panels) return panel == 0 ? 0 : p.width;
    constexpr int64_t kPair = 2 * kLine;
    const bool regular = p.tall.by_rows() && p.tall.row_step % kPair == 0 && columns > kPair;
    const int64_t skew = reinterpret_cast<uintptr_t>(p.tall.data) / kSize % kPair;
    return panel * columns - (regular ? skew : 0);
  }

  // The first block of a chunk.
  uint64_t boundary(const Problem<T>& p, int64_t chunk) const {
    const uint64_t first = p.start >> bits, last = (p.start + p.n - 1) >> bits;
    return first + (last - first + 1) * chunk / chunks;
  }
};

struct Workspace {
  BlockSpace block;
  RowSpace rows;
};

// Takes the blocks [first, last) of the operand to `flat`, or the reverse.
template <bool Transposed, typename T>
void run_blocks(const Block<T>& block, uint64_t first, uint64_t last, T* flat, Isa isa,
                bool short_runs, RowSpace& space) {
  for (uint64_t number = first; number < last; ++number) {
    auto slabs = [&](auto simd) JS_LAMBDA {
      Slabs<decltype(simd), Transposed>(block, short_runs, space).transform(number);
    };
    auto strips = [&](auto simd) JS_LAMBDA {
      Strips<decltype(simd), Transposed>(block, flat)
          .transform(number, number == first, number + 1 == last);
    };
    if (Transposed) with_isa<T>(isa, strips);
    with_isa<T>(isa, slabs);
    if (!Transposed) with_isa<T>(isa, strips);
  }
}

// Sketches a batch of problems that differ only in their draws.
template <typename T, typename F>
void run_trials(ffi::ThreadPool& pool, Isa isa, int64_t members, const F& problem, T* result) {
  const Problem<T> p = problem(0);
  auto run = [&](int64_t member, TrialSpace& space) {
    T* const to = result + member * p.m * p.width;
    with_isa<T>(isa, [&](auto simd) JS_LAMBDA {
      if (p.shuffle) return Trial<decltype(simd), true>(problem(member), space).sketch(to);
      Trial<decltype(simd), false>(problem(member), space).sketch(to);
    });
  };
  const int64_t bytes = members * (p.n + p.m) * p.width * sizeof(T);
  parallel_for<TrialSpace>(pool, thread_count(pool, bytes), members, run);
}

// y = S[:, start:start + n] diag(scale) x, or for the transpose x = S[:, start:start + n]^T y.
template <bool Transposed>
ffi::Error hadamard(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank, int64_t shuffle,
                    StridedBuffer operand, ffi::AnyBuffer scale, ffi::AnyBuffer start,
                    ffi::AnyBuffer seeds, ffi::AnyBuffer rows, ffi::Result<ffi::AnyBuffer> result) {
  return with_real_type(operand.element_type(), Isa(isa), [&](auto zero, int parts) {
    using T = decltype(zero);
    const ffi::AnyBuffer& tall = Transposed ? *result : ffi::AnyBuffer(operand);
    const Batch batch(*result, batch_rank);
    const int64_t n = batch.dim(tall, 0), m = batch.dim(rows, 0);
    const int64_t width = batch.dim(tall, 1) * parts;
    auto matrix = [&](int64_t member) {
      return Transposed ? Matrix<T>{batch.at<T>(tall, member), width, 1, 1}
                        : operand.matrix<T>(batch, member);
    };
    auto problem_of = [&](int64_t member) {
      return Problem<T>{matrix(member),
                        batch.at<T>(scale, member),
                        batch.at<uint32_t>(seeds, member),
                        batch.at<uint32_t>(rows, member),
                        join_words(batch.at<uint32_t>(start, member)),
                        n,
                        m,
                        width,
                        shuffle != 0};
    };
    const bool only_draws_differ =
        matrix(0).data == matrix(batch.size() - 1).data && start.element_count() == 2;
    if (!Transposed && only_draws_differ && suits_trials(problem_of(0), batch.size())) {
      return run_trials(pool, Isa(isa), batch.size(), problem_of, batch.at<T>(*result, 0));
    }
    const int64_t lanes = (16 << isa) / sizeof(T);
    const Plan<T> plan(pool, lanes, batch.size(), n, m, width, matrix(0).by_rows());
    prefer_huge_pages(result->untyped_data(), result->size_bytes());
    const ChunkSums<T> sums(batch, *result, m * width, Transposed ? 1 : plan.chunks);

    auto run = [&](int64_t task, Workspace& space) {
      const int64_t panel = task % plan.panels, chunk = task / plan.panels % plan.chunks;
      const int64_t member = task / plan.panels / plan.chunks;
      const Problem<T> problem = problem_of(member);
      const int64_t column = plan.edge(problem, panel);
      const Block<T> block(problem, lanes, column, plan.edge(problem, panel + 1) - column,
                           plan.bits, space.block);
      T* const flat = Transposed ? batch.at<T>(operand, member) : sums.at(member, chunk);
      run_blocks<Transposed>(block, plan.boundary(problem, chunk),
                             plan.boundary(problem, chunk + 1), flat, Isa(isa), plan.short_runs,
                             space.rows);
    };
    parallel_for<Workspace>(pool, plan.threads, plan.tasks, run);
    sums.combine(pool);
  });
}

auto bind_hadamard() {
  return bind_kernel()
      .Attr<int64_t>("shuffle")
      .Arg<StridedBuffer>()   // operand, which for the transpose is row-major
      .Arg<ffi::AnyBuffer>()  // scale, or an empty array
      .Arg<ffi::AnyBuffer>()  // start
      .Arg<ffi::AnyBuffer>()  // seeds
      .Arg<ffi::AnyBuffer>()  // rows
      .Ret<ffi::AnyBuffer>();
}

}  // namespace

JS_HANDLER(jaxsketch_hadamard, hadamard<false>, bind_hadamard());
JS_HANDLER(jaxsketch_hadamard_transposed, hadamard<true>, bind_hadamard());

}  // namespace jaxsketch
