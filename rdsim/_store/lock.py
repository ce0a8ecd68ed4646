"""Keeps two processes from writing one store."""

import fcntl
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from rdsim._base.errors import InputError, warn

Release = Callable[[], None]


def _has_ended(owner: str) -> bool:
    """Whether the process in a lock file is known to be gone. Of one on another host, nothing is known."""
    host, _, process = owner.rpartition(" ")
    if host != socket.gethostname() or not process.isdecimal():
        return False
    try:
        os.kill(int(process), 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _lock_by_file(store: Path, shown: Path) -> Release:
    """The file lies beside the store, since Zarr readers warn of unknown files inside it."""
    path = store.with_name(f".{store.name}.lock")
    with suppress(FileNotFoundError):
        if _has_ended(path.read_text()):
            path.unlink()
    try:
        with open(path, "x") as file:
            file.write(f"{socket.gethostname()} {os.getpid()}")
    except FileExistsError:
        raise InputError(
            f"output: another process is writing '{shown}'. Wait for it to end. If it has ended, delete '{path}'."
        ) from None
    return lambda: path.unlink(missing_ok=True)


class StoreLock:
    """Holds the folders of one store: the result that is there, and the new one that is to replace it."""

    def __init__(self, store: Path, shown: Path) -> None:
        self._store, self._shown = store, shown
        self._releases: list[Release] = []
        self._by_file = False

    def acquire(self, folder: Path) -> None:
        """An `flock` goes with the open file, so the system frees it however the process ends."""
        if self._by_file:
            return
        handle = open(folder / ".zgroup", "ab")  # noqa: SIM115
        self._releases.append(handle.close)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"output: another process is writing '{self._shown}'. Wait for it to end."
            ) from None
        except OSError as error:
            self._releases.append(_lock_by_file(self._store, self._shown))
            self._by_file = True
            warn(
                f"The file system of '{self._shown}' has no flock ({error.strerror}), so a lock file guards the "
                "store. If this process is killed, a resume on another host will ask for that file to be deleted."
            )

    def release(self) -> None:
        while self._releases:
            self._releases.pop()()
