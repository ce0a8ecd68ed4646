/* The pull-back of one step of a recurrence. No stage is stored: the recurrence itself is run backwards.
 *
 * With λ_j the cotangent of z_j, the stage z_next = a z + b z_before + c F(u + sigma z) + d f gives
 *     λ = a λ_next + sigma c F'ᵀ λ_next + b_next λ_after_next,
 * and adds c F'ᵀ λ_next to the cotangent of u, and d λ_next to that of f.
 */

/* All that belongs to a row of cells lies together, in slots of one row each. A stage reads one of the two
 * halves and fills the other, which until then holds what the stage after it read. */
enum { Z = 0, ADJOINT = COMPONENTS, KEPT = 2 * COMPONENTS, HALF = KEPT + SHARED };
enum { U = 2 * HALF, F = U + COMPONENTS, BAR_F = F + COMPONENTS, BAR_U = BAR_F + COMPONENTS };
enum { BAR_INPUTS = BAR_U + COMPONENTS, SLOTS = BAR_INPUTS + CHOSEN, CHANGE = 2 * COMPONENTS + CHOSEN };

typedef struct {
  Job job;
  const real *scalars, *statics, *weights, *rows;
  long count;
  const real *u, *f, *z, *before, *cotangent;
  real *space, *results; /* results: the cotangents of u and of the chosen inputs */
} Retreat;

typedef struct {
  real c[UNIFORMS + 1];
  real sigma, a, weight, d, inverse_b, next_b;
  long now, other; /* where the halves start */
} Stage;

#define AT(slot) ((slot) * ROW + k)

INLINE real *block(const Retreat *r, long row) { return r->space + row * SLOTS * ROW + MARGIN; }

/* Stage −1 is the evaluation of f itself. */
static Stage stage_of(const Retreat *r, long index) {
  const real start[6] = {r->rows[6 * r->count], 0, 0, 0, 1, 0}, *row = index < 0 ? start : r->rows + 6 * index;
  const long half = (r->count - 1 - index) % 2;
  Stage s = {{0}, row[1], row[2], row[4], row[5], row[3] ? 1 / row[3] : 0,
             index + 1 < r->count ? r->rows[6 * index + 9] : 0, half * HALF * ROW, !half * HALF * ROW};
  uniforms(r->scalars, 0, row[0], 0, s.c);
  return s;
}

INLINE void load_cell(const Retreat *r, const Stage *s, long row, long k, real *u, real *m) {
  const real *own = block(r, row);
  EACH(n, COMPONENTS) u[n] = own[AT(U + n)] + s->sigma * own[s->now + AT(Z + n)];
  EACH(n, STATICS) m[n] = r->statics[n * CELLS + row * N2 + k];
}

/* Gets a row ready for its neighbours. */
APART void share_row(const Retreat *retreat, const Stage *stage, long row) {
  const Retreat r = {.statics = retreat->statics, .space = retreat->space};
  const Stage s = *stage;
  real *now = block(&r, row) + s.now;
  ALONG_ROW(k) {
    real u[COMPONENTS], m[STATICS + 1], q[SHARED + 1];
    load_cell(&r, &s, row, k, u, m);
    share(s.c, u, m, q);
    EACH(n, SHARED) now[AT(KEPT + n)] = q[n];
  }
  for (real *slot = now + ADJOINT * ROW; slot < now + HALF * ROW; slot += ROW)
    slot[-1] = slot[neighbour(-1, N2, PERIODIC2)], slot[N2] = slot[neighbour(N2, N2, PERIODIC2)];
}

/* Adds to `kept`, what the other half is to hold but for the change, and to the sums. */
INLINE void deposit(const Stage *s, real *own, long k, const real *kept, const real *change) {
  EACH(n, COMPONENTS) {
    own[s->other + AT(Z + n)] = kept[Z + n] - s->inverse_b * s->weight * change[n];
    own[s->other + AT(ADJOINT + n)] = kept[ADJOINT + n] + s->sigma * s->weight * change[COMPONENTS + n];
  }
  EACH(n, COMPONENTS + CHOSEN) own[AT(BAR_U + n)] += s->weight * change[COMPONENTS + n];
}

APART void pull_row(const Retreat *retreat, const Stage *stage, long row) {
  const Retreat r = {.statics = retreat->statics, .space = retreat->space};
  const Stage s = *stage;
  const long i = row / N1, j = row % N1;
  real *own = block(&r, row), weights[4];
  const real *now = own + s.now, *other = own + s.other, *along = block(&r, N0 * N1);
  const real *sides[6] = {[4] = now - 1, now + 1};
  EACH(side, 4) {
    const long step = side % 2 ? 1 : -1;
    const long there = side < 2 ? neighbour(i + step, N0, PERIODIC0) * N1 + j : i * N1 + neighbour(j + step, N1, PERIODIC1);
    sides[side] = block(&r, there) + s.now;
    weights[side] = there == row ? 0 : retreat->weights[side / 2];
  }
  ALONG_ROW(k) {
    real u[COMPONENTS], m[STATICS + 1], adjoint[COMPONENTS], kept[2 * COMPONENTS], change[CHANGE];
    Neighbour around[6];
    load_cell(&r, &s, row, k, u, m);
    EACH(side, 6) {
      EACH(n, SHARED) around[side].q[n] = sides[side][AT(KEPT + n)];
      EACH(n, COMPONENTS) around[side].adjoint[n] = sides[side][AT(ADJOINT + n)];
      around[side].weight[0] = side < 4 ? weights[side] : along[k + side - 4];
    }
    EACH(n, COMPONENTS) {
      adjoint[n] = now[AT(ADJOINT + n)];
      kept[Z + n] = (other[AT(Z + n)] - s.a * now[AT(Z + n)] - s.d * own[AT(F + n)]) * s.inverse_b;
      kept[ADJOINT + n] = s.a * adjoint[n] + s.next_b * other[AT(ADJOINT + n)];
    }
    pull_cell(s.c, u, m, adjoint, around, change);
    deposit(&s, own, k, kept, change);
    EACH(n, COMPONENTS) own[AT(BAR_F + n)] += s.d * adjoint[n];
  }
}

/* A wall changes the two cells next to it. Each row takes only its own part, as its neighbour may be another
 * thread's. */
APART void pull_walls(const Retreat *r, const Stage *s, long row) {
  const long index[2] = {row / N1, row % N1}, count[3] = {N0, N1, N2}, stride[3] = {N1 * N2, N2, 1};
  EACH(which, 6) {
    if (!(WALLS >> which & 1)) continue;
    const long axis = which / 2, edge = which % 2 ? count[axis] - 1 : 0;
    const long inward = count[axis] == 1 ? 0 : which % 2 ? -stride[axis] : stride[axis];
    if (axis < 2 && labs(index[axis] - edge) > 1) continue;
    const long start = row * N2 + (edge - (axis < 2 ? index[axis] : 0)) * stride[axis];
    for (long first = start; first < start + (axis < 2 ? N2 : 1); first++) {
      const long cells[2] = {first, first + inward};
      real u[2][COMPONENTS], m[2][STATICS + 1], adjoint[COMPONENTS], kept[2 * COMPONENTS], change[2][CHANGE];
      EACH(p, 2) load_cell(r, s, cells[p] / N2, cells[p] % N2, u[p], m[p]);
      EACH(n, COMPONENTS) adjoint[n] = block(r, first / N2)[s->now + (ADJOINT + n) * ROW + first % N2];
      pull_wall(which, s->c, u[0], m[0], u[1], m[1], adjoint, r->weights + axis, change[0], change[1]);
      EACH(p, 2) {
        if (cells[p] / N2 != row) continue;
        const long k = cells[p] % N2;
        EACH(n, 2 * COMPONENTS) kept[n] = block(r, row)[s->other + AT(n)];
        deposit(s, block(r, row), k, kept, change[p]);
      }
    }
  }
}

static void copy_in(const Retreat *r, long row) {
  const real *sources[] = {r->u, r->f, r->before, r->z, r->cotangent, r->cotangent};
  const long slots[] = {U, F, Z, HALF + Z, ADJOINT, BAR_U};
  memset(block(r, row) - MARGIN, 0, SLOTS * ROW * sizeof(real));
  for (long array = 0; array < 6; array++)
    for (long n = 0; n < COMPONENTS; n++)
      memcpy(block(r, row) + (slots[array] + n) * ROW, sources[array] + n * CELLS + row * N2, N2 * sizeof(real));
}

/* The first two stages are f, so their cotangents join its own. */
static void gather_into_f(const Retreat *r, const Stage *s, long row) {
  real *own = block(r, row);
  for (long n = 0; n < COMPONENTS; n++)
    ALONG_ROW(k) own[s->now + AT(ADJOINT + n)] += own[AT(BAR_F + n)] + s->next_b * own[s->other + AT(ADJOINT + n)];
}

static void run_retreat(Job *job, int rank) {
  const Retreat *r = (Retreat *)job;
  const long first = N0 * N1 * rank / job->size, stop = N0 * N1 * (rank + 1) / job->size;
  Stage next = stage_of(r, r->count - 1);
  for (long row = first; row < stop; row++) copy_in(r, row), share_row(r, &next, row);
  for (long index = r->count - 1; index >= -1; index--) {
    const Stage stage = next;
    if (index >= 0) next = stage_of(r, index - 1);
    barrier(job);
    for (long row = first; row < stop; row++) {
      pull_row(r, &stage, row);
      if (WALLS) pull_walls(r, &stage, row);
      if (index == 0) gather_into_f(r, &next, row);
      if (index >= 0) share_row(r, &next, row);
    }
  }
  for (long row = first; row < stop; row++)
    for (long n = 0; n < COMPONENTS + CHOSEN; n++)
      memcpy(r->results + n * CELLS + row * N2, block(r, row) + (BAR_U + n) * ROW, N2 * sizeof(real));
}

/* The rows, and after them the weight of each face along a row. */
int64_t workspace_size(int64_t threads, int64_t work_arrays) { return (N0 * N1 * SLOTS + 1) * ROW + 2 * MARGIN; }

/* (stages, threads), the stages' rows and then one with the starting time, u, f, the last two stages, and the
 * cotangent of u + z → working memory, and the cotangents of u and of each cell's chosen inputs */
XLA_FFI_Error *pull(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) return 0;
  const int32_t *plan = ARGUMENT(3);
  Retreat r = {{run_retreat}, ARGUMENT(0), ARGUMENT(1), ARGUMENT(2), ARGUMENT(4), plan[0],
               ARGUMENT(5), ARGUMENT(6), ARGUMENT(7), ARGUMENT(8), ARGUMENT(9), aligned(RESULT(0)), RESULT(1)};
  for (long k = 0; k <= N2; k++) block(&r, N0 * N1)[k] = PERIODIC2 || (0 < k && k < N2) ? r.weights[2] : 0;
  run_team(&r.job, plan[1]);
  return 0;
}
