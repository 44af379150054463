// The smoothed noises ε = (w, v) of each row, and the covariance of the state across each step.
//
// Take out of ε what the row's own readings reveal: ε = gain'(value - H s) + rest. The rest meets
// the later rows only through the step's noise, with which it has the covariance B. v includes the
// error of each reading that was taken.
#pragma once

#include "reports/smoothed.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class A>
JAXFUSE_APART void report_noises(const Setting<A>& s, const Chunk<typename A::T>& chunk,
                                 Arena& scratch) {
  using T = typename A::T;
  using enum Output;
  const A a = s.a;
  const System<A>& system = s.model.system;
  const int n = s.call.states, size = s.call.size, m = s.call.channels, both = size + m;
  const int members = s.columns.members, diffuse = s.columns.diffuse, columns = members + diffuse;
  const auto square = [&](T* data) { return a.view(data, size, size); };
  constexpr Output kResults[] = {kCrossCov, kStateNoise, kStateNoiseCov, kOutputNoise,
                                 kOutputNoiseCov};
  std::vector<std::array<Slice, 5>> results(members);
  for (int member = 0; member < members; member++) {
    for (int k = 0; k < 5; k++) results[member][k] = s.result(kResults[k], member);
  }

  const Arena::Scope scope(scratch);
  const Slice observed = s.call.given(Field::kObserved, s.tile.paths[0]);
  Matrix<T> revealed, rest, read;
  for (int t = 0; t < chunk.count; t++) {
    const int64_t number = chunk.first + t;
    const Row<T>& row = chunk.rows[t];
    const Sensor<T>& sensor = *row.sensor;
    if (t == 0 || row.sensor != chunk.rows[t - 1].sensor || row.step != chunk.rows[t - 1].step) {
      const bool reveals = row.step->alteration && row.step->alteration->revealing;
      rest = Matrix<T>::zeros(scratch, both, both);
      rest.block(0, 0, size, size)
          .add(square((reveals ? row.step->alteration->parent : row.step)->flat + a.square()));
      rest.block(size, size, m, m).add(system.channels(number, scratch).V);
      for (int j = 0; j < sensor.count; j++) {
        const T error = system.error(number, sensor.channels[j]);
        rest(size + sensor.channels[j], size + sensor.channels[j]) += error * error;
      }
      if (system.correlated) {
        system.of(Field::kS).read(number, rest.block(0, size, size, m));
        system.of(Field::kS).read(number, rest.block(size, 0, m, size).transposed());
      }
      revealed = Matrix<T>::zeros(scratch, sensor.count, both);  // Each reading's noise, with ε.
      for (int j = 0; j < sensor.count; j++)
        revealed.add_to_row(j, 1.0, rest, size + sensor.channels[j]);
      if (sensor.whitener != nullptr) sensor.whitener->eliminate(revealed);
      const auto gain = Matrix<T>::zeros(scratch, sensor.count, both);
      for (int j = 0; j < sensor.count; j++) {
        if (plain(sensor.variances[j]) > 0)
          gain.add_to_row(j, 1.0 / sensor.variances[j], revealed, j);
      }
      rest.add_product(gain.transposed(), revealed, -1);
      read = product(scratch, a.view(sensor.H, sensor.count, size).transposed(), gain);
    }

    const Arena::Scope room(scratch);
    const Matrix<T> B = rest.block(0, 0, size, both), r = a.view(chunk.next_r[t], columns, size);
    const Matrix<T> means = product(scratch, r, B);
    means.add_product({chunk.multipliers[t], columns, sensor.count, m}, revealed);

    // ε is -J's plus terms that do not depend on s. A total's new baseline is no reading of s: it
    // sets the accumulator to minus its error.
    const Matrix<T> J = read.copy(scratch);
    T* const state = scratch.take<T>(columns * a.stride());
    a.multiply(state, chunk.r[t], row.gains->cov, columns, chunk.filtered[t]);
    for (int i = n; i < size; i++) {
      const int channel = s.call.summed[i - n];
      if (chunk.used[t][channel] != 0 || !observed.flag(number, channel)) continue;
      J(i, size + channel) = T(1.0);
      for (int c = 0; c < columns; c++)
        means(c, size + channel) = T(0.0) - state[c * a.stride() + i];
    }

    T *smoothed = scratch.take<T>(a.square()), *moved = scratch.take<T>(a.square());
    smoothed_cov(s, smoothed, row, number, scratch);
    a.multiply(moved, row.later->half, row.gains->cov, a.n());  // N F P.
    // The covariance of ε is rest - B'N B + J'cov J + J'(N F P)'B and the transpose of that.
    const Matrix<T> cov = rest.copy(scratch), of_state = product(scratch, square(smoothed), J);
    of_state.add_product(square(moved).transposed(), B, 2);
    cov.add_product(J.transposed(), of_state);
    cov.add_product(B.transposed(), product(scratch, square(row.later->next), B), -1);
    const Matrix<T> white = means.block(members, 0, diffuse, both);
    cov.add_product(white.transposed(), white);
    cov.symmetrise();

    T *cross = scratch.take<T>(a.square()), *W = row.step->flat + a.square();
    const ptrdiff_t own = members * a.stride();
    T *Z = state + own, *next_Z = scratch.take<T>(diffuse * a.stride());
    a.multiply(cross, row.step->flat, smoothed, a.n());
    a.multiply(cross, W, moved, a.n(), cross, -1);
    a.apply(next_Z, row.step->ahead, Z, diffuse);
    a.multiply(next_Z, chunk.next_r[t] + own, W, diffuse, next_Z);
    a.add_outer(cross, next_Z, Z, diffuse);

    for (int member = 0; member < members; member++) {
      const auto& [crosses, of_w, of_w_cov, of_v, of_v_cov] = results[member];
      write(of_v, number, means.block(member, size, 1, m).transposed());
      write(of_v_cov, number, cov.block(size, size, m, m));
      if (s.is_last(number)) continue;
      write(crosses, number, square(cross));
      write(of_w, number, means.block(member, 0, 1, n).transposed());
      write(of_w_cov, number, cov);
    }
  }
  for (const Output output : kResults) check_finite(s, output, chunk.first, chunk.count);
}

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
