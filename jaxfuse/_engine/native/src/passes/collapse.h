// Jungbacker and Koopman's collapsing: many readings with independent noises, as one for each
// state. For H'V⁻¹H = L D L', the new readings are of L's, with variances 1 / D.
//
// The sums over the channels are vectorised along them, with a weight of zero at each gap.
#pragma once

#include <numeric>

#include "passes/setting.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class T>
struct Collapsed {
  Factors<T> information;
  T* weights;         // One over each channel's variance.
  T log_determinant;  // What collapsing takes from that of the innovations' covariance,
  int dropped;        // and from the number of readings.
};

template <class A>
class Collapser {
 public:
  using T = typename A::T;
  using enum Field;

  JAXFUSE_APART Collapser(const Setting<A>& setting, Arena& arena)
      : s_(setting), call_(setting.call), system_(setting.model.system), n_(call_.size),
        across_(call_.channels) {
    if (Compound<T> || call_.channels <= fewest() || call_.task > Task::kImpute) return;
    if (call_.has(Role::kSlope) || !call_.summed.empty() || system_.correlated) return;
    if (system_.channels_vary() || !system_.channels(0, arena).independent) return;
    const Channels<T> all = system_.channels(0, arena);
    columns_ = arena.zeros<T>(n_ * across_.stride());
    across_.view(columns_, n_, call_.channels)
        .add(setting.a.view(all.H, call_.channels, n_).transposed());
    constant_ = noises_at(0, arena);
    // A reading that is coarsely rounded has to be seen for itself, to be refused.
    const double heaviest = heaviest_weight(all);
    for (int member = 0; member < setting.columns.members; member++) {
      const double coarsest =
          1e-2 / (call_.single ? FLT_EPSILON : DBL_EPSILON) / std::sqrt(heaviest);
      const int64_t path = setting.tile.paths[member];
      if (!all_below(call_.given(kValues, path), coarsest, call_.given(kObserved, path)))
        columns_ = nullptr;
    }
  }

  explicit operator bool() const { return !Compound<T> && columns_ != nullptr; }

  // Null where collapsing would save nothing, or would cost digits.
  JAXFUSE_APART Sensor<T>* make(int64_t row, const uint8_t* used, Arena& arena) const {
    if constexpr (Compound<T>) return nullptr;
    const int m = call_.channels, count = std::accumulate(used, used + m, 0);
    if (count <= fewest()) return nullptr;
    const Noises noises = system_.of(kError).varies() ? noises_at(row, arena) : constant_;
    T* const weights = arena.take<T>(across_.stride());
    across_.clear(weights);
    for (int j = 0; j < m; j++) weights[j] = used[j];
    const T logs = across_.dot(weights, noises.logs);
    across_.map(weights, 1, std::multiplies(), weights, noises.weights);
    const auto J = Matrix<T>::zeros(arena, n_, n_);
    int seen = 0;
    for (int i = 0; i < n_; i++) {
      for (int k = 0; k <= i; k++) J(i, k) = J(k, i) = weighted_dot(column(i), column(k), weights);
      seen += plain(J(i, i)) != 0 ? 1 : 0;
    }
    Collapsed<T>& collapsed =
        *arena.make(Collapsed<T>{{arena, J, 1e-4}, weights, logs, count - seen});
    if (collapsed.information.rank < seen) return nullptr;

    Sensor<T>& sensor = *arena.make(Sensor<T>{});
    sensor.row = row;
    sensor.collapsed = &collapsed;
    sensor.H = arena.zeros<T>(seen * s_.a.stride());
    sensor.variances = arena.take<T>(seen);
    LogProduct<T> determinant;
    for (int i = 0; i < n_; i++) {
      if (plain(J(i, i)) == 0) continue;
      for (int k = i; k < n_; k++)
        sensor.H[sensor.count * s_.a.stride() + k] = collapsed.information.upper(i, k);
      sensor.variances[sensor.count++] = collapsed.information.weight(i);
      determinant.multiply(collapsed.information.pivots[i]);
    }
    collapsed.log_determinant += determinant.log();
    return &sensor;
  }

  // Gives the collapsed rows their values, and the chunk what those leave out of the likelihood.
  JAXFUSE_APART void read_values(Chunk<T>& chunk, Arena& scratch) const {
    if constexpr (Compound<T>) return;
    const Arena::Scope scope(scratch);
    T *const y = scratch.zeros<T>(across_.stride()), *const best = scratch.zeros<T>(s_.a.stride());
    for (int member = 0; member < s_.columns.members; member++) {
      const Reader<T> values = s_.own(kValues, member), inputs = s_.own(kInputs, member);
      const Reader<T> noise = s_.own(kNoise, member);
      for (int t = 0; t < chunk.count && !s_.tile.silent[member]; t++) {
        const Sensor<T>& sensor = *chunk.rows[t].sensor;
        if (sensor.collapsed == nullptr) continue;
        const int64_t row = chunk.first + t;
        const T* weights = sensor.collapsed->weights;
        values.read_column(row, y);
        for (int j = 0; j < call_.channels && system_.of(kFeed); j++)
          y[j] -= system_.fed(row, j, inputs);
        for (int j = 0; j < call_.channels && noise; j++)
          y[j] += noise(row + 1, n_ + j) / root_of(weights[j]);
        if constexpr (!Compound<T>) {
          across_.map(
              y, 1, [](auto value, auto weight) { return weight > 0 ? value : weight; }, y,
              weights);
        }
        for (int i = 0; i < n_; i++) best[i] = weighted_dot(column(i), y, weights);
        sensor.collapsed->information.solve(Matrix<T>::vector(best, n_));
        for (int i = 0; i < n_; i++) across_.add(y, -best[i], column(i));
        chunk.squares[member] += weighted_dot(y, y, weights);
        for (int j = 0; j < sensor.count; j++) {
          chunk.values[t][member * call_.channels + j] =
              s_.a.dot(best, sensor.H + j * s_.a.stride());
        }
      }
    }
    for (int t = 0; t < chunk.count; t++) {
      if (const Collapsed<T>* collapsed = chunk.rows[t].sensor->collapsed) {
        chunk.log_determinant += collapsed->log_determinant;
        chunk.collapsed += collapsed->dropped;
      }
    }
  }

 private:
  using Across = Algebra<T, 0>;
  struct Noises {
    T *weights, *logs;
  };

  int fewest() const { return std::max(2 * n_, 8); }
  const T* column(int i) const { return columns_ + i * across_.stride(); }

  JAXFUSE_INLINE T weighted_dot(const T* a, const T* b, const T* weights) const {
    using P = typename Across::P;
    typename P::Pack even{}, odd{};
    for (int at = 0; at < across_.stride(); at += Across::kSpan) {
      even = std::exchange(odd, even + P::load(a + at) * P::load(weights + at) * P::load(b + at));
    }
    return P::sum(even + odd);
  }

  JAXFUSE_APART Noises noises_at(int64_t row, Arena& arena) const {
    const Noises noises{arena.zeros<T>(across_.stride()), arena.zeros<T>(across_.stride())};
    for (int j = 0; j < call_.channels; j++) {
      const T variance = system_.of(kR)(0, j, j) + system_.error(row, j) * system_.error(row, j);
      if (!(plain(variance) > 0)) continue;
      noises.weights[j] = 1.0 / variance;
      noises.logs[j] = log_of(variance);
    }
    return noises;
  }

  // Over all the readings. It is infinite if one is exact, and nothing is then collapsed.
  double heaviest_weight(const Channels<T>& all) const {
    const Slice& errors = system_.of(kError).slice();
    const Slice observed = call_.given(kObserved, s_.tile.paths[0]);
    double least = HUGE_VAL;
    for (int64_t row = 0; row < std::max<int64_t>(errors.rows, 1); row++) {
      for (int j = 0; j < call_.channels; j++) {
        const double error = plain(system_.error(row, j));
        if (!errors.varies() || observed.flag(row, j))
          least = std::min(least, plain(all.V(j, j)) + error * error);
      }
    }
    return 1 / least;
  }

  const Setting<A>& s_;
  const Call& call_;
  const System<A>& system_;
  const int n_;
  const Across across_;   // For vectors as long as the channels.
  T* columns_ = nullptr;  // Of H.
  Noises constant_{};
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
