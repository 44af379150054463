// Items that are prepared and finished side by side, but take one step strictly in turn.
#pragma once

#include <cstdint>
#include <functional>

namespace jaxfuse {

struct Relay {
  using Leg = std::function<void(int worker, int64_t item)>;
  Leg prepare, in_turn, finish;
  bool finish_in_turn = false;  // Whether they also finish one at a time, in order.

  // Item i goes to worker i modulo `workers` in either direction, so that it stays in one cache.
  // But worker 0 takes any that is left waiting, and all the rest if the cores prove to be busy.
  void run(int64_t items, int workers, bool reverse) const;
};

}  // namespace jaxfuse
