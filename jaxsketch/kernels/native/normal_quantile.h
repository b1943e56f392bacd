// Standard normal numbers from random words, to rounding: the twin of `_GaussianKernel.entries`.
//
// A word gives an odd multiple x of 2^-24 in (-1, 1), and the number is √2 erf⁻¹(x). Its ratio to x
// is a smooth function of w = -log(1 - x²), which a polynomial matches except far out in the tails.
#pragma once

#include <algorithm>
#include <cmath>

#include "simd.h"

namespace jaxsketch {

// √2 erf⁻¹(x) for 0 < x < 1, by Newton's method on the logarithm of the tail's mass.
template <typename T>
T exact_quantile(T x) {
  const T slope = 2 / std::sqrt(std::acos(T(-1)));
  T z = std::sqrt(-std::log((1 - x) * (1 + x)));
  for (int step = 0; step < 6; ++step) {
    const T tail = std::erfc(z);
    z += std::log(tail / (1 - x)) * tail * std::exp(z * z) / slope;
  }
  return std::sqrt(T(2)) * z;
}

template <typename T>
class NormalQuantile {
  static constexpr bool kDouble = sizeof(T) == 8;
  // The fewest terms that reach the rounding error of T, for the ratio and for the logarithm.
  static constexpr int kTerms = kDouble ? 24 : 10, kLogTerms = kDouble ? 10 : 4;
  // The polynomial serves where 1 - |x| is at least this, and then w is in [0, 2 kMiddle].
  static constexpr T kTail = T(1) / 1024, kMiddle = 3.125;

 public:
  // Vectors that are converted together, to hide the latency of each step.
  static constexpr int kTogether = 4;

  // Interpolates the ratio at Chebyshev's points, as a polynomial in w / kMiddle - 1.
  NormalQuantile() {
    using Long = long double;
    Long nodes[kTerms], values[kTerms];
    for (int i = 0; i < kTerms; ++i) {
      nodes[i] = std::cos(std::acos(Long(-1)) * (2 * i + 1) / (2 * kTerms));
      const Long x = std::sqrt(-std::expm1(-(nodes[i] + 1) * kMiddle));
      values[i] = exact_quantile(x) / x;
    }
    for (int k = 1; k < kTerms; ++k) {  // Newton's divided differences...
      for (int i = kTerms - 1; i >= k; --i) {
        values[i] = (values[i] - values[i - 1]) / (nodes[i] - nodes[i - k]);
      }
    }
    for (int k = kTerms - 2; k >= 0; --k) {  // ...multiplied out.
      for (int i = k; i < kTerms - 1; ++i) values[i] -= nodes[k] * values[i + 1];
    }
    std::copy_n(values, kTerms, coefficients_);
  }

  // `count` is a multiple of kTogether vectors.
  template <typename S>
  JS_INLINE void convert(const uint32_t* __restrict words, T* __restrict to, int64_t count) const {
    int32_t largest = 0;
    for (int64_t i = 0; i < count; ++i) {
      to[i] = T(odd_number(words[i])) * T(0x1p-24);
      largest = std::max(largest, std::abs(odd_number(words[i])));
    }
    for (int64_t i = 0; i < count; i += kTogether * S::kLanes) convert_middle<S>(to + i);
    constexpr int32_t kLimit = (1 - kTail) * 0x1p24;
    for (int64_t i = 0; largest > kLimit && i < count; ++i) {
      const int32_t odd = odd_number(words[i]);
      if (std::abs(odd) > kLimit)
        to[i] = std::copysign(exact_quantile(std::abs(odd) * 0x1p-24), odd);
    }
  }

 private:
  static JS_INLINE int32_t odd_number(uint32_t word) { return int32_t(word >> 7 | 1) - (1 << 24); }

  template <typename S>
  JS_INLINE void convert_middle(T* x) const {
    using Vec = typename S::Vec;
    using Word = std::conditional_t<kDouble, uint64_t, uint32_t>;
    using Bits = typename Simd<Word, sizeof(Vec)>::Vec;
    constexpr int kMantissa = kDouble ? 52 : 23;
    const Bits root = Bits(Vec{} + T(M_SQRT1_2)), one = Bits(Vec{} + 1);
    const Vec integer = Vec{} + T(Word{1} << kMantissa);  // Its last bit counts ones.
    Vec t[kTogether], ratio[kTogether], sum[kTogether];
    // 1 - x² = 2^exponent f with f between √½ and √2, and log f = 2 atanh((f - 1) / (f + 1)).
    JS_UNROLL for (int k = 0; k < kTogether; ++k) {
      const Vec value = S::load(x + k * S::kLanes);
      const Bits bits = Bits((1 - value) * (1 + value)) + (one - root);
      const Vec f = Vec((bits & ((Word{1} << kMantissa) - 1)) + root);
      const Vec exponent =
          Vec(bits >> kMantissa | Bits(integer)) - Vec(one >> kMantissa | Bits(integer));
      t[k] = exponent * T(-M_LN2 / kMiddle) - 1;
      ratio[k] = (f - 1) / (f + 1);
      sum[k] = Vec{} + T(-2 / kMiddle / (2 * kLogTerms - 1));
    }
    JS_UNROLL for (int term = kLogTerms - 2; term >= 0; --term) {
      JS_UNROLL for (int k = 0; k < kTogether; ++k) {
        sum[k] = sum[k] * (ratio[k] * ratio[k]) + T(-2 / double(kMiddle) / (2 * term + 1));
      }
    }
    // The even and the odd terms are summed apart, which halves the chain of dependent steps.
    Vec even[kTogether], odd[kTogether];
    JS_UNROLL for (int k = 0; k < kTogether; ++k) {
      t[k] += sum[k] * ratio[k];
      even[k] = Vec{} + coefficients_[kTerms - 2];
      odd[k] = Vec{} + coefficients_[kTerms - 1];
    }
    JS_UNROLL for (int term = kTerms - 4; term >= 0; term -= 2) {
      JS_UNROLL for (int k = 0; k < kTogether; ++k) {
        even[k] = even[k] * (t[k] * t[k]) + coefficients_[term];
        odd[k] = odd[k] * (t[k] * t[k]) + coefficients_[term + 1];
      }
    }
    JS_UNROLL for (int k = 0; k < kTogether; ++k) {
      S::store(x + k * S::kLanes, S::load(x + k * S::kLanes) * (even[k] + odd[k] * t[k]));
    }
  }

  T coefficients_[kTerms];
};

}  // namespace jaxsketch
