"""Shows progress, and turns a first Ctrl-C or SIGTERM into an orderly end of the branch in hand."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rdsim._numerics.arclength import ON_STEP, Ended

INTERRUPTED = "interrupted"
# A long stage reports after this many seconds, and then as often.
_INTERVAL = 5.0


class Stopped(Exception):
    """No further stage is begun."""


class Watch:
    """`signal` is the number of the first that came, or None."""

    def __init__(self, progress: bool) -> None:
        self._progress, self._stage, self._steps, self._shown = progress, "", 0, time.monotonic()
        self.signal: int | None = None
        self._handlers: dict[int, Any] = {}

    def report(self, stage: str) -> None:
        if self.signal is not None:
            raise Stopped
        self._stage, self._steps = stage, 0
        self._say(f"{stage}…")

    def _say(self, text: str) -> None:
        self._shown = time.monotonic()
        if self._progress:
            print(text, file=sys.stderr)

    def _step(self, parameter: float) -> None:
        if self.signal is not None:
            raise Ended(INTERRUPTED, complete=False)
        self._steps += 1
        if time.monotonic() > self._shown + _INTERVAL:
            self._say(f"{self._stage}: {self._steps:,} steps so far, now at {parameter:.6g}.")

    def _restore(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _note(self, number: int, _: object) -> None:
        self.signal = number
        self._restore()  # A second one acts at once.

    @contextmanager
    def active(self) -> Iterator[None]:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(signal.getsignal(number)):
                    self._handlers[number] = signal.signal(number, self._note)
        token = ON_STEP.set(self._step)
        try:
            yield
        except Stopped:
            pass
        finally:
            ON_STEP.reset(token)
            self._restore()

    def pass_on(self, result: object) -> None:
        """Lets the signal's own handler act. The interruption that it raises carries the result."""
        if self.signal is not None:
            try:
                self._handlers[self.signal](self.signal, None)
            except KeyboardInterrupt as interruption:
                interruption.result = result  # type: ignore[attr-defined]
                raise
