// Exact steps of a linear system with constant coefficients, and their slopes.
//
// A transition is s' = F s + G u + ramp (u' - u) + noise of covariance W. It is stored flat: the
// rows of F, of W, of G' and of ramp'. A generator (A, Q, G) has the same form. While steps are
// being composed, D = F - I stands in the place of F, which keeps the digits of slow modes.
#pragma once

#include <limits>

#include "base/algebra.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class A>
class Transitions {
 public:
  using T = typename A::T;

  // `drives` is the length of u, whose first entry is the constant one.
  Transitions(const A& algebra, int states, int drives, bool ramps, Arena& arena)
      : a(algebra), states(states), drives(drives), ramps(ramps ? drives : 0),
        eye_(arena.zeros<T>(a.square())) {
    for (int i = 0; i < states; i++) eye_[i * a.stride() + i] = 1.0;
  }

  const A a;
  const int states, drives, ramps;

  ptrdiff_t noise() const { return a.square(); }
  ptrdiff_t drive() const { return 2 * a.square(); }
  ptrdiff_t ramp() const { return drive() + drives * a.stride(); }
  int rows() const { return 2 * a.n() + drives + ramps; }
  ptrdiff_t size() const {
    return (rows() * a.stride() + kWidest<T> - 1) / kWidest<T> * kWidest<T>;
  }
  T* blank(Arena& arena) const { return arena.zeros<T>(size()); }
  JAXFUSE_INLINE void add_identity(T* flat, double sign) const { a.add(flat, sign, eye_, a.n()); }

  // `first` and then `second`, as changes D. A ramp is right only if they are the same step.
  JAXFUSE_APART void compose(T* out, const T* first, const T* second, Arena& scratch) const {
    const typename A::Scope scope(scratch);
    typename A::Square turned(a, scratch), moved(a, scratch);
    a.transpose(turned, second);
    a.map(out, rows() - ramps, [](auto x, auto y) { return x + y; }, first, second);
    a.multiply(out, second, first, a.n(), out);
    a.multiply(moved, second, first + noise(), a.n(), first + noise());
    a.map(out + noise(), a.n(), [](auto x, auto y) { return x + y; }, &moved[0], second + noise());
    a.multiply_symmetric(out + noise(), moved, turned, out + noise());
    a.multiply(out + drive(), first + drive(), turned, drives, out + drive());
    a.multiply(out + ramp(), first + ramp(), turned, ramps, first + ramp(), 0.5);
    a.add(out + ramp(), 0.5, first + drive(), ramps);
  }

  // Steps that are composed from one, and remembered so that slopes can go back through them.
  class Chain {
   public:
    Chain(const Transitions& form, T* start) : form_(form) { links_[0] = {start, 0, 0}; }
    T* last() const { return links_[count_ - 1].flat; }
    int compose(int first, int second, Arena& arena) {
      links_[count_] = {form_.blank(arena), first, second};
      form_.compose(links_[count_].flat, links_[first].flat, links_[second].flat, arena);
      return count_++;
    }
    void double_last(Arena& arena) { compose(count_ - 1, count_ - 1, arena); }
    // The first step, taken this many times: once or more.
    void repeat(uint64_t times, Arena& arena) {
      for (int power = 0, total = -1; times > 0; times /= 2) {
        if (times % 2 == 1) total = total < 0 ? power : compose(total, power, arena);
        if (times > 1) power = compose(power, power, arena);
      }
    }
    // The slope in the first step, from that in the last.
    JAXFUSE_APART T* pull_back(T* slope, Arena& arena) const {
      T** slopes = arena.take<T*>(count_);
      for (int i = 0; i < count_; i++) slopes[i] = i == count_ - 1 ? slope : form_.blank(arena);
      for (int i = count_ - 1; i > 0; i--) {
        const auto [flat, first, second] = links_[i];
        form_.pull_back(slopes[i], links_[first].flat, links_[second].flat, slopes[first],
                        slopes[second], arena);
      }
      return slopes[0];
    }

   private:
    struct Link {
      T* flat;
      int first, second;
    };
    const Transitions& form_;
    Link links_[2 + 128];
    int count_ = 1;
  };

  // The Taylor series of a transition, which steps of any length up to the longest can share.
  struct Series {
    const T* generator;
    T* terms;   // For a step of `unit`.
    T* slopes;  // In the terms, or null.
    int count;
    double unit, rate;
  };

  // ‖A¹⁶‖^(1/16): it bounds the eigenvalues like a norm, but barely depends on units.
  JAXFUSE_APART double fastest_rate(const T* generator, Arena& scratch) const {
    const typename A::Scope scope(scratch);
    typename A::Square power(a, scratch), scaled(a, scratch);
    a.copy(power, generator, a.n());
    double log_norm = 0;
    for (int squarings = 0;; squarings++) {
      double norm = 0;
      for (int j = 0; j < states; j++) {
        double column = 0;
        for (int i = 0; i < states; i++) column += std::abs(plain(power[i * a.stride() + j]));
        norm = std::max(norm, column);
      }
      if (norm == 0) return 0;
      log_norm = 2 * log_norm + std::log(norm);
      if (squarings == 4) return std::exp(log_norm / 16);
      a.scale(scaled, 1 / norm, power, a.n());
      a.multiply(power, scaled, scaled, a.n());
    }
  }

  JAXFUSE_APART Series expand(const T* generator, double longest, bool with_slopes,
                              Arena& arena) const {
    const double rate = fastest_rate(generator, arena);
    const double covered = rate * longest > kReach ? kReach / rate : std::min(longest, 0x1p1000);
    const int count = term_count(rate * covered);
    const double unit = covered > 0 ? std::ldexp(1.0, std::ilogb(covered) + 1) : 1;
    const Series series{generator,
                        arena.zeros<T>(count * size()),
                        with_slopes ? arena.zeros<T>(count * size()) : nullptr,
                        count,
                        unit,
                        rate};
    const Arena::Scope scope(arena);
    typename A::Square turned(a, arena);
    a.transpose(turned, generator);
    a.scale(series.terms, unit, generator, rows() - ramps);
    for (int k = 0; k < count; k++) {
      T* term = series.terms + k * size();
      const T share = T(1.0) / (k + 2.0);
      a.scale(term + ramp(), share, term + drive(), ramps);
      if (k + 1 == count) break;
      T* next = term + size();
      a.multiply(next, generator, term, a.n());
      a.multiply(next + noise(), generator, term + noise(), a.n(), nullptr, 2);
      a.symmetrise(next + noise());
      a.multiply(next + drive(), term + drive(), turned, drives);
      a.scale(next, share * unit, next, rows() - ramps);
    }
    return series;
  }

  // A step short enough for the series, then doubling. Unlike one Van Loan exponential, this stays
  // right over long steps of stiff systems.
  JAXFUSE_INLINE void evaluate(T* out, const Series& series, T step, Arena& scratch) const {
    const Shortened shortened = shorten(series, step);
    sum_series(out, series, shortened.x);
    if (shortened.doublings > 0) [[unlikely]] {
      double_in_place(out, shortened.doublings, scratch);
    }
    add_identity(out, 1);
  }

  // Adds to the series' slopes, and returns the slope in the step's length. `slope` is spent.
  JAXFUSE_APART T pull_back(const Series& series, T step, T* slope, bool of_length,
                            Arena& scratch) const {
    const Shortened shortened = shorten(series, step);
    if (shortened.doublings == 0) return spread(series, shortened, slope, of_length);
    const Arena::Scope scope(scratch);
    Chain chain(*this, blank(scratch));
    sum_series(chain.last(), series, shortened.x);
    for (int i = 0; i < shortened.doublings; i++) chain.double_last(scratch);
    return spread(series, shortened, chain.pull_back(slope, scratch), of_length);
  }

  // Adds the slope in the generator, from those in the terms, which it then clears.
  JAXFUSE_APART void pull_back(const Series& series, T* of_generator, Arena& scratch) const {
    const typename A::Scope scope(scratch);
    typename A::Square turned(a, scratch), other(a, scratch);
    a.transpose(turned, series.generator);
    for (int k = series.count - 1; k >= 0; k--) {
      const T* term = series.terms + k * size();
      T* slope = series.slopes + k * size();
      const T share = T(1.0) / (k + 2.0);
      a.add(slope + drive(), share, slope + ramp(), ramps);
      if (k + 1 == series.count) continue;
      T* next = slope + size();
      a.scale(next, share * series.unit, next, rows() - ramps);
      a.symmetrise(next + noise());
      a.transpose(other, term);
      a.multiply(of_generator, next, other, a.n(), of_generator);
      a.multiply(of_generator, next + noise(), term + noise(), a.n(), of_generator, 2);
      a.add_outer(of_generator, next + drive(), term + drive(), drives);
      a.multiply(slope, turned, next, a.n(), slope);
      a.multiply(slope + noise(), turned, next + noise(), a.n(), slope + noise(), 2);
      a.multiply(slope + drive(), next + drive(), series.generator, drives, slope + drive());
    }
    a.add(of_generator, series.unit, series.slopes, rows() - ramps);
    std::fill_n(series.slopes, series.count * size(), T(0.0));
  }

  // The longest step, times the rate, that the series takes.
  static constexpr double kReach = kIsWide<T> ? 0.5 : 2;

  JAXFUSE_INLINE void sum_series(T* out, const Series& series, T x) const {
    // Four chains of Horner's rule run side by side, where one would wait for itself.
    using P = Packs<T, kWidest<T>>;
    const auto one = P::splat(x), two = one * one, four = two * two;
    const ptrdiff_t step = size();
    for (ptrdiff_t at = 0; at < step; at += kWidest<T>) {
      typename P::Pack sums[4] = {};
      for (int k = series.count - 4; k >= 0; k -= 4) {
        JAXFUSE_UNROLL
        for (int i = 0; i < 4; i++) {
          sums[i] = sums[i] * four + P::load(series.terms + (k + i) * step + at);
        }
      }
      P::store(out + at, ((sums[0] + sums[1] * one) + (sums[2] + sums[3] * one) * two) * one);
    }
  }

 private:
  struct Shortened {
    T x;  // The short step, in the series' unit.
    double scale;
    int doublings;
  };

  static JAXFUSE_INLINE Shortened shorten(const Series& series, T step) {
    const double reach = series.rate * plain(step) / kReach, scale = 1 / series.unit;
    if (reach <= 1) return {step * scale, scale, 0};
    if (!(reach < 0x1p127)) return {std::numeric_limits<double>::quiet_NaN(), 0, 0};
    const int doublings = std::ilogb(reach) + 1;
    return {step * std::ldexp(scale, -doublings), std::ldexp(scale, -doublings), doublings};
  }

  // Through a chain of k integrators, an entry of W starts at power 2 k - 1 of the step.
  int term_count(double reach) const {
    constexpr int kLongestChain = 16;
    int count = 1;
    double term = 2 * reach;
    while (term > kEpsilon<T>) term *= 2 * reach / ++count;
    if (states > kLongestChain) count = std::max(count, 12);
    return (count + 2 * std::min(states, kLongestChain) + 2) / 4 * 4;
  }

  JAXFUSE_APART void double_in_place(T* flat, int times, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    T* twice = scratch.take<T>(size());
    for (int i = 0; i < times; i++) {
      compose(twice, flat, flat, scratch);
      a.copy(flat, twice, rows());
    }
  }

  JAXFUSE_INLINE T spread(const Series& series, const Shortened& shortened, const T* slope,
                          bool of_length) const {
    using P = Packs<T, kWidest<T>>;
    const auto one = P::splat(shortened.x), two = one * one, four = two * two;
    const ptrdiff_t step = size();
    typename P::Pack of_x{};
    for (ptrdiff_t at = 0; at < step; at += kWidest<T>) {
      const auto own = P::load(slope + at);
      typename P::Pack powers[4] = {own, own * one, own * two, own * one * two};
      for (int k = 0; k < series.count; k += 4) {
        JAXFUSE_UNROLL
        for (int i = 0; i < 4; i++) {
          const ptrdiff_t place = (k + i) * step + at;
          if (of_length) of_x += powers[i] * P::load(series.terms + place) * P::splat(k + i + 1.0);
          P::store(series.slopes + place, P::load(series.slopes + place) + powers[i] * one);
          powers[i] = powers[i] * four;
        }
      }
    }
    return P::sum(of_x) * shortened.scale;
  }

  // The transpose of `compose`.
  JAXFUSE_APART void pull_back(T* slope, const T* first, const T* second, T* of_first, T* of_second,
                               Arena& scratch) const {
    const typename A::Scope scope(scratch);
    typename A::Square F(a, scratch), turned(a, scratch), pulled(a, scratch);
    a.symmetrise(slope + noise());
    a.add(of_second, 1.0, slope, rows() - ramps);
    a.transpose(turned, first);
    a.multiply(of_second, slope, turned, a.n(), of_second);
    a.copy(F, second, a.n());
    add_identity(F, 1);
    a.multiply(pulled, slope + noise(), F, a.n());
    a.multiply(of_second, pulled, first + noise(), a.n(), of_second, 2);
    a.add_outer(of_second, slope + drive(), first + drive(), drives);
    a.add_outer(of_second, slope + ramp(), first + ramp(), ramps, 0.5);
    a.add_outer(of_first, F, slope, a.n());
    a.add_outer(of_first + noise(), F, pulled, a.n());
    a.multiply(of_first + drive(), slope + drive(), F, drives, of_first + drive());
    a.add(of_first + drive(), 0.5, slope + ramp(), ramps);
    a.add(of_first + ramp(), 1.0, slope + ramp(), ramps);
    a.multiply(of_first + ramp(), slope + ramp(), second, ramps, of_first + ramp(), 0.5);
  }

  T* eye_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
