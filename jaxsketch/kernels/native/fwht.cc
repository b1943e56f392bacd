// The full Walsh-Hadamard transform of x[outer, n, width] along its middle axis, for an n that
// fits in cache. fwht.py builds longer transforms from this one.
#include "butterfly.h"
#include "runtime.h"

namespace jaxsketch {
namespace {

constexpr int64_t kBlockBytes = 512 << 10;

template <typename S, typename T = typename S::Scalar>
JS_INLINE void transform_wide(const T* x, T* y, int bits, const Panel& panel, Scratch& scratch) {
  const int64_t n = int64_t{1} << bits, stride = tile_slots(bits);
  auto* tiles = reinterpret_cast<typename S::Vec*>(scratch.get<T>(panel.tiles * stride * S::kLanes));
  for (int64_t row = 0; row < n; ++row) {
    for (int64_t t = 0; t < panel.tiles; ++t) {
      tiles[t * stride + slot(row)] = S::load(x + row * panel.width + panel.column(t));
    }
  }
  for (int64_t t = 0; t < panel.tiles; ++t) transform_tile(tiles + t * stride, 0, bits);
  for (int64_t row = 0; row < n; ++row) {
    for (int64_t t = 0; t < panel.tiles; ++t) {
      S::store(y + row * panel.width + panel.column(t), tiles[t * stride + slot(row)]);
    }
  }
}

template <typename S, typename T = typename S::Scalar>
JS_INLINE void transform_narrow(const T* x, T* y, int bits, const Panel& panel, Scratch& scratch) {
  // The lanes hold the high bits of the row index, so the few scalar butterflies that remain run
  // over long contiguous ranges, which the compiler vectorises.
  const int high = std::min(bits, panel.fold_bits), low = bits - high;
  const int64_t width = panel.width, rows = int64_t{1} << low, size = rows * width;
  const int64_t scalars = tile_slots(low) * S::kLanes;
  T* tile = scratch.get<T>(scalars);
  std::fill_n(tile, scalars, T(0));
  for (int64_t lane = 0; lane < width << high; ++lane) {
    const T* from = x + lane / width * size + lane % width;
    for (int64_t row = 0; row < rows; ++row) tile[slot(row) * S::kLanes + lane] = from[row * width];
  }
  transform_tile(reinterpret_cast<typename S::Vec*>(tile), 0, low);
  for (int64_t lane = 0; lane < width << high; ++lane) {
    T* to = y + lane / width * size + lane % width;
    for (int64_t row = 0; row < rows; ++row) to[row * width] = tile[slot(row) * S::kLanes + lane];
  }
  for (int64_t apart = size; apart < size << high; apart *= 2) {
    for (int64_t base = 0; base < size << high; base += 2 * apart) pass<1>(y + base, apart, apart);
  }
}

ffi::Error fwht(ffi::ThreadPool pool, int64_t isa, int64_t /*batch_rank*/, ffi::AnyBuffer x,
                ffi::Result<ffi::AnyBuffer> y) {
  return with_real_type(x.element_type(), Isa(isa), [&](auto zero, int parts) {
    using T = decltype(zero);
    if (x.element_count() == 0) return;
    const auto shape = x.dimensions();
    const int64_t n = shape[shape.size() - 2], width = shape.back() * parts;
    const int64_t outer = x.element_count() / (n * shape.back());
    const int64_t threads = thread_count(pool, x.size_bytes());
    const int64_t columns = panel_columns(width, kCacheLine / sizeof(T),
                                          kBlockBytes / sizeof(T) / n, ceil_div(threads, outer));
    const int64_t panels = ceil_div(width, columns);
    const int64_t each = std::max<int64_t>(kBlockBytes / 8 / sizeof(T) / (n * columns), 1);
    prefer_huge_pages(y->untyped_data(), y->size_bytes());
    auto run = [&](int64_t task, Scratch& scratch) {
      with_isa<T>(Isa(isa), [&](auto simd) JS_LAMBDA {
        using S = decltype(simd);
        const Panel panel(width, S::kLanes, task % panels * columns, columns);
        const int64_t first = task / panels * each;
        for (int64_t i = first; i < std::min(first + each, outer); ++i) {
          const T* from = static_cast<const T*>(x.untyped_data()) + i * n * width;
          T* to = static_cast<T*>(y->untyped_data()) + i * n * width;
          if (panel.narrow()) {
            transform_narrow<S>(from, to, ceil_log2(n), panel, scratch);
          } else {
            transform_wide<S>(from, to, ceil_log2(n), panel, scratch);
          }
        }
      });
    };
    parallel_for<Scratch>(pool, threads, ceil_div(outer, each) * panels, run);
  });
}

}  // namespace

JS_HANDLER(jaxsketch_fwht, fwht, bind_kernel().Arg<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>());

}  // namespace jaxsketch
