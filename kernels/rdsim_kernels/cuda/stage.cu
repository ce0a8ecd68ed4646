/* One stage on the whole grid, for each member of a batch.
 *
 * The code always sees three axes: planes, rows, and cells along a row. A block takes a tile of ROWS × LANES cells, one
 * for each thread, through DEPTH planes. What the faces need of a cell is computed once and kept: in registers for the
 * neighbours in other planes, and in shared memory for those in its own plane. Only the rim is computed again.
 */

#define CELLS ((long long)N0 * N1 * N2)
#define THREADS (ROWS * LANES)
#define TILES1 ((N1 + ROWS - 1) / ROWS)
#define TILES2 ((N2 + LANES - 1) / LANES)
#define RIM (2 * HALO1 * LANES + 2 * HALO2 * ROWS)

enum Mode {
  ALONE,  /* out = a z + c rate(z) */
  STAGE,  /* out = a z + b out + c rate(u + sigma z) + d f */
  CLOSING /* out = rate(u + z), and each block's part of the step's error */
};

/* For each argument of a kernel, the distance between members. It is zero if they all share the array. */
struct Strides {
  long long of[12];
};

struct Arrays {
  const real *__restrict__ c, *__restrict__ fields, *__restrict__ row, *__restrict__ u, *__restrict__ f, *__restrict__ z;
  real *__restrict__ out, *__restrict__ parts;
};

/* Beyond a wall lie mirror images. A stencil may reach round, or through the mirror, more than once. */
template <int COUNT, int PERIODIC> INLINE int folded(int index) {
  if (0 <= index && index < COUNT) return index;
  const int period = PERIODIC ? COUNT : 2 * COUNT, within = (index % period + period) % period;
  return within < COUNT ? within : period - 1 - within;
}

INLINE int along(int axis, int index) {
  return axis == 0 ? folded<N0, PERIODIC0>(index) : axis == 1 ? folded<N1, PERIODIC1>(index) : folded<N2, PERIODIC2>(index);
}

INLINE long long place(int i0, int i1, int i2) { return ((long long)i0 * N1 + i1) * N2 + i2; }

template <Mode MODE> INLINE void load(const Arrays &a, int i0, int i1, int i2, real *state, real *raw) {
  i0 = along(0, i0), i1 = along(1, i1), i2 = along(2, i2);
  EACH(n, COMPONENTS) {
    const long long at = n * CELLS + place(i0, i1, i2);
    state[n] = MODE == ALONE ? a.z[at] : a.u[at] + a.row[1] * a.z[at];
  }
  fetch(a.fields, i0, i1, i2, raw);
}

template <Mode MODE> INLINE void evaluate(const Arrays &a, int i0, int i1, int i2, real *source, real *kept) {
  real state[COMPONENTS], raw[FIELDS + 1];
  load<MODE>(a, i0, i1, i2, state, raw);
  cell(a.c, a.row[0], state, raw, source, kept);
}

/* Adds to a cell's rate what it gains from the one that is `offset` cells further along an axis. */
INLINE void exchange(const Arrays &a, int axis, int index, int offset, const real *here, const real *there, real *rate) {
  const bool periodic = axis == 0 ? PERIODIC0 : axis == 1 ? PERIODIC1 : PERIODIC2, upward = offset > 0;
  const int apart = periodic ? offset : along(axis, index + offset) - index;
  if (apart == 0) return;
  real flux[COMPONENTS];
  face(axis, a.c, a.row[0], upward ? here : there, upward ? there : here, upward ? apart : -apart, flux);
  const real weight = a.c[axis] * stencil_weight(upward ? offset : -offset);
  EACH(n, COMPONENTS) rate[n] += (upward ? -weight : weight) * flux[n];
}

template <Mode MODE> INLINE void leave_by_walls(const Arrays &a, int i0, int i1, int i2, real *rate) {
  EACH(which, 6) {
    const int axis = which / 2, upper = which % 2, inward = upper ? -1 : 1;
    const int index = axis == 0 ? i0 : axis == 1 ? i1 : i2, count = axis == 0 ? N0 : axis == 1 ? N1 : N2;
    if (!(WALLS >> which & 1) || index != upper * (count - 1)) continue;
    real u0[COMPONENTS], u1[COMPONENTS], raw0[FIELDS + 1], raw1[FIELDS + 1], flux[COMPONENTS];
    load<MODE>(a, i0, i1, i2, u0, raw0);
    load<MODE>(a, i0 + (axis == 0) * inward, i1 + (axis == 1) * inward, i2 + (axis == 2) * inward, u1, raw1);
    wall(which, a.c, a.row[0], u0, raw0, u1, raw1, flux);
    EACH(n, COMPONENTS) rate[n] -= a.c[axis] * flux[n];
  }
}

/* In closing, `row` goes on after t and sigma with the estimate's two weights, rtol, and each component's atol and
 * whether it must stay positive. `error` gathers the sum of squares and the worst undershoot, as `ErrorNorm` does. */
template <Mode MODE> INLINE void store(const Arrays &a, long long cell, const real *rate, real *error) {
  const real *row = a.row;
  EACH(n, COMPONENTS) {
    const long long at = n * CELLS + cell;
    if (MODE == ALONE) a.out[at] = row[2] * a.z[at] + row[4] * rate[n];
    if (MODE == STAGE) a.out[at] = row[2] * a.z[at] + row[3] * a.out[at] + row[4] * rate[n] + row[5] * a.f[at];
    if (MODE == CLOSING) {
      const real next = a.u[at] + a.z[at], estimate = row[2] * (a.f[at] + rate[n]) - row[3] * a.z[at];
      const real scale = 1 / (row[5 + n] + row[4] * MATH(fabs)(next)), scaled = estimate * scale;
      a.out[at] = rate[n];
      error[0] += scaled * scaled + (next - next); /* That is NaN unless the new value is finite. */
      error[1] = MATH(fmax)(error[1], row[5 + COMPONENTS + n] * MATH(fmin)(MATH(fabs)(estimate), -next) * scale);
    }
  }
}

/* The order of the sum is fixed, so a run gives the same bits every time. */
INLINE void gather(const real *error, int thread, real *parts) {
  __shared__ real all[2][THREADS];
  all[0][thread] = error[0], all[1][thread] = error[1];
  for (int half = THREADS / 2; half; half /= 2) {
    __syncthreads();
    if (thread < half) {
      all[0][thread] += all[0][thread + half];
      all[1][thread] = MATH(fmax)(all[1][thread], all[1][thread + half]);
    }
  }
  if (thread == 0) parts[0] = all[0][0], parts[BLOCKS] = all[1][0];
}

template <Mode MODE> INLINE void sweep(const Arrays &a) {
  __shared__ real tile[KEPT][ROWS + 2 * HALO1][LANES + 2 * HALO2];
  const int thread = threadIdx.x, block = blockIdx.x % BLOCKS, y = thread / LANES, x = thread % LANES;
  const int first0 = block / (TILES1 * TILES2) * DEPTH, first1 = block / TILES2 % TILES1 * ROWS, first2 = block % TILES2 * LANES;
  const int end0 = first0 + DEPTH < N0 ? first0 + DEPTH : N0, i1 = first1 + y, i2 = first2 + x;
  real column[2 * HALO0 + 1][KEPT] = {}, sources[HALO0 + 1][COMPONENTS] = {}, error[2] = {};

  _Pragma("unroll 1") for (int i0 = first0 - 2 * HALO0; i0 < end0; i0++) {
    EACH(p, 2 * HALO0) EACH(k, KEPT) column[p][k] = column[p + 1][k];
    EACH(p, HALO0) EACH(n, COMPONENTS) sources[p][n] = sources[p + 1][n];
    /* A thread beyond the grid holds an image, which its neighbours need. */
    evaluate<MODE>(a, i0 + HALO0, i1, i2, sources[HALO0], column[2 * HALO0]);
    if (i0 < first0) continue;

    const real *here = column[HALO0];
    real there[KEPT], rate[COMPONENTS];
    EACH(k, KEPT) tile[k][HALO1 + y][HALO2 + x] = here[k];
    _Pragma("unroll 1") for (int r = thread; r < RIM; r += THREADS) {
      const int beside = r - 2 * HALO1 * LANES; /* The rows above and below come first, and then the two sides. */
      int row = beside < 0 ? r / LANES : HALO1 + beside / (2 * HALO2), lane = beside < 0 ? HALO2 + r % LANES : beside % (2 * HALO2);
      if (beside < 0 && row >= HALO1) row += ROWS;
      if (beside >= 0 && lane >= HALO2) lane += LANES;
      evaluate<MODE>(a, i0, first1 + row - HALO1, first2 + lane - HALO2, rate, there);
      EACH(k, KEPT) tile[k][row][lane] = there[k];
    }
    __syncthreads();

    if (i1 < N1 && i2 < N2) {
      EACH(n, COMPONENTS) rate[n] = sources[0][n];
      EACH(p, 2 * HALO0 + 1) if (p != HALO0) exchange(a, 0, i0, p - HALO0, here, column[p], rate);
      EACH(p, 2 * HALO1 + 1) if (p != HALO1) {
        EACH(k, KEPT) there[k] = tile[k][y + p][HALO2 + x];
        exchange(a, 1, i1, p - HALO1, here, there, rate);
      }
      EACH(p, 2 * HALO2 + 1) if (p != HALO2) {
        EACH(k, KEPT) there[k] = tile[k][HALO1 + y][x + p];
        exchange(a, 2, i2, p - HALO2, here, there, rate);
      }
      leave_by_walls<MODE>(a, i0, i1, i2, rate);
      store<MODE>(a, place(i0, i1, i2), rate, error);
    }
    if (DEPTH > 1) __syncthreads();
  }
  if (MODE == CLOSING) gather(error, thread, a.parts + block);
}

/* The arguments are XLA's operands and results, in their order. Unless it is told that one block on a multiprocessor is
 * enough, the compiler may spill registers to fit more. */
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 1)
#define OWN(array, number) (array + strides.of[number] * (blockIdx.x / BLOCKS))

KERNEL alone(const real *c, const real *fields, const real *row, const real *z, real *out, Strides strides) {
  sweep<ALONE>({OWN(c, 0), OWN(fields, 1), OWN(row, 2), 0, 0, OWN(z, 3), OWN(out, 4), 0});
}

/* It takes the row of number first + offset. Before row 0 there is nothing to do. `before` is the same array as `out`. */
KERNEL stage(const real *c, const real *fields, const real *rows, const real *first, const real *offset, const real *u,
             const real *f, const real *z, const real *before, real *out, Strides strides) {
  const int number = (int)(*OWN(first, 3) + *OWN(offset, 4));
  if (number >= 0)
    sweep<STAGE>({OWN(c, 0), OWN(fields, 1), OWN(rows, 2) + 6 * number, OWN(u, 5), OWN(f, 6), OWN(z, 7), OWN(out, 9), 0});
}

KERNEL closing(const real *c, const real *fields, const real *row, const real *u, const real *f, const real *z, real *out,
               real *parts, Strides strides) {
  sweep<CLOSING>({OWN(c, 0), OWN(fields, 1), OWN(row, 2), OWN(u, 3), OWN(f, 4), OWN(z, 5), OWN(out, 6), OWN(parts, 7)});
}
