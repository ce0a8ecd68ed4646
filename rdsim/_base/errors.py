"""The two kinds of failure, and the one kind of warning."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """The user's input is wrong. The message names the key, the value found and the remedy."""


class ComputationError(RuntimeError):
    """The input was valid, but the computation could not be finished.

    After a failed `run`, `result` holds the frames up to the failure.
    """

    result: Any = None


class RdsimWarning(UserWarning):
    """The computation goes on, but its result or its speed may not be what was expected."""


class Notice(str):
    """The text of a warning, with a `topic` that it shares with the same warning at other times or in other runs."""

    topic: str

    def __new__(cls, topic: str, text: str) -> "Notice":
        notice = super().__new__(cls, text)
        notice.topic = topic
        return notice

    def __reduce__(self) -> tuple:
        return Notice, (self.topic, str(self))


def topic_of(message: str) -> str:
    return message.topic if isinstance(message, Notice) else message


_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


@contextmanager
def collect_warnings(found: list[str] | None) -> Iterator[None]:
    """This thread's warnings go to the list, or with None to the user. `catch_warnings` is shared by all threads."""
    token = _collector.set(found)
    try:
        yield
    finally:
        _collector.reset(token)


def warn(message: str) -> None:
    if (found := _collector.get()) is not None:
        found.append(message)
    else:
        warnings.warn(message, RdsimWarning, stacklevel=3)


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest of the known names, or lists them."""
    names = list(known)
    same_letters = [other for other in names if other.lower() == name.lower()]
    close = same_letters or difflib.get_close_matches(name[:100], names, n=1, cutoff=0.5)
    if close:
        return f"Did you mean '{close[0]}'?"
    if not names:
        return "None is defined."
    return f"Choose from: {', '.join(names[:30])}{', …' if len(names) > 30 else ''}."
