/* Launches a kernel on XLA's stream, through NVIDIA's driver API.
 *
 * Every operand and result is [members or 1, values]. A kernel gets their addresses, and then their strides.
 */

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#ifndef CUDA_VERSION /* The tests compile this file with cuda.h too, which checks the types below. */
typedef int CUresult;
typedef void *CUstream, *CUcontext, *CUmodule, *CUfunction;
#endif

/* The driver's functions, in the order of FUNCTIONS in driver.py. */
typedef struct {
  CUresult (*cuGetErrorName)(CUresult, const char **);
  CUresult (*cuStreamGetCtx)(CUstream, CUcontext *);
  CUresult (*cuCtxPushCurrent_v2)(CUcontext);
  CUresult (*cuCtxPopCurrent_v2)(CUcontext *);
  CUresult (*cuModuleLoadData)(CUmodule *, const void *);
  CUresult (*cuModuleGetFunction)(CUfunction *, CUmodule, const char *);
  CUresult (*cuLaunchKernel)(CUfunction, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, CUstream,
                             void **, void **);
} Driver;

/* These must equal the kernels in stage.cu, and the length of its strides. */
static const char *const NAMES[] = {"alone", "stage", "closing"};
#define KERNELS 3
#define MOST_ARRAYS 12

/* A module belongs to one context, and each card has its own. */
typedef struct Loaded {
  struct Loaded *next;
  CUcontext context;
  CUfunction functions[KERNELS];
} Loaded;

typedef struct Module {
  struct Module *next;
  int64_t key, blocks, threads;
  const void *image;
  Driver driver;
  Loaded *loaded;
} Module;

static Module *modules;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

/* The caller keeps `image` for ever. Gives 0 if there is no memory. */
int add_module(int64_t key, int64_t blocks, int64_t threads, const void *image, const Driver *driver) {
  Module *module = malloc(sizeof(Module));
  if (!module) return 0;
  pthread_mutex_lock(&lock);
  *module = (Module){modules, key, blocks, threads, image, *driver, 0};
  modules = module;
  pthread_mutex_unlock(&lock);
  return 1;
}

static XLA_FFI_Error *failure(XLA_FFI_CallFrame *frame, const char *reason) {
  char message[200];
  snprintf(message, sizeof message, "rdsim's CUDA kernel could not be launched: %s", reason);
  XLA_FFI_Error_Create_Args error = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, 0, message, XLA_FFI_Error_Code_INTERNAL};
  return frame->api->XLA_FFI_Error_Create(&error);
}

/* The context must be current. A module is loaded on its first use there. */
static CUresult find_function(Module *module, CUcontext context, int64_t kernel, CUfunction *function) {
  const CUresult OUT_OF_MEMORY = 2;
  CUresult status = 0;
  pthread_mutex_lock(&lock);
  Loaded *found = module->loaded;
  while (found && found->context != context) found = found->next;
  if (!found) {
    Loaded fresh = {module->loaded, context, {0}};
    CUmodule handle;
    status = module->driver.cuModuleLoadData(&handle, module->image);
    for (int i = 0; i < KERNELS && !status; i++) status = module->driver.cuModuleGetFunction(&fresh.functions[i], handle, NAMES[i]);
    if (!status && !(found = malloc(sizeof fresh))) status = OUT_OF_MEMORY;
    if (!status) *found = fresh, module->loaded = found;
  }
  if (!status) *function = found->functions[kernel];
  pthread_mutex_unlock(&lock);
  return status;
}

/* The only attribute is the module's key plus the number of the kernel. Keys are multiples of KERNELS. */
XLA_FFI_Error *launch(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) { /* It only launches, so a CUDA graph can record it. */
    ((XLA_FFI_Metadata_Extension *)frame->extension_start)->metadata->traits = XLA_FFI_HANDLER_TRAITS_COMMAND_BUFFER_COMPATIBLE;
    return 0;
  }
  const int64_t chosen = *(const int64_t *)((XLA_FFI_Scalar *)frame->attrs.attrs[0])->value, kernel = chosen % KERNELS;
  pthread_mutex_lock(&lock);
  Module *module = modules;
  while (module && module->key != chosen - kernel) module = module->next;
  pthread_mutex_unlock(&lock);
  if (!module) return failure(frame, "it was not loaded in this process");

  const int64_t operands = frame->args.size, count = operands + frame->rets.size;
  const int64_t blocks = module->blocks * ((XLA_FFI_Buffer *)frame->rets.rets[0])->dims[0];
  if (blocks > INT32_MAX) return failure(frame, "the batch has too many cells");
  long long strides[MOST_ARRAYS] = {0};
  void *parameters[MOST_ARRAYS + 1];
  for (int64_t i = 0; i < count; i++) {
    XLA_FFI_Buffer *buffer = i < operands ? frame->args.args[i] : frame->rets.rets[i - operands];
    parameters[i] = &buffer->data, strides[i] = buffer->dims[0] > 1 ? buffer->dims[1] : 0;
  }
  parameters[count] = strides;

  XLA_FFI_Stream_Get_Args asked = {XLA_FFI_Stream_Get_Args_STRUCT_SIZE, 0, frame->ctx, 0};
  XLA_FFI_Error *error = frame->api->XLA_FFI_Stream_Get(&asked);
  if (error) return error;
  const Driver *driver = &module->driver;
  CUcontext context;
  CUfunction function;
  CUresult status = driver->cuStreamGetCtx(asked.stream, &context);
  if (!status) status = driver->cuCtxPushCurrent_v2(context);
  if (!status) {
    status = find_function(module, context, kernel, &function);
    if (!status) status = driver->cuLaunchKernel(function, blocks, 1, 1, module->threads, 1, 1, 0, asked.stream, parameters, 0);
    const CUresult popped = driver->cuCtxPopCurrent_v2(&context);
    if (!status) status = popped;
  }
  if (!status) return 0;
  const char *name = 0;
  driver->cuGetErrorName(status, &name);
  return failure(frame, name ? name : "the driver gave an unknown error");
}
