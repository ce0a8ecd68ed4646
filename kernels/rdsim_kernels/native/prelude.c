/* What the generated functions need. */
#include <math.h>
#include <stdint.h>

#if SINGLE
typedef float real;
#define MATH(name) name##f
#else
typedef double real;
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
