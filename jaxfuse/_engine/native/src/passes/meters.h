// Which reading of a total each row counts from, and which readings only set a baseline.
#pragma once

#include "passes/chunk.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

class Meters {
 public:
  // Notes where each meter stands at the start of each chunk of this many rows.
  JAXFUSE_APART Meters(const Call& call, int64_t path, int length, Arena& arena)
      : call_(call), observed_(call.given(Field::kObserved, path)),
        reset_(call.given(Field::kReset, path)), length_(length) {
    if (call.task == Task::kSimulate || std::ranges::count(call.kinds, Kind::kTotal) == 0) return;
    starts_ = arena.take<State>((call.rows / length + 1) * call.channels);
    for (int j = 0; j < call.channels; j++) {
      State state;
      for (int64_t first = 0; first < call.rows && call.kinds[j] == Kind::kTotal; first += length) {
        starts_[first / length * call.channels + j] = state;
        for (int64_t row = first; row < std::min(first + length, call.rows); row++)
          pass(state, row, j);
      }
    }
  }

  explicit operator bool() const { return starts_ != nullptr; }

  // Fills in a chunk's `used` and `baselines`. Returns whether each of its rows, and the one after
  // them, restarts each channel.
  template <class T>
  JAXFUSE_APART ByRow<uint8_t> follow(Chunk<T>& chunk, Arena& arena) const {
    const int m = call_.channels;
    const auto restarts = ByRow<uint8_t>::zeros(arena, chunk.count + 1, m);
    const ByRow<uint8_t> used(arena, chunk.count, m);
    std::copy_n(chunk.used.data, chunk.count * m, used.data);
    chunk.used.data = used.data;
    chunk.baselines = ByRow<int64_t>(arena, chunk.count, m);
    std::fill_n(chunk.baselines.data, chunk.count * m, -1);
    for (int j = 0; j < m; j++) {
      if (call_.kinds[j] != Kind::kTotal) continue;
      State state = starts_[chunk.first / length_ * m + j];
      for (int t = 0; t <= chunk.count && chunk.first + t < call_.rows; t++) {
        const int64_t before = state.last;
        const bool restart = pass(state, chunk.first + t, j);
        restarts[t][j] = restart;
        if (restart && t < chunk.count) used[t][j] = 0;
        if (!restart && t > 0 && state.last != before) chunk.baselines[t - 1][j] = before;
      }
    }
    return restarts;
  }

 private:
  struct State {
    int64_t last = -1;     // The row of the latest reading.
    bool pending = false;  // A reset that is marked at a missing entry applies to the next reading.
  };

  // Goes past a row, and says whether its reading sets a new baseline. `impute` follows a total
  // back from its first reading, which then pins a diffuse accumulator like any other.
  JAXFUSE_INLINE bool pass(State& state, int64_t row, int channel) const {
    state.pending = state.pending || reset_.flag(row, channel);
    if (!observed_.flag(row, channel)) return false;
    const bool restart = state.last < 0 ? call_.task != Task::kImpute : state.pending;
    state = {row, false};
    return restart;
  }

  const Call& call_;
  Slice observed_, reset_;
  int length_;
  State* starts_ = nullptr;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
