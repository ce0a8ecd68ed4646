/* One stage on one row of cells.
 *
 * One loop evaluates the cells HALO planes ahead, keeping what their faces need, and finishes those of this
 * plane. `pending` is a cell's result so far: its own part, and the fluxes from the planes that are finished.
 */

/* A kept plane has the rows of a box, and HALO more on either side. Planes start at odd places in a page of 4 KiB,
 * so that they fall into different cache sets, and a load is not mistaken for one of a recent store. */
#define PAGE (4096 / (long)sizeof(real))
#define STAGGER(count, lines) (((count) + PAGE - 1 - (lines) * MARGIN) / PAGE * PAGE + (lines) * MARGIN)
#define PLANE STAGGER((N1 > 1 ? BOX_ROWS + 2 * HALO : 1) * ROW, 25)

#define SLOTS 4
#define OFFSETS(d) _Pragma("GCC unroll 17") for (long d = -HALO; d <= HALO; d++)

#define SEGMENT (GUARDED && N2 > 128 ? 128 : N2)
#define SEGMENTS ((N2 + SEGMENT - 1) / SEGMENT)

typedef struct {
  real rtol, size, threshold;
  real of_earlier, of_new_rate, of_z; /* the weights that make the error estimate */
  real atol[COMPONENTS], positive[COMPONENTS];
} ErrorNorm;

typedef struct {
  const real *scalars, *weights;
  const real *faces, *statics; /* as `prepare` leaves them */
  const real *base, *rate;     /* u and f of a recurrence; null for Euler steps */
  const ErrorNorm *error_norm;
  real *slots[SLOTS]; /* for the rates of a Runge–Kutta step */
  real *errors; /* [N0][N1][2]: sum of squares, worst undershoot */
} Problem;

/* What becomes of a Runge–Kutta stage's rate. The weights are of f, of each slot, and of that rate. */
typedef struct {
  real next_z[SLOTS + 2], stored[SLOTS + 2], slot;
} Mixture;

/* Euler:      out = z + c F(z)
 * Recurrence: out = a z + b before + c F(base + sigma z) + d rate */
typedef struct {
  real *z, *before, *out;
  real t, sigma, a, b, c, d;
  const Mixture *mixture; /* if any */
  const real *earlier;    /* in the last stage of a step: the first array of the error estimate */
} Stage;

typedef struct {
  real c[UNIFORMS + 1];
  Problem p;
  Stage s;
} Context;

/* Where a row starts in each array that its cells read. */
typedef struct {
  const real *z, *base, *before, *rate, *statics;
} Place;

typedef struct {
  Place ahead;
  real *kept[HALO + 1], *pending[HALO + 1]; /* in this plane and the next */
  real *out;
  long out_stride;
  const real *faces;
  const real *spans;        /* [distance - 1][upper cell], along the row */
  real spans_across[PLACES]; /* along the other axes */
} Row;

INLINE Place place_at(int recurrence, const Context *x, long at) {
  Place row = {.z = x->s.z + at, .statics = x->p.statics + (STATICS ? at : 0)};
  if (recurrence) row.base = x->p.base + at, row.before = x->s.before + at, row.rate = x->p.rate + at;
  return row;
}

/* Hiding where a pointer came from makes the compiler address all its components from one register. */
#define MOVE(pointer) __asm__("" : "=r"(pointer) : "0"((uintptr_t)pointer + k * sizeof(real)))

INLINE Row from_cell(Row r, long k) {
  MOVE(r.ahead.z); MOVE(r.ahead.base); MOVE(r.ahead.before); MOVE(r.ahead.rate); MOVE(r.ahead.statics);
  EACH(plane, HALO + 1) { MOVE(r.kept[plane]); MOVE(r.pending[plane]); }
  MOVE(r.out); MOVE(r.faces); MOVE(r.spans);
  if (!GUARDED) r.pending[HALO] = r.pending[0];
  return r;
}

INLINE void load_cell(int recurrence, const Context *x, Place row, long k, real *u, real *m) {
  EACH(n, COMPONENTS) {
    const real z = row.z[n * CELLS + k];
    u[n] = recurrence ? row.base[n * CELLS + k] + x->s.sigma * z : z;
  }
  EACH(n, STATICS) m[n] = row.statics[n * CELLS + k];
}

/* What the cell's faces need, and its result without them. */
INLINE void evaluate_cell(int recurrence, const Context *x, Place row, long k, real *q, real *own) {
  real u[COMPONENTS], m[STATICS + 1];
  load_cell(recurrence, x, row, k, u, m);
  EACH(n, COMPONENTS) {
    own[n] = row.z[n * CELLS + k];
    if (!recurrence) continue;
    own[n] = MULTIPLY_ADD(x->s.b, row.before[n * CELLS + k], x->s.a * own[n]);
    own[n] = MULTIPLY_ADD(x->s.d, row.rate[n * CELLS + k], own[n]);
  }
  cell(x->c, u, m, own, q);
}

INLINE void set_ghosts(real *row) {
  EACH(n, KEPT) EACH(d, HALO) {
    row[n * PLANE - 1 - d] = row[n * PLANE + neighbour(-1 - d, COUNT2, PERIODIC2)];
    row[n * PLANE + COUNT2 + d] = row[n * PLANE + neighbour(COUNT2 + d, COUNT2, PERIODIC2)];
  }
}

INLINE void start_as(int recurrence, const Context *context, long at, real *kept, real *pending) {
  const Context x = *context;
  const Place row = place_at(recurrence, &x, at);
  ALONG_ROW(k) {
    real q[KEPT + 1], own[COMPONENTS];
    evaluate_cell(recurrence, &x, row, k, q, own);
    EACH(n, KEPT) kept[n * PLANE + k] = q[n];
    EACH(n, COMPONENTS) pending[n * PLANE + k] = own[n];
  }
  set_ghosts(kept);
}

/* Evaluates the cells of a row that no earlier plane leads to. */
APART void start_row(const Context *x, long at, real *kept, real *pending) {
  RESIZABLE || x->p.base ? start_as(1, x, at, kept, pending) : start_as(0, x, at, kept, pending);
}

/* A cell, and its neighbours but the furthest ahead. */
INLINE void load_kept(const Row *r, long k, real q[][KEPT + 1]) {
  EACH(n, KEPT) {
    const long at = n * PLANE + k;
    q[CENTRE][n] = r->kept[0][at];
    OFFSETS(d) {
      if (N0 > 1 && 0 < d && d < HALO) q[AT(0, d)][n] = r->kept[d][at];
      if (N1 > 1) q[AT(1, d)][n] = r->kept[0][at + d * ROW];
      q[AT(2, d)][n] = r->kept[0][at + d];
    }
  }
}

/* The bits of a number grow like its logarithm. This stays below 2 OCTAVE only while the watched values of two
 * cells have one sign and differ at most twofold, or are both zero. */
INLINE bits contrast(int axis, int offset, real q[][KEPT + 1]) {
  bits found = 0;
  EACH(n, KEPT) {
    if (!(AXES_WATCHED[n] >> axis & 1)) continue;
    const union { real number; bits pattern; } twice = {2 * q[CENTRE][n]}, other = {q[AT(axis, offset)][n]};
    found |= twice.pattern - other.pattern;
  }
  return found;
}

/* Gives the contrast with all neighbours but the one before it in its row.
 * All loads come before all stores: a load that seems to overlap an earlier store waits for it. */
INLINE bits advance_cell(int recurrence, int bounded, const Context *x, const Row *r, long k) {
  const long step[3] = {FACE_ROWS * FACE_ROW, FACE_ROW, 1};
  real q[PLACES][KEPT + 1], f[FACE_STATICS + 1][2], span[PLACES], results[HALO + 1][COMPONENTS];
  if (N0 > 1) evaluate_cell(recurrence, x, r->ahead, k, q[AT(0, HALO)], results[HALO]);
  load_kept(r, k, q);
  EACH(side, 2) EACH(n, FACE_STATICS) f[n][side] = r->faces[n * ROW + k + side * step[FACE_AXIS[n]]];
  OFFSETS(d) {
    EACH(axis, 2) span[AT(axis, d)] = r->spans_across[AT(axis, d)];
    if (d) span[AT(2, d)] = d > 0 ? r->spans[(d - 1) * ROW + k + d] : r->spans[(-d - 1) * ROW + k];
  }
  EACH(plane, HALO) EACH(n, COMPONENTS) results[plane][n] = r->pending[plane][n * PLANE + k];
  add_fluxes(bounded, x->c, q, f, span, results);
  if (N0 > 1) EACH(d, HALO) EACH(n, COMPONENTS) r->pending[d + 1][n * PLANE + k] = results[d + 1][n];
  if (N0 > 1) EACH(n, KEPT) r->kept[HALO][n * PLANE + k] = q[AT(0, HALO)][n];
  EACH(n, COMPONENTS) r->out[n * r->out_stride + k] = results[0][n];
  return contrast(0, 1, q) | contrast(1, -1, q) | contrast(1, 1, q) | contrast(2, 1, q);
}

/* Tells whether a bound on a flux may matter in the segment. */
INLINE int advance_segment(int recurrence, int bounded, const Context *x, const Row *row, long first) {
  const Row r = from_cell(*row, first);
  real q[PLACES][KEPT + 1];
  load_kept(&r, 0, q);
  const bits entering = contrast(2, -1, q);
  const long count = COUNT2 % SEGMENT && COUNT2 - first < SEGMENT ? COUNT2 % SEGMENT : SEGMENT;
  bits found = 0;
  ALONG(k, count) found |= advance_cell(recurrence, bounded, x, &r, k);
  return (found | entering) >= 2 * OCTAVE;
}

APART int advance_with_bounds(const Context *context, const Row *row, long first) {
  const Context x = *context;
  return RESIZABLE || x.p.base ? advance_segment(1, 1, &x, row, first) : advance_segment(0, 1, &x, row, first);
}

/* Bounds on fluxes are left out of a segment in which they are idle. `steep` guesses which those are from the
 * row before, and a segment is done again if the guess was wrong. So its result depends on its cells alone,
 * not on how rows are shared out. `x` is a copy of `context` that the compiler can hold in registers. */
INLINE void advance_row(int recurrence, const Context *context, const Context *x, const Row *row, char *steep) {
  for (long first = 0; first < COUNT2; first += SEGMENT, steep++) {
    if (GUARDED && *steep && advance_with_bounds(context, row, first)) continue;
    if ((*steep = advance_segment(recurrence, 0, x, row, first))) advance_with_bounds(context, row, first);
  }
  if (N0 > 1) set_ghosts(row->kept[HALO]);
}
