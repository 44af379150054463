// From the slopes in each row's equations, back to the arrays that those were made from.
#pragma once

#include "passes/setting.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class A>
class Sources {
 public:
  using T = typename A::T;
  using enum Field;

  JAXFUSE_APART Sources(const Setting<A>& setting, Arena& arena)
      : s_(setting), call_(setting.call), a_(setting.a), system_(setting.model.system),
        inputs_(arena.take<Reader<T>>(setting.columns.members)),
        of_shifts_(call_.wants(kValues) || call_.wants(kLow) || call_.wants(kInputs) ||
                   call_.wants(kFeed) || system_.form.drives > 0),
        slopes(call_, setting.tile, arena),
        of_noises(call_.wants(kC) || call_.wants(kR) || call_.wants(kError) || system_.correlated) {
    for (int member = 0; member < setting.columns.members; member++) {
      inputs_[member] = s_.own(kInputs, member);
    }
  }

  // For a chunk whose steps and sensors have their slopes. `r` has the slope in each member's
  // shift, and `u` has minus the slope in each of its values.
  JAXFUSE_APART void add_chunk(const Chunk<T>& chunk, const ByRow<T>& r, const ByRow<T>& u,
                               Arena& scratch) const {
    for (int member = 0; member < s_.columns.members; member++) {
      if (s_.tile.silent[member]) continue;
      if (call_.has(kNoise)) add_draws(chunk, member, r, u, scratch);
      if (of_shifts_) add_shifts(chunk, member, r, u);
    }
    s_.model.steps.pull_back(chunk.steps, slopes, scratch);
    for (const Sensor<T>* sensor = chunk.sensors; sensor && of_noises; sensor = sensor->previous) {
      s_.model.sensors.pull_back(*sensor, slopes);
    }
  }

  // From the slope in a channel's feed (1, u).
  JAXFUSE_INLINE void add_fed(int member, int64_t row, int channel, T slope) const {
    system_.pull_back_fed(slope, row, channel, inputs_[member], slopes(kFeed),
                          slopes(kInputs, member));
  }
  // From minus the slope in a reading less what the inputs add to it.
  JAXFUSE_INLINE void add_reading(int member, int64_t row, int channel, T u) const {
    if (call_.kinds[channel] != Kind::kTotal) slopes(kValues, member).add(-u, row, channel);
    if (system_.is_sample(channel)) add_fed(member, row, channel, u);
  }

  // From the slopes in the first row's belief, with a mean for each member. Then all go to `sums`.
  JAXFUSE_APART void finish(const T* of_means, T* of_cov, const Sums& sums, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    T* of_mean = scratch.zeros<T>(a_.stride());
    for (int member = 0; member < s_.columns.members; member++) {
      a_.add(of_mean, 1.0, of_means + member * a_.stride());
    }
    if (call_.has(kNoise)) add_first_draws(of_means, of_cov, scratch);
    for (int i = call_.states; i < call_.size; i++) {
      const int channel = call_.summed[i - call_.states];
      if (!s_.starts_at_baseline(channel)) continue;
      slopes(kError).add(2.0 * system_.error(0, channel) * of_cov[i * a_.stride() + i], 0, channel);
    }
    s_.model.prior.pull_back(of_mean, of_cov, slopes, scratch);
    s_.model.steps.pull_back_shared(slopes, scratch);
    slopes.add_to(sums);
  }

 private:
  // A draw is a root of a covariance times given normal numbers, so it moves with that covariance.
  // The draw of a reading reveals nothing of the step's noise, though u counts it in the value.
  JAXFUSE_APART void add_draws(const Chunk<T>& chunk, int member, const ByRow<T>& r,
                               const ByRow<T>& u, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    const Reader<T> noise = s_.own(kNoise, member);
    T* const scaled = scratch.take<T>(call_.channels);
    for (int t = 0; t < chunk.count; t++) {
      const int64_t row = chunk.first + t;
      const Step<T>& step = *chunk.rows[t].step;
      const Sensor<T>& sensor = *chunk.rows[t].sensor;
      const T *shift = r[t] + member * a_.stride(),
              *own = u[t] + ptrdiff_t{member} * call_.channels;
      for (int i = 0; i < call_.size && !s_.is_last(row); i++)
        a_.add(step.of_root + i * a_.stride(), noise(row + 2, i), shift);
      for (int j = 0; j < sensor.count && of_noises; j++) {
        const T root = root_of(sensor.variances[j]);
        scaled[j] =
            plain(root) > 0 ? noise(row + 1, call_.size + sensor.channels[j]) / root : T(0.0);
        for (int k = 0; k <= j; k++) sensor.of_V(j, k) -= own[j] * scaled[k] * (k < j ? 1 : 0.5);
        if (step.alteration && step.alteration->revealing)
          a_.add(step.alteration->cross + j * a_.stride(), -scaled[j], shift);
      }
    }
  }

  JAXFUSE_APART void add_first_draws(const T* of_means, T* of_cov, Arena& scratch) const {
    T *const cov = scratch.take<T>(a_.square()), *const of_root = scratch.zeros<T>(a_.square());
    s_.first_cov(cov);
    for (int member = 0; member < s_.columns.members; member++) {
      const Reader<T> noise = s_.own(kNoise, member);
      for (int i = 0; i < call_.size; i++)
        a_.add(of_root + i * a_.stride(), noise(0, i), of_means + member * a_.stride());
    }
    const auto square = [&](T* rows) { return a_.view(rows, call_.size, call_.size); };
    Factors<T>(scratch, square(cov), system_.rank_tolerance())
        .pull_back_root(square(of_root), square(of_cov), scratch);
  }

  // From a member's shifts and values, back to what they were made from. Its `u` is spent.
  JAXFUSE_APART void add_shifts(const Chunk<T>& chunk, int member, const ByRow<T>& r,
                                const ByRow<T>& u) const {
    const Transitions<A>& form = system_.form;
    const Reader<T>& inputs = inputs_[member];
    const Slope<T> of_values = slopes(kValues, member), of_low = slopes(kLow, member);
    const Slope<T> of_inputs = slopes(kInputs, member);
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
        add_reading(member, row, sensor.channels[j], own[j]);
      }
    }
  }

  const Setting<A>& s_;
  const Call& call_;
  const A a_;
  const System<A>& system_;
  Reader<T>* const inputs_;
  const bool of_shifts_;

 public:
  const Slopes<T> slopes;
  const bool of_noises;  // Whether the slopes of the sensors are needed.
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
