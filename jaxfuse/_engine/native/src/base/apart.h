// Products that are compiled once for all their uses, for the passes that can afford a call.
#pragma once

#include "base/algebra.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class A>
JAXFUSE_APART void multiply_apart(const A& a, typename A::T* out, const typename A::T* left,
                                  const typename A::T* right, int rows,
                                  const typename A::T* base = nullptr, double factor = 1) {
  a.multiply(out, left, right, rows, base, factor);
}

template <class A, class T>
JAXFUSE_APART void add_outer_apart(const A& a, T* out, const T* left, const T* right, int rows,
                                   double factor = 1) {
  a.add_outer(out, left, right, rows, factor);
}

template <class A, class T>
JAXFUSE_APART void add_mixed_apart(const A& a, T* out, const Matrix<T>& left, const T* right) {
  a.add_mixed(out, left, right);
}

template <class A, class T>
JAXFUSE_APART void sandwich_apart(const A& a, T* out, T* half, const Operator<T>& F, const T* M,
                                  const T* base = nullptr) {
  a.sandwich(out, half, F, M, base);
}

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
