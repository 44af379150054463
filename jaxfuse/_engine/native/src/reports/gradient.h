// The slopes in each row's equations, by Koopman and Shephard's formulas for the log-likelihood:
//
//   in F:  r x' - N F P        in W:  (r r' - N) / 2        in the shift:  r
//   in H:  u x' - Y            in V:  (u u' - D) / 2        in the value:  -u
//
// Here x is the smoothed mean, and r and N are those of the next row. D is the covariance of the
// multipliers u, and Y is minus their covariance with the error of x. Products of means are summed
// over the columns.
//
// A smoothed moment is the derivative of the log-likelihood under a tilt of the density, so its
// gradient is the derivative of these same slopes under that tilt. For means, that derivative is in
// the partner columns. For covariances it is in Dual numbers.
#pragma once

#include "reports/smoothed.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class A>
class Gradient {
 public:
  using T = typename A::T;
  using enum Field;

  JAXFUSE_APART Gradient(const Setting<A>& setting, Arena& arena)
      : s_(setting), call_(setting.call), a_(setting.a), system_(setting.model.system),
        slopes_(call_, setting.tile, arena), seeds_(arena.zeros<double>(setting.columns.members)),
        inputs_(arena.take<Reader<T>>(setting.columns.members)),
        of_dynamics_(call_.wants(kA) || call_.wants(kSteps) || call_.wants(kF) ||
                     (call_.wants(kC) && (system_.correlated || !call_.summed.empty()))),
        of_noises_(call_.wants(kC) || call_.wants(kR) || call_.wants(kError) || system_.correlated),
        of_shifts_(call_.wants(kValues) || call_.wants(kLow) || call_.wants(kInputs) ||
                   call_.wants(kFeed) || system_.form.drives > 0) {
    for (int member = 0; member < setting.columns.members; member++) {
      const Slice seed = s_.seed(Output::kLogLikelihood, member);
      seeds_[member] = seed && !s_.tile.silent[member] ? seed.get(0) : 0;
      inputs_[member] = s_.own(kInputs, member);
      weight_ += seeds_[member];
    }
    if (setting.part == Part::kCovariances) weight_ = 1;
  }

  // Whether the slopes have a part that depends on N.
  bool needs_N() const { return weight_ != 0; }
  bool needs_means() const {
    return of_dynamics_ || call_.wants(kC) || s_.part == Part::kCovariances;
  }

  JAXFUSE_APART void report(const Chunk<T>& chunk, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    const ByRow<T> means(scratch, chunk.count, s_.columns.all() * a_.stride());
    if (needs_means()) smoothed_means(a_, chunk, means, s_.columns.all());
    const ByRow<T> r = mixed(chunk.next_r, chunk.count, a_.stride(), scratch);
    const ByRow<T> u = mixed(chunk.multipliers, chunk.count, call_.channels, scratch);
    for (int t = 0, end = 0; t < chunk.count; t = end) {
      const Row<T>& row = chunk.rows[t];
      while (end < chunk.count && chunk.rows[end].step == row.step &&
             chunk.rows[end].sensor == row.sensor)
        end++;
      add_products(chunk, t, end, means, r, u);
    }
    for (int t = 0, end = 0; t < chunk.count && needs_N(); t = end) {
      while (end < chunk.count && chunk.rows[end].later == chunk.rows[t].later) end++;
      add_covariances(chunk, t, weight_ * (end - t), scratch);
    }
    for (int member = 0; member < s_.columns.members && of_shifts_; member++) {
      if (!s_.tile.silent[member]) add_shifts(chunk, member, r, u);
    }
    if (call_.task == Task::kImpute) add_views(chunk, means, scratch);
    s_.model.steps.pull_back(chunk.steps, slopes_, scratch);
    for (const Sensor<T>* sensor = chunk.sensors; sensor && of_noises_; sensor = sensor->previous) {
      s_.model.sensors.pull_back(*sensor, slopes_);
    }
  }

  // The prior is a step to the first row, whose r and N these are.
  JAXFUSE_APART void finish(const Adjoint<T>& first, const Sums& sums, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    ByRow<T> given;
    given.data = first.r;
    given.step = s_.columns.all() * a_.stride();
    const T* r = mixed(given, 1, a_.stride(), scratch).data;
    T *of_mean = scratch.zeros<T>(a_.stride()), *of_cov = scratch.zeros<T>(a_.square());
    for (int member = 0; member < s_.columns.members; member++)
      a_.add(of_mean, 1.0, r + member * a_.stride());
    a_.add_outer(of_cov, r, first.r, s_.columns.all(), 0.5);
    a_.add(of_cov, -0.5 * weight_, first.N, a_.n());
    for (int i = call_.states; i < call_.size; i++) {
      const int channel = call_.summed[i - call_.states];
      if (!s_.starts_at_baseline(channel)) continue;
      slopes_(kError).add(2.0 * system_.error(0, channel) * of_cov[i * a_.stride() + i], 0,
                          channel);
    }
    s_.model.prior.pull_back(of_mean, of_cov, slopes_, scratch);
    s_.model.steps.pull_back_shared(slopes_, scratch);
    slopes_.add_to(sums);
  }

 private:
  // The left factor of each column's products: a member's is its seed times itself plus its
  // partner, a partner's is its member, and a diffuse column's is the sum of the seeds times
  // itself.
  JAXFUSE_APART ByRow<T> mixed(const ByRow<T>& given, int rows, ptrdiff_t width,
                               Arena& scratch) const {
    const auto [members, partners, diffuse] = s_.columns;
    if (members == 1 && partners == 0 && weight_ == 1) return given;
    const ByRow<T> result(scratch, rows, given.step);
    for (int c = 0; c < s_.columns.all(); c++) {
      const bool is_partner = c >= members && c < members + partners;
      const T own = c < members ? seeds_[c] : is_partner ? 0 : weight_;
      const T other = is_partner || (c < members && partners > 0) ? 1 : 0;
      const int from = is_partner ? c - members : c < members ? c + partners : c;
      for (int t = 0; t < rows; t++) {
        for (ptrdiff_t i = 0; i < width; i++) {
          result[t][c * width + i] =
              own * given[t][c * width + i] + other * given[t][from * width + i];
        }
      }
    }
    return result;
  }

  // The products of means, over rows that have the same sensor and step.
  JAXFUSE_INLINE void add_products(const Chunk<T>& chunk, int t, int end, const ByRow<T>& means,
                                   const ByRow<T>& r, const ByRow<T>& u) const {
    const A a = a_;
    const Step<T>& step = *chunk.rows[t].step;
    const Sensor<T>& sensor = *chunk.rows[t].sensor;
    const int terms = (end - t) * s_.columns.all(), count = sensor.count;
    const ptrdiff_t m = call_.channels;
    if (of_dynamics_) a.add_outer(step.slope, r[t], means[t], terms);
    a.add_outer(step.slope + a.square(), r[t], chunk.next_r[t], terms, 0.5);
    if (!of_noises_ || count == 0) return;
    const Matrix<T> left{u[t], terms, count, m}, right{chunk.multipliers[t], terms, count, m};
    if (call_.wants(kC)) a.add_mixed(sensor.of_H, left.transposed(), means[t]);
    if (step.alteration && step.alteration->revealing)
      a.add_mixed(step.alteration->cross, right.transposed(), r[t]);
    if (count > 4) return sensor.of_V.add_product(left.transposed(), right, 0.5);
    for (int i = 0; i < count; i++) {
      for (int j = 0; j < count; j++) {
        T sum = 0.0;
        for (int k = 0; k < terms; k++) sum += left(k, i) * right(k, j);
        sensor.of_V(i, j) += 0.5 * sum;
      }
    }
  }

  // The terms in N, for a row that counts this many times.
  JAXFUSE_INLINE void add_covariances(const Chunk<T>& chunk, int t, double times,
                                      Arena& scratch) const {
    const A a = a_;
    const Row<T>& row = chunk.rows[t];
    const Later<T> later = *row.later;
    const typename A::Scope scope(scratch);
    // The trace of P N is at most n. Large terms in it mean nearly singular coordinates.
    typename A::Vector of_P(a, scratch), of_N(a, scratch);
    a.diagonal(of_P, row.gains->cov);
    a.diagonal(of_N, later.N);
    s_.model.judge.require(plain(a.dot(of_P, of_N)) <= s_.model.judge.limit, chunk.first + t);

    T* const slope = row.step->slope;
    if (of_dynamics_) a.multiply(slope, later.half, row.gains->cov, a.n(), slope, -times);
    a.add(slope + a.square(), -0.5 * times, later.next, a.n());
    if (!of_noises_ || row.sensor->count == 0) return;
    if (row.step->alteration && row.step->alteration->revealing)
      add_cross(chunk, t, times, scratch);

    // Going back over the readings, each of `pulled` becomes the covariance of its u with r.
    const Sensor<T>& sensor = *row.sensor;
    const int count = sensor.count;
    for (int i = count - 1; i >= 0; i--) {
      const T *h = sensor.H + i * a.stride(), *k = row.gains->gains + i * a.stride();
      T* const of_V = &sensor.of_V(i, 0);
      for (int j = i + 1; j < count; j++) {
        const T shared = a.dot(k, later.pulled + j * a.stride());
        a.add(later.pulled + j * a.stride(), -shared, h);
        of_V[j] += times * shared;
      }
      T* const own = later.pulled + i * a.stride();
      const auto precision = A::P::splat(later.precisions[i]);
      a.map(own, 1, [precision](auto x, auto y) { return precision * x - y; }, h, own);
      of_V[i] -= 0.5 * times * later.precisions[i];
    }
    if (call_.wants(kC))
      a.multiply(sensor.of_H, later.pulled, row.gains->predicted, count, sensor.of_H, -times);
  }

  // The covariance of each u with the next row's r is -N F K, for the gain K of all the readings.
  JAXFUSE_INLINE void add_cross(const Chunk<T>& chunk, int t, double times, Arena& scratch) const {
    const A a = a_;
    const Row<T>& row = chunk.rows[t];
    const int count = row.sensor->count;
    typename A::Square turned(a, scratch);
    typename A::Vector K(a, scratch), other(a, scratch);
    a.transpose(turned, row.later->half);
    for (int j = 0; j < count; j++) {
      a.copy(K, row.gains->gains + j * a.stride());
      for (int i = j + 1; i < count; i++) {
        a.add(K, -a.dot(K, row.sensor->H + i * a.stride()), row.gains->gains + i * a.stride());
      }
      if (kIsDual<T> && chunk.tilts) {
        a.project(other, K, chunk.tilts[t]);
        a.multiply(K, other, row.gains->cov, 1, K, 2);
      }
      T* const cross = row.step->alteration->cross + j * a.stride();
      a.multiply(cross, K, turned, 1, cross, times);
    }
  }

  // From a member's shifts and values, back to what they were made from. Its `u` is spent.
  JAXFUSE_APART void add_shifts(const Chunk<T>& chunk, int member, const ByRow<T>& r,
                                const ByRow<T>& u) const {
    const Transitions<A>& form = system_.form;
    const Reader<T>& inputs = inputs_[member];
    const Slope<T> of_values = slopes_(kValues, member), of_low = slopes_(kLow, member);
    const Slope<T> of_inputs = slopes_(kInputs, member), of_feed = slopes_(kFeed);
    for (int t = 0; t < chunk.count; t++) {
      const int64_t row = chunk.first + t;
      const Step<T>& step = *chunk.rows[t].step;
      const Sensor<T>& sensor = *chunk.rows[t].sensor;
      const T* const shift = r[t] + member * a_.stride();
      for (int k = 0; k < form.drives; k++) {
        const ptrdiff_t at = form.drive() + k * a_.stride();
        a_.add(step.slope + at, k == 0 ? T(1.0) : inputs(row, k - 1), shift);
        if (k > 0 && of_inputs) of_inputs.add(a_.dot(shift, step.flat + at), row, k - 1);
      }
      for (int k = 1; k < form.ramps && !s_.is_last(row); k++) {
        const ptrdiff_t at = form.ramp() + k * a_.stride();
        a_.add(step.slope + at, inputs(row + 1, k - 1) - inputs(row, k - 1), shift);
        of_inputs.add(a_.dot(shift, step.flat + at), row + 1, k - 1);
        of_inputs.add(-a_.dot(shift, step.flat + at), row, k - 1);
      }
      for (int i = call_.states; i < call_.size && chunk.baselines; i++) {
        const int channel = call_.summed[i - call_.states];
        const int64_t before = chunk.baselines[t][channel];
        if (before < 0) continue;
        for (const Slope<T>* slope : {&of_values, &of_low}) {
          slope->add(-shift[i], row + 1, channel);
          slope->add(shift[i], before, channel);
        }
      }

      if (!of_values && !system_.of(kFeed)) continue;
      T* const own = u[t] + ptrdiff_t{member} * call_.channels;
      for (int j = 0; j < sensor.count && step.alteration && step.alteration->revealing; j++) {
        own[j] -= a_.dot(shift, step.alteration->K + j * a_.stride());
      }
      if (sensor.whitener != nullptr)
        sensor.whitener->substitute(Matrix<T>::vector(own, sensor.count));
      for (int j = 0; j < sensor.count; j++) {
        const int channel = sensor.channels[j];
        if (call_.kinds[channel] != Kind::kTotal) of_values.add(-own[j], row, channel);
        if (system_.is_sample(channel))
          system_.pull_back_fed(own[j], row, channel, inputs, of_feed, of_inputs);
      }
    }
  }

  // A signal C x + feed (1, u) also depends on C, feed and u directly.
  JAXFUSE_APART void add_views(const Chunk<T>& chunk, const ByRow<T>& means, Arena& scratch) const {
    const Slope<T> of_C = slopes_(kC);
    for (int member = 0; member < s_.columns.partners; member++) {
      const Slice seeds = s_.seed(Output::kMean, member);
      for (int t = 0; t < chunk.count && !s_.tile.silent[member]; t++) {
        const int64_t row = chunk.first + t;
        for (int j = 0; j < call_.channels; j++) {
          const T seed = seeds.get(seeds.index(row, j));
          system_.pull_back_fed(seed, row, j, inputs_[member], slopes_(kFeed),
                                slopes_(kInputs, member));
          for (int i = 0; i < call_.states && of_C; i++)
            of_C.add(seed * means[t][member * a_.stride() + i], row, j, i);
        }
      }
    }
    if constexpr (kIsDual<T>) {
      const Slice seeds = s_.seed(Output::kCov, 0);
      for (int t = 0; t < chunk.count && chunk.tilts && of_C; t++) {
        const Arena::Scope scope(scratch);
        const int64_t row = chunk.first + t;
        T *cov = scratch.take<T>(a_.square()),
          *shared = scratch.take<T>(call_.channels * a_.stride());
        smoothed_cov(s_, cov, chunk.rows[t], row, scratch);
        a_.add_outer(cov, means[t], means[t], s_.columns.diffuse);
        a_.multiply(shared, system_.views(row, scratch), cov, call_.channels);
        for (int j = 0; j < call_.channels; j++) {
          const T seed(0.0, 2 * seeds.get(seeds.index(row, j)));
          for (int i = 0; i < call_.states; i++)
            of_C.add(seed * shared[j * a_.stride() + i], row, j, i);
        }
      }
    }
  }

  const Setting<A>& s_;
  const Call& call_;
  const A a_;
  const System<A>& system_;
  const Slopes<T> slopes_;
  double* const seeds_;  // Of each member's log-likelihood.
  double weight_ = 0;    // Their sum.
  Reader<T>* const inputs_;
  const bool of_dynamics_, of_noises_, of_shifts_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
