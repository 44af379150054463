// Scratch memory. Touching new pages costs more than the arithmetic of a small model, so blocks
// go back to a pool of bounded size, which all threads share.
#pragma once

#include <cstddef>
#include <cstring>
#include <new>
#include <type_traits>
#include <utility>
#include <vector>

#include "base/isa.h"

#if __has_include(<sanitizer/asan_interface.h>)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, size) ((void)(start), (void)(size))
#define ASAN_UNPOISON_MEMORY_REGION(start, size) ((void)(start), (void)(size))
#endif

namespace jaxfuse {

// Asks the system to back a large array with large pages.
void prefer_large_pages(void* start, size_t bytes);

// Hands out memory in order, and takes it back all at once.
class Arena {
 public:
  Arena() = default;
  Arena(const Arena&) = delete;
  Arena& operator=(const Arena&) = delete;
  ~Arena();

  // Room for `count` objects, which are not initialised.
  template <class T>
  JAXFUSE_INLINE T* take(size_t count) {
    static_assert(std::is_trivially_destructible_v<T>);
    const size_t bytes = (count * sizeof(T) + kGuard + kAlignment - 1) & ~(kAlignment - 1);
    if (bytes > static_cast<size_t>(end_ - next_)) [[unlikely]] {
      grow(bytes);
    }
    char* start = std::exchange(next_, next_ + bytes);
    ASAN_UNPOISON_MEMORY_REGION(start, count * sizeof(T));
    return reinterpret_cast<T*>(start);
  }
  template <class T>
  JAXFUSE_INLINE T* zeros(size_t count) {
    T* start = take<T>(count);
    if (count > 0) std::memset(static_cast<void*>(start), 0, count * sizeof(T));
    return start;
  }
  template <class T>
  JAXFUSE_INLINE T* make(const T& value) {
    return new (take<T>(1)) T(value);
  }

  // Takes back, when it ends, all that was handed out since it began.
  class Scope {
   public:
    explicit Scope(Arena& arena) : arena_(arena), used_(arena.used_), next_(arena.next_) {}
    Scope(const Scope&) = delete;
    Scope& operator=(const Scope&) = delete;
    ~Scope() { arena_.rewind(used_, next_); }

   private:
    Arena& arena_;
    size_t used_;
    char* next_;
  };

  void clear() { rewind(0, nullptr); }
  size_t bytes_in_use() const;

 private:
  struct Block {
    char* start;
    size_t size;
  };
  static constexpr size_t kAlignment = 64;
#ifdef __SANITIZE_ADDRESS__
  static constexpr size_t kGuard = 64;  // A poisoned gap, so that an overrun is seen.
#else
  static constexpr size_t kGuard = 0;
#endif

  void grow(size_t bytes);
  void rewind(size_t used, char* next);

  std::vector<Block> blocks_;
  size_t used_ = 0;  // How many of the blocks are in use.
  char* next_ = nullptr;
  char* end_ = nullptr;
};

}  // namespace jaxfuse
