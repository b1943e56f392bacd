// Products with a sparse sign matrix and its transpose: the twin of sparse_sign.py.
//
// The arithmetic is trivial, so the order of memory accesses decides the speed. Usually the operand
// is streamed, and each row is added to its outputs, in panels of columns narrow enough for those
// to stay in the L3 cache. Where that does not pay, the rows are visited in the order of their
// outputs. The choice and the order of all sums depend on shapes alone, never on the threads.
#include <cmath>

#include "matrix.h"
#include "row_sums.h"
#include "sparse_sign_layout.h"

namespace jaxsketch {
namespace {

// Rows are split into segments with an accumulator each, for threads and to keep sums short. A
// segment has at least this many times m rows, which bounds that memory.
constexpr int64_t kRowsPerSegmentRow = 32;
constexpr int64_t kMaxSegments = 256;
// Within a segment, sums of about this many terms are formed apart, which limits rounding errors.
constexpr int64_t kTermsPerSum = 256;
// The outputs of one panel, and the shortest run of a row that is still read efficiently.
constexpr int64_t kPanelBytes = 4 << 20;
constexpr int64_t kShortestRun = 256;
// Outputs beyond this size are far from the cache, and rows are then visited in sorted order.
constexpr int64_t kCacheBytes = 14 << 20;
// The most entries that are sorted at once.
constexpr int64_t kMaxEntries = 1 << 20;
// Rows whose entries are drawn at a time.
constexpr int64_t kRows = 4 * kDrawn;
// Outputs up to this size stay in the L2 cache, and need no prefetching.
constexpr int64_t kNearBytes = 256 << 10;
// How far ahead rows are prefetched.
constexpr int64_t kAheadBytes = 4096;
constexpr int64_t kMaxRowsAhead = 32;

struct Workspace {
  Scratch drawn, sorted, ends, sums, packed;
};

// Some rows and columns of one member of the batch. The rows of `flat` are `stride` apart.
template <typename T>
struct Task {
  Matrix<T> tall;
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
        draw_columns(
            seed, start + first + i, [](uint32_t j) JS_LAMBDA { return j; }, m, nonzeros,
            entries + place(i, 0));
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
    return std::clamp<int64_t>(kAheadBytes / (width * sizeof(T)), 1, kMaxRowsAhead);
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

// Adds each of the rows [begin, end) of `tall` to its rows of `flat`, or the reverse.
template <bool Transposed, typename T>
void stream(const Task<T>& task, int64_t begin, int64_t end, T* flat, int64_t flat_stride,
            Workspace& space) {
  const int64_t ahead = ceil_div(task.rows_ahead(), task.nonzeros);
  for (int64_t first = begin; first < end; first += kRows) {
    const int64_t count = std::min(kRows, end - first);
    const uint32_t* entries = task.draw(first, count, space);
    const Matrix<T> rows = as_rows(task.tall.from(first, 0), count, task.width, space.packed);
    const int64_t tall_ahead = (task.rows_ahead() + 1) * rows.row_step;
    with_isa<T>(task.row_isa(), [&](auto simd) JS_LAMBDA {
      using S = decltype(simd);
      const Task<T> p = task;
      const T normalisation = p.normalisation();
      for (int64_t i = 0; i < count; ++i) {
        T* row = const_cast<T*>(rows.row(i));
        const T factor = p.scale ? p.scale[first + i] * normalisation : normalisation;
        const uint32_t* now = entries + p.place(i, 0);
        const uint32_t* later = entries + p.place(std::min(i + ahead, count - 1), 0);
        // The processor's own prefetcher falls behind among the accesses to `flat`.
        for (int64_t c = 0; c < p.width; c += kCacheLine / sizeof(T)) {
          __builtin_prefetch(row + tall_ahead + c, 0, 2);
        }
        if (Transposed) std::fill_n(row, p.width, T(0));
        if (factor == 0) continue;
        for (int64_t t = 0; t < p.nonzeros * kDrawn; t += kDrawn) {
          T* other = flat + (now[t] >> 1) * flat_stride;
          add_row<S>(Transposed ? row : other, Transposed ? other : row,
                     factor * sign_of<T>(now[t]), p.width, flat + (later[t] >> 1) * flat_stride);
        }
      }
    });
  }
}

// A vector of a row. A negative column means that the row is shorter, by that much, and is padded.
template <typename S, typename T = typename S::Scalar>
JS_INLINE typename S::Vec load_part(const T* row, int64_t column) {
  if (sizeof(typename S::Vec) > 16 || column >= 0) return S::load(row + column);
  typename S::Vec part = {};
  JS_UNROLL for (int c = 0; c < S::kLanes - 1; ++c) {
    if (c < S::kLanes + column) part[c] = row[c];
  }
  return part;
}

// Adds Count vectors of a row, which stay in registers, to each of its outputs.
template <typename S, int Count, typename T = typename S::Scalar>
JS_INLINE void spread(const typename S::Vec* values, const uint32_t* entries, int64_t nonzeros,
                      typename S::Vec* sums, int64_t vectors, const uint32_t* later) {
  for (int64_t t = 0; t < nonzeros * kDrawn; t += kDrawn) {
    typename S::Vec* to = sums + (entries[t] >> 1) * vectors;
    const T sign = sign_of<T>(entries[t]);
    for (size_t k = 0; later && k < Count; k += kCacheLine / sizeof(*to)) {
      __builtin_prefetch(sums + (later[t] >> 1) * vectors + k, 1);
    }
    JS_UNROLL for (int k = 0; k < Count; ++k) to[k] += values[k] * sign;
  }
}

// Adds `count` rows from number `first` on to sums that are whole vectors wide. The last vector of
// a row steps back to end with it, unless it is the only one.
template <typename S, typename T = typename S::Scalar>
JS_INLINE void spread_rows(const Task<T> p, const Matrix<T> rows, int64_t first, int64_t count,
                           const uint32_t* entries, typename S::Vec* sums) {
  constexpr int kPiece = 8;
  const int64_t vectors = ceil_div(p.width, S::kLanes), last = p.width - S::kLanes;
  const int64_t ahead = ceil_div(p.rows_ahead(), p.nonzeros);
  const int64_t tall_ahead = (p.rows_ahead() + 1) * rows.row_step;
  const bool sums_are_near = p.m * p.width * int64_t{sizeof(T)} <= kNearBytes;
  const T normalisation = p.normalisation();
  for (int64_t i = 0; i < count; ++i) {
    const T* row = rows.row(i);
    const T factor = p.scale ? p.scale[first + i] * normalisation : normalisation;
    const uint32_t* now = entries + p.place(i, 0);
    const uint32_t* later =
        sums_are_near ? nullptr : entries + p.place(std::min(i + ahead, count - 1), 0);
    // The processor's own prefetcher falls behind among the accesses to the sums.
    for (int64_t c = 0; c < p.width; c += kCacheLine / sizeof(T)) {
      __builtin_prefetch(row + tall_ahead + c, 0, 2);
    }
    if (factor == 0) continue;
    int64_t v = 0;
    auto add = [&](auto piece) JS_LAMBDA {
      constexpr int kCount = decltype(piece)::value;
      typename S::Vec values[kCount];
      JS_UNROLL for (int k = 0; k < kCount; ++k) {
        values[k] = load_part<S>(row, std::min((v + k) * S::kLanes, last)) * factor;
      }
      spread<S, kCount>(values, now, p.nonzeros, sums + v, vectors, later);
      v += kCount;
    };
    while (v + kPiece <= vectors) add(std::integral_constant<int, kPiece>());
    while (v + 2 <= vectors) add(std::integral_constant<int, 2>());
    if (v < vectors) add(std::integral_constant<int, 1>());
  }
}

// `stream` for columns of several entries, which loads each part of a row once for all of them.
template <typename T>
void stream_in_registers(const Task<T>& p, int64_t begin, int64_t end, T* sums, Workspace& space) {
  for (int64_t first = begin; first < end; first += kRows) {
    const int64_t count = std::min(kRows, end - first);
    const uint32_t* entries = p.draw(first, count, space);
    const Matrix<T> rows = as_rows(p.tall.from(first, 0), count, p.width, space.packed);
    with_isa<T>(p.row_isa(), [&](auto simd) JS_LAMBDA {
      using S = decltype(simd);
      spread_rows<S>(p, rows, first, count, entries, reinterpret_cast<typename S::Vec*>(sums));
    });
  }
}

template <typename T>
void sketch_streamed(const Task<T>& p, Workspace& space) {
  if (p.n * p.nonzeros < 4 * p.m) {  // Too few terms to pay for a copy of the outputs.
    for (int64_t r = 0; r < p.m; ++r) std::fill_n(p.flat + r * p.stride, p.width, T(0));
    return stream<false>(p, 0, p.n, p.flat, p.stride, space);
  }
  // In the result, a panel's rows may be unaligned, or compete for a fraction of the cache's sets.
  const bool reused = p.nonzeros > 1;
  const int64_t lanes = (16 << int(p.row_isa())) / sizeof(T), line = kCacheLine / sizeof(T);
  const int64_t unit = reused ? lanes : p.width < line ? 1 : line;
  const int64_t stride = ceil_div(p.width, unit) * unit;
  const int64_t whole = !reused || p.width < lanes ? p.width : p.width / lanes * lanes;
  T* sums = space.sums.get<T>(p.m * stride);
  const int64_t rows = ceil_div(kTermsPerSum * p.m / p.nonzeros, kDrawn) * kDrawn;
  for (int64_t begin = 0; begin < p.n; begin += rows) {
    std::fill_n(sums, p.m * stride, T(0));
    const int64_t end = std::min(begin + rows, p.n);
    reused ? stream_in_registers(p, begin, end, sums, space)
           : stream<false>(p, begin, end, sums, stride, space);
    for (int64_t r = 0; r < p.m; ++r) {
      const T* __restrict from = sums + r * stride;
      T* __restrict to = p.flat + r * p.stride;
      if (begin == 0) std::fill_n(to, p.width, T(0));
      for (int64_t c = 0; c < whole; ++c) to[c] += from[c];
      for (int64_t c = whole; c < p.width; ++c) to[c] += from[c + stride - p.width];
    }
  }
}

// The entries of a chunk of columns, row by row. Those of row r end at ends[r].
struct Chunk {
  int64_t first, count;
  const uint32_t* entries;
  const uint32_t* ends;
};

template <typename T>
Chunk sort_chunk(const Task<T>& p, int64_t first, int64_t count, Workspace& space) {
  const uint32_t* drawn = p.draw(first, count, space);
  const int64_t total = count * p.nonzeros;
  uint32_t* __restrict sorted = space.sorted.get<uint32_t>(total + kMaxRowsAhead);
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
  each([&](uint32_t i, uint32_t entry)
           JS_LAMBDA { sorted[ends[entry >> 1]++] = i << 1 | (entry & 1); });
  std::fill_n(sorted + total, kMaxRowsAhead, 0);
  return {first, count, sorted, ends};
}

template <typename S, typename T = typename S::Scalar>
JS_INLINE void add_sorted(const Task<T> p, const Chunk chunk) {
  const Matrix<T> tall = p.tall.from(chunk.first, 0);
  const T normalisation = p.normalisation();
  const int64_t ahead = p.rows_ahead();
  for (int64_t r = 0, e = 0; r < p.m; ++r) {
    T* to = p.flat + r * p.stride;
    if (chunk.first == 0) std::fill_n(to, p.width, T(0));
    for (const int64_t end = chunk.ends[r]; e < end; ++e) {
      const uint32_t entry = chunk.entries[e];
      T factor = normalisation * sign_of<T>(entry);
      if (p.scale) factor *= p.scale[chunk.first + (entry >> 1)];
      if (factor == 0) continue;
      add_row<S>(to, tall.row(entry >> 1), factor, p.width,
                 tall.row(chunk.entries[e + ahead] >> 1));
    }
  }
}

template <typename T>
void sketch_sorted(const Task<T>& p, Workspace& space) {
  const int64_t size = ceil_div(p.n, ceil_div(p.n * p.nonzeros, kMaxEntries));
  for (int64_t first = 0; first < p.n; first += size) {
    const Chunk chunk = sort_chunk(p, first, std::min(size, p.n - first), space);
    with_isa<T>(p.isa, [&](auto simd) JS_LAMBDA { add_sorted<decltype(simd)>(p, chunk); });
  }
}

// The split of one call into tasks: batch member x segment of rows x group of columns.
template <typename T>
struct Plan {
  static constexpr int64_t kLine = kCacheLine / sizeof(T);
  bool sorted;
  int64_t threads, segments, groups, tasks;

  Plan(ffi::ThreadPool& pool, int64_t members, int64_t n, int64_t m, int64_t width,
       int64_t nonzeros, bool by_rows) {
    const int64_t row_bytes = width * sizeof(T), flat_bytes = m * row_bytes;
    // In sorted order, the operand is read from memory once for each entry of a column.
    sorted = by_rows && row_bytes >= 2 * kShortestRun &&
             m * (nonzeros <= 2 ? row_bytes : kShortestRun) > kCacheBytes;
    const int64_t work = std::max(row_bytes, kCacheLine) * nonzeros;
    const int64_t segment_rows = std::max(kRowsPerSegmentRow * m, kParallelBytes / work);
    segments = std::clamp<int64_t>(n / segment_rows, 1, kMaxSegments);
    segments = int64_t{1} << (ceil_log2(segments + 1) - 1);

    threads = thread_count(pool, members * (n * work + flat_bytes));
    const int64_t busy = ceil_div(threads, members * segments);
    const int64_t panels = sorted || nonzeros == 1 ? 1 : ceil_div(flat_bytes, kPanelBytes);
    groups = by_rows ? std::clamp<int64_t>(row_bytes / kShortestRun, 1, panels)
                     : ceil_div(row_bytes, kShortestRun);
    groups = ceil_div(groups, busy) * busy;
    // A group is at least a vector wide, so that its arithmetic is that of the whole row.
    groups = std::clamp<int64_t>(width / (2 * kLine), 1, groups);
    tasks = members * segments * groups;
  }

  int64_t column(int64_t group, int64_t width) const {
    return group == groups ? width : ceil_div(width, kLine) * group / groups * kLine;
  }
};

// y = S[:, start:start + n] diag(scale) x, or for the transpose x = S[:, start:start + n]^T y.
template <bool Transposed>
ffi::Error sparse_sign(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank, int64_t nonzeros,
                       StridedBuffer operand, ffi::AnyBuffer scale, ffi::AnyBuffer start,
                       ffi::AnyBuffer seeds, ffi::Result<ffi::AnyBuffer> result) {
  return with_real_type(operand.element_type(), Isa(isa), [&](auto zero, int parts) {
    using T = decltype(zero);
    const ffi::AnyBuffer& tall = Transposed ? *result : ffi::AnyBuffer(operand);
    const ffi::AnyBuffer& flat = Transposed ? ffi::AnyBuffer(operand) : *result;
    const Batch batch(*result, batch_rank);
    const int64_t n = batch.dim(tall, 0), m = batch.dim(flat, 0),
                  width = batch.dim(tall, 1) * parts;
    auto matrix = [&](int64_t member) {
      return Transposed ? Matrix<T>{batch.at<T>(tall, member), width, 1, 1}
                        : operand.matrix<T>(batch, member);
    };
    // The transpose needs no accumulators, so m does not limit its segments.
    const Plan<T> plan(pool, batch.size(), n, Transposed ? 1 : m, width, nonzeros,
                       matrix(0).by_rows());
    prefer_huge_pages(result->untyped_data(), result->size_bytes());
    const ChunkSums<T> totals(batch, *result, m * width, Transposed ? 1 : plan.segments);

    auto run = [&](int64_t index, Workspace& space) {
      const int64_t group = index % plan.groups, segment = index / plan.groups % plan.segments;
      const int64_t member = index / plan.groups / plan.segments;
      const int64_t first = n * segment / plan.segments, column = plan.column(group, width);
      const T* factors = batch.at<T>(scale, member);
      T* const sums = Transposed ? batch.at<T>(flat, member) : totals.at(member, segment);
      const Task<T> task = {matrix(member).from(first, column),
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
        stream<true>(task, 0, task.n, task.flat, task.stride, space);
      } else {
        plan.sorted ? sketch_sorted(task, space) : sketch_streamed(task, space);
      }
    };
    parallel_for<Workspace>(pool, plan.threads, plan.tasks, run);
    totals.combine(pool);
  });
}

auto bind_sparse_sign() {
  return bind_kernel()
      .Attr<int64_t>("nonzeros")
      .Arg<StridedBuffer>()   // operand, which for the transpose is row-major
      .Arg<ffi::AnyBuffer>()  // scale, or an empty array
      .Arg<ffi::AnyBuffer>()  // start
      .Arg<ffi::AnyBuffer>()  // seeds
      .Ret<ffi::AnyBuffer>();
}

}  // namespace

JS_HANDLER(jaxsketch_sparse_sign, sparse_sign<false>, bind_sparse_sign());
JS_HANDLER(jaxsketch_sparse_sign_transposed, sparse_sign<true>, bind_sparse_sign());

}  // namespace jaxsketch
