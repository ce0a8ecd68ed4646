"""The first Lyapunov coefficient at the Hopf point of a spatial mode."""

import numpy as np

from rdsim._problem.case import Case
from rdsim._problem.geometry import Grid
from rdsim._studies.stability.expansion.lattice import Lattice
from rdsim._studies.stability.setting import HomogeneousModel

# A symbol whose imaginary part is below this fraction has no drift.
_REAL = 1e-9


def _coefficient(lattice: Lattice, shape: np.ndarray, numbers: tuple[int, ...], frequency: float) -> float:
    """As for an ODE, with the mean over the domain in the inner product."""
    left, right = lattice.null_vectors(numbers, 1j * frequency)
    shape, right = shape / np.sqrt(np.mean(np.abs(shape) ** 2)), right / np.linalg.norm(right)
    q = np.multiply.outer(right, shape)
    steady = lattice.field(lattice.response(lattice.form(q, q.conj())))
    doubled = lattice.field(lattice.response(lattice.form(q, q), 2j * frequency))
    cubic = lattice.form(q, q, q.conj()) + 2 * lattice.form(q, steady) + lattice.form(q.conj(), doubled)
    projected = np.mean(np.tensordot(left, cubic, 1) * shape.conj()) / (left @ lattice.mass @ right)
    return float(projected.real / (2 * frequency))


def lyapunov_coefficients(
    case: Case, state: np.ndarray, mode: tuple[int, ...], frequency: float
) -> tuple[float | None, float | None]:
    """Those of the standing and of the travelling wave. None for one that the domain or a drift rules out."""
    grid, setting = case.domain, HomogeneousModel(case)
    assert isinstance(grid, Grid)
    axes = np.flatnonzero(mode)
    lattice = Lattice(
        setting,
        setting.values,
        state,
        np.diag(np.multiply(grid.lowest_wavenumbers(case.parameters), mode))[axes],
    )
    numbers, waves = (1,) * len(axes), [lattice.wave(unit) for unit in np.eye(len(axes))]
    symbol, standing, travelling = lattice.symbol[numbers], None, None
    if not np.isfinite(symbol).all():
        return None, None
    if np.abs(symbol.imag).max() <= _REAL * np.abs(symbol).max():
        standing = _coefficient(lattice, np.prod(np.real(waves), axis=0), numbers, frequency)
    if all(grid.periodic[axis] for axis in axes):
        # With a drift, only one of the two directions is critical.
        signed = min(
            (frequency, -frequency), key=lambda own: abs(np.linalg.det(symbol - 1j * own * lattice.mass))
        )
        travelling = _coefficient(lattice, np.prod(waves, axis=0), numbers, signed) * float(np.sign(signed))
    return standing, travelling
