/* One stage over a box of planes and rows. (A 2D grid has one row in each plane, and a 1D grid one plane.)
 *
 * Each cell function is evaluated once. What its faces need is kept for two planes, the current and the
 * next. `pending` holds the current plane's result so far: all but the fluxes within it and into the next.
 */

/* A kept plane has the rows of a box, and one on either side. */
#define KEPT_ROWS (N1 > 1 ? BOX_ROWS + 2 : 1)
/* Planes start 1,600 bytes apart modulo 4 KiB, so that a load is not mistaken for one of a recent store. */
#define PAGE (4096 / (long)sizeof(real))
#define PLANE ((KEPT_ROWS * ROW + PAGE * 39 / 64 - 1) / PAGE * PAGE + PAGE * 25 / 64)

typedef struct {
  real rtol, step, estimate_weight, size, threshold, atol[COMPONENTS], positive[COMPONENTS];
} Gauge;

typedef struct {
  const real *scalars, *statics, *weights; /* statics: [STATICS][CELLS] */
  const real *base, *rate;                 /* u and f of a recurrence; null for Euler steps */
  const Gauge *gauge;
  real *errors; /* [N0][N1][2]: sum of squares, worst undershoot */
} Problem;

typedef struct {
  real *data;
  long stride; /* between components */
} Array;

/* Euler:      out = z + c F(z)
 * Recurrence: out = a z + b before + c F(base + sigma z) + d rate */
typedef struct {
  Array z, before, out;
  real t, sigma, a, b, c, d;
  int measure;
} Stage;

typedef struct {
  long first, stop; /* planes */
  long low, high;   /* rows; on a periodic axis they may run past the end */
} Box;

typedef struct {
  real c[UNIFORMS + 1];
  real w[3][COMPONENTS]; /* all constant factors of a flux, the stage's too */
  Problem p;
  Stage s;
} Context;

INLINE long row_start(long i, long j) { return (i * N1 + neighbour(j, N1, PERIODIC1)) * N2; }

INLINE long kept_row(const Box *box, long j) { return N1 > 1 ? (j - box->low + 1) * ROW : 0; }

INLINE void load_cell(int recurrence, const Context *x, long at, real *u, real *m) {
  EACH(n, COMPONENTS) {
    const real z = x->s.z.data[n * x->s.z.stride + at];
    u[n] = recurrence ? x->p.base[n * CELLS + at] + x->s.sigma * z : z;
  }
  EACH(n, STATICS) m[n] = x->p.statics[n * CELLS + at];
}

/* What the cell's faces need, and its result without them. */
INLINE void evaluate_cell(int recurrence, const Context *x, long at, real *q, real *own) {
  real u[COMPONENTS], m[STATICS + 1];
  load_cell(recurrence, x, at, u, m);
  EACH(n, COMPONENTS) {
    real sum = x->s.z.data[n * x->s.z.stride + at];
    if (recurrence) {
      sum = MULTIPLY_ADD(x->s.b, x->s.before.data[n * x->s.before.stride + at], x->s.a * sum);
      sum = MULTIPLY_ADD(x->s.d, x->p.rate[n * CELLS + at], sum);
    }
    own[n] = sum;
  }
  cell(x->c, u, m, own, q);
}

INLINE void load_shared(const real *plane, long at, real *q) { EACH(n, SHARED) q[n] = plane[n * PLANE + at]; }

INLINE void set_ghosts(real *row) {
  EACH(n, SHARED) {
    row[n * PLANE - 1] = row[n * PLANE + (PERIODIC2 ? N2 - 1 : 0)];
    row[n * PLANE + N2] = row[n * PLANE + (PERIODIC2 ? 0 : N2 - 1)];
  }
}

APART void start_row(const Context *context, long at, real *shared, real *pending) {
  const Context x = *context;
#define START_ROW(recurrence)                                                                                  \
  ALONG_ROW(k) {                                                                                               \
    real q[SHARED + 1], own[COMPONENTS];                                                                       \
    evaluate_cell(recurrence, &x, at + k, q, own);                                                             \
    EACH(n, SHARED) shared[n * PLANE + k] = q[n];                                                              \
    EACH(n, COMPONENTS) pending[n * PLANE + k] = own[n];                                                       \
  }
  if (x.p.base) START_ROW(1) else START_ROW(0)
  set_ghosts(shared);
}

APART void add_inflow(const Context *context, const real *before, const real *shared, real *pending) {
  const Context x = *context;
  ALONG_ROW(k) {
    real lo[SHARED + 1], hi[SHARED + 1], flux[COMPONENTS];
    load_shared(before, k, lo);
    load_shared(shared, k, hi);
    face(0, x.c, lo, hi, flux);
    EACH(n, COMPONENTS) pending[n * PLANE + k] = MULTIPLY_ADD(x.w[0][n], flux[n], pending[n * PLANE + k]);
  }
}

INLINE int inside(long j) { return PERIODIC1 || (0 <= j && j < N1); }

/* The rows on either side of a box, in plane i. */
INLINE void start_margins(const Context *context, const Box *box, long i, real *shared, real *pending) {
  EACH(side, 2) {
    const long j = side ? box->high : box->low - 1, row = kept_row(box, j);
    if (N1 > 1 && inside(j)) start_row(context, row_start(i, j), shared + row, pending + row);
  }
}

INLINE void add_wall(const Context *x, int which, long at, long inward, real *pending) {
  real u0[COMPONENTS], u1[COMPONENTS], m0[STATICS + 1], m1[STATICS + 1], flux[COMPONENTS];
  load_cell(x->p.base != 0, x, at, u0, m0);
  load_cell(x->p.base != 0, x, at + inward, u1, m1);
  wall(which, x->c, u0, m0, u1, m1, flux);
  EACH(n, COMPONENTS) pending[n * PLANE] -= x->s.c * x->p.weights[which / 2] * flux[n];
}

APART void add_walls(const Context *x, long i, long j, real *row) {
  const long at = row_start(i, j), index[2] = {i, j}, count[3] = {N0, N1, N2}, stride[3] = {N1 * N2, N2, 1};
  EACH(which, 6) {
    if (!(WALLS >> which & 1)) continue;
    const long axis = which / 2, edge = which % 2 ? count[axis] - 1 : 0;
    const long inward = count[axis] == 1 ? 0 : which % 2 ? -stride[axis] : stride[axis];
    if (axis == 2)
      add_wall(x, which, at + edge, inward, row + edge);
    else if (index[axis] == edge)
      for (long k = 0; k < N2; k++) add_wall(x, which, at + k, inward, row + k);
  }
}

/* `lower_open` and `upper_open` are 0 at a wall, and 1 elsewhere. */
INLINE void add_faces(const Context *x, int axis, const real *plane, const real *q, long lower, long upper,
                      real lower_open, real upper_open, real *out) {
  real lo[SHARED + 1], hi[SHARED + 1], inflow[COMPONENTS], outflow[COMPONENTS];
  load_shared(plane, lower, lo);
  load_shared(plane, upper, hi);
  face(axis, x->c, lo, q, inflow);
  face(axis, x->c, q, hi, outflow);
  EACH(n, COMPONENTS) {
    const real net = REFLECTING ? inflow[n] - outflow[n] : lower_open * inflow[n] - upper_open * outflow[n];
    out[n] = MULTIPLY_ADD(x->w[axis][n], net, out[n]);
  }
}

APART void measure_row(const Context *x, long at) {
  const Gauge g = *x->p.gauge;
  real squares = 0, worst = 0;
  for (long n = 0; n < COMPONENTS; n++) {
    const real *z = x->s.z.data + n * x->s.z.stride + at, *new_rate = x->s.out.data + n * x->s.out.stride + at;
    const real *base = x->p.base + n * CELLS + at, *rate = x->p.rate + n * CELLS + at;
    const real atol = g.atol[n], positive = g.positive[n];
#pragma omp simd reduction(+ : squares) reduction(max : worst)
    for (long k = 0; k < N2; k++) {
      const real u = base[k] + z[k], unit = 1 / (atol + g.rtol * MATH(fabs)(u));
      const real error = g.estimate_weight * MATH(fabs)((real)0.5 * g.step * (rate[k] + new_rate[k]) - z[k]);
      const real undershoot = positive * unit * (error < -u ? error : -u);
      squares += (error * unit) * (error * unit) + (u - u); /* u - u is NaN once u overflows */
      worst = undershoot > worst ? undershoot : worst;
    }
  }
  x->p.errors[at / N2 * 2] = squares;
  x->p.errors[at / N2 * 2 + 1] = worst;
}

INLINE void sweep(int recurrence, const Context *context, const Box *box, real *scratch) {
  const Context x = *context;
  const real *open = scratch; /* for each face along a row */
  real *pending = scratch + ROW + MARGIN, *current = pending + COMPONENTS * PLANE, *next = current + SHARED * PLANE;

  const int inflow = N0 > 1 && (box->first > 0 || PERIODIC0);
  for (long j = box->low; j < box->high; j++) {
    const long row = kept_row(box, j);
    if (inflow) start_row(context, row_start(neighbour(box->first - 1, N0, PERIODIC0), j), next + row, pending + row);
    start_row(context, row_start(box->first, j), current + row, pending + row);
    if (inflow) add_inflow(context, next + row, current + row, pending + row);
  }

  for (long i = box->first; i < box->stop; i++) {
    const long after = neighbour(i + 1, N0, PERIODIC0);
    real onward[COMPONENTS];
    EACH(n, COMPONENTS) onward[n] = after == i ? 0 : x.w[0][n];
    start_margins(context, box, i, current, pending);
    for (long j = box->low; j < box->high; j++) {
      const long row = kept_row(box, j), at = row_start(i, j), ahead = row_start(after, j);
      const long below = inside(j - 1), above = inside(j + 1);
      if (WALLS) add_walls(context, i, j, pending + row);
      /* All loads come before all stores: the arrays lie multiples of 4 KiB apart, and a load that seems to
       * overlap an earlier store waits for it. */
      ALONG_ROW(k) {
        const long here = row + k;
        real q[SHARED + 1], hi[SHARED + 1], own[COMPONENTS], out[COMPONENTS];
        if (N0 > 1) evaluate_cell(recurrence, &x, ahead + k, hi, own);
        load_shared(current, here, q);
        EACH(n, COMPONENTS) out[n] = pending[n * PLANE + here];
        add_faces(&x, 2, current, q, here - 1, here + 1, open[k], open[k + 1], out);
        if (N1 > 1) add_faces(&x, 1, current, q, here - below * ROW, here + above * ROW, below, above, out);
        if (N0 > 1) {
          real flux[COMPONENTS];
          face(0, x.c, q, hi, flux);
          EACH(n, COMPONENTS) {
            out[n] = MULTIPLY_ADD(-onward[n], flux[n], out[n]);
            pending[n * PLANE + here] = MULTIPLY_ADD(onward[n], flux[n], own[n]);
          }
          EACH(n, SHARED) next[n * PLANE + here] = hi[n];
        }
        EACH(n, COMPONENTS) x.s.out.data[n * x.s.out.stride + at + k] = out[n];
      }
      if (N0 > 1) set_ghosts(next + row);
      if (recurrence && x.s.measure) measure_row(context, at);
    }
    real *spent = current;
    current = next;
    next = spent;
  }
}

#define SCRATCH (ROW + 2 * MARGIN + (COMPONENTS + 2 * SHARED) * PLANE)

static void prepare_scratch(real *scratch) {
  for (long k = 0; k <= N2; k++) scratch[k] = PERIODIC2 || (0 < k && k < N2);
}

APART void run_stage(const Problem *problem, const Stage *stage, Box box, real *scratch) {
  if (box.first >= box.stop || box.low >= box.high) return;
  Context x = {.p = *problem, .s = *stage};
  real scales[3 * COMPONENTS];
  uniforms(problem->scalars, stage->t, stage->c, x.c, scales);
  EACH(axis, 3) EACH(n, COMPONENTS) x.w[axis][n] = stage->c * problem->weights[axis] * scales[axis * COMPONENTS + n];
  for (const long end = box.high; box.low < end; box.low = box.high) {
    box.high = box.low + BOX_ROWS < end ? box.low + BOX_ROWS : end;
    if (problem->base)
      sweep(1, &x, &box, scratch);
    else
      sweep(0, &x, &box, scratch);
  }
}
