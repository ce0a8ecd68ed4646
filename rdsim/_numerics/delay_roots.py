"""The rightmost roots of det(λ − A − Σ_j b_j e_jᵀ exp(−λ τ_j)) = 0, for many linear delay equations at once.

The past is held at Chebyshev's points, which turns the equation into an ODE whose leading eigenvalues converge to the
roots faster than any power. Newton's method then polishes them, and weeds out those that are artefacts.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# This many points resolve a root whose phase turns through no radians over the delay, and each radian takes this many
# more. Beyond the most, only the slow roots are resolved, and quick ones are found from the crossings instead.
_FEWEST, _PER_RADIAN, _MOST = 10, 0.8, 64
# The delayed terms are tried at this many phases, to see how fast a root can oscillate.
_PHASES = np.exp(2j * np.pi * (np.arange(6) + 0.25) / 6)
# Newton's method starts from this many of the eigenvalues, and ends with a relative step below the second number.
_CANDIDATES, _CONVERGED, _MOST_STEPS = 3, 1e-10, 60
# Matrices with so many entries in all are formed at once.
_BATCH = 2**22


class DelayEquations(NamedTuple):
    """x′ = A x + Σ_j b_j x[species_j](t − τ_j). The first axis of each array counts the equations."""

    now: np.ndarray  # [equation, row, column]
    delayed: np.ndarray  # [equation, row, j]
    lags: np.ndarray  # [equation, j]
    species: Sequence[int]

    def only(self, index: np.ndarray) -> "DelayEquations":
        return DelayEquations(self.now[index], self.delayed[index], self.lags[index], self.species)

    def weighted(self, factors: np.ndarray) -> np.ndarray:
        """Σ_j factors_j b_j e_jᵀ"""
        return (self.delayed * factors[:, None]) @ np.eye(self.now.shape[-1])[list(self.species)]

    @property
    def longest(self) -> np.ndarray:
        return self.lags.max(axis=1)


@functools.cache
def _chebyshev(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points from 0 back to −1, their barycentric weights, and the matrix that differentiates."""
    points = (np.cos(np.pi * np.arange(count + 1) / count) - 1) / 2
    weights = (-1.0) ** np.arange(count + 1) * np.where(np.arange(count + 1) % count, 1, 0.5)
    matrix = weights[None] / weights[:, None] / (points[:, None] - points[None] + np.eye(count + 1)) - np.eye(
        count + 1
    )
    return points, weights, matrix - np.diag(matrix.sum(axis=1))


def _collocated(equations: DelayEquations, count: int) -> np.ndarray:
    points, weights, derivative = _chebyshev(count)
    size, kept, longest = equations.now.shape[-1], sorted(set(equations.species)), equations.longest[:, None]
    matrices = np.zeros((len(longest), *[size + count * len(kept)] * 2), np.result_type(*equations[:2]))
    matrices[:, :size, :size] = equations.now * longest[..., None]
    places = {
        species: np.append(species, size + count * i + np.arange(count)) for i, species in enumerate(kept)
    }
    for own in places.values():
        matrices[:, own[1:, None], own[None]] = derivative[None, 1:]
    for j, species in enumerate(equations.species):
        distances = -equations.lags[:, j, None] / longest - points[None]
        shares = weights[None] / np.where(distances == 0, np.finfo(float).tiny ** 0.5, distances)
        shares /= shares.sum(axis=1, keepdims=True)
        matrices[:, :size, places[species]] += (longest * equations.delayed[..., j])[..., None] * shares[
            :, None
        ]
    return np.linalg.eigvals(matrices) / longest


def _crossings(equations: DelayEquations) -> np.ndarray:
    """Eigenvalues with the delays as mere phases. Every root on the imaginary axis is one, at some phase."""
    factors = (np.full(equations.lags.shape, phase) for phase in _PHASES)
    return np.hstack([np.linalg.eigvals(equations.now + equations.weighted(each)) for each in factors])


def _sorted(values: np.ndarray, count: int) -> np.ndarray:
    padded = np.hstack([values + 0j, np.full((len(values), count), -np.inf)])
    return np.take_along_axis(padded, np.argsort(-padded.real, axis=1, kind="stable")[:, :count], 1)


def spectra(equations: DelayEquations, count: int, spare: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """So many eigenvalues by falling real part, padded with −∞, and whether all that can grow are resolved.

    Those far to the left are not roots. `spare` points more take the others to round-off.
    """
    values, plain = np.zeros((len(equations.now), count), complex), equations.longest == 0
    values[plain] = _sorted(
        np.linalg.eigvals((equations.now + equations.weighted(1 + 0 * equations.lags))[plain]), count
    )
    near = _crossings(equations)
    radians = (
        np.abs(near.imag).max(axis=1, initial=0, where=near.real > -np.abs(near.imag)) * equations.longest
    )
    points = np.minimum(_FEWEST + 4 * np.ceil(_PER_RADIAN * radians / 4 - 0.5), _MOST + 1).astype(int)
    for number in np.unique(points[~plain]).tolist():
        places, size = np.flatnonzero((points == number) & ~plain), equations.now.shape[-1] * (number + spare)
        for part in np.array_split(places, 1 + len(places) * size**2 // _BATCH):
            values[part] = _sorted(_collocated(equations.only(part), number + spare), count)
    return values, points <= _MOST


def _polished(equations: DelayEquations, starts: np.ndarray) -> np.ndarray:
    """The roots that Newton's method reaches from [equation, start], and −∞ where it reaches none."""
    roots, identity = starts.ravel().copy(), np.eye(equations.now.shape[-1])[None]
    active, found = np.flatnonzero(np.isfinite(roots)), np.zeros(roots.shape, bool)
    for _ in range(_MOST_STEPS):
        own, root = equations.only(active // starts.shape[1]), roots[active]
        factors = np.exp(-np.where(own.delayed.any(axis=1), root[:, None] * own.lags, 0))
        matrices = root[:, None, None] * identity - own.now - own.weighted(factors)
        sign = np.linalg.slogdet(np.nan_to_num(matrices))[0]
        regular, step = np.isfinite(matrices).all(axis=(1, 2)) & (sign != 0), np.where(sign == 0, 0j, np.nan)
        slopes = (identity + own.weighted(factors * own.lags))[regular]
        step[regular] = 1 / np.einsum("eii->e", np.linalg.solve(matrices[regular], slopes))
        # The exponentials make a longer step than this meaningless.
        roots[active] -= step / np.maximum(np.abs(step) * own.longest, 1)
        found[active] = np.abs(step) <= _CONVERGED * (np.abs(root) + 1 / own.longest)
        if not len(active := active[~found[active] & np.isfinite(step)]):
            break
    return np.where(found, roots, -np.inf).reshape(starts.shape)


def _climbed(equations: DelayEquations, best: np.ndarray) -> np.ndarray:
    """Roots lie in chains, 2π/τ apart. Under strong damping their real parts hardly differ, so neighbours are tried."""
    best, active = best.copy(), np.flatnonzero(best.real[:, 0] * equations.longest < -1)
    while len(active):
        own = equations.only(active)
        found = _sorted(
            _polished(own, best[active] + np.array([[-2j, 2j]]) * np.pi / own.longest[:, None]), 1
        )
        better = (found.real > best[active].real * (1 - _CONVERGED))[:, 0]
        best[active := active[better]] = found[better]
    return best


def roots(equations: DelayEquations, count: int = 1) -> np.ndarray:
    """So many of the rightmost roots, by falling real part and padded with −∞."""
    with np.errstate(all="ignore"):
        values, resolved = spectra(equations, count + _CANDIDATES - 1)
        starts = [values, np.linalg.eigvals(equations.now)]
        if not resolved.all():
            starts.append(np.where(resolved[:, None], -np.inf, _crossings(equations)))
        found = _polished(equations, np.hstack(starts))
        found = np.hstack([found, _climbed(equations, _sorted(found, 1))])
        found = _sorted(found, found.shape[1])
        repeated = np.abs(found[:, :, None] - found[:, None]) <= _CONVERGED**0.5 * np.abs(found)[:, None]
    found = _sorted(np.where(np.triu(repeated, 1).any(axis=1), -np.inf, found), count)
    # Where none converged, or there is no delay, the eigenvalues stand.
    return np.where(
        ((found[:, 0].real == -np.inf) | (equations.longest == 0))[:, None], values[:, :count], found
    )
