"""The descent from one start, by a trust-region method for least squares, and the starts that are tried."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import least_squares

from rdsim._studies.fit.objective import Coordinates, Objective
from rdsim._studies.fit.uncertainty import Linearisation

# The first step changes the parameters by about this factor's logarithm.
_FIRST_RADIUS = 0.5
# A search ends with a relative gain or step below this. The solver's own steps make smaller ones meaningless.
_TOLERANCE = 1e-10
# These shares of the time span are fitted in turn, each in at most so many steps.
_HORIZONS, _HORIZON_STEPS = (0.15, 0.3, 0.55), 12
# A search is within the first share of a standard error at its end. Gauss–Newton steps go on until then, so many at
# most.
_CLOSE, _CONFIRMING_STEPS = 0.01, 6


def spread_starts(coordinates: Coordinates, count: int, seed: int, factor: float) -> Iterator[np.ndarray]:
    """Points between the bounds, or within this factor of the case's values where there are none."""
    from scipy.stats import qmc

    low = np.where(np.isfinite(coordinates.low), coordinates.low, coordinates.start - np.log(factor))
    high = np.where(np.isfinite(coordinates.high), coordinates.high, coordinates.start + np.log(factor))
    return iter(low + qmc.Halton(len(low), seed=seed).random(count) * (high - low))


class Search:
    """A trial that fails is rejected, and a shorter one is tried."""

    def __init__(self, objective: Objective, start: np.ndarray, on_step: Callable[[], None]) -> None:
        self.objective, self._coordinates, self._on_step = objective, objective.coordinates, on_step
        self.point, self.failures = start, 0
        self.history = [self._loss_at(start)]

    @property
    def loss(self) -> float:
        return self.history[-1]

    def _residuals(self, point: np.ndarray) -> np.ndarray:
        residuals = self.objective.residuals(point)
        self.failures += not np.isfinite(residuals).all()
        return residuals

    def _loss_at(self, point: np.ndarray) -> float:
        return float(np.nan_to_num(np.mean(self._residuals(point) ** 2), nan=np.inf, posinf=np.inf))

    def descend(self, steps: int, chosen: np.ndarray | slice = slice(None)) -> "Search":
        """Fits the `chosen` observations."""
        origin, (low, high) = self.point, (self._coordinates.low, self._coordinates.high)

        def jacobian(move: np.ndarray) -> np.ndarray:
            residuals, matrix = self.objective.linearised(origin + move)
            self.history.append(float(np.nan_to_num(np.mean(residuals**2), nan=np.inf)))
            self._on_step()
            return np.nan_to_num(matrix[chosen], posinf=0, neginf=0)

        if np.isfinite(self._residuals(origin)[chosen]).all():
            with np.errstate(all="ignore"):
                found = least_squares(
                    lambda move: self._residuals(origin + move)[chosen],
                    0 * origin,
                    jacobian,
                    (low - origin, high - origin),
                    "dogbox" if np.isfinite([*low, *high]).any() else "trf",
                    ftol=_TOLERANCE,
                    xtol=_TOLERANCE,
                    gtol=None,
                    x_scale=_FIRST_RADIUS,
                    max_nfev=steps + 1,
                )
            self.point = np.where(
                found.active_mask, np.where(found.active_mask < 0, low, high), origin + found.x
            )
            self.history.append(self._loss_at(self.point))
        return self

    def lengthen(self, steps: int, times: np.ndarray) -> "Search":
        """Fits the first observations first. A cycle of the wrong period then cannot settle a whole turn out
        of step.
        """
        for share in _HORIZONS:
            if (chosen := times <= times.min() + share * np.ptp(times)).sum() > len(self.point):
                self.descend(min(steps, _HORIZON_STEPS), chosen)
        return self.descend(steps)

    def confirm(self) -> Linearisation:
        for remaining in range(_CONFIRMING_STEPS, -1, -1):
            residuals, jacobian = self.objective.linearised(self.point)
            local = Linearisation(
                residuals, jacobian, self._coordinates.held(self.point, residuals @ jacobian)
            )
            point = np.clip(self.point + local.step(residuals), self._coordinates.low, self._coordinates.high)
            if not remaining or local.distance < _CLOSE or not (loss := self._loss_at(point)) < self.loss:
                break
            self.point = point
            self.history.append(loss)
        return local
