/* One stage over a range of planes. (A 2D grid has one row in each plane, and a 1D grid one plane.)
 *
 * Each cell function is evaluated once. What its faces need is kept for two planes, the current and the
 * next; `pending` holds the current plane's source plus the flux from the plane before.
 */

#define EACH(index, count) _Pragma("GCC unroll 256") for (long index = 0; index < (count); index++)
#define ALONG_ROW(k) _Pragma("GCC ivdep") for (long k = 0; k < N2; k++)

#define CELLS (N0 * N1 * N2)
#define MARGIN 16L /* room for a ghost cell at either end of a row, keeping rows aligned */
#define ROW ((N2 + 2 * MARGIN - 1) / MARGIN * MARGIN)
/* Planes start 512 bytes apart modulo 4 KiB, so that a load is not mistaken for one of a recent store. */
#define PAGE (4096 / (long)sizeof(real))
#define PLANE ((N1 * ROW + PAGE * 7 / 8 - 1) / PAGE * PAGE + PAGE / 8)

typedef struct {
  const real *scalars, *statics, *weights; /* statics: [STATICS][CELLS] */
  const real *base, *rate;                 /* u and f of a recurrence */
  const real *gauge;                       /* rtol, step, atol[COMPONENTS], positive[COMPONENTS], size, threshold */
  real *errors;                            /* [N0][2]: sum of squares, worst undershoot */
} Problem;

typedef struct {
  real *data;
  long stride; /* between components */
} Array;

/* Plain:      out = a z + c F(z), where a is 0 or 1
 * Recurrence: out = a z + b before + c F(base + sigma z) + d rate */
typedef struct {
  Array z, before, out;
  real t, sigma, a, b, c, d;
  int measure;
} Stage;

typedef struct {
  real c[UNIFORMS + 1], w[3];
  Problem p;
  Stage s;
} Context;

INLINE long neighbour(long index, long count, int periodic) {
  return index < 0 ? (periodic ? count - 1 : 0) : index >= count ? (periodic ? 0 : count - 1) : index;
}

INLINE void load_cell(int recurrence, const Context *x, long at, real *u, real *m) {
  EACH(n, COMPONENTS) {
    const real z = x->s.z.data[n * x->s.z.stride + at];
    u[n] = recurrence ? x->p.base[n * CELLS + at] + x->s.sigma * z : z;
  }
  EACH(n, STATICS) m[n] = x->p.statics[n * CELLS + at];
}

INLINE void evaluate_cell(int recurrence, const Context *x, long at, real *source, real *q) {
  real u[COMPONENTS], m[STATICS + 1];
  load_cell(recurrence, x, at, u, m);
  cell(x->c, u, m, source, q);
}

INLINE void load_shared(const real *plane, long at, real *q) { EACH(n, SHARED) q[n] = plane[n * PLANE + at]; }

INLINE void set_ghosts(real *row) {
  EACH(n, SHARED) {
    row[n * PLANE - 1] = row[n * PLANE + (PERIODIC2 ? N2 - 1 : 0)];
    row[n * PLANE + N2] = row[n * PLANE + (PERIODIC2 ? 0 : N2 - 1)];
  }
}

/* Evaluates plane i into `shared`. If `before` holds the plane before it, their flux joins the source. */
static __attribute__((noinline)) void start_plane(int recurrence, const Context *context, long i, real *shared,
                                                  real *pending, const real *before) {
  const Context x = *context;
  for (long j = 0; j < N1; j++) {
#define START_ROW(recurrence)                                                                                  \
  ALONG_ROW(k) {                                                                                               \
    real source[COMPONENTS], q[SHARED + 1];                                                                    \
    evaluate_cell(recurrence, &x, (i * N1 + j) * N2 + k, source, q);                                           \
    EACH(n, SHARED) shared[n * PLANE + j * ROW + k] = q[n];                                                    \
    EACH(n, COMPONENTS) pending[n * PLANE + j * ROW + k] = source[n];                                          \
  }
    if (recurrence) START_ROW(1) else START_ROW(0)
    set_ghosts(shared + j * ROW);
    if (N0 > 1 && before) ALONG_ROW(k) {
      real lo[SHARED + 1], hi[SHARED + 1], flux[COMPONENTS];
      load_shared(before, j * ROW + k, lo);
      load_shared(shared, j * ROW + k, hi);
      face(0, x.c, lo, hi, flux);
      EACH(n, COMPONENTS) pending[n * PLANE + j * ROW + k] += x.w[0] * flux[n];
    }
  }
}

INLINE void add_wall(int recurrence, const Context *x, int which, long at, long inward, real *pending) {
  real u0[COMPONENTS], u1[COMPONENTS], m0[STATICS + 1], m1[STATICS + 1], flux[COMPONENTS];
  load_cell(recurrence, x, at, u0, m0);
  load_cell(recurrence, x, at + inward, u1, m1);
  wall(which, x->c, u0, m0, u1, m1, flux);
  EACH(n, COMPONENTS) pending[n * PLANE] -= x->w[which / 2] * flux[n];
}

static __attribute__((noinline)) void add_walls(int recurrence, const Context *x, long i, long j, real *row) {
  const long at = (i * N1 + j) * N2;
  const long index[2] = {i, j}, count[3] = {N0, N1, N2}, stride[3] = {N1 * N2, N2, 1};
  EACH(which, 6) {
    if (!(WALLS >> which & 1)) continue;
    const long axis = which / 2, edge = which % 2 ? count[axis] - 1 : 0;
    const long inward = count[axis] == 1 ? 0 : which % 2 ? -stride[axis] : stride[axis];
    if (axis == 2)
      add_wall(recurrence, x, which, at + edge, inward, row + edge);
    else if (index[axis] == edge)
      for (long k = 0; k < N2; k++) add_wall(recurrence, x, which, at + k, inward, row + k);
  }
}

INLINE void add_faces(const Context *x, int axis, const real *plane, const real *q, long lower, long upper,
                      real weight, real lower_weight, real upper_weight, real *rate) {
  real lo[SHARED + 1], hi[SHARED + 1], in[COMPONENTS], out[COMPONENTS];
  load_shared(plane, lower, lo);
  load_shared(plane, upper, hi);
  face(axis, x->c, lo, q, in);
  face(axis, x->c, q, hi, out);
  EACH(n, COMPONENTS)
    rate[n] = REFLECTING ? rate[n] + weight * (in[n] - out[n]) : rate[n] + lower_weight * in[n] - upper_weight * out[n];
}

static __attribute__((noinline)) void measure_plane(const Context *x, long i) {
  const real rtol = x->p.gauge[0], step = x->p.gauge[1], weight = x->p.gauge[4 + 2 * COMPONENTS];
  real squares = 0, worst = 0;
  for (long n = 0; n < COMPONENTS; n++) {
    const long at = i * N1 * N2;
    const real *z = x->s.z.data + n * x->s.z.stride + at, *new_rate = x->s.out.data + n * x->s.out.stride + at;
    const real *base = x->p.base + n * CELLS + at, *rate = x->p.rate + n * CELLS + at;
    const real atol = x->p.gauge[2 + n], positive = x->p.gauge[2 + COMPONENTS + n];
#pragma omp simd reduction(+ : squares) reduction(max : worst)
    for (long k = 0; k < N1 * N2; k++) {
      const real u = base[k] + z[k], unit = 1 / (atol + rtol * MATH(fabs)(u));
      const real error = weight * MATH(fabs)((real)0.5 * step * (rate[k] + new_rate[k]) - z[k]);
      const real undershoot = positive * unit * (error < -u ? error : -u);
      squares += (error * unit) * (error * unit) + (u - u); /* u - u is NaN once u overflows */
      worst = undershoot > worst ? undershoot : worst;
    }
  }
  x->p.errors[2 * i] = squares;
  x->p.errors[2 * i + 1] = worst;
}

/* `edges` is 1/h² for each face along a row, and zero at walls. */
INLINE void sweep(int recurrence, const Problem *problem, const Stage *stage, long first, long stop,
                  real *scratch) {
  Context context = {.p = *problem, .s = *stage};
  uniforms(problem->scalars, stage->t, context.c);
  EACH(axis, 3) context.w[axis] = problem->weights[axis];
  const Context x = context;
  const real *edges = scratch, *zeros = scratch + ROW;
  real *pending = scratch + 2 * ROW + MARGIN, *current = pending + COMPONENTS * PLANE, *next = current + SHARED * PLANE;

  const int inflow = N0 > 1 && (first > 0 || PERIODIC0);
  if (inflow) start_plane(recurrence, &context, neighbour(first - 1, N0, PERIODIC0), next, pending, 0);
  start_plane(recurrence, &context, first, current, pending, inflow ? next : 0);

  for (long i = first; i < stop; i++) {
    const long after = neighbour(i + 1, N0, PERIODIC0);
    const real w0 = after == i ? 0 : x.w[0];
    for (long j = 0; j < N1; j++) {
      const long below = neighbour(j - 1, N1, PERIODIC1), above = neighbour(j + 1, N1, PERIODIC1);
      const real w_below = below == j ? 0 : x.w[1], w_above = above == j ? 0 : x.w[1];
      if (WALLS) add_walls(recurrence, &context, i, j, pending + j * ROW);
      const real *kept = x.s.a ? x.s.z.data + (i * N1 + j) * N2 : zeros;
      const long kept_stride = x.s.a ? x.s.z.stride : 0;
      /* All loads come before all stores: the arrays lie multiples of 4 KiB apart, and a load that seems to
       * overlap an earlier store waits for it. */
      ALONG_ROW(k) {
        const long here = j * ROW + k, at = (i * N1 + j) * N2 + k;
        real q[SHARED + 1], hi[SHARED + 1], rate[COMPONENTS], source[COMPONENTS], out[COMPONENTS];
        if (N0 > 1) evaluate_cell(recurrence, &x, (after * N1 + j) * N2 + k, source, hi);
        load_shared(current, here, q);
        EACH(n, COMPONENTS) rate[n] = pending[n * PLANE + here];
        add_faces(&x, 2, current, q, here - 1, here + 1, x.w[2], edges[k], edges[k + 1], rate);
        if (N1 > 1) add_faces(&x, 1, current, q, below * ROW + k, above * ROW + k, x.w[1], w_below, w_above, rate);
        if (N0 > 1) {
          real flux[COMPONENTS];
          face(0, x.c, q, hi, flux);
          EACH(n, COMPONENTS) rate[n] -= w0 * flux[n], source[n] += w0 * flux[n];
        }
        EACH(n, COMPONENTS) {
          const real before = recurrence ? x.s.a * x.s.z.data[n * x.s.z.stride + at] +
                                               x.s.b * x.s.before.data[n * x.s.before.stride + at] +
                                               x.s.d * x.p.rate[n * CELLS + at]
                                         : kept[n * kept_stride + k];
          out[n] = before + x.s.c * rate[n];
        }
        if (N0 > 1) {
          EACH(n, SHARED) next[n * PLANE + here] = hi[n];
          EACH(n, COMPONENTS) pending[n * PLANE + here] = source[n];
        }
        EACH(n, COMPONENTS) x.s.out.data[n * x.s.out.stride + at] = out[n];
      }
      if (N0 > 1) set_ghosts(next + j * ROW);
    }
    if (recurrence && x.s.measure) measure_plane(&context, i);
    real *spent = current;
    current = next;
    next = spent;
  }
}

#define SCRATCH (2 * ROW + 2 * MARGIN + (COMPONENTS + 2 * SHARED) * PLANE)

static void prepare_scratch(const Problem *problem, real *scratch) {
  for (long k = 0; k <= N2; k++) scratch[k] = PERIODIC2 || (0 < k && k < N2) ? problem->weights[2] : 0;
  for (long k = 0; k < N2; k++) scratch[ROW + k] = 0;
}

static __attribute__((noinline)) void run_stage(const Problem *problem, const Stage *stage, long first,
                                                long stop, real *scratch) {
  if (first >= stop) return;
  if (problem->base)
    sweep(1, problem, stage, first, stop, scratch);
  else
    sweep(0, problem, stage, first, stop, scratch);
}
