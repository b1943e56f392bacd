// Aᵀ diag(w) (B - A X) in one read of A, with the weighted sums of squared residuals as a last row.
// Some rows at a time are multiplied by X, and then by their residuals while still in cache. A row
// of weight zero is left out, whatever it holds.
#include "products.h"
#include "row_sums.h"

namespace jaxsketch {
namespace {

// Rows, or columns, that share each load and store. Memory also serves several streams faster than
// one, so the rows of a group come from as many parts of a chunk.
constexpr int kGroup = 4;
// Terms summed plainly. The sums of such blocks are added with compensation, so that the error does
// not grow with n.
constexpr int64_t kBlock = 128;
// How far ahead to ask for A. The hardware's own prefetching stops while a group is reread.
constexpr int64_t kAheadBytes = 2048;
// Rows up to this long would leave most lanes idle, so they are turned into columns.
constexpr int64_t kNarrow = 4;
// From this many targets on, matrix products are faster than taking the targets one by one.
constexpr int64_t kManyTargets = 8;

template <typename T>
struct Operands {
  Matrix<T> a;
  const T *x, *b, *weights;  // The last two may be null.
  int64_t width, targets;
  // Each target's X and sums take `stride` scalars: whole cache lines, the last for the squares.
  int64_t stride;

  bool by_columns() const { return a.by_columns() || width <= kNarrow; }
};

struct Workspace {
  Scratch sums, copy, panels, residuals;
};

// Kahan's summation of `terms` into `total`, whose running error is in `excess`.
template <typename T>
JS_INLINE void add_compensated(const T* __restrict terms, T* __restrict total, T* __restrict excess,
                               int64_t size) {
  for (int64_t j = 0; j < size; ++j) {
    const T term = terms[j] - excess[j], sum = total[j] + term;
    excess[j] = (sum - total[j]) - term;
    total[j] = sum;
  }
}

// The sums over one chunk of rows.
template <typename S>
class Sums {
  using T = typename S::Scalar;
  using Vec = typename S::Vec;
  static constexpr int kLanes = S::kLanes;
  // A block of columns has this many rows: a page of each column, and few terms for each lane.
  static constexpr int64_t kColumnRows = std::min<int64_t>(4096 / sizeof(T), 2 * kBlock * kLanes);
  // The distance of its columns in a copy.
  static constexpr int64_t kPitch = pitch_for<T>(kColumnRows);

 public:
  JS_INLINE Sums(const Operands<T>& in, Workspace& space)
      : in_(in),
        size_(in.targets * in.stride),
        x_(space.sums.get<T>(4 * size_ + in.width)),
        sums_(x_ + size_),
        total_(sums_ + size_),
        excess_(total_ + size_),
        zeros_(excess_ + size_),
        copy_(space.copy) {
    std::fill_n(x_, 4 * size_ + in.width, T(0));
    for (int64_t j = 0; j < in.width; ++j) {
      for (int64_t t = 0; t < in.targets; ++t)
        x_[t * in.stride + place(j)] = in.x[j * in.targets + t];
    }
  }

  JS_INLINE void add(int64_t begin, int64_t end) {
    const bool by_columns = in_.by_columns();
    const bool is_dense = in_.a.by_rows() && in_.a.row_step == in_.width;
    for (; is_dense && in_.width <= kNarrow && in_.targets == 1 && begin + kBlock <= end;
         begin += kBlock) {
      if (in_.width == 1) add_narrow_block<1>(begin);
      if (in_.width == 2) add_narrow_block<2>(begin);
      if (in_.width == 3) add_narrow_block<3>(begin);
      if (in_.width == 4) add_narrow_block<4>(begin);
      end_block();
    }
    const int64_t most = by_columns ? kColumnRows : in_.a.by_rows() ? end - begin : kBlock;
    for (int64_t first = begin; first < end; first += most) {
      const int64_t count = std::min(most, end - first);
      by_columns ? add_columns(first, count) : add_rows(first, count);
      end_block();
    }
  }

  JS_INLINE void write(T* result) const {
    std::copy_n(total_, size_, result);
    for (int64_t at = 0; at < size_; at += in_.stride) {
      for (int64_t j = 0; j < in_.width; ++j) result[at + j] = total_[at + place(j)];
    }
  }

 private:
  // Where a column is in X and the sums. The last vector of a row steps back to end with it. The
  // columns that it repeats meet zeros in X, and their sums are unused.
  JS_INLINE int64_t place(int64_t j) const {
    const int64_t rest = in_.by_columns() ? 0 : in_.width % kLanes;
    return j < in_.width - rest ? j : j + kLanes - rest;
  }

  JS_INLINE void end_block() {
    add_compensated(sums_, total_, excess_, size_);
    std::fill_n(sums_, size_, T(0));
  }

  JS_INLINE void add_rows(int64_t first, int64_t count) {
    const Operands<T> in = in_;
    const Matrix<T> a = as_rows(in.a.from(first, 0), count, in.width, copy_);
    const int64_t span = ceil_div(count, kGroup);
    // The early groups are full. Without weights, they need no test for rows that are left out.
    const int64_t plain = in.weights ? 0 : count - (kGroup - 1) * span;
    for (int64_t k = 0; k < span; ++k) {
      k < plain ? add_group<true>(in, a, first, k, span, count)
                : add_group<false>(in, a, first, k, span, count);
      if ((k + 1) % (kBlock / kGroup) == 0) end_block();
    }
  }

  // Adds the rows k, k + span, ... of `a`, which has `count` and begins at row `first` of A.
  template <bool Plain>
  JS_INLINE void add_group(const Operands<T>& in, const Matrix<T>& a, int64_t first, int64_t k,
                           int64_t span, int64_t count) {
    const T* rows[kGroup];
    T weights[kGroup], b[kGroup];
    JS_UNROLL for (int i = 0; i < kGroup; ++i) {
      const int64_t row = k + i * span;
      weights[i] = Plain ? T(1) : row >= count ? T(0) : in.weights ? in.weights[first + row] : T(1);
      rows[i] = weights[i] == 0 ? zeros_ : a.row(row);
    }
    for (int64_t t = 0; t < in.targets; ++t) {
      JS_UNROLL for (int i = 0; i < kGroup; ++i) {
        const bool has_target = in.b && (Plain || rows[i] != zeros_);
        b[i] = has_target ? in.b[(first + k + i * span) * in.targets + t] : T(0);
      }
      add_terms(in, rows, b, weights, x_ + t * in.stride, sums_ + t * in.stride);
    }
  }

  // Adds the terms of a group of rows, for one target.
  static JS_INLINE void add_terms(const Operands<T>& in, const T* const* rows, const T* b,
                                  const T* weights, const T* x, T* sums) {
    const int64_t width = in.width, last = width - kLanes;
    Vec products[kGroup] = {};
    for (int64_t j = 0; j < width; j += kLanes) {
      const Vec xj = S::load(x + j);
      JS_UNROLL for (int i = 0; i < kGroup; ++i) {
        const T* from = rows[i] + std::min(j, last);
        __builtin_prefetch(reinterpret_cast<const char*>(from) + kAheadBytes, 0, 1);
        products[i] += S::load(from) * xj;
      }
    }
    T weighted[kGroup], square = 0;
    JS_UNROLL for (int i = 0; i < kGroup; ++i) {
      const T residual = b[i] - sum_lanes<T, sizeof(Vec)>(products[i]);
      weighted[i] = weights[i] * residual;
      square += weighted[i] * residual;
    }
    sums[in.stride - 1] += square;
    for (int64_t j = 0; j < width; j += kLanes) {
      const int64_t column = std::min(j, last);
      Vec term = S::load(rows[0] + column) * weighted[0];
      JS_UNROLL for (int i = 1; i < kGroup; ++i) term += S::load(rows[i] + column) * weighted[i];
      S::store(sums + j, S::load(sums + j) + term);
    }
  }

  // The same with a row in each lane.
  JS_INLINE void add_columns(int64_t first, int64_t count) {
    const int64_t padded = ceil_div(count, 2 * kLanes) * 2 * kLanes;
    const Matrix<T> a = as_columns(first, count, padded);
    T weights[kColumnRows], residuals[kColumnRows];
    in_.weights ? std::copy_n(in_.weights + first, count, weights)
                : std::fill_n(weights, count, T(1));
    std::fill(weights + count, weights + padded, T(0));
    for (int64_t t = 0; t < in_.targets; ++t) {
      T* sums = sums_ + t * in_.stride;
      const T* x = x_ + t * in_.stride;
      read_targets(first, count, t, residuals);
      std::fill(residuals + count, residuals + padded, T(0));
      const int64_t grouped = in_.width / kGroup * kGroup;
      for (int64_t j = 0; j < grouped; j += kGroup) subtract<kGroup>(a, j, padded, x, residuals);
      for (int64_t j = grouped; j < in_.width; ++j) subtract<1>(a, j, padded, x, residuals);
      Vec squares = {};
      for (int64_t i = 0; i < padded; i += kLanes) {
        const Vec weight = S::load(weights + i);
        const Vec residual = weight == 0 ? Vec{} : S::load(residuals + i);
        S::store(residuals + i, weight * residual);
        squares += weight * residual * residual;
      }
      sums[in_.stride - 1] += sum_lanes<T, sizeof(Vec)>(squares);
      // Backwards, so that the columns which were read last are still in the nearest cache.
      for (int64_t j = in_.width - 1; j >= grouped; --j) {
        multiply<1>(a.from(0, j), padded, weights, residuals, sums + j);
      }
      for (int64_t j = grouped - kGroup; j >= 0; j -= kGroup) {
        multiply<kGroup>(a.from(0, j), padded, weights, residuals, sums + j);
      }
    }
  }

  // `add_columns` in registers, for a whole block of short, adjacent rows and one target.
  template <int Width>
  JS_INLINE void add_narrow_block(int64_t first) {
    T columns[Width][kBlock];
    const T *a = in_.a.row(first), *x = x_;
    for (int64_t i = 0; i < kBlock; ++i) {
      JS_UNROLL for (int j = 0; j < Width; ++j) columns[j][i] = a[i * Width + j];
    }
    Vec totals[Width] = {}, squares = {};
    for (int64_t i = 0; i < kBlock; i += kLanes) {
      Vec entries[Width], weight = Vec{} + 1, residual = in_.b ? S::load(in_.b + first + i) : Vec{};
      JS_UNROLL for (int j = 0; j < Width; ++j) entries[j] = S::load(columns[j] + i);
      if (in_.weights) {
        weight = S::load(in_.weights + first + i);
        residual = weight == 0 ? Vec{} : residual;
        JS_UNROLL for (int j = 0; j < Width; ++j) entries[j] = weight == 0 ? Vec{} : entries[j];
      }
      JS_UNROLL for (int j = 0; j < Width; ++j) residual -= entries[j] * x[j];
      squares += weight * residual * residual;
      JS_UNROLL for (int j = 0; j < Width; ++j) totals[j] += entries[j] * (weight * residual);
    }
    JS_UNROLL for (int j = 0; j < Width; ++j) sums_[j] += sum_lanes<T, sizeof(Vec)>(totals[j]);
    sums_[in_.stride - 1] += sum_lanes<T, sizeof(Vec)>(squares);
  }

  JS_INLINE void read_targets(int64_t first, int64_t count, int64_t t, T* __restrict to) const {
    if (in_.b == nullptr) return std::fill(to, to + count, T(0));
    const T* from = in_.b + first * in_.targets + t;
    if (in_.targets == 1) return void(std::copy_n(from, count, to));
    for (int64_t i = 0; i < count; ++i) to[i] = from[i * in_.targets];
  }

  // Rows from `first` on as contiguous columns of `padded` entries: in place, or else a copy.
  JS_INLINE Matrix<T> as_columns(int64_t first, int64_t count, int64_t padded) {
    const Matrix<T> a = in_.a.from(first, 0);
    if (a.by_columns() && count == padded) return a;
    T* const copy = copy_.get<T>(in_.width * kPitch);
    for (int64_t j = 0; j < in_.width; ++j) {
      const T* from = a.data + j / a.parts * a.column_step + j % a.parts;
      T* to = copy + j * kPitch;
      for (int64_t i = 0; i < count; ++i) to[i] = from[i * a.row_step];
      std::fill(to + count, to + padded, T(0));
    }
    return {copy, 1, kPitch, 1};
  }

  // residuals -= a[:, j:j + Count] x[j:j + Count], while memory fetches the columns to come.
  template <int Count>
  JS_INLINE void subtract(const Matrix<T>& a, int64_t j, int64_t count, const T* x,
                          T* residuals) const {
    const int64_t step = a.column_step;
    const T* columns = a.data + j * step;
    const T* next = Count == 1                   ? columns + kColumnRows
                    : j + 2 * Count <= in_.width ? columns + Count * step
                                                 : a.data + count;
    T factors[Count];
    std::copy_n(x + j, Count, factors);
    for (int64_t i = 0; i < count; i += kLanes) {
      Vec residual = S::load(residuals + i);
      JS_UNROLL for (int k = 0; k < Count; ++k) {
        __builtin_prefetch(next + k * step + i, 0, 1);
        residual -= S::load(columns + k * step + i) * factors[k];
      }
      S::store(residuals + i, residual);
    }
  }

  // sums += a[:, :Count]ᵀ weighted, over the rows whose weight is not zero.
  template <int Count>
  static JS_INLINE void multiply(const Matrix<T>& a, int64_t count, const T* weights,
                                 const T* weighted, T* sums) {
    Vec totals[Count][2] = {};
    for (int64_t top = 0; top < count; top += 2 * kLanes) {
      JS_UNROLL for (int half = 0; half < 2; ++half) {
        const int64_t i = top + half * kLanes;
        const auto kept = S::load(weights + i) != 0;
        JS_UNROLL for (int k = 0; k < Count; ++k) {
          const Vec entries = S::load(a.data + k * a.column_step + i);
          totals[k][half] += (kept ? entries : Vec{}) * S::load(weighted + i);
        }
      }
    }
    JS_UNROLL for (int k = 0; k < Count; ++k) {
      sums[k] += sum_lanes<T, sizeof(Vec)>(totals[k][0] + totals[k][1]);
    }
  }

  const Operands<T> in_;
  const int64_t size_;
  T *const x_, *const sums_, *const total_, *const excess_, *const zeros_;
  Scratch& copy_;
};

// The sums over the rows [begin, end) for many targets, by two matrix products for each band.
template <typename T>
void sum_by_products(const Operands<T>& in, const RightFactor<T>& x, int64_t begin, int64_t end,
                     Isa isa, T* total, Workspace& space) {
  // The sums of this many bands are added plainly. A slice of a band has whole tiles of any width.
  constexpr int64_t kPlainBands = 8, kSlice = 96;
  const int64_t targets = in.targets, size = targets * in.stride;
  T* const sums = space.sums.get<T>(2 * size);
  T* const residuals = space.residuals.get<T>((kBandRows + 1) * targets + kBandRows);
  T *const squares = residuals + kBandRows * targets, *const kept = squares + targets;
  T* const storage = space.panels.get<T>(Panels<T>::size(kSlice));
  std::fill_n(sums, 2 * size, T(0));
  std::fill_n(total, size, T(0));
  for (int64_t first = begin, bands = 1; first < end; first += kBandRows, ++bands) {
    const int64_t rows = std::min(kBandRows, end - first), next = first + rows;
    const Matrix<T> band = as_rows(in.a.from(first, 0), rows, in.width, space.copy);
    const Matrix<T> a = {band.data, band.row_step, 1, 1};
    x.multiply(a, rows, residuals, space.copy);
    std::fill_n(squares, targets, T(0));
    for (int64_t i = 0; i < rows; ++i) {
      const T weight = in.weights ? in.weights[first + i] : T(1);
      T* row = residuals + i * targets;
      kept[i] = weight != 0;
      if (weight == 0) std::fill_n(row, targets, T(0));
      for (int64_t t = 0; weight != 0 && t < targets; ++t) {
        const T residual = (in.b ? in.b[(first + i) * targets + t] : T(0)) - row[t];
        row[t] = weight * residual;
        squares[t] += row[t] * residual;
      }
    }
    for (int64_t t = 0; t < targets; ++t) sums[(t + 1) * in.stride - 1] += squares[t];
    for (int64_t j = 0; j < in.width; j += kSlice) {
      const Panels<T> slice = {storage, rows, std::min(kSlice, in.width - j), isa};
      slice.fill(a.from(0, j), kept, 1, space.copy);
      slice.add_product({residuals, 1, targets, 1}, targets, sums + j, in.stride);
    }
    if (bands % kPlainBands != 0 && next < end) continue;
    add_compensated(sums, total, sums + size, size);
    std::fill_n(sums, size, T(0));
  }
}

ffi::Error normal_residual(ffi::ThreadPool pool, int64_t isa, int64_t batch_rank, ffi::AnyBuffer x,
                           StridedBuffer a, ffi::AnyBuffer b, ffi::AnyBuffer weights,
                           ffi::Result<ffi::AnyBuffer> y) {
  // X is real, with a row for each real column of A.
  return with_real_type(x.element_type(), Isa(isa), [&](auto zero, int) {
    using T = decltype(zero);
    const Batch batch(*y, batch_rank);
    const int64_t n = batch.dim(a, 0), width = batch.dim(x, 0), targets = batch.dim(x, 1);
    const int64_t line = kCacheLine / sizeof(T), stride = (ceil_div(width, line) + 1) * line;
    const int64_t size = targets * stride, members = batch.size();
    const Chunks chunks(n, width * sizeof(T), std::max(kBlock, 32 * targets), kBlock);
    Scratch storage;
    T* parts = storage.get<T>((members * chunks.count + 2) * size);

    // Members take turns on each chunk, so that an A which they share is still in cache.
    auto run = [&](int64_t task, Workspace& space) {
      const int64_t member = task % members, chunk = task / members;
      const Operands<T> in{a.matrix<T>(batch, member),
                           batch.at<T>(x, member),
                           batch.at<T>(b, member),
                           batch.at<T>(weights, member),
                           width,
                           targets,
                           stride};
      if (targets >= kManyTargets && width > kNarrow) {
        const RightFactor<T> right(pool, {in.x, targets, 1, 1}, width, targets, Isa(isa));
        return sum_by_products(in, right, chunks.begin(chunk), chunks.end(chunk), Isa(isa),
                               parts + task * size, space);
      }
      // A row must fill a vector.
      const int64_t bytes = in.by_columns() ? 64 : width * sizeof(T);
      const Isa widest = bytes >= 64 ? Isa::kAvx512 : bytes >= 32 ? Isa::kAvx2 : Isa::kBaseline;
      with_isa<T>(std::min(Isa(isa), widest), [&](auto simd) JS_LAMBDA {
        Sums<decltype(simd)> sums(in, space);
        sums.add(chunks.begin(chunk), chunks.end(chunk));
        sums.write(parts + task * size);
      });
    };
    const int64_t threads = thread_count(pool, members * n * width * targets * sizeof(T));
    parallel_for<Workspace>(pool, threads, members * chunks.count, run);

    T* total = parts + members * chunks.count * size;
    for (int64_t member = 0; member < members; ++member) {
      std::fill_n(total, 2 * size, T(0));
      for (int64_t chunk = 0; chunk < chunks.count; ++chunk) {
        add_compensated(parts + (chunk * members + member) * size, total, total + size, size);
      }
      T* out = batch.at<T>(*y, member);
      for (int64_t t = 0; t < targets; ++t) {
        for (int64_t j = 0; j < width; ++j) out[j * targets + t] = total[t * stride + j];
        out[width * targets + t] = total[(t + 1) * stride - 1];
      }
    }
  });
}

}  // namespace

JS_HANDLER(jaxsketch_normal_residual, normal_residual,
           bind_kernel()
               .Arg<ffi::AnyBuffer>()
               .Arg<StridedBuffer>()
               .Arg<ffi::AnyBuffer>()
               .Arg<ffi::AnyBuffer>()
               .Ret<ffi::AnyBuffer>());

}  // namespace jaxsketch
