"""Progress bars, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(label: str, total: float, shown: bool, done: float = 0) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the amount done so far. A log file gets a line now and then, not a stream."""
    if not shown:
        yield lambda amount: None
        return
    from tqdm import tqdm

    layout = (
        "{desc} {n:.6g} of {total:.6g} |{bar}| {percentage:3.0f}%, {elapsed} elapsed, {remaining} remaining"
    )
    interval = 0.1 if sys.stderr.isatty() else 10
    with tqdm(
        desc=label, total=total, initial=done, bar_format=layout, mininterval=interval, miniters=0
    ) as bar:

        def update(amount: float) -> None:
            bar.n = min(amount, total)
            bar.update(0)

        yield update
