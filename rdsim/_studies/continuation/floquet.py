"""Floquet multipliers, held as their complex logarithms because they can overflow."""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from rdsim._base.floats import TINY
from rdsim._studies.continuation.collocation import Orbits
from rdsim._studies.continuation.mesh import DEGREE, GAUSS, SLOPES, VALUES, lagrange

# A wave grows if the logarithm of its multiplier exceeds this, which is above the error of collocation.
GROWING = 1e-6
# Above this logarithm, a multiplier costs the others too many digits. It then takes so many sweeps to set it apart
# to this.
_HUGE, _SWEEPS, _APART = 8, 3, 1e-9
# The edges of a band of growing waves are located to this fraction.
_EDGE = 1e-4


def _product(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """M[last] ⋯ M[0] over the first axis, as matrices of unit size and the logarithms of their sizes."""
    logarithm = np.zeros(matrices.shape[1:-2])
    while len(matrices) > 1:
        pairs = matrices[1::2] @ matrices[: len(matrices) - 1 : 2]
        matrices = np.concatenate([pairs, matrices[2 * len(pairs) :]])
        sizes = np.maximum(np.abs(matrices).max(axis=(-2, -1)), TINY)
        matrices, logarithm = matrices / sizes[..., None, None], logarithm + np.log(sizes).sum(axis=0)
    return matrices[0], logarithm


def _transfers(jacobian: np.ndarray, times: np.ndarray, most: int) -> np.ndarray:
    """The solution of y' = A y over each interval, from A at its Gauss points.

    The mesh resolves the orbit but not the decay towards it, so stiff intervals are divided.
    """
    n = jacobian.shape[-1]
    jacobian = jacobian.reshape(len(times), DEGREE, n, n) * times[:, None, None, None]
    pieces = int(np.clip(np.ceil(np.abs(np.linalg.eigvals(jacobian[:, 1])).max() / 2), 1, most))
    weights = lagrange(GAUSS, ((np.arange(pieces)[:, None] + GAUSS) / pieces).ravel()) / pieces
    fine = np.einsum("pg,jgab->jpab", weights, jacobian).reshape(-1, DEGREE, n, 1, n)
    blocks = SLOPES[:, None, :, None] * np.eye(n)[:, None] - VALUES[:, None, :, None] * fine
    blocks = blocks.reshape(len(fine), DEGREE * n, -1)
    steps = -np.linalg.solve(blocks[:, :, n:], blocks[:, :, :n])[:, -n:]
    matrices, logarithm = _product(steps.reshape(len(times), pieces, n, n).swapaxes(0, 1))
    return matrices * np.exp(np.clip(logarithm, -300, 300))[:, None, None]


def _by_blocks(transfers: np.ndarray) -> np.ndarray:
    """By orthogonal iteration around the cycle, which sets multipliers of unlike sizes apart."""
    basis, triangles = np.eye(transfers.shape[-1]), np.empty_like(transfers)
    for _ in range(_SWEEPS):
        first = basis
        for index, transfer in enumerate(transfers):
            basis, triangles[index] = np.linalg.qr(transfer @ basis)
    turn = first.T @ basis
    cuts = [i for i in range(1, len(turn)) if np.abs(turn[i:, :i]).max() < _APART]
    blocks = (slice(*ends) for ends in pairwise([0, *cuts, len(turn)]))
    parts = [_of_product(np.concatenate([triangles[:, own, own], turn[None, own, own]])) for own in blocks]
    return -np.sort(-np.concatenate(parts))


def _logarithms(transfers: np.ndarray) -> np.ndarray:
    """Beside a huge multiplier, the rounding of the whole product would hide those near the unit circle."""
    values = _of_product(transfers)
    return _by_blocks(transfers) if values[0].real > _HUGE and len(values) > 1 else values


def _of_product(transfers: np.ndarray) -> np.ndarray:
    monodromy, logarithm = _product(transfers)
    if not np.isfinite(monodromy).all():
        return np.full(len(monodromy), np.nan, complex)
    values = np.linalg.eigvals(monodromy).astype(complex)
    return -np.sort(-(np.log(np.where(values == 0, TINY, values)) + logarithm))


def exponents(problem: Orbits, x: np.ndarray) -> np.ndarray:
    """The logarithms of the multipliers other than the trivial one, largest first."""
    period, units = np.exp(x[problem.period]), problem.amplitudes(x)
    jacobian = problem.rates(problem.arguments(problem.at_gauss(x), x))[1]
    if problem.field.size == 2 and problem.is_autonomous:
        return np.array([period * problem.quadrature @ np.trace(jacobian, axis1=1, axis2=2)], complex)
    transfers = _transfers(jacobian * units / units[:, None], period * problem.mesh.widths, 16)
    if not problem.is_autonomous:
        return _logarithms(transfers)
    flow = problem.rates(problem.arguments(problem.orbit(x)[::DEGREE], x))[0] / units
    across = np.linalg.qr(flow[:, :, None], mode="complete")[0][:, :, 1:]
    return _logarithms(np.roll(across, -1, axis=0).swapaxes(1, 2) @ transfers @ across)


class Waves:
    """The growth of spatial modes on a uniform oscillation, as logarithms of their largest multipliers."""

    def __init__(self, problem: Orbits, x: np.ndarray) -> None:
        z, units = problem.arguments(problem.at_gauss(x), x), problem.amplitudes(x)
        stretch, ratios = problem.stretch(z), units / units[:, None]
        self._kinetics = (problem.rates(z)[1] + problem.field.pull) * ratios
        self._transports = (
            problem.field.many_transports(z) * (ratios * stretch[:, None] / stretch[:, :, None])[:, None]
        )
        self._times = np.exp(x[problem.period]) * problem.mesh.widths

    def growth(self, weights: np.ndarray) -> float:
        matrix = self._kinetics + np.tensordot(self._transports[:, : len(weights)], weights, (1, 0))
        return (
            _of_product(_transfers(matrix, self._times, 2))[0].real if np.isfinite(matrix).all() else -np.inf
        )

    def band(self, scanned: np.ndarray) -> list[float]:
        """The least and the greatest wavenumber that grows, from a scan that has at least one such."""

        def excess(k: float) -> float:
            return self.growth(np.array([-(k**2)])) - GROWING

        growing = np.flatnonzero([excess(k) > 0 for k in scanned])
        low, high = growing[0], growing[-1]
        return [
            brentq(excess, *scanned[low - 1 : low + 1], rtol=_EDGE) if low else 0.0,
            brentq(excess, *scanned[high : high + 2], rtol=_EDGE) if high + 1 < len(scanned) else np.inf,
        ]
