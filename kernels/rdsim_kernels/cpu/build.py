"""Compiles a kernel on first use, and caches it by source, compiler, flags and CPU."""

import ctypes
import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import jax

from rdsim_kernels import cache
from rdsim_kernels.ir.stencil import Unavailable

_HERE = Path(__file__).parent
_COMMON = [
    "-ftree-vectorize",
    "-std=gnu11",
    "-shared",
    "-fPIC",
    "-pthread",
    "-fno-math-errno",
    "-fno-trapping-math",
]
# Skylake's tuning keeps loaded values in registers, which is quicker on Zen too.
_TUNED = ["-march=native", "-mtune=skylake", "-fopenmp-simd"]
# The first of these sets that the compiler takes is used. Clang learns of glibc's vector maths from a flag, which
# gcc rejects at once, and gcc from the declarations in prelude.c.
_CHOICES = [
    [*_TUNED, "-fveclib=libmvec", "-lmvec", "-lm"],
    [*_TUNED, "-DVECTOR_MATH", "-lmvec", "-lm"],
    ["-march=native", "-fopenmp-simd", "-lm"],
    ["-lm"],
]


# A thread that needs a library waits for another that is building it.
_building: dict[str, threading.Lock] = {}

Result = TypeVar("Result")


def find_compiler() -> list[str]:
    """The command in CC, or else the first usual compiler on the path."""
    chosen = shlex.split(os.environ.get("CC", ""))
    for command in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if found := shutil.which(command[0]):
            return [found, *command[1:]]
    raise Unavailable(
        f"the C compiler '{chosen[0]}' (CC) was not found" if chosen else "no C compiler was found"
    )


def in_background(work: Callable[[], Result]) -> Future[Result]:
    """The compiler is another process, so it can run on another core while Python goes on."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def _compile(source: str, compiler: list[str], folder: Path, key: str) -> Path:
    with tempfile.TemporaryDirectory(dir=folder) as work:
        Path(work, "kernel.c").write_text(source, encoding="utf-8")
        includes = ["-I", jax.ffi.include_dir(), "-I", str(_HERE)]
        for flags in _CHOICES:
            command = [*compiler, *_COMMON, *includes, "kernel.c", "-o", "kernel.so", *flags]
            done = subprocess.run(command, cwd=work, capture_output=True, text=True, errors="replace")
            if done.returncode == 0:
                built = Path(work, "kernel.so")
                return built.replace(folder / f"{key}-{_digest(built.read_bytes())}.so")
    reasons = [line for line in done.stderr.splitlines() if "error" in line] or [
        f"exit code {done.returncode}"
    ]
    raise Unavailable(f"the C compiler {compiler[0]} failed ({reasons[0].strip()})")


def build(generated: str, files: Sequence[str], level: int = 3) -> tuple[str, ctypes.CDLL]:
    """A name for the kernel, and its library, at this level of optimisation.

    An entry appears by an atomic rename and is named after its own checksum, so concurrent builds do no
    harm and a damaged entry is never loaded.
    """
    compiler = [*find_compiler(), f"-O{level}"]
    source = generated + "".join((_HERE / name).read_text(encoding="utf-8") for name in files)
    try:
        status = os.stat(compiler[0])
        identity = (
            compiler,
            status.st_size,
            status.st_mtime,
            _COMMON,
            _CHOICES,
            cache.processor(),
            jax.__version__,
        )
        key = _digest((source + repr(identity)).encode() + (_HERE / "prelude.c").read_bytes())
        folder = cache.folder("kernels")
        with _building.setdefault(key, threading.Lock()):
            whole = (
                path for path in folder.glob(f"{key}-*.so") if path.stem.endswith(_digest(path.read_bytes()))
            )
            return key, ctypes.CDLL(str(next(whole, None) or _compile(source, compiler, folder, key)))
    except OSError as error:
        raise Unavailable(f"the kernel could not be built or loaded ({error})") from None
