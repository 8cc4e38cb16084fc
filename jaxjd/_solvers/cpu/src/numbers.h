// Real and complex numbers, and packs of them that fill one vector register.
//
// A complex pack is a vector of real parts and a vector of imaginary parts. So one formula serves
// all four dtypes, for single numbers and for packs, and no lane ever has to be shuffled.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

namespace jaxjd {

using Index = std::int64_t;

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

using FloatVector = float __attribute__((vector_size(kVectorBytes)));
using DoubleVector = double __attribute__((vector_size(kVectorBytes)));

template <class Part>
struct Complex {
  Part re{}, im{};
};

template <class T>
struct Traits {
  using Real = T;
  using Single = float;
  using Pack = std::conditional_t<std::is_same_v<T, float>, FloatVector, DoubleVector>;
};

template <class Part>
struct Traits<Complex<Part>> {
  using Real = Part;
  using Single = Complex<float>;
  using Pack = Complex<typename Traits<Part>::Pack>;
};

template <class T>
using Real = typename Traits<T>::Real;
template <class T>
using Single = typename Traits<T>::Single;
template <class T>
using Pack = typename Traits<T>::Pack;
template <class T>
using RealPack = Pack<Real<T>>;

template <class T>
constexpr bool kIsComplex = false;
template <class Part>
constexpr bool kIsComplex<Complex<Part>> = true;
template <class T>
constexpr Index kLanes = kVectorBytes / sizeof(Real<T>);
template <class T>
constexpr Real<T> kEpsilon = std::numeric_limits<Real<T>>::epsilon();
// Below this, a number's last digits are subnormal.
template <class R>
constexpr double kLeastPrecise = std::numeric_limits<R>::min() / kEpsilon<R>;
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

template <class T>
inline auto real(T x) {
  if constexpr (kIsComplex<T>) return x.re;
  else return x;
}

template <class T>
inline auto imag(T x) {
  if constexpr (kIsComplex<T>) return x.im;
  else return T{};
}

template <class T>
inline T conj(T x) {
  if constexpr (kIsComplex<T>) return {x.re, -x.im};
  else return x;
}

// Returns `re + i im` as a T, which drops the imaginary part if T is real.
template <class T>
inline T number(double re, double im = 0) {
  if constexpr (kIsComplex<T>) return {static_cast<Real<T>>(re), static_cast<Real<T>>(im)};
  else return static_cast<T>(re);
}

template <class To, class From>
inline To convert(From x) {
  return number<To>(real(x), imag(x));
}

template <class A>
inline Complex<A> operator+(Complex<A> x, Complex<A> y) {
  return {x.re + y.re, x.im + y.im};
}

template <class A>
inline Complex<A> operator-(Complex<A> x, Complex<A> y) {
  return {x.re - y.re, x.im - y.im};
}

template <class A>
inline Complex<A> operator-(Complex<A> x) {
  return {-x.re, -x.im};
}

template <class A, class B>
inline auto operator*(Complex<A> x, Complex<B> y) -> Complex<decltype(x.re * y.re)> {
  return {x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re};
}

// A real factor always stands on the right.
template <class A, class B, class = std::enable_if_t<!kIsComplex<B>>>
inline auto operator*(Complex<A> x, B y) -> Complex<decltype(x.re * y)> {
  return {x.re * y, x.im * y};
}

// Returns `Re(conj(x) y)`.
template <class T>
inline auto real_product(T x, T y) {
  if constexpr (kIsComplex<T>) return x.re * y.re + x.im * y.im;
  else return x * y;
}

template <class T>
inline auto squared(T x) {
  return real_product(x, x);
}

// The absolute value of one number.
template <class T>
inline double modulus(T x) {
  if constexpr (kIsComplex<T>) return std::hypot(x.re, x.im);
  else return std::abs(x);
}

// Returns `x / |x|`, or 1 for zero.
template <class T>
inline T phase(T x) {
  const double size = modulus(x);
  return size > 0 ? number<T>(real(x) / size, imag(x) / size) : number<T>(1);
}

template <class Vector>
using Lane = std::decay_t<decltype(Vector{}[0])>;

template <class Vector>
inline Vector splat(double value) {
  return static_cast<Lane<Vector>>(value) - Vector{};
}

template <class Vector>
inline Vector larger(Vector x, Vector y) {
  return x > y ? x : y;
}

template <class Vector>
inline Vector smaller(Vector x, Vector y) {
  return x < y ? x : y;
}

template <class Vector>
inline Vector absolute(Vector x) {
  return larger(x, -x);
}

template <class Vector>
inline Vector root(Vector x) {
  for (Index lane = 0; lane < kLanes<Lane<Vector>>; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
}

// Returns `x` in the first `count` lanes, and `rest` in any others.
template <class Vector>
inline Vector first_lanes(Index count, Vector x, double rest) {
  if (count >= kLanes<Lane<Vector>>) return x;
  Vector position{};
  for (Index lane = 0; lane < kLanes<Lane<Vector>>; ++lane) position[lane] = Lane<Vector>(lane);
  return position < Lane<Vector>(count) ? x : splat<Vector>(rest);
}

// Joins the lanes by an associative operation, in a tree.
template <class Vector, class Join>
inline Lane<Vector> join_lanes(Vector x, Join join) {
  using Quarter __attribute__((vector_size(16))) = Lane<Vector>;
  Quarter parts[kVectorBytes / 16];
  std::memcpy(parts, &x, sizeof x);
  for (int count = kVectorBytes / 32; count > 0; count /= 2) {
    for (int part = 0; part < count; ++part) parts[part] = join(parts[part], parts[part + count]);
  }
  const Quarter last = parts[0];
  if constexpr (sizeof(Lane<Vector>) == 8) return join(last[0], last[1]);
  else return join(join(last[0], last[2]), join(last[1], last[3]));
}

template <class P>
inline auto sum_lanes(P x) {
  const auto add = [](auto a, auto b) { return a + b; };
  if constexpr (kIsComplex<P>) {
    return Complex<Lane<decltype(x.re)>>{join_lanes(x.re, add), join_lanes(x.im, add)};
  } else {
    return join_lanes(x, add);
  }
}

template <class Vector>
inline Lane<Vector> largest_lane(Vector x) {
  return join_lanes(x, [](auto a, auto b) { return larger(a, b); });
}

// One stage of a transposition: swaps the blocks of `Width` lanes that lie across the diagonal.
template <Index Width, class Vector, std::size_t... Lanes>
inline void swap_blocks(Vector& upper, Vector& lower, std::index_sequence<Lanes...> /*lanes*/) {
  constexpr std::size_t kWidth = Width, kCount = sizeof...(Lanes);
  const Vector x = upper, y = lower;
#if defined(__clang__)
  upper =
      __builtin_shufflevector(x, y, ((Lanes & kWidth) != 0 ? Lanes - kWidth + kCount : Lanes)...);
  lower =
      __builtin_shufflevector(x, y, ((Lanes & kWidth) != 0 ? Lanes + kCount : Lanes + kWidth)...);
#else
  using Bits = decltype(x < x);
  upper = __builtin_shuffle(
      x, y, Bits{Lane<Bits>((Lanes & kWidth) != 0 ? Lanes - kWidth + kCount : Lanes)...});
  lower = __builtin_shuffle(
      x, y, Bits{Lane<Bits>((Lanes & kWidth) != 0 ? Lanes + kCount : Lanes + kWidth)...});
#endif
}

// Transposes a square of as many vectors as each has lanes.
template <Index Width = 1, class Vector>
inline void transpose(Vector* rows) {
  constexpr Index kCount = kLanes<Lane<Vector>>;
  if constexpr (Width < kCount) {
#pragma GCC unroll 16
    for (Index i = 0; i < kCount; ++i) {
      if ((i & Width) == 0)
        swap_blocks<Width>(rows[i], rows[i + Width], std::make_index_sequence<kCount>());
    }
    transpose<2 * Width>(rows);
  }
}

// The logarithm of each lane, or NaN where that is not positive and finite. With `x = m 2^e` and
// `m` near 1, it is `e log 2 + 2 atanh((m - 1) / (m + 1))`.
template <class Vector>
inline Vector logarithm(Vector x) {
  using R = Lane<Vector>;
  using Bits = decltype(x < x);
  constexpr double kRootOfHalf = 0.70710678118654752, kLogOfTwo = 0.69314718055994531;
  constexpr int kFraction = std::numeric_limits<R>::digits - 1;
  constexpr int kTerms = sizeof(R) == 4 ? 5 : 11;
  const auto valid = (x >= std::numeric_limits<R>::min()) & (x <= std::numeric_limits<R>::max());
  const auto bits = reinterpret_cast<Bits>(valid ? x : splat<Vector>(1));
  const Bits excess = bits - reinterpret_cast<Bits>(splat<Vector>(kRootOfHalf));
  const auto m = reinterpret_cast<Vector>(bits - (excess & -(Lane<Bits>{1} << kFraction)));
  const Vector t = (m - R(1)) / (m + R(1));
  Vector series{};
  for (int term = kTerms - 1; term >= 0; --term) series = series * (t * t) + R(2) / R(2 * term + 1);
  const Vector result =
      __builtin_convertvector(excess >> kFraction, Vector) * R(kLogOfTwo) + t * series;
  return valid ? result : splat<Vector>(kNaN);
}

}  // namespace jaxjd
