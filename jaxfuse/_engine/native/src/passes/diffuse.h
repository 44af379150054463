// The diffuse states δ, by least squares on the evidence that the filter has summed.
#pragma once

#include "passes/filter.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class T>
class Unknowns {
 public:
  // `b` has a row for each column that is a path's own. A direction of δ counts as unknown if its
  // information is within many roundings of zero: many, because it is a sum over many rows.
  JAXFUSE_APART Unknowns(const Call& call, const Matrix<T>& S, const Matrix<T>& b, Arena& arena)
      : factors(arena, S, call.single ? 1.5e-10 : 1000 * DBL_EPSILON),
        estimates(b.transposed().copy(arena)), call_(call) {
    factors.solve(estimates);
  }

  const Factors<T> factors;
  const Matrix<T> estimates;  // A column for each row of b.

  bool pinned() const { return factors.rank == factors.size(); }
  T log_determinant() const {
    LogProduct<T> product;
    for (int k = 0; k < factors.size(); k++) product.multiply(factors.pivots[k]);
    return product.log();
  }

  // Puts the estimate of δ into a mean's own columns, which are its first rows here.
  void substitute(const Matrix<T>& mean) const {
    own(mean).add_product(estimates.transposed(), diffuse(mean));
  }
  // Makes its diffuse columns multiply white noise. Their outer products are then δ's covariance.
  JAXFUSE_APART void whiten(const Matrix<T>& mean) const {
    const Matrix<T> Z = diffuse(mean);
    factors.eliminate(Z);
    for (int k = 0; k < Z.rows; k++) {
      const T scale = root_of(factors.weight(k));
      for (int i = 0; i < Z.columns; i++) Z(k, i) = Z(k, i) * scale;
    }
  }

  // The belief with δ resolved, in place. What is not pinned down yet has infinite variance.
  JAXFUSE_APART void resolve(const Matrix<T>& mean, const Matrix<T>& cov, Arena& arena) const {
    const bool* unknown = pinned() ? nullptr : depends_on_unknown(diffuse(mean), arena);
    substitute(mean);
    whiten(mean);
    cov.add_product(diffuse(mean).transposed(), diffuse(mean));
    for (int i = 0; i < cov.rows && unknown != nullptr; i++) {
      for (int j = 0; j < cov.rows && unknown[i]; j++) cov(i, j) = cov(j, i) = 0.0;
      if (unknown[i]) cov(i, i) = std::numeric_limits<double>::infinity();
    }
  }

 private:
  Matrix<T> own(const Matrix<T>& mean) const {
    return mean.block(0, 0, estimates.columns, mean.columns);
  }
  Matrix<T> diffuse(const Matrix<T>& mean) const {
    return mean.block(estimates.columns, 0, factors.size(), mean.columns);
  }

  // An entry depends on an unknown direction unless its share of it is only rounding error.
  const bool* depends_on_unknown(const Matrix<T>& Z, Arena& arena) const {
    const int d = factors.size();
    const Matrix<T> white = Z.copy(arena), inverse = Matrix<T>::zeros(arena, d, d);
    for (int k = 0; k < d; k++) inverse(k, k) = 1.0;
    factors.eliminate(white);
    factors.eliminate(inverse);
    const double tolerance = std::sqrt(call_.single ? FLT_EPSILON : DBL_EPSILON);
    bool* unknown = arena.zeros<bool>(Z.columns);
    double* terms = arena.take<double>(d);
    for (int i = 0; i < Z.columns; i++) {
      for (int k = 0; k < d; k++) {
        terms[k] = 0;
        for (int l = 0; l <= k; l++) terms[k] += std::abs(plain(inverse(k, l)) * plain(Z(l, i)));
        if (plain(factors.pivots[k]) > 0) continue;
        double all = terms[k];
        for (int l = 0; l < k; l++) all += std::abs(plain(factors.upper(l, k))) * terms[l];
        unknown[i] = unknown[i] || std::abs(plain(white(k, i))) > tolerance * all;
      }
    }
    return unknown;
  }

  const Call& call_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
