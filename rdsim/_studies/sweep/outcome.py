"""What became of a member. The rules are set out in docs/sweeps.md."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rdsim._studies.sweep.patterns import describe_pattern
from rdsim._studies.sweep.trace import Trace

# A range in space or time counts once it is this fraction of the species' size.
_VISIBLE = 1e-2
# A species may count as extinct once it has fallen to this fraction of its peak.
_GONE = 1e-3


class Verdict(NamedTuple):
    outcome: str
    amplitude: float
    wavelength: float
    survivors: int
    change: float


def _oscillating(trace: Trace, atol: np.ndarray) -> np.ndarray:
    """Per species: whether a quarter of the probes went up and down, visibly and without dying away."""
    earlier, later = trace.high - trace.low
    size = np.maximum(trace.high[1], -trace.low[1]).max(axis=1, keepdims=True)
    returned = trace.travel >= 1.8 * (trace.high.max(axis=0) - trace.low.min(axis=0))
    visible = later > np.maximum(_VISIBLE * size, 100 * atol[:, None])
    return (returned & visible & (later >= 0.5 * earlier)).mean(axis=1) >= 0.25


def judge(
    final: np.ndarray,
    peaks: np.ndarray,
    trace: Trace | None,
    atol: np.ndarray,
    grid: tuple[Sequence[float], Sequence[bool]] | None = None,
    judged: int = 0,
) -> Verdict:
    """`final` is [species, *cells], and `peaks` each species' largest size over the run.

    `trace` is None for a member that stopped at a steady state. `grid` is the spacing and periodicity.
    """
    flat = final.reshape(len(final), -1)
    low, high = np.nanmin(flat, axis=1).astype(float), np.nanmax(flat, axis=1).astype(float)
    size = np.maximum(high, -low)
    swinging, falling = np.zeros((2, len(final)), bool)
    change = 0.0
    if trace is not None:
        swinging = _oscillating(trace, atol)
        earlier, later = np.maximum(trace.high, -trace.low).max(axis=2)
        falling = later < 0.9 * earlier
        change = float(
            ((trace.high - trace.low)[1].max(axis=1) / np.maximum(np.maximum(later, size), 100 * atol)).max()
        )
    gone = (size <= _GONE * peaks) & (falling | (size <= 10 * atol)) & ~swinging
    varied = ~gone & (high - low > _VISIBLE * size)
    if trace is not None and swinging[judged]:
        low[judged] = min(low[judged], trace.low[1, judged].min())
        high[judged] = max(high[judged], trace.high[1, judged].max())

    kind, wavelength = "irregular" if varied.any() else "uniform", np.nan
    if varied.any() and grid is not None:
        kind, wavelength = describe_pattern(final[judged if varied[judged] else varied.argmax()], *grid)
    if swinging.any():
        kind = "oscillating"
    if gone[judged] or (gone.any() and kind == "uniform"):
        kind = "extinct"
    return Verdict(kind, float(high[judged] - low[judged]), wavelength, int((~gone).sum()), change)
