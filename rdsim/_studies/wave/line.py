"""A model on the infinite line: which front a guess leads to, and of what kind that is."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rdsim._base.errors import ComputationError
from rdsim._problem.case import Case
from rdsim._studies.stability.conserved import equilibrium_near
from rdsim._studies.stability.linearisation import matrices
from rdsim._studies.stability.setting import HomogeneousModel
from rdsim._studies.wave.profile import Fronts, NoFront, Profile
from rdsim._studies.wave.spreading import Spreading, linear_spreading

if TYPE_CHECKING:
    pass

# A front is pushed if it beats the linear speed by this share.
_PUSHED = 1e-7
# A singular value below this share of the largest is zero.
_NEUTRAL = 1e-9


class Front(NamedTuple):
    """As seen with the resting state on the right."""

    kind: str
    speed: float
    linear: Spreading | None
    profile: Profile | None


class Line:
    """The case at one value of its parameters, on the infinite line."""

    def __init__(self, case: Case, sign: int, present: np.ndarray) -> None:
        self.setting = HomogeneousModel(
            case,
            remedy="Replace what varies by a number, or see `rdsim.analyze` with",
        )
        self.fronts, self.sign, self.present = Fronts(case.model, self.setting.values, sign), sign, present

    def _linearised(self, state: np.ndarray) -> list[np.ndarray]:
        _, jacobian, diffusion, drift = (
            part[0] for part in matrices(self.setting.model, state[:, None], self.setting.values)
        )
        if not np.isfinite(jacobian + diffusion).all():
            raise ComputationError(
                "the equations have no derivative in the state that is invaded. Use `rdsim.front_speed` on a run."
            )
        return [jacobian, diffusion, self.sign * drift[0] if len(drift) else 0 * diffusion]

    def is_neutral(self, state: np.ndarray) -> bool:
        """Whether this equilibrium has others beside it."""
        jacobian = self._linearised(state)[0][np.ix_(self.present, self.present)]
        return bool(np.linalg.matrix_rank(jacobian, rtol=_NEUTRAL) < len(jacobian))

    def spreading(self, state: np.ndarray) -> Spreading | None:
        jacobian, diffusion, drift = self._linearised(state)
        return linear_spreading(jacobian, diffusion, drift, self.present | (state != 0))

    def _solved(self, guess: Profile, linear: Spreading | None) -> Profile:
        """Where a diffusivity vanishes, the front may have a sharp edge. One that nothing pulls along must."""
        is_degenerate = bool(self.fronts.degenerate(guess))
        if not (is_degenerate and (guess.sharp or (linear and np.isinf(linear.decay)))):
            try:
                return self.fronts.solved(guess, linear.speed if linear else None)
            except NoFront:
                if not is_degenerate:
                    raise
        return self.fronts.sharpened(guess)

    def front(self, guess: Profile) -> Front:
        linear = self.spreading(guess.ahead)
        profile = self._solved(guess, linear)
        if linear is None:
            is_pulse = np.allclose(profile.behind / profile.units, profile.ahead / profile.units)
            return Front("pulse" if is_pulse else "bistable", profile.speed, None, profile)
        if profile.speed > linear.speed + _PUSHED * self.fronts.speed_scale(profile):
            return Front("pushed", profile.speed, linear, profile)
        if not linear.is_steady or profile.sharp:
            raise NoFront
        jacobian, diffusion, drift = self._linearised(guess.ahead)
        values, vectors = np.linalg.eig(jacobian + linear.decay**2 * diffusion + linear.decay * drift)
        vector = vectors[:, np.abs(values - linear.speed * linear.decay).argmin()].real
        return Front(
            "pulled", linear.speed, linear, self.fronts.pulled(profile, linear.speed, linear.decay, vector)
        )

    def moved(self, profile: Profile) -> Profile:
        """A front of nearby parameters, stretched to join the equilibria of these."""
        behind, ahead = (equilibrium_near(self.setting, state) for state in (profile.behind, profile.ahead))
        if behind is None or ahead is None or np.abs((behind - profile.behind) / profile.units).max() > 0.5:
            raise NoFront
        jump = (profile.behind - profile.ahead) / profile.units
        share = ((profile.u - profile.ahead) / profile.units @ jump / (jump @ jump or 1))[:, None]
        u = profile.u + share * (behind - profile.behind) + (1 - share) * (ahead - profile.ahead)
        return replace(profile, u=u, behind=behind, ahead=ahead, error=np.nan)
