/* Lets XLA's CPU runtime call the real launcher. That runtime has no stream, so one is made up. */

XLA_FFI_Error *(*launcher)(XLA_FFI_CallFrame *);
void (*announce)(void *address, int64_t bytes, int is_result); /* A driver knows its allocations. */
void *stream;

static XLA_FFI_Error *get_stream(XLA_FFI_Stream_Get_Args *arguments) {
  arguments->stream = stream;
  return 0;
}

XLA_FFI_Error *on_cpu(XLA_FFI_CallFrame *frame) {
  if (answer_metadata(frame)) return 0;
  for (int64_t i = 0; i < frame->args.size + frame->rets.size; i++) {
    const int is_result = i >= frame->args.size;
    const XLA_FFI_Buffer *buffer = is_result ? frame->rets.rets[i - frame->args.size] : frame->args.args[i];
    announce(buffer->data, buffer->dims[0] * buffer->dims[1] * (buffer->dtype == XLA_FFI_DataType_F64 ? 8 : 4), is_result);
  }
  XLA_FFI_Api api = *frame->api;
  XLA_FFI_CallFrame own = *frame;
  api.XLA_FFI_Stream_Get = get_stream, own.api = &api;
  return launcher(&own);
}
