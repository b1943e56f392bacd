// The subsampled randomized Hadamard transform and its transpose: the twin of hadamard.py.
//
// H_n = H_{n/B} (x) H_B, so each block of B rows is transformed in cache, and its m wanted rows are
// added to an accumulator with the sign that H_{n/B} gives them. The operand is read once.
#include <cmath>

#include "butterfly.h"
#include "hadamard_layout.h"
#include "runtime.h"

namespace jaxsketch {
namespace {

// A panel is as wide as lets its block and accumulator share this much of the L3 cache, but not so
// narrow that reading a row's part of it wastes memory bandwidth.
constexpr int64_t kWorkingSetBytes = 3 << 20;
constexpr int64_t kMinPanelBytes = 128;
constexpr int64_t kMaxPanelBytes = 1024;
// Shuffled rows defeat the hardware prefetcher, so rows are requested this far ahead.
constexpr int64_t kRowsAhead = 2 * kGroup;
// Rows are split into chunks with an accumulator each. A chunk has at least this many times m
// rows, which bounds that memory. The split depends on shapes alone, so the sums, and with them
// the rounding, are the same for any number of threads.
constexpr int64_t kRowsPerChunkRow = 32;
constexpr int64_t kMaxChunks = 32;

// One member of the batch. `tall` is n x width, and `rows` holds m Hadamard rows of 64 bits.
template <typename T>
struct Problem {
  T* tall;
  const T* scale;
  const uint32_t* seeds;
  const uint32_t* rows;
  uint64_t start;
  int64_t n, m;
  bool shuffle;
};

struct Workspace {
  Scratch tiles, sums, sources, factors, slots, signs, spare;
};

// A block of 2^bits positions of the transform, for one panel of columns.
template <typename S>
class Block {
  using T = typename S::Scalar;
  using Vec = typename S::Vec;
  static constexpr int kLanes = S::kLanes;

 public:
  JS_INLINE Block(const Problem<T>& problem, const Panel& panel, int bits, Workspace& space)
      : p_(problem),
        panel_(panel),
        bits_(bits),
        size_(int64_t{1} << bits),
        tile_bits_(bits - panel.fold_bits),
        stride_(tile_slots(tile_bits_)),
        sum_stride_(p_.m | 1),
        tiles_(space.tiles.get<Vec>(panel.tiles * stride_)),
        sums_(space.sums.get<Vec>(panel.tiles * sum_stride_)),
        sources_(space.sources.get<T*>(size_ + kRowsAhead)),
        factors_(space.factors.get<T>(size_)),
        slots_(space.slots.get<int32_t>(p_.m)),
        signs_(space.signs.get<T>(p_.m)),
        spare_(space.spare.get<T>(panel.width)) {
    std::fill_n(spare_, panel.width, T(0));
    std::fill_n(sources_ + size_, kRowsAhead, spare_);
    for (int64_t i = 0; i < p_.m; ++i) {
      slots_[i] = slot((p_.rows[2 * i] & (size_ - 1)) >> panel.fold_bits);
    }
  }

  // out = the sum over blocks [first, last) of S[:, block] diag(scale) tall[block].
  JS_INLINE void sketch(uint64_t first, uint64_t last, T* out) {
    if (first >= last) std::fill_n(sums_, panel_.tiles * sum_stride_, Vec{});
    for (uint64_t block = first; block < last; ++block) {
      locate(block);
      panel_.narrow() ? read_narrow() : read_wide();
      for (int64_t t = 0; t < panel_.tiles; ++t) {
        Vec* __restrict tile = tiles_ + t * stride_;
        Vec* __restrict sums = sums_ + t * sum_stride_;
        transform_tile(tile, panel_.narrow() ? 0 : kGroupBits, tile_bits_);
        if (block == first) {
          for (int64_t i = 0; i < p_.m; ++i) sums[i] = tile[slots_[i]] * signs_[i];
        } else {
          for (int64_t i = 0; i < p_.m; ++i) sums[i] += tile[slots_[i]] * signs_[i];
        }
      }
    }
    write_sums(out);
  }

  // tall[block] = S[:, block]^T y for blocks [first, last).
  JS_INLINE void expand(uint64_t first, uint64_t last, const T* y) {
    read_sums(y);
    for (uint64_t block = first; block < last; ++block) {
      locate(block);
      for (int64_t t = 0; t < panel_.tiles; ++t) {
        Vec* __restrict tile = tiles_ + t * stride_;
        const Vec* __restrict sums = sums_ + t * sum_stride_;
        for (int64_t i = 0; i < stride_; ++i) tile[i] = Vec{};
        for (int64_t i = 0; i < p_.m; ++i) tile[slots_[i]] += sums[i] * signs_[i];
        transform_tile(tile, panel_.narrow() ? 0 : kGroupBits, tile_bits_);
      }
      panel_.narrow() ? write_narrow() : write_wide();
    }
  }

 private:
  // Finds the operand's row and its factor for each position, and the block's sign in each output.
  // Positions outside the operand point to a spare row, so padding is never stored.
  JS_INLINE void locate(uint64_t block) {
    const int64_t width = panel_.width;
    const uint64_t n = p_.n;
    T* const tall = p_.tall;
    for (int64_t base = 0; base < size_; base += kShuffle) {
      const uint64_t position = (block << bits_) + base, origin = position - p_.start;
      T** __restrict sources = sources_ + base;
      T* __restrict factors = factors_ + base;
      uint32_t rows[kShuffle];
      lay_out_stretch(p_.seeds, p_.shuffle, position >> kShuffleBits, rows, factors);
      if (origin < n && origin + kShuffle <= n) {
        for (int i = 0; i < kShuffle; ++i) sources[i] = tall + (origin + rows[i]) * width;
      } else {
        for (int i = 0; i < kShuffle; ++i) {
          sources[i] = origin + rows[i] < n ? tall + (origin + rows[i]) * width : spare_;
        }
      }
      if (p_.scale == nullptr) continue;
      for (int i = 0; i < kShuffle; ++i) {
        if (origin + rows[i] < n) factors[i] *= p_.scale[origin + rows[i]];
      }
    }
    const uint32_t low = block << bits_, high = block << bits_ >> 32;
    const uint32_t* __restrict rows = p_.rows;
    T* __restrict signs = signs_;
    for (int64_t i = 0, m = p_.m; i < m; ++i) {
      signs[i] = parity_sign((rows[2 * i] & low) ^ (rows[2 * i + 1] & high));
    }
  }

  // Folded by hand, because loops over __builtin_parity are not vectorised.
  static JS_INLINE T parity_sign(uint32_t bits) {
    JS_UNROLL for (int shift = 16; shift > 0; shift /= 2) bits ^= bits >> shift;
    return T(1 - 2 * static_cast<int32_t>(bits & 1));
  }

  JS_INLINE void read_wide() {
    const Panel panel = panel_;
    const int64_t stride = stride_, first_column = panel.column(0);
    constexpr int kPerLine = kCacheLine / sizeof(Vec);
    for (int64_t row = 0; row < size_; row += kGroup) {
      T* const* sources = sources_ + row;
      const T* factors = factors_ + row;
      Vec* to = tiles_ + slot(row);
      // The prefetches run along one row after another, the order that memory serves fastest.
      T* const* ahead = sources + kRowsAhead;
      for (int64_t t = 0, line = 0; t < panel.tiles; ++t, to += stride) {
        for (int j = 0; j < kGroup / kPerLine && ahead < sources + kRowsAhead + kGroup; ++j) {
          __builtin_prefetch(*ahead + first_column + line * kLanes, 0, 2);
          if ((line += kPerLine) >= panel.tiles) line = 0, ++ahead;
        }
        const int64_t column = panel.column(t);
        Vec v[kGroup];
        JS_UNROLL for (int j = 0; j < kGroup; ++j) {
          if (j % kPerLine == 0) __builtin_prefetch(to + kGroup + j, 1, 2);
          v[j] = S::load(sources[j] + column) * factors[j];
        }
        butterflies<kGroupBits>(v);
        JS_UNROLL for (int j = 0; j < kGroup; ++j) to[j] = v[j];
      }
    }
  }

  JS_INLINE void write_wide() {
    const Panel panel = panel_;
    const int64_t stride = stride_;
    for (int64_t row = 0; row < size_; row += kGroup) {
      T* const* sources = sources_ + row;
      const T* factors = factors_ + row;
      const Vec* from = tiles_ + slot(row);
      for (int64_t t = 0; t < panel.tiles; ++t, from += stride) {
        const int64_t column = panel.column(t);
        Vec v[kGroup];
        JS_UNROLL for (int j = 0; j < kGroup; ++j) v[j] = from[j];
        butterflies<kGroupBits>(v);
        JS_UNROLL for (int j = 0; j < kGroup; ++j) {
          __builtin_prefetch(sources[kGroup + j] + column, 1, 2);
          S::store(sources[j] + column, v[j] * factors[j]);
        }
      }
    }
  }

  JS_INLINE void read_narrow() {
    const Panel panel = panel_;
    if (panel.padded != panel.width) std::fill_n(tiles_, stride_, Vec{});
    for (int64_t column = 0; column < panel.width; ++column) {
      T* __restrict to = reinterpret_cast<T*>(tiles_) + column;
      for (int64_t row = 0; row < size_; ++row) {
        to[panel.offset(row)] = sources_[row][column] * factors_[row];
      }
    }
  }

  JS_INLINE void write_narrow() {
    const Panel panel = panel_;
    for (int64_t column = 0; column < panel.width; ++column) {
      const T* __restrict from = reinterpret_cast<T*>(tiles_) + column;
      for (int64_t row = 0; row < size_; ++row) {
        sources_[row][column] = from[panel.offset(row)] * factors_[row];
      }
    }
  }

  JS_INLINE T normalisation() const { return T(1 / std::sqrt(static_cast<double>(p_.m))); }

  // For narrow rows, this also applies the Hadamard factor of the rows folded into one slot.
  JS_INLINE void write_sums(T* out) {
    const Panel panel = panel_;
    const T factor = normalisation();
    for (int64_t i = 0; i < p_.m; ++i, out += panel.width) {
      if (!panel.narrow()) {
        for (int64_t t = 0; t < panel.tiles; ++t) {
          S::store(out + panel.column(t), sums_[t * sum_stride_ + i] * factor);
        }
        continue;
      }
      T lanes[kLanes];
      S::store(lanes, sums_[i] * factor);
      for (int bit = panel.fold_bits - 1; bit >= 0; --bit) {
        const int64_t half = panel.padded << bit;
        const T sign = p_.rows[2 * i] >> bit & 1 ? T(-1) : T(1);
        for (int64_t lane = 0; lane < half; ++lane) lanes[lane] += sign * lanes[half + lane];
      }
      for (int64_t column = 0; column < panel.width; ++column) out[column] = lanes[column];
    }
  }

  JS_INLINE void read_sums(const T* y) {
    const Panel panel = panel_;
    const T factor = normalisation();
    for (int64_t i = 0; i < p_.m; ++i, y += panel.width) {
      if (!panel.narrow()) {
        for (int64_t t = 0; t < panel.tiles; ++t) {
          sums_[t * sum_stride_ + i] = S::load(y + panel.column(t)) * factor;
        }
        continue;
      }
      T lanes[kLanes] = {};
      for (int64_t column = 0; column < panel.width; ++column) lanes[column] = y[column];
      for (int bit = 0; bit < panel.fold_bits; ++bit) {
        const int64_t half = panel.padded << bit;
        const T sign = p_.rows[2 * i] >> bit & 1 ? T(-1) : T(1);
        for (int64_t lane = 0; lane < half; ++lane) lanes[half + lane] = sign * lanes[lane];
      }
      sums_[i] = S::load(lanes) * factor;
    }
  }

  const Problem<T> p_;
  const Panel panel_;
  const int bits_;
  const int64_t size_;
  const int tile_bits_;
  const int64_t stride_, sum_stride_;
  Vec* const tiles_;
  Vec* const sums_;
  T** const sources_;
  T* const factors_;
  int32_t* const slots_;
  T* const signs_;
  T* const spare_;
};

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
  int64_t threads, chunks, columns, panels, tasks;

  Plan(ffi::ThreadPool& pool, int64_t members, int64_t n, int64_t m, int64_t width) {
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
    const int64_t bytes =
        std::clamp(kWorkingSetBytes / (m + (int64_t{1} << bits)), kMinPanelBytes, kMaxPanelBytes);
    columns = panel_columns(width, line, bytes / sizeof(T), ceil_div(threads, members * chunks));
    panels = ceil_div(width, columns);
    tasks = members * chunks * panels;
  }

  int64_t member(int64_t task) const { return task / panels / chunks; }
  int64_t chunk(int64_t task) const { return task / panels % chunks; }

  // The first block of a chunk.
  uint64_t boundary(const Problem<T>& p, int64_t chunk) const {
    const uint64_t first = p.start >> bits, last = (p.start + p.n - 1) >> bits;
    return first + (last - first + 1) * chunk / chunks;
  }
};

struct NoWorkspace {};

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
    const Plan<T> plan(pool, batch.size(), n, m, width);
    prefer_huge_pages(result->untyped_data(), result->size_bytes());

    // Chunk 0 sums straight into the result.
    Scratch scratch;
    const int64_t size = m * width, extra = Transposed ? 0 : plan.chunks - 1;
    T* const partial = scratch.get<T>(batch.size() * extra * size);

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
      T* const flat = Transposed   ? batch.at<T>(operand, member)
                      : chunk == 0 ? batch.at<T>(*result, member)
                                   : partial + (member * extra + chunk - 1) * size;
      with_isa<T>(Isa(isa), [&](auto simd) JS_LAMBDA {
        using S = decltype(simd);
        const Panel panel(width, S::kLanes, task % plan.panels * plan.columns, plan.columns);
        Block<S> block(problem, panel, plan.bits, space);
        if constexpr (Transposed) {
          block.expand(first, last, flat);
        } else {
          block.sketch(first, last, flat);
        }
      });
    };
    parallel_for<Workspace>(pool, plan.threads, plan.tasks, run);
    if (extra == 0) return;

    constexpr int64_t kPiece = 4096;
    const int64_t pieces = ceil_div(size, kPiece);
    auto add = [&](int64_t task, NoWorkspace&) {
      const int64_t member = task / pieces, begin = task % pieces * kPiece;
      const int64_t end = std::min(begin + kPiece, size);
      T* __restrict to = batch.at<T>(*result, member);
      for (int64_t chunk = 0; chunk < extra; ++chunk) {
        const T* __restrict from = partial + (member * extra + chunk) * size;
        for (int64_t i = begin; i < end; ++i) to[i] += from[i];
      }
    };
    parallel_for<NoWorkspace>(pool, thread_count(pool, result->size_bytes() * extra),
                              batch.size() * pieces, add);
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
