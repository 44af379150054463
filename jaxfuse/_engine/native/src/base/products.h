// Matrix products in tiles that fit the vector registers.
#pragma once

#include <algorithm>

#include "base/packs.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// The terms of a product's sums: all up to a count that is compiled in or not, or those of a list.
template <int Count>
struct FixedTerms {
  template <class Visit>
  JAXFUSE_INLINE void each(Visit visit) const {
    JAXFUSE_UNROLL
    for (int k = 0; k < Count; k++) visit(k);
  }
};
struct AllTerms {
  int count;
  template <class Visit>
  JAXFUSE_INLINE void each(Visit visit) const {
    for (int k = 0; k < count; k++) visit(k);
  }
};
struct SomeTerms {
  int count;
  const int* list;
  template <class Visit>
  JAXFUSE_INLINE void each(Visit visit) const {
    for (int place = 0; place < count; place++) visit(list[place]);
  }
};

// out = base + scale left right. All but `left` have rows of `stride` numbers. A null base is zero,
// and `out` may be the base.
template <class T, int Span>
struct Product {
  using P = Packs<T, Span>;
  // The tile that keeps most registers busy.
  static constexpr int kRows = Compound<T> ? 2 : kWidth == 8 ? 8 : 4;
  static constexpr int kPacks = Compound<T> ? 1 : kWidth == 8 ? 2 : 3;

  T* out;
  const T* base;
  double scale;
  const T* left;
  ptrdiff_t left_row, left_term;
  const T* right;
  ptrdiff_t stride;

  template <int Rows, int Wide, class Terms>
  JAXFUSE_INLINE void tile(Terms terms, int row, int pack) const {
    typename P::Pack sums[Rows][Wide] = {};
    const T* own = left + row * left_row;
    const T* across = right + pack * Span;
    terms.each([&](int k) __attribute__((always_inline)) {
      typename P::Pack line[Wide];
      JAXFUSE_UNROLL
      for (int v = 0; v < Wide; v++) line[v] = P::load(across + k * stride + v * Span);
      JAXFUSE_UNROLL
      for (int i = 0; i < Rows; i++) {
        const auto factor = P::splat(own[i * left_row + k * left_term]);
        JAXFUSE_UNROLL
        for (int v = 0; v < Wide; v++) sums[i][v] += factor * line[v];
      }
    });
    T* const to = out + row * stride + pack * Span;
    const T* const from = base ? base + row * stride + pack * Span : nullptr;
    const auto factor = P::splat(scale);
    const ptrdiff_t step = stride;
    JAXFUSE_UNROLL
    for (int i = 0; i < Rows; i++) {
      JAXFUSE_UNROLL
      for (int v = 0; v < Wide; v++) {
        const ptrdiff_t at = i * step + v * Span;
        P::store(to + at, from ? P::load(from + at) + factor * sums[i][v] : factor * sums[i][v]);
      }
    }
  }

  // The rows from `row` up to `end`, `Wide` packs across.
  template <int Wide, int Rows = kRows, class Terms>
  JAXFUSE_INLINE void panel(Terms terms, int row, int end, int pack) const {
    for (; row + Rows <= end; row += Rows) tile<Rows, Wide>(terms, row, pack);
    if constexpr (Rows == 4) {
      if (end - row == 3) return tile<3, Wide>(terms, row, pack);
    }
    if constexpr (Rows > 1) panel<Wide, Rows / 2>(terms, row, end, pack);
  }

  // Those rows, from `pack` up to `packs`. With `lower`, tiles above the diagonal are left out.
  template <int Wide = kPacks, class Terms>
  JAXFUSE_INLINE void span(Terms terms, int row, int end, int pack, int packs, bool lower) const {
    for (; pack + Wide <= packs; pack += Wide) {
      panel<Wide>(terms, lower ? std::max(row, pack * Span) : row, end, pack);
    }
    if constexpr (Wide > 1) span<Wide - 1>(terms, row, end, pack, packs, lower);
  }

  template <class Terms>
  JAXFUSE_APART void run(Terms terms, int row, int end, int pack, int packs, bool lower) const {
    const Product local = *this;  // The stores cannot then change its fields.
    local.span(terms, row, end, pack, packs, lower);
  }
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
