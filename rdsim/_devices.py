"""The devices that a case asks for."""

from typing import Any

import jax

from rdsim._errors import InputError
from rdsim._machine import memory_bytes


def devices(kind: str, local: bool = True) -> list[Any]:
    """This process's devices of a kind ("auto", "cpu" or "gpu"), or those of all processes."""
    backend = None if kind == "auto" else kind
    try:
        return list(jax.local_devices(backend=backend) if local else jax.devices(backend))
    except RuntimeError:
        raise InputError(
            f"solver.device: JAX finds no {kind.upper()}. For an NVIDIA GPU, install rdsim with its cuda extra "
            "(pip install '.[cuda]' in the checkout) and check with `rdsim doctor`. Otherwise use --device cpu."
        ) from None


def device_memory(device: Any) -> float:
    """Bytes that one device can hold. CPU devices share the host's memory."""
    if device.platform == "cpu":
        return memory_bytes()
    return float((device.memory_stats() or {}).get("bytes_limit", "inf"))
