"""Timing, memory and tables."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np


def interleaved(contenders: Mapping[Any, Callable[[], Any]], repeats: int = 3) -> dict[Any, float]:
    """Median seconds of each. They take turns, so that a noisy spell hits all alike. Warm them up first."""
    seconds: dict[Any, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, contender in contenders.items():
            time.sleep(0.05)  # Lets the last contender's threads stop spinning.
            start = time.perf_counter()
            contender()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}


def python(folder: str, *arguments: str, cache: str = "") -> str:
    """What a process of its own prints. Unless a cache is named, it starts with an empty one."""
    environment = {**os.environ, "RDSIM_CACHE_DIR": cache or tempfile.mkdtemp(dir=folder)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, check=True, capture_output=True, text=True, cwd=folder, env=environment
    ).stdout


def peak_bytes() -> int:
    """The most memory that this process has held (Linux only)."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def relative_error(found: Any, expected: Any) -> float:
    return float(np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected))


def final_state(result: Any) -> np.ndarray:
    return result.isel(time=-1).to_dataarray().values


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)
