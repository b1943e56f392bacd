// Products with a sparse sign matrix and its transpose: the twin of sparse_sign.py.
//
// The arithmetic is trivial, so the order of memory accesses decides the speed. There are three:
//   scatter  streams the operand and adds each row to its outputs. Best while those fit in cache.
//   sorted   visits the operand's rows in the order of their outputs, so each is written once.
//   packed   does the same on a copy of a narrow panel, which stays in cache while each of its rows
//            is read several times, and sums in registers.
// The choice and the order of all sums depend on shapes alone, never on the number of threads.
#include <cmath>

#include "runtime.h"
#include "sparse_sign_layout.h"

namespace jaxsketch {
namespace {

static int64_t tune(const char* name, int64_t value) { const char* s = getenv(name); return s ? atoll(s) : value; }

enum class Order { kScatter, kSorted, kPacked };

// Rows are split into segments with an accumulator each, for threads and to keep sums short. A
// segment has at least this many times m rows, which bounds that memory.
constexpr int64_t kRowsPerSegmentRow = 32;
constexpr int64_t kMaxSegments = 256;
// The most vectors in a packed panel: their sums must fit in registers.
constexpr int kMaxPanel = 8;
// The most entries that are sorted at once.
constexpr int64_t kMaxEntries = 1 << 21;
// How far ahead rows are prefetched.
#define kAheadBytes tune("S_AHEAD", 4096)

struct Workspace {
  Scratch drawn, sorted, ends, panel;
};

// Some rows and columns of one member of the batch. Both matrices have rows `stride` apart.
template <typename T>
struct Task {
  T* tall;
  T* flat;
  const T* scale;
  const uint32_t* seed;
  uint64_t start;
  int64_t n, m, nonzeros, width, stride;
  Isa isa;

  T normalisation() const { return T(1 / std::sqrt(static_cast<double>(nonzeros))); }

  // The entries of `count` columns, in groups of kDrawn. Entry t of column i is at `place(i, t)`.
  const uint32_t* draw(int64_t first, int64_t count, Workspace& space) const {
    uint32_t* entries = space.drawn.get<uint32_t>(place(count + kDrawn, 0) + 2 * kDrawn);
    with_isa<T>(isa, [&](auto) JS_LAMBDA {
      for (int64_t i = 0; i < count; i += kDrawn) {
        draw_columns(seed, start + first + i, m, nonzeros, entries + place(i, 0));
      }
    });
    return entries;
  }

  JS_INLINE int64_t place(uint64_t i, int64_t t) const {
    return (i / kDrawn * nonzeros + t) * kDrawn + i % kDrawn;
  }

  // The widest instructions whose vectors a row fills.
  Isa row_isa() const {
    const int64_t bytes = width * sizeof(T);
    return std::min(isa, bytes >= 64 ? Isa::kAvx512 : bytes >= 32 ? Isa::kAvx2 : Isa::kBaseline);
  }

  int64_t rows_ahead() const {
    return std::clamp<int64_t>(kAheadBytes / (width * sizeof(T)), 1, 32);
  }
};

// to += factor * from, while the row `next` is prefetched.
template <typename S, typename T = typename S::Scalar>
JS_INLINE void add_row(T* to, const T* from, T factor, int64_t width, const T* next) {
  const int64_t last = width - S::kLanes;
  if (last < 0) {
    JS_UNROLL for (int c = 0; c < S::kLanes - 1; ++c) {
      if (c < width) to[c] += from[c] * factor;
    }
    return;
  }
  // The last vector may overlap the one before, so it is computed first and stored last.
  const auto tail = S::load(to + last) + S::load(from + last) * factor;
  for (int64_t c = 0; c < last; c += S::kLanes) {
    __builtin_prefetch(next + c);
    S::store(to + c, S::load(to + c) + S::load(from + c) * factor);
  }
  __builtin_prefetch(next + width - 1);
  S::store(to + last, tail);
}

// Goes through the rows of `tall` in order, and adds each to its rows of `flat`, or the reverse.
template <bool Transposed, typename T>
void stream(const Task<T>& task, Workspace& space) {
  constexpr int64_t kRows = 4 * kDrawn;
  const int64_t ahead = ceil_div(task.rows_ahead(), task.nonzeros);
  for (int64_t first = 0; first < task.n; first += kRows) {
    const int64_t count = std::min(kRows, task.n - first);
    const uint32_t* entries = task.draw(first, count, space);
    with_isa<T>(task.row_isa(), [&](auto simd) JS_LAMBDA {
      using S = decltype(simd);
      const Task<T> p = task;
      const T normalisation = p.normalisation();
      for (int64_t i = 0; i < count; ++i) {
        T* row = p.tall + (first + i) * p.stride;
        const T factor = p.scale ? p.scale[first + i] * normalisation : normalisation;
        const uint32_t* now = entries + p.place(i, 0);
        const uint32_t* later = entries + p.place(std::min(i + ahead, count - 1), 0);
        if (Transposed) std::fill_n(row, p.width, T(0));
        for (int64_t t = 0; t < p.nonzeros * kDrawn; t += kDrawn) {
          T* other = p.flat + (now[t] >> 1) * p.stride;
          add_row<S>(Transposed ? row : other, Transposed ? other : row,
                     factor * sign_of<T>(now[t]), p.width, p.flat + (later[t] >> 1) * p.stride);
        }
      }
    });
  }
}

// The entries of a chunk of columns, row by row. Those of row r end at ends[r].
struct Chunk {
  int64_t first, count;
  const uint32_t* entries;
  const uint32_t* ends;
};

// Room past the last entry, for prefetching.
constexpr int64_t kSlack = 64;

template <typename T>
Chunk sort_chunk(const Task<T>& p, int64_t first, int64_t count, Workspace& space) {
  const uint32_t* drawn = p.draw(first, count, space);
  const int64_t total = count * p.nonzeros;
  uint32_t* __restrict sorted = space.sorted.get<uint32_t>(total + kSlack);
  uint32_t* __restrict ends = space.ends.get<uint32_t>(p.m + 1);
  auto each = [&](auto visit) JS_LAMBDA {
    for (int64_t base = 0; base < count; base += kDrawn) {
      const int64_t size = std::min(kDrawn, count - base);
      for (int64_t t = 0; t < p.nonzeros; ++t) {
        const uint32_t* from = drawn + p.place(base, t);
        for (int64_t i = 0; i < size; ++i) visit(base + i, from[i]);
      }
    }
  };
  std::fill_n(ends, p.m + 1, 0);
  each([&](uint32_t, uint32_t entry) JS_LAMBDA { ++ends[(entry >> 1) + 1]; });
  for (int64_t r = 0; r < p.m; ++r) ends[r + 1] += ends[r];
  each([&](uint32_t i, uint32_t entry) JS_LAMBDA {
    sorted[ends[entry >> 1]++] = i << 1 | (entry & 1);
  });
  std::fill_n(sorted + total, kSlack, 0);
  return {first, count, sorted, ends};
}

template <typename S, typename T = typename S::Scalar>
JS_INLINE void add_sorted(const Task<T> p, const Chunk chunk) {
  const T* tall = p.tall + chunk.first * p.stride;
  const T normalisation = p.normalisation();
  const int64_t ahead = p.rows_ahead();
  for (int64_t r = 0, e = 0; r < p.m; ++r) {
    T* to = p.flat + r * p.stride;
    if (chunk.first == 0) std::fill_n(to, p.width, T(0));
    for (const int64_t end = chunk.ends[r]; e < end; ++e) {
      const uint32_t entry = chunk.entries[e];
      T factor = normalisation * sign_of<T>(entry);
      if (p.scale) factor *= p.scale[chunk.first + (entry >> 1)];
      add_row<S>(to, tall + (entry >> 1) * p.stride, factor, p.width,
                 tall + (chunk.entries[e + ahead] >> 1) * p.stride);
    }
  }
}

// The V vectors from `column` on. The last steps back if it would pass the end of the row.
template <typename S, int V, typename T = typename S::Scalar>
JS_INLINE void add_panel(const Task<T> p, const Chunk chunk, int64_t column, Workspace& space) {
  using Vec = typename S::Vec;
  constexpr int kPerLine = kCacheLine / sizeof(Vec);
  const int64_t kAhead = tune("S_PA", 8), kGather = tune("S_GA", 8);
  const int64_t last = std::min((V - 1) * int64_t{S::kLanes}, p.width - S::kLanes - column);
  auto offset = [last](int v) JS_LAMBDA { return v == V - 1 ? last : v * S::kLanes; };

  Vec* __restrict panel = space.panel.get<Vec>(chunk.count * V);
  const T normalisation = p.normalisation();
  const T* from = p.tall + chunk.first * p.stride + column;
  for (int64_t i = 0; i < chunk.count; ++i, from += p.stride) {
    const T factor = p.scale ? p.scale[chunk.first + i] * normalisation : normalisation;
    __builtin_prefetch(from + kAhead * p.stride + last + S::kLanes - 1);
    JS_UNROLL for (int v = 0; v < V; ++v) {
      if (v % kPerLine == 0) __builtin_prefetch(from + kAhead * p.stride + offset(v));
      panel[i * V + v] = S::load(from + offset(v)) * factor;
    }
  }

  T* to = p.flat + column;
  for (int64_t r = 0, e = 0; r < p.m; ++r, to += p.stride) {
    Vec sums[V] = {};
    JS_UNROLL for (int v = 0; v < V; v += kPerLine) __builtin_prefetch(to + 4 * p.stride + offset(v));
    for (const int64_t end = chunk.ends[r]; e < end; ++e) {
      const Vec* row = panel + int64_t{chunk.entries[e] >> 1} * V;
      const Vec* next = panel + int64_t{chunk.entries[e + kGather] >> 1} * V;
      const T sign = sign_of<T>(chunk.entries[e]);
      JS_UNROLL for (int v = 0; v < V; ++v) {
        if (v % kPerLine == 0) __builtin_prefetch(next + v);
        sums[v] += row[v] * sign;
      }
    }
    if (chunk.first > 0) {
      JS_UNROLL for (int v = 0; v < V; ++v) sums[v] += S::load(to + offset(v));
    }
    JS_UNROLL for (int v = 0; v < V; ++v) S::store(to + offset(v), sums[v]);
  }
}

template <typename S, int V = kMaxPanel, typename T = typename S::Scalar>
JS_INLINE void add_panel_of(int64_t vectors, const Task<T>& p, const Chunk& chunk, int64_t column,
                            Workspace& space) {
  if (vectors == V) return add_panel<S, V>(p, chunk, column, space);
  if constexpr (V > 1) add_panel_of<S, V - 1>(vectors, p, chunk, column, space);
}

template <typename S, typename T = typename S::Scalar>
JS_INLINE void add_packed(const Task<T>& p, const Chunk& chunk, Workspace& space) {
  // Even panels, so that the last has a neighbour of its own to overlap.
  const int64_t vectors = ceil_div(p.width, S::kLanes), panels = ceil_div(vectors, tune("S_V", kMaxPanel));
  for (int64_t i = 0; i < panels; ++i) {
    const int64_t begin = vectors * i / panels, end = vectors * (i + 1) / panels;
    add_panel_of<S>(end - begin, p, chunk, begin * S::kLanes, space);
  }
}

// The split of one call into tasks: batch member x segment of rows x group of columns.
template <typename T>
struct Plan {
  static constexpr int64_t kLine = kCacheLine / sizeof(T);
  Order order;
  int64_t chunk_rows, threads, segments, groups, tasks;

  Plan(ffi::ThreadPool& pool, int64_t members, int64_t n, int64_t m, int64_t width,
       int64_t nonzeros) {
    const int64_t row_bytes = width * sizeof(T), flat_bytes = m * row_bytes;
    order = Order::kScatter;
    if (nonzeros > 2 && width >= kLine && n * nonzeros >= m) {
      order = Order::kPacked;
    } else if (row_bytes >= 512 && flat_bytes > (4 << 20)) {
      order = Order::kSorted;
    }
    order = Order(tune("S_ORDER", int(order)));
    chunk_rows = order == Order::kSorted ? kMaxEntries : tune("S_ROWS", std::max<int64_t>(2 * m, 1024));
    chunk_rows = std::max<int64_t>(std::min(chunk_rows, kMaxEntries / nonzeros), 1);

    const int64_t work = std::max(row_bytes, kCacheLine) * nonzeros;
    const int64_t segment_rows = std::max(kRowsPerSegmentRow * m, kParallelBytes / work);
    segments = std::clamp<int64_t>(n / segment_rows, 1, kMaxSegments);
    segments = int64_t{1} << (ceil_log2(segments + 1) - 1);
    threads = thread_count(pool, members * (n * work + flat_bytes));
    groups = std::clamp<int64_t>(width / (2 * kLine), 1, ceil_div(threads, members * segments));
    tasks = members * segments * groups;
  }

  int64_t column(int64_t group, int64_t width) const {
    return group == groups ? width : ceil_div(width, kLine) * group / groups * kLine;
  }
};

template <typename T>
void sketch(const Task<T>& task, const Plan<T>& plan, Workspace& space) {
  if (plan.order == Order::kScatter) {
    for (int64_t r = 0; r < task.m; ++r) std::fill_n(task.flat + r * task.stride, task.width, T(0));
    return stream<false>(task, space);
  }
  const int64_t size = ceil_div(task.n, ceil_div(task.n, plan.chunk_rows));
  for (int64_t first = 0; first < task.n; first += size) {
    const Chunk chunk = sort_chunk(task, first, std::min(size, task.n - first), space);
    with_isa<T>(task.isa, [&](auto simd) JS_LAMBDA {
      using S = decltype(simd);
      plan.order == Order::kSorted ? add_sorted<S>(task, chunk) : add_packed<S>(task, chunk, space);
    });
  }
}

// y = S[:, start:start + n] diag(scale) x, or for the transpose x = S[:, start:start + n]^T y.
template <bool Transposed>
ffi::Error sparse_sign(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank, int64_t nonzeros,
                       ffi::AnyBuffer operand, ffi::AnyBuffer scale, ffi::AnyBuffer start,
                       ffi::AnyBuffer seeds, ffi::Result<ffi::AnyBuffer> result) {
  return with_real_type(operand.element_type(), Isa(isa), [&](auto zero, int parts) {
    using T = decltype(zero);
    const ffi::AnyBuffer& tall = Transposed ? *result : operand;
    const ffi::AnyBuffer& flat = Transposed ? operand : *result;
    const Batch batch(*result, batch_rank);
    const int64_t n = batch.dim(tall, 0), m = batch.dim(flat, 0), width = batch.dim(tall, 1) * parts;
    // The transpose needs no accumulators, so m does not limit its segments.
    const Plan<T> plan(pool, batch.size(), n, Transposed ? 1 : m, width, nonzeros);
    prefer_huge_pages(result->untyped_data(), result->size_bytes());

    // Segment 0 sums straight into the result.
    Scratch scratch;
    const int64_t size = m * width, extra = Transposed ? 0 : plan.segments - 1;
    T* const partial = scratch.get<T>(batch.size() * extra * size);

    auto run = [&](int64_t index, Workspace& space) {
      const int64_t group = index % plan.groups, segment = index / plan.groups % plan.segments;
      const int64_t member = index / plan.groups / plan.segments;
      const int64_t first = n * segment / plan.segments, column = plan.column(group, width);
      const T* factors = batch.at<T>(scale, member);
      T* const sums = Transposed || segment == 0 ? batch.at<T>(flat, member)
                                                 : partial + (member * extra + segment - 1) * size;
      const Task<T> task = {batch.at<T>(tall, member) + first * width + column,
                            sums + column,
                            factors ? factors + first : nullptr,
                            batch.at<uint32_t>(seeds, member),
                            join_words(batch.at<uint32_t>(start, member)) + first,
                            n * (segment + 1) / plan.segments - first,
                            m,
                            nonzeros,
                            plan.column(group + 1, width) - column,
                            width,
                            Isa(isa)};
      if constexpr (Transposed) {
        stream<true>(task, space);
      } else {
        sketch(task, plan, space);
      }
    };
    parallel_for<Workspace>(pool, plan.threads, plan.tasks, run);
    if (extra == 0) return;

    constexpr int64_t kPiece = 4096;
    const int64_t pieces = ceil_div(size, kPiece);
    auto add = [&](int64_t index, Scratch&) {
      const int64_t member = index / pieces, begin = index % pieces * kPiece;
      const int64_t end = std::min(begin + kPiece, size);
      T* __restrict to = batch.at<T>(*result, member);
      for (int64_t segment = 0; segment < extra; ++segment) {
        const T* __restrict from = partial + (member * extra + segment) * size;
        for (int64_t i = begin; i < end; ++i) to[i] += from[i];
      }
    };
    parallel_for<Scratch>(pool, thread_count(pool, result->size_bytes() * extra),
                          batch.size() * pieces, add);
  });
}

auto bind_sparse_sign() {
  return bind_kernel()
      .Attr<int64_t>("nonzeros")
      .Arg<ffi::AnyBuffer>()  // operand
      .Arg<ffi::AnyBuffer>()  // scale, or an empty array
      .Arg<ffi::AnyBuffer>()  // start
      .Arg<ffi::AnyBuffer>()  // seeds
      .Ret<ffi::AnyBuffer>();
}

}  // namespace

JS_HANDLER(jaxsketch_sparse_sign, sparse_sign<false>, bind_sparse_sign());
JS_HANDLER(jaxsketch_sparse_sign_transposed, sparse_sign<true>, bind_sparse_sign());

}  // namespace jaxsketch
