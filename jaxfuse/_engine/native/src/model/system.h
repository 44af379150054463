// A model's coefficients as those of the state s = (x, z), and the way back for their slopes.
//
// There is an accumulator z for each total or increment, so a reading of one is a plain sample of
// s.
#pragma once

#include "call/arrays.h"
#include "model/transition.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// Readings are H s + feed (1, u) + noise of covariance V.
template <class T>
struct Channels {
  T* H;
  Matrix<T> V;
  bool independent;
};

template <class A>
class System {
 public:
  using T = typename A::T;
  using enum Field;

  JAXFUSE_APART System(const Call& call, int64_t path, Arena& arena)
      : call(call), a(call.size), form(a, call.size, drive_count(call), call.linear, arena) {
    for (int field = 0; field < kFields; field++) {
      readers_[field] = Reader<T>(call, static_cast<Field>(field), path);
    }
    if (!channels_vary()) channels_ = read_channels(0, arena);
    const Slice& cross = of(kS).slice();
    for (int64_t at = 0; at < cross.size() && !correlated; at++) correlated = cross.get(at) != 0;
    correlated = !call.continuous && cross && (correlated || call.wants(kS) || kIsDual<T>);
  }

  const Call& call;
  const A a;
  const Transitions<A> form;
  bool correlated = false;  // Whether a row's readings tell of the noise of the step from it.

  const Reader<T>& of(Field field) const { return readers_[static_cast<int>(field)]; }
  bool is_sample(int channel) const { return call.kinds[channel] == Kind::kSample; }
  bool channels_vary() const { return of(kC).varies() || of(kR).varies(); }
  bool generator_varies() const {
    const bool of_sums = channels_vary() || of(kS).varies() || of(kFeed).varies();
    return of(kA).varies() || of(kQ).varies() || of(kG).varies() ||
           (of_sums && !call.summed.empty());
  }
  // A pivot or a variance that keeps no more than this share is what rounding the inputs left.
  double rank_tolerance() const { return call.single ? 8 * FLT_EPSILON : 32 * DBL_EPSILON; }

  JAXFUSE_INLINE Channels<T> channels(int64_t row, Arena& arena) const {
    return channels_vary() ? read_channels(row, arena) : channels_;
  }

  // The dynamics of (x, z) at this entry of the stacks.
  JAXFUSE_APART T* generator(int64_t entry, Arena& arena) const {
    T* flat = form.blank(arena);
    each_coefficient([&](ptrdiff_t place, Field field, int i, int j) {
      flat[place] = of(field).or_zero(entry, i, j);
    });
    a.symmetrise(flat + form.noise());
    return flat;
  }
  JAXFUSE_APART void pull_back_generator(T* slope, int64_t entry, const Slopes<T>& slopes) const {
    a.symmetrise(slope + form.noise());
    each_coefficient([&](ptrdiff_t place, Field field, int i, int j) {
      slopes(field).add(slope[place], entry, i, j);
    });
  }

  // A transition that was solved outside the kernel, because its coefficients vary within it.
  JAXFUSE_APART T* solved(int64_t entry, Arena& arena) const {
    T* flat = form.blank(arena);
    each_solved(flat, [&](Field field, const Matrix<T>& block) { of(field).read(entry, block); });
    return flat;
  }
  JAXFUSE_APART void pull_back_solved(T* slope, int64_t entry, const Slopes<T>& slopes) const {
    each_solved(slope,
                [&](Field field, const Matrix<T>& block) { slopes(field).add(block, entry); });
  }

  // Each channel's signal C x, and then each accumulator, as combinations of s.
  JAXFUSE_APART T* views(int64_t row, Arena& arena) const {
    T* L = arena.zeros<T>((call.channels + call.accumulators()) * a.stride());
    of(kC).read(row, a.view(L, call.channels, call.states));
    for (int k = 0; k < call.accumulators(); k++) {
      L[(call.channels + k) * a.stride() + call.states + k] = 1.0;
    }
    return L;
  }

  // feed (1, u), for one channel.
  JAXFUSE_INLINE T fed(int64_t row, int channel, const Reader<T>& inputs) const {
    if (!of(kFeed)) return 0.0;
    T sum = of(kFeed)(row, channel);
    for (int i = 0; i < call.inputs; i++) sum += of(kFeed)(row, channel, 1 + i) * inputs(row, i);
    return sum;
  }
  JAXFUSE_INLINE void pull_back_fed(T slope, int64_t row, int channel, const Reader<T>& inputs,
                                    const Slope<T>& of_feed, const Slope<T>& of_inputs) const {
    if (!of(kFeed)) return;
    of_feed.add(slope, row, channel);
    for (int i = 0; i < call.inputs; i++) {
      of_feed.add(slope * inputs(row, i), row, channel, 1 + i);
      of_inputs.add(slope * of(kFeed)(row, channel, 1 + i), row, i);
    }
  }

  // A reading's own error. It need not be a number where there is no reading.
  JAXFUSE_INLINE T error(int64_t row, int channel) const {
    const T error = of(kError).or_zero(row, channel);
    return plain(error) >= 0 && plain(error) <= DBL_MAX ? error : T(0.0);
  }

 private:
  static int drive_count(const Call& call) {
    const bool driven =
        call.has(kG) || call.has(kDrive) || (call.has(kFeed) && !call.summed.empty());
    return driven ? 1 + call.inputs : 0;
  }

  // Visits each place in a generator, with the field and the entry of it that belong there.
  template <class Visit>
  JAXFUSE_INLINE void each_coefficient(Visit visit) const {
    const int n = call.states;
    for (int i = 0; i < call.size; i++) {
      const int own = i < n ? i : call.summed[i - n];
      const ptrdiff_t row = i * a.stride(), noise = form.noise() + row;
      for (int j = 0; j < n; j++) {
        visit(row + j, i < n ? kA : kC, own, j);
        visit(noise + j, i < n ? kQ : kS, i < n ? i : j, i < n ? j : own);
      }
      for (int j = n; j < call.size; j++)
        visit(noise + j, i < n ? kS : kR, own, call.summed[j - n]);
      for (int k = 0; k < form.drives; k++) {
        visit(form.drive() + k * a.stride() + i, i < n ? kG : kFeed, own, k);
      }
    }
  }

  template <class Visit>
  void each_solved(T* flat, Visit visit) const {
    visit(kF, a.view(flat, call.size, call.size));
    visit(kW, a.view(flat + form.noise(), call.size, call.size));
    if (form.drives > 0)
      visit(kDrive, a.view(flat + form.drive(), form.drives, call.size).transposed());
    if (form.ramps > 0)
      visit(kRamp, a.view(flat + form.ramp(), form.ramps, call.size).transposed());
  }

  JAXFUSE_APART Channels<T> read_channels(int64_t row, Arena& arena) const {
    const int m = call.channels;
    Channels<T> result{arena.zeros<T>(m * a.stride()), Matrix<T>::zeros(arena, m, m), true};
    for (int j = 0; j < m; j++) {
      T* h = result.H + j * a.stride();
      if (!is_sample(j)) {
        h[call.states + (std::ranges::find(call.summed, j) - call.summed.begin())] = 1.0;
        continue;
      }
      for (int i = 0; i < call.states; i++) h[i] = of(kC)(row, j, i);
      for (int i = 0; i <= j; i++) {
        if (!is_sample(i)) continue;
        result.V(i, j) = result.V(j, i) = (of(kR)(row, i, j) + of(kR)(row, j, i)) * 0.5;
        result.independent = result.independent && (i == j || is_zero(result.V(i, j)));
      }
    }
    return result;
  }

  std::array<Reader<T>, kFields> readers_;
  Channels<T> channels_{};
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
