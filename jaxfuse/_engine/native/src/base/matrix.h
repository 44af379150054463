// Plain matrices of any shape, for what is seldom done or has no side as long as the state.
#pragma once

#include <cstddef>

#include "base/arena.h"
#include "base/numbers.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// A view of numbers that something else owns.
template <class T>
struct Matrix {
  T* data = nullptr;
  int rows = 0, columns = 0;
  ptrdiff_t row_step = 0, column_step = 1;

  static Matrix zeros(Arena& arena, int rows, int columns) {
    return {arena.zeros<T>(static_cast<size_t>(rows) * columns), rows, columns, columns};
  }
  static Matrix vector(T* data, int rows) { return {data, rows, 1, 1}; }

  JAXFUSE_INLINE T& operator()(int i, int j) const { return data[i * row_step + j * column_step]; }
  Matrix transposed() const { return {data, columns, rows, column_step, row_step}; }
  Matrix block(int i, int j, int height, int width) const {
    return {data + i * row_step + j * column_step, height, width, row_step, column_step};
  }
  Matrix copy(Arena& arena) const {
    const Matrix result = zeros(arena, rows, columns);
    result.add(*this);
    return result;
  }

  // Row i gains `scale` times row k of `other`, from column `first` on.
  JAXFUSE_INLINE void add_to_row(int i, T scale, const Matrix& other, int k, int first = 0) const {
    if (column_step == 1 && other.column_step == 1) {
      T* __restrict to = data + i * row_step;
      const T* __restrict from = other.data + k * other.row_step;
      for (int j = first; j < columns; j++) to[j] += scale * from[j];
    } else {
      for (int j = first; j < columns; j++) (*this)(i, j) += scale * other(k, j);
    }
  }
  JAXFUSE_APART void add(const Matrix& other, double scale = 1) const {
    for (int i = 0; i < rows; i++) add_to_row(i, scale, other, i);
  }
  // Adds scale a b.
  JAXFUSE_APART void add_product(const Matrix& a, const Matrix& b, double scale = 1) const {
    for (int i = 0; i < rows; i++) {
      for (int k = 0; k < a.columns; k++) add_to_row(i, a(i, k) * scale, b, k);
    }
  }
  void symmetrise() const {
    for (int i = 0; i < rows; i++) {
      for (int j = 0; j < i; j++) {
        (*this)(i, j) = (*this)(j, i) = ((*this)(i, j) + (*this)(j, i)) * 0.5;
      }
    }
  }
};

template <class T>
Matrix<T> product(Arena& arena, const Matrix<T>& a, const Matrix<T>& b) {
  const auto result = Matrix<T>::zeros(arena, a.rows, b.columns);
  result.add_product(a, b);
  return result;
}

// A covariance, which may be singular, as L diag(pivots) L' with L unit lower triangular.
template <class T>
struct Factors {
  Matrix<T> upper;  // L'. Where a pivot is zero, its row is that of the identity.
  T* pivots = nullptr;
  int rank = 0;
  double weakest = 1;  // The least share of its variance that a pivot other than zero has kept.

  Factors() = default;

  // A pivot that has kept no more than the share `tolerance` of its variance counts as zero. Only
  // the upper half of `cov` is read.
  JAXFUSE_APART Factors(Arena& arena, const Matrix<T>& cov, double tolerance)
      : upper(Matrix<T>::zeros(arena, cov.rows, cov.rows)), pivots(arena.take<T>(cov.rows)) {
    for (int i = 0; i < size(); i++) {
      for (int j = i; j < size(); j++) upper(i, j) = cov(i, j);
    }
    for (int j = 0; j < size(); j++) {
      const double share = plain(upper(j, j)) / plain(cov(j, j));
      const bool usable = plain(upper(j, j)) > 0 && share > tolerance;
      pivots[j] = usable ? upper(j, j) : zeroed(upper(j, j));
      const T weight = usable ? 1.0 / pivots[j] : T(0.0);
      for (int i = j + 1; i < size(); i++) {
        const T multiplier = upper(j, i) * weight;
        if (!is_zero(multiplier)) upper.add_to_row(i, -multiplier, upper, j, i);
        upper(j, i) = multiplier;
      }
      upper(j, j) = 1.0;
      rank += usable ? 1 : 0;
      if (usable && share < weakest) weakest = share;
    }
  }

  int size() const { return upper.rows; }
  T weight(int j) const { return plain(pivots[j]) > 0 ? 1.0 / pivots[j] : T(0.0); }

  // side becomes L⁻¹ side.
  JAXFUSE_APART void eliminate(const Matrix<T>& side) const {
    const bool is_vector = side.columns == 1 && side.row_step == 1;
    for (int j = 0; j < size(); j++) {
      if (is_vector) {
        side.transposed().add_to_row(0, -side(j, 0), upper, j, j + 1);
        continue;
      }
      for (int i = j + 1; i < size(); i++) side.add_to_row(i, -upper(j, i), side, j);
    }
  }
  // side becomes L'⁻¹ side.
  JAXFUSE_APART void substitute(const Matrix<T>& side) const {
    const bool is_vector = side.columns == 1 && side.row_step == 1;
    for (int j = size() - 1; j >= 0; j--) {
      if (is_vector) {
        // Four sums side by side, where one would wait for itself.
        T sums[4] = {0.0, 0.0, 0.0, 0.0};
        int i = size() - 1;
        for (; i - 3 > j; i -= 4) {
          for (int k = 0; k < 4; k++) sums[k] += upper(j, i - k) * side.data[i - k];
        }
        for (; i > j; i--) sums[0] += upper(j, i) * side.data[i];
        side.data[j] -= (sums[0] + sums[1]) + (sums[2] + sums[3]);
        continue;
      }
      for (int i = j + 1; i < size(); i++) side.add_to_row(j, -upper(j, i), side, i);
    }
  }
  // side becomes diag(pivots)⁻¹ side, with zeros where a pivot is zero.
  void divide(const Matrix<T>& side) const {
    for (int j = 0; j < size(); j++) {
      const T scale = weight(j);
      for (int i = 0; i < side.columns; i++) side(j, i) = side(j, i) * scale;
    }
  }
  // side becomes cov⁻¹ side, by a generalised inverse.
  void solve(const Matrix<T>& side) const {
    eliminate(side);
    divide(side);
    substitute(side);
  }
  // `of_cov` gains the slope that comes from one in the root, diag(pivots)^½ L'.
  JAXFUSE_APART void pull_back_root(const Matrix<T>& of_root, const Matrix<T>& of_cov,
                                    Arena& arena) const {
    const Arena::Scope scope(arena);
    const Matrix<T> slope = product(arena, of_root, upper.transposed());
    for (int k = 0; k < size(); k++) {
      const T scale = root_of(weight(k));
      for (int j = 0; j < size(); j++)
        slope(k, j) = slope(k, j) * scale * (j > k ? 1 : j == k ? 0.5 : 0);
    }
    substitute(slope);
    substitute(slope.transposed());
    of_cov.add(slope);
  }
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
