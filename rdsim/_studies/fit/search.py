"""The descent from one start: Adam, then L-BFGS, then Gauss–Newton steps that confirm the minimum."""

from collections.abc import Callable

import numpy as np
import optax

from rdsim._studies.fit.objective import Objective
from rdsim._studies.fit.uncertainty import Linearisation

# Parameters are measured by their logarithms, so Adam moves each by about 5% a step.
_LEARNING_RATE = 0.05
# No step changes a parameter by more than a factor of e.
_LONGEST_MOVE = 1.0
# A direction is given up if a step that was halved this often still does not help.
_HALVINGS = 8
# Adam's usual epsilon would stall a fit whose loss is tiny.
_EPSILON = 1e-30
# A step that gains less than the first fraction is slow. Polishing ends within the second of a standard error.
_SLOW, _CLOSE = 1e-4, 0.01


class Search:
    """A trial that fails, or that raises the loss in a line search, is rejected and a shorter one is tried."""

    def __init__(self, objective: Objective, start: np.ndarray, on_step: Callable[[], None]) -> None:
        self._objective, self._coordinates, self._on_step = objective, objective.coordinates, on_step
        self.point = start
        self.loss, self._gradient = objective.loss_and_gradient(start)
        self.history, self.failures = [self.loss], 0

    def _move(self, direction: np.ndarray, must_descend: bool) -> bool:
        direction = np.asarray(direction) / max(1, np.abs(direction).max() / _LONGEST_MOVE)
        for halving in range(_HALVINGS):
            point = np.clip(
                self.point + direction / 2**halving, self._coordinates.low, self._coordinates.high
            )
            loss, gradient = self._objective.loss_and_gradient(point)
            self.failures += loss == np.inf
            if loss < (self.loss if must_descend else np.inf):
                self.point, self.loss, self._gradient = point, loss, gradient
                self.history.append(loss)
                self._on_step()
                return True
        return False

    @property
    def _free_gradient(self) -> np.ndarray:
        return np.where(self._coordinates.held(self.point, self._gradient), 0, self._gradient)

    def adam(self, steps: int) -> None:
        """Ends at the best point that it has seen."""
        optimiser = optax.adam(_LEARNING_RATE, eps=_EPSILON)
        state, best = optimiser.init(self.point), (self.point, self.loss, self._gradient)
        for _ in range(steps):
            update, state = optimiser.update(self._free_gradient, state)
            if not self._move(np.asarray(update), must_descend=False):
                break
            if self.loss < best[1]:
                best = self.point, self.loss, self._gradient
        self.point, self.loss, self._gradient = best

    def lbfgs(self, steps: int) -> None:
        optimiser = optax.scale_by_lbfgs()
        state, slow = optimiser.init(self.point), 0
        for step in range(steps):
            gradient, before = self._free_gradient, self.loss
            if not gradient.any():
                return
            direction, state = optimiser.update(gradient, state, self.point)
            if step == 0 or np.dot(np.asarray(direction), gradient) <= 0:
                direction = _LEARNING_RATE * gradient / np.linalg.norm(gradient)
            if not self._move(-np.where(gradient == 0, 0, np.asarray(direction)), must_descend=True):
                return
            slow = slow + 1 if before - self.loss < _SLOW * before else 0
            if slow == 3:
                return

    def confirm(self, steps: int) -> Linearisation:
        """Gauss–Newton steps, until the next is far below the standard errors or no longer helps."""
        for _ in range(steps):
            local = self._linearise()
            if local.distance < _CLOSE or not self._move(local.step(local.residuals), must_descend=True):
                return local
        return self._linearise()

    def _linearise(self) -> Linearisation:
        return Linearisation(
            *self._objective.linearised(self.point), self._coordinates.held(self.point, self._gradient)
        )
