"""On a continuum of equilibria, the one that a given state leads to."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from rdsim._numerics.invariants import linear_invariants
from rdsim._numerics.newton import newton
from rdsim._problem.case import Case
from rdsim._problem.model.host import on_host, rate_and_jacobian
from rdsim._solve.equilibria.newton import Newton
from rdsim._solve.initial import equilibrium_names, initial_fields, initial_inputs
from rdsim._studies.stability.setting import HomogeneousModel

# Residuals and values below this, beside their scales, are round-off.
_ROUNDING = 1e-13
# At a multiple root, each step only halves the error.
_ITERATIONS = 200
# A density loses at most this fraction of its value in one step.
_LARGEST_FALL = 0.9
# Implicit steps grow to this many of the fastest time scale, and end with a relative change below the second number.
_LONGEST, _SETTLED = 1e5, 1e-10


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


def mean_start(case: Case, values: Mapping[str, Any]) -> np.ndarray:
    """The mean of each species in the initial state, at these values of the parameters."""
    return case.domain.mean(np.array(initial_fields(case, {**case.values, **values}), float), case.parameters)


def conserved_totals(setting: HomogeneousModel) -> int:
    """How many totals the kinetics conserve, if the initial state says what they are."""
    if equilibrium_names(setting.case) or any(setting.case.constrained):
        return 0
    # A total that only the case's own values conserve, as with a rate of zero, does not count.
    moved = copy.copy(setting)
    moved.values = setting.values | {
        name: (2 * low + high) / 3 for name, (low, high) in setting.ranges.items()
    }
    return len(conservation_laws(moved, mean_start(setting.case, {})))


def states_with_totals(setting: HomogeneousModel, values: Mapping[str, Any], count: int) -> np.ndarray:
    """[species, point]: the equilibria that implicit steps take the mean initial states to, or else NaN.

    `values` are numbers, or arrays over the points. Such steps keep every total, whatever its weights.
    """
    case = setting.case
    moving = [name for name in initial_inputs(case) if np.ndim(values.get(name, 0))]
    table = np.array([values[name] for name in moving]).reshape(len(moving), count)
    distinct, places = (
        np.unique(table, axis=1, return_inverse=True) if moving else (table[:, :1], np.zeros(count, int))
    )
    u = np.array([mean_start(case, dict(zip(moving, row, strict=True))) for row in distinct.T])[
        places.ravel()
    ]
    kinetics, floor = (
        on_host(rate_and_jacobian, setting.model, values),
        _ROUNDING * np.abs(u).max(axis=1, keepdims=True),
    )
    lengths, going, done = np.ones(count), np.arange(count), np.zeros(count, bool)
    for _ in range(_ITERATIONS):
        both = np.nan_to_num(np.moveaxis(kinetics(u[going].T.copy(), going), -1, 0))
        rates = np.abs(both[..., 1:]).max(axis=(1, 2)) + np.finfo(float).tiny
        matrices = np.eye(u.shape[1])[None] * (rates / lengths[going])[:, None, None] - both[..., 1:]
        steps = (np.linalg.pinv(matrices) @ both[..., :1])[..., 0]
        change = (
            np.abs(steps)
            / (np.abs(u[going]) + floor[going] ** 0.5 * np.abs(u[going]).max(axis=1, keepdims=True) ** 0.5)
        ).max(axis=1)
        negative = ((u[going] + steps < -floor[going]) & ~setting.signed[None]).any(axis=1)
        u[going] += steps * ~negative[:, None]
        done[going] = (change < _SETTLED) & (lengths[going] >= _LONGEST)
        lengths[going] = np.minimum(
            lengths[going] * np.where(negative, 0.25, np.where(change < 0.3, 3, 1)), _LONGEST
        )
        if not len(going := going[~done[going]]):
            break
    return np.where(done[:, None], u, np.nan).T
