/* What the generated functions need. NVRTC has no standard headers. */

#if SINGLE
typedef float real;
#define MATH(name) name##f
#else
typedef double real;
#define MATH(name) name
#endif

#ifndef INFINITY
#define INFINITY __int_as_float(0x7f800000)
#endif
#ifndef NAN
#define NAN __int_as_float(0x7fc00000)
#endif

#define INLINE static __device__ __forceinline__
#define EACH(index, count) _Pragma("unroll") for (int index = 0; index < (count); index++)
