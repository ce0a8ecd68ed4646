"""What the residuals and their Jacobian say about an estimate."""

import numpy as np

from rdsim._base.errors import ComputationError

# A singular value below this fraction of the largest carries no information.
_NULL = 1e-7
# A direction below the first singular value has no effect. It involves the parameters whose entries exceed the
# second.
_NO_EFFECT, _INVOLVED = 1e-12, 1e-3
# Standard errors are raised by this, since exact data have none.
_LEAST_ERROR = 1e-10


class Linearisation:
    """In the coordinates of the search. `held` marks parameters that rest on a bound."""

    def __init__(self, residuals: np.ndarray, jacobian: np.ndarray, held: np.ndarray) -> None:
        if not np.isfinite(jacobian).all():
            raise ComputationError(
                "the derivatives of the fit are not finite at its best point. Try another start."
            )
        self.residuals, self.held = residuals, held
        left, singular, right = np.linalg.svd(jacobian[:, ~held], full_matrices=False)
        directions = np.zeros((len(singular), len(held)))
        directions[:, ~held] = right
        seen = singular > max(_NULL * singular.max(initial=0), _NO_EFFECT)
        self._left, self._inverse = left[:, seen], directions[seen].T / singular[seen]

        # A sandwich estimate, corrected for leverage: noise may differ from one observation to the next.
        leverage = np.minimum((self._left**2).sum(axis=1), 0.99)
        influence = self._inverse @ (self._left * (residuals / (1 - leverage))[:, None]).T
        self.covariance = influence @ influence.T
        spreads = np.sqrt(np.abs(np.einsum("ij,jk,ik->i", directions, self.covariance, directions)))
        # These combinations are not known to within a factor of e.
        self.blind = directions[~seen | (spreads > 1)]
        self.undetermined = (np.abs(directions[~seen]) > _INVOLVED).any(axis=0)

    def step(self, residuals: np.ndarray) -> np.ndarray:
        """The Gauss–Newton step that would remove as much as possible of these residuals."""
        return -self._inverse @ (self._left.T @ residuals)

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def distance(self) -> float:
        """How far the minimum still is, in standard errors."""
        return float((np.abs(self.step(self.residuals)) / (self.errors + _LEAST_ERROR)).max())
