#include "call/faults.h"

#include <algorithm>
#include <bit>
#include <cfloat>
#include <cmath>
#include <limits>

#include "base/matrix.h"

namespace jaxfuse {
namespace {

double epsilon_of(const Call& call) { return call.single ? FLT_EPSILON : DBL_EPSILON; }

// Calls `visit` with the numbers of a slice, in their own type.
template <class Visit>
auto with_numbers(const Slice& slice, Visit visit) {
  return slice.type == Type::kFloat64 ? visit(static_cast<const double*>(slice.data))
                                      : visit(static_cast<const float*>(slice.data));
}

// The leading bits of a number, which rise with its size and are highest for NaN. Unlike
// comparisons of doubles, those of integers are vectorised on every processor.
int32_t leading_bits(double number) {
  return static_cast<int32_t>(std::bit_cast<int64_t>(number) >> 32);
}
int32_t leading_bits(float number) { return std::bit_cast<int32_t>(number); }

// Whether surely none is negative. Minus zero is in doubt.
bool none_negative(const Slice& slice) {
  return with_numbers(slice, [&](const auto* numbers) {
    int32_t signs = 0;
    for (int64_t i = 0, count = slice.size(); i < count; i++) signs |= leading_bits(numbers[i]);
    return signs >= 0;
  });
}

bool is_finite(const Slice& slice) { return all_below(slice, HUGE_VAL); }

void place(const Matrix<double>& to, const Slice& from, int64_t entry) {
  for (int i = 0; i < from.a; i++) {
    for (int j = 0; j < from.b; j++) to(i, j) = from.get(from.index(entry, i, j));
  }
}

// Whether it is symmetric and positive semi-definite up to rounding, in any units.
bool is_covariance(const Call& call, const Matrix<double>& cov, Arena& arena) {
  const double slack = std::sqrt(epsilon_of(call));
  double* scales = arena.take<double>(cov.rows);
  bool diagonal = true;
  for (int i = 0; i < cov.rows; i++) {
    if (cov(i, i) < 0) return false;
    scales[i] = std::sqrt(cov(i, i));
    for (int j = 0; j < i; j++) {
      const double bound = scales[i] * scales[j];
      if (std::abs(cov(i, j) - cov(j, i)) > slack * bound) return false;
      if (std::abs(cov(i, j)) > 2 * bound) return false;
      diagonal = diagonal && cov(i, j) == 0;
    }
  }
  if (diagonal) return true;
  const Matrix<double> raised = cov.copy(arena);
  for (int i = 0; i < cov.rows; i++) raised(i, i) = cov(i, i) > 0 ? cov(i, i) * (1 + slack) : 1;
  return Factors<double>(arena, raised, 0).rank == cov.rows;
}

// In continuous time, the noise of a sample has no meaning beside that of anything else.
bool ties_samples(const Call& call, const Matrix<double>& joint) {
  const auto is_sample = [&](int i) {
    return i >= call.states && call.kinds[i - call.states] == Kind::kSample;
  };
  for (int i = call.states; i < joint.rows; i++) {
    for (int j = 0; j < i; j++) {
      if (is_sample(i) == is_sample(j) || joint(i, j) == 0) continue;
      const double bound = std::sqrt(joint(i, i)) * std::sqrt(joint(j, j));
      if (std::abs(joint(i, j)) > 32 * epsilon_of(call) * bound) return true;
    }
  }
  return false;
}

int32_t noise_fault(const Call& call, int64_t path, Arena& arena) {
  const int n = call.states, m = call.channels;
  const Slice Q = call.given(Field::kQ, path), R = call.given(Field::kR, path);
  const Slice S = call.given(Field::kS, path);
  int32_t fault = kNoFault;
  for (int64_t entry = 0; entry < std::max({Q.rows, R.rows, S.rows}); entry++) {
    const Arena::Scope scope(arena);
    const auto joint = Matrix<double>::zeros(arena, n + m, n + m);
    place(joint, Q, entry);
    place(joint.block(n, n, m, m), R, entry);
    place(joint.block(0, n, n, m), S, entry);
    place(joint.block(n, 0, m, n).transposed(), S, entry);
    if (!is_covariance(call, joint, arena)) return fault_at(Cause::kNoise);
    if (call.continuous && ties_samples(call, joint)) fault = fault_at(Cause::kSampleNoise);
  }
  return fault;
}

// The first row at which a reading's entry of this array is out of range.
int32_t first_bad_entry(const Call& call, const Slice& observed, const Slice& entries, Cause cause,
                        double least, double most) {
  for (int64_t row = 0; row < call.rows; row++) {
    for (int j = 0; j < call.channels; j++) {
      const double entry = entries.get(entries.index(row, j));
      if (observed.flag(row, j) & !((entry >= least) & (entry <= most))) {
        return fault_at(cause, row);
      }
    }
  }
  return kNoFault;
}

int32_t steps_fault(const Call& call, int64_t path) {
  const Slice steps = call.given(Field::kSteps, path), slot = call.given(Field::kSlot, path);
  for (int64_t row = 0; row < slot.rows; row++) {
    if (slot.whole(row) < 0 || slot.whole(row) >= steps.rows)
      return fault_at(Cause::kTimes, row + 1);
  }
  const double longest = call.continuous ? DBL_MAX : 0x1p32;
  if (none_negative(steps) && all_below(steps, call.continuous ? HUGE_VAL : longest))
    return kNoFault;
  for (int64_t row = 0; row + 1 < call.rows; row++) {
    const double step = steps.get(steps.index(slot ? slot.whole(row) : row));
    if (!(step >= 0 && step <= longest)) return fault_at(Cause::kTimes, row + 1);
  }
  // An entry of the table that no row uses is discretised all the same.
  for (int64_t entry = 0; entry < steps.rows; entry++) {
    if (!(steps.get(entry) >= 0 && steps.get(entry) <= longest)) return fault_at(Cause::kTimes);
  }
  return kNoFault;
}

}  // namespace

bool all_below(const Slice& slice, double most, const Slice& needed) {
  return with_numbers(slice, [&]<class Real>(const Real* numbers) {
    const auto* flags = static_cast<const uint8_t*>(needed.data);
    const int32_t limit =
        leading_bits(most > std::numeric_limits<Real>::max() ? std::numeric_limits<Real>::infinity()
                                                             : static_cast<Real>(most));
    const int64_t count = slice.size();
    int32_t beyond = 0;
    const auto room = [&](int64_t i) { return limit - 1 - (leading_bits(numbers[i]) & INT32_MAX); };
    if (flags == nullptr) {
      for (int64_t i = 0; i < count; i++) beyond |= room(i);
    } else {
      for (int64_t i = 0; i < count; i++) beyond |= room(i) & -int32_t{flags[i]};
    }
    return beyond >= 0;
  });
}

int32_t model_fault(const Call& call, int64_t path) {
  using enum Field;
  for (const Field field : {kA, kQ, kC, kR, kS, kG, kFeed}) {
    if (!is_finite(call.given(field, path))) return fault_at(Cause::kCoefficient);
  }
  Arena arena;
  if (const int32_t fault = noise_fault(call, path, arena); fault != kNoFault) return fault;
  const Slice given = call.given(kCov, path);
  const auto cov = Matrix<double>::zeros(arena, given.a, given.b);
  place(cov, given, 0);
  const bool finite = is_finite(given) && is_finite(call.given(kMean, path));
  return finite && is_covariance(call, cov, arena) ? kNoFault : fault_at(Cause::kPrior);
}

int32_t gaps_fault(const Call& call, int64_t path) {
  const Slice observed = call.given(Field::kObserved, path);
  const Slice error = call.given(Field::kError, path);
  int32_t fault = steps_fault(call, path);
  if (!none_negative(error) || !is_finite(error)) {
    fault = std::min(fault, first_bad_entry(call, observed, error, Cause::kError, 0, DBL_MAX));
  }
  for (int j = 0; j < call.channels && call.task != Task::kSimulate; j++) {
    if (call.kinds[j] == Kind::kIncrement && observed.flag(0, j)) {
      fault = std::min(fault, fault_at(Cause::kFirstIncrement));
    }
  }
  return fault;
}

int32_t readings_fault(const Call& call, int64_t path) {
  const double squarable = std::sqrt(call.single ? double{FLT_MAX} : DBL_MAX) / 16;
  const Slice inputs = call.given(Field::kInputs, path);
  const Slice observed = call.given(Field::kObserved, path);
  const Slice values = call.given(Field::kValues, path);
  int32_t fault = kNoFault;
  if (!all_below(values, squarable, observed)) {
    fault = first_bad_entry(call, observed, values, Cause::kValues, -squarable, squarable);
  }
  for (int64_t at = is_finite(inputs) ? inputs.size() : 0; at < inputs.size(); at++) {
    if (!std::isfinite(inputs.get(at))) {
      return std::min(fault, fault_at(Cause::kInputs, at / call.inputs));
    }
  }
  return fault;
}

int32_t in_users_rows(const Call& call, int64_t path, int32_t fault) {
  if (fault == kNoFault) return fault;
  const Slice inserted = call.given(Field::kInserted, path);
  const int64_t row = std::min<int64_t>(fault / 32, call.rows - 1);
  int64_t own = call.has(Field::kCarriedMean) ? row - 1 : row;
  for (int64_t earlier = 0; earlier <= row; earlier++) own -= inserted.flag(earlier) ? 1 : 0;
  return fault_at(static_cast<Cause>(fault % 32), std::max<int64_t>(own, 0));
}

void fill_with_fault(const Slice& slice, int32_t fault) {
  const bool wide = slice.type == Type::kFloat64;
  const uint32_t spare = wide ? INT32_MAX : (1U << 22) - 1, code = fault;
  const uint32_t payload = (code < spare ? code : spare - 63 + code % 32) + 1;
  if (wide) {
    const auto marked = std::bit_cast<double>(uint64_t{0x7ff8} << 48 | payload);
    std::fill_n(static_cast<double*>(slice.data), slice.size(), marked);
  } else {
    const auto marked = std::bit_cast<float>(0x7fc00000U | payload);
    std::fill_n(static_cast<float*>(slice.data), slice.size(), marked);
  }
}

}  // namespace jaxfuse
