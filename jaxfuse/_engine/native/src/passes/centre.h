// Once δ is estimated, the members' columns take that estimate in, and the diffuse columns come to
// multiply white noise. The passes are linear in the columns, so the change can be made at any row.
#pragma once

#include "passes/diffuse.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

template <class A>
class Centring {
 public:
  using T = typename A::T;

  JAXFUSE_APART Centring(const Setting<A>& setting, const Unknowns<T>& unknowns, Arena& arena)
      : s_(setting), a_(setting.a), own_(setting.columns.own()), diffuse_(setting.columns.diffuse),
        mixing_(
            a_.view(arena.zeros<T>((own_ + diffuse_) * a_.stride()), own_ + diffuse_, diffuse_)) {
    for (int k = 0; k < diffuse_; k++) mixing_(own_ + k, k) = 1.0;
    unknowns.substitute(mixing_);
    unknowns.whiten(mixing_);
  }

  JAXFUSE_INLINE void apply(T* mean, T* spare) const {
    T* const Z = mean + own_ * a_.stride();
    a_.copy(spare, Z, diffuse_);
    a_.clear(Z, diffuse_);
    a_.add_mixed(mean, mixing_, spare);
  }

  // For a chunk that the filter has been through. Returns each member's sum of squares.
  JAXFUSE_APART T* apply(const Chunk<T>& chunk, bool with_means, Arena& arena) const {
    const ptrdiff_t m = s_.call.channels;
    T *const squares = arena.take<T>(s_.columns.members), *const spare = arena.take<T>(a_.square());
    T* const z = arena.zeros<T>(a_.stride());
    std::copy_n(chunk.squares, s_.columns.members, squares);
    for (int t = 0; t < chunk.count; t++) {
      if (with_means) apply(chunk.filtered[t], spare);
      for (int j = 0; j < chunk.rows[t].sensor->count; j++) {
        T* const innovations = chunk.innovations[t] + j;
        for (int k = 0; k < diffuse_; k++) z[k] = std::exchange(innovations[(own_ + k) * m], 0.0);
        for (int c = 0; c < mixing_.rows; c++) innovations[c * m] += a_.dot(&mixing_(c, 0), z);
        for (int c = 0; c < s_.columns.members; c++) {
          squares[c] += chunk.rows[t].gains->weights[j] * innovations[c * m] * innovations[c * m];
        }
      }
    }
    return squares;
  }

 private:
  const Setting<A>& s_;
  const A a_;
  const int own_, diffuse_;
  const Matrix<T> mixing_;  // What each new column takes of each old diffuse one.
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
