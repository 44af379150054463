// Threads. Each call starts its own and joins them, so it never waits on anyone else's pool.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>

namespace jaxfuse {

// How many cores this process may use.
int usable_cores();

// Runs work(0) ... work(count - 1) side by side, with subnormal numbers flushed to zero as XLA
// does. The first exception is thrown again here. If a thread cannot be started, `count` falls
// before any work begins, and `work` is told the final one.
void in_threads(int count, const std::function<void(int worker, int count)>& work);

// Items that are prepared and finished side by side, but take one step strictly in turn.
struct Relay {
  using Leg = std::function<void(int worker, int64_t item)>;
  Leg prepare, in_turn, finish;

  // Item i goes to worker i modulo `workers`, in either direction.
  void run(int64_t items, int workers, bool reverse) const;
};

}  // namespace jaxfuse
