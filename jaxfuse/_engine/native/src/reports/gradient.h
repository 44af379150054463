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
#include "reports/sources.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class A>
class Gradient {
 public:
  using T = typename A::T;
  using enum Field;

  JAXFUSE_APART Gradient(const Setting<A>& setting, Arena& arena)
      : s_(setting), call_(setting.call), a_(setting.a), system_(setting.model.system),
        sources_(setting, arena), seeds_(arena.zeros<double>(setting.columns.members)),
        of_dynamics_(call_.wants(kA) || call_.wants(kSteps) || call_.wants(kF) ||
                     (call_.wants(kC) && (system_.correlated || !call_.summed.empty()))) {
    for (int member = 0; member < setting.columns.members; member++) {
      const Slice seed = s_.seed(Output::kLogLikelihood, member);
      seeds_[member] = seed && !s_.tile.silent[member] ? seed.get(0) : 0;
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
    if (call_.task == Task::kImpute) add_views(chunk, means, scratch);
    sources_.add_chunk(chunk, r, u, scratch);
  }

  // The prior is a step to the first row, whose r and N these are.
  JAXFUSE_APART void finish(const Adjoint<T>& first, const Sums& sums, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    ByRow<T> given;
    given.data = first.r;
    given.step = s_.columns.all() * a_.stride();
    const T* r = mixed(given, 1, a_.stride(), scratch).data;
    T* of_cov = scratch.zeros<T>(a_.square());
    a_.add_outer(of_cov, r, first.r, s_.columns.all(), 0.5);
    a_.add(of_cov, -0.5 * weight_, first.N, a_.n());
    sources_.finish(r, of_cov, sums, scratch);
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
    if (!sources_.of_noises || count == 0) return;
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
    if (!sources_.of_noises || row.sensor->count == 0) return;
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

  // A signal C x + feed (1, u) also depends on C, feed and u directly.
  JAXFUSE_APART void add_views(const Chunk<T>& chunk, const ByRow<T>& means, Arena& scratch) const {
    const Slope<T> of_C = sources_.slopes(kC);
    for (int member = 0; member < s_.columns.partners; member++) {
      const Slice seeds = s_.seed(Output::kMean, member);
      for (int t = 0; t < chunk.count && !s_.tile.silent[member]; t++) {
        const int64_t row = chunk.first + t;
        for (int j = 0; j < call_.channels; j++) {
          const T seed = seeds.get(seeds.index(row, j));
          sources_.add_fed(member, row, j, seed);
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
  const Sources<A> sources_;
  double* const seeds_;  // Of each member's log-likelihood.
  double weight_ = 0;    // Their sum.
  const bool of_dynamics_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
