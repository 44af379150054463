// The backward filter on its own, one row at a time.
//
// What later readings say of s is an information pair (h, Λ). An exact reading would make Λ
// infinite, so the pair is carried as seen through a little extra noise, of diagonal covariance E:
//
//   N = (Λ⁻¹ + E)⁻¹        g = (I + Λ E)⁻¹ h
//
// The extra noise is taken out again wherever the pair is used, so E changes no result.
#pragma once

#include "base/apart.h"
#include "passes/setting.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class T>
struct Information {
  template <class A>
  Information(const A& a, int members, Arena& arena)
      : N(arena.zeros<T>(a.square())), E(arena.zeros<T>(a.stride())),
        g(arena.zeros<T>(members * a.stride())) {}

  T* N;
  T* E;
  T* g;  // A vector for each member.
};

// The matrix I + (P - E) N, by which information meets a covariance P, in triangular factors.
template <class A>
class Meeting {
 public:
  using T = typename A::T;

  Meeting(const Setting<A>& setting, int size, Arena& arena)
      : a_(setting.a), judge_(setting.model.judge), size_(size), upper_(arena.take<T>(a_.square())),
        lower_(arena.take<T>(a_.square())), diagonal_(arena.take<T>(a_.stride())),
        rows_(arena.take<Scale>(size)), swaps_(arena.take<int>(size)) {}

  // Pivots are chosen and judged in units that give N a diagonal of ones. With `wary`, it returns
  // false at one that has all but vanished. Else a zero passes if readings were `exact`: they then
  // repeat what P knows, in a direction that no result depends on.
  JAXFUSE_APART bool factor(const T* P, const Information<T>& later, bool wary, bool exact,
                            int64_t row) const {
    const A a = a_;
    const ptrdiff_t stride = a.stride();
    a.diagonal(diagonal_, later.N);
    a.multiply(upper_, P, later.N, a.n());
    for (int i = 0; i < size_; i++) {
      a.add(upper_ + i * stride, -later.E[i], later.N + i * stride);
      upper_[i * stride + i] += 1.0;
      const double weight = weight_of(i), E = plain(later.E[i]);
      const double terms = a.weigh(P + i * stride, diagonal_) + E * (E * weight);
      rows_[i] = {weight, weight > 0 ? terms + 1 / weight : 0};
    }
    for (int j = 0; j < size_; j++) {
      swaps_[j] = best_row(j);
      swap_rows(upper_, j);
      std::swap(rows_[j], rows_[swaps_[j]]);
      T pivot = upper_[j * stride + j];
      const double terms = weight_of(j) * rows_[j].terms, square = plain(pivot) * plain(pivot);
      if (wary && square < kSlight * kSlight * terms) return false;
      if (!(terms <= judge_.limit * judge_.limit * square)) [[unlikely]] {
        const double size = std::sqrt(terms), left = std::abs(plain(pivot));
        judge_.require(kIsWide<T> && exact && left <= kRounding * size, row);
        if (left < kEpsilon<T> * size) pivot = kEpsilon<T> * size;
      }
      const T inverse = lower_[j * stride + j] = 1.0 / pivot;
      for (int i = j + 1; i < size_; i++) {
        const T multiplier = lower_[i * stride + j] = upper_[i * stride + j] * inverse;
        a.add(upper_ + i * stride, -multiplier, upper_ + j * stride);
        rows_[i].terms += plain(multiplier) * plain(multiplier) * rows_[j].terms;
      }
    }
    return true;
  }

  // The square matrix `side` becomes (I + (P - E) N)⁻¹ side.
  JAXFUSE_APART void solve(T* side) const {
    const A a = a_;
    const ptrdiff_t stride = a.stride();
    for (int j = 0; j < size_; j++) {
      swap_rows(side, j);
      for (int i = j + 1; i < size_; i++) {
        a.add(side + i * stride, -lower_[i * stride + j], side + j * stride);
      }
    }
    for (int j = size_ - 1; j >= 0; j--) {
      a.scale(side + j * stride, lower_[j * stride + j], side + j * stride);
      for (int i = 0; i < j; i++) {
        a.add(side + i * stride, -upper_[i * stride + j], side + j * stride);
      }
    }
  }

  static constexpr double kSlight = 1e-10;  // Of a pivot, as a share of its terms.
  // The share of its terms that rounding may leave of a zero. Exact readings that overlap magnify
  // it, and more digits leave room for that.
  static constexpr double kRounding = (std::is_same_v<T, Long> ? 1e15
                                       : kIsWide<T>            ? 1e8
                                                               : 1e3) *
                                      kEpsilon<T>;

 private:
  struct Scale {
    double weight;  // The row's entry on the diagonal of N.
    double terms;   // The squared size of all that has been summed in it.
  };

  // Information fades over a long gap, until it has no reciprocal.
  double weight_of(int i) const { return plain(diagonal_[i]) > 1e-280 ? plain(diagonal_[i]) : 0; }

  int best_row(int column) const {
    int best = column;
    double largest = 0;
    for (int i = column; i < size_ && weight_of(column) > 0; i++) {
      const double entry = plain(upper_[i * a_.stride() + column]);
      if (const double size = entry * entry * rows_[i].weight; size > largest) {
        best = i;
        largest = size;
      }
    }
    return best;
  }
  void swap_rows(T* matrix, int j) const {
    if (swaps_[j] == j) return;
    T* const own = matrix + j * a_.stride();
    std::swap_ranges(own, own + a_.stride(), matrix + swaps_[j] * a_.stride());
  }

  const A a_;
  const Judge<A>& judge_;
  const int size_;
  T *const upper_, *const lower_;  // The diagonal of `lower_` has one over each pivot.
  T* const diagonal_;              // Of N.
  Scale* const rows_;
  int* const swaps_;
};

template <class A>
class InformationFilter {
 public:
  using T = typename A::T;

  JAXFUSE_APART InformationFilter(const Setting<A>& setting, Arena& arena)
      : s_(setting), call_(setting.call), a_(setting.a), members_(setting.columns.members),
        typical_(setting.model.typical()),
        observed_(call_.given(Field::kObserved, s_.tile.paths[0])),
        meeting_(setting, call_.size, arena), next_(a_, members_, arena), own_(a_, members_, arena),
        of_states_(a_, members_, arena), square_(arena.take<T>(a_.square())),
        spare_(arena.take<T>(a_.square())),
        vectors_(arena.take<T>(std::max(members_, 3) * a_.stride())) {}

  // Whether any reading so far had no noise.
  bool has_met_exact() const { return exact_; }

  // What the rows from here on say of x. In discrete time y(k) shares w(k) with the future, and so
  // counts. In continuous time it does not. The rows must come from the last to the first.
  JAXFUSE_APART const Information<T>& take(const Chunk<T>& chunk, int t) {
    exact_ = exact_ || chunk.rows[t].sensor->pins != nullptr;
    while (!try_row(chunk, t)) reach_ = static_cast<Reach>(static_cast<int>(reach_) + 1);
    std::swap(own_, next_);
    return call_.continuous ? of_states_ : next_;
  }

 private:
  // Which states have extra noise: those with noise in the step, those that any noise reaches, or
  // all. It costs digits where the information is far finer, so it spreads only as far as exact
  // readings need it to.
  enum class Reach : uint8_t { kOwnNoise, kAnyNoise, kAll };
  // The extra noise is this share of a variance: enough to keep N finite, and little enough that
  // taking it out again costs no digits.
  static constexpr double kShare = 0.05;
  static constexpr double kVanished = 1e-12;  // Of a difference, as a share of its terms.

  bool is_wary() const { return exact_ && reach_ != Reach::kAll; }
  ptrdiff_t diagonal(int i) const { return i * a_.stride() + i; }

  // False if the extra noise does not reach far enough.
  bool try_row(const Chunk<T>& chunk, int t) const {
    choose_extra_noise(*chunk.rows[t].step);
    if (!across_step(chunk, t)) return false;
    if (call_.continuous && !without_accumulators(chunk.first + t)) return false;
    return add_readings(chunk, t);
  }

  void choose_extra_noise(const Step<T>& step) const {
    for (int i = 0; i < call_.size; i++) {
      const double own = plain(step.flat[a_.square() + diagonal(i)]), usual = typical_.noise[i];
      double size = std::max(usual > 0 ? std::min(own, usual) : own, 0.0);
      if (size == 0 && reach_ >= Reach::kAnyNoise) size = usual;
      if (size == 0 && reach_ == Reach::kAll) {
        size = typical_.variance[i] > 0 ? typical_.variance[i] : 1;
      }
      own_.E[i] = kShare * size;
    }
  }

  // The new extra noise enters before the step, whose own becomes P = F E F' + W. With
  // X = (I + (P - E) N)⁻¹ F for the old E, N becomes X'N F, and g becomes X'(g - N shift).
  JAXFUSE_APART bool across_step(const Chunk<T>& chunk, int t) const {
    const A a = a_;
    const Step<T>& step = *chunk.rows[t].step;
    a.clear(own_.N, a.n());
    a.clear(own_.g, members_);
    if (s_.is_last(chunk.first + t)) return true;
    a.clear(square_, a.n());
    for (int i = 0; i < call_.size; i++) square_[diagonal(i)] = own_.E[i];
    sandwich_apart(a, square_, spare_, step.ahead, square_, step.flat + a.square());
    if (!meeting_.factor(square_, next_, is_wary(), exact_, chunk.first + t)) return false;
    T* const X = square_;
    a.copy(X, step.flat, a.n());
    meeting_.solve(X);
    multiply_apart(a, spare_, next_.N, step.flat, a.n());
    add_outer_apart(a, own_.N, X, spare_, a.n());
    a.symmetrise(own_.N);
    if (chunk.shifts) multiply_apart(a, vectors_, chunk.shifts[t], next_.N, members_, next_.g, -1);
    multiply_apart(a, own_.g, chunk.shifts ? vectors_ : next_.g, X, members_);
    return true;
  }

  // For each reading h: with u = h - N E h, N gains u u' / (variance + h'E u).
  JAXFUSE_APART bool add_readings(const Chunk<T>& chunk, int t) const {
    const A a = a_;
    const Sensor<T>& sensor = *chunk.rows[t].sensor;
    T *const Eh = vectors_, *const u = Eh + a.stride(), *const gain = u + a.stride();
    for (int j = 0; j < sensor.count; j++) {
      const T* h = sensor.H + j * a.stride();
      if (std::all_of(h, h + call_.size, is_zero<T>)) continue;
      a.map(Eh, 1, [](auto x, auto y) { return x * y; }, own_.E, h);
      multiply_apart(a, u, Eh, own_.N, 1, h, -1);
      const T variance = sensor.variances[j] + a.dot(Eh, u);
      const double terms = plain(sensor.variances[j] + a.dot(Eh, h));
      if (plain(sensor.variances[j]) <= 0) {
        if (is_wary() && plain(variance) <= Meeting<A>::kSlight * terms) return false;
        if (plain(variance) <= kVanished * terms) continue;  // Later readings have said the same.
      }
      s_.model.judge.require(terms <= s_.model.judge.limit * plain(variance), chunk.first + t);
      a.scale(gain, -1.0 / variance, u);
      a.deflate(own_.N, u, gain);
      for (int c = 0; c < members_; c++) {
        T* const g = own_.g + c * a.stride();
        a.add(g, a.dot(Eh, g) - chunk.values[t][c * call_.channels + j], gain);
      }
    }
    return true;
  }

  // Integrates z out: it is known to within the error of a reading here, or else not at all.
  JAXFUSE_APART bool without_accumulators(int64_t row) const {
    const A a = a_;
    const auto [N, E, g] = of_states_;
    a.copy(N, own_.N, a.n());
    a.copy(E, own_.E);
    a.copy(g, own_.g, members_);
    T *const column = vectors_, *const gain = column + a.stride();
    for (int i = call_.states; i < call_.size; i++) {
      const int channel = call_.summed[i - call_.states];
      const T pivot = N[diagonal(i)], error = s_.model.system.error(row, channel);
      const T more = error * error - E[i], blur = 1.0 + pivot * more;
      const bool known = observed_.flag(row, channel);
      if (known && is_wary() && plain(blur) <= Meeting<A>::kSlight) return false;
      if (known ? plain(blur) <= kVanished : has_vanished(i)) continue;
      a.copy(column, N + i * a.stride());
      a.scale(gain, known ? more / blur : 1.0 / pivot, column);
      a.deflate(N, column, gain);
      for (int c = 0; c < members_; c++) a.add(g + c * a.stride(), -g[c * a.stride() + i], gain);
    }
    for (int i = 0; i < call_.size && call_.accumulators() > 0; i++) {
      if (i < call_.states && !has_vanished(i)) continue;
      s_.model.judge.pin(N, i);
      for (int c = 0; c < members_; c++) g[c * a.stride() + i] = zeroed(g[c * a.stride() + i]);
    }
    return true;
  }
  bool has_vanished(int i) const {
    return plain(of_states_.N[diagonal(i)]) <=
           std::max(1000 * kEpsilon<T> * plain(own_.N[diagonal(i)]), 1e-280);
  }

  const Setting<A>& s_;
  const Call& call_;
  const A a_;
  const int members_;
  const Typical& typical_;
  const Slice observed_;
  const Meeting<A> meeting_;
  Information<T> next_, own_;  // Of s at the next row and at this one, with their readings.
  const Information<T> of_states_;
  T *const square_, *const spare_, *const vectors_;
  Reach reach_ = Reach::kOwnNoise;
  bool exact_ = false;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
