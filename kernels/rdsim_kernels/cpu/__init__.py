"""The native CPU back end: C generated from a stencil's pointwise functions, called through XLA's FFI."""

from rdsim_kernels.cpu.build import find_compiler
from rdsim_kernels.cpu.kernel import NativeKernel, available_threads
from rdsim_kernels.cpu.library import load, prefetch
from rdsim_kernels.cpu.scalar import ScalarProgram
from rdsim_kernels.cpu.tape import HostFunction

__all__ = [
    "HostFunction",
    "NativeKernel",
    "ScalarProgram",
    "available_threads",
    "find_compiler",
    "load",
    "prefetch",
]
