/* How XLA calls a function. */

#include <stdint.h>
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
