// The gradient of the forward filter's own results, by one sweep back over its rows.
//
// A row's readings count as one vector here, since the slope in their V is a full matrix. Their
// innovations e have the covariance Σ = H P H' + V = M D M', where M is unit lower triangular, and
// the filter's scalar innovations are M⁻¹ e. With K = P H'Σ⁻¹, L = I - K H and u = Σ⁻¹ e, the
// filtered moments x₊ and P₊ change by
//
//   dx₊ = L (dx + dP H'u) + P₊ dH'u + K (dy - dH x₊ - dV u)
//   dP₊ = L dP L' + K dV K' - K dH P₊ - P₊ dH'K'
//
// The other results depend on e and Σ alone. The standardised innovations are the same under any
// triangular whitener, so that may count as a constant for them too.
#pragma once

#include <numeric>

#include "base/apart.h"
#include "passes/filter.h"
#include "reports/sources.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class A>
class FilterGradient {
 public:
  using T = typename A::T;
  using enum Output;

  JAXFUSE_APART FilterGradient(const Setting<A>& setting, Arena& arena)
      : s_(setting), call_(setting.call), a_(setting.a), members_(setting.columns.members),
        m_(call_.channels), sources_(setting, arena),
        seeds_(arena.take<Slice>(ptrdiff_t{kSeeded} * members_)),
        of_mean_(arena.zeros<T>(members_ * a_.stride())), of_cov_(arena.zeros<T>(a_.square())),
        K_(arena.take<T>(m_ * a_.stride())), pulled_(arena.take<T>(m_ * a_.stride())),
        vectors_(arena.take<T>(members_ * a_.stride())), half_(arena.take<T>(a_.square())),
        square_(arena.take<T>(a_.square())), u_(Matrix<T>::zeros(arena, members_, m_)),
        against_e_(u_.copy(arena)), of_sigma_(Matrix<T>::zeros(arena, m_, m_)),
        triangle_(of_sigma_.copy(arena)) {
    const bool counts_shared = s_.tile.leads && has_survivors(call_, s_.tile);
    for (int member = 0; member < members_; member++) {
      for (int output = 0; output < kSeeded; output++) {
        const auto name = static_cast<Output>(output);
        const bool counts = is_shared(name) ? counts_shared : !s_.tile.silent[member];
        seeds_[member * kSeeded + output] = counts ? s_.seed(name, member) : Slice{};
      }
    }
  }

  // The chunks must come from the last to the first.
  JAXFUSE_APART void report(const Chunk<T>& chunk, Arena& scratch) {
    const Arena::Scope scope(scratch);
    const ByRow<T> of_shifts(scratch, chunk.count, members_ * a_.stride());
    const ByRow<T> against_values(scratch, chunk.count, ptrdiff_t{members_} * m_);
    const bool of_scalars = call_.has_seed(kLogLikelihood) || call_.has_seed(kStandardised);
    const bool of_channels = call_.has_seed(kInnovations) || call_.has_seed(kInnovationCov);
    for (int t = chunk.count - 1; t >= 0; t--) {
      const int count = chunk.rows[t].sensor->count;
      const Matrix<T> against{against_values[t], members_, count, m_};
      if (t + 1 == chunk.count || chunk.rows[t].gains != chunk.rows[t + 1].gains) {
        join_gains(chunk.rows[t]);
      }
      find_multipliers(chunk, t);
      across_step(chunk, t, of_shifts[t]);
      add_seeds(kMean, kCov, chunk.first + t);
      if (count > 0) across_readings(chunk, t, against);
      if (count > 0 && of_scalars) add_scalar_seeds(chunk, t, against);
      if (of_channels) add_channel_seeds(chunk, t, scratch);
      add_seeds(kPredictedMean, kPredictedCov, chunk.first + t);
    }
    sources_.add_chunk(chunk, of_shifts, against_values, scratch);
  }

  void finish(const Sums& sums, Arena& scratch) const {
    sources_.finish(of_mean_, of_cov_, sums, scratch);
  }

 private:
  static constexpr int kSeeded = static_cast<int>(kStandardised) + 1;

  const Slice& seeds(Output output, int member = 0) const {
    return seeds_[member * kSeeded + static_cast<int>(output)];
  }

  JAXFUSE_APART void add_seeds(Output means, Output covs, int64_t row) const {
    for (int c = 0; c < members_; c++) {
      const Slice& from = seeds(means, c);
      for (int i = 0; i < from.a; i++)
        of_mean_[c * a_.stride() + i] += from.get(from.index(row, i));
    }
    const Slice& from = seeds(covs);
    for (int i = 0; i < from.a; i++) {
      for (int j = 0; j < from.b; j++)
        of_cov_[i * a_.stride() + j] += from.get(from.index(row, i, j));
    }
    a_.symmetrise(of_cov_);
  }

  // side becomes M'⁻¹ side.
  void substitute(const Matrix<T>& side) const {
    if (side.rows > 1) M_.substitute(side);
  }

  // M and the rows of K', from the gains k of the scalar readings: M(i, j) = h[i]'k[j].
  JAXFUSE_APART void join_gains(const Row<T>& row) {
    const int count = row.sensor->count;
    M_.upper = triangle_.block(0, 0, count, count);
    for (int j = 0; j < count; j++) {
      for (int i = j + 1; i < count; i++) {
        M_.upper(j, i) =
            a_.dot(row.sensor->H + i * a_.stride(), row.gains->gains + j * a_.stride());
      }
    }
    a_.copy(K_, row.gains->gains, count);
    substitute(a_.view(K_, count, call_.size));
  }

  void find_multipliers(const Chunk<T>& chunk, int t) const {
    const Row<T>& row = chunk.rows[t];
    for (int c = 0; c < members_; c++) {
      for (int j = 0; j < row.sensor->count; j++) {
        u_(c, j) = row.gains->weights[j] * chunk.innovations[t][c * m_ + j];
      }
    }
    substitute(u_.block(0, 0, members_, row.sensor->count).transposed());
  }

  // Back through x' = F x₊ + shift and P' = F P₊ F' + W. Past the last row the slopes are zero.
  JAXFUSE_APART void across_step(const Chunk<T>& chunk, int t, T* of_shifts) const {
    const A a = a_;
    const Row<T>& row = chunk.rows[t];
    const Step<T>& step = *row.step;
    a.copy(of_shifts, of_mean_, members_);
    a.add(step.slope + a.square(), 1.0, of_cov_, a.n());
    sandwich_apart(a, of_cov_, half_, step.back, of_cov_);
    multiply_apart(a, step.slope, half_, row.gains->cov, a.n(), step.slope, 2);
    add_outer_apart(a, step.slope, of_shifts, chunk.filtered[t], members_);
    multiply_apart(a, of_mean_, of_shifts, step.flat, members_);
    if (step.alteration == nullptr || step.alteration->revealing == nullptr) return;
    // `cross` is the slope in the step's gain on the readings, over their variances. Here u and K
    // stand for (y - H x₊) / V and P₊ H' / V, and so nothing is divided.
    T* const cross = step.alteration->cross;
    add_mixed_apart(a, cross, u_.block(0, 0, members_, row.sensor->count).transposed(), of_shifts);
    a.transpose(square_, half_);
    multiply_apart(a, cross, K_, square_, row.sensor->count, cross, -2);
  }

  // Back through the update. `against` gets minus the slope in each member's values.
  JAXFUSE_APART void across_readings(const Chunk<T>& chunk, int t, const Matrix<T>& against) const {
    const A a = a_;
    const Sensor<T>& sensor = *chunk.rows[t].sensor;
    const int count = sensor.count;
    const T* const P = chunk.rows[t].gains->cov;
    const Matrix<T> u = u_.block(0, 0, members_, count);
    for (int c = 0; c < members_; c++) {
      for (int j = 0; j < count; j++) {
        against(c, j) = -a.dot(K_ + j * a.stride(), of_mean_ + c * a.stride());
      }
    }
    multiply_apart(a, pulled_, K_, of_cov_, count);
    if (sources_.of_noises) {
      multiply_apart(a, vectors_, of_mean_, P, members_);
      add_mixed_apart(a, sensor.of_H, u.transposed(), vectors_);
      add_mixed_apart(a, sensor.of_H, against.transposed(), chunk.filtered[t]);
      multiply_apart(a, sensor.of_H, pulled_, P, count, sensor.of_H, -2);
      sensor.of_V.add_product(against.transposed(), u);
      for (int i = 0; i < count; i++) {
        for (int j = 0; j < count; j++) {
          sensor.of_V(i, j) += a.dot(K_ + i * a.stride(), pulled_ + j * a.stride());
        }
      }
    }
    // Applying L on one side and then the other keeps the digits that the expanded sum loses.
    add_outer_apart(a, of_cov_, pulled_, sensor.H, count, -1);
    multiply_apart(a, pulled_, K_, of_cov_, count);
    add_outer_apart(a, of_cov_, sensor.H, pulled_, count, -1);
    add_mixed_apart(a, of_mean_, against, sensor.H);
    a.clear(vectors_, members_);
    add_mixed_apart(a, vectors_, u, sensor.H);
    add_outer_apart(a, of_cov_, of_mean_, vectors_, members_);
  }

  // The seeds of the log-likelihood and the standardised innovations. Their slopes are first found
  // in M⁻¹ e and M⁻¹ Σ M'⁻¹, whose diagonal moves D and whose lower triangle moves M.
  JAXFUSE_APART void add_scalar_seeds(const Chunk<T>& chunk, int t,
                                      const Matrix<T>& against) const {
    const Sensor<T>& sensor = *chunk.rows[t].sensor;
    const int count = sensor.count;
    const T* const weights = chunk.rows[t].gains->weights;
    const Matrix<T> against_e = against_e_.block(0, 0, members_, count);
    const Matrix<T> of_sigma = of_sigma_.block(0, 0, count, count);
    for (int i = 0; i < count; i++) std::fill_n(&of_sigma(i, 0), count, T(0.0));
    for (int c = 0; c < members_; c++) {
      const Slice &whole = seeds(kLogLikelihood, c), &each = seeds(kStandardised, c);
      const double seed = whole ? whole.get(0) : 0;
      const T* const innovations = chunk.innovations[t] + c * m_;
      for (int i = 0; i < count; i++) {
        const T weighted = weights[i] * innovations[i];
        T slope = -seed * weighted;
        if (each && plain(weights[i]) > 0) {
          slope += each.get(each.index(chunk.first + t, sensor.channels[i])) * root_of(weights[i]);
        }
        against_e(c, i) = -slope;
        of_sigma(i, i) -= 0.5 * (slope * weighted + seed * weights[i]);
        for (int j = 0; j < i; j++) of_sigma(i, j) -= slope * weights[j] * innovations[j];
      }
    }
    of_sigma.symmetrise();
    substitute(of_sigma);
    substitute(of_sigma.transposed());
    substitute(against_e.transposed());
    against.add(against_e);
    across_innovations(chunk, t, sensor, against_e, of_sigma);
  }

  // The seeds of the innovations and their covariance, which are of all the channels as given.
  JAXFUSE_APART void add_channel_seeds(const Chunk<T>& chunk, int t, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    const int64_t row = chunk.first + t;
    Sensor<T> all;
    all.count = m_;
    all.row = row;
    all.channels = scratch.take<int>(m_);
    std::iota(all.channels, all.channels + m_, 0);
    all.H = s_.model.system.channels(row, scratch).H;
    all.of_H = scratch.zeros<T>(m_ * a_.stride());
    all.of_V = Matrix<T>::zeros(scratch, m_, m_);
    const Slice& covs = seeds(kInnovationCov);
    for (int j = 0; j < m_; j++) {
      for (int i = 0; i < m_; i++) of_sigma_(j, i) = covs ? covs.get(covs.index(row, j, i)) : 0;
      for (int c = 0; c < members_; c++) {
        const Slice& own = seeds(kInnovations, c);
        const bool counts = own && chunk.used[t][j] != 0;
        against_e_(c, j) = counts ? -own.get(own.index(row, j)) : 0;
        if (counts) sources_.add_reading(c, row, j, against_e_(c, j));
      }
    }
    of_sigma_.symmetrise();
    across_innovations(chunk, t, all, against_e_, of_sigma_);
    s_.model.sensors.pull_back(all, sources_.slopes);
  }

  // Back through e = y - H x and Σ = H P H' + V, from minus the slopes in e and the slope in Σ.
  JAXFUSE_APART void across_innovations(const Chunk<T>& chunk, int t, const Sensor<T>& sensor,
                                        const Matrix<T>& against_e,
                                        const Matrix<T>& of_sigma) const {
    const int count = sensor.count;
    a_.clear(pulled_, count);
    add_mixed_apart(a_, pulled_, of_sigma, sensor.H);
    add_outer_apart(a_, of_cov_, sensor.H, pulled_, count);
    add_mixed_apart(a_, of_mean_, against_e, sensor.H);
    if (!sources_.of_noises) return;
    sensor.of_V.add(of_sigma);
    add_mixed_apart(a_, sensor.of_H, against_e.transposed(), chunk.predicted[t]);
    multiply_apart(a_, sensor.of_H, pulled_, chunk.rows[t].gains->predicted, count, sensor.of_H, 2);
  }

  const Setting<A>& s_;
  const Call& call_;
  const A a_;
  const int members_, m_;
  const Sources<A> sources_;
  Slice* const seeds_;
  T *const of_mean_, *const of_cov_;  // The slopes in the belief that the sweep has come to.
  T *const K_, *const pulled_, *const vectors_, *const half_, *const square_;
  const Matrix<T> u_, against_e_, of_sigma_, triangle_;
  Factors<T> M_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
