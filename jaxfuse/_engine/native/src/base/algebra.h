// Vectors as long as the state, and matrices whose rows are such vectors.
//
// A vector is `stride` numbers, the last of which are zeros that fill its last pack. With a Size,
// that many states are compiled in, every loop unrolls, and a smaller model has idle states.
#pragma once

#include <bit>

#include "base/arena.h"
#include "base/matrix.h"
#include "base/products.h"

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// A square matrix with its transpose. If it is mostly zeros, `blocks` lists for each pack of its
// rows the columns that are not.
template <class T>
struct Operator {
  const T* matrix;
  const T* transposed;
  const SomeTerms* blocks;
};

template <class Number, int Size>
class Algebra {
 public:
  using T = Number;
  static constexpr int kSpan =
      Size > 0 ? std::min<int>(std::bit_ceil(unsigned{Size}), kWidth) : kWidest<T>;
  static constexpr int kPacks = (Size + kSpan - 1) / kSpan;
  using P = Packs<T, kSpan>;
  using Pack = typename P::Pack;

  explicit Algebra(int states) : n_(states), packs_((states + kSpan - 1) / kSpan) {}

  JAXFUSE_INLINE int n() const { return Size > 0 ? Size : n_; }
  JAXFUSE_INLINE int packs() const { return Size > 0 ? kPacks : packs_; }
  JAXFUSE_INLINE ptrdiff_t stride() const { return ptrdiff_t{packs()} * kSpan; }
  JAXFUSE_INLINE ptrdiff_t square() const { return n() * stride(); }
  Matrix<T> view(T* rows, int count, int columns) const { return {rows, count, columns, stride()}; }

  // Room for a vector, or a square matrix. With a Size it can live in registers.
  template <bool Square>
  class Local {
   public:
    JAXFUSE_INLINE Local(const Algebra& algebra, Arena& arena) {
      if constexpr (Size == 0) room_ = arena.take<T>(Square ? algebra.square() : algebra.stride());
    }
    JAXFUSE_INLINE operator T*() { return room_; }

   private:
    using Inline = T[std::max(1, (Square ? Size : 1) * kPacks * kSpan)];
    alignas(Size == 0 ? alignof(T*) : sizeof(Pack)) std::conditional_t<Size == 0, T*, Inline> room_;
  };
  using Vector = Local<false>;
  using Square = Local<true>;
  // Takes back the room of the Locals that are made while it lasts.
  struct NoScope {
    explicit NoScope(Arena& /*arena*/) {}
  };
  using Scope = std::conditional_t<Size == 0, Arena::Scope, NoScope>;

  // out = formula(inputs...), pack by pack, over this many rows.
  template <class Formula, class... Inputs>
  JAXFUSE_INLINE void map(T* out, int rows, Formula formula, Inputs... inputs) const {
    for (ptrdiff_t row = 0; row < rows * stride(); row += stride()) {
      for (ptrdiff_t at = row; at < row + stride(); at += kSpan) {
        P::store(out + at, formula(P::load(inputs + at)...));
      }
    }
  }
  JAXFUSE_INLINE void clear(T* out, int rows = 1) const {
    map(out, rows, [] { return Pack{}; });
  }
  JAXFUSE_INLINE void copy(T* out, const T* a, int rows = 1) const {
    map(out, rows, [](Pack x) { return x; }, a);
  }
  // Unrolled, since a loop becomes a copy in narrow pieces, which the next wide load waits for.
  JAXFUSE_INLINE void copy_square(T* out, const T* M) const {
    each_row([&](int i, int /*lane*/)
                 __attribute__((always_inline)) { copy(out + i * stride(), M + i * stride()); });
  }
  JAXFUSE_INLINE void scale(T* out, T factor, const T* a, int rows = 1) const {
    map(out, rows, [by = P::splat(factor)](Pack x) { return by * x; }, a);
  }
  // out += factor a.
  JAXFUSE_INLINE void add(T* out, T factor, const T* a, int rows = 1) const {
    map(out, rows, [by = P::splat(factor)](Pack sum, Pack x) { return sum + by * x; }, out, a);
  }
  JAXFUSE_INLINE T dot(const T* a, const T* b) const {
    Pack sum = P::load(a) * P::load(b);
    for (int at = kSpan; at < stride(); at += kSpan) sum += P::load(a + at) * P::load(b + at);
    return P::sum(sum);
  }
  // The sum of a² weights: the size of the terms in a' M a, where M has that diagonal.
  JAXFUSE_INLINE double weigh(const T* a, const T* weights) const {
    Pack sum{};
    for (int at = 0; at < stride(); at += kSpan) {
      sum += P::load(a + at) * (P::load(a + at) * P::load(weights + at));
    }
    return plain(P::sum(sum));
  }
  // The same for each column of a square matrix, added to `out`.
  JAXFUSE_INLINE void weigh_columns(T* out, const T* M, const T* weights) const {
    for (int at = 0; at < stride(); at += kSpan) {
      Pack sums[2] = {P::load(out + at), Pack{}};
      each_row([&](int i, int lane) __attribute__((always_inline)) {
        const Pack entries = P::load(M + i * stride() + at);
        sums[lane] += entries * (entries * P::splat(weights[i]));
      });
      P::store(out + at, sums[0] + sums[1]);
    }
  }
  JAXFUSE_INLINE void diagonal(T* out, const T* M) const {
    for (int v = 0; v < packs(); v++) {
      if constexpr (Compound<T>) {
        for (int i = v * kSpan; i < (v + 1) * kSpan; i++) {
          out[i] = i < n() ? M[i * stride() + i] : T(0.0);
        }
      } else {
        Pack entries{};
        JAXFUSE_UNROLL
        for (int lane = 0; lane < kSpan; lane++) {
          const int i = v * kSpan + lane;
          if (i < n()) entries[lane] = M[i * stride() + i];
        }
        P::store(out + v * kSpan, entries);
      }
    }
  }
  // Whether a <= limit b in every entry. NaN is not.
  JAXFUSE_INLINE bool within(const T* a, double limit, const T* b) const {
    if constexpr (Compound<T>) {
      for (int i = 0; i < n(); i++) {
        if (!(plain(a[i]) <= limit * plain(b[i]))) return false;
      }
      return true;
    } else {
      auto holds = P::load(a) <= limit * P::load(b);
      for (int at = kSpan; at < stride(); at += kSpan)
        holds &= P::load(a + at) <= limit * P::load(b + at);
      return P::all(holds);
    }
  }

  // out = v' M.
  JAXFUSE_INLINE void project(T* out, const T* v, const T* M) const {
    sweep<false, true>(const_cast<T*>(M), nullptr, nullptr, v, out);
  }
  // M -= a b'.
  JAXFUSE_INLINE void deflate(T* M, const T* a, const T* b) const {
    sweep<true, false>(M, a, b, nullptr, nullptr);
  }
  // Both, in one pass over M: `out` is v' times the new M, and is neither a nor b.
  JAXFUSE_INLINE void deflate(T* M, const T* a, const T* b, const T* v, T* out) const {
    sweep<true, true>(M, a, b, v, out);
  }

  // out = base + factor a b, where `a` has this many rows and b is square.
  JAXFUSE_INLINE void multiply(T* out, const T* a, const T* b, int rows, const T* base = nullptr,
                               double factor = 1) const {
    if (Size == 0 && rows == 1 && base == nullptr && factor == 1) return project(out, a, b);
    run({out, base, factor, a, stride(), 1, b, stride()}, rows, false);
  }
  // The same for a square result that is known to be symmetric. Only half is computed.
  JAXFUSE_INLINE void multiply_symmetric(T* out, const T* a, const T* b, const T* base = nullptr,
                                         double factor = 1) const {
    run({out, base, factor, a, stride(), 1, b, stride()}, n(), true);
    symmetrise(out, true);
  }
  // The square matrix `out` gains factor a' b, where both have this many rows.
  JAXFUSE_INLINE void add_outer(T* out, const T* a, const T* b, int rows, double factor = 1) const {
    const Product<T, kSpan> product{out, out, factor, a, 1, stride(), b, stride()};
    if constexpr (Size > 0) {
      in_tiles(product, Size, AllTerms{rows});
    } else {
      product.run(AllTerms{rows}, 0, n(), 0, packs(), false);
    }
  }
  // `out` gains a b, for a plain matrix `a` of any shape.
  JAXFUSE_INLINE void add_mixed(T* out, const Matrix<T>& a, const T* b) const {
    const Product<T, kSpan> product{out, out, 1, a.data, a.row_step, a.column_step, b, stride()};
    if constexpr (Size > 0) {
      in_tiles(product, a.rows, AllTerms{a.columns});
    } else {
      product.run(AllTerms{a.columns}, 0, a.rows, 0, packs(), false);
    }
  }

  // Each row of `out` is F times that row of x.
  JAXFUSE_INLINE void apply(T* out, const Operator<T>& F, const T* x, int rows) const {
    if (Size > 0 || F.blocks == nullptr) return multiply(out, x, F.transposed, rows);
    const Product<T, kSpan> product{out, nullptr, 1, x, stride(), 1, F.transposed, stride()};
    for (int v = 0; v < packs(); v++) product.run(F.blocks[v], 0, rows, v, v + 1, false);
  }
  // out = F M F' + base, and half = M F', for a symmetric M. `out` may be M.
  JAXFUSE_INLINE void sandwich(T* out, T* half, const Operator<T>& F, const T* M,
                               const T* base = nullptr) const {
    apply(half, F, M, n());
    if (Size > 0 || F.blocks == nullptr) return multiply_symmetric(out, F.matrix, half, base);
    const Product<T, kSpan> product{out, base, 1, F.matrix, stride(), 1, half, stride()};
    for (int v = 0; v < packs(); v++) {
      product.run(F.blocks[v], v * kSpan, std::min(n(), (v + 1) * kSpan), 0, v + 1, false);
    }
    symmetrise(out, true);
  }
  // The `blocks` of a matrix with this transpose, or null if they would save little.
  JAXFUSE_INLINE const SomeTerms* blocks_of(const T* transposed, Arena& arena) const {
    return Size > 0 || n() <= 2 * kSpan ? nullptr : find_blocks(transposed, arena);
  }

  JAXFUSE_INLINE void transpose(T* out, const T* M) const {
    for (int v = 0; v < packs(); v++) {
      for (int w = 0; w < packs(); w++) {
        Pack block[kSpan];
        load_block(block, M, v, w);
        transpose_block<T, kSpan>(block);
        store_block(out, block, w, v);
      }
    }
  }
  // M = (M + M') / 2. With `lower`, the blocks above the diagonal are not read.
  JAXFUSE_INLINE void symmetrise(T* M, bool lower = false) const {
    if constexpr (Size > 0) {
      mirror(M, lower);
    } else {
      mirror_apart(M, lower);
    }
  }

 private:
  // Visits the rows with alternating lanes 0 and 1, so that two sums can run side by side.
  template <class Visit>
  JAXFUSE_INLINE void each_row(Visit visit) const {
    if constexpr (Size > 0) {
      JAXFUSE_UNROLL
      for (int i = 0; i < Size; i++) visit(i, Size > 2 ? i % 2 : 0);
    } else {
      for (int i = 0; i + 1 < n(); i += 2) {
        visit(i, 0);
        visit(i + 1, 1);
      }
      if (n() % 2 != 0) visit(n() - 1, 0);
    }
  }

  template <bool Deflate, bool Project, int Wide>
  JAXFUSE_INLINE void sweep_from(int pack, T* M, const T* a, const T* b, const T* v, T* out) const {
    const ptrdiff_t step = stride();
    for (; pack + Wide <= packs(); pack += Wide) {
      Pack sums[2][Wide] = {}, line[Wide] = {};
      const int first = pack * kSpan;
      JAXFUSE_UNROLL
      for (int w = 0; w < Wide; w++) {
        if constexpr (Deflate) line[w] = P::load(b + first + w * kSpan);
      }
      each_row([&](int i, int lane) __attribute__((always_inline)) {
        const Pack of_a = Deflate ? P::splat(a[i]) : Pack{};
        const Pack of_v = Project ? P::splat(v[i]) : Pack{};
        JAXFUSE_UNROLL
        for (int w = 0; w < Wide; w++) {
          T* const at = M + i * step + first + w * kSpan;
          Pack entries = P::load(at);
          if constexpr (Deflate) P::store(at, entries = entries - of_a * line[w]);
          if constexpr (Project) sums[lane][w] += of_v * entries;
        }
      });
      JAXFUSE_UNROLL
      for (int w = 0; w < Wide; w++) {
        if constexpr (Project) {
          P::store(out + first + w * kSpan, Size == 2 ? sums[0][w] : sums[0][w] + sums[1][w]);
        }
      }
    }
    if constexpr (Wide > 1 && Size == 0) {
      sweep_from<Deflate, Project, Wide / 2>(pack, M, a, b, v, out);
    }
  }
  template <bool Deflate, bool Project>
  JAXFUSE_APART void sweep_apart(T* M, const T* a, const T* b, const T* v, T* out) const {
    sweep_from<Deflate, Project, Compound<T> ? 1 : 4>(0, M, a, b, v, out);
  }
  template <bool Deflate, bool Project>
  JAXFUSE_INLINE void sweep(T* M, const T* a, const T* b, const T* v, T* out) const {
    if constexpr (Size > 0) {
      sweep_from<Deflate, Project, kPacks>(0, M, a, b, v, out);
    } else {
      sweep_apart<Deflate, Project>(M, a, b, v, out);
    }
  }

  template <class Terms>
  JAXFUSE_INLINE void in_tiles(const Product<T, kSpan>& product, int rows, Terms terms) const {
    constexpr int kWide = kPacks, kRows = Size > 8 ? Size / 2 : std::min(Size, 8 / kWide);
    int row = 0;
    for (; row + kRows <= rows; row += kRows) product.template tile<kRows, kWide>(terms, row, 0);
    for (; row < rows; row++) product.template tile<1, kWide>(terms, row, 0);
  }
  JAXFUSE_INLINE void run(const Product<T, kSpan>& product, int rows, bool lower) const {
    if constexpr (Size > 8) {
      in_tiles(product, rows, AllTerms{Size});
    } else if constexpr (Size > 0) {
      in_tiles(product, rows, FixedTerms<Size>{});
    } else {
      product.run(AllTerms{n()}, 0, rows, 0, packs(), lower);
    }
  }

  JAXFUSE_INLINE void load_block(Pack (&block)[kSpan], const T* M, int down, int across) const {
    JAXFUSE_UNROLL
    for (int lane = 0; lane < kSpan; lane++) {
      const int i = down * kSpan + lane;
      block[lane] = i < n() ? P::load(M + i * stride() + across * kSpan) : Pack{};
    }
  }
  JAXFUSE_INLINE void store_block(T* M, const Pack (&block)[kSpan], int down, int across) const {
    JAXFUSE_UNROLL
    for (int lane = 0; lane < kSpan; lane++) {
      const int i = down * kSpan + lane;
      if (i < n()) P::store(M + i * stride() + across * kSpan, block[lane]);
    }
  }
  JAXFUSE_INLINE void mirror(T* M, bool lower) const {
    for (int v = 0; v < packs(); v++) {
      for (int w = 0; w <= v; w++) {
        Pack block[kSpan], other[kSpan];
        load_block(block, M, v, w);
        transpose_block<T, kSpan>(block);
        if (w == v || !lower) {
          load_block(other, M, w, v);
          JAXFUSE_UNROLL
          for (int i = 0; i < kSpan; i++) block[i] = (block[i] + other[i]) * P::splat(0.5);
        }
        store_block(M, block, w, v);
        if (w != v && !lower) {
          transpose_block<T, kSpan>(block);
          store_block(M, block, v, w);
        }
      }
    }
  }
  JAXFUSE_APART void mirror_apart(T* M, bool lower) const { mirror(M, lower); }

  JAXFUSE_APART const SomeTerms* find_blocks(const T* transposed, Arena& arena) const {
    SomeTerms* blocks = arena.take<SomeTerms>(packs());
    const int most = n() * packs() * 2 / 3;
    int* list = arena.take<int>(most);
    for (int v = 0, total = 0; v < packs(); v++) {
      blocks[v] = {0, list + total};
      for (int k = 0; k < n(); k++) {
        const T* entries = transposed + k * stride() + v * kSpan;
        if (std::all_of(entries, entries + kSpan, is_zero<T>)) continue;
        if (total == most) return nullptr;
        list[total++] = k;
        blocks[v].count++;
      }
    }
    return blocks;
  }

  int n_, packs_;
};

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
