"""What the page is told in words: warnings, refusals and saved files."""

import threading
import traceback
from collections import deque

from rdsim._base.errors import ComputationError, InputError
from rdsim._explore.board import Board

_MOST_NOTICES = 6


def explain(error: Exception) -> str:
    """A fault of rdsim itself is also printed in full, where the explorer was started."""
    if isinstance(error, InputError | ComputationError | OSError | MemoryError):
        return str(error) or "There is not enough memory."
    traceback.print_exception(error)
    return f"rdsim itself has failed ({type(error).__name__}: {error!s:.300}). The terminal has the details."


class Notices:
    """Any thread may add one. `warnings` are those of the present run, which a saved case carries with it."""

    def __init__(self, board: Board) -> None:
        self._board, self._lock = board, threading.Lock()
        self._shown: deque[dict[str, str]] = deque(maxlen=_MOST_NOTICES)
        self.warnings: deque[str] = deque(maxlen=_MOST_NOTICES)

    def add(self, kind: str, text: str, **more: str) -> None:
        """`kind` is "warning", "error" or "note". Only the latest error is kept."""
        with self._lock:
            kept = [old for old in self._shown if old["text"] != text and not kind == old["kind"] == "error"]
            self._shown = deque([*kept, {"kind": kind, "text": str(text), **more}], _MOST_NOTICES)
            self._board.post("notices", notices=list(self._shown))
        if kind == "warning" and text not in self.warnings:
            self.warnings.append(str(text))

    def clear(self, keeping: tuple[str, ...] = ()) -> None:
        with self._lock:
            self._shown = deque((old for old in self._shown if old["kind"] in keeping), _MOST_NOTICES)
            self._board.post("notices", notices=list(self._shown))
