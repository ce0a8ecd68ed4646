/* What a resizable kernel does for the loop, so that XLA need not go through the cells that are not in use. */

/* The larger of `so_far` and the second differences at `count` cells from `at` on, whose neighbours lie at these offsets. */
APART real largest_bend(const real *u, const real *inside, long at, long count, long below, long above, real so_far) {
#pragma omp simd reduction(max : so_far)
  for (long k = at; k < at + count; k++) {
    const real bend = MATH(fabs)((u[k + above] - u[k]) - (u[k] - u[k + below]));
    const real counted = MASKED ? inside[k + below] * inside[k] * inside[k + above] : 1;
    so_far = (counted > 0) & (bend > so_far) ? bend : so_far;
  }
  return so_far;
}

static real bend_of_row(const real *u, const real *inside, long i, long j, int axis, real so_far) {
  const long at = (i * N1 + j) * N2, last = (axis == 0 ? COUNT0 : axis == 1 ? COUNT1 : COUNT2) - 1;
  if (axis == 2) {
    if (PERIODIC2) so_far = largest_bend(u, inside, at, 1, last, 1, largest_bend(u, inside, at + last, 1, -1, -last, so_far));
    return largest_bend(u, inside, at + 1, last - 1, -1, 1, so_far);
  }
  const long index = axis ? j : i, stride = axis ? N2 : N1 * N2;
  if (!(axis ? PERIODIC1 : PERIODIC0) && (index == 0 || index == last)) return so_far;
  return largest_bend(u, inside, at, COUNT2, (index ? -1 : last) * stride, (index < last ? 1 : -last) * stride, so_far);
}

/* scalars, the fewest cells along an axis for its bends to count (zero for none), u, and any mask →
 * each component's least value, greatest value and largest second difference */
XLA_FFI_Error *measure(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) return 0;
  set_counts(ARGUMENT(0));
  const long fewest = *(int32_t *)ARGUMENT(1), count[3] = {COUNT0, COUNT1, COUNT2};
  const real *inside = MASKED ? ARGUMENT(3) : 0;
  real *found = RESULT(0);
  for (long n = 0; n < COMPONENTS; n++) {
    const real *u = (real *)ARGUMENT(2) + n * CELLS;
    real lowest = INFINITY, highest = -INFINITY, bend = 0;
    for (long i = 0; i < count[0]; i++)
      for (long j = 0; j < count[1]; j++) {
        const long at = (i * N1 + j) * N2;
#pragma omp simd reduction(min : lowest) reduction(max : highest)
        for (long k = at; k < at + count[2]; k++) {
          const int counted = !MASKED || inside[k];
          lowest = counted && u[k] < lowest ? u[k] : lowest;
          highest = counted && u[k] > highest ? u[k] : highest;
        }
        for (int axis = 0; fewest && axis < 3; axis++)
          if (count[axis] >= fewest) bend = bend_of_row(u, inside, i, j, axis, bend);
      }
    found[n] = lowest, found[COMPONENTS + n] = highest, found[2 * COMPONENTS + n] = bend;
  }
  return 0;
}

/* scalars, a frame's number, u, frames → the frames, changed in place. They hold only the cells in use. */
XLA_FFI_Error *keep(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) return 0;
  set_counts(ARGUMENT(0));
  const long size = COMPONENTS * COUNT0 * COUNT1 * COUNT2;
  real *next = (real *)RESULT(0) + *(int32_t *)ARGUMENT(1) * size;
  if (next + size > (real *)RESULT(0) + ((XLA_FFI_Buffer *)frame->rets.rets[0])->dims[0]) abort();
  for (long row = 0; row < COMPONENTS * N0 * N1; row++)
    if (row / N1 % N0 < COUNT0 && row % N1 < COUNT1)
      memcpy(next, (real *)ARGUMENT(2) + row * N2, COUNT2 * sizeof(real)), next += COUNT2;
  return 0;
}
