// The sketches that transform whole columns, and their transposes: twins of srft.py, srct.py and
// fjlt.py.
//
// A tile is one vector of columns wide and N rows long. Read as N/2 complex points, with the even
// rows real and the odd ones imaginary, it takes an FFT of half the length. Pairing columns instead
// would let a large column's rounding errors into a small one.
#include <utility>

#include "fft.h"

namespace jaxsketch {
namespace {

// Up to this size each thread has its own tile. Beyond it all work on one, which bounds the memory.
constexpr int64_t kOwnTileBytes = 2 << 20;
// Rows of a tile are far apart in the operand, so the processor does not prefetch them.
constexpr int64_t kRowsAhead = 16;

enum class Kind { kHartley, kCirculant, kWalsh };

// One member of the batch. `tall` is n x width, and `flat` is m x width.
template <typename T>
struct Problem {
  T* tall;
  T* flat;
  const T* scale;
  const uint32_t* signs;
  const uint32_t* generator;
  const uint32_t* rows;
  int64_t start, n, m, width, length;
  int64_t terms;  // Rows of the tile in each row of `flat`.
};

template <typename T>
JS_INLINE T sign_at(const uint32_t* signs, int64_t position) {
  return T(1 - 2 * static_cast<int32_t>(signs[position >> 5] >> (position & 31) & 1));
}

// The bit-reversed place of frequency -k, from that of k: each octave is mirrored.
JS_INLINE int64_t mirror(int64_t place) {
  return place == 0 ? 0 : (int64_t{3} << (63 - __builtin_clzll(place))) - 1 - place;
}

// The columns [column, column + count) of a problem, where count is at most a vector's lanes.
template <typename T>
struct Tile {
  Problem<T> p;
  void* data;
  int64_t column, count;
  Isa isa;

  template <typename S>
  JS_INLINE typename S::Vec load(const T* matrix, int64_t row) const {
    const T* from = matrix + row * p.width + column;
    if (count == S::kLanes) return S::load(from);
    typename S::Vec part = {};
    for (int64_t c = 0; c < count; ++c) part[c] = from[c];
    return part;
  }

  template <typename S>
  JS_INLINE void store(T* matrix, int64_t row, const typename S::Vec& value) const {
    T* to = matrix + row * p.width + column;
    if (count == S::kLanes) return S::store(to, value);
    for (int64_t c = 0; c < count; ++c) to[c] = value[c];
  }

  // Fills the tile with D diag(scale) tall and zeros, or for the transpose sets tall to D tile.
  template <bool Transposed>
  void exchange_tall(int64_t begin, int64_t end) const {
    with_isa<T>(isa, [&](auto simd) JS_LAMBDA {
      using S = decltype(simd);
      const Tile t = *this;
      auto* x = static_cast<typename S::Vec*>(data);
      const int64_t first = std::clamp(p.start, begin, end);
      const int64_t last = std::clamp(p.start + p.n, begin, end);
      for (int64_t position = first; position < last; ++position) {
        const int64_t row = position - t.p.start;
        const T* next = t.p.tall + (row + kRowsAhead) * t.p.width + t.column;
        __builtin_prefetch(next, Transposed, 2);
        __builtin_prefetch(next + t.count - 1, Transposed, 2);
        const T sign = sign_at<T>(t.p.signs, position);
        if constexpr (Transposed) {
          t.template store<S>(t.p.tall, row, x[position] * sign);
        } else {
          const T factor = t.p.scale ? sign * t.p.scale[row] : sign;
          // A row of scale zero is left out, whatever it holds.
          const auto entries = t.template load<S>(t.p.tall, row);
          x[position] = factor == 0 ? typename S::Vec{} : entries * factor;
        }
      }
      if (Transposed) return;
      std::memset(x + begin, 0, (first - begin) * sizeof(*x));
      std::memset(x + last, 0, (end - last) * sizeof(*x));
    });
  }

  // Row i of `flat` is a weighted sum of some rows of the tile. The transpose adds to those.
  template <bool Transposed>
  void exchange_flat(const int32_t* places, const T* weights) const {
    with_isa<T>(isa, [&](auto simd) JS_LAMBDA {
      using S = decltype(simd);
      auto* x = static_cast<typename S::Vec*>(data);
      if (Transposed) std::memset(x, 0, p.length * sizeof(*x));
      for (int64_t i = 0; i < p.m; ++i, places += p.terms, weights += p.terms) {
        auto y = Transposed ? load<S>(p.flat, i) : typename S::Vec{};
        for (int64_t t = 0; t < p.terms; ++t) {
          if constexpr (Transposed) {
            x[places[t]] += y * weights[t];
          } else {
            y += x[places[t]] * weights[t];
          }
        }
        if (!Transposed) store<S>(p.flat, i, y);
      }
    });
  }

  // Z[k] becomes a[k] Z[k] + b[k] conj(Z[-k]), with a and b interleaved in `response`.
  void filter(const Point<T>* response, int64_t begin, int64_t end) const {
    with_isa<T>(isa, [&](auto simd) JS_LAMBDA {
      auto* z = static_cast<Point<typename decltype(simd)::Vec>*>(data);
      for (int64_t i = begin; i < end; ++i) {
        const int64_t j = mirror(i);
        if (j < i) continue;
        const auto u = z[i], v = z[j];
        z[i] = u * response[2 * i] + v.conj() * response[2 * i + 1];
        z[j] = v * response[2 * j] + u.conj() * response[2 * j + 1];
      }
    });
  }
};

struct Workspace {
  Scratch tile, places, weights, response;
  int64_t prepared_member = -1;
};

// A Hartley coefficient is a combination of the half-length spectrum at k and -k.
template <typename T>
void prepare_hartley(const Problem<T>& p, int32_t* places, T* weights) {
  const int64_t half = p.length / 2;
  const double factor = 0.5 / std::sqrt(static_cast<double>(p.m));
  for (int64_t i = 0; i < p.m; ++i) {
    const int32_t here = reverse_bits(p.rows[i] & (half - 1), ceil_log2(half));
    const int32_t there = mirror(here);
    const Point<double> w = unit_root(p.rows[i], p.length);
    const double sum = w.re - w.im, difference = w.re + w.im;
    const int32_t rows[4] = {2 * here, 2 * here + 1, 2 * there, 2 * there + 1};
    const double values[4] = {1 + difference, sum - 1, 1 - difference, sum + 1};
    std::copy_n(rows, 4, places + 4 * i);
    for (int t = 0; t < 4; ++t) weights[4 * i + t] = T(factor * values[t]);
  }
}

// `rows` holds, for each term in turn, a row of the transform shifted left to make room for a sign.
template <typename T>
void prepare_walsh(const Problem<T>& p, int32_t* places, T* weights) {
  const T size = T(1 / std::sqrt(static_cast<double>(p.m * p.terms)));
  for (int64_t i = 0; i < p.m; ++i) {
    for (int64_t t = 0; t < p.terms; ++t) {
      const uint32_t entry = p.rows[t * p.m + i];
      *places++ = entry >> 1 & (p.length - 1);
      *weights++ = entry & 1 ? -size : size;
    }
  }
}

// Convolution with h acts on the spectra E and O of the even and the odd rows as
// E' = Eh E + w Oh O and O' = Oh E + Eh O, where w delays by one point.
template <bool Transposed, typename T>
void prepare_circulant(const Problem<T>& p, const Fft<T, false>& fft, const Team& team,
                       void* tile, Point<T>* response) {
  using Vec = typename Simd<T, 16>::Vec;
  const int64_t half = p.length / 2;
  for (int64_t t = 0; t < p.length; ++t) {
    static_cast<Vec*>(tile)[t] = Vec{sign_at<T>(p.generator, Transposed ? t : -t & (p.length - 1))};
  }
  fft.template run<false>(tile, Isa::kBaseline, team);
  auto spectrum = [z = static_cast<const Point<Vec>*>(tile)](int64_t i) {
    return Point<double>{z[i].re[0], z[i].im[0]};
  };
  const Point<double> one_half = {0.5, 0}, factor = {0.5 / half, 0};
  team.split(half, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const Point<double> z = spectrum(i), other = spectrum(mirror(i)).conj();
      const Point<double> even = (z + other) * one_half, odd = (other - z).times_i() * one_half;
      const Point<double> w = unit_root(reverse_bits(i, ceil_log2(half)), half);
      const Point<double> turned = (w * odd + even.times_i()).times_i();
      response[2 * i] = rounded<T>((z - turned) * factor);
      response[2 * i + 1] = rounded<T>((z + turned) * factor);
    }
  });
}

template <Kind K, bool Transposed, typename T>
void apply(const Tile<T>& tile, const Fft<T, K == Kind::kWalsh>& fft, const Team& team,
           bool prepare, Workspace& space) {
  constexpr bool kCirculant = K == Kind::kCirculant;
  const Problem<T>& p = tile.p;
  int32_t* places = space.places.get<int32_t>(p.terms * p.m);
  T* weights = space.weights.get<T>(p.terms * p.m);
  Point<T>* response = space.response.get<Point<T>>(kCirculant ? p.length : 0);
  if (prepare && K == Kind::kHartley) prepare_hartley(p, places, weights);
  if (prepare && K == Kind::kWalsh) prepare_walsh(p, places, weights);
  if constexpr (kCirculant) {
    if (prepare) {
      prepare_circulant<Transposed>(p, fft, team, tile.data, response);
      for (int64_t i = 0; i < p.m; ++i) places[i] = p.rows[i] & (p.length - 1);
      std::fill_n(weights, p.m, T(1 / std::sqrt(static_cast<double>(p.m))));
    }
  }

  auto tall = [&](int64_t from, int64_t to) { tile.template exchange_tall<Transposed>(from, to); };
  auto flat = [&] { tile.template exchange_flat<Transposed>(places, weights); };
  auto filter = [&](int64_t from, int64_t to) { tile.filter(response, from, to); };
  Transposed ? flat() : team.split(p.length, tall);
  if (kCirculant || !Transposed) fft.template run<false>(tile.data, tile.isa, team);
  if (kCirculant) team.split(p.length / 2, filter);
  if (kCirculant || Transposed) fft.template run<true>(tile.data, tile.isa, team);
  Transposed ? team.split(p.length, tall) : flat();
}

// y = S[:, start:start + n] diag(scale) x, or for the transpose x = S[:, start:start + n]^T y.
template <Kind K, bool Transposed>
ffi::Error fourier(ffi::ThreadPool pool, int64_t widest, int64_t batch_rank, int64_t length,
                   ffi::AnyBuffer operand, ffi::AnyBuffer scale, ffi::AnyBuffer start,
                   ffi::AnyBuffer signs, ffi::RemainingArgs state,
                   ffi::Result<ffi::AnyBuffer> result) {
  const ffi::AnyBuffer generator = *state.get<ffi::AnyBuffer>(0);
  const ffi::AnyBuffer rows = *state.get<ffi::AnyBuffer>(K == Kind::kCirculant ? 1 : 0);
  return with_real_type(operand.element_type(), Isa(widest), [&](auto zero, int parts) {
    using T = decltype(zero);
    const ffi::AnyBuffer& tall = Transposed ? *result : operand;
    const ffi::AnyBuffer& flat = Transposed ? operand : *result;
    const Batch batch(*result, batch_rank);
    const int64_t n = batch.dim(tall, 0), width = batch.dim(tall, 1) * parts;
    // A thin operand gets a small tile.
    const int64_t isa = narrowest_isa(width * sizeof(T), widest);
    const int64_t lanes = (16 << isa) / sizeof(T), tiles = ceil_div(width, lanes);
    const int64_t tasks = batch.size() * tiles, tile_bytes = length * lanes * sizeof(T);
    const int64_t threads = thread_count(pool, tasks * tile_bytes);
    const bool shared = tile_bytes > kOwnTileBytes;
    const Team team = {pool, shared ? threads : 1};
    const Fft<T, K == Kind::kWalsh> fft(length / 2, team);
    const int64_t terms = K == Kind::kWalsh ? batch.dim(rows, 0) : K == Kind::kHartley ? 4 : 1;
    prefer_huge_pages(result->untyped_data(), result->size_bytes());

    parallel_for<Workspace>(pool, shared ? 1 : threads, tasks, [&](int64_t task, Workspace& space) {
      const int64_t member = task / tiles, column = task % tiles * lanes;
      const int64_t signed_rows = std::min(batch.dim(signs, 0) * 64, length);
      const int64_t first =
          std::min<uint64_t>(join_words(batch.at<uint32_t>(start, member)), signed_rows);
      const Problem<T> p = {batch.at<T>(tall, member),
                            batch.at<T>(flat, member),
                            batch.at<T>(scale, member),
                            batch.at<uint32_t>(signs, member),
                            batch.at<uint32_t>(generator, member),
                            batch.at<uint32_t>(rows, member),
                            first,
                            std::min(n, signed_rows - first),
                            batch.dim(flat, 0),
                            width,
                            length,
                            terms};
      const Tile<T> tile = {p, space.tile.get<T>(length * lanes), column,
                            std::min(lanes, width - column), Isa(isa)};
      const bool prepare = std::exchange(space.prepared_member, member) != member;
      apply<K, Transposed>(tile, fft, team, prepare, space);
      // Rows past the sketch's last column are the padding of a shard.
      for (int64_t row = p.n; Transposed && row < n; ++row) {
        std::fill_n(p.tall + row * width + column, tile.count, T(0));
      }
    });
  });
}

auto bind_fourier() {
  return bind_kernel()
      .Attr<int64_t>("length")
      .Arg<ffi::AnyBuffer>()  // operand
      .Arg<ffi::AnyBuffer>()  // scale, or an empty array
      .Arg<ffi::AnyBuffer>()  // start
      .Arg<ffi::AnyBuffer>()  // signs
      .RemainingArgs()        // the generator if there is one, and the rows
      .Ret<ffi::AnyBuffer>();
}

}  // namespace

JS_HANDLER(jaxsketch_hartley, (fourier<Kind::kHartley, false>), bind_fourier());
JS_HANDLER(jaxsketch_hartley_transposed, (fourier<Kind::kHartley, true>), bind_fourier());
JS_HANDLER(jaxsketch_circulant, (fourier<Kind::kCirculant, false>), bind_fourier());
JS_HANDLER(jaxsketch_circulant_transposed, (fourier<Kind::kCirculant, true>), bind_fourier());
JS_HANDLER(jaxsketch_fjlt, (fourier<Kind::kWalsh, false>), bind_fourier());
JS_HANDLER(jaxsketch_fjlt_transposed, (fourier<Kind::kWalsh, true>), bind_fourier());

}  // namespace jaxsketch
