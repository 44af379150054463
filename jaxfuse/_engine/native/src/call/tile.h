// A tile: paths that share their model and their gaps, and so run on one set of covariances.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <vector>

#include "call/call.h"
#include "call/faults.h"

namespace jaxfuse {

struct Tile {
  std::vector<int64_t> paths;                // The flat index of each member.
  std::vector<std::atomic<int32_t>> faults;  // The earliest of each.
  std::vector<bool> silent;                  // Members that run on zeros, since they have failed.
  bool leads = true;                         // Whether it writes what its whole group shares.
  int threads = 1;

  int members() const { return static_cast<int>(paths.size()); }
  void fail(int member, Cause cause, int64_t row) {
    const int32_t fault = fault_at(cause, row);
    for (int32_t seen = faults[member]; fault < seen;) {
      if (faults[member].compare_exchange_weak(seen, fault)) break;
    }
  }
};

// Whether the tile's covariances may belong to a path that has not failed, and so have slopes.
inline bool has_survivors(const Call& call, const Tile& tile) {
  return std::ranges::count(tile.silent, false) > 0 || count_of(call.paths) > count_of(call.groups);
}

// Where one thread sums each field's slopes, laid out as the call's array is.
using Sums = std::array<double*, kFields>;

// A gradient takes a run for its means and its log-likelihood, and one for its covariances.
enum class Part : uint8_t { kMeans, kCovariances };

// The formulas, for one kind of number and one instruction set. It serves one thread.
class Solver {
 public:
  virtual ~Solver() = default;
  // Writes the tile's results, or adds to `sums`. It throws Trouble before it adds anything.
  // It returns false, having added nothing, if a member failed that has to be silenced first.
  virtual bool solve(Tile& tile, Part part, const Sums& sums) = 0;
};

enum class Isa : uint8_t { baseline, avx2, avx512 };
enum class Arithmetic : uint8_t { plain, wide, longest, dual, wide_dual, longest_dual };

// One for each line of variants.def. A Size of zero takes any number of states.
template <Isa, Arithmetic, int Size>
std::unique_ptr<Solver> make_solver(const Call& call);

}  // namespace jaxfuse
