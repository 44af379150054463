// One call of the kernel: what is asked, and the arrays that go in and come out.
//
// jaxfuse/_engine/problem.py describes every array. Each is (*paths, rows, a, b), and a length of
// one among the paths or the rows means "the same for all".
#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "base/isa.h"

namespace jaxfuse {

enum class Task : uint8_t {
  kLikelihood,
  kMeans,
  kSmooth,
  kImpute,
  kFilter,
  kNoises,
  kSimulate,
  kBackward
};
enum class Kind : uint8_t { kSample, kTotal, kIncrement };
enum class Type : uint8_t { kFloat64, kFloat32, kInt32, kBool };

// The fields of a Problem, and those of a Result.
// clang-format off
enum class Field : uint8_t {
  kA, kQ, kC, kR, kValues, kObserved, kS, kG, kFeed, kMean, kCov, kLow, kError, kReset, kInputs,
  kSteps, kSlot, kInserted, kF, kW, kDrive, kRamp, kNoise, kCarriedMean, kCarriedCov, kCarriedS,
  kCarriedB, kFault, kCount
};
enum class Output : uint8_t {
  kFault, kLogLikelihood, kMean, kCov, kReadings, kPredictedMean, kPredictedCov, kInnovations,
  kInnovationCov, kStandardised, kPastMean, kPastCov, kPastS, kPastB, kLastMean, kLastCov, kLastS,
  kLastB, kLastLogDensity, kCrossCov, kStateNoise, kStateNoiseCov, kOutputNoise, kOutputNoiseCov,
  kN, kG, kE, kPrecision, kCount
};
// clang-format on
constexpr int kFields = static_cast<int>(Field::kCount);
constexpr int kOutputs = static_cast<int>(Output::kCount);

// Whether no covariance depends on a field, and whether a result depends on the gaps alone.
bool is_own(Field field);
bool is_shared(Output output);
// The names of the fields and then the results, in order, between spaces.
const char* array_names();

// What an array is to the call. With tangents, results and slopes are their derivatives along
// those. With seeds, the slopes are the gradient of the sum of seeds times results.
enum class Role : uint8_t { kGiven, kTangent, kSlope, kResult, kSeed, kCount };
constexpr int kRoleStride = 32;  // An array's label is its role times this, plus its field.

// An array as a binding hands it over.
struct Buffer {
  int64_t label;
  Type type;
  void* data;
  std::span<const int64_t> shape;
};

// The part of an array that belongs to one path. It is false if the array is absent.
struct Slice {
  void* data = nullptr;
  Type type = Type::kFloat64;
  bool present = false;
  int a = 0, b = 0;
  int64_t rows = 0, row_step = 0, a_step = 0;

  explicit operator bool() const { return present; }
  int64_t size() const { return rows * a * b; }
  bool varies() const { return rows > 1; }
  JAXFUSE_INLINE int64_t index(int64_t row, int i = 0, int j = 0) const {
    return row * row_step + i * a_step + j;
  }
  JAXFUSE_INLINE double get(int64_t at) const {
    return type == Type::kFloat64 ? static_cast<const double*>(data)[at]
                                  : static_cast<const float*>(data)[at];
  }
  JAXFUSE_INLINE void set(int64_t at, double value) const {
    if (type == Type::kFloat64) {
      static_cast<double*>(data)[at] = value;
    } else {
      static_cast<float*>(data)[at] = static_cast<float>(value);
    }
  }
  JAXFUSE_INLINE bool flag(int64_t row, int i = 0) const {
    return present && static_cast<const uint8_t*>(data)[index(row, i)] != 0;
  }
  JAXFUSE_INLINE int32_t& whole(int64_t row) const {
    return static_cast<int32_t*>(data)[index(row)];
  }
};

class Call {
 public:
  // Throws std::invalid_argument unless every setting, type and shape is right.
  Call(std::span<const int64_t> settings, std::span<const Buffer> buffers);

  Task task;
  bool continuous, linear;
  bool single;       // Whether the inputs were rounded to float32.
  int most_threads;  // Zero for all the cores.
  int states, channels, inputs = 0;
  int size;  // The states and the accumulators.
  int64_t rows;
  std::vector<Kind> kinds;
  std::vector<int> summed;    // The channel of each accumulator.
  std::vector<bool> diffuse;  // For each of the states and accumulators.
  int unknowns = 0;           // How many diffuse states there are, here or earlier in a stream.
  std::vector<int64_t> paths;
  std::vector<int64_t> groups;  // The same, with length one where paths share their covariances.

  int accumulators() const { return size - states; }
  bool has(Role role) const { return roles_[static_cast<int>(role)]; }
  template <class Name>
  const Buffer* find(Role role, Name name) const {
    return arrays_[static_cast<int>(role) * kRoleStride + static_cast<int>(name)];
  }
  bool has(Field field) const { return find(Role::kGiven, field) != nullptr; }
  bool wants(Output output) const { return find(Role::kResult, output) != nullptr; }
  bool has_seed(Output output) const { return find(Role::kSeed, output) != nullptr; }
  bool wants(Field field) const { return find(Role::kSlope, field) != nullptr; }

  // The slice for the path at this flat index, and how many numbers lie before it.
  template <class Name>
  Slice slice(Role role, Name name, int64_t path) const {
    const Buffer* buffer = find(role, name);
    return buffer == nullptr ? Slice{} : slice_of(*buffer, path);
  }
  Slice given(Field field, int64_t path) const { return slice(Role::kGiven, field, path); }
  int64_t offset(const Buffer& buffer, int64_t path) const;
  // Whether two paths have the same coefficients, prior, steps and errors.
  bool same_model(int64_t one, int64_t other) const;

 private:
  void read_settings(std::span<const int64_t> settings);
  void read_sizes();
  void check(const Buffer& buffer) const;
  void check_combinations() const;
  Slice slice_of(const Buffer& buffer, int64_t path) const;

  std::array<const Buffer*, size_t{kRoleStride} * static_cast<int>(Role::kCount)> arrays_{};
  std::array<bool, static_cast<int>(Role::kCount)> roles_{};
};

int64_t count_of(std::span<const int64_t> shape);
int64_t bytes_of(Type type);

}  // namespace jaxfuse
