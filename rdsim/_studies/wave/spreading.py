"""The speed at which the linearised equations spread into an unstable state, towards +x."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.sparse.csgraph import connected_components

# Decay rates are scanned over this many decades each way, and the wavenumbers in their tails up to these multiples.
_DECADES, _WAVENUMBERS = 5, np.append(0, np.geomspace(0.02, 100, 80))
# A rate below this fraction of the fastest is zero.
_ZERO = 1e-9


class Spreading(NamedTuple):
    speed: float
    decay: float  # The leading edge falls as exp(−decay · x).
    is_steady: bool  # It neither oscillates nor leaves a pattern.


def _of_block(jacobian: np.ndarray, diffusion: np.ndarray, drift: np.ndarray, growth: float) -> Spreading:
    def fastest(logarithm: float) -> tuple[complex, float]:
        """Among the tails exp(−νx) with this real part, the leading eigenvalue and its wavenumber."""

        def leading(k: np.ndarray) -> np.ndarray:
            nu = (np.exp(logarithm) + 1j * k)[:, None, None]
            values = np.linalg.eigvals(jacobian[None] + nu**2 * diffusion[None] + nu * drift[None])
            return values[np.arange(len(k)), values.real.argmax(axis=1)]  # type: ignore[no-any-return]

        scan = np.exp(logarithm) * _WAVENUMBERS
        rates = leading(scan).real
        if not 0 < (best := int(rates.argmax())) < len(scan) - 1 or rates[best] < rates[0] + _ZERO * growth:
            return leading(scan[:1])[0], 0.0
        k = minimize_scalar(
            lambda k: -leading(np.array([k]))[0].real,
            bounds=scan[[best - 1, best + 1]],
            options={"xatol": _ZERO * scan[best]},
        ).x
        return leading(np.array([k]))[0], k

    def speed(logarithm: float) -> float:
        return float(fastest(logarithm)[0].real / np.exp(logarithm))

    if not diffusion.any():
        return Spreading(float(np.linalg.eigvals(drift).real.max()), np.inf, True)
    scan = np.log(growth / np.abs(diffusion).max()) / 2 + np.log(10) * np.linspace(-_DECADES, _DECADES, 81)
    best = int(np.clip(np.argmin(list(map(speed, scan))), 1, len(scan) - 2))
    found = minimize_scalar(speed, bounds=scan[[best - 1, best + 1]], options={"xatol": _ZERO})
    value, k = fastest(found.x)
    return Spreading(float(found.fun), float(np.exp(found.x)), k == 0 and abs(value.imag) <= _ZERO * growth)


def linear_spreading(
    jacobian: np.ndarray, diffusion: np.ndarray, drift: np.ndarray, present: np.ndarray
) -> Spreading | None:
    """None if the `present` species do not grow.

    Groups of species that act on one another are taken one by one. A resident that diffuses quickly would otherwise
    pass for the leading edge of a slow invader.
    """
    links = ((jacobian != 0) | (diffusion != 0) | (drift != 0)) & present[None] & present[:, None]
    count, groups = connected_components(links, connection="strong")
    found = []
    for own in (
        np.ix_(groups == group, groups == group) for group in range(count) if present[groups == group].all()
    ):
        blocks = [matrix[own] for matrix in (jacobian, diffusion, drift)]
        if (growth := np.linalg.eigvals(blocks[0]).real.max()) > _ZERO * np.abs(blocks[0]).max():
            found.append(_of_block(blocks[0], blocks[1], blocks[2], growth))
    return max(found, default=None)
