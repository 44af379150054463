// Bryson and Frazier's backward pass over one chunk. It reuses the filter's gains, and solves
// nothing. It is the paper's fusion, with the filter's own P as the backward filter's extra noise.
#pragma once

#include "passes/filter.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// What the rows from here on say of the state before this row's readings.
template <class T>
struct Adjoint {
  T* r;  // A vector for each column.
  T* N;
};

template <class A>
class Backward {
 public:
  using T = typename A::T;

  // Means alone need no N. Slopes and noises need `everything` in `Later`.
  Backward(const Setting<A>& setting, bool with_N, bool everything)
      : s_(setting), call_(setting.call), a_(setting.a), with_N_(with_N), everything_(everything) {}

  // Takes `adjoint` from the next chunk's first row to this one's.
  JAXFUSE_APART void run(Chunk<T>& chunk, const Adjoint<T>& adjoint, Arena& arena,
                         Arena& scratch) const {
    const int columns = s_.columns.all();
    chunk.r = ByRow<T>(arena, chunk.count, columns * a_.stride());
    if (everything_) {
      chunk.next_r = ByRow<T>(arena, chunk.count, columns * a_.stride());
      chunk.multipliers = ByRow<T>::zeros(arena, chunk.count, ptrdiff_t{columns} * call_.channels);
    }
    if (columns == 1 && s_.columns.members == 1)
      return over_rows<true>(chunk, adjoint, arena, scratch);
    over_rows<false>(chunk, adjoint, arena, scratch);
  }

 private:
  struct Work {
    JAXFUSE_INLINE Work(const A& a, Arena& arena)
        : N(a, arena), half(a, arena), pulled(a, arena), other(a, arena), r(a, arena) {}
    typename A::Square N, half;
    typename A::Vector pulled, other, r;
  };

  template <bool Alone>
  JAXFUSE_APART void over_rows(const Chunk<T>& given, const Adjoint<T>& adjoint, Arena& arena,
                               Arena& scratch) const {
    const Chunk<T> chunk = given;
    const A a = a_;
    const int columns = Alone ? 1 : s_.columns.all(), members = s_.columns.members;
    const ptrdiff_t channels = call_.channels;
    const bool with_N = with_N_, everything = everything_;
    const Arena::Scope scope(scratch);
    Work work(a, scratch);
    typename A::Vector only(a, scratch);
    T* const r = Alone ? &only[0] : adjoint.r;
    if constexpr (Alone) a.copy(r, adjoint.r);
    a.copy_square(work.N, adjoint.N);
    bool steady = false;  // Whether the N in hand is the one that the row after started from.
    Row<T> after{};

    // Past the last row r and N are zero, so its step does no harm.
    for (int t = chunk.count - 1; t >= 0; t--) {
      Row<T> row = chunk.rows[t];
      if (everything) a.copy(chunk.next_r[t], r, columns);
      a.apply(Alone ? &work.r[0] : chunk.r[t], row.step->back, r, columns);
      if constexpr (Alone) a.copy(chunk.r[t], work.r);

      if (steady && row.gains == after.gains && row.step == after.step) {
        row.later = after.later;
      } else if (with_N) {
        const Later<T> later = across_step(work, row, arena);
        steady = row.gains == after.gains && is_steady(a, work.N, after.later->N);
        if constexpr (kIsDual<T>) {
          if (chunk.tilts) tilt_N(work.N, chunk, t, scratch);
        }
        across_readings(work, row, later);
        row.later = arena.make(later);
      }
      chunk.rows[t].later = row.later;

      for (int c = 0; c < columns; c++) {
        if constexpr (!Alone) {
          a.copy(work.r, chunk.r[t] + c * a.stride());
          if (chunk.pushes && c >= members && c < 2 * members) {
            a.add(work.r, 1.0, chunk.pushes[t] + (c - members) * a.stride());
          }
        }
        if constexpr (kIsDual<T>) {
          if (chunk.tilts) tilt_r(work.r, chunk, t, c, scratch);
        }
        across_readings(work.r, row, chunk.innovations[t] + c * channels,
                        everything ? chunk.multipliers[t] + c * channels : nullptr);
        a.copy(r + c * a.stride(), work.r);
      }
      after = row;
    }
    if constexpr (Alone) a.copy(adjoint.r, r);
    a.copy_square(adjoint.N, work.N);
  }

  // N becomes F'N F.
  JAXFUSE_INLINE Later<T> across_step(Work& work, const Row<T>& row, Arena& arena) const {
    const A a = a_;
    const int count = row.sensor->count;
    Later<T> later{};
    later.N = arena.take<T>(everything_ ? 3 * a.square() + count * (a.stride() + 1) : a.square());
    if (everything_) {
      later.next = later.N + a.square();
      later.half = later.next + a.square();
      later.pulled = later.half + a.square();
      later.precisions = later.pulled + count * a.stride();
      a.copy_square(later.next, work.N);
    }
    a.sandwich(work.N, work.half, row.step->back, work.N);
    a.copy_square(later.N, work.N);
    if (everything_) a.copy_square(later.half, work.half);
    return later;
  }

  // With L = I - k h', N becomes L'N L + weight h h'. Applying L on one side and then the other
  // keeps the digits that the expanded sum loses.
  JAXFUSE_INLINE void across_readings(Work& work, const Row<T>& row, const Later<T>& later) const {
    const A a = a_;
    const Gains<T> gains = *row.gains;
    const int count = row.sensor->count;
    const T* const H = row.sensor->H;
    if (count > 0) a.project(work.pulled, gains.gains + (count - 1) * a.stride(), work.N);
    for (int j = count - 1; j >= 0; j--) {
      const T *h = H + j * a.stride(), *k = gains.gains + j * a.stride();
      if (later.pulled != nullptr) {
        a.copy(later.pulled + j * a.stride(), work.pulled);
        later.precisions[j] = gains.weights[j] + a.dot(k, work.pulled);
      }
      a.deflate(work.N, work.pulled, h, k, work.other);
      a.add(work.other, -gains.weights[j], h);
      if (j > 0) {
        a.deflate(work.N, h, work.other, k - a.stride(), work.pulled);
      } else {
        a.deflate(work.N, h, work.other);
      }
    }
  }

  // u = weight innovation - k'r, and r gains u h.
  JAXFUSE_INLINE void across_readings(T* r, const Row<T>& row, const T* innovations,
                                      T* multipliers) const {
    const Gains<T> gains = *row.gains;
    const T* const H = row.sensor->H;
    for (int j = row.sensor->count - 1; j >= 0; j--) {
      const T u = gains.weights[j] * innovations[j] - a_.dot(r, gains.gains + j * a_.stride());
      a_.add(r, u, H + j * a_.stride());
      if (multipliers != nullptr) multipliers[j] = u;
    }
  }

  // To first order, a tilt by exp(s'Gs) adds 2 (G P N + N P G - G) to N,
  JAXFUSE_APART void tilt_N(T* N, const Chunk<T>& chunk, int t, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    typename A::Square PN(a_, scratch);
    a_.multiply(PN, chunk.rows[t].gains->cov, N, a_.n());
    a_.multiply(N, chunk.tilts[t], PN, a_.n(), N, 4);
    a_.add(N, -2.0, chunk.tilts[t], a_.n());
    a_.symmetrise(N);
  }
  // and to r it adds 2 G times the smoothed mean.
  JAXFUSE_APART void tilt_r(T* r, const Chunk<T>& chunk, int t, int column, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    typename A::Vector smoothed(a_, scratch);
    a_.multiply(smoothed, r, chunk.rows[t].gains->cov, 1, chunk.filtered[t] + column * a_.stride());
    a_.multiply(r, smoothed, chunk.tilts[t], 1, r, 2);
  }

  const Setting<A>& s_;
  const Call& call_;
  const A a_;
  const bool with_N_, everything_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
