// The product with a matrix whose rows are Kronecker products of two vectors of signs: the twin of
// _TableKernel in short_tensor.py.
//
// The rows of the operand form a grid. The outputs are sorted by their signs on a few lines of it.
// All that agree there, or are opposite, need the same signed sum of those lines, and look their
// terms up in tables made from that sum. So one addition takes in five points of each line.
#include <cmath>
#include <numeric>

#include "runtime.h"
#include "sign_tables.h"

namespace jaxsketch {
namespace {

// The sums of a task stay in the L2 cache.
constexpr int64_t kMostOutputs = 8192;
// As many lines are taken at a time as leave 2^kOutputBits outputs for each pattern of their signs.
constexpr int kOutputBits = 5, kMostLines = 7;
// How many outputs ahead their sums and codes are prefetched.
constexpr int kAhead = 12;

// The points [begin, end) along one axis of the grid, whose rows are `stride` apart.
struct Axis {
  const uint8_t* negative;  // For each point of the axis, a flag for each output.
  int64_t begin, end, stride;

  int64_t size() const { return end - begin; }
};

// One member of the batch. Row i of x is row `start` + i of the grid.
template <typename T>
struct Grid {
  Grid(const T* x, const T* scale, int64_t n, int64_t width, int64_t m, int64_t start,
       const uint8_t* outer, int64_t height, const uint8_t* inner, int64_t length)
      : x(x), scale(scale), n(n), width(width), m(m), start(start) {
    const int64_t top = std::min(start / length, height);
    across = {outer, top, std::min(ceil_div(start + n, length), height), length};
    along = {inner, 0, length, 1};
    if (across.size() > length) std::swap(across, along);
  }

  // The row of x at a point of a line. It may lie outside x.
  JS_INLINE int64_t row(int64_t line, int64_t point) const {
    return line * across.stride + point * along.stride - start;
  }

  const T *x, *scale;  // The scale may be null.
  int64_t n, width, m, start;
  Axis across, along;  // The lines run along the longer axis.
};

// For each of `count` outputs, the number whose bit b is its flag at the point `first` + b.
JS_INLINE void patterns(const Axis& axis, int64_t first, int64_t bits, int64_t m, int64_t output,
                        int64_t count, uint8_t* __restrict to) {
  std::fill_n(to, count, 0);
  for (int64_t point = std::min(first + bits, axis.end) - 1; point >= first; --point) {
    const uint8_t* __restrict flags = axis.negative + point * m + output;
    for (int64_t i = 0; i < count; ++i) to[i] += to[i] + (flags[i] & 1);
  }
}

struct Workspace {
  Scratch vectors, patterns, codes, order;
};

// The sums of some outputs, for `Parts` vectors of columns.
template <typename S, int Parts>
class Sums {
  using T = typename S::Scalar;
  using Vec = typename S::Vec;
  static constexpr int64_t kEntries = kTables << kBits, kColumns = Parts * S::kLanes;

 public:
  JS_INLINE Sums(const Grid<T>& grid, int64_t first, int64_t outputs, int64_t column,
                 Workspace& space)
      : grid_(grid),
        first_(first),
        outputs_(outputs),
        column_(column),
        columns_(std::min(kColumns, grid.width - column)),
        lines_(std::clamp(ceil_log2(grid.m + 1) - 1 - kOutputBits, 1, kMostLines)),
        steps_(ceil_div(grid.along.size(), kStepRows)),
        tables_(reinterpret_cast<Vec*>(
            space.vectors.get<T>((kEntries + lines_ * kStepRows + outputs) * kColumns))),
        patch_(tables_ + kEntries * Parts),
        sums_(patch_ + lines_ * kStepRows * Parts),
        patterns_(space.patterns.get<uint8_t>(outputs)),
        codes_(space.codes.get<uint64_t>(steps_ * outputs)),
        order_(space.order.get<uint16_t>(outputs + kAhead)) {
    std::fill_n(order_ + outputs, kAhead, 0);
  }

  JS_INLINE void write(T* result) {
    std::fill_n(sums_, outputs_ * Parts, Vec{});
    encode();
    for (int64_t line = grid_.across.begin; line < grid_.across.end; line += lines_) {
      sort(line);
      for (int64_t step = 0; step < steps_; ++step) {
        copy_patch(line, grid_.along.begin + step * kStepRows);
        for (int pattern = 0; pattern < 1 << (lines_ - 1); ++pattern) {
          const bool last = step + 1 == steps_;
          prefetch(last ? line + lines_ : line, last ? 0 : step + 1, pattern);
          fill_tables(pattern);
          add(pattern, 1, codes_ + step * outputs_);
          add((1 << lines_) - 1 - pattern, -1, codes_ + step * outputs_);
        }
      }
    }
    const T factor = 1 / std::sqrt(T(grid_.m));
    for (int64_t i = 0; i < outputs_ * Parts; ++i) sums_[i] *= factor;
    for (int64_t i = 0; i < outputs_; ++i) {
      std::memcpy(result + (first_ + i) * grid_.width + column_, sums_ + i * Parts,
                  columns_ * sizeof(T));
    }
  }

 private:
  // The codes along the lines, as [step][output], with a byte for each table.
  JS_INLINE void encode() const {
    const int64_t outputs = outputs_;
    std::fill_n(codes_, steps_ * outputs, 0);
    for (int64_t t = 0; t < steps_ * kTables; ++t) {
      patterns(grid_.along, grid_.along.begin + t * kBits, kBits, grid_.m, first_, outputs,
               patterns_);
      uint64_t* __restrict to = codes_ + t / kTables * outputs;
      for (int64_t i = 0; i < outputs; ++i) {
        to[i] |= uint64_t{patterns_[i]} * kCodeUnit << 8 * (t % kTables);
      }
    }
  }

  // Orders the outputs by their pattern on the lines from this one on.
  JS_INLINE void sort(int64_t line) {
    patterns(grid_.across, line, lines_, grid_.m, first_, outputs_, patterns_);
    std::fill(std::begin(edges_), std::end(edges_), 0);
    for (int64_t i = 0; i < outputs_; ++i) ++edges_[patterns_[i]];
    std::partial_sum(std::begin(edges_), std::end(edges_), edges_);
    for (int64_t i = outputs_ - 1; i >= 0; --i) order_[--edges_[patterns_[i]]] = i;
  }

  // Copies a step's points of the lines, with zeros for a row that x lacks or that has scale zero.
  JS_INLINE void copy_patch(int64_t top, int64_t left) const {
    const Grid<T> g = grid_;
    T* to = reinterpret_cast<T*>(patch_);
    for (int64_t line = top; line < top + lines_; ++line) {
      for (int64_t point = left; point < left + kStepRows; ++point, to += kColumns) {
        const int64_t row = g.row(line, point);
        const bool inside = line < g.across.end && point < g.along.end && 0 <= row && row < g.n;
        const T weight = !inside ? T(0) : g.scale ? g.scale[row] : T(1);
        JS_UNROLL for (int j = 0; j < kColumns; j += S::kLanes) S::store(to + j, Vec{});
        if (weight == 0) continue;
        const T* from = g.x + row * g.width + column_;
        if (columns_ == kColumns) {
          JS_UNROLL for (int j = 0; j < kColumns; j += S::kLanes) {
            S::store(to + j, S::load(from + j) * weight);
          }
        } else {
          for (int64_t j = 0; j < columns_; ++j) to[j] = from[j] * weight;
        }
      }
    }
  }

  // Asks for one pattern's share of the patch of a step.
  JS_INLINE void prefetch(int64_t top, int64_t step, int pattern) const {
    const Grid<T>& g = grid_;
    for (int k = pattern; k < lines_ * kStepRows; k += 1 << (lines_ - 1)) {
      const int64_t point = g.along.begin + step * kStepRows + k % kStepRows;
      const int64_t row = std::clamp<int64_t>(g.row(top + k / kStepRows, point), 0, g.n - 1);
      const T* from = g.x + row * g.width + column_;
      __builtin_prefetch(from, 0, 2);
      __builtin_prefetch(from + columns_ - 1, 0, 2);
    }
  }

  // The tables of the sum of the lines with this pattern of signs.
  JS_INLINE void fill_tables(int pattern) const {
    for (int part = 0; part < Parts; ++part) {
      for (int t = 0; t < kTables; ++t) {
        const Vec* from = patch_ + t * kBits * Parts + part;
        Vec rows[kBits] = {};
        for (int line = 0; line < lines_; ++line, from += kStepRows * Parts) {
          const T sign = 1 - 2 * (pattern >> line & 1);
          JS_UNROLL for (int bit = 0; bit < kBits; ++bit) rows[bit] += from[bit * Parts] * sign;
        }
        tabulate([&](int bit) JS_LAMBDA { return rows[bit]; },
                 tables_ + part * kEntries + (t << kBits));
      }
    }
  }

  JS_INLINE void add(int pattern, T sign, const uint64_t* codes) const {
    const Vec* const tables = tables_;
    Vec* const sums = sums_;
    const uint16_t* const end = order_ + edges_[pattern + 1];
    for (const uint16_t* next = order_ + edges_[pattern]; next < end; ++next) {
      const int64_t i = *next;
      __builtin_prefetch(sums + next[kAhead] * Parts);
      __builtin_prefetch(codes + next[kAhead]);
      const uint64_t word = codes[i];
      auto code = [word](int t) JS_LAMBDA { return word >> 8 * t & 255; };
      JS_UNROLL for (int part = 0; part < Parts; ++part) {
        sums[i * Parts + part] += sum_entries(tables + part * kEntries, code) * sign;
      }
    }
  }

  const Grid<T> grid_;
  const int64_t first_, outputs_, column_, columns_;
  const int lines_;
  const int64_t steps_;
  Vec *const tables_, *const patch_, *const sums_;
  uint8_t* const patterns_;
  uint64_t* const codes_;
  uint16_t* const order_;
  int edges_[(1 << kMostLines) + 1];
};

ffi::Error signed_grid(ffi::ThreadPool pool, int64_t widest, int64_t batch_rank, ffi::AnyBuffer x,
                       ffi::AnyBuffer scale, ffi::AnyBuffer start, ffi::AnyBuffer outer,
                       ffi::AnyBuffer inner, ffi::Result<ffi::AnyBuffer> y) {
  return with_real_type(x.element_type(), Isa(widest), [&](auto zero, int parts) {
    using T = decltype(zero);
    const Batch batch(*y, batch_rank);
    const int64_t n = batch.dim(x, 0), m = batch.dim(*y, 0), width = batch.dim(x, 1) * parts;
    // A task takes a cache line of each row, or one vector if that holds all.
    const int64_t isa = narrowest_isa(width * sizeof(T), widest);
    const bool one_vector = width * sizeof(T) <= size_t{16} << isa;
    const int64_t columns = kCacheLine / sizeof(T), tiles = ceil_div(width, columns);
    const int64_t threads = thread_count(pool, batch.size() * tiles * n * m / 4);
    const int64_t wanted = std::max(ceil_div(m, kMostOutputs), threads / (batch.size() * tiles));
    const int64_t each = ceil_div(m, wanted), pieces = ceil_div(m, each);
    auto run = [&](int64_t task, Workspace& space) {
      const int64_t member = task / pieces / tiles, column = task / pieces % tiles * columns;
      const int64_t first = task % pieces * each, outputs = std::min(each, m - first);
      const Grid<T> grid(batch.at<T>(x, member), batch.at<T>(scale, member), n, width, m,
                         *batch.at<uint32_t>(start, member), batch.at<uint8_t>(outer, member),
                         batch.dim(outer, 0), batch.at<uint8_t>(inner, member),
                         batch.dim(inner, 0));
      T* result = batch.at<T>(*y, member);
      with_isa<T>(Isa(isa), [&](auto simd) JS_LAMBDA {
        using S = decltype(simd);
        constexpr int kParts = kCacheLine / sizeof(typename S::Vec);
        if (one_vector || kParts == 1) {
          Sums<S, 1>(grid, first, outputs, column, space).write(result);
        } else {
          Sums<S, kParts>(grid, first, outputs, column, space).write(result);
        }
      });
    };
    parallel_for<Workspace>(pool, threads, batch.size() * tiles * pieces, run);
  });
}

}  // namespace

JS_HANDLER(jaxsketch_signed_grid, signed_grid,
           bind_kernel()
               .Arg<ffi::AnyBuffer>()
               .Arg<ffi::AnyBuffer>()
               .Arg<ffi::AnyBuffer>()
               .Arg<ffi::AnyBuffer>()
               .Arg<ffi::AnyBuffer>()
               .Ret<ffi::AnyBuffer>());

}  // namespace jaxsketch
