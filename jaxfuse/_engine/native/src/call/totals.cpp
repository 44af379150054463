#include "call/totals.h"

#include <algorithm>
#include <limits>

namespace jaxfuse {

Totals::Totals(const Call& call, int workers) : call_(call) {
  for (int field = 0; field < kFields; field++) {
    const Buffer* buffer = call.find(Role::kSlope, field);
    if (buffer == nullptr) continue;
    const bool apart = std::ranges::equal(buffer->shape.first(call.paths.size()), call.paths);
    copies_[field].resize(apart ? 1 : workers);
    for (std::vector<double>& copy : copies_[field]) copy.resize(count_of(buffer->shape));
  }
}

Sums Totals::sums(int worker) {
  Sums sums{};
  for (int field = 0; field < kFields; field++) {
    if (!copies_[field].empty())
      sums[field] = copies_[field][worker % copies_[field].size()].data();
  }
  return sums;
}

void Totals::write() const {
  for (int field = 0; field < kFields; field++) {
    const Buffer* buffer = call_.find(Role::kSlope, field);
    if (buffer == nullptr) continue;
    const Slice to{.data = buffer->data, .type = buffer->type};
    for (int64_t at = 0, count = count_of(buffer->shape); at < count; at++) {
      double sum = 0;
      for (const std::vector<double>& copy : copies_[field]) sum += copy[at];
      to.set(at, sum);
    }
  }
}

void mark_slopes(const Call& call, int64_t path, const Sums& sums) {
  for (int field = 0; field < kFields; field++) {
    const Buffer* buffer = call.find(Role::kSlope, field);
    if (buffer == nullptr) continue;
    std::fill_n(sums[field] + call.offset(*buffer, path), count_of(buffer->shape.last(3)),
                std::numeric_limits<double>::quiet_NaN());
  }
}

}  // namespace jaxfuse
