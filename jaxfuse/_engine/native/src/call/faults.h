// Faults, as jaxfuse/_base/faults.py has them: the row times 32, plus the cause.
#pragma once

#include <cstdint>
#include <exception>

#include "call/call.h"

namespace jaxfuse {

enum class Cause : uint8_t {
  kCoefficient = 0,
  kNoise = 1,
  kSampleNoise = 2,
  kPrior = 3,
  kNotStationary = 4,
  kDrivenByDiffuse = 5,
  kTimes = 6,
  kValues = 8,
  kError = 9,
  kInputs = 10,
  kFirstIncrement = 11,
  kContradiction = 13,
  kPrecision = 14,
  kOverflow = 16,
  kNotPinned = 17,
};

constexpr int32_t kNoFault = INT32_MAX;

constexpr int32_t fault_at(Cause cause, int64_t row = 0) {
  return static_cast<int32_t>(row * 32 + static_cast<int>(cause));
}
constexpr bool has_cause(int32_t fault, Cause cause) {
  return fault != kNoFault && fault % 32 == static_cast<int>(cause);
}

// Ends a run for all its paths. It is run again with more digits, and is a fault if it has them.
struct Trouble : std::exception {
  explicit Trouble(Cause cause, int64_t row = 0) : fault(fault_at(cause, row)) {}
  int32_t fault;
};

// Whether every number, or every one that is `needed`, is surely smaller than `most`. NaN is not.
bool all_below(const Slice& slice, double most, const Slice& needed = {});

// The faults of the input, before any arithmetic: of the coefficients and the prior; of what the
// paths of a group share; and of one path's own readings and inputs.
int32_t model_fault(const Call& call, int64_t path);
int32_t gaps_fault(const Call& call, int64_t path);
int32_t readings_fault(const Call& call, int64_t path);

// The same fault, with its row counted as the user's record counts it.
int32_t in_users_rows(const Call& call, int64_t path, int32_t fault);

// Fills an array with the NaN whose spare bits hold this fault.
void fill_with_fault(const Slice& slice, int32_t fault);

}  // namespace jaxfuse
