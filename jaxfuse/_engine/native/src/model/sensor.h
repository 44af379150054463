// The readings of one row, as scalar readings with independent noises, and their slopes.
#pragma once

#include "model/judge.h"
#include "model/system.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class T>
struct Collapsed;

// value[j] = H[j]'s + noise of variance variances[j]. Rows with the same gaps share one.
template <class T>
struct Sensor {
  int count = 0;
  int* channels = nullptr;
  T* H = nullptr;
  T* variances = nullptr;
  int* pins = nullptr;  // The state that each reading gives exactly, or -1. Null if none is exact.
  const Factors<T>* whitener = nullptr;  // Of the noises, if they are not independent as given.

  const Collapsed<T>* collapsed = nullptr;  // If these readings stand for many more.

  int64_t row = 0;  // The first that it serves.
  T* of_H = nullptr;
  Matrix<T> of_V;
  Sensor* previous = nullptr;  // In the chunk's list.
};

template <class A>
class Sensors {
 public:
  using T = typename A::T;
  using enum Field;

  Sensors(const System<A>& system, const Judge<A>& judge)
      : system_(system), judge_(judge), call_(system.call), a_(system.a) {}

  JAXFUSE_APART Sensor<T>* make(int64_t row, const uint8_t* used, Arena& arena) const {
    Sensor<T>& sensor = *arena.make(Sensor<T>{});
    const Channels<T> all = system_.channels(row, arena);
    int* const channels = sensor.channels = arena.take<int>(call_.channels + 1);
    int count = 0;
    for (int j = 0; j < call_.channels; j++) {
      channels[count] = j;
      count += used[j] != 0 ? 1 : 0;
    }
    sensor.row = row;
    sensor.count = count;
    T* const H = sensor.H = arena.take<T>(count * a_.stride());
    T* const variances = sensor.variances = arena.take<T>(count);
    for (int j = 0; j < count; j++) {
      a_.copy(H + j * a_.stride(), all.H + channels[j] * a_.stride());
      variances[j] = all.V(channels[j], channels[j]);
    }
    for (int j = 0; j < count && system_.of(kError); j++) {
      variances[j] += system_.error(row, channels[j]) * system_.error(row, channels[j]);
    }
    if (!all.independent && count > 1) whiten(sensor, all, arena);
    if (std::any_of(variances, variances + count, [](T x) { return plain(x) <= 0; })) {
      find_pins(sensor, arena);
    }
    if (call_.has(Role::kSlope)) {
      sensor.of_H = arena.zeros<T>(count * a_.stride());
      sensor.of_V = Matrix<T>::zeros(arena, count, count);
    }
    return &sensor;
  }

  // Carries a sensor's slopes back to C, R and the errors. The whitener counts as a constant,
  // since no result depends on which one is used.
  JAXFUSE_APART void pull_back(const Sensor<T>& sensor, const Slopes<T>& slopes) const {
    const Matrix<T> of_H = a_.view(sensor.of_H, sensor.count, call_.states), of_V = sensor.of_V;
    if (sensor.whitener != nullptr) {
      sensor.whitener->substitute(of_H);
      of_V.symmetrise();
      sensor.whitener->substitute(of_V);
      for (int j = 0; j < sensor.count; j++) {
        for (int i = 0; i < j; i++) std::swap(of_V(i, j), of_V(j, i));
      }
      sensor.whitener->substitute(of_V);
    }
    const Slope<T> of_C = slopes(kC), of_R = slopes(kR);
    const bool only_samples = call_.summed.empty();
    for (int j = 0; j < sensor.count; j++) {
      const int channel = sensor.channels[j];
      slopes(kError).add(2.0 * system_.error(sensor.row, channel) * of_V(j, j), sensor.row,
                         channel);
      if (!system_.is_sample(channel)) continue;
      for (int i = 0; i < call_.states && of_C; i++) of_C.add(of_H(j, i), sensor.row, channel, i);
      if (!of_R) continue;
      T* const line = of_R.data + of_R.shape.index(sensor.row, channel);
      for (int i = 0, count = sensor.count; i < count; i++) {
        const int other = sensor.channels[i];
        if (only_samples || system_.is_sample(other))
          line[other] += (of_V(j, i) + of_V(i, j)) * 0.5;
      }
    }
  }

  // Whether the rounding of a reading as given is not small beside its standard deviation.
  static bool is_coarse(const Call& call, double reading, double weight) {
    const double rounding = reading * (call.single ? FLT_EPSILON : DBL_EPSILON);
    return rounding * rounding * weight > 1e-4;
  }

 private:
  void whiten(Sensor<T>& sensor, const Channels<T>& all, Arena& arena) const {
    const auto V = Matrix<T>::zeros(arena, sensor.count, sensor.count);
    for (int i = 0; i < sensor.count; i++) {
      for (int j = 0; j < sensor.count; j++)
        V(i, j) = all.V(sensor.channels[i], sensor.channels[j]);
      V(i, i) = sensor.variances[i];
    }
    const Factors<T>& factors = *arena.make(Factors<T>(arena, V, system_.rank_tolerance()));
    judge_.require(factors.weakest * judge_.limit >= 1, sensor.row);
    const Matrix<T> H = a_.view(sensor.H, sensor.count, call_.size);
    factors.eliminate(H);
    sensor.whitener = &factors;
    sensor.variances = factors.pivots;
    // A channel that repeats others, noise and all, must come out as a reading of nothing.
    for (int j = 0; j < sensor.count; j++) {
      for (int i = 0; i < call_.size && plain(sensor.variances[j]) <= 0; i++) {
        const double given = std::abs(plain(all.H[sensor.channels[j] * a_.stride() + i]));
        if (std::abs(plain(H(j, i))) <= system_.rank_tolerance() * given) H(j, i) = zeroed(H(j, i));
      }
    }
  }

  void find_pins(Sensor<T>& sensor, Arena& arena) const {
    const auto sees = [](T entry) { return plain(entry) != 0; };
    sensor.pins = arena.take<int>(sensor.count);
    for (int j = 0; j < sensor.count; j++) {
      const T *first = sensor.H + j * a_.stride(), *last = first + call_.size;
      const bool pins = plain(sensor.variances[j]) <= 0 && std::count_if(first, last, sees) == 1;
      sensor.pins[j] = pins ? static_cast<int>(std::find_if(first, last, sees) - first) : -1;
    }
  }

  const System<A>& system_;
  const Judge<A>& judge_;
  const Call& call_;
  const A a_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
