/* Block-tridiagonal systems by the Thomas algorithm, with pivoting inside each block of B unknowns. */

#include <math.h>

#define EACH(index) _Pragma("GCC unroll 4") for (long index = 0; index < B; index++)
#define DIMENSIONS(index) (((XLA_FFI_Buffer *)frame->args.args[index])->dims)

typedef real Block[B][B];
typedef struct {
  Block inverse, lower, upper; /* The last two are multiplied by the inverse. */
} Factors;

static inline void multiply(Block left, Block right, Block product) {
  EACH(i) EACH(j) {
    real sum = 0;
    EACH(k) sum += left[i][k] * right[k][j];
    product[i][j] = sum;
  }
}

/* Gauss–Jordan elimination, which uses up `a`. A singular block gives values that are not finite. */
static inline void invert(Block a, Block inverse) {
  EACH(i) EACH(j) inverse[i][j] = i == j;
  EACH(i) {
    EACH(row) if (row > i && fabs(a[row][i]) > fabs(a[i][i])) EACH(j) {
      const real entry = a[i][j], other = inverse[i][j];
      a[i][j] = a[row][j], a[row][j] = entry, inverse[i][j] = inverse[row][j], inverse[row][j] = other;
    }
    const real reciprocal = 1 / a[i][i];
    EACH(j) a[i][j] *= reciprocal, inverse[i][j] *= reciprocal;
    EACH(row) if (row != i) {
      const real factor = a[row][i];
      EACH(j) a[row][j] -= factor * a[i][j], inverse[row][j] -= factor * inverse[i][j];
    }
  }
}

/* blocks [lower, diagonal or upper, row, column, place] → factors [place] */
XLA_FFI_Error *factorise(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) return 0;
  const long count = DIMENSIONS(0)[3];
  const real *blocks = ARGUMENT(0);
  Factors *factors = RESULT(0);
  Block given[3], before = {{0}}, update;
  for (long at = 0; at < count; at++) {
    for (long part = 0; part < 3; part++) EACH(i) EACH(j) given[part][i][j] = blocks[((part * B + i) * B + j) * count + at];
    multiply(given[0], before, update);
    EACH(i) EACH(j) given[1][i][j] -= update[i][j];
    invert(given[1], update);
    multiply(update, given[0], factors[at].lower);
    multiply(update, given[2], before);
    memcpy(factors[at].inverse, update, sizeof update), memcpy(factors[at].upper, before, sizeof before);
  }
  return 0;
}

/* factors, b [row, place] → x */
XLA_FFI_Error *solve(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) return 0;
  const long count = DIMENSIONS(1)[1];
  const Factors *restrict factors = ARGUMENT(0);
  const real *restrict b = ARGUMENT(1);
  real *restrict x = RESULT(0), last[B] = {0}, next[B];
  for (long at = 0; at < count; at++) {
    EACH(i) {
      next[i] = 0;
      EACH(j) next[i] += factors[at].inverse[i][j] * b[j * count + at];
      EACH(j) next[i] -= factors[at].lower[i][j] * last[j];
    }
    EACH(i) x[i * count + at] = last[i] = next[i];
  }
  for (long at = count - 2; at >= 0; at--) {
    EACH(i) {
      next[i] = x[i * count + at];
      EACH(j) next[i] -= factors[at].upper[i][j] * last[j];
    }
    EACH(i) x[i * count + at] = last[i] = next[i];
  }
  return 0;
}
