// Lays out a chunk for the passes: all that its rows need and that does not depend on the belief.
#pragma once

#include "passes/collapse.h"
#include "passes/meters.h"
#include "passes/setting.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class A>
class Stager {
 public:
  using T = typename A::T;
  using enum Field;

  JAXFUSE_APART Stager(const Setting<A>& setting, int length, Arena& arena)
      : s_(setting), call_(setting.call), a_(setting.a), system_(setting.model.system),
        meters_(call_, setting.tile.paths[0], length, arena), collapser_(setting, arena),
        length_(length), observed_(call_.given(kObserved, setting.tile.paths[0])),
        inserted_(call_.given(kInserted, setting.tile.paths[0])),
        cleared_(ByRow<uint8_t>::zeros(arena, 2, call_.accumulators())),
        everything_(arena.take<uint8_t>(call_.channels)), nothing_(arena.make(Sensor<T>{})) {
    std::fill_n(everything_, call_.channels, 1);
    // An increment's accumulator starts again after each row of the record. `impute` gives it a
    // second one, which does so after each row that was inserted.
    for (int k = 0; k < call_.accumulators(); k++) {
      const bool second =
          std::ranges::find(call_.summed, call_.summed[k]) != call_.summed.begin() + k;
      if (call_.kinds[call_.summed[k]] != Kind::kIncrement) continue;
      cleared_[second ? 1 : 0][k] = 1;
      clears_ = true;
    }
  }

  int64_t chunks() const { return (call_.rows + length_ - 1) / length_; }

  JAXFUSE_APART Chunk<T> stage(int64_t index, Arena& arena, Arena& scratch) const {
    Chunk<T> chunk;
    chunk.first = index * length_;
    chunk.count = static_cast<int>(std::min<int64_t>(length_, call_.rows - chunk.first));
    chunk.rows = arena.take<Row<T>>(chunk.count);
    const bool drawn = call_.task == Task::kSimulate;
    chunk.used.step = drawn ? 0 : call_.channels;
    chunk.used.data =
        drawn ? everything_
              : static_cast<const uint8_t*>(observed_.data) + observed_.index(chunk.first);
    const ByRow<uint8_t> restarts = meters_ ? meters_.follow(chunk, arena) : ByRow<uint8_t>();
    choose_sensors(chunk, arena);
    choose_steps(chunk, arena, scratch);
    if (system_.correlated || clears_ || restarts) alter_steps(chunk, restarts, arena);

    const int members = s_.columns.members;
    chunk.values = ByRow<T>(arena, chunk.count, ptrdiff_t{members} * call_.channels);
    if (drawn || std::ranges::count(s_.tile.silent, true) > 0)
      std::fill_n(chunk.values.data, chunk.count * chunk.values.step, T(0.0));
    chunk.largest = arena.zeros<double>(members);
    chunk.squares = arena.zeros<T>(members);
    if (system_.form.drives > 0 || system_.correlated || restarts || call_.has(kNoise)) {
      chunk.shifts = ByRow<T>::zeros(arena, chunk.count, members * a_.stride());
    }
    if (s_.columns.partners > 0)
      chunk.pushes = ByRow<T>::zeros(arena, chunk.count, members * a_.stride());
    for (int member = 0; member < members; member++) {
      if (s_.tile.silent[member]) continue;
      if (!drawn) read_values(chunk, member);
      if (chunk.shifts) add_shifts(chunk, member);
      if (call_.has(kNoise)) add_draws(chunk, member);
      if (chunk.pushes) read_pushes(chunk, member, scratch);
    }
    if constexpr (kIsDual<T>) {
      if (s_.part == Part::kCovariances) read_tilts(chunk, arena);
    }
    if (collapser_) collapser_.read_values(chunk, scratch);
    // The first row of a later piece of a stream has been counted already.
    if (index == 0 && call_.has(kCarriedMean)) chunk.rows[0].sensor = nothing_;
    return chunk;
  }

  // A reading less what the inputs add to it. The accumulator of a total reads zero.
  JAXFUSE_INLINE T unexplained(int64_t row, int channel, const Reader<T>& values,
                               const Reader<T>& inputs) const {
    const Kind kind = call_.kinds[channel];
    if (kind == Kind::kTotal) return 0.0;
    return values(row, channel) -
           (kind == Kind::kSample ? system_.fed(row, channel, inputs) : T(0.0));
  }

 private:
  static constexpr int kRemembered = 16;  // How many sensors or steps a chunk looks back over.

  bool same_errors(const Sensor<T>& sensor, int64_t row, const uint8_t* used) const {
    for (int j = 0; j < call_.channels; j++) {
      if (used[j] && !is_zero(system_.error(row, j) - system_.error(sensor.row, j))) return false;
    }
    return !call_.wants(kError);
  }

  void choose_sensors(Chunk<T>& chunk, Arena& arena) const {
    const bool reusable =
        !system_.channels_vary() && !(system_.correlated && system_.of(kS).varies());
    const bool errors_vary = system_.of(kError).varies();
    const ptrdiff_t m = call_.channels;
    const auto serves = [&](const Sensor<T>* sensor, int t) {
      const uint8_t* used = chunk.used[t];
      return std::equal(used, used + m, chunk.used[static_cast<int>(sensor->row - chunk.first)],
                        std::equal_to()) &&
             (!errors_vary || same_errors(*sensor, chunk.first + t, used));
    };
    for (int t = 0; t < chunk.count;) {
      Sensor<T>* sensor = reusable ? chunk.sensors : nullptr;
      for (int tried = 1; sensor != nullptr && !serves(sensor, t); tried++) {
        sensor = tried < (m > 8 ? 2 : kRemembered) ? sensor->previous : nullptr;
      }
      if (sensor == nullptr) {
        sensor = collapser_ ? collapser_.make(chunk.first + t, chunk.used[t], arena) : nullptr;
        if (sensor == nullptr)
          sensor = s_.model.sensors.make(chunk.first + t, chunk.used[t], arena);
        sensor->previous = std::exchange(chunk.sensors, sensor);
      }
      // It serves until an entry differs from the one in the row before.
      int end = t + 1;
      if (reusable && !errors_vary) {
        const uint8_t *next = chunk.used[end], *stop = chunk.used[chunk.count];
        const ptrdiff_t alike = std::mismatch(next, stop, chunk.used[t]).first - next;
        end = chunk.used.step == 0 ? chunk.count : end + static_cast<int>(alike / m);
      }
      for (; t < end; t++) chunk.rows[t].sensor = sensor;
    }
  }

  void choose_steps(Chunk<T>& chunk, Arena& arena, Arena& scratch) const {
    const Steps<A>& steps = s_.model.steps;
    Row<T>* const rows = chunk.rows;
    Step<T>* step = steps.from(chunk.first, nullptr, arena, scratch, chunk.steps);
    const int alike = steps.is_tabled() && !call_.has(kSlot) ? chunk.count : 1;
    for (int t = 0; t < alike; t++) rows[t].step = step;
    for (int t = alike; t < chunk.count; t++) {
      rows[t].step = step = steps.from(chunk.first + t, step, arena, scratch, chunk.steps);
    }
  }

  JAXFUSE_APART void alter_steps(Chunk<T>& chunk, const ByRow<uint8_t>& restarts,
                                 Arena& arena) const {
    const Steps<A>& steps = s_.model.steps;
    std::array<Step<T>*, kRemembered> recent{};
    size_t made = 0;
    for (int t = 0; t < chunk.count && !s_.is_last(chunk.first + t); t++) {
      Row<T>& row = chunk.rows[t];
      const uint8_t* cleared = cleared_[inserted_.flag(chunk.first + t) ? 1 : 0];
      if (restarts && std::count(restarts[t + 1], restarts[t + 2], 1) > 0) {
        row.step =
            steps.metered(row.step, chunk.first + t, cleared, restarts[t + 1], arena, chunk.steps);
        continue;
      }
      if (!clears_ && !(system_.correlated && row.sensor->count > 0)) continue;
      const auto known = std::ranges::find_if(recent, [&](const Step<T>* step) {
        if (step == nullptr || step->alteration->parent != row.step) return false;
        return clears_ ? step->alteration->cleared == cleared
                       : step->alteration->revealing == row.sensor;
      });
      if (known != recent.end()) {
        row.step = *known;
      } else {
        row.step = recent[made++ % kRemembered] =
            clears_ ? steps.metered(row.step, chunk.first + t, cleared, nullptr, arena, chunk.steps)
                    : steps.revealed(row.step, row.sensor, arena, chunk.steps);
      }
    }
  }

  JAXFUSE_APART void read_values(Chunk<T>& chunk, int member) const {
    const Reader<T> values = s_.own(kValues, member), inputs = s_.own(kInputs, member);
    const bool as_given = !system_.of(kFeed) && !meters_;
    const ByRow<T> to = chunk.values;
    double largest = 0;
    for (int t = 0, end = 0; t < chunk.count; t = end) {
      const Sensor<T>& sensor = *chunk.rows[t].sensor;
      while (end < chunk.count && chunk.rows[end].sensor == &sensor) end++;
      for (int j = 0; j < sensor.count && !sensor.collapsed; j++) {
        const int channel = sensor.channels[j];
        const bool counts = call_.kinds[channel] != Kind::kTotal;
        T* own = to[t] + ptrdiff_t{member} * call_.channels + j;
        for (int64_t row = chunk.first + t, stop = chunk.first + end; row < stop;
             row++, own += to.step) {
          const T value = values(row, channel);
          *own = as_given ? value : unexplained(row, channel, values, inputs);
          if (counts) largest = std::max(largest, std::abs(plain(value)));
        }
      }
      for (int k = t; k < end && sensor.whitener != nullptr; k++) {
        sensor.whitener->eliminate(
            Matrix<T>::vector(to[k] + ptrdiff_t{member} * call_.channels, sensor.count));
      }
    }
    chunk.largest[member] = largest;
  }

  JAXFUSE_APART void add_shifts(Chunk<T>& chunk, int member) const {
    const Reader<T> values = s_.own(kValues, member), low = s_.own(kLow, member);
    const Reader<T> inputs = s_.own(kInputs, member);
    const Transitions<A>& form = system_.form;
    for (int t = 0; t < chunk.count && !s_.is_last(chunk.first + t); t++) {
      const int64_t row = chunk.first + t;
      const Step<T>& step = *chunk.rows[t].step;
      T* const shift = chunk.shifts[t] + member * a_.stride();
      for (int k = 0; k < form.drives; k++) {
        a_.add(shift, k == 0 ? T(1.0) : inputs(row, k - 1),
               step.flat + form.drive() + k * a_.stride());
      }
      for (int k = 1; k < form.ramps; k++) {
        a_.add(shift, inputs(row + 1, k - 1) - inputs(row, k - 1),
               step.flat + form.ramp() + k * a_.stride());
      }
      for (int j = 0;
           step.alteration && step.alteration->revealing && j < chunk.rows[t].sensor->count; j++) {
        a_.add(shift, chunk.values[t][member * call_.channels + j],
               step.alteration->K + j * a_.stride());
      }
      // A total's accumulator is y less its latest reading, so it drops by the rise.
      for (int i = call_.states; i < call_.size && chunk.baselines; i++) {
        const int j = call_.summed[i - call_.states];
        if (const int64_t before = chunk.baselines[t][j]; before >= 0) {
          shift[i] -= (values(row + 1, j) - values(before, j)) +
                      (low.or_zero(row + 1, j) - low.or_zero(before, j));
        }
      }
    }
  }

  // Smoothing a problem whose every noise has been drawn anew gives a posterior draw.
  JAXFUSE_APART void add_draws(Chunk<T>& chunk, int member) const {
    const Reader<T> noise = s_.own(kNoise, member);
    for (int t = 0; t < chunk.count; t++) {
      const int64_t row = chunk.first + t;
      const Sensor<T>& sensor = *chunk.rows[t].sensor;
      for (int j = 0; j < sensor.count && !sensor.collapsed; j++) {
        chunk.values[t][member * call_.channels + j] +=
            root_of(sensor.variances[j]) * noise(row + 1, call_.size + sensor.channels[j]);
      }
      for (int i = 0; i < call_.size && !s_.is_last(row); i++) {
        a_.add(chunk.shifts[t] + member * a_.stride(), noise(row + 2, i),
               chunk.rows[t].step->root + i * a_.stride());
      }
    }
  }

  JAXFUSE_APART void read_pushes(Chunk<T>& chunk, int member, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    const Slice seeds = s_.seed(Output::kMean, member);
    const T* L = nullptr;
    for (int t = 0; t < chunk.count; t++) {
      T* const push = chunk.pushes[t] + member * a_.stride();
      const bool changed = t == 0 || system_.of(kC).varies();
      if (call_.task == Task::kImpute && changed) L = system_.views(chunk.first + t, scratch);
      for (int i = 0; i < seeds.a; i++) {
        const double seed = seeds.get(seeds.index(chunk.first + t, i));
        if (L == nullptr) {
          push[i] = seed;
        } else {
          a_.add(push, seed, L + i * a_.stride());
        }
      }
    }
  }

  JAXFUSE_APART void read_tilts(Chunk<T>& chunk, Arena& arena) const {
    const Slice seeds = s_.seed(Output::kCov, 0);
    chunk.tilts = ByRow<T>::zeros(arena, chunk.count, a_.square());
    for (int t = 0; t < chunk.count; t++) {
      const Arena::Scope scope(arena);
      const Matrix<T> G = a_.view(chunk.tilts[t], call_.size, call_.size);
      T* L = call_.task == Task::kImpute ? system_.views(chunk.first + t, arena) : nullptr;
      for (int i = 0; i < seeds.a; i++) {
        for (int j = 0; j < seeds.b; j++) {
          const T seed(0.0, seeds.get(seeds.index(chunk.first + t, i, j)));
          if (L == nullptr) G(i, j) = seed;
          for (int k = 0; k < call_.size && L != nullptr; k++) {
            a_.add(&G(k, 0), seed * L[i * a_.stride() + k], L + i * a_.stride());
          }
        }
      }
      a_.symmetrise(G.data);
    }
  }

  const Setting<A>& s_;
  const Call& call_;
  const A a_;
  const System<A>& system_;
  const Meters meters_;
  const Collapser<A> collapser_;
  const int length_;
  const Slice observed_, inserted_;
  const ByRow<uint8_t> cleared_;  // After a row of the record, and after an inserted one.
  uint8_t* const everything_;
  Sensor<T>* const nothing_;
  bool clears_ = false;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
