"""Progress bars, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    label: str, total: float, shown: bool, done: float = 0, origin: float = 0
) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the amount done so far. A log file gets a line now and then, not a stream."""
    if not shown:
        yield lambda amount: None
        return
    from tqdm import tqdm

    layout = f"{{desc}} of {total:.6g} |{{bar}}| {{percentage:3.0f}}%, {{elapsed}} elapsed, {{remaining}} remaining"
    interval = 0.1 if sys.stderr.isatty() else 10
    with tqdm(
        desc=f"{label} {done:.6g}",
        total=total - origin,
        initial=done - origin,
        bar_format=layout,
        mininterval=interval,
        miniters=0,
    ) as bar:

        def update(amount: float) -> None:
            bar.n, bar.desc = min(amount, total) - origin, f"{label} {amount:.6g}"
            bar.update(0)

        yield update
