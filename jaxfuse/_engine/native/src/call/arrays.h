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
  // A row of a field that has one column.
  JAXFUSE_INLINE void read_column(int64_t row, T* to) const {
    const int64_t first = slice_.index(row);
    if constexpr (kIsDual<T>) {
      read(row, Matrix<T>::vector(to, slice_.a));
    } else if (slice_.type == Type::kFloat64) {
      std::copy_n(static_cast<const double*>(slice_.data) + first, slice_.a, to);
    } else {
      std::copy_n(static_cast<const float*>(slice_.data) + first, slice_.a, to);
    }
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
        new (slopes_[field] + member)
            Slope<T>{shape ? arena.zeros<T>(shape.size()) : nullptr, shape};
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

// Writes vectors one after another into some rows of a result, each cut to `width` numbers.
template <class A>
class Writer {
 public:
  using T = typename A::T;

  JAXFUSE_INLINE Writer(const Slice& to, int64_t row, int64_t rows, int width)
      : data_(to.data), wide_(to.type == Type::kFloat64), width_(width), next_(to.index(row)),
        end_(next_ + rows * to.a * to.b) {}

  JAXFUSE_INLINE void write(const A& a, const T* from, int count = 1) {
    if (wide_) return write_as(static_cast<double*>(data_), a, from, count);
    write_as(static_cast<float*>(data_), a, from, count);
  }

 private:
  // A pack may spill into the next vector's room, which is written after it.
  template <class Real>
  JAXFUSE_INLINE void write_as(Real* data, const A& a, const T* from, int count) {
    Real* const to = data + next_;
    next_ += ptrdiff_t{count} * width_;
    if constexpr (!Compound<T>) {
      if (next_ - width_ + a.stride() <= end_) [[likely]] {
        for (int i = 0; i < count; i++) {
          for (int j = 0; j < a.stride(); j += A::kSpan) {
            using Converted = typename VectorOf<Real, A::kSpan>::Type;
            const auto pack =
                __builtin_convertvector(A::P::load(from + i * a.stride() + j), Converted);
            std::memcpy(to + i * width_ + j, &pack, sizeof pack);
          }
        }
        return;
      }
    }
    write_each(to, from, count, width_, a.stride());
  }
  template <class Real>
  static JAXFUSE_APART void write_each(Real* to, const T* from, int count, ptrdiff_t width,
                                       ptrdiff_t stride) {
    for (int i = 0; i < count; i++) {
      for (int j = 0; j < width; j++)
        to[i * width + j] = static_cast<Real>(outcome(from[i * stride + j]));
    }
  }

  void* data_;
  bool wide_;
  ptrdiff_t width_;
  int64_t next_, end_;
};

// Writes one row of a result from vectors, if it is wanted.
template <class A>
JAXFUSE_INLINE void write(const A& a, const Slice& to, int64_t row, const typename A::T* from,
                          int count, int width) {
  if (to) Writer<A>(to, row, 1, width).write(a, from, count);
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
