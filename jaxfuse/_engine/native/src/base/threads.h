// Threads. A call borrows idle ones of the kernel's own, so it never waits on anyone else's pool.
#pragma once

#include <cstdint>
#include <functional>

namespace jaxfuse {

// How many cores this process may use.
int usable_cores();

// Runs work(0) ... work(count - 1) side by side, with subnormal numbers flushed to zero as XLA
// does. The first exception is thrown again here. If there are too few threads to be had, `count`
// falls before any work begins, and `work` is told the final one.
void in_threads(int count, const std::function<void(int worker, int count)>& work);

// Items that are prepared and finished side by side, but take one step strictly in turn.
struct Relay {
  using Leg = std::function<void(int worker, int64_t item)>;
  Leg prepare, in_turn, finish;
  bool finish_in_turn = false;  // Whether they also finish one at a time, in order.

  // Item i goes to worker i modulo `workers`, in either direction.
  void run(int64_t items, int workers, bool reverse) const;
};

}  // namespace jaxfuse
