"""A front as a boundary-value problem: (D(u) u′ − b(u) + c u)′ + f(u) = 0 between two equilibria.

Fluxes are taken between the points, at sixth order. Implicit Euler steps in the moving frame lengthen until they are
Newton's method, so that they reach the front that the dynamics select. The interval and the spacing then adapt.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import splu

from rdsim._problem.model import AbstractModel, Parameters
from rdsim._problem.model.base import stack
from rdsim_kernels.cpu import HostFunction

# These give a value and a slope midway between points. Both stencils together reach so many points beyond an end.
_MEAN = np.array([3, -25, 150, 150, -25, 3]) / 256
_SLOPE, _GHOSTS = np.array([-9, 125, -2250, 2250, -125, 9]) / 1920, 5
# Relative to the jump: the largest change in a step, the last one, and what may be left of each tail.
_LARGEST, _CONVERGED, _TAIL = 0.15, 1e-9, 1e-7
# A tail is judged at this share of its length, and lengthened by the next factor, so many times at most.
_JUDGED, _LONGER, _MOST_EXTENSIONS = 0.75, 1.5, 12
# The spacing is halved until the speed changes by less than this share of its scale, or there are so many points.
_ACCURATE, _MOST_POINTS = 1e-7, 12_000
# The interval ahead of a front that may be pushed is doubled this often at most.
_MOST_DOUBLINGS = 3
_MOST_STEPS = 200
# A sharp edge is spread so that it decays over this many points, which the stencils resolve without ripples.
_EDGE_POINTS = 2.0
# A diffusivity vanishes if it falls below this share of its greatest.
_VANISHES = 1e-6
# A sharp edge says nothing of how wide its front is. That reaches as far as the slope is this share of the steepest.
_WITHIN = 0.05


class NoFront(Exception):
    pass


@lru_cache(maxsize=32)
def _traced(model: AbstractModel, names: tuple[str, ...]) -> HostFunction:
    count = len(model.species)

    def with_derivatives(numbers: Array, point: Array) -> Array:
        values = dict(zip(names, numbers, strict=True))

        def terms(point: Array) -> tuple[Array, Array]:
            u, slope = point[:count], point[count:]
            drifts = [(part.drift or (None,))[0] for part in model.terms(*model.uniform(u, values)).transport]
            both = jnp.stack(
                [model.kinetics(u, values), model.diffusion_matrix(u, values) @ slope - stack(drifts, u[0])]
            )
            return both, both

        jacobian, both = jax.jacfwd(terms, has_aux=True)(point)
        return jnp.concatenate([both[..., None], jacobian], axis=-1)

    return HostFunction(with_derivatives, (len(names), 2 * count), (_traced.__wrapped__, model, names))


@dataclass(frozen=True)
class Profile:
    """`u` is [point, species] on the even grid `x`, whose zero is in the front."""

    x: np.ndarray
    u: np.ndarray
    speed: float
    behind: np.ndarray
    ahead: np.ndarray
    error: float = np.nan  # This is how much the speed changed when the spacing was last halved.
    # On a continuum of equilibria, the front itself selects the state behind it, as an epidemic does its final size.
    selects_behind: bool = False
    # These species have a sharp edge, which is spread over a few points by a diffusivity in step with the spacing.
    sharp: tuple[int, ...] = ()
    edge_speed: float = 0.0  # That diffusivity is in proportion to this fixed estimate of the speed.

    @property
    def spacing(self) -> float:
        return float(self.x[1] - self.x[0])

    @property
    def units(self) -> np.ndarray:
        extent = np.ptp(np.vstack([self.u, self.behind, self.ahead]), axis=0)
        return np.where(
            extent > _CONVERGED * np.abs(self.ahead),
            extent,
            np.maximum(np.abs(self.ahead), extent.max() * (self.ahead == 0)),
        )

    @property
    def width(self) -> float:
        return float(self.spacing / np.abs(np.diff(self.u / self.units, axis=0)).max())

    def on(self, low: float, high: float, spacing: float) -> "Profile":
        x = np.arange(np.floor(low / spacing), np.ceil(high / spacing) + 1) * spacing
        inside = CubicSpline(self.x, self.u)(x.clip(self.x[0], self.x[-1]))
        return replace(
            self,
            x=x,
            u=np.where(
                (x < self.x[0])[:, None], self.behind, np.where((x > self.x[-1])[:, None], self.ahead, inside)
            ),
        )


def _stencil(weights: np.ndarray, points: int, species: int) -> sparse.csr_array:
    band = sparse.diags_array(
        list(weights), offsets=list(range(len(weights))), shape=(points - len(weights) + 1, points)
    )
    return sparse.kron(band, sparse.eye_array(species), "csr")


def _blocks(matrices: np.ndarray) -> sparse.bsr_array:
    return sparse.bsr_array((matrices, np.arange(len(matrices)), np.arange(len(matrices) + 1)))


class _Stencils(NamedTuple):
    """`mean` and `slope` lead from points to midpoints, and `divergence` back. `extension` adds the ghosts."""

    mean: sparse.csr_array
    slope: sparse.csr_array
    divergence: sparse.csr_array
    extension: sparse.csr_array

    @classmethod
    def of(cls, profile: Profile) -> "_Stencils":
        (count, n), derivative = profile.u.shape, _SLOPE / profile.spacing
        rows = np.arange(0 if profile.selects_behind else _GHOSTS, count + _GHOSTS)
        copies = sparse.coo_array(
            (np.ones(len(rows)), (rows, np.maximum(rows - _GHOSTS, 0))), shape=(count + 2 * _GHOSTS, count)
        )
        return cls(
            _stencil(_MEAN, count + 2 * _GHOSTS, n),
            _stencil(derivative, count + 2 * _GHOSTS, n),
            _stencil(derivative, count + _GHOSTS, n),
            sparse.kron(copies, sparse.eye_array(n), "csr"),
        )


def _implicit_step(
    matrix: sparse.csc_array, column: np.ndarray, phase: np.ndarray, rate: np.ndarray, time: float
) -> np.ndarray:
    """The changes of the values, and last of the extra unknown. The border makes up for the front's sliding."""
    body, border = sparse.eye_array(len(rate)) / time - matrix, phase / np.abs(phase).max() / (1e9 * time)
    square = sparse.block_array([[body, -column[:, None]], [border[None], None]], format="csc")
    try:
        return splu(square, permc_spec="NATURAL", diag_pivot_thresh=0.01).solve(np.append(rate, 0))  # type: ignore[no-any-return]
    except RuntimeError:
        raise NoFront from None


class Fronts:
    """Solves for the fronts of one model at given values. With `sign` −1, the model is mirrored."""

    def __init__(self, model: AbstractModel, values: Parameters, sign: int) -> None:
        self._function, self._numbers, self._sign = (
            _traced(model, tuple(values)),
            np.array([*values.values()], float),
            sign,
        )

    def _terms(self, u: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """[point, reaction or flux, species, value and then derivatives]"""
        found = np.moveaxis(self._function(self._numbers, np.hstack([u, self._sign * slope]).T.copy()), -1, 0)
        found[:, 1] *= self._sign
        found[..., 1 + u.shape[1] :] *= self._sign
        return found

    def _equations(
        self, guess: Profile, stencils: _Stencils, whole: np.ndarray, speed: float
    ) -> tuple[np.ndarray, sparse.csc_array, np.ndarray, np.ndarray]:
        """The rates at the points, for values that include the ghosts.

        With them come the derivatives of transport by those values, of the rates by the speed, and of the reactions.
        """
        n = whole.shape[1]
        middle, slope = ((matrix @ whole.ravel()).reshape(-1, n) for matrix in stencils[:2])
        u = whole[_GHOSTS:-_GHOSTS]
        reaction, flux = self._terms(u, 0 * u)[:, 0], self._terms(middle, slope)[:, 1]
        added = np.isin(np.arange(n), guess.sharp) * _EDGE_POINTS * guess.spacing * guess.edge_speed
        total = flux[..., 0] + speed * middle + added * slope
        by_values = stencils.divergence @ (
            _blocks(flux[..., 1 : 1 + n] + speed * np.eye(n)) @ stencils.mean
            + _blocks(flux[..., 1 + n :] + np.diag(added)) @ stencils.slope
        )
        rate = reaction[..., 0].ravel() + stencils.divergence @ total.ravel()
        return rate, by_values.tocsc(), stencils.divergence @ middle.ravel(), reaction[..., 1 : 1 + n]

    def relaxed(self, guess: Profile, edge: np.ndarray | None = None) -> Profile:
        """The speed is an unknown. Given the shape [ghost, species] of a leading `edge`, its size is instead."""
        (count, n), units = guess.u.shape, guess.units
        stencils = _Stencils.of(guess)
        # The front stays where it is: changes are at right angles to its own slope, where that is steep.
        phase = (np.gradient(guess.u / units, axis=0) ** 3 / units).ravel()
        u, speed, size, time = guess.u, guess.speed, 0.0, 0.0
        tail = np.zeros((_GHOSTS, n)) if edge is None else edge
        for _ in range(_MOST_STEPS):
            behind = u[0] if guess.selects_behind else guess.behind
            whole = np.vstack([np.tile(behind, (_GHOSTS, 1)), u, guess.ahead + size * tail])
            rate, by_values, by_speed, reactions = self._equations(guess, stencils, whole, speed)
            matrix = (by_values @ stencils.extension + _blocks(reactions)).tocsc()
            column = by_speed if edge is None else by_values[:, -edge.size :] @ edge.ravel()
            if not (np.isfinite(matrix.data).all() and np.isfinite(rate).all()):
                raise NoFront
            scale = np.abs(np.linalg.eigvals(reactions[:: 1 + count // 64])).max() or 1
            time = time or (0.3 if np.isnan(guess.error) else 30) / scale if edge is None else 1e12 / scale
            for _ in range(40):
                change = _implicit_step(matrix, column, phase, rate, time)
                largest = np.abs(change[:-1].reshape(-1, n) / units).max()
                if largest < _LARGEST or edge is not None:
                    break
                time /= 3
            u = u + change[:-1].reshape(-1, n)
            speed, size = (speed + change[-1], 0) if edge is None else (speed, size + change[-1])
            if largest < _CONVERGED and time * scale > 1e4:
                error = np.nan_to_num(guess.error, nan=np.inf)
                return replace(guess, u=u, speed=float(speed), behind=behind, error=error)
            growth = min(4 if largest < 1e-4 else 1.6, _LARGEST / 2 / max(largest, _CONVERGED))
            time = min(time * growth, 1e12 / scale)
        raise NoFront

    def _lengthened(self, profile: Profile) -> Profile:
        for _ in range(_MOST_EXTENSIONS):
            x, left = profile.x, []
            for end, state in ((x[0], profile.behind), (x[-1], profile.ahead)):
                left.append(np.abs((profile.u[x / end >= _JUDGED] - state) / profile.units).max() > _TAIL)
            if not any(left):
                return profile
            if len(x) > _MOST_POINTS:
                break
            profile = self.relaxed(
                profile.on(x[0] * _LONGER ** left[0], x[-1] * _LONGER ** left[1], profile.spacing)
            )
        raise NoFront

    def _outrunning(self, profile: Profile, linear: float) -> Profile | None:
        """The front on an interval long enough for its speed, if that beats the linear one. A cut-off slows it."""
        for _ in range(_MOST_DOUBLINGS):
            try:
                longer = self.relaxed(profile.on(profile.x[0], 2 * profile.x[-1], profile.spacing))
            except NoFront:  # The tail has sunk into the rounding of the state ahead.
                break
            profile, gain = longer, longer.speed - profile.speed
            # What a pulled front lacks falls with the square of the length, so a third of the gain is still to come.
            if (
                abs(gain) < _ACCURATE * self.speed_scale(profile)
                or profile.speed + 0.3 * gain < linear - 0.1 * gain
            ):
                break
        return profile if profile.speed > linear else None

    def solved(self, guess: Profile, linear: float | None) -> Profile:
        """A front that is no faster than the `linear` speed is not refined, since that is its true speed."""
        reach = 8 * guess.width
        profile = self.relaxed(guess.on(min(guess.x[0], -reach), max(guess.x[-1], reach), guess.width / 8))
        if profile.spacing > profile.width / 6:
            profile = self.relaxed(
                profile.on(profile.x[0], profile.x[-1], max(profile.width / 8, profile.spacing / 4))
            )
        profile = self._lengthened(profile)
        if linear is not None:
            if (pushed := self._outrunning(profile, linear)) is None:
                return profile
            profile = pushed
        while True:
            finer = self.relaxed(profile.on(profile.x[0], profile.x[-1], profile.spacing / 2))
            profile = replace(finer, error=abs(finer.speed - profile.speed))
            if profile.error <= _ACCURATE * self.speed_scale(profile) or 2 * len(profile.x) > _MOST_POINTS:
                return profile

    def degenerate(self, profile: Profile) -> tuple[int, ...]:
        """The species whose diffusivity vanishes in a state beside the front, though not within it."""
        u = np.vstack([profile.behind, profile.ahead, profile.u])
        own = np.abs(np.diagonal(self._terms(u, 0 * u)[:, 1, :, 1 + u.shape[1] :], axis1=1, axis2=2))
        return tuple(np.flatnonzero(own[:2].min(axis=0) < _VANISHES * np.nanmax(own, axis=0)).tolist())

    def sharpened(self, guess: Profile) -> Profile:
        """A front with a sharp edge. Spreading that changes the speed by a h + b h², which is extrapolated away."""
        slopes = np.abs(np.gradient(guess.u / guess.units, axis=0)).max(axis=1)
        width = max(float(np.ptp(guess.x[slopes > _WITHIN * slopes.max()])), guess.width)
        profile = replace(
            guess, sharp=self.degenerate(guess), edge_speed=self.speed_scale(guess), error=np.nan
        )
        profile = self._lengthened(self.relaxed(profile.on(-4 * width, 2 * width, width / 64)))
        speeds, limits, error = [profile.speed], list[float](), np.inf
        while np.isinf(error) or (
            error > _ACCURATE * profile.edge_speed and 2 * len(profile.x) <= _MOST_POINTS
        ):
            profile = self.relaxed(profile.on(profile.x[0], profile.x[-1], profile.spacing / 2))
            speeds.append(profile.speed)
            limits += [(8 * speeds[-1] - 6 * speeds[-2] + speeds[-3]) / 3] if len(speeds) > 2 else []
            error = abs(limits[-1] - limits[-2]) if len(limits) > 1 else np.inf
        return replace(profile, speed=limits[-1], error=error)

    def speed_scale(self, profile: Profile) -> float:
        """That of a front of this width, for one that hardly moves."""
        rates = self._terms(profile.u, 0 * profile.u)[:, 0, :, 0] / profile.units
        return max(abs(profile.speed), float(np.abs(rates).max() * profile.width))

    def pulled(self, profile: Profile, speed: float, decay: float, vector: np.ndarray) -> Profile:
        """The front at the linear speed. One that is cut off ahead is a little slower."""
        edge = np.outer(np.exp(-decay * profile.spacing * np.arange(_GHOSTS)), vector)
        return replace(self.relaxed(replace(profile, speed=speed), edge), error=0.0)
