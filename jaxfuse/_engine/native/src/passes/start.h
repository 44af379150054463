// The belief at the first row, and at the end of a piece of a stream.
#pragma once

#include "reports/filtered.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// The prior of (x, z), or what the piece before has carried over, with its evidence.
template <class A>
JAXFUSE_APART Belief<typename A::T> first_belief(const Setting<A>& s, Tally<typename A::T>& tally,
                                                 Arena& arena) {
  using T = typename A::T;
  using enum Field;
  const A a = s.a;
  const Call& call = s.call;
  const System<A>& system = s.model.system;
  const auto [members, partners, diffuse] = s.columns;
  const Belief<T> belief{arena.zeros<T>(s.columns.all() * a.stride()), arena.zeros<T>(a.square())};
  const Matrix<T> mean = a.view(belief.mean, s.columns.all(), call.size);
  const Matrix<T> cov = a.view(belief.cov, call.size, call.size);
  if (call.has(kCarriedMean)) {
    system.of(kCarriedCov).read(0, cov);
    system.of(kCarriedS).read(0, a.view(tally.S, diffuse, diffuse));
    for (int member = members - 1; member >= 0; member--) {
      const Reader<T> carried = s.own(kCarriedMean, member);
      for (int i = 0; i < call.size; i++) {
        mean(member, i) = carried(0, i);
        // A member that has failed carries NaN, also in the columns that all members share.
        if (!std::isfinite(plain(carried(0, i)))) continue;
        for (int k = 0; k < diffuse; k++) mean(members + k, i) = carried(0, i, 1 + k);
      }
      if (diffuse > 0)
        s.own(kCarriedB, member).read(0, Matrix<T>::vector(tally.b + member * a.stride(), diffuse));
    }
    return belief;
  }
  s.first_cov(belief.cov);
  for (int i = 0, column = members + partners; i < call.size && diffuse > 0; i++) {
    if (call.diffuse[i]) mean(column++, i) = 1.0;
  }
  for (int member = 0; member < members; member++) a.copy(&mean(member, 0), s.model.prior.mean);
  if (!call.has(kNoise)) return belief;
  const Factors<T> factors(arena, cov, system.rank_tolerance());
  for (int member = 0; member < members; member++) {
    const Reader<T> noise = s.own(kNoise, member);
    for (int i = 0; i < call.size; i++) {
      mean.add_to_row(member, root_of(factors.pivots[i]) * noise(0, i), factors.upper, i);
    }
  }
  return belief;
}

// Measures δ from these estimates, a column for each of the mean's own. Later sums are then small.
template <class A>
JAXFUSE_APART void move_origin(const Setting<A>& s, const Unknowns<typename A::T>& origin,
                               const Belief<typename A::T>& belief, Tally<typename A::T>& tally,
                               Arena& arena) {
  using T = typename A::T;
  const int own = s.columns.own(), diffuse = s.columns.diffuse;
  const Matrix<T> b = s.a.view(tally.b, own, diffuse), before = b.copy(arena);
  origin.substitute(s.a.view(belief.mean, s.columns.all(), s.call.size));
  b.add_product(origin.estimates.transposed(), s.a.view(tally.S, diffuse, diffuse), -1);
  for (int c = 0; c < own; c++) {
    for (int k = 0; k < diffuse; k++)
      tally.squares[c] -= (before(c, k) + b(c, k)) * origin.estimates(k, c);
  }
}

template <class A>
void write_last_belief(const Setting<A>& s, const Belief<typename A::T>& belief,
                       const Tally<typename A::T>& tally) {
  using enum Output;
  const int diffuse = s.columns.diffuse;
  write(s.shared(kLastCov), 0, s.a.view(belief.cov, s.call.size, s.call.size));
  write(s.shared(kLastS), 0, s.a.view(tally.S, diffuse, diffuse));
  for (int member = 0; member < s.columns.members; member++) {
    write_columns(s, s.result(kLastMean, member), 0, belief.mean, member);
    if (diffuse == 0) continue;
    write(s.result(kLastB, member), 0,
          Matrix<typename A::T>::vector(tally.b + member * s.a.stride(), diffuse));
  }
}

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
