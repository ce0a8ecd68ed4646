"""The equilibria that a cycle of growing period runs into."""

import numpy as np

from rdsim._numerics.newton import newton
from rdsim._studies.continuation.collocation import Orbits
from rdsim._studies.continuation.mesh import refined

# Newton's method ends with a step below the first, and what it leaves below the second is zero.
_CONVERGED, _ZERO = 1e-10, 1e-13
# A species that hardly oscillates is measured against this fraction of the orbit's extent.
_LEAST_EXTENT = 1e-6
# A start within the first distance of a known equilibrium leads to it, and states within the second are one.
_NEAR, _SAME = 1e-3, 1e-6


def _equilibrium(problem: Orbits, z: np.ndarray, units: np.ndarray) -> np.ndarray | None:
    n = problem.field.size

    def equations(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate, jacobian = problem.field.first(np.append(u, z[n:]))
        return rate[None], jacobian[None, :, :n]

    roots = newton(equations, z[None, :n], lambda _: units[None], lambda *_: np.ones(1), _CONVERGED, 25)
    return next((np.where(np.abs(root) < _ZERO * units, 0, root) for root in roots), None)


def _units(problem: Orbits, x: np.ndarray, states: np.ndarray) -> np.ndarray:
    return np.maximum(np.ptp(states, axis=0), _LEAST_EXTENT * problem.extent(x) * problem.sizes)


def gap(problem: Orbits, x: np.ndarray, state: np.ndarray) -> float:
    """The distance from a state to the orbit, relative to the orbit's extent."""
    states = problem.states(refined(problem.orbit(x)))
    units = _units(problem, x, states)
    return float(np.linalg.norm((states - state) / units, axis=1).min())


def approached(problem: Orbits, x: np.ndarray, lengthening: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """The saddles that the orbit nears as its period grows, with their gaps. `lengthening` is dx/d(log T)."""
    z = problem.arguments(problem.orbit(x), x)
    units = _units(problem, x, z[:, : problem.field.size])
    speed = np.linalg.norm(problem.field.many(z)[0] / units, axis=1)
    slow = np.flatnonzero((speed <= np.roll(speed, 1)) & (speed < np.roll(speed, -1)))
    seen: list[np.ndarray] = []
    saddles = []
    for index in slow[np.argsort(speed[slow])]:
        if any(np.abs((z[index, : len(units)] - other) / units).max() < _NEAR for other in seen):
            continue
        state = _equilibrium(problem, z[index], units)
        if state is None or any(np.abs((state - other) / units).max() < _SAME for other in seen):
            continue
        seen.append(state)
        rates = np.linalg.eigvals(problem.field.jacobian(np.append(state, problem.parameters(x)))).real
        now, later = gap(problem, x, state), gap(problem, x + 0.02 * lengthening, state)
        if rates.min() < 0 < rates.max() and (now < _SAME or (now < 0.2 and later < 0.99 * now)):
            saddles.append((state, now))
    return saddles


def loop_kind(saddles: list) -> str:
    return "homoclinic" if len(saddles) == 1 else "heteroclinic"
