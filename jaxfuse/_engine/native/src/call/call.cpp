#include "call/call.h"

#include <algorithm>
#include <stdexcept>

namespace jaxfuse {
namespace {

// The form of an array. Its rows and two sides are letters, which `has_length` knows.
struct Form {
  const char* name;
  const char* shape;
  bool flag = false;  // For a field, whether it is a path's own. For a result, whether shared.
  Type type = Type::kFloat64;
  const char* tasks = "";  // For a result, the numbers of the tasks that give it.
};
constexpr Type kReal = Type::kFloat64;

constexpr Form kFieldForms[kFields] = {
    {"A", "Enn"},
    {"Q", "Enn"},
    {"C", "Emn"},
    {"R", "Emm"},
    {"values", "Nm1", true},
    {"observed", "Nm1", false, Type::kBool},
    {"S", "Enm"},
    {"G", "Enw"},
    {"feed", "Emw"},
    {"mean", "1n1"},
    {"cov", "1nn"},
    {"low", "Nm1", true},
    {"error", "EM1"},
    {"reset", "EM1", false, Type::kBool},
    {"inputs", "Nk1", true},
    {"steps", "T11"},
    {"slot", "-11", false, Type::kInt32},
    {"inserted", "N11", false, Type::kBool},
    {"F", "Nss"},
    {"W", "Nss"},
    {"drive", "Nsw"},
    {"ramp", "Nsw"},
    {"noise", "+z1", true},
    {"carried_mean", "1sc", true},
    {"carried_cov", "1ss"},
    {"carried_S", "1dd"},
    {"carried_b", "1d1", true},
    {"fault", "111", true, Type::kInt32},
};
constexpr Form kOutputForms[kOutputs] = {
    {"fault", "111", false, Type::kInt32, "01234567"},
    {"log_likelihood", "111", false, kReal, "01247"},
    {"mean", "Nv1", false, kReal, "123467"},
    {"cov", "NvV", true, kReal, "2347"},
    {"readings", "Nm1", false, kReal, "6"},
    {"predicted_mean", "Nn1", false, kReal, "4"},
    {"predicted_cov", "Nnn", true, kReal, "4"},
    {"innovations", "Nm1", false, kReal, "4"},
    {"innovation_cov", "Nmm", true, kReal, "4"},
    {"standardised", "Nm1", false, kReal, "4"},
    {"past_mean", "Nnc", false, kReal, "4"},
    {"past_cov", "Nnn", true, kReal, "4"},
    {"past_S", "Ndd", true, kReal, "4"},
    {"past_b", "Nd1", false, kReal, "4"},
    {"last_mean", "1sc", false, kReal, "4"},
    {"last_cov", "1ss", true, kReal, "4"},
    {"last_S", "1dd", true, kReal, "4"},
    {"last_b", "1d1", false, kReal, "4"},
    {"last_log_density", "111", false, kReal, "4"},
    {"cross_cov", "-nn", false, kReal, "5"},
    {"state_noise", "-n1", false, kReal, "5"},
    {"state_noise_cov", "-nn", false, kReal, "5"},
    {"output_noise", "Nm1", false, kReal, "5"},
    {"output_noise_cov", "Nmm", false, kReal, "5"},
    {"N", "Nnn", true, kReal, "7"},
    {"g", "Nn1", false, kReal, "7"},
    {"E", "Nn1", true, kReal, "7"},
    {"precision", "Nnn", true, kReal, "7"},
};

constexpr int64_t kMostRows = INT32_MAX / 32 - 1, kLongestSide = 1 << 15;

Role role_of(const Buffer& buffer) { return static_cast<Role>(buffer.label / kRoleStride); }
bool is_field(const Buffer& buffer) { return role_of(buffer) < Role::kResult; }
const Form& form_of(const Buffer& buffer) {
  return (is_field(buffer) ? kFieldForms : kOutputForms)[buffer.label % kRoleStride];
}

void require(bool condition, const char* subject, const char* complaint) {
  if (!condition) {
    throw std::invalid_argument(std::string("the kernel's ") + subject + " " + complaint);
  }
}

bool has_length(const Call& call, char letter, int64_t length) {
  const bool views = call.task == Task::kImpute;
  switch (letter) {
    case '1': return length == 1;
    case 'N': return length == call.rows;
    case 'E': return length == call.rows || length == 1;
    case '-': return length == call.rows - 1;
    case '+': return length == call.rows + 1;
    case 'T': return call.has(Field::kSlot) ? length > 0 : length == 1 || length == call.rows - 1;
    case 'n': return length == call.states;
    case 'm': return length == call.channels;
    case 'M': return length == call.channels || length == 1;
    case 'k': return length == call.inputs;
    case 'w': return length == 1 + call.inputs;
    case 's': return length == call.size;
    case 'z': return length == call.size + call.channels;
    case 'd': return length == call.unknowns;
    case 'c': return length == 1 + call.unknowns;
    case 'v': return length == (views ? call.channels + call.accumulators() : call.states);
    case 'V': return length == (views ? 1 : call.states);
    default: return false;
  }
}

}  // namespace

bool is_own(Field field) { return kFieldForms[static_cast<int>(field)].flag; }
bool is_shared(Output output) { return kOutputForms[static_cast<int>(output)].flag; }

const char* array_names() {
  static const std::string names = [] {
    std::string all;
    for (const Form& form : kFieldForms) all.append(form.name).append(" ");
    for (const Form& form : kOutputForms) all.append(form.name).append(" ");
    return all;
  }();
  return names.c_str();
}

int64_t count_of(std::span<const int64_t> shape) {
  int64_t count = 1;
  for (const int64_t length : shape) count *= length;
  return count;
}

int64_t bytes_of(Type type) { return type == Type::kFloat64 ? 8 : type == Type::kBool ? 1 : 4; }

Call::Call(std::span<const int64_t> settings, std::span<const Buffer> buffers) {
  read_settings(settings);
  for (const Buffer& buffer : buffers) {
    const bool labelled = buffer.label >= 0 && buffer.label < std::ssize(arrays_) &&
                          buffer.label % kRoleStride < (is_field(buffer) ? kFields : kOutputs);
    require(labelled && arrays_[buffer.label] == nullptr, "arrays", "are not labelled once each");
    const bool ranked = buffer.shape.size() >= 3 && buffer.shape.size() == buffers[0].shape.size();
    require(ranked, form_of(buffer).name, "has the wrong number of axes");
    arrays_[buffer.label] = &buffer;
    roles_[buffer.label / kRoleStride] = true;
  }
  for (int field = 0; field <= static_cast<int>(Field::kObserved); field++) {
    require(has(static_cast<Field>(field)), kFieldForms[field].name, "is missing");
  }
  read_sizes();
  for (const Buffer& buffer : buffers) check(buffer);
  check_combinations();
}

// Seven numbers and the count of accumulators, then each kind, summed channel and diffuse flag.
void Call::read_settings(std::span<const int64_t> settings) {
  size_t next = 0;
  const auto read = [&](int64_t least, int64_t most) {
    require(next < settings.size(), "settings", "are cut short");
    require(settings[next] >= least && settings[next] <= most, "settings", "are out of range");
    return static_cast<int>(settings[next++]);
  };
  task = static_cast<Task>(read(0, static_cast<int>(Task::kBackward)));
  continuous = read(0, 1) != 0;
  linear = read(0, 1) != 0;
  single = read(0, 1) != 0;
  most_threads = read(0, 1024);
  states = read(1, kLongestSide);
  channels = read(1, kLongestSide);
  size = states + read(0, continuous ? kLongestSide : 0);
  for (int j = 0; j < channels; j++) kinds.push_back(static_cast<Kind>(read(0, 2)));
  for (int i = states; i < size; i++) summed.push_back(read(0, channels - 1));
  for (int i = 0; i < states; i++) diffuse.push_back(read(0, 1) != 0);
  require(next == settings.size(), "settings", "are too long");
  for (int j = 0; j < channels; j++) {
    const bool is_summed = std::ranges::find(summed, j) != summed.end();
    require(is_summed == (kinds[j] != Kind::kSample), "accumulators", "do not match the kinds");
  }
  for (const int channel : summed) {
    diffuse.push_back(task == Task::kImpute && kinds[channel] == Kind::kTotal);
  }
}

void Call::read_sizes() {
  const auto from_end = [&](Field field, size_t place) {
    const auto shape = find(Role::kGiven, field)->shape;
    return shape[shape.size() - place];
  };
  rows = from_end(Field::kValues, 3);
  require(rows >= 1 && rows <= kMostRows, "values", "has no rows, or too many");
  const int64_t given = has(Field::kInputs) ? from_end(Field::kInputs, 2) : 0;
  require(given >= 0 && given <= kLongestSide, "inputs", "has too many columns");
  inputs = static_cast<int>(given);
  const int64_t count = has(Field::kCarriedMean) ? from_end(Field::kCarriedMean, 1) - 1
                                                 : std::ranges::count(diffuse, true);
  require(count >= 0 && count <= size, "carried_mean", "has the wrong number of columns");
  unknowns = static_cast<int>(count);

  paths.assign(find(Role::kGiven, Field::kValues)->shape.size() - 3, 1);
  groups = paths;
  for (const Buffer* buffer : arrays_) {
    if (buffer == nullptr || role_of(*buffer) == Role::kResult) continue;
    const bool parts_groups = is_field(*buffer) != form_of(*buffer).flag;
    for (size_t axis = 0; axis < paths.size(); axis++) {
      if (buffer->shape[axis] == 1) continue;
      paths[axis] = buffer->shape[axis];
      if (parts_groups) groups[axis] = buffer->shape[axis];
    }
  }
}

void Call::check(const Buffer& buffer) const {
  const Form& form = form_of(buffer);
  const Role role = role_of(buffer);
  const bool real = buffer.type == Type::kFloat64 || buffer.type == Type::kFloat32;
  require(form.type == kReal ? real : buffer.type == form.type, form.name, "has the wrong type");
  require(real || role == Role::kGiven || role == Role::kResult, form.name, "has no derivative");
  for (size_t axis = 0; axis < paths.size(); axis++) {
    const int64_t length = buffer.shape[axis];
    const bool fits = role == Role::kResult ? length == (form.flag ? groups : paths)[axis]
                                            : length == 1 || length == paths[axis];
    require(fits && length >= 0, form.name, "does not match the paths");
  }
  const auto own = buffer.shape.last(3);
  for (int axis = 0; axis < 3; axis++) {
    require(has_length(*this, form.shape[axis], own[axis]), form.name, "has the wrong shape");
  }
  require(buffer.data != nullptr || count_of(buffer.shape) == 0, form.name, "has no memory");
  if (is_field(buffer)) {
    const Buffer* primal = arrays_[buffer.label % kRoleStride];
    const bool alike = primal != nullptr && std::ranges::equal(primal->shape.last(3), own);
    require(alike, form.name, "is not shaped like its derivative");
  } else {
    const char number = static_cast<char>('0' + static_cast<int>(task));
    const bool offered = std::string_view(form.tasks).find(number) != std::string_view::npos;
    require(offered, form.name, "is no result of this task");
  }
}

void Call::check_combinations() const {
  require(has(Field::kSteps) || !has(Field::kSlot), "slot", "needs steps");
  require(has(Field::kSteps) || has(Field::kF) || !continuous, "steps", "is missing");
  require(has(Field::kF) == has(Field::kW), "F and W", "go together");
  require(continuous || !(linear || has(Field::kF)), "F and ramp", "need continuous time");
  require(has(Field::kNoise) || task != Task::kSimulate, "noise", "is missing");
  require(has(Field::kCarriedMean) == has(Field::kCarriedCov), "carried arrays", "go together");
  require(!has(Field::kCarriedMean) || task == Task::kFilter, "carried arrays", "need the filter");
  if (!has(Role::kSlope) && !has(Role::kSeed)) return;
  require(has(Field::kNoise) ? task == Task::kMeans : task <= Task::kFilter, "task",
          "has no gradient");
  require(!wants(Field::kNoise), "noise", "has no slope");
  if (task == Task::kFilter) {
    require(unknowns == 0 && !has(Field::kCarriedMean), "filter",
            "has no gradient from this start");
    for (int output = static_cast<int>(Output::kMean); output < kOutputs; output++) {
      const auto name = static_cast<Output>(output);
      require(!wants(name), "gradient", "comes with no moments");
      require(name <= Output::kStandardised || !has_seed(name), kOutputForms[output].name,
              "has no gradient");
    }
  }
  require(!wants(Output::kMean) && !wants(Output::kCov), "gradient", "comes with no moments");
  require(!has(Role::kTangent) || find(Role::kSeed, Output::kCov) == nullptr, "cov",
          "has no second derivative");
}

int64_t Call::offset(const Buffer& buffer, int64_t path) const {
  int64_t place = 0, step = count_of(buffer.shape.last(3));
  for (size_t axis = paths.size(); axis-- > 0 && path > 0; path /= paths[axis]) {
    if (buffer.shape[axis] > 1) place += path % paths[axis] * step;
    step *= buffer.shape[axis];
  }
  return place;
}

bool Call::same_model(int64_t one, int64_t other) const {
  return std::ranges::all_of(arrays_, [&](const Buffer* buffer) {
    if (buffer == nullptr || role_of(*buffer) > Role::kTangent) return true;
    const auto field = static_cast<Field>(buffer->label % kRoleStride);
    const bool of_gaps =
        field == Field::kObserved || field == Field::kReset || field == Field::kInserted;
    return is_own(field) || of_gaps || offset(*buffer, one) == offset(*buffer, other);
  });
}

Slice Call::slice_of(const Buffer& buffer, int64_t path) const {
  const auto own = buffer.shape.last(3);
  return {.data = static_cast<char*>(buffer.data) + offset(buffer, path) * bytes_of(buffer.type),
          .type = buffer.type,
          .present = true,
          .a = static_cast<int>(own[1]),
          .b = static_cast<int>(own[2]),
          .rows = own[0],
          .row_step = own[0] > 1 ? own[1] * own[2] : 0,
          .a_step = own[1] > 1 ? own[2] : 0};
}

}  // namespace jaxfuse
