#include "base/threads.h"

#include <algorithm>
#include <exception>
#include <system_error>
#include <thread>
#include <vector>

#ifdef __linux__
#include <sched.h>
#endif
#ifdef __SSE2__
#include <xmmintrin.h>
#endif

namespace jaxfuse {
namespace {

// The columns of diffuse states decay for ever, and on x86 subnormal numbers are very slow.
class FlushToZero {
 public:
#ifdef __SSE2__
  FlushToZero() { _mm_setcsr(before_ | kFlushBits); }
  ~FlushToZero() { _mm_setcsr(before_); }

 private:
  static constexpr unsigned kFlushBits = 0x8040;
  unsigned before_ = _mm_getcsr();
#endif
};

}  // namespace

int usable_cores() {
#ifdef __linux__
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) return CPU_COUNT(&allowed);
#endif
  return std::max(1, static_cast<int>(std::thread::hardware_concurrency()));
}

void in_threads(int count, const std::function<void(int, int)>& work) {
  std::vector<std::exception_ptr> failures(count);
  std::atomic<int> started = 0;
  const auto guarded = [&](int worker) {
    while (started.load() == 0) std::this_thread::yield();
    [[maybe_unused]] const FlushToZero flush;
    try {
      work(worker, started.load());
    } catch (...) {
      failures[worker] = std::current_exception();
    }
  };
  std::vector<std::thread> others;
  others.reserve(count - 1);
  for (int worker = 1; worker < count; worker++) {
    try {
      others.emplace_back(guarded, worker);
    } catch (const std::exception&) {
      break;
    }
  }
  started.store(1 + static_cast<int>(others.size()));
  guarded(0);
  for (std::thread& other : others) other.join();
  for (const std::exception_ptr& failure : failures) {
    if (failure) std::rethrow_exception(failure);
  }
}

void Relay::run(int64_t items, int workers, bool reverse) const {
  std::atomic<int64_t> turn = 0;
  std::atomic<bool> abandoned = false;
  const auto work = [&](int worker, int count) {
    for (int64_t place = 0; place < items; place++) {
      const int64_t item = reverse ? items - 1 - place : place;
      if (item % count != worker) continue;
      prepare(worker, item);
      while (turn.load(std::memory_order_acquire) != place) {
        if (abandoned.load()) return;
        std::this_thread::yield();
      }
      in_turn(worker, item);
      turn.store(place + 1, std::memory_order_release);
      if (finish) finish(worker, item);
    }
  };
  if (workers == 1) return work(0, 1);
  in_threads(workers, [&](int worker, int count) {
    try {
      work(worker, count);
    } catch (...) {
      abandoned.store(true);
      throw;
    }
  });
}

}  // namespace jaxfuse
