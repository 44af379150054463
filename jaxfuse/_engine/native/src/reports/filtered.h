// What the forward filter says at each row, with the diffuse states as far as they are known there.
#pragma once

#include "passes/diffuse.h"
#include "passes/stage.h"
#include "reports/smoothed.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// Writes a member's mean, with the diffuse columns beside it.
template <class A>
void write_columns(const Setting<A>& s, const Slice& to, int64_t row, const typename A::T* mean,
                   int member) {
  for (int i = 0; i < to.a; i++) {
    for (int k = 0; k < to.b; k++) {
      const int column = k == 0 ? member : s.columns.own() + k - 1;
      to.set(to.index(row, i, k), outcome(mean[column * s.a.stride() + i]));
    }
  }
}

template <class A>
class FilterReport {
 public:
  using T = typename A::T;
  using enum Output;

  // `start` has the evidence from before the first row.
  JAXFUSE_APART FilterReport(const Setting<A>& setting, const Stager<A>& stager,
                             const Tally<T>& start, Arena& arena)
      : s_(setting), call_(setting.call), a_(setting.a), stager_(stager),
        members_(setting.columns.members), diffuse_(setting.columns.diffuse),
        S_(a_.view(start.S, diffuse_, diffuse_).copy(arena)),
        b_(diffuse_ > 0 ? a_.view(start.b, members_, diffuse_).copy(arena) : Matrix<T>{}),
        results_(arena.take<Slice>(ptrdiff_t{kOutputs} * members_)),
        readers_(arena.take<Reader<T>>(ptrdiff_t{2} * members_)) {
    for (int member = 0; member < members_; member++) {
      for (int output = 0; output < kOutputs; output++) {
        const auto name = static_cast<Output>(output);
        results_[member * kOutputs + output] =
            is_shared(name) ? s_.shared(name) : s_.result(name, member);
      }
      readers_[2 * member] = s_.own(Field::kValues, member);
      readers_[2 * member + 1] = s_.own(Field::kInputs, member);
    }
  }

  // The chunks must come in order.
  JAXFUSE_APART void report(const Chunk<T>& chunk, Arena& scratch) {
    for (int t = 0; t < chunk.count; t++) {
      const Arena::Scope scope(scratch);
      const int64_t number = chunk.first + t;
      const Gains<T>& gains = *chunk.rows[t].gains;
      if (diffuse_ > 0 && !known_) estimate();
      if (!call_.continuous) write_past(number, chunk.predicted[t], gains.predicted);
      write_states(kPredictedMean, kPredictedCov, number, chunk.predicted[t], gains.predicted,
                   scratch);
      write_innovations(chunk, t, scratch);
      write_standardised(chunk, t, scratch);
      if (call_.continuous) write_past(number, chunk.filtered[t], gains.cov);
      write_states(kMean, kCov, number, chunk.filtered[t], gains.cov, scratch);
    }
    for (const Output output : {kPredictedMean, kMean})
      check_finite(s_, output, chunk.first, chunk.count);
    if (diffuse_ == 0) check_finite(s_, kPredictedCov, chunk.first, chunk.count);
  }

 private:
  static constexpr double kNothing = std::numeric_limits<double>::quiet_NaN();

  const Slice& result(Output output, int member = 0) const {
    return results_[member * kOutputs + static_cast<int>(output)];
  }
  void estimate() {
    room_.clear();
    known_.emplace(call_, S_, b_, room_);
  }

  void write_states(Output means, Output covs, int64_t row, T* mean, T* cov, Arena& scratch) const {
    const int n = call_.states, columns = members_ + diffuse_;
    if (known_) {
      const T *given_mean = mean, *given_cov = cov;
      a_.copy(mean = scratch.take<T>(columns * a_.stride()), given_mean, columns);
      a_.copy(cov = scratch.take<T>(a_.square()), given_cov, a_.n());
      known_->resolve(a_.view(mean, columns, n), a_.view(cov, n, n), scratch);
    }
    for (int member = 0; member < members_; member++) {
      write(a_, result(means, member), row, mean + member * a_.stride(), 1, n);
    }
    write(a_, result(covs), row, cov, n, n);
  }

  // All the row's readings as they were given, less their predictions from the rows before.
  void write_innovations(const Chunk<T>& chunk, int t, Arena& scratch) const {
    const int m = call_.channels, columns = members_ + diffuse_;
    const int64_t row = chunk.first + t;
    const Channels<T> all = s_.model.system.channels(row, scratch);
    const Matrix<T> mean{scratch.take<T>(columns * m), columns, m, m};
    const Matrix<T> cov{scratch.take<T>(m * m), m, m, m};
    T* shared = scratch.take<T>(m * a_.stride());
    a_.multiply(shared, all.H, chunk.rows[t].gains->predicted, m);
    for (int j = 0; j < m; j++) {
      const T* h = all.H + j * a_.stride();
      for (int i = 0; i <= j; i++)
        cov(i, j) = cov(j, i) = a_.dot(h, shared + i * a_.stride()) + all.V(i, j);
      cov(j, j) += s_.model.system.error(row, j) * s_.model.system.error(row, j);
      for (int c = 0; c < columns; c++) {
        const bool read = c < members_ && chunk.used[t][j];
        const T value =
            read ? stager_.unexplained(row, j, readers_[2 * c], readers_[2 * c + 1]) : T(0.0);
        mean(c, j) = value - a_.dot(h, chunk.predicted[t] + c * a_.stride());
      }
    }
    if (known_) known_->resolve(mean, cov, scratch);
    write(result(kInnovationCov), row, cov);
    for (int member = 0; member < members_; member++) {
      const Slice& to = result(kInnovations, member);
      for (int j = 0; j < to.a; j++) {
        to.set(to.index(row, j), outcome(chunk.used[t][j] ? mean(member, j) : T(kNothing)));
      }
    }
  }

  // Each reading's innovation over its standard deviation, given all the readings before it.
  void write_standardised(const Chunk<T>& chunk, int t, Arena& scratch) {
    const int64_t row = chunk.first + t;
    const Sensor<T>& sensor = *chunk.rows[t].sensor;
    for (int member = 0; member < members_; member++) {
      const Slice& to = result(kStandardised, member);
      for (int j = 0; j < to.a; j++) to.set(to.index(row, j), outcome(T(kNothing)));
    }
    for (int j = 0; j < sensor.count; j++) {
      const T weight = chunk.rows[t].gains->weights[j];
      if (plain(weight) == 0) continue;
      const Matrix<T> given{chunk.innovations[t] + j, members_ + diffuse_, 1, call_.channels};
      const Matrix<T> innovations = known_ ? given.copy(scratch) : given;
      T variance = 1.0 / weight;
      if (known_) {
        known_->resolve(innovations, Matrix<T>::vector(&variance, 1), scratch);
        const Matrix<T> z = given.block(members_, 0, diffuse_, 1);
        const auto weighted = Matrix<T>::zeros(scratch, 1, diffuse_);
        weighted.add_to_row(0, weight, z.transposed(), 0);
        S_.add_product(z, weighted);
        b_.add_product(given.block(0, 0, members_, 1), weighted, -1);
        estimate();
      }
      for (int member = 0; member < members_ && std::isfinite(plain(variance)); member++) {
        const Slice& to = result(kStandardised, member);
        if (to)
          to.set(to.index(row, sensor.channels[j]),
                 outcome(innovations(member, 0) / root_of(variance)));
      }
    }
  }

  void write_past(int64_t row, T* mean, T* cov) const {
    if (diffuse_ == 0) return;
    write(a_, result(kPastCov), row, cov, call_.states, call_.states);
    write(result(kPastS), row, S_);
    for (int member = 0; member < members_; member++) {
      write_columns(s_, result(kPastMean, member), row, mean, member);
      write(result(kPastB, member), row, b_.block(member, 0, 1, diffuse_).transposed());
    }
  }

  const Setting<A>& s_;
  const Call& call_;
  const A a_;
  const Stager<A>& stager_;
  const int members_, diffuse_;
  const Matrix<T> S_, b_;             // The evidence so far,
  std::optional<Unknowns<T>> known_;  // and what it says.
  Arena room_;
  Slice* const results_;
  Reader<T>* const readers_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
