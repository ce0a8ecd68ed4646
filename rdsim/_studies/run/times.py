"""The saved times of a stored run or sweep, and how a later `time.end` adds to them."""

from pathlib import Path
from typing import Any

import numpy as np

from rdsim._base.errors import InputError
from rdsim._store import ZarrWriter
from rdsim._store.zarr import read_chunk

_SAME_TIME = 1e-12  # Times that differ by this share are the same but for rounding.


def read_times(path: Path, layout: dict[str, Any]) -> np.ndarray:
    (count,), (size,) = layout["shape"], layout["chunks"]
    chunks = [read_chunk(path / "time", layout, [index]) for index in range(-(-count // size))]
    return np.concatenate(chunks)[:count]


def extended_times(stored: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Stored times stay, and the later ones of those wanted are added."""
    if wanted[-1] < stored[-1]:
        raise InputError(f"time.end: the store already reaches t = {stored[-1]:g}; found {wanted[-1]:g}.")
    return np.append(stored, wanted[wanted > stored[-1] + _SAME_TIME * np.abs(stored).max()])


def write_times(store: ZarrWriter, times: np.ndarray) -> None:
    """All of them at once; readers see as many as there are frames."""
    (count,), (size,) = store.layout("time")["shape"], store.layout("time")["chunks"]
    for index in range(count // size, -(-len(times) // size)):
        store.write_chunk("time", [index], times[index * size : (index + 1) * size])
