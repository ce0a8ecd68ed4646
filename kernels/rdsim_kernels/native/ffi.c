/* What the entry points for XLA share. Their first arguments are scalars, statics and weights. */
#include <string.h>

#include "xla/ffi/api/c_api.h"

#define ARGUMENT(index) (((XLA_FFI_Buffer *)frame->args.args[index])->data)
#define RESULT(index) (((XLA_FFI_Buffer *)frame->rets.rets[index])->data)

static real *aligned(void *memory) { return (real *)(((uintptr_t)memory + 63) / 64 * 64); }

static int answer_metadata(XLA_FFI_CallFrame *frame) {
  if (!frame->extension_start || frame->extension_start->type != XLA_FFI_Extension_Metadata) return 0;
  XLA_FFI_Metadata *metadata = ((XLA_FFI_Metadata_Extension *)frame->extension_start)->metadata;
  metadata->api_version =
      (XLA_FFI_Api_Version){XLA_FFI_Api_Version_STRUCT_SIZE, 0, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
  metadata->traits = 0;
  return 1;
}

/* scalars, fields → whatever depends on position but not on the state or the time */
XLA_FFI_Error *prepare(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) return 0;
  const real *restrict scalars = ARGUMENT(0), *restrict fields = ARGUMENT(1);
  real *restrict out = RESULT(0);
  for (long at = 0; at < CELLS; at++) {
    real raw[FIELDS + 1], m[STATICS + 1];
    EACH(n, FIELDS) raw[n] = fields[n * CELLS + at];
    statics(scalars, raw, m);
    EACH(n, STATICS) out[n * CELLS + at] = m[n];
  }
  return 0;
}
