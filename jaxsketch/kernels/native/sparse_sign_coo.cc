// A sparse sign matrix times a sparse matrix in coordinate form: the twin of SparseOperandKernel.
//
// Each task owns some rows of the result and goes through all non-zeros in order, so the sums do
// not depend on the number of threads. Neighbouring non-zeros of one row share their draw.
#include <cmath>

#include "runtime.h"
#include "sparse_sign_layout.h"

namespace jaxsketch {
namespace {

// Longer sums of floats are accumulated in doubles.
constexpr int64_t kLongestFloatSum = 512;

struct Workspace {
  Scratch drawn, sums;
};

// The non-zeros [begin, end) of an n x k matrix. Those with an index out of range are padding.
template <typename T>
struct Problem {
  T* data;
  const uint32_t* indices;
  const uint32_t* seed;
  uint64_t start;
  int64_t begin, end, n, k, m, nonzeros;
  Isa isa;
};

// A negative index counts from the end. One that is negative even then lands past the end.
inline uint32_t wrapped(uint32_t index, int64_t size) {
  return int32_t(index) < 0 ? index + uint32_t(size) : index;
}

// Calls visit(row of the result, factor, first, last) for each entry of the sketch that meets a
// run [first, last) of non-zeros in one row.
template <typename T, typename F>
void for_each_run(const Problem<T>& p, Workspace& space, const F& visit) {
  uint32_t* entries = space.drawn.get<uint32_t>((p.nonzeros + 1) * kDrawn);
  const T normalisation = T(1 / std::sqrt(static_cast<double>(p.nonzeros)));
  uint32_t rows[kDrawn] = {};
  int64_t ends[kDrawn];
  for (int64_t first = p.begin, e = first; e < p.end;) {
    int64_t count = 0;
    // Without a branch on the rows, whose lengths are unpredictable.
    for (; e < p.end && count < kDrawn; ++e) {
      rows[count] = wrapped(p.indices[2 * e], p.n);
      ends[count] = e + 1;
      count += e + 1 == p.end || p.indices[2 * e + 2] != p.indices[2 * e];
    }
    with_isa<T>(p.isa, [&](auto) JS_LAMBDA {
      draw_columns(p.seed, p.start, [&](uint32_t i) JS_LAMBDA { return rows[i]; }, p.m, p.nonzeros,
                   entries);
    });
    for (int64_t i = 0; i < count; first = ends[i++]) {
      for (int64_t t = 0; t < p.nonzeros && rows[i] < p.n; ++t) {
        const uint32_t entry = entries[t * kDrawn + i];
        visit(entry >> 1, normalisation * sign_of<T>(entry), first, ends[i]);
      }
    }
  }
}

// Fills `sums` with the rows [top, bottom) of the result.
template <int Parts, typename T, typename Sum>
void scatter(const Problem<T> p, int64_t top, int64_t bottom, Sum* sums, Workspace& space) {
  std::fill_n(sums, (bottom - top) * p.k * Parts, Sum(0));
  for_each_run(p, space, [=](int64_t row, T factor, int64_t first, int64_t last) JS_LAMBDA {
    if (row < top || row >= bottom) return;
    Sum* to = sums + (row - top) * p.k * Parts;
    for (int64_t e = first; e < last; ++e) {
      const int64_t column = wrapped(p.indices[2 * e + 1], p.k);
      if (column >= p.k) continue;
      for (int c = 0; c < Parts; ++c) to[column * Parts + c] += factor * p.data[e * Parts + c];
    }
  });
}

template <int Parts, typename T>
void sketch(const Problem<T>& p, int64_t top, int64_t bottom, T* flat, Workspace& space) {
  T* const to = flat + top * p.k * Parts;
  if (sizeof(T) == 8 || std::min(p.n, p.end) * p.nonzeros <= kLongestFloatSum * p.m) {
    return scatter<Parts>(p, top, bottom, to, space);
  }
  const int64_t size = (bottom - top) * p.k * Parts;
  double* sums = space.sums.get<double>(size);
  scatter<Parts>(p, top, bottom, sums, space);
  std::copy_n(sums, size, to);
}

// Adds to each non-zero its entry of S^T flat.
template <int Parts, typename T>
void gather(const Problem<T> p, const T* flat, Workspace& space) {
  for_each_run(p, space, [=](int64_t row, T factor, int64_t first, int64_t last) JS_LAMBDA {
    const T* from = flat + row * p.k * Parts;
    for (int64_t e = first; e < last; ++e) {
      const int64_t column = wrapped(p.indices[2 * e + 1], p.k);
      if (column >= p.k) continue;
      for (int c = 0; c < Parts; ++c) p.data[e * Parts + c] += factor * from[column * Parts + c];
    }
  });
}

// `data` holds the non-zeros from number `skipped` on: all of them, unless it is a shard.
template <bool Transposed>
ffi::Error sparse_sign_coo(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank, int64_t nonzeros,
                           int64_t n, int64_t k, ffi::AnyBuffer operand, ffi::AnyBuffer /*scale*/,
                           ffi::AnyBuffer skipped, ffi::AnyBuffer seeds, ffi::AnyBuffer indices,
                           ffi::AnyBuffer start, ffi::Result<ffi::AnyBuffer> result) {
  return with_real_type(operand.element_type(), Isa(isa), [&](auto zero, int parts) {
    using T = decltype(zero);
    const ffi::AnyBuffer& data = Transposed ? *result : operand;
    const ffi::AnyBuffer& flat = Transposed ? operand : *result;
    const Batch batch(*result, batch_rank);
    const int64_t count = batch.dim(data, 0), m = batch.dim(flat, 0) / k;
    const int64_t work = batch.size() * count * nonzeros * 16 + result->size_bytes();
    const int64_t threads = thread_count(pool, work), pieces = ceil_div(threads, batch.size());
    prefer_huge_pages(result->untyped_data(), result->size_bytes());

    auto run = [&](int64_t task, Workspace& space) {
      const int64_t member = task / pieces, piece = task % pieces;
      const int64_t stored = batch.dim(indices, 0);
      const int64_t first = std::min<int64_t>(*batch.at<uint32_t>(skipped, member), stored);
      Problem<T> p = {batch.at<T>(data, member),
                      batch.at<uint32_t>(indices, member) + 2 * first,
                      batch.at<uint32_t>(seeds, member),
                      join_words(batch.at<uint32_t>(start, member)),
                      0,
                      std::min(count, stored - first),
                      n,
                      k,
                      m,
                      nonzeros,
                      Isa(isa)};
      T* const sums = batch.at<T>(flat, member);
      if constexpr (Transposed) {
        const int64_t end = count * (piece + 1) / pieces;
        p.begin = count * piece / pieces;
        p.end = std::min(p.end, end);
        std::fill(p.data + p.begin * parts, p.data + end * parts, T(0));
        parts == 1 ? gather<1>(p, sums, space) : gather<2>(p, sums, space);
      } else {
        const int64_t top = m * piece / pieces, bottom = m * (piece + 1) / pieces;
        parts == 1 ? sketch<1>(p, top, bottom, sums, space) : sketch<2>(p, top, bottom, sums, space);
      }
    };
    parallel_for<Workspace>(pool, threads, batch.size() * pieces, run);
  });
}

auto bind_sparse_sign_coo() {
  return bind_kernel()
      .Attr<int64_t>("nonzeros")
      .Attr<int64_t>("n")
      .Attr<int64_t>("k")
      .Arg<ffi::AnyBuffer>()  // operand
      .Arg<ffi::AnyBuffer>()  // unused: the caller scales the non-zeros
      .Arg<ffi::AnyBuffer>()  // skipped
      .Arg<ffi::AnyBuffer>()  // seeds
      .Arg<ffi::AnyBuffer>()  // indices
      .Arg<ffi::AnyBuffer>()  // start
      .Ret<ffi::AnyBuffer>();
}

}  // namespace

JS_HANDLER(jaxsketch_sparse_sign_coo, sparse_sign_coo<false>, bind_sparse_sign_coo());
JS_HANDLER(jaxsketch_sparse_sign_coo_transposed, sparse_sign_coo<true>, bind_sparse_sign_coo());

}  // namespace jaxsketch
