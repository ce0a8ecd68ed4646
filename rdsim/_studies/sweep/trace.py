"""What a few cells did at every step of the second half of a run, whichever frames are saved."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

# This many cells are watched at every step, to tell oscillation between the saved frames.
PROBES = 32
# A probe has turned only once it has moved back by this fraction of its species' size.
_SLACK = 2.5e-3


class Trace(NamedTuple):
    """Entries are [species, probe]; `low` and `high` have a first axis for the third and the last quarter."""

    follower: Any  # It trails the value with some slack, so that the solver's own jitter does not move it.
    travel: Any  # This sums the follower's rises and falls.
    low: Any
    high: Any


def start_trace(species: int, probes: int) -> Trace:
    shape = (species, probes)
    return Trace(
        np.zeros(shape), np.zeros(shape), np.full((2, *shape), np.inf), np.full((2, *shape), -np.inf)
    )


def probe_cells(shape: tuple[int, ...], mask: np.ndarray | None) -> np.ndarray:
    """Flat indices, scattered by the golden ratio so that they fall in step with no pattern."""
    inside = np.arange(np.prod(shape, dtype=int)) if mask is None else np.flatnonzero(mask)
    places = np.arange(PROBES if shape else 1) * 0.6180339887498949 % 1
    return inside[(places * len(inside)).astype(int)]


def share_done(t: Any, start: Any, end: Any) -> Any:
    return (t - start) / (end - start)


def observe(trace: Trace, progress: Any, values: Any, xp: ModuleType = np) -> Trace:
    """`progress` is the time as a fraction of the whole run."""
    quarter = xp.stack([(progress >= 0.5) & (progress <= 0.75), progress >= 0.75]).reshape(2, 1, 1)
    begun = trace.high.max(axis=0) > -np.inf
    slack = _SLACK * xp.abs(values).max(axis=1, keepdims=True)
    follower = xp.where(begun, xp.clip(trace.follower, values - slack, values + slack), values)
    return Trace(
        follower,
        trace.travel + xp.where(begun, xp.abs(follower - trace.follower), 0),
        xp.where(quarter, xp.minimum(trace.low, values[None]), trace.low),
        xp.where(quarter, xp.maximum(trace.high, values[None]), trace.high),
    )
