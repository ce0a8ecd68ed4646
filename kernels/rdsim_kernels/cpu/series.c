/* Sums of real trigonometric series along one axis, and their transposes, by Stockham's FFT.
 *
 * Each lane of a vector holds another line of the array, and two real lines make one complex one. So there is no
 * shuffling within vectors, whatever the length. Term m of a series, at the p-th point in order, is the real part of
 * weight[m]·exp(−2πi·frequency[m]·p/n).
 */

#define LINES (2 * LANES)

typedef real Vector __attribute__((vector_size(LANES * sizeof(real))));
typedef struct {
  Vector re, im;
} Complex;

#define EACH_LANE _Pragma("GCC unroll 16") for (long k = 0; k < LANES; k++)
#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
typedef INTEGER Places __attribute__((vector_size(sizeof(Vector))));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (Places){__VA_ARGS__})
#endif
#define SUM(a, b) ((Complex){(a).re + (b).re, (a).im + (b).im})
#define DIFFERENCE(a, b) ((Complex){(a).re - (b).re, (a).im - (b).im})
#define TIMES(a, w) ((Complex){(a).re * (w)[0] - (a).im * (w)[1], (a).re * (w)[1] + (a).im * (w)[0]})

/* Interleaving the first half of the rows with the second, once for each bit of an index, transposes a square. */
static inline void transpose(Vector *rows) {
  _Pragma("GCC unroll 4") for (long bit = 1; bit < LANES; bit *= 2) {
    Vector mixed[LANES];
    EACH_LANE mixed[k] = k % 2 ? SHUFFLE(rows[k / 2], rows[(k + LANES) / 2], UPPER_HALVES)
                               : SHUFFLE(rows[k / 2], rows[(k + LANES) / 2], LOWER_HALVES);
    EACH_LANE rows[k] = mixed[k];
  }
}

/* Transforms x, with y as working memory, and gives whichever holds the result. roots[k] is exp(−2πik/n). */
static Complex *fft(long n, const real (*roots)[2], Complex *x, Complex *y) {
  for (long stride = 1, radix; stride < n; stride *= radix) {
    const long left = n / stride;
    for (radix = left % 4 ? 2 : 4; left % radix;) radix++;
    const long apart = n / radix;
    for (long start = 0; start < apart; start += stride)
      for (long q = 0; q < stride; q++) {
        const Complex *restrict in = x + start + q;
        Complex *restrict out = y + radix * start + q;
        if (radix == 4) {
          const Complex even = SUM(in[0], in[2 * apart]), odd = SUM(in[apart], in[3 * apart]);
          const Complex a = DIFFERENCE(in[0], in[2 * apart]), b = DIFFERENCE(in[apart], in[3 * apart]);
          const Complex turned = {b.im, -b.re};
          out[0] = SUM(even, odd);
          out[stride] = TIMES(SUM(a, turned), roots[start]);
          out[2 * stride] = TIMES(DIFFERENCE(even, odd), roots[2 * start]);
          out[3 * stride] = TIMES(DIFFERENCE(a, turned), roots[3 * start]);
        } else
          for (long k = 0; k < radix; k++) {
            Complex total = in[0];
            for (long j = 1, power = k; j < radix; j++, power += power + k < radix ? k : k - radix)
              total = SUM(total, TIMES(in[j * apart], roots[power * apart]));
            out[k * stride] = TIMES(total, roots[k * start]);
          }
      }
    Complex *const done = y;
    y = x, x = done;
  }
  return x;
}

/* Arguments: x [outer, n, inner], (inner, whether to sum the series), (where points are read to, where they are
 * written from, frequency), (roots, weights). Results: the transform, and working memory. */
XLA_FFI_Error *transform(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) return 0;
  const XLA_FFI_Buffer *given = frame->args.args[0], *table = frame->args.args[2];
  const int32_t *plan = ARGUMENT(1), *read = ARGUMENT(2);
  const long n = table->dims[1], inner = plan[0], summing = plan[1];
  const int32_t *written = read + n, *frequency = written + n;
  const real(*roots)[2] = ARGUMENT(3), (*weights)[2] = roots + n, *x = given->data;
  real *result = RESULT(0);
  Complex *first = (Complex *)aligned(RESULT(1)), *second = first + n;
  long lines = 1, starts[LINES];
  for (long axis = 0; axis < given->rank; axis++) lines *= given->dims[axis];
  lines /= n;

  for (long line = 0; line < lines; line += LINES) {
    const long count = lines - line < LINES ? lines - line : LINES;
    for (long k = 0; k < LINES; k++) {
      const long own = line + (k < count ? k : 0); /* The first line stands in for those that are missing. */
      starts[k] = own / inner * n * inner + own % inner;
    }
    const int adjacent = starts[LINES - 1] == starts[0] + LINES - 1;
    const long whole = inner == 1 ? n - n % LANES : 0; /* So many points are moved as squares. */
    Vector square[LANES];
    for (long p = 0; p < whole; p += LANES)
      for (long half = 0; half < 2; half++) {
        EACH_LANE memcpy(&square[k], x + starts[half * LANES + k] + p, sizeof(Vector));
        transpose(square);
        EACH_LANE((Vector *)&second[read[p + k]])[half] = square[k];
      }
    for (long p = whole; p < n; p++)
      if (adjacent) memcpy(&second[read[p]], x + starts[0] + p * inner, sizeof(Complex));
      else for (long k = 0; k < LINES; k++) ((real *)&second[read[p]])[k] = x[starts[k] + p * inner];
    Complex *found;
    if (summing) { /* A real part is half of a term and half of its conjugate. The weights hold the half. */
      memset(first, 0, n * sizeof(Complex));
      for (long m = 0; m < n; m++) {
        const long up = frequency[m], down = up ? n - up : 0;
        const real conjugate[] = {weights[m][0], -weights[m][1]};
        first[up] = SUM(first[up], TIMES(second[m], weights[m]));
        first[down] = SUM(first[down], TIMES(second[m], conjugate));
      }
      found = fft(n, roots, first, second);
    } else {
      const Complex *spectrum = fft(n, roots, second, first);
      found = spectrum == first ? second : first;
      for (long m = 0; m < n; m++) {
        const long up = frequency[m], down = up ? n - up : 0;
        const real conjugate[] = {weights[m][0], -weights[m][1]};
        found[m] = SUM(TIMES(spectrum[up], weights[m]), TIMES(spectrum[down], conjugate));
      }
    }
    for (long p = 0; p < whole; p += LANES)
      for (long half = 0; half < 2; half++) {
        EACH_LANE square[k] = ((Vector *)&found[written[p + k]])[half];
        transpose(square);
        EACH_LANE if (half * LANES + k < count) memcpy(result + starts[half * LANES + k] + p, &square[k], sizeof(Vector));
      }
    for (long p = whole; p < n; p++)
      if (adjacent) memcpy(result + starts[0] + p * inner, &found[written[p]], sizeof(Complex));
      else for (long k = 0; k < count; k++) result[starts[k] + p * inner] = ((real *)&found[written[p]])[k];
  }
  return 0;
}
