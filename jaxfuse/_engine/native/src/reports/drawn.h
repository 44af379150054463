// A model run forward, with the noises that the chunk has drawn.
#pragma once

#include "reports/smoothed.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// Takes each member's state in `states` on to the next chunk.
template <class A>
JAXFUSE_APART void report_drawn(const Setting<A>& s, const Chunk<typename A::T>& chunk,
                                typename A::T* states, Arena& scratch) {
  using T = typename A::T;
  const A a = s.a;
  const System<A>& system = s.model.system;
  const int m = s.call.channels;
  const Arena::Scope scope(scratch);
  typename A::Vector x(a, scratch), next(a, scratch);
  for (int member = 0; member < s.columns.members; member++) {
    const Slice drawn = s.result(Output::kMean, member),
                readings = s.result(Output::kReadings, member);
    const Reader<T> inputs = s.own(Field::kInputs, member);
    a.copy(x, states + member * a.stride());
    for (int t = 0; t < chunk.count; t++) {
      const int64_t row = chunk.first + t;
      const Sensor<T>& sensor = *chunk.rows[t].sensor;
      const Step<T>& step = *chunk.rows[t].step;
      T* const values = chunk.values[t] + ptrdiff_t{member} * m;  // Its errors, to begin with.
      write(a, drawn, row, x, 1, s.call.states);
      a.apply(next, step.ahead, x, 1);
      a.add(next, 1.0, chunk.shifts[t] + member * a.stride());
      for (int j = 0; j < m; j++) {
        values[j] += a.dot(x, sensor.H + j * a.stride());
        if (step.alteration && step.alteration->revealing)
          a.add(next, values[j], step.alteration->K + j * a.stride());
        T value = values[j] + (system.is_sample(j) ? system.fed(row, j, inputs) : T(0.0));
        for (int i = 0; i < j && sensor.whitener != nullptr; i++)
          value += sensor.whitener->upper(i, j) * values[i];
        if (readings) readings.set(readings.index(row, j), outcome(value));
      }
      a.copy(x, next);
    }
    a.copy(states + member * a.stride(), x);
  }
  check_finite(s, Output::kMean, chunk.first, chunk.count);
  check_finite(s, Output::kReadings, chunk.first, chunk.count);
}

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
