// Packs: runs of adjacent numbers that move through the vector registers together.
#pragma once

#include <cstring>
#include <utility>

#include "base/numbers.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class Element, int Span>
struct VectorOf {
  typedef Element Type __attribute__((vector_size(sizeof(Element) * Span)));
};
template <int Span>
using Register = typename VectorOf<double, Span>::Type;

// Of two registers side by side, the first or the second half of each pair of runs of `Run` lanes.
// Applying both halves twice gives the registers back.
template <int Run, bool Second, class V, int... Lane>
JAXFUSE_INLINE V interleave(V a, V b, std::integer_sequence<int, Lane...> /*lanes*/) {
  constexpr int kSpan = sizeof...(Lane);
  return __builtin_shufflevector(
      a, b, ((Lane & Run) != 0 ? kSpan + Lane - Run : Lane) + (Second ? Run : 0)...);
}
template <int Run, class V>
JAXFUSE_INLINE void exchange(V& a, V& b) {
  constexpr auto kLanes = std::make_integer_sequence<int, sizeof(V) / sizeof(double)>();
  const V first = interleave<Run, false>(a, b, kLanes);
  b = interleave<Run, true>(a, b, kLanes);
  a = first;
}

// A pack of one number, for the kinds that are not vectorised.
template <class T, int Span>
struct Packs {
  static_assert(Span == 1);
  using Pack = T;
  static JAXFUSE_INLINE Pack load(const T* from) { return *from; }
  static JAXFUSE_INLINE void store(T* to, Pack pack) { *to = pack; }
  static JAXFUSE_INLINE Pack splat(T number) { return number; }
  static JAXFUSE_INLINE T sum(Pack pack) { return pack; }
};

template <int Span>
struct Packs<double, Span> {
  using Pack = Register<Span>;
  typedef double Unaligned __attribute__((vector_size(sizeof(Pack)), aligned(8)));

  static JAXFUSE_INLINE Pack load(const double* from) {
    return *reinterpret_cast<const Unaligned*>(from);
  }
  static JAXFUSE_INLINE void store(double* to, Pack pack) {
    *reinterpret_cast<Unaligned*>(to) = pack;
  }
  static JAXFUSE_INLINE Pack splat(double number) { return number - Pack{}; }
  static JAXFUSE_INLINE double sum(Pack p) {
    if constexpr (Span == 8) {
      return Packs<double, 4>::sum(__builtin_shufflevector(p, p, 0, 1, 2, 3) +
                                   __builtin_shufflevector(p, p, 4, 5, 6, 7));
    } else if constexpr (Span == 4) {
      return Packs<double, 2>::sum(__builtin_shufflevector(p, p, 0, 1) +
                                   __builtin_shufflevector(p, p, 2, 3));
    } else {
      return p[0] + p[1];
    }
  }
  // Whether a comparison of packs holds in every lane.
  template <class Flags>
  static JAXFUSE_INLINE bool all(Flags flags) {
    if constexpr (Span == 8) {
      return Packs<double, 4>::all(__builtin_shufflevector(flags, flags, 0, 1, 2, 3) &
                                   __builtin_shufflevector(flags, flags, 4, 5, 6, 7));
#ifdef __AVX2__
    } else if constexpr (Span == 4) {
      return __builtin_ia32_movmskpd256(__builtin_bit_cast(Pack, flags)) == 0b1111;
#endif
    } else {
#ifdef __SSE2__
      return __builtin_ia32_movmskpd(__builtin_bit_cast(Pack, flags)) == 0b11;
#else
      return (flags[0] & flags[1]) != 0;
#endif
    }
  }
};

// Numbers of two doubles. A pack has a register for each half, with its lanes in a fixed shuffle.
template <template <class> class Pair, int Span>
  requires(Span > 1)
struct Packs<Pair<double>, Span> {
  using T = Pair<double>;
  using Pack = Pair<Register<Span>>;

  static JAXFUSE_INLINE Pack load(const T* from) {
    Register<Span> a, b;
    std::memcpy(&a, from, sizeof a);
    std::memcpy(&b, from + Span / 2, sizeof b);
    exchange<1>(a, b);
    return {a, b};
  }
  static JAXFUSE_INLINE void store(T* to, Pack pack) {
    auto [a, b] = pack;
    exchange<1>(a, b);
    std::memcpy(static_cast<void*>(to), &a, sizeof a);
    std::memcpy(static_cast<void*>(to + Span / 2), &b, sizeof b);
  }
  static JAXFUSE_INLINE Pack splat(T number) {
    const auto [a, b] = number;
    return {a - Register<Span>{}, b - Register<Span>{}};
  }
  static JAXFUSE_INLINE T sum(Pack pack) {
    const auto [a, b] = pack;
    T total(a[0], b[0]);
    for (int lane = 1; lane < Span; lane++) total += T(a[lane], b[lane]);
    return total;
  }
};

// The longest pack of this kind of number.
template <class T>
constexpr int kWidest = sizeof(T) > 2 * sizeof(double) ? 1 : kWidth;

// Transposes a square block of packs, in registers.
template <class T, int Span, int Run = 1>
JAXFUSE_INLINE void transpose_block(typename Packs<T, Span>::Pack (&block)[Span]) {
  if constexpr (Compound<T> && Span > 1) {
    // Each half by itself, with the rows shuffled as the lanes are.
    const auto shuffled = [](int lane) { return lane / 2 + lane % 2 * (Span / 2); };
    Register<Span> firsts[Span], seconds[Span];
    JAXFUSE_UNROLL
    for (int i = 0; i < Span; i++) {
      const auto [first, second] = block[shuffled(i)];
      firsts[i] = first;
      seconds[i] = second;
    }
    transpose_block<double, Span>(firsts);
    transpose_block<double, Span>(seconds);
    JAXFUSE_UNROLL
    for (int i = 0; i < Span; i++) block[shuffled(i)] = {firsts[i], seconds[i]};
  } else if constexpr (Run < Span) {
    JAXFUSE_UNROLL
    for (int i = 0; i < Span; i++) {
      if ((i & Run) == 0) exchange<Run>(block[i], block[i + Run]);
    }
    transpose_block<T, Span, 2 * Run>(block);
  }
}

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
