// One line of variants.def, which the build names by JAXFUSE_ARITHMETIC and JAXFUSE_SIZE.
#include <tuple>

#include "passes/solver.h"

namespace jaxfuse {

template <>
std::unique_ptr<Solver> make_solver<Isa::JAXFUSE_ISA, Arithmetic::JAXFUSE_ARITHMETIC, JAXFUSE_SIZE>(
    const Call& call) {
  using Numbers =
      std::tuple<double, Wide<double>, Long, Dual<double>, Dual<Wide<double>>, Dual<Long>>;
  using T = std::tuple_element_t<static_cast<size_t>(Arithmetic::JAXFUSE_ARITHMETIC), Numbers>;
  return std::make_unique<TileSolver<Algebra<T, JAXFUSE_SIZE>>>(call);
}

}  // namespace jaxfuse
