// The distribution of x at each row before any reading: the prior, carried along by the steps.
#pragma once

#include "base/apart.h"
#include "passes/filter.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class A>
class Blind {
 public:
  using T = typename A::T;

  explicit Blind(const Setting<A>& setting) : s_(setting), call_(setting.call), a_(setting.a) {}

  // The belief at each of the chunk's rows, and then at the next chunk's first. The rows of a
  // steady stretch share their covariance.
  JAXFUSE_APART const Belief<T>* run(const Chunk<T>& chunk, const Belief<T>& first,
                                     Arena& arena) const {
    const int columns = s_.columns.all();
    Belief<T>* const beliefs = arena.take<Belief<T>>(chunk.count + 1);
    const ByRow<T> means(arena, chunk.count, columns * a_.stride());
    T* const spare = arena.take<T>(a_.square());
    const Step<T>* settled = nullptr;  // The step that has left the covariance as it was.
    beliefs[0] = first;
    drop_accumulators(first);
    for (int t = 0; t < chunk.count && !s_.is_last(chunk.first + t); t++) {
      const Step<T>* step = chunk.rows[t].step;
      const Alteration<T>* alteration = step->alteration;
      const bool revealed = alteration != nullptr && alteration->revealing != nullptr;
      if (revealed) step = alteration->parent;
      Belief<T>& next = beliefs[t + 1] = {means[t], beliefs[t].cov};
      multiply_apart(a_, next.mean, beliefs[t].mean, step->ahead.transposed, columns);
      if (chunk.shifts) a_.add(next.mean, 1.0, chunk.shifts[t], s_.columns.members);
      if (revealed) take_back_readings(next.mean, *alteration, chunk.values[t]);
      if (step != settled) {
        next.cov = arena.take<T>(a_.square());
        sandwich_apart(a_, next.cov, spare, step->ahead, beliefs[t].cov, step->flat + a_.square());
      }
      drop_accumulators(next);
      keep_in_range(next, chunk.first + t + 1);
      if (step != settled) settled = is_steady(a_, next.cov, beliefs[t].cov) ? step : nullptr;
    }
    return beliefs;
  }

 private:
  void take_back_readings(T* mean, const Alteration<T>& alteration, const T* values) const {
    for (int c = 0; c < s_.columns.members; c++) {
      for (int j = 0; j < alteration.revealing->count; j++) {
        a_.add(mean + c * a_.stride(), -values[c * call_.channels + j],
               alteration.K + j * a_.stride());
      }
    }
  }

  void drop_accumulators(const Belief<T>& belief) const {
    for (int i = call_.states; i < call_.size; i++) {
      a_.clear(belief.cov + i * a_.stride());
      for (int j = 0; j < call_.size; j++) belief.cov[j * a_.stride() + i] = 0.0;
      for (int c = 0; c < s_.columns.all(); c++) belief.mean[c * a_.stride() + i] = 0.0;
    }
  }

  // A diffuse column means the same at any scale, so one that fades is kept from underflow.
  void keep_in_range(const Belief<T>& belief, int64_t row) const {
    for (int i = 0; i < call_.states; i++) {
      if (!std::isfinite(plain(belief.cov[i * a_.stride() + i]))) {
        throw Trouble(Cause::kOverflow, row);
      }
    }
    for (int c = s_.columns.members; c < s_.columns.all(); c++) {
      T* const z = belief.mean + c * a_.stride();
      const double square = plain(a_.dot(z, z));
      if (square > 0 && square < 0x1p-400) a_.scale(z, 0x1p100, z);
    }
  }

  const Setting<A>& s_;
  const Call& call_;
  const A a_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
