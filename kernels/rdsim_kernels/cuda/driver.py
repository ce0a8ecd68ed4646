"""NVIDIA's driver, and the launcher through which XLA calls it."""

import ctypes
import functools
import hashlib
from pathlib import Path

import jax

from rdsim_kernels.cpu.build import build
from rdsim_kernels.cuda import nvrtc
from rdsim_kernels.ir.stencil import Unavailable

TARGET = "rdsim_cuda_launch"
KERNELS = ("alone", "stage", "closing")
FUNCTIONS = (
    "cuGetErrorName",
    "cuStreamGetCtx",
    "cuCtxPushCurrent_v2",
    "cuCtxPopCurrent_v2",
    "cuModuleLoadData",
    "cuModuleGetFunction",
    "cuLaunchKernel",
)
# The launcher points into these, for as long as the process lives.
_images: list[bytes] = []


@functools.cache
def _driver() -> ctypes.CDLL:
    try:
        return ctypes.CDLL("libcuda.so.1")
    except OSError:
        raise Unavailable("NVIDIA's driver was not found") from None


def card_count() -> int:
    """The cards that this process may use. Counting them takes no memory on any."""
    count = ctypes.c_int()
    try:
        return 0 if _driver().cuInit(0) or _driver().cuDeviceGetCount(ctypes.byref(count)) else count.value
    except Unavailable:
        return 0


def architecture(device: jax.Device) -> str:
    """Such as "sm_80". Raises `Unavailable`."""
    capability = str(getattr(device, "compute_capability", "")).replace(".", "")
    if not capability[:2].isdecimal():
        raise Unavailable(f"{device.device_kind} is not an NVIDIA card")
    return f"sm_{capability}"


@functools.cache
def launcher() -> ctypes.CDLL:
    """Builds it, and registers it with XLA. Raises `Unavailable`."""
    library = build(
        "typedef char real;\n", ["calls.c", str(Path(__file__).with_name("launcher.c"))], level=1
    )[1]
    library.add_module.argtypes = [*[ctypes.c_int64] * 3, ctypes.c_char_p, ctypes.c_void_p]
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library.launch), platform="CUDA")
    return library


def module_key(source: str, card: str) -> int:
    """It is the same in every process, as programs from JAX's cache need."""
    return int(hashlib.sha256(f"{card} {source}".encode()).hexdigest()[:15], 16) * len(KERNELS)


@functools.cache
def load(source: str, card: str, blocks: int, threads: int) -> None:
    """Compiles a source for a card, and hands it to the launcher. Raises `Unavailable`."""
    _images.append(image := nvrtc.compile_source(source, card).image)
    addresses = [ctypes.cast(getattr(_driver(), name), ctypes.c_void_p) for name in FUNCTIONS]
    table = (ctypes.c_void_p * len(addresses))(*addresses)
    if not launcher().add_module(module_key(source, card), blocks, threads, image, table):
        raise MemoryError
