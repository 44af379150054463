// The Kalman filter over one chunk, one scalar reading at a time.
#pragma once

#include "passes/setting.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// The state before a row's readings: a vector for each of the `Columns`, and P.
template <class T>
struct Belief {
  T* mean;
  T* cov;
};

template <class A>
Belief<typename A::T> copy_of(const Setting<A>& s, const Belief<typename A::T>& belief,
                              Arena& arena) {
  const ptrdiff_t means = s.columns.all() * s.a.stride();
  auto* const copy = arena.take<typename A::T>(means + s.a.square());
  s.a.copy(copy, belief.mean, s.columns.all());
  s.a.copy(copy + means, belief.cov, s.a.n());
  return {copy, copy + means};
}

// What is summed over the readings. Their log-density in the diffuse states δ is
// b'δ - δ'Sδ / 2 - (squares + count log 2π - log of the product of the weights) / 2.
template <class T>
struct Tally {
  template <class A>
  Tally(const A& a, const Columns& columns, Arena& arena)
      : squares(arena.zeros<T>(columns.own())),
        S(columns.diffuse > 0 ? arena.zeros<T>(a.square()) : nullptr),
        b(columns.diffuse > 0 ? arena.zeros<T>(columns.own() * a.stride()) : nullptr) {}

  T* squares;
  T* S;  // Null if δ is not asked for.
  T* b;
  LogProduct<T> weights;
  T log_determinant = 0.0;  // Beside that of the weights.
  int64_t count = 0;
};

// Whether a row has changed P or N by no more than its own rounding. To keep that matrix through
// further rows of the same kind is then to make an error of that size in each, as computing it
// again would. A derivative may move while its matrix stands still, so it is never steady.
template <class A>
JAXFUSE_INLINE bool is_steady(const A& a, const typename A::T* now, const typename A::T* before) {
  using T = typename A::T;
  if constexpr (kIsDual<T>) return false;
  constexpr double kTolerance = 16 * kEpsilon<T>;  // The recursions jitter by several roundings.
  for (int i = 0; i < a.n(); i++) {
    const ptrdiff_t at = i * a.stride() + i;
    if (!(std::abs(plain(now[at] - before[at])) <= kTolerance * plain(now[at]))) return false;
  }
  for (int i = 1; i < a.n(); i++) {
    const double own = plain(now[i * a.stride() + i]);
    for (int j = 0; j < i; j++) {
      const double change =
          plain(now[i * a.stride() + j] - before[i * a.stride() + j]) / kTolerance;
      const double bound = own * plain(now[j * a.stride() + j]);
      if (change != 0 && !(change * change <= bound && bound > 0 && bound <= DBL_MAX)) return false;
    }
  }
  return true;
}

template <class A>
class Filter {
 public:
  using T = typename A::T;

  explicit Filter(const Setting<A>& setting)
      : s_(setting), call_(setting.call), a_(setting.a), judge_(setting.model.judge),
        keeps_predicted_(call_.task == Task::kFilter || call_.wants(Field::kC)),
        for_means_(call_.task <= Task::kMeans) {}

  // Takes `belief` to the next chunk's first row, or through the readings of the record's last.
  JAXFUSE_APART void run(Chunk<T>& chunk, const Belief<T>& belief, Tally<T>& tally, Arena& arena,
                         Arena& scratch) const {
    const int columns = s_.columns.all();
    chunk.filtered = ByRow<T>(arena, chunk.count, columns * a_.stride());
    chunk.innovations = ByRow<T>(arena, chunk.count, ptrdiff_t{columns} * call_.channels);
    if (call_.task == Task::kFilter)
      chunk.predicted = ByRow<T>(arena, chunk.count, columns * a_.stride());
    const bool alone = columns == 1 && s_.columns.members == 1 && !chunk.predicted;
    const double heaviest = alone ? over_rows<true>(chunk, belief, tally, arena, scratch)
                                  : over_rows<false>(chunk, belief, tally, arena, scratch);
    tally.count += chunk.collapsed;
    tally.log_determinant += chunk.log_determinant;
    for (int member = 0; member < s_.columns.members; member++) {
      tally.squares[member] += chunk.squares[member];
      check_member(chunk, member, heaviest);
    }
  }

 private:
  // `Alone` compiles in that there is one column, whose mean can then stay in registers.
  template <bool Alone>
  JAXFUSE_APART double over_rows(const Chunk<T>& given, const Belief<T>& belief, Tally<T>& tally,
                                 Arena& arena, Arena& scratch) const {
    const Chunk<T> chunk = given;
    const A a = a_;
    const int columns = Alone ? 1 : s_.columns.all(), members = Alone ? 1 : s_.columns.members;
    const ptrdiff_t channels = call_.channels;
    const int steps = chunk.count - (s_.is_last(chunk.first + chunk.count - 1) ? 1 : 0);
    const Arena::Scope scope(scratch);
    Work work(a, scratch);
    typename A::Vector only(a, scratch);
    T* const mean = Alone ? &only[0] : belief.mean;
    if constexpr (Alone) a.copy(mean, belief.mean);
    a.copy_square(work.P, belief.cov);
    a.diagonal(work.before, work.P);
    LogProduct<T> weights = tally.weights;
    int64_t count = 0;
    double heaviest = 0;
    bool steady = false;  // Whether the P in hand is the one that the row before started from.
    Row<T> earlier{};

    for (int t = 0; t < chunk.count; t++) {
      Row<T> row = chunk.rows[t];
      const Sensor<T>& sensor = *row.sensor;
      const bool repeats = steady && row.sensor == earlier.sensor;
      if (!repeats) {
        row.gains = update_cov(work, row, chunk.first + t, arena);
        steady = row.sensor == earlier.sensor && is_steady(a, work.P, earlier.gains->cov);
      } else {
        row.gains = earlier.gains;
      }
      chunk.rows[t].gains = row.gains;
      const Gains<T> gains = *row.gains;
      for (int j = 0; j < sensor.count; j++) {
        heaviest = std::max(heaviest, plain(gains.weights[j]));
        if (plain(gains.weights[j]) == 0) continue;
        weights.multiply(gains.weights[j]);
        count++;
      }

      if (!Alone && chunk.predicted) a.copy(chunk.predicted[t], mean, columns);
      for (int c = 0; c < columns; c++) {
        const T* values = c < members ? chunk.values[t] + c * channels : nullptr;
        a.copy(work.x, mean + c * a.stride());
        const T squares =
            update_mean(work.x, sensor, gains, values, chunk.innovations[t] + c * channels);
        if (c < members) tally.squares[c] += squares;
        a.copy(chunk.filtered[t] + c * a.stride(), work.x);
      }
      if constexpr (!Alone) {
        if (tally.S != nullptr) add_evidence(chunk, t, tally, work.x, work.terms);
        if (chunk.pushes) push(chunk, t, tally);
      }
      if constexpr (kIsDual<T>) {
        if (chunk.tilts) tilt(chunk, t, tally, work.P, scratch);
      }
      if (t == steps) {
        a.copy(mean, chunk.filtered[t], columns);
        a.copy_square(work.P, gains.cov);
        break;
      }

      a.apply(mean, row.step->ahead, Alone ? &work.x[0] : chunk.filtered[t], columns);
      if (chunk.shifts) a.add(mean, 1.0, chunk.shifts[t], members);
      steady = steady && row.step == earlier.step;
      if (!(repeats && steady)) {
        if (repeats) {
          a.copy_square(work.P, gains.cov);
          a.diagonal(work.after, work.P);
        }
        predict_cov(work, *row.step, chunk.first + t + 1, scratch);
      }
      earlier = row;
    }
    if constexpr (Alone) a.copy(belief.mean, mean);
    a.copy_square(belief.cov, work.P);
    tally.weights = weights;
    tally.count += count;
    return heaviest;
  }

  struct Work {
    JAXFUSE_INLINE Work(const A& a, Arena& arena)
        : P(a, arena), half(a, arena), before(a, arena), after(a, arena), terms(a, arena),
          shared(a, arena), next(a, arena), x(a, arena) {}
    typename A::Square P, half;
    typename A::Vector before, after;  // The diagonal of P, before the row's readings and after.
    typename A::Vector terms, shared, next, x;
  };

  // For each reading h: k = P h / (h'P h + variance), and P loses k h'P.
  JAXFUSE_INLINE const Gains<T>* update_cov(Work& work, const Row<T>& row, int64_t number,
                                            Arena& arena) const {
    const A a = a_;
    const Sensor<T>& sensor = *row.sensor;
    const int count = sensor.count;
    Gains<T> gains{};
    gains.cov = arena.take<T>(a.square() + count * (a.stride() + 1));
    gains.gains = gains.cov + a.square();
    gains.weights = gains.gains + count * a.stride();
    if (keeps_predicted_) a.copy_square(gains.predicted = arena.take<T>(a.square()), work.P);
    if (count > 0) a.project(work.next, sensor.H, work.P);
    for (int j = 0; j < count; j++) {
      const T* h = sensor.H + j * a.stride();
      a.copy(work.shared, work.next);
      T variance = a.dot(work.shared, h) + sensor.variances[j];
      const double terms = a.weigh(h, work.before) + plain(sensor.variances[j]);
      T weight = 1.0 / variance;
      if (judge_.suspects(terms, variance, judge_.strict)) [[unlikely]] {
        variance = judge_.examine(variance, terms, h, plain(sensor.variances[j]) <= 0, number);
        weight = plain(variance) > 0 ? weight : T(0.0);
      }
      gains.weights[j] = weight;
      a.scale(work.terms, weight, work.shared);
      a.copy(gains.gains + j * a.stride(), work.terms);
      if (j + 1 < count) {
        a.deflate(work.P, work.shared, work.terms, h + a.stride(), work.next);
      } else {
        a.deflate(work.P, work.shared, work.terms);
      }
    }
    a.copy_square(gains.cov, work.P);
    a.diagonal(work.after, work.P);
    if (sensor.pins != nullptr || judge_.suspects(work.before, work.after, Judge<A>::kLargeShrink))
        [[unlikely]] {
      typename A::Vector terms(a, arena);
      a.copy(terms, work.before);
      review_update(gains, row, terms, number, arena);
      a.copy_square(work.P, gains.cov);
      a.diagonal(work.after, work.P);
    }
    return arena.make(gains);
  }

  // A state that is read by itself with no noise is known exactly, whatever rounding left. For
  // means and likelihoods, a variance may lose digits that the next step's noise drowns.
  JAXFUSE_APART void review_update(const Gains<T>& gains, const Row<T>& row, T* terms,
                                   int64_t number, Arena& scratch) const {
    const Sensor<T>& sensor = *row.sensor;
    for (int j = 0; j < sensor.count && sensor.pins != nullptr; j++) {
      const int state = sensor.pins[j];
      if (state < 0) continue;
      judge_.pin(gains.cov, state);
      terms[state] = 0.0;
      const ptrdiff_t at = j * a_.stride() + state;
      if (plain(gains.weights[j]) > 0 && plain(sensor.H[at]) == 1)
        gains.gains[at] = zeroed(gains.gains[at]) + 1.0;
    }
    const T* noise = row.step->flat + a_.square();
    judge_.examine(gains.cov, terms, for_means_ ? noise : nullptr, sensor.pins != nullptr,
                   judge_.limit, number);
    judge_.examine_shrink(gains.cov, terms, noise, number, scratch);
  }

  // P becomes F P F' + W.
  JAXFUSE_INLINE void predict_cov(Work& work, const Step<T>& step, int64_t number,
                                  Arena& scratch) const {
    const A a = a_;
    a.sandwich(work.P, work.half, step.ahead, work.P, step.flat + a.square());
    a.clear(work.terms);
    a.weigh_columns(work.terms, step.ahead.transposed, work.after);
    a.diagonal(work.before, work.P);
    const double most =
        Judge<A>::looks_at_step(number) ? Judge<A>::kLargeCancelling : judge_.strict;
    if (judge_.suspects(work.terms, work.before, most)) [[unlikely]] {
      judge_.examine_copy(work.P, work.terms, true, number, scratch);
      a.diagonal(work.before, work.P);
    }
  }

  // x gains k times each innovation. Null `values` are zeros. Returns the weighted squares.
  JAXFUSE_INLINE T update_mean(T* x, const Sensor<T>& sensor, const Gains<T>& gains,
                               const T* values, T* innovations) const {
    T squares = 0.0;
    for (int j = 0, count = sensor.count; j < count; j++) {
      const T innovation = (values ? values[j] : T(0.0)) - a_.dot(x, sensor.H + j * a_.stride());
      a_.add(x, innovation, gains.gains + j * a_.stride());
      innovations[j] = innovation;
      squares += gains.weights[j] * innovation * innovation;
    }
    return squares;
  }

  // An innovation is e + z'δ, where z holds those of the diffuse columns.
  JAXFUSE_INLINE void add_evidence(const Chunk<T>& chunk, int t, Tally<T>& tally, T* z,
                                   T* weighted) const {
    const Row<T>& row = chunk.rows[t];
    const int own = s_.columns.own();
    for (int j = 0; j < row.sensor->count; j++) {
      const T* innovations = chunk.innovations[t] + j;
      a_.clear(z);
      for (int k = 0; k < s_.columns.diffuse; k++) z[k] = innovations[(own + k) * call_.channels];
      a_.scale(weighted, -row.gains->weights[j], z);
      for (int k = 0; k < s_.columns.diffuse; k++)
        a_.add(tally.S + k * a_.stride(), -z[k], weighted);
      for (int c = 0; c < own; c++)
        a_.add(tally.b + c * a_.stride(), innovations[c * call_.channels], weighted);
    }
  }

  // A tilt by exp(q's) moves the mean by P q, and adds Z q to the evidence.
  JAXFUSE_APART void push(const Chunk<T>& chunk, int t, Tally<T>& tally) const {
    const auto [members, partners, diffuse] = s_.columns;
    T* const moved = chunk.filtered[t] + members * a_.stride();
    a_.multiply(moved, chunk.pushes[t], chunk.rows[t].gains->cov, partners, moved);
    for (int c = 0; c < partners && tally.S != nullptr; c++) {
      for (int k = 0; k < diffuse; k++) {
        tally.b[(members + c) * a_.stride() + k] +=
            a_.dot(moved + (partners + k) * a_.stride(), chunk.pushes[t] + c * a_.stride());
      }
    }
  }

  // To first order, a tilt by exp(s'Gs) adds 2 P G P to P and 2 Z G P to the diffuse columns Z, and
  // takes 2 Z G Z' from the evidence. Such a run has no other columns.
  JAXFUSE_APART void tilt(const Chunk<T>& chunk, int t, Tally<T>& tally, T* P,
                          Arena& scratch) const {
    const Arena::Scope scope(scratch);
    const int diffuse = s_.columns.diffuse;
    T *const Z = chunk.filtered[t], *const cov = chunk.rows[t].gains->cov;
    T* const pulled = scratch.take<T>(a_.square());
    a_.multiply(pulled, Z, chunk.tilts[t], diffuse);
    for (int k = 0; k < diffuse && tally.S != nullptr; k++) {
      for (int l = 0; l < diffuse; l++) {
        tally.S[k * a_.stride() + l] -= 2.0 * a_.dot(pulled + k * a_.stride(), Z + l * a_.stride());
      }
    }
    a_.multiply(Z, pulled, cov, diffuse, Z, 2);
    a_.multiply(pulled, cov, chunk.tilts[t], a_.n());
    a_.multiply_symmetric(P, pulled, cov, P, 2);
    a_.copy(cov, P, a_.n());
  }

  // The faults that depend on a member's readings. Nearly always, one look at the chunk will do.
  JAXFUSE_APART void check_member(const Chunk<T>& chunk, int member, double heaviest) const {
    const auto overflows = [&](int t) {
      const T* x = chunk.filtered[t] + member * a_.stride();
      return std::any_of(x, x + call_.size, [](T entry) { return !std::isfinite(plain(entry)); });
    };
    if (overflows(chunk.count - 1)) {
      int t = 0;
      while (!overflows(t)) t++;
      s_.tile.fail(member, Cause::kOverflow, chunk.first + t);
    }
    bool exact = false;
    for (const Sensor<T>* sensor = chunk.sensors; sensor && !exact; sensor = sensor->previous) {
      exact = sensor->pins != nullptr;
    }
    const bool coarse = Sensors<A>::is_coarse(call_, chunk.largest[member], heaviest);
    const Reader<T> values = s_.own(Field::kValues, member);
    for (int t = 0; t < chunk.count && (exact || coarse) && !s_.tile.silent[member]; t++) {
      const Sensor<T>& sensor = *chunk.rows[t].sensor;
      for (int j = 0; j < sensor.count && !sensor.collapsed; j++) {
        const double weight = plain(chunk.rows[t].gains->weights[j]);
        if (weight > 0 && !coarse) continue;
        const bool is_total = call_.kinds[sensor.channels[j]] == Kind::kTotal;
        const double raw =
            is_total ? 0 : std::abs(plain(values(chunk.first + t, sensor.channels[j])));
        if (Sensors<A>::is_coarse(call_, raw, weight))
          return s_.tile.fail(member, Cause::kPrecision, chunk.first + t);
        if (weight == 0 && contradicts(chunk, t, member, j, raw)) {
          return s_.tile.fail(member, Cause::kContradiction, chunk.first + t);
        }
      }
    }
  }

  // Whether an exact reading differs by more than rounding from what was already known. A mean that
  // should be zero is rounded on the scale of a step's noise, not on its own.
  bool contradicts(const Chunk<T>& chunk, int t, int member, int j, double raw) const {
    const T* h = chunk.rows[t].sensor->H + j * a_.stride();
    const T* x = chunk.filtered[t] + member * a_.stride();
    double size = raw;
    for (int i = 0; i < call_.size; i++) {
      size +=
          std::abs(plain(h[i])) * (std::abs(plain(x[i])) + std::sqrt(s_.model.typical().noise[i]));
    }
    const double tolerance = 4 * std::pow(call_.single ? FLT_EPSILON : DBL_EPSILON, 2.0 / 3);
    return std::abs(plain(chunk.innovations[t][member * call_.channels + j])) > tolerance * size;
  }

  const Setting<A>& s_;
  const Call& call_;
  const A a_;
  const Judge<A>& judge_;
  const bool keeps_predicted_, for_means_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
