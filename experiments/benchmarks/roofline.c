/* One core's limits, each for about a second: multiply-adds, square roots with a division, and memory. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static double now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec + 1e-9 * t.tv_nsec;
}

#define RATE(per_pass, pass)                                                                                   \
  do {                                                                                                         \
    double start = now(), passes = 0;                                                                          \
    for (; now() - start < 1; passes++) { pass; __asm__ volatile("" ::: "memory"); }                           \
    printf("%g\n", passes * (per_pass) / (now() - start));                                                     \
  } while (0)

double small[512], result[512];

int main(void) {
  const long count = 1 << 24;
  double *a = malloc(8 * count), *b = malloc(8 * count);
  for (long i = 0; i < count; i++) a[i] = b[i] = 1;
  for (int i = 0; i < 512; i++) small[i] = 1.3 + i;

  RATE(2 * CHAINS * 1e5, {
    double x[CHAINS];
    for (int i = 0; i < CHAINS; i++) x[i] = small[i];
    for (int r = 0; r < 100000; r++)
      _Pragma("GCC unroll 128") for (int i = 0; i < CHAINS; i++) x[i] = x[i] * 0.999 + 0.5;
    for (int i = 0; i < CHAINS; i++) result[i] = x[i];
  });
  RATE(512 * 1e3, for (int r = 0; r < 1000; r++) {
    for (int i = 0; i < 512; i++) result[i] = 2 / sqrt(small[i]);
    __asm__ volatile("" ::: "memory");
  });
  RATE(16.0 * count, for (long i = 0; i < count; i++) a[i] = 0.5 * b[i]); /* bytes read and written */
  return a[0] + result[0] < 0;
}
