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

// The sums of all chunks of rows, for each member of a batch. Chunk 0 sums straight into the result.
template <typename T>
class ChunkSums {
 public:
  ChunkSums(const Batch& batch, const ffi::AnyBuffer& result, int64_t size, int64_t chunks)
      : batch_(batch),
        result_(result),
        size_(size),
        extra_(chunks - 1),
        partial_(scratch_.get<T>(batch.size() * extra_ * size)) {}

  T* at(int64_t member, int64_t chunk) const {
    return chunk == 0 ? batch_.at<T>(result_, member)
                      : partial_ + (member * extra_ + chunk - 1) * size_;
  }

  // Adds the other chunks to the result, in order.
  void combine(ffi::ThreadPool& pool) const {
    if (extra_ == 0) return;
    constexpr int64_t kPiece = 4096;
    const int64_t pieces = ceil_div(size_, kPiece);
    auto add = [&](int64_t task, Scratch&) {
      const int64_t member = task / pieces, begin = task % pieces * kPiece;
      const int64_t end = std::min(begin + kPiece, size_);
      T* __restrict to = at(member, 0);
      for (int64_t chunk = 1; chunk <= extra_; ++chunk) {
        const T* __restrict from = at(member, chunk);
        for (int64_t i = begin; i < end; ++i) to[i] += from[i];
      }
    };
    parallel_for<Scratch>(pool, thread_count(pool, result_.size_bytes() * extra_),
                          batch_.size() * pieces, add);
  }

 private:
  const Batch& batch_;
  const ffi::AnyBuffer& result_;
  const int64_t size_, extra_;
  Scratch scratch_;
  T* const partial_;
};

// Like with_isa, but with vectors no wider than `columns` scalars need.
template <typename T, typename F>
void with_fitting_isa(Isa isa, int64_t columns, const F& body) {
  const int64_t bytes = columns * sizeof(T);
  const Isa enough = bytes <= 16 ? Isa::kBaseline : bytes <= 32 ? Isa::kAvx2 : Isa::kAvx512;
  with_isa<T>(std::min(isa, enough), body);
}

}  // namespace jaxsketch
