// What the backward filter says at each row: its information, and that fused with the prior.
#pragma once

#include "passes/blind.h"
#include "passes/diffuse.h"
#include "passes/information.h"
#include "passes/stage.h"
#include "reports/smoothed.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class A>
class LaterReport {
 public:
  using T = typename A::T;
  using enum Output;

  JAXFUSE_APART LaterReport(const Setting<A>& setting, Arena& arena)
      : s_(setting), call_(setting.call), a_(setting.a), n_(call_.states),
        members_(setting.columns.members), diffuse_(setting.columns.diffuse),
        filter_(setting, arena), meeting_(setting, n_, arena), covs_(s_.shared(kCov)),
        Ns_(s_.shared(kN)), Es_(s_.shared(kE)), precisions_(s_.shared(kPrecision)),
        means_(arena.take<Slice>(members_)), gs_(arena.take<Slice>(members_)),
        mean_(arena.take<T>(s_.columns.all() * a_.stride())),
        residuals_(arena.take<T>(s_.columns.all() * a_.stride())), cov_(arena.take<T>(a_.square())),
        Y_(arena.take<T>(a_.square())), precision_(arena.zeros<T>(a_.square())) {
    for (int member = 0; member < members_; member++) {
      means_[member] = s_.result(kMean, member);
      gs_[member] = s_.result(kG, member);
    }
  }

  // The prior goes forward to the start of each chunk, and over it again on the way back.
  JAXFUSE_APART void report(const Stager<A>& stager, const Belief<T>& first, Arena& arena,
                            Arena& room, Arena& scratch) {
    const Blind<A> blind(s_);
    Belief<T>* const starts = arena.take<Belief<T>>(stager.chunks());
    starts[0] = first;
    for (int64_t index = 0; index + 1 < stager.chunks(); index++) {
      room.clear();
      const Chunk<T> chunk = stager.stage(index, room, scratch);
      const Belief<T> end = blind.run(chunk, starts[index], room)[chunk.count];
      starts[index + 1] = copy_of(s_, end, arena);
    }
    for (int64_t index = stager.chunks() - 1; index >= 0; index--) {
      room.clear();
      const Chunk<T> chunk = stager.stage(index, room, scratch);
      report(chunk, blind.run(chunk, starts[index], room), scratch);
    }
  }

 private:
  void report(const Chunk<T>& chunk, const Belief<T>* priors, Arena& scratch) {
    for (int t = chunk.count - 1; t >= 0; t--) {
      const int64_t row = chunk.first + t;
      const Information<T>& later = filter_.take(chunk, t);
      put(Ns_, row, later.N, n_);
      put(Es_, row, later.E);
      for (int c = 0; c < members_; c++) put(gs_[c], row, later.g + c * a_.stride());
      if (call_.wants(kMean) || covs_) {
        fuse(priors[t], later, row, scratch);
        put(covs_, row, cov_, n_);
        for (int c = 0; c < members_; c++) put(means_[c], row, mean_ + c * a_.stride());
      }
      const bool repeats = t + 1 < chunk.count && priors[t].cov == priors[t + 1].cov;
      if (precisions_ && (!repeats || diffuse_ > 0)) invert(priors[t], scratch);
      put(precisions_, row, precision_, n_);
    }
    for (const Output output : {kN, kG, kE, kMean, kPrecision}) {
      check_finite(s_, output, chunk.first, chunk.count);
    }
    if (diffuse_ == 0) check_finite(s_, kCov, chunk.first, chunk.count);
  }

  JAXFUSE_APART void put(const Slice& to, int64_t row, const T* from, int count = 1) const {
    write(a_, to, row, from, count, n_);
  }

  // With Y = (I + (P - E) N)⁻¹ P, the covariance is Y - E N Y, and the mean gains Y'(g - N mean).
  JAXFUSE_APART void fuse(const Belief<T>& prior, const Information<T>& later, int64_t row,
                          Arena& scratch) const {
    const A a = a_;
    const int columns = s_.columns.all();
    const Judge<A>& judge = s_.model.judge;
    const bool exact = filter_.has_met_exact();
    meeting_.factor(prior.cov, later, false, exact, row);
    a.copy(Y_, prior.cov, a.n());
    meeting_.solve(Y_);
    multiply_apart(a, cov_, later.N, Y_, a.n());
    for (int i = 0; i < a.n(); i++) {
      a.scale(cov_ + i * a.stride(), -later.E[i], cov_ + i * a.stride());
    }
    a.add(cov_, 1.0, Y_, a.n());
    a.symmetrise(cov_);
    for (int i = 0; i < n_; i++) {
      const ptrdiff_t at = i * a.stride() + i;
      const double variance = plain(cov_[at]), terms = std::abs(plain(Y_[at]));
      if (exact && variance <= Meeting<A>::kRounding * terms) {
        judge.pin(cov_, i);
      } else {
        judge.require(terms <= judge.limit * variance || terms < 1e-280, row);
      }
    }
    a.copy(residuals_, later.g, members_);
    a.clear(residuals_ + members_ * a.stride(), diffuse_);
    multiply_apart(a, residuals_, prior.mean, later.N, columns, residuals_, -1);
    multiply_apart(a, mean_, residuals_, Y_, columns, prior.mean);
    if (diffuse_ > 0) resolve(prior, scratch);
  }

  // The later readings also tell of δ, as seen through the prior's own covariance.
  JAXFUSE_APART void resolve(const Belief<T>& prior, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    const int columns = s_.columns.all();
    a_.clear(Y_, a_.n());
    a_.view(Y_, n_, diffuse_).add(diffuse_columns(prior).transposed());
    meeting_.solve(Y_);
    T* const evidence = scratch.take<T>(columns * a_.stride());
    multiply_apart(a_, evidence, residuals_, Y_, columns);
    const auto S = Matrix<T>::zeros(scratch, diffuse_, diffuse_);
    S.add(a_.view(evidence + members_ * a_.stride(), diffuse_, diffuse_), -1);
    S.symmetrise();
    const Unknowns<T> unknowns(call_, S, a_.view(evidence, members_, diffuse_), scratch);
    unknowns.resolve(a_.view(mean_, columns, n_), a_.view(cov_, n_, n_), scratch);
  }

  // The inverse of the prior's covariance on its range, in the limit where δ is unknown.
  JAXFUSE_APART void invert(const Belief<T>& prior, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    const Matrix<T> precision = a_.view(precision_, n_, n_), Z = diffuse_columns(prior);
    a_.clear(precision_, a_.n());
    for (int i = 0; i < n_; i++) precision(i, i) = 1.0;
    factors_of(a_.view(prior.cov, n_, n_), call_.single ? FLT_MIN : DBL_MIN, scratch)
        .solve(precision);
    if (diffuse_ == 0) return;
    const Matrix<T> pulled = product(scratch, Z, precision), solved = pulled.copy(scratch);
    factors_of(product(scratch, pulled, Z.transposed()), DBL_MIN, scratch).solve(solved);
    precision.add_product(pulled.transposed(), solved, -1);
  }
  // A variance that has faded to near the `least` number counts as zero, and so has no inverse.
  Factors<T> factors_of(const Matrix<T>& cov, double least, Arena& scratch) const {
    const Factors<T> factors(scratch, cov, s_.model.system.rank_tolerance());
    for (int i = 0; i < factors.size(); i++) {
      if (plain(factors.pivots[i]) < 1000 * least) factors.pivots[i] = 0.0;
    }
    return factors;
  }

  Matrix<T> diffuse_columns(const Belief<T>& belief) const {
    return a_.view(belief.mean + members_ * a_.stride(), diffuse_, n_);
  }

  const Setting<A>& s_;
  const Call& call_;
  const A a_;
  const int n_, members_, diffuse_;
  InformationFilter<A> filter_;
  const Meeting<A> meeting_;
  const Slice covs_, Ns_, Es_, precisions_;
  Slice *const means_, *const gs_;
  T *const mean_, *const residuals_, *const cov_, *const Y_, *const precision_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
