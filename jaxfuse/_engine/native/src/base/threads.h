// Threads. A call borrows idle ones of the kernel's own, so it never waits on anyone else's pool.
#pragma once

#include <functional>

namespace jaxfuse {

// How many cores this process may use.
int usable_cores();

// Runs work(0) ... work(count - 1) side by side if it can, with subnormal numbers flushed to zero
// as XLA does. The first exception is thrown again here. If there are too few threads to be had,
// `count` falls before any work begins, and `work` is told the final one.
void in_threads(int count, const std::function<void(int worker, int count)>& work);

// One turn of a busy wait. It leaves the core to its twin at first, and then to any other thread.
void rest(int tries);

}  // namespace jaxfuse
