// The subsampled randomized Hadamard transform and its transpose: the twin of hadamard.py.
//
// H_n = H_{n/B} (x) H_B, so each block of B rows is transformed in cache, and its m wanted rows are
// added to an accumulator with the sign that H_{n/B} gives them. The operand is read once.
#include "hadamard_block.h"
#include "row_sums.h"

namespace jaxsketch {
namespace {

// A panel is as wide as lets its block and accumulator share this much of the L3 cache, but not so
// narrow that reading a row's part of it wastes memory bandwidth.
constexpr int64_t kWorkingSetBytes = 3 << 20;
constexpr int64_t kMaxPanelBytes = 1024;
// Memory serves an aligned pair of cache lines about as well as a long run, and better than anything
// in between. So where rows consist of such pairs, a panel is one, unless a wide one is this small.
constexpr int64_t kPairBytes = 2 * kCacheLine;
constexpr int64_t kSmallWorkingSetBytes = 3 << 19;
// Rows are split into chunks with an accumulator each. A chunk has at least this many times m
// rows, which bounds that memory. The split depends on shapes alone, so the sums, and with them
// the rounding, are the same for any number of threads.
constexpr int64_t kRowsPerChunkRow = 32;
constexpr int64_t kMaxChunks = 32;

// A block of 2m rows balances its butterflies against the accumulation. From 2^12 rows on, a tile
// crowds the L2 cache, so the block grows more slowly than m.
int block_bits(int64_t m) {
  const int bits = ceil_log2(m);
  return std::max({std::min(bits + 1, 12), std::min(bits, 13), std::min(bits - 1, 16)});
}

// The split of one call into tasks: batch member x chunk of blocks x panel of columns.
template <typename T>
struct Plan {
  int bits;
  bool pairs;
  int64_t threads, chunks, columns, panels, tasks;

  Plan(ffi::ThreadPool& pool, int64_t members, int64_t n, int64_t m, int64_t width, bool reading) {
    constexpr int64_t line = kCacheLine / sizeof(T);
    // Narrow rows share a slot, so a block can have more of them.
    const int fold_bits = std::max(ceil_log2(line) - ceil_log2(width), 0);
    bits = block_bits(m) + std::min(fold_bits, 2);
    bits = std::max(std::min(bits, ceil_log2(n)), kShuffleBits);
    const int64_t chunk_rows = std::max({kRowsPerChunkRow * m, int64_t{4} << bits,
                                         kParallelBytes / (width * int64_t{sizeof(T)})});
    chunks = std::clamp<int64_t>(n / chunk_rows, 1, kMaxChunks);
    chunks = int64_t{1} << (ceil_log2(chunks + 1) - 1);
    threads = thread_count(pool, members * (n + m) * std::max(width, line) * sizeof(T));
    const int64_t slots = m + (int64_t{1} << bits), row_bytes = width * sizeof(T);
    pairs = reading && row_bytes % kPairBytes == 0 && row_bytes > kPairBytes &&
            slots * std::min(row_bytes, kMaxPanelBytes) > kSmallWorkingSetBytes;
    const int64_t bytes =
        pairs ? kPairBytes : std::clamp(kWorkingSetBytes / slots, kPairBytes, kMaxPanelBytes);
    columns = panel_columns(width, line, bytes / sizeof(T), ceil_div(threads, members * chunks));
    panels = ceil_div(width, columns);
    tasks = members * chunks * panels;
  }

  int64_t member(int64_t task) const { return task / panels / chunks; }
  int64_t chunk(int64_t task) const { return task / panels % chunks; }

  // By how many columns to turn the panels, so that they start where the pairs do.
  int64_t shift(const Problem<T>& p) const {
    const bool straddles = reinterpret_cast<uintptr_t>(p.tall) % kPairBytes == kCacheLine;
    return pairs && straddles ? kCacheLine / sizeof(T) : 0;
  }

  // The first block of a chunk.
  uint64_t boundary(const Problem<T>& p, int64_t chunk) const {
    const uint64_t first = p.start >> bits, last = (p.start + p.n - 1) >> bits;
    return first + (last - first + 1) * chunk / chunks;
  }
};

// y = S[:, start:start + n] diag(scale) x, or for the transpose x = S[:, start:start + n]^T y.
template <bool Transposed>
ffi::Error hadamard(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank, int64_t shuffle,
                    ffi::AnyBuffer operand, ffi::AnyBuffer scale, ffi::AnyBuffer start,
                    ffi::AnyBuffer seeds, ffi::AnyBuffer rows, ffi::Result<ffi::AnyBuffer> result) {
  return with_real_type(operand.element_type(), Isa(isa), [&](auto zero, int parts) {
    using T = decltype(zero);
    const ffi::AnyBuffer& tall = Transposed ? *result : operand;
    const Batch batch(*result, batch_rank);
    const int64_t n = batch.dim(tall, 0), m = batch.dim(rows, 0), width = batch.dim(tall, 1) * parts;
    const Plan<T> plan(pool, batch.size(), n, m, width, !Transposed);
    prefer_huge_pages(result->untyped_data(), result->size_bytes());
    const ChunkSums<T> sums(batch, *result, m * width, Transposed ? 1 : plan.chunks);

    auto run = [&](int64_t task, Workspace& space) {
      const int64_t member = plan.member(task), chunk = plan.chunk(task);
      const Problem<T> problem = {batch.at<T>(tall, member),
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
        Panel panel(width, S::kLanes, task % plan.panels * plan.columns, plan.columns);
        panel.shift = plan.shift(problem);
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
      .Arg<ffi::AnyBuffer>()  // operand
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
