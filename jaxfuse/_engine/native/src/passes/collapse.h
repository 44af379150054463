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
    if (system_.channels_vary()) return;
    const Channels<T> all = system_.channels(0, arena);
    if (!all.independent || has_exact_reading(all)) return;
    columns_ = arena.zeros<T>((n_ + kAbreast - 1) * across_.stride());
    across_.view(columns_, n_, call_.channels)
        .add(setting.a.view(all.H, call_.channels, n_).transposed());
    constant_ = noises_at(0, arena);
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
    const Matrix<T> J{arena.take<T>(n_ * n_ + kAbreast), n_, n_, n_};  // Its upper half is set.
    int seen = 0;
    for (int i = 0; i < n_; i++) {
      project(&J(i, 0), column(i), weights, i);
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
    T *const y = scratch.zeros<T>(across_.stride()), *const best =
                                                         scratch.zeros<T>(s_.a.stride() + kAbreast);
    for (int member = 0; member < s_.columns.members; member++) {
      const Reader<T> values = s_.own(kValues, member), inputs = s_.own(kInputs, member);
      const Reader<T> noise = s_.own(kNoise, member);
      for (int t = 0; t < chunk.count && !s_.tile.silent[member]; t++) {
        const Sensor<T>& sensor = *chunk.rows[t].sensor;
        if (sensor.collapsed == nullptr) continue;
        const int64_t row = chunk.first + t;
        const T* weights = sensor.collapsed->weights;
        values.read_column(row, y);
        // A reading that is coarsely rounded has to be seen for itself, by a run with more digits.
        s_.model.judge.require(clear_gaps(y, weights), row);
        for (int j = 0; j < call_.channels && system_.of(kFeed); j++)
          y[j] -= system_.fed(row, j, inputs);
        for (int j = 0; j < call_.channels && noise; j++) {
          if (plain(weights[j]) > 0) y[j] += noise(row + 1, n_ + j) / root_of(weights[j]);
        }
        project(best, y, weights, 0);
        sensor.collapsed->information.solve(Matrix<T>::vector(best, n_));
        chunk.squares[member] += squared_residuals(y, best, weights);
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
  using P = typename Across::P;
  using Pack = typename P::Pack;
  static constexpr int kAbreast = 4;  // How many sums over the channels run side by side.
  struct Noises {
    T *weights, *logs;
  };

  int fewest() const { return std::max(2 * n_, 8); }
  const T* column(int i) const { return columns_ + i * across_.stride(); }

  // out[k] = Σ a weights column(k), for each k from `first` on. Zeros spill past the last.
  JAXFUSE_INLINE void project(T* out, const T* a, const T* weights, int first) const {
    const ptrdiff_t stride = across_.stride();
    for (int k = first; k < n_; k += kAbreast) {
      const T* const columns = column(k);
      Pack sums[kAbreast] = {};
      for (ptrdiff_t at = 0; at < stride; at += Across::kSpan) {
        const Pack weighted = P::load(a + at) * P::load(weights + at);
        JAXFUSE_UNROLL
        for (int i = 0; i < kAbreast; i++) sums[i] += weighted * P::load(columns + i * stride + at);
      }
      JAXFUSE_UNROLL
      for (int i = 0; i < kAbreast; i++) out[k + i] = P::sum(sums[i]);
    }
  }

  // Σ weights (y - H state)².
  JAXFUSE_INLINE T squared_residuals(const T* y, const T* state, const T* weights) const {
    Pack sum{};
    for (ptrdiff_t at = 0, stride = across_.stride(); at < stride; at += Across::kSpan) {
      Pack residual = P::load(y + at);
      for (int i = 0; i < n_; i++)
        residual = residual - P::splat(state[i]) * P::load(columns_ + i * stride + at);
      sum += residual * P::load(weights + at) * residual;
    }
    return P::sum(sum);
  }

  // Puts a zero at each gap. Returns whether no reading is rounded by 1% of its noise.
  JAXFUSE_INLINE bool clear_gaps(T* y, const T* weights) const {
    if constexpr (Compound<T>) {
      return true;
    } else {
      const double coarsest = 1e-2 / (call_.single ? FLT_EPSILON : DBL_EPSILON);
      Pack largest{};
      for (ptrdiff_t at = 0, stride = across_.stride(); at < stride; at += Across::kSpan) {
        const Pack weight = P::load(weights + at), value = weight > 0 ? P::load(y + at) : weight;
        P::store(y + at, value);
        const Pack square = value * weight * value;
        largest = square > largest ? square : largest;
      }
      return P::all(largest < coarsest * coarsest);
    }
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

  bool has_exact_reading(const Channels<T>& all) const {
    const Slice& errors = system_.of(kError).slice();
    const Slice observed = call_.given(kObserved, s_.tile.paths[0]);
    for (int64_t row = 0; row < std::max<int64_t>(errors.rows, 1); row++) {
      for (int j = 0; j < call_.channels; j++) {
        const double error = plain(system_.error(row, j));
        const bool counts = !errors.varies() || observed.flag(row, j);
        if (counts && !(plain(all.V(j, j)) + error * error > 0)) return true;
      }
    }
    return false;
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
