#include "base/arena.h"

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdint>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace jaxfuse {
namespace {

constexpr size_t kBlockBytes = size_t{1} << 20;
constexpr std::align_val_t kPage{4096};

// The blocks that are kept between calls. It has no lock, which a fork could leave held.
std::array<std::atomic<char*>, 32> pool;

char* acquire(size_t bytes) {
  for (auto& slot : pool) {
    if (bytes != kBlockBytes || slot.load(std::memory_order_relaxed) == nullptr) continue;
    if (char* block = slot.exchange(nullptr)) return block;
  }
  char* block = static_cast<char*>(::operator new(bytes, kPage));
  prefer_large_pages(block, bytes);
  return block;
}

void release(char* block, size_t bytes) {
  for (auto& slot : pool) {
    char* empty = nullptr;
    if (bytes != kBlockBytes || slot.load(std::memory_order_relaxed) != nullptr) continue;
    if (slot.compare_exchange_strong(empty, block)) return;
  }
  ASAN_UNPOISON_MEMORY_REGION(block, bytes);
  ::operator delete(block, kPage);
}

}  // namespace

void prefer_large_pages([[maybe_unused]] void* start, [[maybe_unused]] size_t bytes) {
#ifdef __linux__
  constexpr size_t kSmall = 4096, kWorthwhile = size_t{4} << 20;
  const size_t skipped = -reinterpret_cast<uintptr_t>(start) % kSmall;
  if (bytes >= kWorthwhile) {
    madvise(static_cast<char*>(start) + skipped, bytes - skipped, MADV_HUGEPAGE);
  }
#endif
}

Arena::~Arena() {
  for (const Block& block : blocks_) release(block.start, block.size);
}

size_t Arena::bytes_in_use() const {
  size_t total = 0;
  for (size_t i = 0; i < used_; i++) total += blocks_[i].size;
  return total - static_cast<size_t>(end_ - next_);
}

void Arena::grow(size_t bytes) {
  const auto unused = blocks_.begin() + static_cast<ptrdiff_t>(used_);
  const auto fits = [bytes](const Block& block) { return block.size >= bytes; };
  auto found = std::find_if(unused, blocks_.end(), fits);
  if (found == blocks_.end()) {
    const size_t size = std::max(bytes, kBlockBytes);
    blocks_.reserve(2 * blocks_.size() + 1);  // So that the new block cannot leak.
    found = blocks_.insert(blocks_.end(), Block{acquire(size), size});
    ASAN_POISON_MEMORY_REGION(found->start, size);
  }
  std::swap(*found, blocks_[used_]);
  next_ = blocks_[used_].start;
  end_ = next_ + blocks_[used_++].size;
}

void Arena::rewind(size_t used, char* next) {
  for (size_t i = used; i < used_; i++) {
    ASAN_POISON_MEMORY_REGION(blocks_[i].start, blocks_[i].size);
  }
  used_ = used;
  next_ = next;
  end_ = used == 0 ? nullptr : blocks_[used - 1].start + blocks_[used - 1].size;
  ASAN_POISON_MEMORY_REGION(next_, static_cast<size_t>(end_ - next_));
}

}  // namespace jaxfuse
