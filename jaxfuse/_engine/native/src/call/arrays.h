// The call's arrays as the formulas see them: in their kind of number, whatever the dtype.
#pragma once

#include <algorithm>
#include <cfloat>

#include "base/algebra.h"
#include "call/tile.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// One path's part of a field, with its tangent if T has room for one.
template <class T>
class Reader {
 public:
  Reader() = default;
  JAXFUSE_APART Reader(const Call& call, Field field, int64_t path)
      : slice_(call.given(field, path)), tangent_(call.slice(Role::kTangent, field, path)) {}

  explicit operator bool() const { return slice_.present; }
  const Slice& slice() const { return slice_; }
  bool varies() const { return slice_.varies(); }

  JAXFUSE_INLINE T operator()(int64_t row, int i = 0, int j = 0) const {
    const int64_t at = slice_.index(row, i, j);
    if constexpr (kIsDual<T>) {
      return {slice_.get(at), tangent_ ? tangent_.get(at) : 0.0};
    } else {
      return slice_.get(at);
    }
  }
  // An absent field is zero.
  JAXFUSE_INLINE T or_zero(int64_t row, int i = 0, int j = 0) const {
    return slice_ ? (*this)(row, i, j) : T(0.0);
  }
  JAXFUSE_APART void read(int64_t row, const Matrix<T>& to) const {
    for (int i = 0; i < slice_.a; i++) {
      for (int j = 0; j < slice_.b; j++) to(i, j) = (*this)(row, i, j);
    }
  }

 private:
  Slice slice_, tangent_;
};

// The slopes in one path's part of a field. It ignores them if they are not wanted.
template <class T>
struct Slope {
  T* data = nullptr;
  Slice shape;

  explicit operator bool() const { return data != nullptr; }
  JAXFUSE_INLINE void add(T amount, int64_t row, int i = 0, int j = 0) const {
    if (data != nullptr) data[shape.index(row, i, j)] += amount;
  }
  JAXFUSE_APART void add(const Matrix<T>& amounts, int64_t row) const {
    for (int i = 0; i < shape.a; i++) {
      for (int j = 0; j < shape.b; j++) add(amounts(i, j), row, i, j);
    }
  }
};

// All of a tile's slopes. They stay here until its run has ended well.
template <class T>
class Slopes {
 public:
  JAXFUSE_APART Slopes(const Call& call, const Tile& tile, Arena& arena)
      : call_(call), tile_(tile) {
    for (int field = 0; field < kFields; field++) {
      const auto name = static_cast<Field>(field);
      slopes_[field] = arena.take<Slope<T>>(copies(name));
      for (int member = 0; member < copies(name); member++) {
        const Slice shape = call.slice(Role::kSlope, name, tile.paths[member]);
        new (slopes_[field] + member) Slope<T>{shape ? arena.zeros<T>(shape.size()) : nullptr, shape};
      }
    }
  }

  const Slope<T>& operator()(Field field, int member = 0) const {
    return slopes_[static_cast<int>(field)][member];
  }

  JAXFUSE_APART void add_to(const Sums& sums) const {
    for (int field = 0; field < kFields; field++) {
      const Buffer* buffer = call_.find(Role::kSlope, field);
      for (int member = 0; buffer && member < copies(static_cast<Field>(field)); member++) {
        const Slope<T>& slope = slopes_[field][member];
        double* to = sums[field] + call_.offset(*buffer, tile_.paths[member]);
        for (int64_t at = 0; at < slope.shape.size(); at++) to[at] += outcome(slope.data[at]);
      }
    }
  }

 private:
  int copies(Field field) const { return is_own(field) ? tile_.members() : 1; }

  const Call& call_;
  const Tile& tile_;
  std::array<Slope<T>*, kFields> slopes_{};
};

// Writes one row of a result, if that is wanted.
template <class T>
JAXFUSE_APART void write(const Slice& to, int64_t row, const Matrix<T>& from) {
  for (int i = 0; i < to.a; i++) {
    for (int j = 0; j < to.b; j++) to.set(to.index(row, i, j), outcome(from(i, j)));
  }
}

// The same for `count` vectors that lie `step` apart, cut to `width` numbers each.
template <class A, class Real>
JAXFUSE_INLINE void write_packs(Real* to, const typename A::T* from, int count,
                                int width, ptrdiff_t step) {
  // A pack may spill into the next vector's room, which is written after it.
  const Real* const end = to + ptrdiff_t{count} * width;
  for (; to < end; to += width, from += step) {
    int j = 0;
    if constexpr (!Compound<typename A::T>) {
      using Converted = typename VectorOf<Real, A::kSpan>::Type;
      for (; j < width && j + A::kSpan <= end - to; j += A::kSpan) {
        const Converted pack = __builtin_convertvector(A::P::load(from + j), Converted);
        std::memcpy(to + j, &pack, sizeof pack);
      }
    }
    for (; j < width; j++) to[j] = static_cast<Real>(outcome(from[j]));
  }
}
template <class A>
JAXFUSE_INLINE void write(const A& /*algebra*/, const Slice& to, int64_t row, const typename A::T* from,
                          int count, int width, ptrdiff_t step) {
  if (!to) return;
  if (to.type == Type::kFloat64) {
    write_packs<A>(static_cast<double*>(to.data) + to.index(row), from, count, width, step);
  } else {
    write_packs<A>(static_cast<float*>(to.data) + to.index(row), from, count, width, step);
  }
}

// The first of these rows of a result that is not finite, or -1.
JAXFUSE_APART inline int64_t first_overflow(const Slice& result, int64_t first, int64_t count) {
  const int64_t width = int64_t{result.a} * result.b;
  const auto search = [&](const auto* numbers, auto largest) -> int64_t {
    unsigned beyond = 0;
    for (int64_t i = first * width; i < (first + count) * width; i++) {
      beyond |= !(std::abs(numbers[i]) <= largest);
    }
    for (int64_t i = first * width; beyond != 0; i++) {
      if (!(std::abs(numbers[i]) <= largest)) return i / width;
    }
    return -1;
  };
  return result.type == Type::kFloat64 ? search(static_cast<const double*>(result.data), DBL_MAX)
                                       : search(static_cast<const float*>(result.data), FLT_MAX);
}

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
