/* What the entry points of a stencil share. Their first arguments are scalars, statics and weights. */

INLINE void load_fields(const real *fields, long i, long j, long k, real *raw) {
  const long at = (neighbour(i, COUNT0, PERIODIC0) * N1 + neighbour(j, COUNT1, PERIODIC1)) * N2 + neighbour(k, COUNT2, PERIODIC2);
  EACH(n, FIELDS) raw[n] = fields[n * CELLS + at];
}

static void prepare_faces(const real *scalars, const real *fields, real *out) {
  for (long row = 0; FACE_STATICS && row * FACE_ROW < FACE_VALUES; row++)
    for (long k = 0; k <= COUNT2 && row / FACE_ROWS <= COUNT0 && row % FACE_ROWS <= COUNT1; k++)
      EACH(axis, 3) {
        const long i = row / FACE_ROWS, j = row % FACE_ROWS;
        real raw0[FIELDS + 1], raw1[FIELDS + 1], f[FACE_STATICS + 1];
        load_fields(fields, i - (axis == 0), j - (axis == 1), k - (axis == 2), raw0);
        load_fields(fields, i, j, k, raw1);
        face_statics(scalars, raw0, raw1, f);
        EACH(n, FACE_STATICS) if (FACE_AXIS[n] == axis) out[row * FACE_ROW + n * ROW + k] = f[n];
      }
}

int64_t prepared_size(void) { return FACE_VALUES + STATICS * CELLS; }

/* scalars, fields → whatever depends on position but not on the state or the time: for faces, then for cells */
XLA_FFI_Error *prepare(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) return 0;
  const real *restrict scalars = ARGUMENT(0), *restrict fields = ARGUMENT(1);
  set_counts(scalars);
  prepare_faces(scalars, fields, RESULT(0));
  real *restrict out = (real *)RESULT(0) + FACE_VALUES;
  for (long at = 0; at < CELLS; at++) {
    real raw[FIELDS + 1], m[STATICS + 1];
    EACH(n, FIELDS) raw[n] = fields[n * CELLS + at];
    statics(scalars, raw, m);
    EACH(n, STATICS) out[n * CELLS + at] = m[n];
  }
  return 0;
}
