"""The devices that a case asks for."""

import os
from typing import Any

import jax

from rdsim._base.errors import InputError
from rdsim._base.machine import memory_bytes


def devices(kind: str, local: bool = True) -> list[Any]:
    """This process's devices of a kind ("auto", "cpu" or "gpu"), or those of all processes."""
    backend = None if kind == "auto" else kind
    try:
        return list(jax.local_devices(backend=backend) if local else jax.devices(backend))
    except RuntimeError:
        raise InputError(
            f"solver.device: JAX finds no {kind.upper()}. For an NVIDIA GPU, install rdsim with its cuda extra "
            "(pip install '.[cuda]', or '.[cuda13]', in the checkout) and check with the doctor command. "
            'Otherwise use `overrides={"solver.device": "cpu"}`.'
        ) from None


def is_gpu(device: jax.Device | None) -> bool:
    return device is not None and device.platform != "cpu"


def device_name(device: jax.Device) -> str:
    return "cpu" if device.platform == "cpu" else f"{device.platform}: {device.device_kind}"


def device_memory(device: jax.Device) -> float:
    """Bytes that one device can hold. CPU devices share the host's memory."""
    if device.platform == "cpu":
        return memory_bytes()
    return float((device.memory_stats() or {}).get("bytes_limit", "inf"))


def join_processes() -> bool:
    """Starts `jax.distributed`, and tells whether this is the first process.

    JAX finds its way under Slurm and MPI. Elsewhere, three environment variables say where and who it is.
    """
    names = ("JAX_COORDINATOR_ADDRESS", "JAX_NUM_PROCESSES", "JAX_PROCESS_ID")
    address, count, rank = (os.environ.get(name) for name in names)
    try:
        jax.distributed.initialize(address, int(count) if count else None, int(rank) if rank else None)
    except (ValueError, RuntimeError) as error:
        raise InputError(f"distributed: {error} Outside Slurm or MPI, set {', '.join(names)}.") from None
    return jax.process_index() == 0
