// Vector types, and the choice of instruction set at run time.
//
// A kernel is written once, as a template over the vector width. `with_isa` inlines it into one
// function for each instruction set, so no file needs special compiler flags and no wide
// instruction can leak into code that a narrower processor runs.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <type_traits>

#define JS_EXPORT extern "C" __attribute__((visibility("default")))
#define JS_INLINE inline __attribute__((always_inline))
#define JS_LAMBDA __attribute__((always_inline))
#define JS_UNROLL _Pragma("GCC unroll 16")

namespace jaxsketch {

// Keep in step with INSTRUCTION_SETS in backend.py.
enum class Isa : int64_t { kBaseline = 0, kAvx2 = 1, kAvx512 = 2 };

constexpr int64_t kCacheLine = 64;

inline Isa best_isa() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
    return wide ? Isa::kAvx512 : Isa::kAvx2;
  }
#endif
  return Isa::kBaseline;
}

template <typename T, int Bytes>
struct Simd {
  typedef T Vec __attribute__((vector_size(Bytes)));
  typedef T Unaligned __attribute__((vector_size(Bytes), aligned(sizeof(T)), may_alias));
  using Scalar = T;
  static constexpr int kLanes = Bytes / sizeof(T);

  static JS_INLINE Vec load(const T* from) { return *reinterpret_cast<const Unaligned*>(from); }
  static JS_INLINE void store(T* to, const Vec& value) {
    *reinterpret_cast<Unaligned*>(to) = value;
  }
};

template <typename T, int Bytes>
JS_INLINE T sum_lanes(const typename Simd<T, Bytes>::Vec& vector) {
  if constexpr (Bytes == 2 * sizeof(T)) {
    return vector[0] + vector[1];
  } else {
    typename Simd<T, Bytes / 2>::Vec halves[2];
    std::memcpy(halves, &vector, Bytes);
    return sum_lanes<T, Bytes / 2>(halves[0] + halves[1]);
  }
}

#if defined(__x86_64__)
template <typename T, typename F>
__attribute__((target("avx512f,avx512dq,avx512vl,avx512bw,avx2,fma,popcnt"), noinline)) void
run_avx512(const F& body) {
  body(Simd<T, 64>());
}

template <typename T, typename F>
__attribute__((target("avx2,fma,popcnt"), noinline)) void run_avx2(const F& body) {
  body(Simd<T, 32>());
}
#endif

template <typename T, typename F>
__attribute__((noinline)) void run_baseline(const F& body) {
  body(Simd<T, 16>());
}

// Calls body(Simd<T, width>()). The body must be marked JS_LAMBDA, and what it calls JS_INLINE.
template <typename T, typename F>
void with_isa([[maybe_unused]] Isa isa, const F& body) {
#if defined(__x86_64__)
  if (isa == Isa::kAvx512) return run_avx512<T>(body);
  if (isa == Isa::kAvx2) return run_avx2<T>(body);
#endif
  run_baseline<T>(body);
}

JS_INLINE constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

JS_INLINE int ceil_log2(uint64_t n) { return n <= 1 ? 0 : 64 - __builtin_clzll(n - 1); }

// The number of the first instruction set, up to `widest`, whose vectors hold a row.
inline int64_t narrowest_isa(uint64_t row_bytes, int64_t widest) {
  return std::clamp<int64_t>(ceil_log2(row_bytes) - 4, 0, widest);
}

}  // namespace jaxsketch
