#include "base/threads.h"

#include <pthread.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>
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

// A thread that sleeps between errands. It lives as long as the process does.
class Helper {
 public:
  using Errand = std::function<void()>;

  Helper() : thread_([this] { serve(); }) {}

  void start(const Errand& errand) {
    keep_off_this_core();
    const std::scoped_lock guard(lock_);
    busy_.store(true);
    errand_.store(&errand);
    wake_.notify_one();
  }
  // An errand that the helper has not begun by now is done here.
  void finish() {
    if (const Errand* errand = errand_.exchange(nullptr)) return (*errand)();
    const auto is_done = [&] { return !busy_.load(); };
    if (spin_until(is_done)) return;
    std::unique_lock guard(lock_);
    done_.wait(guard, is_done);
  }

 private:
  // A sleeping thread takes about as long as this to wake.
  template <class Condition>
  static bool spin_until(Condition condition) {
    const auto end = std::chrono::steady_clock::now() + std::chrono::microseconds(200);
    for (int tries = 0; !condition() && std::chrono::steady_clock::now() < end; tries++)
      rest(tries);
    return condition();
  }

  [[noreturn]] void serve() {
    const auto has_errand = [&] { return errand_.load() != nullptr; };
    while (true) {
      if (!spin_until(has_errand)) {
        std::unique_lock guard(lock_);
        wake_.wait(guard, has_errand);
      }
      const Errand* errand = errand_.exchange(nullptr);
      if (errand == nullptr) continue;
      (*errand)();
      const std::scoped_lock guard(lock_);
      busy_.store(false);
      done_.notify_one();
    }
  }

  // Linux may queue a thread behind the one that woke it, for milliseconds, beside an idle core.
  void keep_off_this_core() {
#ifdef __linux__
    cpu_set_t others;
    const int here = sched_getcpu();
    if (here < 0 || here >= CPU_SETSIZE || sched_getaffinity(0, sizeof others, &others) != 0)
      return;
    if (CPU_COUNT(&others) > 1) CPU_CLR(here, &others);
    pthread_setaffinity_np(thread_.native_handle(), sizeof others, &others);
#endif
  }

  std::atomic<const Errand*> errand_ = nullptr;
  std::atomic<bool> busy_ = false;
  std::mutex lock_;
  std::condition_variable wake_, done_;
  std::thread thread_;
};

// Each helper that there may be, and whether a call has it. A forked process has none of them.
struct Post {
  std::atomic<bool> taken;
  Helper* helper;
};
std::array<Post, 256> posts;

Post* borrow() {
  static const int forgets = pthread_atfork(nullptr, nullptr, [] {
    for (Post& post : posts) {
      post.helper = nullptr;
      post.taken = false;
    }
  });
  for (Post& post : posts) {
    if (forgets != 0 || post.taken.exchange(true)) continue;
    try {
      if (post.helper == nullptr) post.helper = new Helper;
      return &post;
    } catch (const std::exception&) {
      post.taken = false;
      break;
    }
  }
  return nullptr;
}

}  // namespace

void rest([[maybe_unused]] int tries) {
#ifdef __SSE2__
  if (tries < 2000) return _mm_pause();
#endif
  std::this_thread::yield();
}

int usable_cores() {
#ifdef __linux__
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) return CPU_COUNT(&allowed);
#endif
  return std::max(1, static_cast<int>(std::thread::hardware_concurrency()));
}

void in_threads(int count, const std::function<void(int, int)>& work) {
  std::vector<std::exception_ptr> failures(count);
  std::vector<Post*> borrowed;
  borrowed.reserve(count - 1);
  const auto guarded = [&](int worker) {
    [[maybe_unused]] const FlushToZero flush;
    try {
      work(worker, 1 + static_cast<int>(borrowed.size()));
    } catch (...) {
      failures[worker] = std::current_exception();
    }
  };
  std::vector<Helper::Errand> errands;
  for (int worker = 1; worker < count; worker++)
    errands.emplace_back([&guarded, worker] { guarded(worker); });
  while (borrowed.size() < errands.size()) {
    Post* post = borrow();
    if (post == nullptr) break;
    borrowed.push_back(post);
  }
  for (size_t i = 0; i < borrowed.size(); i++) borrowed[i]->helper->start(errands[i]);
  guarded(0);
  for (Post* post : borrowed) {
    post->helper->finish();
    post->taken = false;
  }
  for (const std::exception_ptr& failure : failures) {
    if (failure) std::rethrow_exception(failure);
  }
}

}  // namespace jaxfuse
