"""Compiles CUDA C to machine code with NVRTC, which JAX's own wheels bring along. It needs no card and no driver."""

import ctypes
import functools
import importlib.util
from pathlib import Path
from typing import NamedTuple

from rdsim_kernels import cache
from rdsim_kernels.ir.stencil import Unavailable


class Compiled(NamedTuple):
    image: bytes
    log: str  # It gives each kernel's registers, shared memory and spills.


@functools.cache
def _library() -> ctypes.CDLL:
    """The one that goes with JAX's CUDA plugin, from its wheel or else from the system."""
    package = importlib.util.find_spec("nvidia")
    folders = [Path(folder) for folder in (package and package.submodule_search_locations) or ()]
    for major in (13, 12) if importlib.util.find_spec("jax_cuda13_plugin") else (12, 13):
        name = f"libnvrtc.so.{major}"
        for path in [*(path for folder in folders for path in folder.glob(f"*/lib/{name}")), name]:
            try:
                # NVRTC opens its built-in functions by name, which only works for a wheel's if they are loaded already.
                for built_in in (
                    path.parent.glob(f"libnvrtc-builtins.so.{major}*") if isinstance(path, Path) else ()
                ):
                    ctypes.CDLL(str(built_in))
                return ctypes.CDLL(str(path))
            except OSError:
                continue
    raise Unavailable("NVRTC was not found; install rdsim with its cuda12 or cuda13 extra")


def version() -> tuple[int, int]:
    major, minor = ctypes.c_int(), ctypes.c_int()
    _library().nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    return major.value, minor.value


def _output(program: ctypes.c_void_p, name: str) -> bytes:
    size = ctypes.c_size_t()
    getattr(_library(), f"nvrtcGet{name}Size")(program, ctypes.byref(size))
    getattr(_library(), f"nvrtcGet{name}")(program, data := ctypes.create_string_buffer(size.value))
    return data.raw


def _compile(source: str, options: tuple[bytes, ...]) -> Compiled:
    library, program = _library(), ctypes.c_void_p()
    if status := library.nvrtcCreateProgram(
        ctypes.byref(program), source.encode(), b"stage.cu", 0, None, None
    ):
        raise Unavailable(f"NVRTC could not start (error {status})")
    try:
        status = library.nvrtcCompileProgram(
            program, len(options), (ctypes.c_char_p * len(options))(*options)
        )
        log = _output(program, "ProgramLog").rstrip(b"\0").decode(errors="replace")
        if status:
            reason = next((line for line in log.splitlines() if "error" in line), f"error {status}")
            raise Unavailable(f"NVRTC failed ({reason.strip()})")
        return Compiled(_output(program, "CUBIN"), log)
    finally:
        library.nvrtcDestroyProgram(ctypes.byref(program))


def compile_source(source: str, architecture: str) -> Compiled:
    """For a card such as "sm_80", from the cache if possible. Raises `Unavailable`."""
    options = f"-arch={architecture}".encode(), b"-std=c++17", b"--ptxas-options=-v"
    return cache.kept("cubins", (source, options, version()), lambda: _compile(source, options))
