"""Newton's method on the host, for small dense systems and many starts at once."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rdsim._numerics.invariants import RANK_TOLERANCE

# A row of the scaled Jacobian below this belongs to an equation that says nothing here.
_VANISHING = 1e-45


class Move(NamedTuple):
    """One step from each of some points. Arrays have the start as their last axis."""

    candidates: np.ndarray  # These stand as the roots if no later step does better.
    errors: np.ndarray
    moved: np.ndarray
    going: np.ndarray  # It is false for the starts that have converged, or are lost.


def iterate(
    advance: Callable[[int, np.ndarray, np.ndarray], Move],
    starts: np.ndarray,
    iterations: int,
    unknowns: int | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each start, the candidate with the least error, that error, and the number of its step.

    `advance` is given the number of the step, the points [unknown, start] that are still going, and their places
    among the starts. At a multiple root the iterates never settle, so the last need not be the best. Rows beyond
    the `unknowns` are whatever else a start carries from step to step.
    """
    count = starts.shape[1]
    best, errors, numbers = starts[:unknowns].copy(), np.full(count, np.inf), np.zeros(count, int)
    x, active = starts, np.arange(count)
    for index in range(iterations if count else 0):
        move = advance(index, x, active)
        better = (move.errors < errors[active]).nonzero()[0]
        improved, going = active[better], move.going.nonzero()[0]
        errors[improved], numbers[improved] = move.errors[better], index
        for row, candidates in zip(best, move.candidates, strict=True):
            row[improved] = candidates[better]
        x, active = move.moved.take(going, axis=1), active[going]
        if not len(active):
            break
    return best, errors, numbers


def _steps(matrices: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The least-squares steps of least length. They are NaN where a square system is singular."""
    equations, unknowns = matrices.shape[1:]
    if equations != unknowns:
        inverses = (
            np.linalg.pinv(matrices, RANK_TOLERANCE) if equations > unknowns else np.linalg.pinv(matrices)
        )
        return -(inverses @ residuals[..., None])[..., 0]
    steps, regular = np.full_like(residuals, np.nan), np.isfinite(np.linalg.slogdet(matrices)[1])
    steps[regular] = -np.linalg.solve(matrices[regular], residuals[regular, :, None])[..., 0]
    return steps


def newton(
    equations: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    starts: np.ndarray,
    scale: Callable[[np.ndarray], np.ndarray],
    damping: Callable[[np.ndarray, np.ndarray], np.ndarray],
    tolerance: float,
    iterations: int,
) -> Iterator[np.ndarray]:
    """The roots that the starts lead to, in the order in which they converge. Other starts are dropped.

    Args:
        equations: From points [start, unknown] to the residuals [start, equation] and their Jacobians.
        starts: The first points.
        scale: From points to the size of each unknown. Steps are measured in these units and rows are
            equilibrated, so that units do not matter.
        damping: From points and their relative steps to the fraction of each step to take, [start].
        tolerance: Of the relative step and the residual. Of the residual alone, if there are spare equations.
        iterations: The most steps from one start.
    """

    def advance(index: int, points: np.ndarray, active: np.ndarray) -> Move:
        x = points.T
        (residuals, jacobians), sizes = equations(x), scale(x)
        overdetermined = residuals.shape[1] > x.shape[1]
        matrices = jacobians * sizes[:, None]
        rows = np.abs(matrices).max(axis=2)
        if overdetermined:
            rows[rows < _VANISHING] = 1
        matrices, residuals = matrices / rows[..., None], residuals / rows
        finite = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(residuals).all(axis=1)
        steps = np.full(x.shape, np.nan)
        steps[finite] = _steps(matrices[finite], residuals[finite])
        errors = np.abs(residuals if overdetermined else np.hstack([residuals, steps])).max(axis=1)
        errors[~finite] = np.nan
        moved = x + sizes * steps * damping(x, steps)[:, None]
        return Move((x + sizes * steps).T, errors, moved.T, errors >= tolerance)

    with np.errstate(all="ignore"):
        roots, errors, numbers = iterate(advance, np.asarray(starts, float).T, iterations)
    return (roots[:, start] for start in np.argsort(numbers, kind="stable") if errors[start] < tolerance)


def at_most(longest: float) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The damping that cuts relative steps to this length."""
    return lambda x, steps: longest / np.maximum(np.abs(steps).max(axis=1), longest)
