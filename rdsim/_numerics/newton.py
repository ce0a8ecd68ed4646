"""Newton's method on the host, for small dense systems and many starts at once."""

from collections.abc import Callable, Iterator

import numpy as np

# A row of the scaled Jacobian below this belongs to an equation that says nothing here.
_VANISHING = 1e-45
# Of an overdetermined system, singular values below this fraction of the largest are round-off.
_RANK_TOLERANCE = 1e-13


def _steps(matrices: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The least-squares steps of least length. They are NaN where a square system is singular."""
    equations, unknowns = matrices.shape[1:]
    if equations != unknowns:
        inverses = (
            np.linalg.pinv(matrices, _RANK_TOLERANCE) if equations > unknowns else np.linalg.pinv(matrices)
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
    x = starts
    for _ in range(iterations):
        (residuals, jacobians), sizes = equations(x), scale(x)
        overdetermined = residuals.shape[1] > x.shape[1]
        with np.errstate(all="ignore"):
            matrices = jacobians * sizes[:, None]
            rows = np.abs(matrices).max(axis=2)
            if overdetermined:
                rows[rows < _VANISHING] = 1
            matrices, residuals = matrices / rows[..., None], residuals / rows
        finite = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(residuals).all(axis=1)
        x, sizes, residuals = x[finite], sizes[finite], residuals[finite]
        steps = _steps(matrices[finite], residuals)
        errors = np.abs(residuals if overdetermined else np.hstack([residuals, steps])).max(axis=1)
        yield from (x + sizes * steps)[errors < tolerance]
        going = errors >= tolerance
        if not going.any():
            return
        x = x[going] + (sizes * steps)[going] * damping(x[going], steps[going])[:, None]


def at_most(longest: float) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The damping that cuts relative steps to this length."""
    return lambda x, steps: longest / np.maximum(np.abs(steps).max(axis=1), longest)
