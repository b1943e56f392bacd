// What the kernels that sum over the rows of a tall matrix share.
#pragma once

#include "runtime.h"

namespace jaxsketch {

// The rows are cut into chunks by the shape alone, and the chunks' sums are added in order. So the
// result does not depend on the number of threads.
struct Chunks {
  // Enough to balance the threads of a large machine.
  static constexpr int64_t kMost = 64;

  Chunks(int64_t n, int64_t row_bytes, int64_t fewest_rows, int64_t multiple) : n(n) {
    const int64_t wanted = std::min({kMost, n * row_bytes / kParallelBytes, n / fewest_rows});
    // A power of two, which most thread counts divide.
    const int64_t even = int64_t{1} << (ceil_log2(std::max<int64_t>(wanted, 1) + 1) - 1);
    rows = ceil_div(ceil_div(n, even), multiple) * multiple;
    count = ceil_div(n, rows);
  }

  int64_t begin(int64_t chunk) const { return chunk * rows; }
  int64_t end(int64_t chunk) const { return std::min(n, (chunk + 1) * rows); }

  int64_t n, rows, count;
};

// Like with_isa, but with vectors no wider than `columns` scalars need.
template <typename T, typename F>
void with_fitting_isa(Isa isa, int64_t columns, const F& body) {
  const int64_t bytes = columns * sizeof(T);
  const Isa enough = bytes <= 16 ? Isa::kBaseline : bytes <= 32 ? Isa::kAvx2 : Isa::kAvx512;
  with_isa<T>(std::min(isa, enough), body);
}

}  // namespace jaxsketch
