// The distribution of the states that are not diffuse, at the first row, and its slopes.
#pragma once

#include <optional>

#include "model/system.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class A>
class Prior {
 public:
  using T = typename A::T;
  using enum Field;

  JAXFUSE_APART Prior(const System<A>& system, Arena& arena)
      : system_(system), call_(system.call), a_(system.a), mean(arena.zeros<T>(a_.stride())),
        cov(arena.zeros<T>(a_.square())) {
    if (call_.has(kCarriedMean)) return;
    const bool some = std::any_of(call_.diffuse.begin(), call_.diffuse.begin() + call_.states,
                                  std::logical_not());
    if (!system.of(kCov) && some) settle(arena);
    system.of(kCov).read(0, a_.view(cov, call_.size, call_.size));
    system.of(kMean).read(0, Matrix<T>::vector(mean, call_.size));
    a_.symmetrise(cov);
    keep_proper(cov, mean, 1);
  }

  // The slopes in the mean and the covariance are spent.
  JAXFUSE_APART void pull_back(T* of_mean, T* of_cov, const Slopes<T>& slopes, Arena& arena) const {
    const Transitions<A>& form = system_.form;
    keep_proper(of_cov, of_mean, 1);
    a_.symmetrise(of_cov);
    slopes(kMean).add(Matrix<T>::vector(of_mean, call_.size), 0);
    slopes(kCov).add(a_.view(of_cov, call_.size, call_.size), 0);
    if (!chain_) return;
    T* slope = form.blank(arena);
    a_.copy(slope + form.noise(), of_cov, a_.n());
    if (!system_.of(kMean) && form.drives > 0) a_.copy(slope + form.drive(), of_mean);
    slope = chain_->pull_back(slope, arena);
    if (call_.continuous) {
      T* of_generator = form.blank(arena);
      form.pull_back(series_, first_step(), slope, false, arena);
      form.pull_back(series_, of_generator, arena);
      slope = of_generator;
    }
    keep_proper_in_generator(slope);
    system_.pull_back_generator(slope, 0, slopes);
  }

 private:
  bool is_proper(int i) const { return i < call_.states && !call_.diffuse[i]; }
  double first_step() const { return Transitions<A>::kReach / 2 / series_.rate; }

  void keep_proper(T* square, T* vectors, int count) const {
    for (int i = 0; i < call_.size; i++) {
      if (is_proper(i)) continue;
      for (int j = 0; j < call_.size; j++) {
        square[i * a_.stride() + j] = square[j * a_.stride() + i] = 0.0;
      }
      for (int k = 0; k < count; k++) vectors[k * a_.stride() + i] = 0.0;
    }
  }
  void keep_proper_in_generator(T* flat) const {
    keep_proper(flat, flat + system_.form.drive(), system_.form.drives);
    keep_proper(flat + system_.form.noise(), nullptr, 0);
  }

  // The size of F among the proper states, which is the same in any units.
  double remaining(const T* change) const {
    double size = 0;
    for (int i = 0; i < call_.states; i++) {
      for (int j = 0; j < call_.states && is_proper(i); j++) {
        const double one = i == j ? 1 : 0;
        size += std::abs(plain(change[i * a_.stride() + j] + one) *
                         plain(change[j * a_.stride() + i] + one));
      }
    }
    return size;
  }

  // The stationary distribution: the step of infinite length, by doubling.
  void settle(Arena& arena) {
    const Transitions<A>& form = system_.form;
    T* generator = system_.generator(0, arena);
    keep_proper_in_generator(generator);
    chain_.emplace(form, form.blank(arena));
    if (call_.continuous) {
      series_ = form.expand(generator, DBL_MAX, call_.has(Role::kSlope), arena);
      if (!(series_.rate > 0)) throw Trouble(Cause::kNotStationary);
      form.sum_series(chain_->last(), series_, T(first_step()) * (1 / series_.unit));
    } else {
      a_.copy(chain_->last(), generator, form.rows());
      form.add_identity(chain_->last(), -1);
    }
    // More doublings would let the rounding of the inputs pass for damping.
    const int most = (call_.single ? FLT_MANT_DIG : DBL_MANT_DIG) - 2;
    const double epsilon = call_.single ? FLT_EPSILON : DBL_EPSILON;
    for (int done = 0; !(remaining(chain_->last()) < 1000 * epsilon); done++) {
      const bool grows = !(remaining(chain_->last()) < 1 / DBL_EPSILON);
      if (done == most || grows) throw Trouble(Cause::kNotStationary);
      chain_->double_last(arena);
    }
    // These take in what is left, and the far end of a chain of delays.
    for (int reach = 1; reach < 32 * call_.states; reach *= 2) chain_->double_last(arena);
    a_.copy(cov, chain_->last() + form.noise(), a_.n());
    if (form.drives > 0) a_.copy(mean, chain_->last() + form.drive());
    for (int i = 0; i < call_.states; i++) {
      for (int j = 0; j < call_.states && is_proper(i); j++) {
        const bool driven = !is_proper(j) && plain(system_.of(kA)(0, i, j)) != 0;
        if (driven) throw Trouble(Cause::kDrivenByDiffuse);
      }
    }
  }

  const System<A>& system_;
  const Call& call_;
  const A a_;
  std::optional<typename Transitions<A>::Chain> chain_;
  typename Transitions<A>::Series series_{};

 public:
  T* const mean;
  T* const cov;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
