// The step from each row to the next, and its slopes.
#pragma once

#include "model/sensor.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class T>
struct Step;

// How a step differs from the model's own, its `parent`.
template <class T>
struct Alteration {
  Step<T>* parent;
  // In discrete time, y(k) reveals part of w(k). The step gains K (value - H s) in its place.
  Sensor<T>* revealing;
  T* K;
  T* cross;  // The slope in the covariance of each reading's noise with what is left of w.
  // For each accumulator, whether it starts again from zero before the step, or after it.
  const uint8_t* cleared;
  const uint8_t* restarted;
};

// s' = F s + G (1, u) + ramp (0, u' - u) + noise of covariance W. Like rows share one.
template <class T>
struct Step {
  T* flat;
  Operator<T> ahead, back;  // F and F'.
  T* root;                  // For draws: the rows of L', where W = L L'.
  T* slope;                 // Laid out as `flat`.
  T* of_root;
  int64_t row;    // The first that it serves.
  int64_t entry;  // Among the lengths of steps.
  Alteration<T>* alteration;
  Step* previous;  // In the chunk's list.
};

template <class A>
class Steps {
 public:
  using T = typename A::T;
  using Series = typename Transitions<A>::Series;
  using enum Field;

  JAXFUSE_APART Steps(const System<A>& system, Arena& arena)
      : system_(system), call_(system.call), form_(system.form), a_(system.a),
        lengths_(system.of(kSteps)), slots_(system.of(kSlot).slice()),
        with_slopes_(call_.has(Role::kSlope)) {
    if (system.of(kF) || system.generator_varies()) return;
    generator_ = system.generator(0, arena);
    const int64_t count = lengths_ ? lengths_.slice().rows : 1;
    if (call_.continuous) {
      double longest = 0;
      for (int64_t i = 0; i < count; i++) longest = std::max(longest, lengths_.slice().get(i));
      series_ = form_.expand(generator_, longest, with_slopes_, arena);
    }
    constexpr int64_t kLargestTable = int64_t{1} << 23;
    if (count != 1 && (!slots_ || count * form_.size() > kLargestTable)) return;
    table_ = arena.take<Step<T>*>(count);
    for (int64_t entry = 0; entry < count; entry++) {
      const bool repeats = entry > 0 && same_length(entry, entry - 1);
      table_[entry] = repeats ? table_[entry - 1] : make(0, entry, arena, arena, listed_);
    }
  }

  bool is_tabled() const { return table_ != nullptr; }

  // The model's own step from this row. The last row has none, and repeats one.
  JAXFUSE_INLINE Step<T>* from(int64_t row, Step<T>* before, Arena& arena, Arena& scratch,
                               Step<T>*& list) const {
    const int64_t place = std::max<int64_t>(std::min(row, call_.rows - 2), 0);
    const int64_t entry = slots_.rows > 0 ? slots_.whole(place) : lengths_.varies() ? place : 0;
    if (table_ != nullptr) return table_[entry];
    if (before && generator_ && same_length(entry, before->entry)) return before;
    return make(row, entry, arena, scratch, list);
  }

  JAXFUSE_APART Step<T>* revealed(Step<T>* parent, Sensor<T>* sensor, Arena& arena,
                                  Step<T>*& list) const {
    T* flat = copy_of(parent, arena);
    T *W = flat + form_.noise(), *K = arena.take<T>(sensor->count * a_.stride());
    const Matrix<T> S = cross_covariance(*sensor, arena);
    for (int j = 0; j < sensor->count; j++) {
      const T variance = sensor->variances[j];
      a_.scale(K + j * a_.stride(), plain(variance) > 0 ? 1.0 / variance : T(0.0), &S(j, 0));
    }
    a_.add_outer(flat, K, sensor->H, sensor->count, -1);
    a_.add_outer(W, K, S.data, sensor->count, -1);
    a_.symmetrise(W);
    for (int i = 0; i < call_.size; i++) {
      const ptrdiff_t at = i * a_.stride() + i;
      const double own = plain(parent->flat[form_.noise() + at]);
      for (int j = 0; j < call_.size && plain(W[at]) <= system_.rank_tolerance() * own; j++) {
        W[i * a_.stride() + j] = W[j * a_.stride() + i] = zeroed(W[i * a_.stride() + j]);
      }
    }
    Step<T>* step = finish(flat, sensor->row, 0, arena, list);
    T* cross = with_slopes_ ? arena.zeros<T>(sensor->count * a_.stride()) : nullptr;
    step->alteration = arena.make(Alteration<T>{parent, sensor, K, cross, nullptr, nullptr});
    return step;
  }

  // The covariance of each of a sensor's independent noises with that of the step.
  Matrix<T> cross_covariance(const Sensor<T>& sensor, Arena& arena) const {
    const auto S = a_.view(arena.zeros<T>(sensor.count * a_.stride()), sensor.count, call_.size);
    for (int j = 0; j < sensor.count && system_.correlated; j++) {
      for (int i = 0; i < call_.size; i++)
        S(j, i) = system_.of(kS)(sensor.row, i, sensor.channels[j]);
    }
    if (sensor.whitener != nullptr) sensor.whitener->eliminate(S);
    return S;
  }

  // A total that gets a new baseline has an accumulator of minus that reading's error.
  JAXFUSE_APART Step<T>* metered(Step<T>* parent, int64_t row, const uint8_t* cleared,
                                 const uint8_t* restarted, Arena& arena, Step<T>*& list) const {
    auto* alteration =
        arena.make(Alteration<T>{parent, nullptr, nullptr, nullptr, cleared, restarted});
    T* flat = copy_of(parent, arena);
    cut(flat, *alteration);
    for (int i = call_.states; i < call_.size; i++) {
      if (restarted == nullptr || !restarted[call_.summed[i - call_.states]]) continue;
      const T error = system_.error(row + 1, call_.summed[i - call_.states]);
      flat[form_.noise() + i * a_.stride() + i] = error * error;
    }
    Step<T>* step = finish(flat, row, 0, arena, list);
    step->alteration = alteration;
    return step;
  }

  // Carries back the slopes of a list of steps. An altered step comes before its parent.
  JAXFUSE_APART void pull_back(Step<T>* list, const Slopes<T>& slopes, Arena& scratch) const {
    for (Step<T>* step = list; step != nullptr; step = step->previous) {
      if (step->of_root != nullptr) pull_back_root(*step, scratch);
      a_.symmetrise(step->slope + form_.noise());
      if (step->alteration != nullptr) {
        pull_back_altered(*step, slopes, scratch);
      } else if (generator_ && call_.continuous) {
        pull_back_series(series_, *step, slopes, scratch);
      } else {
        pull_back_own(*step, slopes, scratch);
      }
    }
  }

  // The same for what all chunks share, which is then ready for another run.
  JAXFUSE_APART void pull_back_shared(const Slopes<T>& slopes, Arena& scratch) const {
    pull_back(listed_, slopes, scratch);
    for (Step<T>* step = listed_; step != nullptr; step = step->previous) {
      a_.clear(step->slope, form_.rows());
      if (step->of_root != nullptr) a_.clear(step->of_root, a_.n());
    }
    if (!generator_ || !call_.continuous) return;
    T* slope = form_.blank(scratch);
    form_.pull_back(series_, slope, scratch);
    system_.pull_back_generator(slope, 0, slopes);
  }

 private:
  JAXFUSE_INLINE T length(int64_t entry) const {
    return lengths_.slice().rows > 0 ? lengths_(entry) : T(call_.continuous ? 0.0 : 1.0);
  }
  JAXFUSE_INLINE bool same_length(int64_t one, int64_t other) const {
    return is_zero(length(one) - length(other)) && (one == other || !call_.wants(kSteps));
  }
  Matrix<T> square(T* rows) const { return a_.view(rows, call_.size, call_.size); }
  int64_t solved_entry(int64_t row) const { return std::min(row + 1, call_.rows - 1); }
  T* copy_of(const Step<T>* step, Arena& arena) const {
    T* flat = arena.take<T>(form_.size());
    a_.copy(flat, step->flat, form_.rows());
    return flat;
  }

  JAXFUSE_INLINE Step<T>* finish(T* flat, int64_t row, int64_t entry, Arena& arena,
                                 Step<T>*& list) const {
    T* turned = arena.take<T>(a_.square());
    a_.transpose(turned, flat);
    const bool drawn = call_.has(kNoise);
    return list = arena.make(
               Step<T>{.flat = flat,
                       .ahead = {flat, turned, a_.blocks_of(turned, arena)},
                       .back = {turned, flat, a_.blocks_of(flat, arena)},
                       .root = drawn ? root_of_noise(flat, arena) : nullptr,
                       .slope = with_slopes_ ? form_.blank(arena) : nullptr,
                       .of_root = with_slopes_ && drawn ? arena.zeros<T>(a_.square()) : nullptr,
                       .row = row,
                       .entry = entry,
                       .alteration = nullptr,
                       .previous = list});
  }

  JAXFUSE_APART T* root_of_noise(T* flat, Arena& arena) const {
    T* root = arena.zeros<T>(a_.square());
    const Arena::Scope scope(arena);
    const Factors<T> factors(arena, square(flat + form_.noise()), system_.rank_tolerance());
    const Matrix<T> rows = square(root);
    for (int i = 0; i < call_.size; i++)
      rows.add_to_row(i, root_of(factors.pivots[i]), factors.upper, i);
    return root;
  }
  JAXFUSE_APART void pull_back_root(const Step<T>& step, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    const Factors<T> factors(scratch, square(step.flat + form_.noise()), system_.rank_tolerance());
    factors.pull_back_root(square(step.of_root), square(step.slope + form_.noise()), scratch);
  }

  JAXFUSE_APART Step<T>* make(int64_t row, int64_t entry, Arena& arena, Arena& scratch,
                              Step<T>*& list) const {
    if (system_.of(kF))
      return finish(system_.solved(solved_entry(row), arena), row, entry, arena, list);
    T* flat = arena.take<T>(form_.size());
    if (generator_ && call_.continuous) {
      form_.evaluate(flat, series_, length(entry), scratch);
    } else {
      make_own(flat, row, length(entry), scratch);
    }
    return finish(flat, row, entry, arena, list);
  }

  // A step that has no series to share.
  JAXFUSE_APART void make_own(T* flat, int64_t row, T length, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    T* generator = system_.generator(row, scratch);
    if (call_.continuous) {
      return form_.evaluate(flat, form_.expand(generator, plain(length), false, scratch), length,
                            scratch);
    }
    if (plain(length) == 1) return a_.copy(flat, generator, form_.rows());
    const T* change =
        plain(length) < 1 ? form_.blank(scratch) : repeated(generator, length, scratch).last();
    a_.copy(flat, change, form_.rows());
    form_.add_identity(flat, 1);
  }

  typename Transitions<A>::Chain repeated(T* generator, T times, Arena& scratch) const {
    form_.add_identity(generator, -1);
    typename Transitions<A>::Chain chain(form_, generator);
    chain.repeat(static_cast<uint64_t>(plain(times)), scratch);
    return chain;
  }

  void pull_back_series(const Series& series, const Step<T>& step, const Slopes<T>& slopes,
                        Arena& scratch) const {
    const bool wanted = slopes(kSteps) && lengths_.slice().rows > 0;
    const T slope = form_.pull_back(series, length(step.entry), step.slope, wanted, scratch);
    if (wanted) slopes(kSteps).add(slope, step.entry);
  }

  JAXFUSE_APART void pull_back_own(const Step<T>& step, const Slopes<T>& slopes,
                                   Arena& scratch) const {
    if (system_.of(kF)) return system_.pull_back_solved(step.slope, solved_entry(step.row), slopes);
    const Arena::Scope scope(scratch);
    const T length = this->length(step.entry);
    T* slope = step.slope;
    if (call_.continuous) {
      const Series series =
          form_.expand(system_.generator(step.row, scratch), plain(length), true, scratch);
      pull_back_series(series, step, slopes, scratch);
      form_.pull_back(series, slope = form_.blank(scratch), scratch);
    } else if (plain(length) < 1) {
      return;
    } else if (plain(length) != 1) {
      slope =
          repeated(system_.generator(step.row, scratch), length, scratch).pull_back(slope, scratch);
    }
    system_.pull_back_generator(slope, step.row, slopes);
  }

  // Zeros what the meters take out of a step, or of its slope.
  void cut(T* flat, const Alteration<T>& alteration) const {
    for (int i = call_.states; i < call_.size; i++) {
      if (alteration.cleared[i - call_.states]) {
        for (int j = 0; j < call_.size; j++) flat[j * a_.stride() + i] = 0.0;
      }
      if (alteration.restarted == nullptr) continue;
      if (!alteration.restarted[call_.summed[i - call_.states]]) continue;
      a_.clear(flat + i * a_.stride());
      a_.clear(flat + form_.noise() + i * a_.stride());
      for (int j = a_.n(); j < form_.rows(); j++) flat[j * a_.stride() + i] = 0.0;
    }
  }

  JAXFUSE_APART void pull_back_altered(const Step<T>& step, const Slopes<T>& slopes,
                                       Arena& scratch) const {
    const Alteration<T>& alteration = *step.alteration;
    if (alteration.revealing != nullptr) {
      pull_back_revealed(step, slopes, scratch);
    } else {
      for (int i = call_.states; i < call_.size && alteration.restarted != nullptr; i++) {
        const int channel = call_.summed[i - call_.states];
        if (!alteration.restarted[channel]) continue;
        const T slope = step.slope[form_.noise() + i * a_.stride() + i];
        slopes(kError).add(2.0 * system_.error(step.row + 1, channel) * slope, step.row + 1,
                           channel);
      }
      cut(step.slope, alteration);
    }
    a_.add(alteration.parent->slope, 1.0, step.slope, form_.rows());
  }

  // A reading's multiplier in the model's own equations is u - K r, where u is that of the altered.
  void pull_back_revealed(const Step<T>& step, const Slopes<T>& slopes, Arena& scratch) const {
    const Arena::Scope scope(scratch);
    const auto& [parent, sensor, K, cross, cleared, restarted] = *step.alteration;
    const int count = sensor->count;
    T* pulled = scratch.take<T>(count * a_.stride());
    a_.multiply(sensor->of_H, K, step.slope, count, sensor->of_H, -1);
    a_.multiply(pulled, K, step.slope + form_.noise(), count);
    a_.add(cross, -1.0, pulled, count);
    for (int i = 0; i < count; i++) {
      for (int j = 0; j < count; j++) {
        sensor->of_V(i, j) -= a_.dot(K + i * a_.stride(), cross + j * a_.stride());
      }
    }
    a_.add(cross, -1.0, pulled, count);
    const Matrix<T> of_S = a_.view(cross, count, call_.size);
    if (sensor->whitener != nullptr) sensor->whitener->substitute(of_S);
    for (int j = 0; j < count; j++) {
      for (int i = 0; i < call_.size; i++)
        slopes(kS).add(of_S(j, i), sensor->row, i, sensor->channels[j]);
    }
  }

  const System<A>& system_;
  const Call& call_;
  const Transitions<A>& form_;
  const A a_;
  const Reader<T> lengths_;
  const Slice slots_;
  const bool with_slopes_;
  T* generator_ = nullptr;  // If it is the same at every row.
  Series series_{};
  Step<T>** table_ = nullptr;  // A step for each length, if there are few.
  Step<T>* listed_ = nullptr;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
