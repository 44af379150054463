// All that the passes over one tile share.
#pragma once

#include "model/prior.h"
#include "passes/chunk.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// What is worked out from a model and its steps. Tiles that have the same ones share it.
template <class A>
struct Model {
  JAXFUSE_APART Model(const Call& call, int64_t path)
      : system(call, path, arena), typical(call, path), judge(call, typical), prior(system, arena),
        steps(system, arena), sensors(system, judge) {}

  Arena arena;
  const System<A> system;
  const LazyTypical typical;
  const Judge<A> judge;
  const Prior<A> prior;
  const Steps<A> steps;
  const Sensors<A> sensors;
};

template <class A>
struct Setting {
  using T = typename A::T;

  const Call& call;
  const A a;
  const Model<A>& model;
  Tile& tile;
  Part part;
  Columns columns;

  bool is_last(int64_t row) const { return row + 1 == call.rows; }
  // Whether a total's accumulator starts as minus the error of a reading in the first row.
  bool starts_at_baseline(int channel) const {
    return call.task != Task::kSimulate && call.kinds[channel] == Kind::kTotal &&
           call.given(Field::kObserved, tile.paths[0]).flag(0, channel);
  }
  // The prior covariance of (x, z). A diffuse state gets a typical variance. That changes no
  // result, since its mean is unknown anyway, and lets exact readings of it be processed like
  // others.
  JAXFUSE_APART void first_cov(T* cov) const {
    a.copy(cov, model.prior.cov, a.n());
    for (int i = 0; i < call.size; i++) {
      T& variance = cov[i * a.stride() + i];
      if (call.diffuse[i] && columns.diffuse > 0) {
        const double typical = model.typical().variance[i];
        variance = typical > 0 ? typical : 1;
      }
      if (i >= call.states && starts_at_baseline(call.summed[i - call.states])) {
        const T error = model.system.error(0, call.summed[i - call.states]);
        variance += error * error;
      }
    }
  }
  Reader<T> own(Field field, int member) const { return {call, field, tile.paths[member]}; }
  Slice result(Output output, int member) const {
    return call.slice(Role::kResult, output, tile.paths[member]);
  }
  // A result that the whole group shares is left to one of its tiles.
  Slice shared(Output output) const { return tile.leads ? result(output, 0) : Slice{}; }
  Slice seed(Output output, int member) const {
    return call.slice(Role::kSeed, output, tile.paths[member]);
  }
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
