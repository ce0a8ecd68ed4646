"""On a continuum of equilibria, the one that a given state leads to."""

import numpy as np

from rdsim._numerics.invariants import linear_invariants
from rdsim._numerics.newton import newton
from rdsim._solve.equilibria.newton import Newton
from rdsim._studies.stability.setting import HomogeneousModel

# Residuals and values below this, beside their scales, are round-off.
_ROUNDING = 1e-13
# At a multiple root, each step only halves the error.
_ITERATIONS = 200
# A density loses at most this fraction of its value in one step.
_LARGEST_FALL = 0.9


def _sizes(state: np.ndarray) -> np.ndarray:
    return np.where(state != 0, np.abs(state), np.abs(state).max() or 1)


def conservation_laws(setting: HomogeneousModel, state: np.ndarray) -> np.ndarray:
    """Rows w with w·f = 0 everywhere, judged by the rates within a factor of three of the state."""
    count = len(state)
    samples = _sizes(state)[None] * np.random.default_rng(0).uniform(0.3, 3, (3 * count + 8, count))
    return linear_invariants(Newton(setting.model, setting.values).rates(samples))


def equilibrium_near(setting: HomogeneousModel, start: np.ndarray) -> np.ndarray | None:
    """An equilibrium with the same conserved totals, by Newton's method; None if that finds none."""
    kinetics, laws = Newton(setting.model, setting.values), conservation_laws(setting, start)
    sizes = _sizes(start)

    def equations(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # One empty equation more than the laws makes the system overdetermined, so that a continuum is no obstacle.
        rows = np.vstack([laws, 0 * start])
        residuals = np.hstack([kinetics.rates(states), (states - start) @ rows.T])
        return residuals, np.hstack([kinetics.jacobians(states), rows[None]])

    def stay_positive(states: np.ndarray, steps: np.ndarray) -> np.ndarray:
        falling = (steps < 0) & (states > 0) & ~setting.signed
        return np.min(-_LARGEST_FALL * states[falling] / (steps * sizes)[falling], initial=1, keepdims=True)

    roots = newton(equations, start[None], lambda _: sizes[None], stay_positive, _ROUNDING, _ITERATIONS)
    return next((np.where(np.abs(root) > _ROUNDING * sizes, root, 0) for root in roots), None)
