/* What the generated functions and the loops over cells need. */
#define _GNU_SOURCE
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#if SINGLE
typedef float real;
typedef uint32_t bits;
#define OCTAVE ((bits)1 << 23)
#define MATH(name) name##f
#else
typedef double real;
typedef uint64_t bits;
#define OCTAVE ((bits)1 << 52)
#define MATH(name) name
#endif

/* Fused explicitly, so that every loop rounds alike. */
#if defined(__FP_FAST_FMA) || defined(__FMA__) || defined(__ARM_FEATURE_FMA)
#define MULTIPLY_ADD MATH(fma)
#else
#define MULTIPLY_ADD(a, b, c) ((a) * (b) + (c))
#endif

#define INLINE static inline __attribute__((always_inline))

/* glibc declares its vector functions only under -ffast-math, which would also lose NaN. */
#if VECTOR_MATH && defined(__GLIBC__) && defined(__x86_64__) && !defined(__clang__)
#define VECTORISED __attribute__((simd("notinbranch"), const))
VECTORISED real MATH(exp)(real), MATH(log)(real), MATH(sin)(real), MATH(cos)(real), MATH(pow)(real, real);
#if __GLIBC_PREREQ(2, 35)
VECTORISED real MATH(tanh)(real), MATH(expm1)(real), MATH(log1p)(real), MATH(atan)(real), MATH(erf)(real);
#endif
#endif

#define EACH(index, count) _Pragma("GCC unroll 256") for (long index = 0; index < (count); index++)
/* The passes of this loop are independent, which each compiler is told in its own way. */
#ifdef __clang__
#define ALONG(k, count) _Pragma("clang loop vectorize(assume_safety)") for (long k = 0; k < (count); k++)
#else
#define ALONG(k, count) _Pragma("GCC ivdep") for (long k = 0; k < (count); k++)
#endif
#define ALONG_ROW(k) ALONG(k, N2)
#define APART static __attribute__((noinline))

#define CELLS (N0 * N1 * N2)
#define MARGIN (64 / (long)sizeof(real)) /* room for ghost cells at either end of a row, keeping rows aligned */
#define ROW ((N2 + 2 * MARGIN) / MARGIN * MARGIN)

/* Values of faces are stored by rows, at the cell above the face; there is one more along each axis. */
#define FACE_ROW (FACE_STATICS * ROW)
#define FACE_ROWS (N1 + (N1 > 1))
#define FACE_VALUES ((N0 + (N0 > 1)) * FACE_ROWS * FACE_ROW)

/* A cell and its neighbours along each axis. */
#define CENTRE 0
#define AT(axis, offset) (1 + (axis) * (2 * HALO + 1) + HALO + (offset))
#define PLACES AT(3, -HALO)

/* Beyond a wall lie mirror images. */
INLINE long neighbour(long index, long count, int periodic) {
  if (count == 1) return 0;
  return periodic ? (index + count) % count : index < 0 ? -1 - index : index >= count ? 2 * count - 1 - index : index;
}
