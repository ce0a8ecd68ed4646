"""A stand-in for NVIDIA's driver. It checks each call against the rules in the CUDA Driver API's reference, and hands
launches to an emulator. Calls come one at a time."""

import ctypes
import subprocess
import tempfile
from ctypes import POINTER, c_char_p, c_int, c_int64, c_uint, c_void_p
from pathlib import Path

import jax
import numpy as np

from rdsim_kernels.cpu.build import build
from rdsim_kernels.cuda import driver
from rdsim_kernels.cuda.nvrtc import Compiled

HERE, HANDLE = Path(__file__).parent, POINTER(c_void_p)
SIGNATURES = {
    "cuGetErrorName": (c_int, POINTER(c_char_p)),
    "cuStreamGetCtx": (c_void_p, HANDLE),
    "cuCtxPushCurrent_v2": (c_void_p,),
    "cuCtxPopCurrent_v2": (HANDLE,),
    "cuModuleLoadData": (HANDLE, c_char_p),
    "cuModuleGetFunction": (HANDLE, c_void_p, c_char_p),
    "cuLaunchKernel": (c_void_p, *[c_uint] * 7, c_void_p, HANDLE, HANDLE),
}
ERROR_NAMES = {
    2: b"CUDA_ERROR_OUT_OF_MEMORY",
    209: b"CUDA_ERROR_NO_BINARY_FOR_GPU",
    999: b"CUDA_ERROR_UNKNOWN",
}
CONTEXTS = {11: 101, 12: 102}  # Two cards each have a stream and a context.
SANITISERS = {"address": "address,undefined", "thread": "thread"}


class StandIn:
    def __init__(self, folder):
        self.folder, self.complaints, self.failing, self.current = folder, [], {}, []
        self.modules, self.functions, self.processes, self.buffers = [], [], {}, []
        for name, types in SIGNATURES.items():
            setattr(self, name, ctypes.CFUNCTYPE(c_int, *types)(self._checked(name)))
        self._announce = ctypes.CFUNCTYPE(None, c_void_p, c_int64, c_int)(
            lambda *each: self.buffers.append(each)
        )
        shim = build("typedef char real;\n", ["calls.c", str(HERE / "on_cpu.c")], level=1)[1]
        for name, function in [("launcher", driver.launcher().launch), ("announce", self._announce)]:
            c_void_p.in_dll(shim, name).value = ctypes.cast(function, c_void_p).value
        self.stream = c_void_p.in_dll(shim, "stream")
        self.stream.value = min(CONTEXTS)
        jax.ffi.register_ffi_target(driver.TARGET, jax.ffi.pycapsule(shim.on_cpu))

    def compile_source(self, source, card):
        """In place of NVRTC. The card names a sanitiser, and the image is the path of an emulator."""
        program = Path(tempfile.mkdtemp(dir=self.folder), "emulator")
        text = f'#include "emulation.h"\n{source}\n#include "emulator.cc"\n'
        flags = [
            "-std=c++17",
            "-O1",
            "-pthread",
            f"-fsanitize={SANITISERS[card]}",
            "-fno-sanitize-recover=all",
        ]
        subprocess.run(
            ["g++", *flags, "-I", HERE, "-xc++", "-", "-o", program], input=text.encode(), check=True
        )
        return Compiled(bytes(program), "")

    def _checked(self, name):
        def call(*arguments):
            if name in self.failing:
                self.buffers.clear()
                return self.failing[name]
            try:
                getattr(self, f"_{name}")(*arguments)
            except Exception as error:
                self.complaints.append(f"{name}: {error!r}")
                self.buffers.clear()
                return 999
            return 0

        return call

    def _cuGetErrorName(self, status, name):
        name[0] = ERROR_NAMES[status]

    def _cuStreamGetCtx(self, stream, context):
        context[0] = CONTEXTS[stream]

    def _cuCtxPushCurrent_v2(self, context):
        assert context in CONTEXTS.values()
        self.current.append(context)

    def _cuCtxPopCurrent_v2(self, context):
        context[0] = self.current.pop()

    def _cuModuleLoadData(self, module, image):
        assert (self.current[-1], image) not in self.modules, "a module is loaded twice into one context"
        self.modules.append((self.current[-1], image))
        module[0] = len(self.modules)

    def _cuModuleGetFunction(self, function, module, name):
        assert self.modules[module - 1][0] == self.current[-1]
        self.functions.append((*self.modules[module - 1], driver.KERNELS.index(name.decode())))
        function[0] = len(self.functions)

    def _cuLaunchKernel(self, function, *rest):
        grid, block, (shared_bytes, stream, parameters, extra) = rest[:3], rest[3:6], rest[6:]
        context, image, kernel = self.functions[function - 1]
        assert context == self.current[-1] == CONTEXTS[stream], (
            "the function, the stream and the thread differ in context"
        )
        assert 0 < grid[0] < 2**31 and 0 < block[0] <= 1024 and grid[1:] == block[1:] == (1, 1)
        assert parameters and not extra and shared_bytes == 0
        buffers, self.buffers = self.buffers, []
        addresses = [c_void_p.from_address(parameters[i]).value for i in range(len(buffers))]
        sizes, results = {each[0]: each[1] for each in buffers}, {each[0] for each in buffers if each[2]}
        before = [ctypes.string_at(*each) for each in sizes.items()]

        def numbers(*values):
            return np.array(values, np.int64).tobytes()

        message = [
            numbers(kernel, grid[0], block[0], len(sizes)),
            *(numbers(len(data)) + data for data in before),
            numbers(len(addresses), *map(list(sizes).index, addresses)),
            ctypes.string_at(parameters[len(addresses)], 12 * 8),
        ]
        if image not in self.processes:
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            self.processes[image] = subprocess.Popen(
                [image], env={"TSAN_OPTIONS": "halt_on_error=1"}, **pipes
            )
        process = self.processes[image]
        process.stdin.write(b"".join(message))
        process.stdin.flush()
        for (address, size), old in zip(sizes.items(), before, strict=True):
            new = process.stdout.read(size)
            assert len(new) == size, process.stderr.read(2000).decode()
            assert address in results or new == old, "a kernel wrote to an operand"
            ctypes.memmove(address, new, size)

    def stop_emulators(self):
        while self.processes:
            with self.processes.popitem()[1] as process:
                process.kill()
