// Whether the arithmetic has held the digits that a result needs.
//
// The formulas subtract, so a variance has the rounding error of the terms that it was made from.
// In double, a variance far below its terms ends the run, and the same formulas run again in Wide,
// and then in Long. Only those ever take a variance to be exactly zero, or refuse the problem.
#pragma once

#include "call/arrays.h"
#include "model/typical.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class A>
class Judge {
 public:
  using T = typename A::T;

  Judge(const Call& call, const LazyTypical& typical)
      : limit(limit_of(call)), strict(kIsWide<T> ? limit : kStrict[call.single]), a_(call.size),
        size_(call.size), typical_(typical), exactness_(call.single ? 1.5e-11 : 32 * DBL_EPSILON) {}

  // The most that terms may exceed what is left of them. Where they cancel because the coordinates
  // are nearly singular, one loss multiplies the next, and the limit is `strict`.
  const double limit, strict;

  // For a ratio that has no second chance of being zero.
  void require(bool holds, int64_t row) const {
    if (!holds) throw Trouble(Cause::kPrecision, row);
  }

  // Whether these variances need a closer look.
  JAXFUSE_INLINE bool suspects(const T* terms, const T* variances, double most) const {
    return !a_.within(terms, std::min(most, 1e9), variances);
  }

  // The closer look at the diagonal of `cov`. A loss of digits is harmless beside the diagonal of
  // `drowning`, if that is given. With `exact`, a reading with no noise may have fixed a state.
  JAXFUSE_APART void examine(T* cov, const T* terms, const T* drowning, bool exact, double most,
                             int64_t row) const {
    for (int i = 0; i < size_; i++) {
      const ptrdiff_t at = i * a_.stride() + i;
      const double variance = plain(cov[at]), size = plain(terms[i]);
      if (!std::isfinite(variance + size)) throw Trouble(Cause::kOverflow, row);
      if constexpr (kIsWide<T>) {
        const double typical = typical_().variance[i];
        require(typical == 0 || size <= limit * (variance + kFloor * typical), row);
        if (vanishes(variance, size, exact && typical_().noise[i] == 0, 0)) pin(cov, i);
      } else {
        require(size <= most * (variance + (drowning ? plain(drowning[at]) : 0)), row);
      }
    }
  }

  // The same on a copy, which lets the caller's own matrices stay in registers.
  JAXFUSE_INLINE void examine_copy(T* cov, const T* terms, bool of_step, int64_t row,
                                   Arena& scratch) const {
    const Arena::Scope scope(scratch);
    T* const room = scratch.take<T>(a_.square() + a_.stride());
    a_.copy(room, cov, a_.n());
    a_.copy(room + a_.square(), terms);
    if (of_step) {
      examine_step(room, room + a_.square(), row, scratch);
    } else {
      examine(room, room + a_.square(), nullptr, false, limit, row);
    }
    a_.copy(cov, room, a_.n());
  }

  // The same for the variance of h's, which comes back as zero if it is that.
  JAXFUSE_RARE T examine(T variance, double terms, const T* h, bool exact, int64_t row) const {
    if (!std::isfinite(plain(variance) + terms)) throw Trouble(Cause::kOverflow, row);
    if (terms == 0 && plain(variance) == 0) return variance;
    if constexpr (kIsWide<T>) {
      double noise = 0, typical = 0;
      for (int i = 0; i < size_; i++) {
        noise += plain(h[i]) * plain(h[i]) * typical_().noise[i];
        typical += plain(h[i]) * plain(h[i]) * typical_().variance[i];
      }
      require(typical == 0 || terms <= limit * (plain(variance) + kFloor * typical), row);
      return vanishes(plain(variance), terms, exact, noise) ? zeroed(variance) : variance;
    } else {
      throw Trouble(Cause::kPrecision, row);
    }
  }
  JAXFUSE_INLINE bool suspects(double terms, T variance, double most) const {
    return !(terms < std::min(most, 1e9) * plain(variance));
  }

  // A large variance that is nearly singular loses its digits over several readings, none of which
  // takes too many. So where one row shrinks a variance by much, the rest of `cov` has to be sound.
  static constexpr double kLargeShrink = 1e3;
  JAXFUSE_APART void examine_shrink(T* cov, const T* before, const T* noise, int64_t row,
                                    Arena& scratch) const {
    double shrink = 0;
    for (int i = 0; i < size_ && !kIsWide<T>; i++) {
      const double left = plain(cov[i * a_.stride() + i] + noise[i * a_.stride() + i]);
      if (plain(before[i]) > shrink * left) shrink = plain(before[i]) / left;
    }
    if (shrink > kLargeShrink) require_sound(cov, noise, shrink, row, scratch);
  }

  // So it does under a step whose terms cancel, as those of a companion matrix with close roots do.
  // It takes many rows, so it is enough to look at some.
  static constexpr double kLargeCancelling = 16;
  static bool looks_at_step(int64_t row) { return row % 16 == 0 && !kIsLast; }
  JAXFUSE_APART void examine_step(T* cov, const T* terms, int64_t row, Arena& scratch) const {
    examine(cov, terms, nullptr, false, strict, row);
    double cancelling = 0;
    for (int i = 0; i < size_ && looks_at_step(row); i++) {
      const double left = plain(cov[i * a_.stride() + i]);
      if (plain(terms[i]) > cancelling * left) cancelling = plain(terms[i]) / left;
    }
    if (cancelling > kLargeCancelling) require_sound(cov, nullptr, cancelling / 100, row, scratch);
  }

  // Whether the correlations of `cov`, with the variances of any `noise`, can bear this `loss`.
  void require_sound(T* cov, const T* noise, double loss, int64_t row, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    const Matrix<T> both = a_.view(cov, size_, size_).copy(scratch);
    for (int i = 0; i < size_ && noise != nullptr; i++) both(i, i) += noise[i * a_.stride() + i];
    const Factors<T> factors(scratch, both, loss / limit);
    for (int i = 0; i < size_; i++)
      require(plain(factors.pivots[i]) > 0 || plain(both(i, i)) == 0, row);
  }

  // Whether smoothed covariances can be had under this prior.
  void examine_prior(const T* cov) const {
    for (int i = 0; i < size_ && kIsLast; i++) {
      const double typical = typical_().variance[i];
      require(typical == 0 || plain(cov[i * a_.stride() + i]) <= 1e36 * typical, 0);
    }
  }

  // Puts exact zeros in the row and the column of a state that is known.
  void pin(T* cov, int state) const {
    for (int j = 0; j < size_; j++) {
      cov[state * a_.stride() + j] = zeroed(cov[state * a_.stride() + j]);
      cov[j * a_.stride() + state] = zeroed(cov[j * a_.stride() + state]);
    }
  }

 private:
  static constexpr double kStrict[] = {1e4, 1e5};       // For results in float64, and in float32.
  static constexpr bool kIsLast = kEpsilon<T> < 1e-50;  // No run comes after it.
  // A variance far below the typical one is judged against this share of that instead.
  static constexpr double kFloor = kIsLast ? 1e-24 : 1e-8;

  // Before the first readings, P - P N P multiplies the rounding of N by P twice, so a limit is
  // nearer the root of 1 / epsilon than that itself. The slope of a covariance loses more. The last
  // run has to answer what it can, and leaves that loss to `examine_prior`.
  static double limit_of(const Call& call) {
    if (kIsDual<T> && call.has_seed(Output::kCov))
      return kIsLast ? 1e33 : kIsWide<T> ? 1e12 : call.single ? 1e6 : 1e5;
    return kIsLast ? 1e55 : kIsWide<T> ? 1e14 : call.single ? 1e8 : 1e6;
  }

  // Whether a variance is only rounding: that of the arithmetic or, after an exact reading, of
  // the inputs. Terms far above a step's `noise` come from a vague prior, and prove nothing.
  bool vanishes(double variance, double terms, bool exact, double noise) const {
    const bool slight = noise == 0 || variance <= 100 * exactness_ * noise;
    return variance <= 1000 * kEpsilon<T> * terms ||
           (exact && slight && variance <= exactness_ * terms);
  }

  A a_;
  int size_;
  const LazyTypical& typical_;
  double exactness_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
