"""What became of a member. The rules are set out in docs/sweeps.md."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rdsim._studies.sweep.patterns import describe_patterns
from rdsim._studies.sweep.trace import Trace, start_trace

# A range in space or time counts once it is this fraction of the species' size.
_VISIBLE = 1e-2
# A species may count as extinct once it has fallen to this fraction of its peak.
_GONE = 1e-3


class Verdict(NamedTuple):
    """Entries are those of one member, or arrays over several."""

    outcome: Any
    amplitude: Any
    wavelength: Any
    survivors: Any
    change: Any


Layout = tuple[Sequence[float], Sequence[bool]]
"""The spacing and the periodicity of a grid."""


def _oscillating(trace: Trace, atol: np.ndarray) -> np.ndarray:
    """Per member and species: whether a quarter of the probes went up and down, visibly and without dying away."""
    earlier, later = (trace.high - trace.low).swapaxes(0, 1)
    size = np.maximum(trace.high[:, 1], -trace.low[:, 1]).max(axis=2, keepdims=True)
    returned = trace.travel >= 1.8 * (trace.high.max(axis=1) - trace.low.min(axis=1))
    visible = later > np.maximum(_VISIBLE * size, 100 * atol[..., None])
    return (returned & visible & (later >= 0.5 * earlier)).mean(axis=2) >= 0.25


def judge_members(
    final: np.ndarray,
    peaks: np.ndarray,
    trace: Trace,
    moving: np.ndarray,
    atol: np.ndarray,
    grid: Layout | None,
    judged: int,
) -> Verdict:
    """`final` is [member, species, *cells], and `peaks` each species' largest size over the run.

    `moving` is false for a member that stopped at a steady state, whose trace says nothing.
    """
    flat = final.reshape(*final.shape[:2], -1)
    low, high = np.nanmin(flat, axis=2).astype(float), np.nanmax(flat, axis=2).astype(float)
    size = np.maximum(high, -low)
    with np.errstate(invalid="ignore"):
        swinging = _oscillating(trace, atol) & moving[:, None]
        earlier, later = np.maximum(trace.high, -trace.low).max(axis=3).swapaxes(0, 1)
        falling = (later < 0.9 * earlier) & moving[:, None]
        change = (trace.high - trace.low)[:, 1].max(axis=2) / np.maximum(np.maximum(later, size), 100 * atol)
    gone = (size <= _GONE * peaks) & (falling | (size <= 10 * atol)) & ~swinging
    varied = ~gone & (high - low > _VISIBLE * size)
    over_time = np.maximum(high, trace.high[:, 1].max(axis=2)) - np.minimum(low, trace.low[:, 1].min(axis=2))
    amplitude = np.where(swinging, over_time, high - low)[:, judged]
    kind, wavelength = (
        np.where(varied.any(axis=1), "irregular", "uniform").astype("U11"),
        np.full(len(final), np.nan),
    )
    if grid is not None and len(patterned := np.flatnonzero(varied.any(axis=1))):
        shown = np.where(varied[:, judged], judged, varied.argmax(axis=1))
        kind[patterned], wavelength[patterned] = describe_patterns(final[patterned, shown[patterned]], *grid)
    kind[swinging.any(axis=1)] = "oscillating"
    kind[gone[:, judged] | (gone.any(axis=1) & (kind == "uniform"))] = "extinct"
    return Verdict(kind, amplitude, wavelength, (~gone).sum(axis=1), np.where(moving, change.max(axis=1), 0))


def judge(
    final: np.ndarray,
    peaks: np.ndarray,
    trace: Trace | None,
    atol: np.ndarray,
    grid: Layout | None = None,
    judged: int = 0,
) -> Verdict:
    """Of one member. `trace` is None if it stopped at a steady state."""
    traces = Trace._make(entry[None] for entry in trace or start_trace(len(final), 1))
    found = judge_members(
        final[None], peaks[None], traces, np.array([trace is not None]), atol[None], grid, judged
    )
    return Verdict._make(entry.item() for entry in found)
