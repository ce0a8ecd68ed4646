"""The device of a cluster's worker."""

import functools
import itertools
import os
import platform
from contextlib import suppress

import jax

from rdsim._base.devices import devices
from rdsim_kernels import cache
from rdsim_kernels.cuda.driver import card_count


@functools.cache
def local_rank() -> int:
    """The least number that no other living worker on this host has. Without file locks, the process's number."""
    import fcntl

    with suppress(OSError):
        for rank in itertools.count():
            # The file stays open, and so locked, until the process ends.
            handle = os.open(
                cache.folder("workers") / f"{platform.node()}-{rank}", os.O_CREAT | os.O_RDWR, 0o600
            )
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return rank
            except BlockingIOError:
                os.close(handle)
    return os.getpid()


@functools.cache
def worker_device(kind: str) -> jax.Device:
    """Workers on one host take its cards in turn, and only as much memory as they use.

    The settings count if JAX has not started yet, and the user's own come first.
    """
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if (
        kind != "cpu"
        and (cards := card_count()) > 1
        and jax.config.values["jax_cuda_visible_devices"] == "all"
    ):
        jax.config.update("jax_cuda_visible_devices", str(local_rank() % cards))
    found = devices(kind)
    return found[local_rank() % len(found) if len(found) > 1 else 0]
