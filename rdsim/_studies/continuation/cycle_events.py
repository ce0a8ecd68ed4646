"""Where a family of cycles turns, or a multiplier crosses the unit circle.

A fold is found from the branch's own tangent, which stays accurate however unstable the cycle is. A real multiplier
passes 1 at a fold and at a branch point, so the two are told apart by whether the branch turns as well.
"""

from collections.abc import Callable, Iterator

import numpy as np

from rdsim._numerics.arclength import Problem, Sample, between, locate

# A multiplier this near the unit circle is taken to lie on it.
NEUTRAL = 1e-8
# A crossing is located to the first fraction of its step. If more than the second is left, it was a jump.
_LOCATED, _JUMP = 1e-9, 1e-3
# A multiplier within this angle of the real axis is real.
_REAL = 1e-6
# A tangent whose parameter moves by less than this share of its scale is upright, and its sign is rounding.
_UPRIGHT = 1e-6
# A step is halved this often to tell two events apart.
_HALVINGS = 6
# At the tip of a pitchfork, the logarithm of a multiplier is within this of zero.
_TOUCHING = 0.05

Exponents = Callable[[Sample], np.ndarray]
"""The logarithms of a cycle's multipliers, largest first."""
Event = tuple[Sample, str]


def _turns(problem: Problem, a: Sample, b: Sample) -> bool:
    slopes = a.tangent[-1], b.tangent[-1]
    return bool(slopes[0] * slopes[1] < 0 and max(map(abs, slopes)) > _UPRIGHT * problem.scale(a.x)[-1])


def _turns_twice(problem: Problem, a: Sample, b: Sample) -> bool:
    """Whether the parameter has moved against both tangents, as in a spiral towards a loop."""
    moved = (b.x[-1] - a.x[-1]) / problem.scale(a.x)[-1]
    return bool(abs(moved) > _UPRIGHT and moved * a.tangent[-1] < 0 and moved * b.tangent[-1] < 0)


def _beyond_one(values: np.ndarray) -> int:
    return int(((values.real > 0) & (np.abs(values.imag) <= _REAL)).sum())


def _crossings(problem: Problem, a: Sample, b: Sample, exponents: Exponents) -> Iterator[Event]:
    before, after = exponents(a).real, exponents(b).real
    crossed = (before * after < 0) & (np.maximum(np.abs(before), np.abs(after)) > 100 * NEUTRAL)
    for index in np.flatnonzero(crossed).tolist():
        root = locate(problem, a, b, lambda s, index=index: exponents(s)[index].real, _LOCATED)  # type: ignore[arg-type, misc]
        value = exponents(root)[index]
        if (
            abs(value.real) > _JUMP * abs(before[index] - after[index])
            or -np.pi + _REAL < value.imag < -_REAL
        ):
            continue
        if abs(value.imag) > _REAL:
            yield root, "period-doubling" if abs(value.imag) > np.pi - _REAL else "torus"
        else:
            yield root, "cycle-fold" if len(before) == 1 and problem.is_autonomous else "cycle-branch"  # type: ignore[attr-defined]


def _in_halves(
    problem: Problem, a: Sample, b: Sample, exponents: Exponents, depth: int
) -> list[Event] | None:
    """None if the step cannot be divided further. It is cut off centre, since a tip often lies in the middle."""
    if depth >= _HALVINGS or not (middle := between(problem, a, b, 0.47)).exact:
        return None
    halves = ((a, middle), (middle, b))
    return [event for half in halves for event in cycle_events(problem, *half, exponents, depth + 1)]


def cycle_events(problem: Problem, a: Sample, b: Sample, exponents: Exponents, depth: int = 0) -> list[Event]:
    """The special points of a step, in order. A pitchfork's tip is a branch point at which the branch turns."""
    planar = len(exponents(a)) == 1 and problem.is_autonomous  # type: ignore[attr-defined]
    if not planar and _turns_twice(problem, a, b) and (events := _in_halves(problem, a, b, exponents, depth)):
        return events
    if planar or not _turns(problem, a, b):
        found = list(_crossings(problem, a, b, exponents))
    else:
        passes = (_beyond_one(exponents(a)) + _beyond_one(exponents(b))) % 2
        counts = [int((exponents(end).real > 0).sum()) for end in (a, b)]
        # At a tip the period turns back too, and no multiplier crosses.
        retraces = counts[0] == counts[1] and not depth and a.tangent[-2] * b.tangent[-2] <= _UPRIGHT**2
        alone = retraces or (passes and abs(counts[0] - counts[1]) == 1)
        if not alone and (events := _in_halves(problem, a, b, exponents, depth)) is not None:
            return events
        root = locate(problem, a, b, lambda sample: sample.tangent[-1], _LOCATED)
        touches = not passes and np.abs(exponents(root)).min() < _TOUCHING
        # Otherwise a fold and a branch point lie too close to be told apart.
        root.notes["tip"] = touches and retraces
        found = [(root, "cycle-fold")] * (not root.notes["tip"]) + [(root, "cycle-branch")] * bool(touches)
    chord = (b.x - a.x) / problem.scale(a.x) ** 2
    return sorted(found, key=lambda event: chord @ event[0].x)
