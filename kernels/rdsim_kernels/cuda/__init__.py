"""The back end for NVIDIA GPUs: CUDA C from a stencil's pointwise functions, launched through XLA's FFI."""
