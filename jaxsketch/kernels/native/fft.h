// In-place complex FFTs of a power-of-two length, on one independent column in each vector lane.
//
// The forward transform leaves its output in bit-reversed order, and its adjoint starts from that
// order, so nothing is ever permuted. Without their twiddle factors the same passes make the
// Walsh-Hadamard transform, of twice as many real numbers and in natural order.
#pragma once

#include <cmath>
#include <complex>

#include "runtime.h"

namespace jaxsketch {

template <typename V>
struct Point {
  V re, im;

  JS_INLINE Point operator+(const Point& z) const { return {re + z.re, im + z.im}; }
  JS_INLINE Point operator-(const Point& z) const { return {re - z.re, im - z.im}; }
  JS_INLINE Point conj() const { return {re, -im}; }
  JS_INLINE Point times_i() const { return {-im, re}; }
  template <typename T>
  JS_INLINE Point operator*(const Point<T>& w) const {
    return {re * w.re - im * w.im, re * w.im + im * w.re};
  }
};

// exp(-2 pi i k / n)
inline Point<double> unit_root(int64_t k, int64_t n) {
  const std::complex<double> w = std::polar(1.0, -2 * M_PI * k / n);
  return {w.real(), w.imag()};
}

template <typename T>
Point<T> rounded(const Point<double>& z) {
  return {T(z.re), T(z.im)};
}

inline uint32_t reverse_bits(uint32_t k, int bits) {
  k = __builtin_bswap32(k);
  k = (k & 0x0F0F0F0F) << 4 | (k >> 4 & 0x0F0F0F0F);
  k = (k & 0x33333333) << 2 | (k >> 2 & 0x33333333);
  k = (k & 0x55555555) << 1 | (k >> 1 & 0x55555555);
  return k >> (32 - bits);
}

// Spreads the steps of one transform over some threads.
struct Team {
  ffi::ThreadPool& pool;
  int64_t threads;

  // Calls body(begin, end) on ranges that make up [0, count).
  template <typename F>
  void split(int64_t count, const F& body) const {
    if (threads == 1) return body(0, count);
    const int64_t parts = std::min(4 * threads, count);
    parallel_for<Scratch>(pool, threads, parts, [&](int64_t part, Scratch&) {
      body(count * part / parts, count * (part + 1) / parts);
    });
  }
};

template <typename T, bool Walsh>
class Fft {
 public:
  Fft(int64_t length, const Team& team)
      : length_(length), twiddles_(scratch_.get<Point<T>>(Walsh ? 0 : length)) {
    if (Walsh) return;
    team.split(length / 4, [&](int64_t begin, int64_t end) {
      for (int64_t j = begin; j < end; ++j) {
        const Point<double> w = unit_root(j, length), powers[3] = {w, w * w, w * w * w};
        for (int p = 0; p < 3; ++p) level(length)[3 * j + p] = rounded<T>(powers[p]);
      }
    });
    for (int64_t size = length / 4; size >= 4; size /= 4) {
      for (int64_t j = 0; j < size / 4; ++j) {
        std::copy_n(level(4 * size) + 12 * j, 3, level(size) + 3 * j);
      }
    }
  }

  // `tile` holds points of the vectors of `isa`.
  template <bool Adjoint>
  void run(void* tile, Isa isa, const Team& team) const {
    transform<Adjoint>(tile, isa, team, length_);
  }

 private:
  // A block of this many points stays in the L1 cache.
  static constexpr int64_t kLeaf = 256;

  // w, w^2 and w^3 for each butterfly of a block of `size` points.
  Point<T>* level(int64_t size) const { return twiddles_ + (length_ - size); }

  // Transforms every block of `size` points. Threads share each pass until all have a block.
  template <bool Adjoint>
  void transform(void* tile, Isa isa, const Team& team, int64_t size) const {
    if (length_ / size >= team.threads || size <= kLeaf) {
      return team.split(length_ / size, [&](int64_t begin, int64_t end) {
        for (int64_t i = begin; i < end; ++i) descend<Adjoint>(tile, isa, i * size, size);
      });
    }
    if (Adjoint) transform<true>(tile, isa, team, size / 4);
    for (int64_t first = 0; first < length_; first += size) {
      team.split(size / 4, [&](int64_t begin, int64_t end) {
        pass<Adjoint>(tile, isa, first, size, begin, end);
      });
    }
    if (!Adjoint) transform<false>(tile, isa, team, size / 4);
  }

  // Depth first, so that each block is finished while it is in cache.
  template <bool Adjoint>
  void descend(void* tile, Isa isa, int64_t first, int64_t size) const {
    if (size <= kLeaf) {
      return with_isa<T>(isa, [&](auto simd) JS_LAMBDA {
        leaf<Adjoint>(static_cast<Point<typename decltype(simd)::Vec>*>(tile) + first, size);
      });
    }
    if (!Adjoint) pass<false>(tile, isa, first, size, 0, size / 4);
    for (int i = 0; i < 4; ++i) descend<Adjoint>(tile, isa, first + i * (size / 4), size / 4);
    if (Adjoint) pass<true>(tile, isa, first, size, 0, size / 4);
  }

  template <bool Adjoint>
  void pass(void* tile, Isa isa, int64_t first, int64_t size, int64_t begin, int64_t end) const {
    with_isa<T>(isa, [&](auto simd) JS_LAMBDA {
      auto* x = static_cast<Point<typename decltype(simd)::Vec>*>(tile) + first;
      butterflies<Adjoint>(x, size, begin, end);
    });
  }

  template <bool Adjoint, typename V>
  JS_INLINE void leaf(Point<V>* x, int64_t count) const {
    const int levels = (ceil_log2(count) + 1) / 2;
    for (int i = 0; i < levels; ++i) {
      const int64_t size = count >> 2 * (Adjoint ? levels - 1 - i : i);
      for (Point<V>* block = x; block < x + count; block += size) {
        if (size > 2) {
          butterflies<Adjoint>(block, size, 0, size / 4);
        } else {
          const Point<V> a = block[0], b = block[1];
          block[0] = a + b;
          block[1] = a - b;
        }
      }
    }
    for (Point<V>* p = x; Walsh && p < x + count; ++p) *p = {p->re + p->im, p->re - p->im};
  }

  // Two steps of decimation in frequency, or their adjoint.
  template <bool Adjoint, typename V>
  JS_INLINE void butterflies(Point<V>* x, int64_t size, int64_t begin, int64_t end) const {
    const int64_t q = size / 4;
    if constexpr (Walsh) {
      for (Point<V>* p = x + begin; p < x + end; ++p) {
        const Point<V> a = p[0], b = p[q], c = p[2 * q], d = p[3 * q];
        p[0] = (a + b) + (c + d);
        p[q] = (a - b) + (c - d);
        p[2 * q] = (a + b) - (c + d);
        p[3 * q] = (a - b) - (c - d);
      }
      return;
    }
    const Point<T>* w = level(size) + 3 * begin;
    for (Point<V>* p = x + begin; p < x + end; ++p, w += 3) {
      const Point<T> w1 = w[0], w2 = w[1], w3 = w[2];
      if constexpr (Adjoint) {
        const Point<V> a = p[0], b = p[q] * w2.conj();
        const Point<V> c = p[2 * q] * w1.conj(), d = p[3 * q] * w3.conj();
        const Point<V> t0 = a + b, t1 = a - b, t2 = c + d, t3 = (c - d).times_i();
        p[0] = t0 + t2;
        p[q] = t1 + t3;
        p[2 * q] = t0 - t2;
        p[3 * q] = t1 - t3;
      } else {
        const Point<V> a = p[0], b = p[q], c = p[2 * q], d = p[3 * q];
        const Point<V> t0 = a + c, t1 = b + d, t2 = a - c, t3 = (d - b).times_i();
        p[0] = t0 + t1;
        p[q] = (t0 - t1) * w2;
        p[2 * q] = (t2 + t3) * w1;
        p[3 * q] = (t2 - t3) * w3;
      }
    }
  }

  Scratch scratch_;
  const int64_t length_;
  Point<T>* const twiddles_;
};

}  // namespace jaxsketch
