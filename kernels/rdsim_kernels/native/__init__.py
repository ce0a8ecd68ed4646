"""The native CPU back end: C generated from a stencil's pointwise functions, called through XLA's FFI."""

from rdsim_kernels.native.build import Unavailable, find_compiler
from rdsim_kernels.native.kernel import NativeKernel, available_threads, load

__all__ = ["NativeKernel", "Unavailable", "available_threads", "find_compiler", "load"]
