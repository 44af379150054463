#include "call/schedule.h"

#include <algorithm>
#include <cstdlib>
#include <string_view>

#include "base/arena.h"
#include "base/threads.h"
#include "call/totals.h"

namespace jaxfuse {

#define JAXFUSE_VARIANT(isa, arithmetic, size) \
  template <>                                  \
  std::unique_ptr<Solver> make_solver<Isa::isa, Arithmetic::arithmetic, size>(const Call&);
#include "variants.def"
#undef JAXFUSE_VARIANT

namespace {

#ifdef __x86_64__
constexpr Isa kBuilt = Isa::avx512;
#else
constexpr Isa kBuilt = Isa::baseline;
#endif

template <Isa Needed, Arithmetic Kind, int Size>
std::unique_ptr<Solver> if_suited(const Call& call, Arithmetic kind) {
  if constexpr (Needed <= kBuilt) {
    if (Needed <= best_isa() && Kind == kind && (Size == 0 || call.size <= Size)) {
      return make_solver<Needed, Kind, Size>(call);
    }
  }
  return nullptr;
}

std::unique_ptr<Solver> best_solver(const Call& call, Arithmetic kind) {
#define JAXFUSE_VARIANT(isa, arithmetic, size) \
  if (auto solver = if_suited<Isa::isa, Arithmetic::arithmetic, size>(call, kind)) return solver;
#include "variants.def"
#undef JAXFUSE_VARIANT
  throw std::logic_error("the kernel has no variant for this call");
}

// How the paths are cut. A group's members share their gaps, and each tile of them works out the
// covariances again, which matters more as the state grows.
class Plan {
 public:
  explicit Plan(const Call& call) : call_(call), groups_(count_of(call.groups)) {
    for (size_t axis = 0; axis < call.paths.size(); axis++) {
      within_.push_back(call.groups[axis] == call.paths[axis] ? 1 : call.paths[axis]);
    }
    members_ = count_of(within_);
    const int cores = call.most_threads > 0 ? call.most_threads : usable_cores();
    const int64_t widest = std::clamp(8 * call.size, 16, 128);
    tiles_each_ = (members_ + widest - 1) / widest;
    // A rough count of nanoseconds. A thread takes some tens of microseconds to start.
    const double n = call.size, m = call.channels, rows = static_cast<double>(call.rows);
    const double of_means = 8 + 3 * m + n * (n + m) / 8,
                 of_cov = 15 + n * n * (n + m) / 8 + 3 * n * m;
    const double work =
        rows * static_cast<double>(groups_) *
        (of_cov * static_cast<double>(tiles_each_) + of_means * static_cast<double>(members_));
    const int worthwhile =
        static_cast<int>(std::clamp(work / 2e5, 1.0, static_cast<double>(cores)));
    workers = static_cast<int>(std::min<int64_t>(worthwhile, tiles()));
    helpers = std::min(worthwhile / workers, kMostInRelay);
  }

  int workers;  // Threads that take tiles,
  int helpers;  // and threads to each tile.

  int64_t tiles() const { return groups_ * tiles_each_; }

  Tile tile(int64_t index) const {
    const int64_t group = flat(call_.groups, index / tiles_each_), part = index % tiles_each_;
    const int64_t first = part * members_ / tiles_each_, end = (part + 1) * members_ / tiles_each_;
    Tile tile{{},
              std::vector<std::atomic<int32_t>>(end - first),
              std::vector<bool>(end - first),
              part == 0,
              helpers};
    for (int64_t member = first; member < end; member++)
      tile.paths.push_back(group + flat(within_, member));
    return tile;
  }

 private:
  static constexpr int kMostInRelay = 3;  // The recursions are a third of the work, or more.

  // The index among all paths of the one at this index in a smaller shape.
  int64_t flat(const std::vector<int64_t>& shape, int64_t index) const {
    int64_t path = 0, step = 1;
    for (size_t axis = shape.size(); axis-- > 0; step *= call_.paths[axis]) {
      path += index % shape[axis] * step;
      index /= shape[axis];
    }
    return path;
  }

  const Call& call_;
  std::vector<int64_t> within_;
  int64_t groups_, members_, tiles_each_;
};

// One thread's share of a call.
class Worker {
 public:
  Worker(const Call& call, const Sums& sums) : call_(call), sums_(sums) {}

  void run(Tile& tile) {
    const int64_t first = tile.paths[0];
    if (screened_ < 0 || !call_.same_model(screened_, first))
      model_fault_ = model_fault(call_, screened_ = first);
    const int32_t of_gaps = gaps_fault(call_, first);
    std::vector<int32_t> given(tile.members());
    for (int member = 0; member < tile.members(); member++) {
      given[member] = input_fault(tile.paths[member], of_gaps);
      tile.silent[member] = given[member] != kNoFault;
      tile.faults[member] = kNoFault;
    }
    int32_t common = model_fault_ != kNoFault ? model_fault_ : of_gaps;
    if (common == kNoFault) common = in_users_rows(call_, first, solve(tile));
    for (int member = 0; member < tile.members(); member++) {
      const int32_t own = std::min(common, in_users_rows(call_, first, tile.faults[member]));
      const int32_t fault = given[member] != kNoFault ? given[member] : own;
      if (fault != kNoFault) mark_results(tile.paths[member], fault, false);
      if (call_.wants(Output::kFault))
        call_.slice(Role::kResult, Output::kFault, tile.paths[member]).whole(0) = fault;
      // Bad input has no slope, and leaves the other paths theirs. But no slope may be left out
      // because its digits ran out.
      if (has_cause(fault, Cause::kPrecision) || has_cause(fault, Cause::kOverflow)) {
        mark_slopes(call_, tile.paths[member], sums_);
      }
    }
    if (common != kNoFault && tile.leads) mark_results(first, common, true);
  }

 private:
  int32_t input_fault(int64_t path, int32_t of_gaps) const {
    if (model_fault_ != kNoFault) return model_fault_;
    const int32_t own = std::min(of_gaps, readings_fault(call_, path));
    const Slice earlier = call_.given(Field::kFault, path);
    return own != kNoFault || !earlier ? in_users_rows(call_, path, own) : earlier.whole(0);
  }

  // Returns the fault of the whole tile.
  int32_t solve(Tile& tile) {
    if (call_.task == Task::kFilter) return solve(tile, Part::kMeans, call_.has(Role::kTangent));
    const auto seeded = [&](Output output) { return call_.find(Role::kSeed, output) != nullptr; };
    int32_t fault = kNoFault;
    if (!seeded(Output::kCov) || seeded(Output::kMean) || seeded(Output::kLogLikelihood)) {
      fault = solve(tile, Part::kMeans, call_.has(Role::kTangent));
    }
    const bool alive = has_survivors(call_, tile);
    if (fault != kNoFault || !seeded(Output::kCov) || !tile.leads || !alive) return fault;
    return solve(tile, Part::kCovariances, true);
  }

  int32_t solve(Tile& tile, Part part, bool with_tangents) {
    int32_t fault = kNoFault;
    using enum Arithmetic;
    for (const Arithmetic kind : with_tangents ? std::array{dual, wide_dual, longest_dual}
                                               : std::array{plain, wide, longest}) {
      if ((kind == longest || kind == longest_dual) && !has_cause(fault, Cause::kPrecision)) break;
      auto& solver = solvers_[static_cast<int>(kind)];
      if (!solver) solver = best_solver(call_, kind);
      for (int member = 0; member < tile.members(); member++) {
        if (!tile.silent[member]) tile.faults[member] = kNoFault;
      }
      try {
        while (!solver->solve(tile, part, sums_)) {
          for (int member = 0; member < tile.members(); member++) {
            tile.silent[member] = tile.silent[member] || tile.faults[member] != kNoFault;
          }
          if (std::ranges::count(tile.silent, false) == 0) break;
        }
        return kNoFault;
      } catch (const Trouble& trouble) {
        fault = trouble.fault;
      }
    }
    return fault;
  }

  void mark_results(int64_t path, int32_t fault, bool shared) const {
    for (int output = 1; output < kOutputs; output++) {
      if (is_shared(static_cast<Output>(output)) != shared) continue;
      fill_with_fault(call_.slice(Role::kResult, output, path), fault);
    }
  }

  const Call& call_;
  const Sums sums_;
  std::array<std::unique_ptr<Solver>, 6> solvers_;
  int64_t screened_ = -1;
  int32_t model_fault_ = kNoFault;
};

Isa detected_isa() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return Isa::baseline;
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                    __builtin_cpu_supports("avx512dq");
  return wide ? Isa::avx512 : Isa::avx2;
#else
  return Isa::baseline;
#endif
}

}  // namespace

Isa best_isa() {
  static const Isa best = [] {
    const char* given = std::getenv("JAXFUSE_ISA");
    const std::string_view name = given == nullptr ? "" : given;
    return std::min(detected_isa(), name == "baseline" ? Isa::baseline
                                    : name == "avx2"   ? Isa::avx2
                                                       : Isa::avx512);
  }();
  return best;
}

void run_call(const Call& call) {
  if (count_of(call.paths) == 0) return Totals(call, 1).write();
  for (int output = 0; output < kOutputs; output++) {
    const Buffer* buffer = call.find(Role::kResult, output);
    if (buffer != nullptr)
      prefer_large_pages(buffer->data, count_of(buffer->shape) * bytes_of(buffer->type));
  }
  const Plan plan(call);
  Totals totals(call, plan.workers);
  // Slopes are summed in a fixed order, so that a gradient is the same from one call to the next.
  const bool in_order = call.has(Role::kSlope);
  std::atomic<int64_t> next = 0;
  in_threads(plan.workers, [&](int index, int count) {
    Worker worker(call, totals.sums(index));
    const int64_t end = in_order ? (index + 1) * plan.tiles() / count : plan.tiles();
    const int64_t stride = std::max<int64_t>(1, plan.tiles() / (int64_t{16} * count));
    for (int64_t first = in_order ? index * plan.tiles() / count : next.fetch_add(stride);
         first < end; first = in_order ? first + stride : next.fetch_add(stride)) {
      for (int64_t place = first; place < std::min(first + stride, end); place++) {
        Tile tile = plan.tile(place);
        worker.run(tile);
      }
    }
  });
  totals.write();
}

}  // namespace jaxfuse
