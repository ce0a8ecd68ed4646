"""Periodic orbits by Gauss collocation on an adaptive mesh."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rdsim._numerics.arclength import Problem, Sample, Solver, correct
from rdsim._studies.continuation.field import Field
from rdsim._studies.continuation.mesh import DEGREE, SLOPES, VALUES, WEIGHTS, Mesh, closed
from rdsim._studies.continuation.setting import ContinuationContext


@lru_cache(maxsize=64)
def _structure(size: int, n: int, extra: int) -> tuple[np.ndarray, sparse.csc_array]:
    """The columns of each collocation equation, and the whole matrix with the place of each entry as its value.

    There are `size` such equations, for n species. `extra` more unknowns and full rows border them.
    """
    total = size + extra
    own = np.repeat(closed(np.arange(size).reshape(-1, n)).reshape(-1, (DEGREE + 1) * n), DEGREE * n, axis=0)
    indices = np.hstack([own, np.tile(np.arange(size, total), (size, 1))])
    starts = np.append(np.arange(size) * indices.shape[1], indices.size + np.arange(extra + 1) * total)
    columns = np.append(indices, np.tile(np.arange(total), extra))
    return indices, sparse.csr_array(
        (np.arange(len(columns)), columns.astype(np.intc), starts.astype(np.intc))
    ).tocsc()


class Orbits(Problem):
    """x is the orbit at the nodes, the logarithm of the period, and the parameters numbered `axes`.

    Unknowns marked `logarithmic` are held as logarithms. A population's cycle can pass within 1e-50 of
    extinction, and how close it comes decides its period.
    """

    longest = 0.2
    turn = 0.4
    tolerance = 1e-8
    may_close = False
    is_autonomous = True

    def __init__(
        self,
        setting: ContinuationContext,
        field: Field,
        logarithmic: np.ndarray,
        axes: list[int],
        fixed: np.ndarray,
        mesh: Mesh,
    ) -> None:
        self.setting, self.field, self.logarithmic = setting, field, logarithmic
        self.axes, self.fixed, self.mesh = axes, fixed, mesh
        self.period = -1 - len(axes)  # This is the period's index in x.
        self.bounds = [(place - len(axes), *setting.ranges[axis]) for place, axis in enumerate(axes)]
        self.sizes = setting.spread(setting.sizes)
        self.phase = np.zeros(0)
        self.phase_value = 0.0

    def orbit(self, x: np.ndarray) -> np.ndarray:
        return x[: self.period].reshape(-1, self.field.size)

    def parameters(self, x: np.ndarray) -> np.ndarray:
        values = self.fixed.copy()
        values[self.axes] = x[self.period + 1 :]
        return values

    def states(self, w: np.ndarray) -> np.ndarray:
        return np.where(self.logarithmic, np.exp(np.clip(w, -340, 340)), w)

    def arguments(self, w: np.ndarray, x: np.ndarray) -> np.ndarray:
        """z at each row of w."""
        return np.hstack([self.states(w), np.tile(self.parameters(x), (len(w), 1))])

    def at_gauss(self, x: np.ndarray) -> np.ndarray:
        return (VALUES @ closed(self.orbit(x))).reshape(-1, self.field.size)

    def stretch(self, z: np.ndarray) -> np.ndarray:
        """du/dw"""
        return np.where(self.logarithmic, z[:, : self.field.size], 1)

    def evaluate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.field.many(z)

    def rates(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """dw/dt, and its derivatives with respect to w and to the free parameters."""
        n, stretch = self.field.size, self.stretch(z)
        rates, jacobians = self.evaluate(z)
        rates, jacobians = rates / stretch, jacobians / stretch[:, :, None]
        jacobian = jacobians[:, :, :n] * stretch[:, None] - (rates * self.logarithmic)[:, None] * np.eye(n)
        return rates, jacobian, jacobians[:, :, n:][:, :, self.axes]

    def amplitudes(self, x: np.ndarray) -> np.ndarray:
        """The extent of the orbit in each unknown, but no less than a share of the largest."""
        orbit = self.orbit(x)
        extent, units = np.ptp(orbit, axis=0), np.where(self.logarithmic, 1, self.sizes)
        return np.maximum(extent, 0.02 * min((extent / units).max(), 1) * units)

    def extent(self, x: np.ndarray) -> float:
        return float((np.ptp(self.states(self.orbit(x)), axis=0) / self.sizes).max())

    def parameter_scales(self, x: np.ndarray) -> np.ndarray:
        return np.array(list(map(self.setting.parameter_scale, self.axes, x[self.period + 1 :])))

    def scale(self, x: np.ndarray) -> np.ndarray:
        nodes = len(self.orbit(x))
        # A species that is dying out sinks as a whole, far beyond the extent of its own oscillation.
        depth = (
            self.logarithmic * (np.log(self.sizes) - self.orbit(x).max(axis=0) - 3) * min(self.extent(x), 1)
        )
        orbit = np.tile(np.maximum(self.amplitudes(x), depth) * np.sqrt(nodes * self.field.size / 2), nodes)
        return np.concatenate([orbit, [1], 0.25 * self.parameter_scales(x)])

    def gather(self, at_gauss: np.ndarray) -> np.ndarray:
        """The row that takes an orbit to the sum over the Gauss points of `at_gauss` times its values."""
        parts = VALUES.T @ at_gauss.reshape(-1, DEGREE, self.field.size)
        parts[:, 0] += np.roll(parts[:, -1], 1, axis=0)
        return parts[:, :-1].ravel()

    @property
    def quadrature(self) -> np.ndarray:
        return np.outer(self.mesh.widths, WEIGHTS).ravel()

    def anchor(self, sample: Sample) -> None:
        """The phase is that at which an orbit is nearest to this one."""
        jacobian = WEIGHTS[:, None] * (SLOPES @ closed(self.orbit(sample.x)))
        self.phase = self.gather(jacobian / self.amplitudes(sample.x) ** 2)
        self.phase_value = self.phase @ sample.x[: self.period]

    def conditions(self, x: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """The scalar equations, with their gradients."""
        return [
            (self.phase @ x[: self.period] - self.phase_value, np.append(self.phase, np.zeros(-self.period)))
        ]

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        n = self.field.size
        rates, jacobian, pushes = self.rates(self.arguments(self.at_gauss(x), x))
        times = np.repeat(self.mesh.widths, DEGREE)[:, None] * np.exp(x[self.period])
        residual = (SLOPES @ closed(self.orbit(x))).reshape(-1, n) - times * rates
        jacobian = (times[:, :, None] * jacobian).reshape(-1, DEGREE, n, 1, n)
        blocks = SLOPES[:, None, :, None] * np.eye(n)[:, None] - VALUES[:, None, :, None] * jacobian
        columns = -times[:, :, None] * np.concatenate([rates[:, :, None], pushes], axis=2)
        values, gradients = zip(*self.conditions(x), strict=True)
        return np.append(residual, values), (blocks, columns, gradients)

    def factorise(self, matrix: Any, row: np.ndarray, scale: np.ndarray) -> tuple[Solver, float]:
        blocks, columns, gradients = matrix
        size = len(row) + self.period
        indices, places = _structure(size, self.field.size, -self.period)
        body = np.hstack([blocks.reshape(size, -1), columns.reshape(size, -1)]) * scale[indices]
        border = np.vstack([*gradients, row]) * scale
        # Shrinking the full rows keeps them from being pivots, which would fill the factors.
        sizes = np.append(np.abs(body).max(axis=1), 1e3 * np.abs(border).max(axis=1))
        data = np.append(body / sizes[:size, None], border / sizes[size:, None])
        if not np.isfinite(data).all():
            raise np.linalg.LinAlgError
        square = sparse.csc_array((data[places.data], places.indices, places.indptr), places.shape)
        try:
            factors = splu(square, permc_spec="NATURAL", diag_pivot_thresh=0.3)
        except RuntimeError:
            raise np.linalg.LinAlgError from None
        return lambda b: scale * factors.solve(b / sizes), 0

    def accept_or_reject(self, x: np.ndarray, tangent: np.ndarray, iterations: int = 8) -> Sample | None:
        """The orbit nearest to a guess, across the given direction."""
        self.anchor(Sample(x, tangent))
        return correct(self, x, tangent / self.scale(x) ** 2, iterations)

    def rebase(self, sample: Sample) -> Sample:
        old, mesh = self.mesh, self.mesh.adapted(self.orbit(sample.x) / self.amplitudes(sample.x))
        if mesh is old:
            return sample
        x, tangent = (
            np.append(old.interpolate(self.orbit(vector), mesh.nodes), vector[self.period :])
            for vector in (sample.x, sample.tangent)
        )
        self.mesh = mesh
        if (moved := self.accept_or_reject(x, tangent)) is None:
            self.mesh = old
            return sample
        # The test functions keep their values, so that no change of sign is lost between two steps.
        moved.notes = sample.notes
        return moved
