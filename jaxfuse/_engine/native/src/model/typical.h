// A rough variance for each entry of the state. These affect rounding alone, never a result.
#pragma once

#include <mutex>
#include <optional>
#include <vector>

#include "call/call.h"

namespace jaxfuse {

struct Typical {
  Typical(const Call& call, int64_t path);

  // From one step's noise, directly or through other states. Zero if none arrives.
  std::vector<double> noise;
  // The same, or failing that what one reading could tell. Zero if neither says anything.
  std::vector<double> variance;
};

// Works them out when they are first asked for, which is seldom.
class LazyTypical {
 public:
  LazyTypical(const Call& call, int64_t path) : call_(call), path_(path) {}
  const Typical& operator()() const;

 private:
  const Call& call_;
  int64_t path_;
  mutable std::mutex lock_;
  mutable std::optional<Typical> typical_;
};

}  // namespace jaxfuse
