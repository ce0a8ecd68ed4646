"""What this machine can hold."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rdsim._base.errors import InputError

_OWN_GROUPS, _GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _limit_files() -> Iterator[Path]:
    """The memory limits of this process's control group and of all above it, in versions 2 and 1 of cgroups.

    Slurm puts a job's limit on a group some levels above the process, and a container has its own at the root.
    """
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for _, controllers, group in (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()):
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        yield from (_GROUP_ROOT / controller / level / name for level in (own, *own.parents))


def memory_bytes() -> float:
    """Physical memory, or the share of it that a job or a container has. Infinite where the system does not tell."""
    sizes = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _limit_files():
        with suppress(ValueError, OSError):
            sizes.append(int(path.read_text()))
    return min(sizes)


def require_memory(key: str, needed: float, remedy: str, available: float | None = None) -> None:
    available = memory_bytes() if available is None else available
    if needed > available:
        raise InputError(
            f"{key}: this needs about {needed / 1e9:,.1f} GB of memory, and there is "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )
