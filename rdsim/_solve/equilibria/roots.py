"""Decides which of Newton's iterates are equilibria, which are the same one, and which form a continuum."""

from typing import NamedTuple

import numpy as np

from rdsim._base.floats import TINY
from rdsim._solve.equilibria.newton import PER_CAPITA, TRACE, VANISHING, Iterate, Newton

# This is the relative round-off of a rate that takes a few operations.
_ROUNDING = 4 * np.finfo(float).eps
# This is the largest relative uncertainty that an isolated root is granted.
_WIDEST = 2.5e-4
# A root that is more uncertain than this must show that it is isolated.
_ILL_CONDITIONED = 1e-9
# It does so if Newton's method returns to it from this many nearby starts.
_RESTARTS = 8
# Roots this close are one, however accurate they seem.
_COINCIDENT = 1e-11
# A term below the first fraction of its rate's scale is lost in rounding, and a rate below the second is zero.
_UNFELT, _BALANCED = 1e-13, 1e-12
# After a nudge of the first size, a smooth rate leaves its tangent by less than the second.
_NUDGE, _CURVATURE = 1e-3, 3e-5
# Only a value below this may be what rounding left of a zero.
_RESIDUE = 1e-11
# A rate whose scale is below the first may be a trace's doing, which a larger trace then shows.
_WEAK, _LARGER_TRACE = 1e-8, 1e-80
# Singular values are raised to this, so that errors stay finite.
_SINGULAR = 1e-30
# A root whose residual is above round-off passes if its error and its residual are below these.
_ACCURATE, _SMALL_RESIDUAL = 1e-9, 1e-10
# An iterate is examined if its step was shorter than the first, and its species are larger than the second.
_SHORT_STEP, _LEAST_SIZE = 1e-4, 1e-30
# Sizes from this up to 20 are too ordinary for rounding to swallow a term.
_ORDINARY = 0.01
# A Jacobian is singular below the first regularity, and clearly regular above the second.
_IRREGULAR, _REGULAR = 1e-14, 1e-9
# A multiple root is sharpened over this distance. Its determinant is below the second fraction of that nearby.
_SECANT, _MULTIPLE = 1e-6, 1e-4


class Roots(NamedTuple):
    states: np.ndarray  # [root, species]
    errors: np.ndarray  # Each root has this relative error.

    def take(self, index: np.ndarray) -> "Roots":
        return Roots(self.states[index], self.errors[index])

    def joined(self, other: "Roots") -> "Roots":
        return Roots(*map(np.concatenate, zip(self, other, strict=True)))


def distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The largest relative difference of any species."""
    return (np.abs(a - b) / np.maximum(np.maximum(np.abs(a), np.abs(b)), TRACE)).max(axis=-1)


def distinct(roots: Roots) -> Roots:
    """One root, the most accurate, of each group that agrees within its errors."""
    order = np.argsort(roots.errors, kind="stable")
    states, radius = roots.states[order], 4 * np.minimum(roots.errors[order], _WIDEST) + _COINCIDENT
    faces = np.unique(np.packbits(states != 0, axis=1), axis=0, return_inverse=True)[1].ravel()
    kept = []
    for face in range(faces.max(initial=-1) + 1):
        left = np.flatnonzero(faces == face)
        while len(left):
            kept.append(left[0])
            left = left[distance(states[left], states[left[0]]) > radius[left] + radius[left[0]]]
    return roots.take(order[np.array(kept, int)])


def regularity(matrices: np.ndarray, present: np.ndarray) -> np.ndarray:
    """From 0 (singular) to about 1, for the columns of the species present, whatever their units."""
    matrices = np.where(present[:, None] & (np.abs(matrices) > VANISHING), matrices, 0)
    matrices = np.nan_to_num(matrices, posinf=0, neginf=0)
    for axis in (2, 1):
        matrices = matrices / np.maximum(np.abs(matrices).max(axis=axis, keepdims=True), TRACE)
    values = np.linalg.svd(matrices, compute_uv=False)
    return np.where(present.any(axis=1), values[np.arange(len(values)), present.sum(axis=1) - 1], 1)


def _jitter(shape: tuple[int, ...], size: float) -> np.ndarray:
    """Factors near 1, in opposite pairs along the first axis, and the same in every call."""
    generator = np.random.default_rng(1)
    half = generator.uniform(0.4, 1, (shape[0] // 2, *shape[1:]))
    half *= generator.choice([-size, size], half.shape)
    return 1 + np.concatenate([half, -half])


def _is_rounded_zero(newton: Newton, found: Iterate, jacobian: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Whether a species' value is only the rounding left of a zero, as 1e-17 is a root of 1 − exp(u).

    Then either the rates do not feel it beside their other terms, or they move in steps and not along
    their slopes. The state with an exact zero is found on its own face.
    """
    weight = (np.abs(jacobian) / scale[:, :, None]).max(axis=1)
    unfelt = (weight > 0) & (weight < _UNFELT)
    shifts = _jitter((2, 1, newton.count), _NUDGE) - 1
    halved, *shifted = newton.rates(
        found.state[None] * np.array([1 - unfelt / 2, *(1 + shifts + 0 * weight[None])])
    )
    change = np.array(shifted) - found.rate[None]
    astray = np.abs(change - np.einsum("rij,sj->sri", jacobian, shifts[:, 0])) > _CURVATURE * scale[None]
    tiny = ((found.state != 0) & (np.abs(found.state) < _RESIDUE)).any(axis=1)
    stepwise = (astray & ((change == 0) | tiny[None, :, None])).all(axis=0).any(axis=1)
    return stepwise | (unfelt.any(axis=1) & (np.abs(halved) < _BALANCED * scale).all(axis=1))


def _assess(newton: Newton, found: Iterate) -> tuple[np.ndarray, np.ndarray]:
    """Whether each iterate is a root, and its relative error.

    A rate counts as zero against how much it varies nearby. An absolute tolerance would accept any
    small state, and the Jacobian alone gives no scale at a double root.
    """
    present = found.state != 0
    nearby = newton.rates(found.state[None] * _jitter((2, 1, newton.count), 0.3))
    jacobian = np.nan_to_num(np.where(present[:, None], found.jacobian, 0), posinf=0, neginf=0)
    scale = np.maximum(np.abs(np.where(np.isfinite(nearby), nearby, 0)).max(axis=0), np.abs(jacobian).sum(2))
    idle = (scale < _WEAK) & ~present.all(axis=1, keepdims=True)
    if idle.any():
        # The rate that traces cause shrinks with them; a true source, however weak, does not.
        idle &= np.abs(found.rate) <= 0.5 * np.abs(
            newton.rates(np.where(present, found.state, _LARGER_TRACE))
        )
    idle |= (scale == 0) & (found.rate == 0)
    scale = np.where(idle, np.inf, np.maximum(scale, TINY))
    residual = np.abs(found.rate) / scale
    vectors, values, _ = np.linalg.svd(jacobian / scale[:, :, None])
    needed = np.arange(newton.count)[None] < present.sum(axis=1, keepdims=True)
    noise = np.einsum("ri,rij->rj", np.minimum(residual, 1) + 4 * _ROUNDING, np.abs(vectors))
    errors = np.where(needed, noise / np.maximum(values, _SINGULAR), 0).max(axis=1)
    worst = residual.max(axis=1)
    solved = (worst < 8 * _ROUNDING) | ((errors < _ACCURATE) & (worst < _SMALL_RESIDUAL))
    return solved & ~_is_rounded_zero(newton, found, jacobian, scale), errors


def accept(newton: Newton, found: Iterate) -> Roots:
    """The distinct roots among the iterates."""
    size = np.where(found.state == 0, 1, np.abs(found.state))
    plausible = (found.step < _SHORT_STEP) & ((size > _LEAST_SIZE) & (size < 1e30)).all(axis=1)
    index = np.flatnonzero(plausible)
    index = index[np.argsort(found.step[index], kind="stable")]
    # Most starts end at the same few points, and one of each is enough.
    index = index[np.unique(found.state[index].astype(np.float32), axis=0, return_index=True)[1]]
    found = Iterate(*(array[index] for array in found))
    good, errors = _assess(newton, found)
    return distinct(Roots(found.state, errors).take(good))


def _is_true_continuum(newton: Newton, states: np.ndarray) -> np.ndarray:
    """At extreme sizes, rounding swallows the slow terms of a rate and leaves a continuum that isn't there.

    A true one comes from a conservation law, which makes the Jacobian singular at ordinary sizes too, or
    from a common factor, which leaves it regular close by.
    """
    present, factors = states != 0, _jitter((2, newton.count), 0.3)[:1]
    ordinary, close = (
        regularity(newton.at(at * factors).jacobian, present) for at in (np.sign(states), states)
    )
    moderate = (~present | ((np.abs(states) > _ORDINARY) & (np.abs(states) < 20))).all(axis=1)
    return (ordinary < _IRREGULAR) | (close > _REGULAR) | moderate


def separate(newton: Newton, roots: Roots) -> tuple[Roots, np.ndarray]:
    """The isolated roots, and the states that lie on continua.

    From a little way off, Newton returns to a multiple root, but stops at another point of a continuum.
    """
    doubtful = roots.errors > _ILL_CONDITIONED
    if not doubtful.any():
        return roots, roots.states[:0]
    suspects = roots.take(doubtful)
    starts = suspects.states[None] * _jitter((_RESTARTS, 1, newton.count), 0.02)
    variants = np.repeat(np.arange(_RESTARTS) % 2 * PER_CAPITA, len(suspects.states))
    found = newton(starts.reshape(-1, newton.count), variants)
    good, errors = (array.reshape(_RESTARTS, -1) for array in _assess(newton, found))
    apart = distance(found.state.reshape(starts.shape), suspects.states[None])
    returned = good & (apart < 8 * _WIDEST)
    stayed = (good & ~returned & (apart < 0.3) & (errors > _WIDEST)).sum(axis=0) >= 2
    spread = suspects.states[stayed]
    isolated = roots.take(~doubtful).joined(suspects.take(returned.any(axis=0) & ~stayed))
    return isolated, spread[_is_true_continuum(newton, spread)]


def sharpen(newton: Newton, roots: Roots) -> tuple[np.ndarray, np.ndarray]:
    """The states, and which of them are multiple roots.

    Newton leaves a double root with half its digits. The determinant has a simple zero there, which
    gives the rest. A root that a fast reaction makes ill-conditioned has no such zero nearby.
    """
    states, multiple = roots.states.copy(), np.zeros(len(roots.errors), bool)
    for index in np.flatnonzero(roots.errors > _ILL_CONDITIONED):
        state = states[index]
        block = np.ix_(state != 0, state != 0)
        probes = state[None] * np.concatenate([np.ones((1, len(state))), _jitter((2, len(state)), 0.1)])
        jacobian, *nearby = (matrix[block] for matrix in newton.at(probes).jacobian)
        sizes = np.maximum(np.nan_to_num(np.abs([jacobian, *nearby])).max(axis=(0, 2)), TRACE)[:, None]
        flat = np.zeros_like(state)
        flat[state != 0] = np.linalg.svd(jacobian / sizes)[2][-1]
        offsets = np.array([-_SECANT, _SECANT, 0, 0.05])[:, None]
        along = newton.at(state[None] * (1 + offsets * flat[None])).jacobian
        before, after, at, far = (np.linalg.det(matrix[block] / sizes) for matrix in along)
        multiple[index] = abs(at) <= _MULTIPLE * abs(far)
        if multiple[index] and before * after < 0:
            state *= 1 + _SECANT * (before + after) / (before - after) * flat
    return states, multiple
