#include "base/relay.h"

#include <atomic>
#include <chrono>

#include "base/threads.h"

namespace jaxfuse {
namespace {

using Clock = std::chrono::steady_clock;
constexpr auto kPatience = std::chrono::microseconds(30);
constexpr int kMostStalls = 3;

struct alignas(128) Counter {
  std::atomic<int64_t> count = 0;
};

class Race {
 public:
  Race(const Relay& relay, int64_t items, bool reverse)
      : relay_(relay), items_(items), reverse_(reverse) {}

  void run(int worker, int workers) {
    try {
      for (int64_t place = 0; (place = claim(worker, workers)) >= 0 && carry(worker, place);) {
      }
    } catch (...) {
      abandoned_.count = 1;
      throw;
    }
  }

 private:
  int64_t item_at(int64_t place) const { return reverse_ ? items_ - 1 - place : place; }
  bool is_abandoned() const { return abandoned_.count.load(std::memory_order_relaxed) != 0; }

  // The worker's next place in the order, or -1.
  int64_t claim(int worker, int workers) {
    const Clock::time_point since = Clock::now();
    for (int tries = 0; !is_abandoned(); rest(tries++)) {
      int64_t place = claimed_.count.load();
      const bool alone = stalls_.count.load() >= kMostStalls;
      if (place >= items_ || (alone && worker != 0)) break;
      const bool own = item_at(place) % workers == worker;
      const bool left = !own && worker == 0 && (alone || Clock::now() - since > kPatience);
      if ((own || left) && claimed_.count.compare_exchange_strong(place, place + 1)) return place;
    }
    return -1;
  }

  // A wait that is far longer than the work means that a thread has lost its core.
  bool carry(int worker, int64_t place) {
    const Clock::time_point start = Clock::now();
    Clock::duration waited{};
    const auto in_turn = [&](Counter& turn, const Relay::Leg& leg) {
      const Clock::time_point since = Clock::now();
      for (int tries = 0; turn.count.load(std::memory_order_acquire) != place; rest(tries++)) {
        if (is_abandoned()) return false;
      }
      waited += Clock::now() - since;
      leg(worker, item_at(place));
      turn.count.store(place + 1, std::memory_order_release);
      return true;
    };
    relay_.prepare(worker, item_at(place));
    if (!in_turn(first_, relay_.in_turn)) return false;
    if (relay_.finish_in_turn && !in_turn(second_, relay_.finish)) return false;
    if (relay_.finish && !relay_.finish_in_turn) relay_.finish(worker, item_at(place));
    if (waited > kPatience + 8 * (Clock::now() - start - waited)) stalls_.count++;
    return true;
  }

  Counter claimed_, first_, second_, stalls_, abandoned_;
  const Relay& relay_;
  const int64_t items_;
  const bool reverse_;
};

}  // namespace

void Relay::run(int64_t items, int workers, bool reverse) const {
  Race race(*this, items, reverse);
  if (workers == 1) return race.run(0, 1);
  in_threads(workers, [&](int worker, int count) { race.run(worker, count); });
}

}  // namespace jaxfuse
