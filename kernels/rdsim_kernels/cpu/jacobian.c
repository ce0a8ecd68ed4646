/* The largest finite magnitude of each of the Jacobian's entries, in one pass over the cells. */

typedef struct {
  Job job;
  real c[UNIFORMS + 1];
  const real *scalars, *u, *statics;
  real *largest; /* [thread][JACOBIAN_ENTRIES][LANES] */
} Survey;

static void run_survey(Job *job, int rank) {
  const Survey *s = (Survey *)job;
  real c[UNIFORMS + 1], *largest = s->largest + rank * JACOBIAN_ENTRIES * LANES;
  memcpy(c, s->c, sizeof c);
  set_counts(s->scalars);
  /* The cells in use lie in one run, unless the kernel is resizable. */
  const long length = RESIZABLE ? COUNT2 : CELLS, each = (length + LANES - 1) / LANES;
  const long blocks = each * (RESIZABLE ? COUNT0 * COUNT1 : 1);
  for (long block = blocks * rank / job->size; block < blocks * (rank + 1) / job->size; block++) {
    const long run = block / each, within = block % each * LANES, at = (run / COUNT1 * N1 + run % COUNT1) * N2 + within;
    const long count = length - within < LANES ? length - within : LANES;
    const real *state = s->u + at, *statics = s->statics + (STATICS ? at : 0);
    ALONG(k, count) {
      real u[COMPONENTS], m[STATICS + 1], found[JACOBIAN_ENTRIES + 1];
      EACH(n, COMPONENTS) u[n] = state[n * CELLS + k];
      EACH(n, STATICS) m[n] = statics[n * CELLS + k];
      jacobian_entries(c, u, m, found);
      EACH(n, JACOBIAN_ENTRIES) {
        const real size = MATH(fabs)(found[n]), so_far = largest[n * LANES + k];
        largest[n * LANES + k] = (size > so_far) & (size < INFINITY) ? size : so_far;
      }
    }
  }
}

/* scalars, statics, weights, threads, t, u → maxima over some cells each, for the caller to reduce */
XLA_FFI_Error *survey(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) return 0;
  const int32_t threads = *(int32_t *)ARGUMENT(3);
  Survey s = {{run_survey}, .scalars = ARGUMENT(0), .u = ARGUMENT(5), .statics = (real *)ARGUMENT(1) + FACE_VALUES, .largest = RESULT(0)};
  uniforms(ARGUMENT(0), ARGUMENT(2), *(real *)ARGUMENT(4), 0, s.c);
  memset(s.largest, 0, threads * JACOBIAN_ENTRIES * LANES * sizeof(real));
  run_team(&s.job, threads);
  return 0;
}
