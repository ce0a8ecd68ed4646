/* Takes points through the generated function, one after another. */

#include <stdint.h>

void run(const real *shared, const real *own, real *out, int64_t points) {
  const unsigned mode = flush_denormals();
  for (int64_t point = 0; point < points; point++) one_point(shared, own + point * OWN, out + point * OUT);
  restore_denormals(mode);
}
