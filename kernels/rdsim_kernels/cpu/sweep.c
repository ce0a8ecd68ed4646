/* One stage over a box of planes and rows. (A 2D grid has one row in each plane, and a 1D grid one plane.) */

typedef struct {
  long first, stop; /* planes */
  long low, high;   /* rows; on a periodic axis they may run past the end */
} Box;

INLINE long row_start(long i, long j) { return (neighbour(i, COUNT0, PERIODIC0) * N1 + neighbour(j, COUNT1, PERIODIC1)) * N2; }

INLINE long kept_row(const Box *box, long j) { return N1 > 1 ? (j - box->low + HALO) * ROW : 0; }

INLINE void add_wall(const Context *x, int which, long at, long inward) {
  real u0[COMPONENTS], u1[COMPONENTS], m0[STATICS + 1], m1[STATICS + 1], flux[COMPONENTS];
  const Place here = place_at(x->p.base != 0, x, at);
  load_cell(x->p.base != 0, x, here, 0, u0, m0);
  load_cell(x->p.base != 0, x, here, inward, u1, m1);
  wall(which, x->c, u0, m0, u1, m1, flux);
  EACH(n, COMPONENTS) x->s.out[n * CELLS + at] -= x->s.c * x->p.weights[which / 2] * flux[n];
}

APART void add_walls(const Context *x, long i, long j) {
  const long at = row_start(i, j), index[2] = {i, j}, count[3] = {COUNT0, COUNT1, COUNT2}, stride[3] = {N1 * N2, N2, 1};
  EACH(which, 6) {
    if (!(WALLS >> which & 1)) continue;
    const long axis = which / 2, edge = which % 2 ? count[axis] - 1 : 0;
    const long inward = count[axis] == 1 ? 0 : which % 2 ? -stride[axis] : stride[axis];
    if (axis == 2)
      add_wall(x, which, at + edge, inward);
    else if (index[axis] == edge)
      for (long k = 0; k < COUNT2; k++) add_wall(x, which, at + k, inward);
  }
}

APART void measure_row(const Context *x, long at) {
  const ErrorNorm g = *x->p.error_norm;
  const long cells = COUNT2;
  real squares = 0, worst = 0;
  for (long n = 0; n < COMPONENTS; n++) {
    const real *z = x->s.z + n * CELLS + at, *new_rate = x->s.out + n * CELLS + at;
    const real *base = x->p.base + n * CELLS + at, *earlier = x->s.earlier + n * CELLS + at;
    const real atol = g.atol[n], positive = g.positive[n];
#pragma omp simd reduction(+ : squares) reduction(max : worst)
    for (long k = 0; k < cells; k++) {
      const real u = base[k] + z[k], unit = 1 / (atol + g.rtol * MATH(fabs)(u));
      const real error = MATH(fabs)(g.of_earlier * earlier[k] + g.of_new_rate * new_rate[k] + g.of_z * z[k]);
      const real undershoot = positive * unit * (error < -u ? error : -u);
      squares += (error * unit) * (error * unit) + (u - u); /* u - u is NaN once u overflows */
      worst = undershoot > worst ? undershoot : worst;
    }
  }
  x->p.errors[at / N2 * 2] = squares;
  x->p.errors[at / N2 * 2 + 1] = worst;
}

APART void mix_row(const Context *x, long at) {
  const Mixture w = *x->s.mixture;
  for (long n = 0; n < COMPONENTS; n++, at += CELLS) {
    real *out = x->s.out + at, *slot = x->p.slots[(long)w.slot] + at;
    const real *rates[SLOTS + 2] = {x->p.rate + at, [SLOTS + 1] = out};
    EACH(i, SLOTS) rates[1 + i] = w.next_z[1 + i] || w.stored[1 + i] ? x->p.slots[i] + at : out; /* may be unset */
    ALONG_ROW(k) {
      real next_z = 0, stored = 0;
      EACH(i, SLOTS + 2) {
        next_z = MULTIPLY_ADD(w.next_z[i], rates[i][k], next_z);
        stored = MULTIPLY_ADD(w.stored[i], rates[i][k], stored);
      }
      out[k] = next_z, slot[k] = stored;
    }
  }
}

/* Scratch: the spans along a row, a row of results to discard, and some planes of kept and of pending values. */
#define SCRATCH (2 * MARGIN + (HALO + COMPONENTS) * ROW + (HALO + 1) * (KEPT + COMPONENTS) * PLANE)

/* From the lower to the upper of a cell and the one `offset` cells on. It is not used on a periodic axis. */
INLINE real span_between(long index, long offset, long count) {
  const long forward = neighbour(index + offset, count, 0) - neighbour(index, count, 0);
  return offset > 0 ? forward : -forward;
}

static void prepare_scratch(real *scratch) {
  for (long d = 1; d <= HALO; d++)
    for (long k = 0; k < COUNT2 + d; k++) scratch[(d - 1) * ROW + k] = span_between(k, -d, COUNT2);
}

INLINE void rotate(real **planes, int in_place) {
  real *spent = planes[0];
  EACH(plane, HALO) planes[plane] = planes[plane + 1];
  planes[HALO] = in_place ? planes[0] : spent;
}

INLINE void start_rows(const Context *x, const Box *box, long i, long low, long high, real *kept, real *pending) {
  for (long j = low; j < high; j++) start_row(x, row_start(i, j), kept + kept_row(box, j), pending + kept_row(box, j));
}

/* The planes just before the box are run too, for their fluxes into it. */
INLINE void sweep(int recurrence, const Context *context, const Box *box, real *scratch) {
  const Context x = *context;
  real *discarded = scratch + HALO * ROW + MARGIN, *kept[HALO + 1], *pending[HALO + 1];
  EACH(plane, HALO + 1) {
    pending[plane] = discarded + COMPONENTS * ROW + plane * (KEPT + COMPONENTS) * PLANE;
    kept[plane] = pending[plane] + COMPONENTS * PLANE;
  }
  if (!GUARDED) pending[HALO] = pending[0]; /* Only a segment that is done again needs the old values. */
  char steep[SEGMENTS] = {0};
  const long start = box->first - HALO * (N0 > 1 && (box->first > 0 || PERIODIC0 || HALO > 1));
  EACH(d, N0 > 1 ? HALO : 1) start_rows(context, box, start + d, box->low, box->high, kept[d], pending[d]);

  for (long i = start; i < box->stop; i++, rotate(kept, 0), rotate(pending, !GUARDED)) {
    if (N1 > 1) start_rows(context, box, i, box->low - HALO, box->low, kept[0], pending[0]);
    if (N1 > 1) start_rows(context, box, i, box->high, box->high + HALO, kept[0], pending[0]);
    for (long j = box->low; j < box->high; j++) {
      const long at = row_start(i, j), wanted = i >= box->first;
      Row r = {place_at(recurrence, &x, row_start(i + HALO, j)), .spans = scratch};
      EACH(d, HALO + 1) r.kept[d] = kept[d] + kept_row(box, j), r.pending[d] = pending[d] + kept_row(box, j);
      OFFSETS(d) r.spans_across[AT(0, d)] = span_between(i, d, COUNT0), r.spans_across[AT(1, d)] = span_between(j, d, COUNT1);
      r.out = wanted ? x.s.out + at : discarded, r.out_stride = wanted ? CELLS : ROW;
      r.faces = x.p.faces + (neighbour(i, COUNT0, PERIODIC0) * FACE_ROWS + neighbour(j, COUNT1, PERIODIC1)) * FACE_ROW;
      advance_row(recurrence, context, &x, &r, steep);
      if (wanted && WALLS) add_walls(context, i, j);
      if (wanted && recurrence && x.s.mixture) mix_row(context, at);
      if (wanted && recurrence && x.s.earlier) measure_row(context, at);
    }
  }
}

APART void run_stage(const Problem *problem, const Stage *stage, Box box, real *scratch) {
  if (box.first >= box.stop || box.low >= box.high) return;
  Context x = {.p = *problem, .s = *stage};
  uniforms(problem->scalars, problem->weights, stage->t, stage->c, x.c);
  for (const long end = box.high; box.low < end; box.low = box.high) {
    box.high = box.low + BOX_ROWS < end ? box.low + BOX_ROWS : end;
    if (RESIZABLE || problem->base) /* A resizable kernel takes no Euler steps, which halves its code. */
      sweep(1, &x, &box, scratch);
    else
      sweep(0, &x, &box, scratch);
  }
}
