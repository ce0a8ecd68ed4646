"""Pseudo-arclength continuation of a curve F(x) = 0, with one more unknown than equations."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import brentq

Solver = Callable[[np.ndarray], np.ndarray]

RANGE = "reached the end of the range"
CLOSED = "closed on itself"
# A curve ends where Newton's method fails even with a step this short.
_SHORTEST = 1e-8
# A point within the first distance of a bound is on it, and within the second a failure is the bound's doing.
_ON_BOUND, _NEAR_BOUND = 1e-12, 1e-4
# A smaller angle than this is no turn at all.
_STRAIGHT = 1e-9
# A root is located to this fraction of its step, which is about what Newton's method leaves.
_LOCATED = 1e-12
# Points are one if corrected ones are within the first distance, or given ones within the second.
_SAME_POINT, _COINCIDENT = 1e-6, 1e-7
# This is told the last unknown before each step. It may raise `Ended`.
ON_STEP: ContextVar[Callable[[float], None]] = ContextVar("on_step", default=lambda parameter: None)


class Ended(Exception):
    """A curve goes no further. `complete` is false if it exists beyond here, but was not followed."""

    def __init__(self, reason: str, complete: bool = True) -> None:
        super().__init__(reason)
        self.reason, self.complete = reason, complete


@dataclass(eq=False)
class Sample:
    x: np.ndarray
    tangent: np.ndarray
    orientation: float = 0  # This is the sign of the bordered determinant, where the solver tells it.
    exact: bool = True  # It is false for an interpolated point, at which Newton's method is singular.
    notes: dict[str, Any] = field(default_factory=dict)  # A problem keeps here what it has computed.

    def reversed(self) -> "Sample":
        return Sample(self.x, -self.tangent, -self.orientation, self.exact, self.notes)


class Problem(ABC):
    """Lengths are those of x/scale(x), so that neither units nor the number of unknowns matter."""

    # Each has an index into x, and its lowest and highest value.
    bounds: Sequence[tuple[int, float, float]] = ()
    longest = 0.04
    turn = 0.2  # Neighbouring tangents differ by at most this angle.
    tolerance = 1e-10
    may_close = True

    @abstractmethod
    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        """F and its Jacobian."""

    @abstractmethod
    def scale(self, x: np.ndarray) -> np.ndarray: ...

    def factorise(self, matrix: Any, row: np.ndarray, scale: np.ndarray) -> tuple[Solver, float]:
        """A solver for the Jacobian with `row` appended, and its determinant's sign or else zero."""
        square = np.concatenate([matrix, row[None]]) * scale
        sizes = np.maximum.reduce(np.abs(square), axis=1)
        factors, pivots, singular = lapack.dgetrf(square / sizes[:, None])
        if singular:
            raise np.linalg.LinAlgError
        # On so few numbers, Python's own loop is quicker than NumPy's calls.
        pairs = enumerate(zip(pivots.tolist(), factors.diagonal().tolist(), strict=True))
        flips = sum((pivot != index) + (entry < 0) for index, (pivot, entry) in pairs)
        return lambda b: scale * lapack.dgetrs(factors, pivots, b / sizes)[0], (-1.0) ** flips

    def anchor(self, sample: Sample) -> None:  # noqa: B027
        """Called before solving near `sample`, for equations that refer to a neighbouring solution."""

    def rebase(self, sample: Sample) -> Sample:
        """The same point in the coordinates in which the next step is taken."""
        return sample

    def leaps(self, a: Sample, b: Sample) -> bool:
        """Whether a step may have landed on another curve, and should be shorter."""
        return False


def correct(problem: Problem, guess: np.ndarray, row: np.ndarray, iterations: int = 8) -> Sample | None:
    """The solution on the plane row·(x − guess) = 0, with its unit tangent on the side of `row`."""
    x, scale, before = guess, problem.scale(guess), math.inf
    for iteration in range(iterations):
        try:
            residual, matrix = problem.linearise(x)
            if not math.isfinite(np.add.reduce(residual)):
                return None
            solve, orientation = problem.factorise(matrix, row, scale)
        except np.linalg.LinAlgError:
            return None
        change = solve(np.concatenate([residual, [row @ (x - guess)]]))
        size = norm(change / scale)
        x = x - change
        # Near a singular point, rounding keeps the change from falling any further.
        if size < problem.tolerance or 0.5 * before < size < 100 * problem.tolerance:
            tangent = solve(unit(len(x), -1))
            length = norm(tangent / scale)
            return Sample(x, tangent / length, orientation) if 0 < length < math.inf else None
        if not size < (10 if iteration < 2 or iterations > 8 else before):
            return None
        before = size
    return None


def norm(vector: np.ndarray) -> float:
    return math.sqrt(vector @ vector)


def unit(size: int, index: int) -> np.ndarray:
    vector = np.zeros(size)
    vector[index] = 1
    return vector


def distance(problem: Problem, a: Sample, b: Sample) -> float:
    return norm((b.x - a.x) / problem.scale(a.x))


def _first_bound(problem: Problem, start: np.ndarray, end: np.ndarray) -> tuple[float, int, float] | None:
    """The fraction of the way from `start` to `end` at which a bound is met, its index and its value."""
    met = [
        ((edge - start[index]) / (end[index] - start[index]), index, edge)
        for index, low, high in problem.bounds
        if (edge := min(max(end[index], low), high)) != end[index] and end[index] != start[index]
    ]
    return min(met, default=None)


def _creeps_to_bound(problem: Problem, a: Sample, b: Sample) -> bool:
    """Whether the curve has a bound as its asymptote, and is already as near to it as round-off can tell."""
    return any(
        abs(b.x[index] - edge) < abs(a.x[index] - edge) < _ON_BOUND * problem.scale(a.x)[index]
        for index, low, high in problem.bounds
        for edge in (low, high)
        if abs(a.x[index] - edge) < _ON_BOUND * (high - low)
    )


def _advance(problem: Problem, a: Sample, length: float) -> tuple[Sample, float, bool] | None:
    """One step, with the angle that it turned through and whether it ended on a bound."""
    scale = problem.scale(a.x)
    direction = a.tangent / norm(a.tangent / scale)
    guess = a.x + length * direction
    b = None
    bound = _first_bound(problem, a.x, guess)
    if bound is None:
        if (b := correct(problem, guess, direction / scale**2)) is None:
            return None
        if (bound := _first_bound(problem, a.x, b.x)) is not None:
            guess = b.x
    if bound is not None:
        fraction, index, edge = bound
        if fraction * length < _ON_BOUND:
            raise Ended(RANGE)
        row = unit(len(guess), index) * np.sign(guess[index] - a.x[index]) / scale[index]
        guess, length = a.x + fraction * (guess - a.x), fraction * length
        guess[index] = edge
        if (b := correct(problem, guess, row)) is not None:
            b.x[index] = edge
    if b is None:
        return None
    cosine = (direction / scale) @ (b.tangent / scale) / norm(b.tangent / scale)
    slip = max(norm((b.x - guess) / scale) - 1000 * problem.tolerance, 0)
    angle = max(math.acos(min(max(cosine, -1), 1)), 2 * slip / length)
    return None if angle > problem.turn or problem.leaps(a, b) else (b, angle, bound is not None)


def steps(
    problem: Problem, start: Sample, limit: int, first: float = 0.25
) -> Iterator[tuple[Sample, Sample]]:
    """Neighbouring points along the curve, until `Ended` is raised. `first` is a share of the longest step."""
    a, length = start, first * problem.longest
    for count in range(limit):
        ON_STEP.get()(a.x[-1])
        a = problem.rebase(a)
        problem.anchor(a)
        while (taken := _advance(problem, a, length)) is None:
            length /= 2.5
            if length < max(_SHORTEST, 100 * problem.tolerance):
                # Equations often degenerate at the very end of a range, such as at a rate of zero.
                if _first_bound(problem, a.x, a.x + _NEAR_BOUND * a.tangent):
                    raise Ended(RANGE)
                raise Ended("Newton's method fails even with the shortest step", complete=False)
        b, angle, landed = taken
        if problem.may_close and count > 3 and _passes(problem, a, b, start.x):
            yield a, start
            raise Ended(CLOSED)
        yield a, b
        if landed or _creeps_to_bound(problem, a, b):
            raise Ended(RANGE)
        a, length = b, min(problem.longest, length * min(2, 0.6 * problem.turn / max(angle, _STRAIGHT)))
    raise Ended(f"used its {limit} steps; raise `steps`", complete=False)


def _interpolant(a: Sample, b: Sample, scale: np.ndarray) -> Callable[[float], np.ndarray]:
    """The cubic from a to b that has their tangents."""
    chord = b.x - a.x
    start, end = (norm(chord / scale) * t / norm(t / scale) - chord for t in (a.tangent, b.tangent))
    return lambda share: a.x + share * chord + share * (1 - share) * ((1 - share) * start - share * end)


def between(problem: Problem, a: Sample, b: Sample, share: float) -> Sample:
    """The point of the curve that lies `share` of the way from a to b."""
    if share in (0, 1):
        return b if share else a
    problem.anchor(a)
    scale, chord = problem.scale(a.x), b.x - a.x
    length = norm(chord / scale)
    guess = _interpolant(a, b, scale)(share)
    found = correct(problem, guess, chord / scale**2 / length)
    if found is not None and norm((found.x - guess) / scale) < 0.05 * length + 100 * problem.tolerance:
        return found
    return Sample(guess, (1 - share) * a.tangent + share * b.tangent, exact=False)


def locate(
    problem: Problem, a: Sample, b: Sample, test: Callable[[Sample], float], tolerance: float = _LOCATED
) -> Sample:
    """The root of a test function that has opposite signs at a and b."""
    tried: dict[float, Sample] = {}

    def value(share: float) -> float:
        tried[share] = between(problem, a, b, share)
        return float(np.nan_to_num(test(tried[share])))

    if value(0) * value(1) > 0:
        return min(a, b, key=lambda end: abs(test(end)))
    return tried[brentq(value, 0, 1, xtol=tolerance, maxiter=60, disp=False)]


def _passes(problem: Problem, a: Sample, b: Sample, x: np.ndarray, part: slice = slice(None)) -> bool:
    whole = problem.scale(a.x)
    scale = whole[part]
    chord, offset = (b.x - a.x)[part] / scale, (x - a.x[part]) / scale
    if norm(chord) == 0:
        return False
    share = chord @ offset / (chord @ chord)
    if not -0.02 <= share <= 1.02 or norm(offset - share * chord) > 0.1 * norm(chord) + _COINCIDENT:
        return False
    # The cubic is mostly near enough to tell, which saves Newton's method.
    for point_at in [_interpolant(a, b, whole)] * 2 + [lambda share: between(problem, a, b, share).x] * 4:
        miss = (x - point_at(share)[part]) / scale
        if norm(miss) < _SAME_POINT:
            return True
        share += chord @ miss / (chord @ chord)
    return False


def lies_on(problem: Problem, samples: Sequence[Sample], x: np.ndarray) -> bool:
    """Whether the curve through `samples` has a point whose first unknowns are x."""
    part = slice(len(x))
    points = np.array([sample.x for sample in samples])[:, part]
    scale = problem.scale(np.concatenate([x, samples[0].x[len(x) :]]))[part]
    gaps = np.linalg.norm((points - x) / scale, axis=1)
    lengths = np.linalg.norm(np.diff(points, axis=0) / scale, axis=1)
    near = np.flatnonzero(gaps[:-1] + gaps[1:] < 1.2 * lengths + _SAME_POINT).tolist()
    return gaps.min() < _COINCIDENT or any(
        _passes(problem, samples[i], samples[i + 1], x, part) for i in near
    )


def both_ways(
    start: Sample, follow: Callable[[Sample], tuple[list[Sample], Ended]]
) -> tuple[list[Sample], tuple[Ended, Ended]]:
    """The whole curve through `start`, given the samples that `follow` finds on one side of a point."""
    ahead, last = follow(start)
    if last.reason == CLOSED:
        return ahead, (last, last)
    behind, first = follow(start.reversed())
    return [sample.reversed() for sample in behind[:0:-1]] + ahead, (first, last)
