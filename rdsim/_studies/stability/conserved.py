"""On a continuum of equilibria, the one that a given state leads to."""

import numpy as np

from rdsim._solve.equilibria.newton import Newton
from rdsim._studies.stability.setting import Setting


def conservation_laws(setting: Setting, state: np.ndarray) -> np.ndarray:
    """Rows w with w·f = 0 everywhere."""
    count = len(state)
    sizes = np.where(state != 0, np.abs(state), np.abs(state).max() or 1)
    samples = sizes[None] * np.random.default_rng(0).uniform(0.3, 3, (3 * count + 8, count))
    rates = Newton(setting.model, setting.values).rates(samples)
    rates = rates[np.isfinite(rates).all(axis=1)]
    scales = np.abs(rates).max(axis=0, initial=0)
    scales[scales == 0] = 1
    _, values, vectors = np.linalg.svd(rates / scales[None])
    return vectors[(values > 1e-13 * values.max(initial=0)).sum() :] / scales[None]


def equilibrium_near(setting: Setting, start: np.ndarray) -> np.ndarray | None:
    """An equilibrium with the same conserved totals, by Newton's method; None if that finds none."""
    newton, laws = Newton(setting.model, setting.values), conservation_laws(setting, start)
    state, sizes = start, np.where(start != 0, np.abs(start), np.abs(start).max() or 1)
    for _ in range(200):
        rate = newton.rates(state[None])[0]
        matrix = np.concatenate([newton.jacobians(state[None])[0], laws]) * sizes[None]
        if not (np.isfinite(matrix).all() and np.isfinite(rate).all()):
            return None
        scales = np.abs(matrix).max(axis=1)
        scales[scales < 1e-45] = 1
        residual = np.append(rate, laws @ (state - start)) / scales
        step = -sizes * np.linalg.lstsq(matrix / scales[:, None], residual, rcond=1e-13)[0]
        if np.abs(residual).max() < 1e-13:
            return np.where(np.abs(state + step) > 1e-13 * sizes, state + step, 0)
        falling = (step < 0) & (state > 0) & ~setting.signed
        state = state + step * np.min(-0.9 * state[falling] / step[falling], initial=1)
    return None
