// The entry points for ctypes, which eager calls use.
#include <cstdio>
#include <stdexcept>

#include "call/schedule.h"

#define JAXFUSE_EXPORT extern "C" __attribute__((visibility("default")))

namespace {

enum Status : uint8_t { kDone, kRefused, kOutOfMemory };

// Each array is its label, its type, its address, its number of axes, and then its shape.
std::vector<jaxfuse::Buffer> read_buffers(std::span<const int64_t> words) {
  std::vector<jaxfuse::Buffer> buffers;
  while (!words.empty()) {
    const bool whole = words.size() >= 4 && words[3] >= 0 && words[3] <= std::ssize(words) - 4;
    if (!whole || words[1] < 0 || words[1] > static_cast<int>(jaxfuse::Type::kBool)) {
      throw std::invalid_argument("the kernel's list of arrays is damaged");
    }
    void* data = reinterpret_cast<void*>(words[2]);  // NOLINT(performance-no-int-to-ptr)
    buffers.push_back(
        {words[0], static_cast<jaxfuse::Type>(words[1]), data, words.subspan(4, words[3])});
    words = words.subspan(4 + words[3]);
  }
  return buffers;
}

}  // namespace

JAXFUSE_EXPORT const char* jaxfuse_names() { return jaxfuse::array_names(); }

JAXFUSE_EXPORT int jaxfuse_isa() { return static_cast<int>(jaxfuse::best_isa()); }

// `words` has the settings and then the arrays. A refusal's reason goes into `message`.
JAXFUSE_EXPORT int jaxfuse_run(const int64_t* words, size_t settings, size_t count, char* message,
                               size_t room) {
  try {
    if (settings > count) throw std::invalid_argument("the kernel's settings are cut short");
    const std::span<const int64_t> all(words, count);
    const std::vector<jaxfuse::Buffer> buffers = read_buffers(all.subspan(settings));
    jaxfuse::run_call(jaxfuse::Call(all.first(settings), buffers));
    return kDone;
  } catch (const std::bad_alloc&) {
    return kOutOfMemory;
  } catch (const std::exception& error) {
    std::snprintf(message, room, "%s", error.what());
    return kRefused;
  }
}
