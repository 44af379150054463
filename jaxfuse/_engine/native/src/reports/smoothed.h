// The smoothed moments of a chunk: of the state, or of each channel's signal and each accumulator.
#pragma once

#include "passes/backward.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// x + P r, for so many of the columns.
template <class A>
JAXFUSE_INLINE void smoothed_means(const A& a, const Chunk<typename A::T>& chunk,
                                   const ByRow<typename A::T>& means, int columns) {
  const auto over_rows = [&](auto count) __attribute__((always_inline)) {
    for (int t = 0; t < chunk.count; t++)
      a.multiply(means[t], chunk.r[t], chunk.rows[t].gains->cov, count, chunk.filtered[t]);
  };
  columns == 1 ? over_rows(std::integral_constant<int, 1>()) : over_rows(columns);
}

// cov = P - P N P, once the judge has passed it.
template <class A>
JAXFUSE_INLINE void smoothed_cov(const Setting<A>& s, typename A::T* cov,
                                 const Row<typename A::T>& row, int64_t number, Arena& scratch) {
  const A a = s.a;
  const auto *P = row.gains->cov, *N = row.later->N;
  typename A::Square half(a, scratch);
  typename A::Vector terms(a, scratch), diagonal(a, scratch);
  a.multiply(half, P, N, a.n());
  a.multiply_symmetric(cov, half, P, P, -1);
  a.diagonal(terms, P);
  a.diagonal(diagonal, N);
  a.weigh_columns(terms, P, diagonal);
  a.diagonal(diagonal, cov);
  if (s.model.judge.suspects(terms, diagonal, s.model.judge.limit)) [[unlikely]] {
    s.model.judge.examine_copy(cov, terms, false, number, scratch);
  }
}

// Fails the members whose results at these rows are not finite in their dtype.
template <class A>
void check_finite(const Setting<A>& s, Output output, int64_t first, int64_t count) {
  for (int member = 0; member < (is_shared(output) ? 1 : s.columns.members); member++) {
    const Slice result = is_shared(output) ? s.shared(output) : s.result(output, member);
    const int64_t row = first_overflow(result, first, std::min(count, result.rows - first));
    if (row >= 0 && is_shared(output)) throw Trouble(Cause::kOverflow, row);
    if (row >= 0) s.tile.fail(member, Cause::kOverflow, row);
  }
}

// Readings that are precise beside their size can fix a state more finely than float32 holds it.
// Fails a member whose mean is then rounded by over 1% of a standard deviation, where a deviation
// counts as at least a thousandth of the largest.
template <class A>
JAXFUSE_RARE void check_rounding(const Setting<A>& s, const Chunk<typename A::T>& chunk,
                                 const ByRow<typename A::T>& means) {
  double heaviest = 0, widest = 0;
  for (const auto* sensor = chunk.sensors; sensor != nullptr; sensor = sensor->previous) {
    for (int j = 0; j < sensor->count; j++)
      heaviest = std::max(heaviest, 1 / plain(sensor->variances[j]));
  }
  const Slice covs = s.shared(Output::kCov);
  const auto variance = [&](int t, int i) { return covs.get(covs.index(chunk.first + t, i, i)); };
  for (int member = 0; member < s.columns.members; member++) {
    if (!Sensors<A>::is_coarse(s.call, chunk.largest[member], heaviest)) continue;
    for (int t = 0; t < chunk.count; t++) {
      for (int i = 0; i < covs.a; i++) widest = std::max(widest, variance(t, i));
    }
    for (int t = 0; t < chunk.count; t++) {
      for (int i = 0; i < covs.a; i++) {
        const double mean = plain(means[t][member * s.a.stride() + i]);
        const double rounding = mean - static_cast<float>(mean),
                     least = std::max(variance(t, i), 1e-6 * widest);
        if (least > 0 && rounding * rounding > 1e-4 * least)
          s.tile.fail(member, Cause::kPrecision, chunk.first + t);
      }
    }
  }
}

template <class A>
JAXFUSE_APART void report_states(const Setting<A>& s, const Chunk<typename A::T>& given,
                                 Arena& scratch) {
  using T = typename A::T;
  const Chunk<T> chunk = given;
  const A a = s.a;
  const int n = s.call.states, members = s.columns.members, diffuse = s.columns.diffuse;
  const Slice covs = s.shared(Output::kCov);
  const int columns = members + (covs ? diffuse : 0);
  const Arena::Scope scope(scratch);
  const ByRow<T> means(scratch, chunk.count, columns * a.stride());
  smoothed_means(a, chunk, means, columns);
  for (int member = 0; member < members && s.call.wants(Output::kMean); member++) {
    Writer<A> writer(s.result(Output::kMean, member), chunk.first, chunk.count, n);
    for (int t = 0; t < chunk.count; t++) writer.write(a, means[t] + member * a.stride());
  }
  check_finite(s, Output::kMean, chunk.first, chunk.count);
  if (!covs) return;

  Writer<A> writer(covs, chunk.first, chunk.count, n);
  T *const cov = scratch.take<T>(a.square()), *const whole = scratch.take<T>(a.square());
  for (int t = 0; t < chunk.count; t++) {
    if (t == 0 || chunk.rows[t].later != chunk.rows[t - 1].later) {
      const typename A::Scope room(scratch);
      smoothed_cov(s, cov, chunk.rows[t], chunk.first + t, scratch);
    }
    if (diffuse > 0) {
      const T* white = means[t] + members * a.stride();
      a.copy(whole, cov, a.n());
      a.add_outer(whole, white, white, diffuse);
    }
    writer.write(a, diffuse > 0 ? whole : cov, n);
  }
  if (s.call.single || diffuse > 0) check_finite(s, Output::kCov, chunk.first, chunk.count);
  if (s.call.single && !kIsDual<T>) check_rounding(s, chunk, means);
}

// For each view l: the mean l'x + (P l)'r and the variance l'P l - (P l)'N (P l). No product of
// two square matrices is needed.
template <class A>
JAXFUSE_APART void report_views(const Setting<A>& s, const Chunk<typename A::T>& chunk,
                                Arena& scratch) {
  using T = typename A::T;
  const A a = s.a;
  const System<A>& system = s.model.system;
  const int m = s.call.channels, views = m + s.call.accumulators();
  const int members = s.columns.members, columns = s.columns.all();
  const Slice variances = s.shared(Output::kCov);
  const Arena::Scope scope(scratch);
  const ByRow<T> means(scratch, chunk.count, ptrdiff_t{columns} * views);
  T *shared = scratch.take<T>(views * a.stride()), *pulled = scratch.take<T>(views * a.stride());
  T* proper = scratch.take<T>(views);
  bool* exact = scratch.zeros<bool>(views);
  typename A::Vector of_P(a, scratch), of_N(a, scratch);
  const T* L = nullptr;

  for (int t = 0; t < chunk.count; t++) {
    const int64_t number = chunk.first + t;
    const Row<T>& row = chunk.rows[t];
    const bool changed = t == 0 || system.of(Field::kC).varies();
    if (changed) L = system.views(number, scratch);
    if (changed || row.gains != chunk.rows[t - 1].gains)
      a.multiply(shared, L, row.gains->cov, views);
    for (int c = 0; c < columns; c++) {
      const T *x = chunk.filtered[t] + c * a.stride(), *r = chunk.r[t] + c * a.stride();
      for (int j = 0; j < views; j++) {
        means[t][c * views + j] = a.dot(L + j * a.stride(), x) + a.dot(shared + j * a.stride(), r);
      }
    }
    if (!variances) continue;
    if (changed || row.later != chunk.rows[t - 1].later) {
      a.multiply(pulled, shared, row.later->N, views);
      a.diagonal(of_P, row.gains->cov);
      a.diagonal(of_N, row.later->N);
      for (int j = 0; j < views; j++) {
        const T *l = L + j * a.stride(), *Pl = shared + j * a.stride();
        proper[j] = a.dot(Pl, l) - a.dot(Pl, pulled + j * a.stride());
        const double terms = a.weigh(l, of_P) + a.weigh(Pl, of_N);
        exact[j] = j < m && row.sensor->pins != nullptr && chunk.used[t][j] &&
                   system.is_sample(j) && plain(system.of(Field::kR)(number, j, j)) <= 0 &&
                   plain(system.error(number, j)) == 0;
        if (!exact[j] && s.model.judge.suspects(terms, proper[j], s.model.judge.limit))
            [[unlikely]] {
          proper[j] = s.model.judge.examine(proper[j], terms, l, false, number);
        }
      }
    }
    for (int j = 0; j < views; j++) {
      T variance = proper[j];
      for (int c = members; c < columns; c++)
        variance += means[t][c * views + j] * means[t][c * views + j];
      variances.set(variances.index(number, j), outcome(exact[j] ? zeroed(variance) : variance));
    }
  }

  for (int member = 0; member < members; member++) {
    const Slice to = s.result(Output::kMean, member);
    const Reader<T> inputs = s.own(Field::kInputs, member);
    for (int t = 0; t < chunk.count && to; t++) {
      for (int j = 0; j < views; j++) {
        const T fed = j < m ? system.fed(chunk.first + t, j, inputs) : T(0.0);
        to.set(to.index(chunk.first + t, j), outcome(means[t][member * views + j] + fed));
      }
    }
  }
  check_finite(s, Output::kMean, chunk.first, chunk.count);
  check_finite(s, Output::kCov, chunk.first, chunk.count);
}

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
