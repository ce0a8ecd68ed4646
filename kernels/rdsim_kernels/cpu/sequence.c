/* Sequences of stages, tiled in time and shared among threads, and their entry points for XLA. */
#include <sys/mman.h>

typedef struct {
  Job job;
  Problem problem;
  long count;        /* stages */
  long depth, band;  /* stages per tile in time, and planes per tile in space */
  const real *rows;  /* a recurrence's (t, sigma, a, b, c, d) per stage; or Euler's one (t, step) */
  const Mixture *mixtures; /* of a Runge–Kutta step, for each stage but the last */
  real *start, *work[2];
  real *scratch;
  real *error;
} Sequence;

/* Stages write to the two work arrays in turn, ending in work[0]. */
static Stage stage_of(const Sequence *s, long index) {
  real *out = s->work[(s->count - 1 - index) % 2], *z = index ? s->work[(s->count - index) % 2] : s->start;
  if (!s->problem.base) return (Stage){.z = z, .out = out, .t = s->rows[0] + index * s->rows[1], .c = s->rows[1]};
  const real *r = s->rows + 6 * index;
  Stage stage = {z, index < 2 ? s->start : out, out, r[0], r[1], r[2], r[3], r[4], r[5]};
  if (index < s->count - 1)
    stage.mixture = s->mixtures ? s->mixtures + index : 0;
  else if (s->problem.error_norm)
    stage.earlier = s->mixtures ? s->problem.slots[0] : s->problem.rate;
  return stage;
}

static long clamp(long value, long low, long high) { return value < low ? low : value > high ? high : value; }

static void narrow(long *low, long *high, long start, long width) {
  const long new_low = clamp(start, *low, *high);
  *high = clamp(start + width, *low, *high);
  *low = new_low;
}

/* Runs `depth` stages on a thread's own planes, without waiting for its neighbours.
 *
 * Each stage gives up HALO more planes on each side that borders other planes; `close_seams` makes up for them.
 * Tiles lean back by HALO planes and rows per stage, so each passes through all its stages while it is in cache.
 * On a periodic axis the rows' ends move on likewise, so the first tile needs nothing of the last.
 */
static void run_tiles(const Sequence *s, long from, long depth, long first, long stop, real *scratch) {
  const long rise = first > 0 || PERIODIC0, fall = stop < COUNT0 || PERIODIC0;
  const long lean = s->band < stop - first, tilt = BOX_ROWS < N1, shift = tilt && PERIODIC1;
  for (long plane = first; plane < (lean ? stop + HALO * depth : first + 1); plane += s->band)
    for (long row = 0; row < COUNT1 + (tilt + shift) * HALO * (depth - 1); row += BOX_ROWS)
      for (long d = 0; d < HALO * depth; d += HALO) {
        const Stage stage = stage_of(s, from + d / HALO);
        Box box = {first + d * rise, stop - d * fall, d * shift, COUNT1 + d * shift};
        if (lean) narrow(&box.first, &box.stop, plane - d, s->band);
        if (tilt) narrow(&box.low, &box.high, row - d, BOX_ROWS);
        run_stage(&s->problem, &stage, box, scratch);
      }
}

/* Runs a stage on the `width` planes that a thread gave up at each seam. */
static void close_seams(const Sequence *s, long index, long width, long first, long stop, real *scratch) {
  const Stage stage = stage_of(s, index);
  if (first > 0 || PERIODIC0) run_stage(&s->problem, &stage, (Box){first, first + width, 0, COUNT1}, scratch);
  if (stop < COUNT0 || PERIODIC0) run_stage(&s->problem, &stage, (Box){stop - width, stop, 0, COUNT1}, scratch);
}

/* Summed in the order of the rows, so that the result does not depend on the number of threads. */
static real total_error(const Problem *problem) {
  double squares = 0, worst = 0;
  for (long row = 0; row < COUNT0 * N1; row++) {
    if (row % N1 >= COUNT1) continue;
    squares += problem->errors[2 * row];
    worst = problem->errors[2 * row + 1] > worst ? problem->errors[2 * row + 1] : worst;
  }
  const double norm = sqrt(squares / problem->error_norm->size);
  return worst > norm ? worst : norm;
}

static void accept_step(const Sequence *s, long first, long stop) {
  for (long n = 0; n < COMPONENTS; n++)
    for (long row = first * N1; row < stop * N1; row++) {
      if (row % N1 >= COUNT1) continue;
      const long at = n * CELLS + row * N2;
      real *u = (real *)s->problem.base + at, *f = s->start + at;
      const real *z = s->work[1] + at, *new_rate = s->work[0] + at;
      ALONG_ROW(k) u[k] += z[k], f[k] = new_rate[k];
    }
}

static void run_sequence(Job *job, int rank) {
  const Sequence *s = (Sequence *)job;
  set_counts(s->problem.scalars);
  const long first = COUNT0 * rank / job->size, stop = COUNT0 * (rank + 1) / job->size;
  const long most = clamp((COUNT0 / job->size - 1) / (2 * HALO), 1, s->depth);
  real *scratch = s->scratch + rank * SCRATCH;
  prepare_scratch(scratch);
  for (long from = 0; from < s->count; from += most) {
    const long depth = clamp(s->count - from, 1, most);
    run_tiles(s, from, depth, first, stop, scratch);
    barrier(job);
    for (long d = 1; d < depth; d++, barrier(job)) close_seams(s, from + d, HALO * d, first, stop, scratch);
  }
  if (!s->problem.error_norm) return;
  const real error = total_error(&s->problem);
  if (error <= s->problem.error_norm->threshold) accept_step(s, first, stop);
  if (rank == 0) *s->error = error;
}

/* Work arrays are spaced so that their rows fall into different cache sets than those of the state. */
#define WORK STAGGER(COMPONENTS * CELLS, 27)

/* Fresh memory for a large grid costs more in page faults than several stages do. */
static void use_huge_pages(real *array) {
#ifdef MADV_HUGEPAGE
  const size_t bytes = COMPONENTS * CELLS * sizeof(real), page = 4096;
  if (array && bytes >= 8 << 20)
    madvise((void *)(((uintptr_t)array + page - 1) / page * page), bytes - page, MADV_HUGEPAGE);
#endif
}

/* Arguments: scalars, statics, weights, (stages, threads, depth, band), rows, and then each entry's own.
 * The first result is working memory; `workspace_size` tells how much. */
static void launch(XLA_FFI_CallFrame *frame, Sequence *s, int work_arrays) {
  const int32_t *plan = ARGUMENT(3);
  real *space = aligned(RESULT(0));
  s->job.work = run_sequence;
  s->problem.scalars = ARGUMENT(0), s->problem.weights = ARGUMENT(2);
  s->problem.faces = ARGUMENT(1), s->problem.statics = s->problem.faces + FACE_VALUES;
  s->count = plan[0], s->depth = plan[2], s->band = plan[3], s->rows = ARGUMENT(4);
  s->scratch = space;
  space += STAGGER(plan[1] * SCRATCH, 13);
  for (int i = 0; i < work_arrays; i++, space += WORK) *(i < 2 ? &s->work[1 - i] : &s->problem.slots[i - 2]) = space;
  s->problem.errors = space;
  EACH(i, 2) use_huge_pages(s->work[i]);
  EACH(i, SLOTS) use_huge_pages(s->problem.slots[i]);
  run_team(&s->job, plan[1]);
}

int64_t workspace_size(int64_t threads, int64_t work_arrays) {
  return MARGIN + STAGGER(threads * SCRATCH, 13) + work_arrays * WORK + 2 * N0 * N1;
}

/* u → the state after some Euler steps */
XLA_FFI_Error *euler(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) return 0;
  Sequence s = {.start = ARGUMENT(5), .work = {RESULT(1)}};
  launch(frame, &s, 1);
  return 0;
}

/* u → the rate, as one stage of a recurrence */
XLA_FFI_Error *rate(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) return 0;
  real *u = ARGUMENT(5);
  Sequence s = {.problem = {.base = u, .rate = u}, .start = u, .work = {RESULT(1)}};
  if (RESIZABLE) memset(RESULT(1), 0, COMPONENTS * CELLS * sizeof(real));
  launch(frame, &s, 0);
  return 0;
}

/* u, f → the last stage of a recurrence, and the one before it unless that is f */
XLA_FFI_Error *stages(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) return 0;
  Sequence s = {.problem = {.base = ARGUMENT(5), .rate = ARGUMENT(6)},
                .start = ARGUMENT(6),
                .work = {RESULT(1), RESULT(2)}};
  launch(frame, &s, 0);
  return 0;
}

/* u, f, error_norm, and for a Runge–Kutta step its mixtures → u and f, changed in place if the step is accepted, and
 * the error */
XLA_FFI_Error *recur(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) return 0;
  Sequence s = {.problem = {.base = RESULT(1), .rate = RESULT(2), .error_norm = ARGUMENT(7)},
                .mixtures = frame->args.size > 8 ? ARGUMENT(8) : 0,
                .start = RESULT(2),
                .error = RESULT(3)};
  launch(frame, &s, s.mixtures ? 2 + SLOTS : 2);
  return 0;
}
