// A chunk: rows that stay in the cache while each pass goes over them.
#pragma once

#include "model/steps.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// The mean has several columns, each stored as a vector. First comes one for each member of the
// tile. For the gradient of their means, each then has a partner, which is the derivative of its
// mean under a tilt of the density by exp(ε seeds's). Last is one for each diffuse state δ, which
// multiplies it.
struct Columns {
  int members, partners, diffuse;
  int own() const { return members + partners; }
  int all() const { return members + partners + diffuse; }
};

// What the filter found at a row, which the rows of a steady stretch share: the filtered P, then
// each reading's gain k and weight, and perhaps the predicted P. The weight is one over the
// innovation's variance, and zero for an exact reading that was already known.
template <class T>
struct Gains {
  T* cov;
  T* gains;
  T* weights;
  T* predicted;
};

// What later rows say of a row, in Bryson and Frazier's form: its smoothed moments are x + P r and
// P - P N P. The other fields are for slopes and noises.
template <class T>
struct Later {
  T* N;
  T* next;        // N before the next row's readings.
  T* half;        // That times F.
  T* pulled;      // N k, with N as each reading met it.
  T* precisions;  // The variance of each reading's multiplier u.
};

// A row is its readings, and then the step to the next row.
template <class T>
struct Row {
  Sensor<T>* sensor;
  Step<T>* step;
  const Gains<T>* gains;
  const Later<T>* later;
};

// An array with a part of the same length for each row of a chunk. It is false if it is absent.
template <class T>
struct ByRow {
  T* data = nullptr;
  ptrdiff_t step = 0;

  ByRow() = default;
  ByRow(Arena& arena, int rows, ptrdiff_t step) : data(arena.take<T>(rows * step)), step(step) {}
  static ByRow zeros(Arena& arena, int rows, ptrdiff_t step) {
    const ByRow array(arena, rows, step);
    std::fill_n(array.data, rows * step, T(0));
    return array;
  }
  explicit operator bool() const { return data != nullptr; }
  JAXFUSE_INLINE T* operator[](int row) const { return data + row * step; }
};

template <class T>
struct Chunk {
  int64_t first = 0;
  int count = 0;
  Row<T>* rows = nullptr;
  Sensor<T>* sensors = nullptr;  // The last of those that were made for it, which list the others.
  Step<T>* steps = nullptr;

  // From the readings. Where each member or column has numbers for a row's readings, it has room
  // for all the channels.
  ByRow<const uint8_t> used;
  ByRow<int64_t> baselines;   // For each total that rises in the step, its last reading. Else -1.
  ByRow<T> values;            // As the row's sensor reads them.
  ByRow<T> shifts;            // What the step adds to each member's mean.
  ByRow<T> pushes;            // The seeds of the means, as a vector for each member.
  ByRow<T> tilts;             // The seeds G of the covariance, in a tilt by exp(ε s'Gs).
  double* largest = nullptr;  // Each member's largest reading.
  T* squares = nullptr;       // What collapsing took from each member's sum of squares,
  T log_determinant = 0.0;    // from the innovations' log-determinant,
  int64_t collapsed = 0;      // and from the number of readings.

  // From the filter, for each column.
  ByRow<T> predicted, filtered, innovations;
  // From the backward pass, for each column: r at the row, r before the next row's readings, and
  // each reading's multiplier u, which is its smoothed error over its variance.
  ByRow<T> r, next_r, multipliers;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
