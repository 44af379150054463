// The kinds of number that the formulas run on: double, Wide and Long for more digits, and Dual
// for derivatives. The part V of a Wide or a Dual is a double, or a vector register of them.
#pragma once

#include <cmath>
#include <type_traits>

#include "base/isa.h"
#include "base/long_float.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// a b - rounded, exactly, where `rounded` is the rounded product.
template <class V>
JAXFUSE_INLINE V product_error(V a, V b, V rounded) {
#if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
  if constexpr (std::is_same_v<V, double>) {
    return __builtin_fma(a, b, -rounded);
  } else {
    V error{};
    JAXFUSE_UNROLL
    for (unsigned i = 0; i < sizeof(V) / sizeof(double); i++) {
      error[i] = __builtin_fma(a[i], b[i], -rounded[i]);
    }
    return error;
  }
#else
  constexpr double kSplitter = 134217729.0;  // 2^27 + 1 cuts a double into two short halves.
  const V big_a = a * kSplitter, big_b = b * kSplitter;
  const V a_high = big_a - (big_a - a), b_high = big_b - (big_b - b);
  const V a_low = a - a_high, b_low = b - b_high;
  return ((a_high * b_high - rounded) + a_high * b_low + a_low * b_high) + a_low * b_low;
#endif
}

// Dekker's double-double: the number high + low, with about 32 digits. The compiler must not fuse
// its multiplications and additions.
template <class V>
struct Wide {
  V high, low;

  Wide() = default;
  Wide(V high, V low) : high(high), low(low) {}
  Wide(double number) : high(number - V{}), low{} {}

  static JAXFUSE_INLINE Wide normalised(V large, V small) {
    const V sum = large + small;
    return {sum, small - (sum - large)};
  }
  friend JAXFUSE_INLINE Wide operator+(Wide a, Wide b) {
    const V sum = a.high + b.high, of_b = sum - a.high;
    return normalised(sum, ((a.high - (sum - of_b)) + (b.high - of_b)) + (a.low + b.low));
  }
  friend JAXFUSE_INLINE Wide operator-(Wide a) { return {-a.high, -a.low}; }
  friend JAXFUSE_INLINE Wide operator-(Wide a, Wide b) { return a + -b; }
  friend JAXFUSE_INLINE Wide operator*(Wide a, Wide b) {
    const V rounded = a.high * b.high;
    const V cross = a.high * b.low + a.low * b.high;
    return normalised(rounded, product_error(a.high, b.high, rounded) + cross);
  }
  friend Wide operator/(Wide a, Wide b) {
    const V first = a.high / b.high;
    return normalised(first, (a - b * Wide(first, V{})).high / b.high);
  }
};

// A number and its derivative along one direction.
template <class V>
struct Dual {
  V value, tangent;

  Dual() = default;
  Dual(V value, V tangent) : value(value), tangent(tangent) {}
  Dual(double number) : value(number - V{}), tangent{} {}

  friend JAXFUSE_INLINE Dual operator+(Dual a, Dual b) {
    return {a.value + b.value, a.tangent + b.tangent};
  }
  friend JAXFUSE_INLINE Dual operator-(Dual a) { return {-a.value, -a.tangent}; }
  friend JAXFUSE_INLINE Dual operator-(Dual a, Dual b) {
    return {a.value - b.value, a.tangent - b.tangent};
  }
  friend JAXFUSE_INLINE Dual operator*(Dual a, Dual b) {
    return {a.value * b.value, a.value * b.tangent + a.tangent * b.value};
  }
  friend Dual operator/(Dual a, Dual b) {
    const V quotient = a.value / b.value;
    return {quotient, (a.tangent - quotient * b.tangent) / b.value};
  }
};

template <class T>
constexpr bool kIsDual = false;
template <class V>
constexpr bool kIsDual<Dual<V>> = true;

// Whether it has more digits than a double.
template <class T>
constexpr bool kIsWide = std::is_same_v<T, Long>;
template <class V>
constexpr bool kIsWide<Wide<V>> = true;
template <class V>
constexpr bool kIsWide<Dual<V>> = kIsWide<V>;

template <class T>
concept Compound = kIsDual<T> || kIsWide<T>;

template <Compound T>
JAXFUSE_INLINE void operator+=(T& a, std::type_identity_t<T> b) {
  a = a + b;
}
template <Compound T>
JAXFUSE_INLINE void operator-=(T& a, std::type_identity_t<T> b) {
  a = a - b;
}

// The relative rounding error of one operation.
template <class T>
constexpr double kEpsilon = std::is_same_v<T, Long> ? 0x1p-250
                            : kIsWide<T>            ? 0x1p-104
                                                    : 0x1p-52;
template <class V>
constexpr double kEpsilon<Dual<V>> = kEpsilon<V>;

// The nearest double. Every decision is made on these.
JAXFUSE_INLINE double plain(double a) { return a; }
JAXFUSE_INLINE double plain(Wide<double> a) { return a.high; }
template <class V>
JAXFUSE_INLINE double plain(Dual<V> a) {
  return plain(a.value);
}

// What a run is for: the derivative of a Dual, and otherwise the number itself.
template <class T>
JAXFUSE_INLINE double outcome(T a) {
  if constexpr (kIsDual<T>) {
    return plain(a.tangent);
  } else {
    return plain(a);
  }
}

template <class T>
JAXFUSE_INLINE bool is_zero(T a) {
  return plain(a) == 0 && outcome(a) == 0;
}

// Zero, in place of what is only rounding error. A derivative is kept.
template <class T>
JAXFUSE_INLINE T zeroed(T a) {
  if constexpr (kIsDual<T>) {
    return {0.0, a.tangent};
  } else {
    return 0.0;
  }
}

// The root of a variance. It is zero, and has no derivative, unless that is positive.
inline double root_of(double a) { return a > 0 ? std::sqrt(a) : 0; }
inline Wide<double> root_of(Wide<double> a) {
  const Wide<double> first = root_of(a.high);
  return a.high > 0 ? (first + a / first) * 0.5 : first;
}
template <class V>
Dual<V> root_of(Dual<V> a) {
  const V root = root_of(a.value);
  return plain(root) > 0 ? Dual<V>(root, a.tangent / (root + root)) : Dual<V>(0.0);
}

// The logarithm, to the digits of a double.
inline double log_of(double a) { return std::log(a); }
inline Wide<double> log_of(Wide<double> a) { return std::log(a.high); }
template <class V>
Dual<V> log_of(Dual<V> a) {
  return {log_of(a.value), a.tangent / a.value};
}

// The logarithm of a long product, which takes few logarithms.
template <class T>
class LogProduct {
 public:
  JAXFUSE_INLINE void multiply(T factor) {
    const T next = product_ * factor;
    if (plain(next) > 1e-100 && plain(next) < 1e100) [[likely]] {
      product_ = next;
    } else {
      logs_ += log_of(product_) + log_of(factor);
      product_ = 1.0;
    }
  }
  T log() const { return logs_ + log_of(product_); }

 private:
  T product_ = 1.0, logs_ = 0.0;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
