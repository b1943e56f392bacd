// The product with a dense matrix of signs: the twin of signed_sums in signs.py.
#include "runtime.h"
#include "sign_tables.h"

namespace jaxsketch {
namespace {

// Codes are stored for this many outputs at a time, so that those of a step are read in order.
constexpr int64_t kGroup = 64;
// The sums of a task stay in the L2 cache.
constexpr int64_t kMostOutputs = 4096;

// Turns up to kStepRows rows of m flags into codes, laid out as [group][table][output].
JS_INLINE void encode(const uint8_t* negative, int64_t rows, int64_t m, uint8_t* codes) {
  for (int64_t first = 0; first < m; first += kGroup) {
    const int64_t count = std::min(kGroup, m - first);
    for (int64_t top = 0; top < kStepRows; top += kBits, codes += kGroup) {
      uint8_t code[kGroup] = {};
      for (int64_t row = std::min(top + kBits, rows) - 1; row >= top; --row) {
        const uint8_t* flags = negative + row * m + first;
        if (count == kGroup) {
          for (int64_t i = 0; i < kGroup; ++i) code[i] += code[i] + (flags[i] & 1);
        } else {
          for (int64_t i = 0; i < count; ++i) code[i] += code[i] + (flags[i] & 1);
        }
      }
      for (int64_t i = 0; i < kGroup; ++i) codes[i] = code[i] * kCodeUnit;
    }
  }
}

// The table of the first `count` columns of x. Rows from `rows` on are zero.
template <typename S, typename T>
JS_INLINE void tabulate_rows(const T* x, int64_t rows, int64_t width, int64_t count,
                             typename S::Vec* table) {
  auto load = [&](int bit) JS_LAMBDA {
    typename S::Vec row = {};
    if (bit < rows && count == S::kLanes) {
      __builtin_prefetch(x + (bit + kStepRows) * width, 0, 2);
      row = S::load(x + bit * width);
    } else if (bit < rows) {
      std::memcpy(&row, x + bit * width, count * sizeof(T));
    }
    return row;
  };
  tabulate(load, table);
}

template <typename Vec>
JS_INLINE void look_up(const Vec* tables, const uint8_t* codes, int64_t outputs, Vec* sums) {
  for (int64_t first = 0; first < outputs; first += kGroup, codes += kGroup * kTables) {
    for (int64_t i = 0; i < std::min(kGroup, outputs - first); ++i) {
      auto code = [&](int t) JS_LAMBDA { return codes[t * kGroup + i]; };
      sums[first + i] += sum_entries(tables, code);
    }
  }
}

// y[i] is the sum over j of -x[j] where negative[j, i], and of x[j] elsewhere.
ffi::Error signed_sums(ffi::ThreadPool pool, int64_t widest, int64_t batch_rank, ffi::AnyBuffer x,
                       ffi::AnyBuffer negative, ffi::Result<ffi::AnyBuffer> y) {
  return with_real_type(x.element_type(), Isa(widest), [&](auto zero, int parts) {
    using T = decltype(zero);
    const Batch batch(*y, batch_rank);
    const int64_t n = batch.dim(x, 0), m = batch.dim(*y, 0), width = batch.dim(x, 1) * parts;
    const int64_t isa = narrowest_isa(width * sizeof(T), widest);
    const int64_t lanes = (16 << isa) / sizeof(T), tiles = ceil_div(width, lanes);
    const int64_t steps = ceil_div(n, kStepRows);
    const int64_t step_codes = ceil_div(m, kGroup) * kGroup * kTables;
    const int64_t threads = thread_count(pool, batch.size() * tiles * n * m);

    // Members of the batch may share their signs.
    const int64_t matrices = negative.element_count() / (n * m);
    const auto* flags = static_cast<const uint8_t*>(negative.untyped_data());
    Scratch storage;
    uint8_t* codes = storage.get<uint8_t>(matrices * steps * step_codes);
    parallel_for<Scratch>(pool, threads, matrices * steps, [&](int64_t task, Scratch&) {
      const int64_t top = task % steps * kStepRows;
      with_isa<T>(Isa(widest), [&](auto) JS_LAMBDA {
        encode(flags + (task / steps * n + top) * m, n - top, m, codes + task * step_codes);
      });
    });

    const int64_t wanted = std::max(ceil_div(m, kMostOutputs), threads / (batch.size() * tiles));
    const int64_t each = ceil_div(m, wanted * kGroup) * kGroup, pieces = ceil_div(m, each);
    const int64_t tasks = batch.size() * tiles * pieces;
    parallel_for<Scratch>(pool, threads, tasks, [&](int64_t task, Scratch& scratch) {
      const int64_t member = task / pieces / tiles, column = task / pieces % tiles * lanes;
      const int64_t first = task % pieces * each, outputs = std::min(each, m - first);
      const int64_t count = std::min(lanes, width - column);
      const int64_t matrix = (batch.at<uint8_t>(negative, member) - flags) / (n * m);
      const T* from = batch.at<T>(x, member) + column;
      T* to = batch.at<T>(*y, member) + first * width + column;
      T* space = scratch.get<T>(((kTables << kBits) + outputs) * lanes);
      const uint8_t* own = codes + matrix * steps * step_codes + first * kTables;
      with_isa<T>(Isa(isa), [&](auto simd) JS_LAMBDA {
        using S = decltype(simd);
        auto* tables = reinterpret_cast<typename S::Vec*>(space);
        auto* sums = tables + (kTables << kBits);
        std::memset(sums, 0, outputs * sizeof(*sums));
        for (int64_t step = 0; step < steps; ++step) {
          for (int t = 0; t < kTables; ++t) {
            const int64_t top = std::min(step * kStepRows + t * kBits, n);
            tabulate_rows<S>(from + top * width, n - top, width, count, tables + (t << kBits));
          }
          look_up(tables, own + step * step_codes, outputs, sums);
        }
        for (int64_t i = 0; i < outputs; ++i) {
          if (count == S::kLanes) {
            S::store(to + i * width, sums[i]);
          } else {
            std::memcpy(to + i * width, sums + i, count * sizeof(T));
          }
        }
      });
    });
  });
}

}  // namespace

JS_HANDLER(jaxsketch_signed_sums, signed_sums,
           bind_kernel().Arg<ffi::AnyBuffer>().Arg<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>());

}  // namespace jaxsketch
