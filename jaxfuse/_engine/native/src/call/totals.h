// The slopes of a call, summed in double over the paths that share an array.
#pragma once

#include <vector>

#include "call/tile.h"

namespace jaxfuse {

class Totals {
 public:
  Totals(const Call& call, int workers);

  Sums sums(int worker);
  // Adds up what the workers have, into the call's arrays.
  void write() const;

 private:
  const Call& call_;
  // A copy for each worker, or one for all where no two paths meet in it.
  std::array<std::vector<std::vector<double>>, kFields> copies_;
};

// Puts NaN in every slope that this path has a part in.
void mark_slopes(const Call& call, int64_t path, const Sums& sums);

}  // namespace jaxfuse
