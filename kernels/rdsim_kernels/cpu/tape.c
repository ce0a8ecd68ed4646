/* Runs a list of scalar operations on many points. It serves every model, so it is compiled only once. */

#include <stdint.h>
#include <stdlib.h>

typedef struct {
  int32_t operation, result, a, b, c; /* All but the first are slots. */
} Instruction;

/* The first slots hold the numbers, then come the shared inputs, and then those of each point. */
typedef struct {
  int32_t numbers, shared, own, instructions, outputs, slots;
} Counts;

/* `code` is the counts, the instructions, and the slot of each output. `own` and `out` are [entry, point].
 * Gives zero if there is no memory. */
int run(const int32_t *code, const double *numbers, const double *shared, const double *own, int64_t points, double *out) {
  const Counts n = *(const Counts *)code;
  const Instruction *first = (const Instruction *)(code + 6), *stop = first + n.instructions;
  const int32_t *outputs = (const int32_t *)stop;
  double(*slots)[LANES] = calloc(n.slots + 1, sizeof *slots);
  if (!slots) return 0;
  const unsigned mode = flush_denormals();
  for (long i = 0; i < n.numbers + n.shared; i++)
    for (long k = 0; k < LANES; k++) slots[i][k] = i < n.numbers ? numbers[i] : shared[i - n.numbers];
  for (int64_t at = 0; at < points; at += LANES) {
    const long used = points - at < LANES ? points - at : LANES;
    for (long i = 0; i < n.own; i++)
      for (long k = 0; k < used; k++) slots[n.numbers + n.shared + i][k] = own[i * points + at + k];
    for (const Instruction *next = first; next < stop; next++)
      apply(next->operation, used, slots[next->result], slots[next->a], slots[next->b], slots[next->c]);
    for (long i = 0; i < n.outputs; i++)
      for (long k = 0; k < used; k++) out[i * points + at + k] = slots[outputs[i]][k];
  }
  restore_denormals(mode);
  free(slots);
  return 1;
}
