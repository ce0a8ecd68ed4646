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
/* Arrays have room for N0 × N1 × N2 cells. A resizable kernel is told at run time how many of those are in use. */
static _Thread_local long counts[3];
#define COUNT0 (RESIZABLE && N0 > 1 ? counts[0] : N0)
#define COUNT1 (RESIZABLE && N1 > 1 ? counts[1] : N1)
#define COUNT2 (RESIZABLE ? counts[2] : N2)
/* Each thread calls this before it works. */
INLINE void set_counts(const real *scalars) {
  if (RESIZABLE) counts[0] = scalars[COUNT_SLOT0], counts[1] = scalars[COUNT_SLOT1], counts[2] = scalars[COUNT_SLOT2];
}
/* The outer loop runs once. It reads the count beforehand, which the vectoriser needs. */
#define ALONG_ROW(k) for (long row_cells = COUNT2; row_cells; row_cells = 0) ALONG(k, row_cells)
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
  if (!RESIZABLE && count < HALO) { /* The stencil reaches round, or through the mirror, more than once. */
    const long period = periodic ? count : 2 * count;
    index = (index % period + period) % period;
  }
  if (periodic) return index < 0 ? index + count : index < count ? index : index % count;
  return index < 0 ? -1 - index : index >= count ? 2 * count - 1 - index : index;
}
