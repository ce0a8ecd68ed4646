"""Floquet multipliers, held as their complex logarithms because they can overflow."""

import numpy as np

from rdsim._base.floats import TINY
from rdsim._studies.continuation.collocation import Orbits
from rdsim._studies.continuation.mesh import DEGREE, GAUSS, SLOPES, VALUES, lagrange

# A wave grows if the logarithm of its multiplier exceeds this, which is above the error of collocation.
_GROWING = 1e-6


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


def _logarithms(transfers: np.ndarray) -> np.ndarray:
    monodromy, logarithm = _product(transfers)
    if not np.isfinite(monodromy).all():
        return np.full(len(monodromy), np.nan, complex)
    values = np.linalg.eigvals(monodromy).astype(complex)
    return -np.sort(-(np.log(np.where(values == 0, TINY, values)) + logarithm))


def exponents(problem: Orbits, x: np.ndarray) -> np.ndarray:
    """The logarithms of the multipliers other than the trivial one, largest first."""
    period, units = np.exp(x[problem.period]), problem.amplitudes(x)
    jacobian = problem.rates(problem.arguments(problem.at_gauss(x), x))[1]
    if problem.field.size == 2:
        return np.array([period * problem.quadrature @ np.trace(jacobian, axis1=1, axis2=2)], complex)
    transfers = _transfers(jacobian * units / units[:, None], period * problem.mesh.widths, 16)
    flow = problem.rates(problem.arguments(problem.orbit(x)[::DEGREE], x))[0] / units
    across = np.linalg.qr(flow[:, :, None], mode="complete")[0][:, :, 1:]
    return _logarithms(np.roll(across, -1, axis=0).swapaxes(1, 2) @ transfers @ across)


def growing_waves(problem: Orbits, x: np.ndarray, weights: np.ndarray) -> int:
    """How many of the given spatial modes grow on a uniform oscillation."""
    z = problem.arguments(problem.at_gauss(x), x)
    units = problem.amplitudes(x)
    kinetics, stretch = problem.rates(z)[1] + problem.field.pull, problem.stretch(z)
    transports = problem.field.many_transports(z) * (stretch[:, None] / stretch[:, :, None])[:, None]
    times = np.exp(x[problem.period]) * problem.mesh.widths
    jacobian = (
        (kinetics + np.tensordot(transports, row, (1, 0))) * units / units[:, None] for row in weights
    )
    return sum(
        _logarithms(_transfers(matrix, times, 2))[0].real > _GROWING
        for matrix in jacobian
        if np.isfinite(matrix).all()
    )
