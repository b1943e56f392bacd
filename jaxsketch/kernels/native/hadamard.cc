// The subsampled randomized Hadamard transform and its transpose: the twin of hadamard.py.
//
// H_n = H_{n/B} (x) H_B, so each block of B rows is transformed in cache, and its m wanted rows are
// added to an accumulator with the sign that H_{n/B} gives them. The operand is read once.
#include "hadamard_block.h"
#include "row_sums.h"

namespace jaxsketch {
namespace {

// The longer the run that is read from each row, the faster memory serves it. So a panel is as wide
// as lets its block and accumulator share this much of the L3 cache.
constexpr int64_t kWorkingSetBytes = 4 << 20;
constexpr int64_t kMinPanelBytes = 256, kMaxPanelBytes = 1024;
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
  int bits;
  int64_t threads, chunks, columns, panels, tasks;

  Plan(ffi::ThreadPool& pool, Isa isa, int64_t members, int64_t n, int64_t m, int64_t width,
       bool by_rows) {
    constexpr int64_t line = kCacheLine / sizeof(T);
    // Narrow rows share a vector, so a block has more of them.
    const int fold_bits = Panel(width, (16 << int(isa)) / sizeof(T), 0, width).fold_bits;
    bits = std::min(block_bits(m) + fold_bits, ceil_log2(n));
    bits = std::max({bits, kShuffleBits, kSlabBits + fold_bits});
    const int64_t chunk_rows = std::max({kRowsPerChunkRow * m, int64_t{4} << bits,
                                         kParallelBytes / (width * int64_t{sizeof(T)})});
    chunks = std::clamp<int64_t>(n / chunk_rows, 1, kMaxChunks);
    chunks = int64_t{1} << (ceil_log2(chunks + 1) - 1);
    threads = thread_count(pool, members * (n + m) * std::max(width, line) * sizeof(T));
    const int64_t room = kWorkingSetBytes / (m + (int64_t{1} << bits));
    const int64_t bytes =
        by_rows ? std::clamp(room, kMinPanelBytes, kMaxPanelBytes) : kPackedPanelBytes;
    columns = panel_columns(width, line, bytes / sizeof(T), ceil_div(threads, members * chunks));
    panels = ceil_div(width, columns);
    tasks = members * chunks * panels;
  }

  int64_t member(int64_t task) const { return task / panels / chunks; }
  int64_t chunk(int64_t task) const { return task / panels % chunks; }

  // The first block of a chunk.
  uint64_t boundary(const Problem<T>& p, int64_t chunk) const {
    const uint64_t first = p.start >> bits, last = (p.start + p.n - 1) >> bits;
    return first + (last - first + 1) * chunk / chunks;
  }
};

// y = S[:, start:start + n] diag(scale) x, or for the transpose x = S[:, start:start + n]^T y.
template <bool Transposed>
ffi::Error hadamard(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank, int64_t shuffle,
                    StridedBuffer operand, ffi::AnyBuffer scale, ffi::AnyBuffer start,
                    ffi::AnyBuffer seeds, ffi::AnyBuffer rows, ffi::Result<ffi::AnyBuffer> result) {
  return with_real_type(operand.element_type(), Isa(isa), [&](auto zero, int parts) {
    using T = decltype(zero);
    const ffi::AnyBuffer& tall = Transposed ? *result : ffi::AnyBuffer(operand);
    const Batch batch(*result, batch_rank);
    const int64_t n = batch.dim(tall, 0), m = batch.dim(rows, 0), width = batch.dim(tall, 1) * parts;
    auto matrix = [&](int64_t member) {
      return Transposed ? Matrix<T>{batch.at<T>(tall, member), width, 1, 1}
                        : operand.matrix<T>(batch, member);
    };
    const Plan<T> plan(pool, Isa(isa), batch.size(), n, m, width, matrix(0).by_rows());
    prefer_huge_pages(result->untyped_data(), result->size_bytes());
    const ChunkSums<T> sums(batch, *result, m * width, Transposed ? 1 : plan.chunks);

    auto run = [&](int64_t task, Workspace& space) {
      const int64_t member = plan.member(task), chunk = plan.chunk(task);
      const Problem<T> problem = {matrix(member),
                                  batch.at<T>(scale, member),
                                  batch.at<uint32_t>(seeds, member),
                                  batch.at<uint32_t>(rows, member),
                                  join_words(batch.at<uint32_t>(start, member)),
                                  n,
                                  m,
                                  shuffle != 0};
      const uint64_t first = plan.boundary(problem, chunk), last = plan.boundary(problem, chunk + 1);
      T* const flat = Transposed ? batch.at<T>(operand, member) : sums.at(member, chunk);
      with_isa<T>(Isa(isa), [&](auto simd) JS_LAMBDA {
        using S = decltype(simd);
        const Panel panel(width, S::kLanes, task % plan.panels * plan.columns, plan.columns);
        Block<S, Transposed> block(problem, panel, plan.bits, space);
        if constexpr (Transposed) {
          block.expand(first, last, flat);
        } else {
          block.sketch(first, last, flat);
        }
      });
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
