// The instruction set that a translation unit is built for.
//
// The formulas are compiled once for each, in a namespace of its own, so that the linker cannot
// hand one processor the code of another.
#pragma once

#if defined(__AVX512F__)
#define JAXFUSE_ISA avx512
#elif defined(__AVX2__)
#define JAXFUSE_ISA avx2
#else
#define JAXFUSE_ISA baseline
#endif

// A variant that seldom runs is built to be small, and quick to compile.
#ifdef JAXFUSE_SELDOM
#define JAXFUSE_INLINE inline
#else
#define JAXFUSE_INLINE inline __attribute__((always_inline))
#endif
#define JAXFUSE_APART __attribute__((noinline))
#define JAXFUSE_RARE __attribute__((noinline, cold))
#define JAXFUSE_UNROLL _Pragma("GCC unroll 16")

namespace jaxfuse {
inline namespace JAXFUSE_ISA {

// How many doubles a vector register holds.
#if defined(__AVX512F__)
constexpr int kWidth = 8;
#elif defined(__AVX2__)
constexpr int kWidth = 4;
#else
constexpr int kWidth = 2;
#endif

}  // namespace JAXFUSE_ISA
}  // namespace jaxfuse
