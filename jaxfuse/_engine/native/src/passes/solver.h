// The solver of one variant. It keeps its memory, and its model, from one tile to the next.
#pragma once

#include "passes/run.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class A>
class TileSolver final : public Solver {
 public:
  explicit TileSolver(const Call& call) : call_(call) {}

  bool solve(Tile& tile, Part part, const Sums& sums) override {
    // A run that ends in Trouble may leave slopes in its model, so it takes that with it.
    std::unique_ptr<const Model<A>> model = std::move(model_);
    if (!model || !call_.same_model(path_, tile.paths[0])) {
      model.reset();
      model = std::make_unique<const Model<A>>(call_, path_ = tile.paths[0]);
    }
    const int members = part == Part::kMeans ? tile.members() : 0;
    const bool pushed = call_.has_seed(Output::kMean) && call_.task != Task::kFilter;
    const Columns columns{members, pushed ? members : 0,
                          call_.task == Task::kSimulate ? 0 : call_.unknowns};
    const Setting<A> setting{call_, A(call_.size), *model, tile, part, columns};
    arena_.clear();
    const bool done = Run<A>(setting, desks_, arena_).solve(sums);
    model_ = std::move(model);
    return done;
  }

 private:
  const Call& call_;
  int64_t path_ = 0;
  std::unique_ptr<const Model<A>> model_;
  std::deque<Desk> desks_;
  Arena arena_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
