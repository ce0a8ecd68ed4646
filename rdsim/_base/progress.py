"""Progress bars, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# A log gets a plain line after each so many seconds of work, to show that it goes on.
_LOG_SECONDS = 60


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell, where a bar is redrawn in place."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


def _log_lines(label: str, total: float) -> Callable[[float], None]:
    due = time.monotonic() + _LOG_SECONDS

    def update(amount: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_SECONDS
            print(f"{label} {amount:.6g} of {total:.6g}", file=sys.stderr, flush=True)

    return update


@contextmanager
def progress_bar(
    label: str, total: float, shown: bool, done: float = 0, origin: float = 0
) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the amount done so far."""
    if not shown:
        yield lambda amount: None
        return
    if not _is_watched():
        yield _log_lines(label, total)
        return
    from tqdm import tqdm

    layout = f"{{desc}} of {total:.6g} |{{bar}}| {{percentage:3.0f}}%, {{elapsed}} elapsed, {{remaining}} remaining"
    with tqdm(
        desc=f"{label} {done:.6g}",
        total=total - origin,
        initial=done - origin,
        bar_format=layout,
        miniters=0,
    ) as bar:

        def update(amount: float) -> None:
            bar.n, bar.desc = min(amount, total) - origin, f"{label} {amount:.6g}"
            bar.update(0)

        yield update
