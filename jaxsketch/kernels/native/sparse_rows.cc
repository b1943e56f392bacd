// Products with a matrix that has a few entries in each row: the twin of sparse_rows.py.
//
// Each entry adds a multiple of one row to another. If rows of the tall matrix are needed about
// once, they are read where they are. If each is needed many times, the entries are first sorted
// by block of rows, and a narrow panel of each block serves them all from the cache.
#include <numeric>

#include "runtime.h"

namespace jaxsketch {
namespace {

// A block of a panel takes a quarter of a typical L2 cache.
constexpr int64_t kPanelBytes = 256;
constexpr int64_t kBlockRows = 1024;
// Entries are visited for this many outputs at a time, which stay in the L1 cache.
constexpr int64_t kGroup = 32;
// Sorting pays from this many uses of each row, unless the tall matrix fits in the cache anyway.
constexpr int64_t kFewestUses = 4;
constexpr int64_t kCachedBytes = 1 << 20;
// Sorted entries take at most this share of the tall matrix's memory, or this many bytes.
constexpr int64_t kPlanShare = 16;
constexpr int64_t kSmallPlanBytes = 8 << 20;
// Without sorting, the start of a row is prefetched this many entries before its use.
constexpr int64_t kAhead = 4;

// One member of the batch. `tall` is n x width, and `flat` is m x width.
template <typename T>
struct Problem {
  T* tall;
  T* flat;
  const T* scale;
  const uint32_t* indices;
  const void* values;
  bool double_values;
  uint32_t start;
  int64_t n, m, nonzeros, width;

  // At least n if the entry lies outside the block of rows.
  JS_INLINE int64_t row(int64_t entry) const { return uint32_t(indices[entry] - start); }

  // A row of scale zero is left out, whatever it holds.
  JS_INLINE bool counts(int64_t j) const { return j < n && (scale == nullptr || scale[j] != 0); }

  // Calls body(entry, output, row, value) for the entries of some outputs that are in the block.
  template <typename F>
  JS_INLINE void for_entries(int64_t begin, int64_t end, const F& body) const {
    for (int64_t first = begin; first < end; first += kGroup) {
      for (int64_t t = 0; t < nonzeros; ++t) {
        __builtin_prefetch(indices + (t + kAhead) * m + first);
        for (int64_t i = first; i < std::min(first + kGroup, end); ++i) {
          const int64_t entry = t * m + i, j = row(entry);
          if (!counts(j)) continue;
          const T value = double_values ? T(static_cast<const double*>(values)[entry])
                                        : T(static_cast<const float*>(values)[entry]);
          body(entry, i, j, scale ? value * scale[j] : value);
        }
      }
    }
  }
};

template <typename S, bool Transposed, typename T>
JS_INLINE void add_row(T* tall, T* flat, T value, int64_t count) {
  T* to = Transposed ? tall : flat;
  const T* from = Transposed ? flat : tall;
  int64_t c = 0;
  JS_UNROLL for (; c + S::kLanes <= count; c += S::kLanes) {
    S::store(to + c, S::load(to + c) + S::load(from + c) * value);
  }
  for (; c < count; ++c) to[c] += from[c] * value;
}

// Adds the terms of some outputs, in the columns [column, column + count).
template <bool Transposed, typename T>
void add_in_place(const Problem<T>& problem, Isa isa, int64_t begin, int64_t end, int64_t column,
                  int64_t count) {
  with_isa<T>(isa, [&](auto simd) JS_LAMBDA {
    const Problem<T> p = problem;
    const int64_t last = p.nonzeros * p.m - 1;
    const int64_t fetched = std::min<int64_t>(count, 16 * kCacheLine / sizeof(T));
    p.for_entries(begin, end, [&](int64_t entry, int64_t i, int64_t j, T value) JS_LAMBDA {
      const int64_t next = std::min(p.row(std::min(entry + kAhead, last)), p.n - 1);
      for (int64_t c = 0; c < fetched; c += kCacheLine / sizeof(T)) {
        __builtin_prefetch(p.tall + next * p.width + column + c, Transposed);
      }
      add_row<decltype(simd), Transposed>(p.tall + j * p.width + column,
                                          p.flat + i * p.width + column, value, count);
    });
  });
}

// The entries of the outputs [begin, end), sorted by block of rows.
template <typename T>
struct Plan {
  struct Entry {
    uint32_t output, row;  // Counted from `begin`, and from the start of the block.
    T value;
  };
  int64_t begin, end;
  Entry* entries;
  int64_t* ends;  // Of each block's entries.

  void sort(const Problem<T>& p) {
    const int64_t blocks = ceil_div(p.n, kBlockRows);
    std::fill_n(ends, blocks + 1, 0);
    for (int64_t t = 0; t < p.nonzeros; ++t) {
      for (int64_t entry = t * p.m + begin; entry < t * p.m + end; ++entry) {
        if (p.counts(p.row(entry))) ++ends[p.row(entry) / kBlockRows + 1];
      }
    }
    std::partial_sum(ends, ends + blocks, ends);
    p.for_entries(begin, end, [&](int64_t, int64_t i, int64_t j, T value) {
      entries[ends[j / kBlockRows]++] = {uint32_t(i - begin), uint32_t(j % kBlockRows), value};
    });
  }
};

// Copies some rows of a panel out of a matrix, or back into it.
template <bool Back, typename T>
JS_INLINE void copy_panel(T* matrix, int64_t width, int64_t rows, int64_t count, T* panel) {
  constexpr int64_t kColumns = kPanelBytes / sizeof(T);
  for (int64_t row = 0; row < rows; ++row, matrix += width, panel += kColumns) {
    for (int64_t c = 0; c < count; c += kCacheLine / sizeof(T)) {
      __builtin_prefetch(matrix + 2 * kAhead * width + c, Back, 2);
    }
    T *to = Back ? matrix : panel, *from = Back ? panel : matrix;
    if (count == kColumns) {
      std::memcpy(to, from, kPanelBytes);
      continue;
    }
    if (!Back) std::memset(to, 0, kPanelBytes);
    std::copy_n(from, count, to);
  }
}

template <bool Transposed, typename T>
void add_panel(const Problem<T>& p, const Plan<T>& plan, Isa isa, int64_t column,
               Scratch& scratch) {
  constexpr int64_t kColumns = kPanelBytes / sizeof(T);
  const int64_t count = std::min(kColumns, p.width - column), outputs = plan.end - plan.begin;
  T* const block = scratch.get<T>((kBlockRows + outputs) * kColumns);
  T* const sums = block + kBlockRows * kColumns;
  T* const flat = p.flat + plan.begin * p.width + column;
  with_isa<T>(isa, [&](auto simd) JS_LAMBDA {
    copy_panel<false>(flat, p.width, outputs, count, sums);
    const auto* entry = plan.entries;
    for (int64_t first = 0; first < p.n; first += kBlockRows) {
      const int64_t rows = std::min(kBlockRows, p.n - first);
      T *tall = p.tall + first * p.width + column, *from = block, *to = sums;
      copy_panel<false>(tall, p.width, rows, count, block);
      for (const auto* end = plan.entries + plan.ends[first / kBlockRows]; entry < end; ++entry) {
        add_row<decltype(simd), Transposed>(from + entry->row * kColumns,
                                            to + entry->output * kColumns, entry->value, kColumns);
      }
      if (Transposed) copy_panel<true>(tall, p.width, rows, count, block);
    }
    if (!Transposed) copy_panel<true>(flat, p.width, outputs, count, sums);
  });
}

template <bool Transposed, typename T>
void add_sorted(const Problem<T>& p, Isa isa, ffi::ThreadPool& pool, int64_t threads) {
  using Entry = typename Plan<T>::Entry;
  constexpr int64_t kColumns = kPanelBytes / sizeof(T);
  const int64_t budget = std::max<int64_t>(p.n * p.width * sizeof(T) / kPlanShare, kSmallPlanBytes);
  const int64_t passes = ceil_div(p.m * (p.nonzeros * sizeof(Entry)), budget);
  const int64_t outputs = ceil_div(p.m, passes), panels = ceil_div(p.width, kColumns);
  Scratch entries, ends;
  for (int64_t begin = 0; begin < p.m; begin += outputs) {
    Plan<T> plan = {begin, std::min(begin + outputs, p.m), entries.get<Entry>(outputs * p.nonzeros),
                    ends.get<int64_t>(ceil_div(p.n, kBlockRows) + 1)};
    plan.sort(p);
    parallel_for<Scratch>(pool, threads, panels, [&](int64_t panel, Scratch& scratch) {
      add_panel<Transposed>(p, plan, isa, panel * kColumns, scratch);
    });
  }
}

// y = S[:, start:start + n] diag(scale) x, or for the transpose x = S[:, start:start + n]^T y.
template <bool Transposed>
ffi::Error sparse_rows(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank,
                       ffi::AnyBuffer operand, ffi::AnyBuffer scale, ffi::AnyBuffer start,
                       ffi::AnyBuffer indices, ffi::AnyBuffer values,
                       ffi::Result<ffi::AnyBuffer> result) {
  if (values.element_type() != ffi::F32 && values.element_type() != ffi::F64) {
    return ffi::Error::InvalidArgument("jaxsketch: a sketch's values must be float32 or float64");
  }
  return with_real_type(operand.element_type(), Isa(isa), [&](auto zero, int parts) {
    using T = decltype(zero);
    const ffi::AnyBuffer& tall = Transposed ? *result : operand;
    const ffi::AnyBuffer& flat = Transposed ? operand : *result;
    const Batch batch(*result, batch_rank);
    const int64_t n = batch.dim(tall, 0), m = batch.dim(flat, 0), nonzeros = batch.dim(indices, 0);
    const int64_t width = batch.dim(tall, 1) * parts, row_bytes = width * sizeof(T);
    const int64_t threads = thread_count(pool, batch.size() * m * nonzeros * row_bytes);
    auto problem = [&](int64_t member) {
      return Problem<T>{batch.at<T>(tall, member),
                        batch.at<T>(flat, member),
                        batch.at<T>(scale, member),
                        batch.at<uint32_t>(indices, member),
                        batch.at<char>(values, member),
                        values.element_type() == ffi::F64,
                        *batch.at<uint32_t>(start, member),
                        n,
                        m,
                        nonzeros,
                        width};
    };
    prefer_huge_pages(result->untyped_data(), result->size_bytes());
    char* const bytes = static_cast<char*>(result->untyped_data());
    const int64_t size = result->size_bytes();
    parallel_for<Scratch>(pool, threads, ceil_div(size, kHugePage), [&](int64_t page, Scratch&) {
      const int64_t first = page * kHugePage;
      std::memset(bytes + first, 0, std::min<int64_t>(kHugePage, size - first));
    });

    const bool large = n * row_bytes > kCachedBytes && row_bytes > kPanelBytes;
    if (large && m * nonzeros >= kFewestUses * n) {
      for (int64_t member = 0; member < batch.size(); ++member) {
        add_sorted<Transposed>(problem(member), Isa(isa), pool, threads);
      }
      return;
    }
    // Threads must not write to the same place: they share out outputs, or else whole panels.
    const int64_t panel = kPanelBytes / sizeof(T);
    const int64_t columns = Transposed ? ceil_div(width, threads * panel) * panel : width;
    const int64_t outputs = Transposed ? m : ceil_div(m, 4 * threads * kGroup) * kGroup;
    const int64_t pieces = Transposed ? ceil_div(width, columns) : ceil_div(m, outputs);
    parallel_for<Scratch>(pool, threads, batch.size() * pieces, [&](int64_t task, Scratch&) {
      const int64_t begin = Transposed ? 0 : task % pieces * outputs;
      const int64_t column = Transposed ? task % pieces * columns : 0;
      add_in_place<Transposed>(problem(task / pieces), Isa(isa), begin,
                               std::min(begin + outputs, m), column,
                               std::min(columns, width - column));
    });
  });
}

auto bind_sparse_rows() {
  return bind_kernel()
      .Arg<ffi::AnyBuffer>()  // operand
      .Arg<ffi::AnyBuffer>()  // scale, or an empty array
      .Arg<ffi::AnyBuffer>()  // start
      .Arg<ffi::AnyBuffer>()  // indices
      .Arg<ffi::AnyBuffer>()  // values
      .Ret<ffi::AnyBuffer>();
}

}  // namespace

JS_HANDLER(jaxsketch_sparse_rows, sparse_rows<false>, bind_sparse_rows());
JS_HANDLER(jaxsketch_sparse_rows_transposed, sparse_rows<true>, bind_sparse_rows());

}  // namespace jaxsketch
