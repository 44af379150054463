// The passes over all the chunks of one tile.
//
// The first chunks keep what the filter found. Of the others only the first belief is kept, and
// they are filtered again on the way back, so memory does not grow with the rows times n². Where
// there are cores to spare, they take the chunks in turn: only the recursions wait for each other.
#pragma once

#include <deque>
#include <numbers>

#include "base/relay.h"
#include "passes/centre.h"
#include "passes/start.h"
#include "reports/drawn.h"
#include "reports/filter_gradient.h"
#include "reports/gradient.h"
#include "reports/later.h"
#include "reports/noises.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// One thread's memory: for the chunks that are kept, for the chunk in hand, and for anything else.
struct alignas(128) Desk {
  Arena kept, chunk, scratch;
};

template <class A>
class Run {
 public:
  using T = typename A::T;

  JAXFUSE_APART Run(const Setting<A>& setting, std::deque<Desk>& desks, Arena& arena)
      : s_(setting), call_(setting.call), a_(setting.a), desks_(desks), arena_(arena),
        with_slopes_(call_.has(Role::kSlope)),
        goes_back_(with_slopes_ || (call_.task != Task::kLikelihood && !is_one_filter() &&
                                    call_.task != Task::kSimulate)),
        stager_(setting, chunk_length(), arena), filter_(setting),
        tally_(a_, setting.columns, arena), belief_(first_belief(setting, tally_, arena)),
        workers_(static_cast<int>(std::min<int64_t>(setting.tile.threads, stager_.chunks()))),
        chunks_(arena.take<Chunk<T>>(workers_)) {
    while (std::ssize(desks) < workers_) desks.emplace_back();
    for (Desk& desk : desks) desk.kept.clear();
  }

  // As `Solver::solve`.
  JAXFUSE_APART bool solve(const Sums& sums) {
    if (call_.task == Task::kSimulate) {
      forward([&](Chunk<T>& chunk, Arena&, Desk& desk) {
        report_drawn(s_, chunk, belief_.mean, desk.scratch);
      });
      return true;
    }
    filter(call_.task == Task::kFilter && !with_slopes_);
    if (s_.columns.diffuse > 0) resolve();
    for (int member = 0; member < s_.columns.members && with_slopes_; member++) {
      if (s_.tile.faults[member] != kNoFault && !s_.tile.silent[member]) return false;
    }
    if (goes_back_) call_.task == Task::kFilter ? pull_back_filter(sums) : backward(sums);
    if (call_.task == Task::kFilter) write_last_belief(s_, belief_, tally_);
    if (call_.task == Task::kBackward) filter_backward();
    write_likelihoods();
    return true;
  }

 private:
  static constexpr size_t kChunkBytes = size_t{192} << 10, kKeptBytes = size_t{8} << 20;

  struct Stop {
    Belief<T> belief;  // At the chunk's first row.
    Chunk<T> chunk;    // It has no rows unless it was kept.
  };

  bool is_one_filter() const {
    return call_.task == Task::kFilter || call_.task == Task::kBackward;
  }

  size_t row_bytes() const {
    const ptrdiff_t m = call_.channels,
                    squares = (with_slopes_ ? 6 : 2) + (s_.model.steps.is_tabled() ? 0 : 4);
    const ptrdiff_t numbers = squares * a_.square() + s_.columns.all() * (3 * a_.stride() + 2 * m) +
                              m * (a_.stride() + 2) + (with_slopes_ ? m * m / 4 : 0) + 16;
    return numbers * sizeof(T);
  }
  int chunk_length() const {
    const auto fitting = static_cast<double>(kChunkBytes) / static_cast<double>(row_bytes());
    return static_cast<int>(
        std::max({fitting, 24.0, goes_back_ ? std::sqrt(static_cast<double>(call_.rows)) / 2 : 0}));
  }

  // Stages each chunk, and hands them to `visit` in order.
  void forward(const std::function<void(Chunk<T>&, Arena&, Desk&)>& visit) {
    std::vector<Arena*> homes(workers_);
    const auto prepare = [&](int worker, int64_t index) {
      Desk& desk = desks_[worker];
      desk.chunk.clear();
      // Diffuse columns are rounded differently in a kept chunk, so no race may decide which is.
      const size_t used = s_.columns.diffuse > 0 ? index * chunk_length() * row_bytes()
                                                 : desk.kept.bytes_in_use() * workers_;
      const bool room = goes_back_ && used < kKeptBytes;
      homes[worker] = room ? &desk.kept : &desk.chunk;
      chunks_[worker] = stager_.stage(index, *homes[worker], desk.scratch);
      if (workers_ > 1 && goes_back_) touch_results(chunks_[worker]);
    };
    const auto in_turn = [&](int worker, int64_t index) {
      const bool kept = homes[worker] == &desks_[worker].kept;
      if (goes_back_) stops_[index] = {kept ? Belief<T>{} : copy_of(s_, belief_, arena_), {}};
      visit(chunks_[worker], *homes[worker], desks_[worker]);
      if (kept) stops_[index].chunk = chunks_[worker];
    };
    Relay{prepare, in_turn, nullptr}.run(stager_.chunks(), workers_, false);
  }

  // The first write to a new page is slow, and a thread that waits for its turn has time for it.
  void touch_results(const Chunk<T>& chunk) const {
    const Slice covs = s_.shared(Output::kCov);
    const int64_t end = covs.index(chunk.first + chunk.count);
    for (int64_t at = covs.index(chunk.first); at < end; at += 512) covs.set(at, 0);
  }

  void filter(bool with_report) {
    if (goes_back_) stops_ = arena_.take<Stop>(stager_.chunks());
    std::optional<FilterReport<A>> report;
    if (with_report) report.emplace(s_, stager_, tally_, arena_);
    forward([&](Chunk<T>& chunk, Arena& home, Desk& desk) {
      filter_.run(chunk, belief_, tally_, home, desk.scratch);
      if (report) report->report(chunk, desk.scratch);
    });
  }

  Unknowns<T> estimate() const {
    const int diffuse = s_.columns.diffuse;
    return {call_, a_.view(tally_.S, diffuse, diffuse),
            a_.view(tally_.b, s_.columns.own(), diffuse), arena_};
  }

  // The sum of squares at the estimate of δ is a difference, which cancels if the readings lie far
  // from zero. It is then summed again from there: on the way back, or by one more pass.
  void resolve() {
    const Unknowns<T>& unknowns = unknowns_.emplace(estimate());
    if (!unknowns.pinned() && !is_one_filter()) throw Trouble(Cause::kNotPinned);
    s_.model.judge.require(unknowns.factors.weakest * s_.model.judge.limit >= 1, call_.rows - 1);
    if (goes_back_) return;
    const std::vector<T> before(tally_.squares, tally_.squares + s_.columns.members);
    move_origin(s_, unknowns, belief_, tally_, arena_);
    bool cancelled = false;
    for (int member = 0; member < s_.columns.members; member++) {
      const double left =
          std::abs(plain(tally_.squares[member])) + static_cast<double>(tally_.count);
      cancelled = cancelled || plain(before[member]) * kEpsilon<T> > 1e-13 * left;
    }
    if (!cancelled) return;
    tally_ = Tally<T>(a_, s_.columns, arena_);
    belief_ = first_belief(s_, tally_, arena_);
    move_origin(s_, unknowns, belief_, tally_, arena_);
    filter(false);
    move_origin(s_, estimate(), belief_, tally_, arena_);
  }

  void backward(const Sums& sums) {
    std::optional<Gradient<A>> gradient;
    if (with_slopes_) gradient.emplace(s_, arena_);
    const bool noises = call_.task == Task::kNoises;
    const bool with_N = gradient ? gradient->needs_N() : noises || s_.shared(Output::kCov);
    if (with_N && !gradient) s_.model.judge.examine_prior(s_.model.prior.cov);
    const Backward<A> pass(s_, with_N, gradient || noises);
    const Adjoint<T> adjoint{arena_.zeros<T>(s_.columns.all() * a_.stride()),
                             arena_.zeros<T>(a_.square())};
    std::vector<T*> squares(workers_);
    std::optional<Centring<A>> centring;
    if (unknowns_) {
      centring.emplace(s_, *unknowns_, arena_);
      std::fill_n(tally_.squares, s_.columns.members, T(0.0));
    }

    const auto prepare = [&](int worker, int64_t index) {
      Desk& desk = desks_[worker];
      desk.chunk.clear();
      chunks_[worker] = stops_[index].chunk;
      if (chunks_[worker].rows == nullptr) {
        if (centring) centring->apply(stops_[index].belief.mean, desk.chunk.take<T>(a_.square()));
        squares[worker] = filter_again(chunks_[worker], index, desk);
      } else if (centring) {
        squares[worker] =
            centring->apply(chunks_[worker], !gradient || gradient->needs_means(), desk.chunk);
      }
    };
    const auto in_turn = [&](int worker, int64_t) {
      pass.run(chunks_[worker], adjoint, desks_[worker].chunk, desks_[worker].scratch);
      for (int c = 0; c < s_.columns.members && unknowns_; c++)
        tally_.squares[c] += squares[worker][c];
    };
    const auto finish = [&](int worker, int64_t) {
      if (gradient) return gradient->report(chunks_[worker], desks_[worker].scratch);
      const auto report = noises                        ? report_noises<A>
                          : call_.task == Task::kImpute ? report_views<A>
                                                        : report_states<A>;
      report(s_, chunks_[worker], desks_[worker].scratch);
    };
    Relay{prepare, in_turn, finish, with_slopes_}.run(stager_.chunks(), workers_, true);
    if (gradient) gradient->finish(adjoint, sums, desks_[0].scratch);
  }

  void pull_back_filter(const Sums& sums) {
    FilterGradient<A> gradient(s_, arena_);
    const auto prepare = [&](int worker, int64_t index) {
      desks_[worker].chunk.clear();
      chunks_[worker] = stops_[index].chunk;
      if (chunks_[worker].rows == nullptr) filter_again(chunks_[worker], index, desks_[worker]);
    };
    const auto in_turn = [&](int worker, int64_t) {
      gradient.report(chunks_[worker], desks_[worker].scratch);
    };
    Relay{prepare, in_turn, nullptr}.run(stager_.chunks(), workers_, true);
    gradient.finish(sums, desks_[0].scratch);
  }

  void filter_backward() {
    const Belief<T> first = first_belief(s_, tally_, arena_);
    LaterReport<A>(s_, arena_).report(stager_, first, arena_, desks_[0].chunk, desks_[0].scratch);
  }

  // Returns each member's sum of squares.
  T* filter_again(Chunk<T>& chunk, int64_t index, Desk& desk) const {
    Tally<T> tally(a_, {s_.columns.members, 0, 0}, desk.chunk);
    chunk = stager_.stage(index, desk.chunk, desk.scratch);
    filter_.run(chunk, stops_[index].belief, tally, desk.chunk, desk.scratch);
    return tally.squares;
  }

  void write_likelihoods() const {
    const T common = tally_.log_determinant - tally_.weights.log() +
                     static_cast<double>(tally_.count) * std::log(2 * std::numbers::pi);
    const bool pinned = !unknowns_ || unknowns_->pinned();
    const T of_unknowns = unknowns_ && pinned ? unknowns_->log_determinant() : T(0.0);
    for (int member = 0; member < s_.columns.members; member++) {
      T density = -0.5 * (common + tally_.squares[member]);
      if (!std::isfinite(plain(density))) s_.tile.fail(member, Cause::kOverflow, call_.rows - 1);
      write(s_.result(Output::kLastLogDensity, member), 0, Matrix<T>::vector(&density, 1));
      density = pinned ? density - 0.5 * of_unknowns : T(std::numeric_limits<double>::infinity());
      write(s_.result(Output::kLogLikelihood, member), 0, Matrix<T>::vector(&density, 1));
    }
    if (pinned) check_finite(s_, Output::kLogLikelihood, 0, 1);
  }

  const Setting<A>& s_;
  const Call& call_;
  const A a_;
  std::deque<Desk>& desks_;
  Arena& arena_;
  const bool with_slopes_, goes_back_;
  const Stager<A> stager_;
  const Filter<A> filter_;
  Tally<T> tally_;
  Belief<T> belief_;
  const int workers_;
  Chunk<T>* const chunks_;  // The one that each worker has in hand.
  Stop* stops_ = nullptr;
  std::optional<Unknowns<T>> unknowns_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
