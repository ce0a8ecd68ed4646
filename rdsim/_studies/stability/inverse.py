"""`design`: parameters that give a Turing pattern of a requested wavelength and growth rate."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._base.checks import positive, whole_number
from rdsim._base.errors import ComputationError, InputError
from rdsim._base.ranges import read_range
from rdsim._problem.case import CaseSource, load_case
from rdsim._problem.model import AbstractModel
from rdsim._solve.capabilities import BASIC, Capabilities, Need, require
from rdsim._solve.equilibria.following import newton_step
from rdsim._studies.stability.linearisation import matrices_at
from rdsim._studies.stability.ranges import freed_setting
from rdsim._studies.stability.turing_search import Found, confirmed, hunt

# These bound the work: the samples that give the starts, the steps of L-BFGS, and Newton's steps to the equilibrium.
_SAMPLES, _STEPS, _NEWTON_STEPS = 4096, 300, 12
# The slope of the relation is a difference over this much of log k, as JAX has no second derivatives of eigenvalues.
_OFFSET = 1e-4
# The uniform mode should decay at no less than this fraction of the pattern's growth rate.
_DECAY = 0.1
# A band counts as wide if the ratio of its ends exceeds this.
_WIDE = 2.5
_MULTIPLES = np.concatenate(
    [[0], np.exp([-_OFFSET, 0, _OFFSET]), 2.0 ** np.array([-5, -3, -2, -1, 1, 2, 3, 5])]
)
# A state is an equilibrium if a Newton step moves it by less than the first, or a signed species by less than the
# second.
_SOLVED, _ZERO = 1e-7, 1e-12
# This is the usual constant of Armijo's rule.
_ARMIJO = 1e-4
# The search ends with a step below the first, or a loss below the second.
_SHORTEST, _EXACT = 1e-9, 1e-18
# If no design has the usual margin of stability, one with this is sought.
_LEAST_DECAY = 1e-4
_CAPABILITIES = Capabilities(
    "case: design", BASIC | Need.NOISE | Need.SYMMETRY | Need.EDGE, "Use find_turing, or a map."
)


class _Problem(NamedTuple):
    values: dict[str, Any]
    low: Any  # This bounds each free parameter, or its logarithm.
    high: Any
    logarithmic: Any
    signed: Any
    k: float
    growth: float
    decay: float


def _parameters(problem: _Problem, free: Array) -> Array:
    """The sine keeps values within bounds, and unlike a sigmoid lets them reach one and leave it again."""
    value = problem.low + (problem.high - problem.low) * (1 + jnp.sin(free)) / 2
    return jnp.where(problem.logarithmic, jnp.exp(jnp.where(problem.logarithmic, value, 0)), value)


def _loss(
    model: AbstractModel, names: tuple[str, ...], problem: _Problem, guess: Array, free: Array
) -> tuple[Array, Array]:
    """The squared misfit of the dispersion relation, and the equilibrium found from `guess`."""
    values = {**problem.values, **dict(zip(names, _parameters(problem, free), strict=True))}
    held = jax.lax.stop_gradient(values)

    def newton(_: int, u: Array) -> Array:
        moved = newton_step(model, u, held)
        return jnp.where(problem.signed, moved, jnp.maximum(moved, 0.2 * u))

    root = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, guess)
    state = newton_step(model, root, values)
    _, jacobian, diffusion, _ = matrices_at(model, state, values)
    relation = jacobian[None] - ((problem.k * _MULTIPLES) ** 2)[:, None, None] * diffusion[None]
    growth = (
        jnp.linalg.eigvals(jnp.nan_to_num(relation, posinf=0, neginf=0)).real.max(axis=1) / problem.growth
    )
    (uniform, before, peak, after), others = growth[:4], growth[4:]
    # Slope over curvature is the distance to the peak; the curvature is estimated from an octave each way.
    curvature = 1 + jnp.abs(2 * peak - others[3] - others[4])
    misfit = (peak - 1) ** 2 + ((after - before) / (2 * _OFFSET * curvature)) ** 2
    misfit += jax.nn.relu(uniform + problem.decay) ** 2 + (jax.nn.relu(others - peak) ** 2).sum()
    solved = (jnp.abs(state - root) <= _SOLVED * jnp.abs(root) + _ZERO * problem.signed).all()
    return jnp.where(solved & jnp.isfinite(relation).all(), misfit, jnp.inf), root


@partial(jax.jit, static_argnums=(0, 1))
def _descend(
    model: AbstractModel, names: tuple[str, ...], problem: _Problem, guess: Array, free: Array
) -> tuple[Array, Array, Array]:
    """The parameters, the equilibrium and the misfit after L-BFGS.

    A trial that loses the equilibrium has infinite misfit, and the step is halved. One loop does both the
    steps and the backtracking, so that the model is compiled once.
    """
    import optax

    directions = optax.scale_by_lbfgs()
    evaluate = jax.value_and_grad(partial(_loss, model, names, problem), argnums=1, has_aux=True)

    def advance(carry: tuple) -> tuple:
        count, length, (free, guess, loss, slope, direction, memory) = carry
        trial = free - length * direction
        (value, root), gradient = evaluate(guess, trial)
        heading, remembered = directions.update(gradient, memory, trial)
        # Without a curvature condition on the step, the direction can point uphill.
        heading = jnp.where(heading @ gradient > 0, heading, gradient)
        heading /= jnp.maximum(1, 2 * jnp.abs(heading).max())
        accepted = (value < loss - _ARMIJO * length * slope) & jnp.isfinite(heading).all()
        moved = (trial, root, value, heading @ gradient, heading, remembered)
        kept = jax.tree.map(partial(jnp.where, accepted), moved, carry[2])
        return count + 1, jnp.where(accepted, 1, length / 2), kept

    def unfinished(carry: tuple) -> Array:
        return (carry[0] < 4 * _STEPS) & (carry[1] > _SHORTEST) & (carry[2][2] > _EXACT)

    start = (free, guess, jnp.asarray(jnp.inf), jnp.zeros(()), jnp.zeros_like(free), directions.init(free))
    free, state, loss, *_ = jax.lax.while_loop(unfinished, advance, (0, jnp.ones(()), start))[2]
    return _parameters(problem, free), state, loss


def _narrowest(answers: list[Found]) -> Found:
    """The fewer wavelengths can grow, the less room a pattern has to drift from the fastest as it saturates."""
    best = max(
        answers, key=lambda found: found.equilibrium.unstable_k[0][0] / found.equilibrium.unstable_k[-1][1]
    )
    low, high = best.equilibrium.unstable_k[0][0], best.equilibrium.unstable_k[-1][1]
    if high > _WIDE * low:
        best.notes.append(
            f"Wavelengths from {2 * math.pi / high:.3g} to {2 * math.pi / low:.3g} all grow, so the pattern may move "
            "away from the requested one as it saturates. A lower growth rate narrows the band."
        )
    return best


def design(
    case: CaseSource,
    bounds: Mapping[str, Any],
    *,
    wavelength: float,
    growth_rate: float,
    tolerance: float = 1e-3,
    starts: int = 16,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
) -> Found:
    """Finds parameters whose fastest mode is the one requested.

    L-BFGS moves Turing points that a search has found, differentiating through the equilibrium.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        bounds: (low, high) for each free parameter.
        wavelength: Of the fastest mode.
        growth_rate: Of the fastest mode.
        tolerance: The relative error allowed in both, as `analyze` finds them.
        starts: The most attempts.
        seed: Of the quasi-random samples.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.

    Returns:
        A `Found`, with the parameters and their case.

    Raises:
        ComputationError: If no attempt succeeds. It tells how close the best came.

    Example:
        >>> bounds = {"D1": (0.001, 0.1), "D3": (0.1, 1)}
        >>> found = rdsim.design("bd-cross", bounds, wavelength=2, growth_rate=0.1)
        >>> round(found.equilibrium.wavelength, 2)
        2.0
    """
    setting, named = freed_setting(load_case(case, overrides), "bounds", bounds)
    spans = {name: read_range(f"bounds.{name}", given, prefer_log=True) for name, given in named.items()}
    setting = setting.over({name: (span.low, span.high) for name, span in spans.items()})
    k, growth = 2 * math.pi / positive("wavelength", wavelength), positive("growth_rate", growth_rate)
    tolerance, starts = positive("tolerance", tolerance), whole_number("starts", starts, 1, _SAMPLES)
    require(setting.case, _CAPABILITIES)
    if setting.network or setting.drifts:
        obstacle = "a network has no wavelengths" if setting.network else "drift makes patterns travel"
        raise InputError(
            f"case: design is for stationary patterns in space, and {obstacle}. Use find_turing."
        )
    fractions, points, _ = hunt(setting, spans, _SAMPLES, whole_number("seed", seed, 0, 2**63 - 1))

    def miss(k_max: Any, growth_max: Any) -> Any:
        return np.maximum(np.abs(np.log(k_max / k)), np.abs(np.log(growth_max / growth)))

    low, high, logarithmic = map(np.array, zip(*spans.values(), strict=True))
    ends = (np.log(end, out=end.copy(), where=logarithmic) for end in (low, high))
    problem = _Problem(setting.values, next(ends), next(ends), logarithmic, setting.signed, k, growth, _DECAY)
    misses = miss(points.verdict.k_max, points.verdict.growth_max)
    closest = (points.verdict.k_max[misses.argmin()], points.verdict.growth_max[misses.argmin()])
    # With few free parameters, the only answer may lie close to the kinetics' own instability.
    for decay in (_DECAY, _LEAST_DECAY):
        answers = []
        for index in np.argsort(misses)[:starts]:
            free = np.arcsin(np.clip(2 * fractions[:, index] - 1, -0.999, 0.999))
            with jax.enable_x64():
                descent = _descend(
                    setting.model, tuple(spans), problem._replace(decay=decay), points.state[:, index], free
                )
            values, state, loss = map(np.asarray, descent)
            if loss > 10 * tolerance**2 and index != misses.argmin():
                continue
            found = confirmed(setting, dict(zip(spans, values.clip(low, high).tolist(), strict=True)), state)
            if found is not None:
                reached = found.equilibrium.k_max, found.equilibrium.growth_max
                if miss(*reached) <= math.log1p(tolerance):
                    answers.append(found)
                closest = min(closest, reached, key=lambda pair: miss(*pair))
        if answers:
            return _narrowest(answers)
    raise ComputationError(
        f"no parameters within the bounds were found for wavelength {wavelength:g} and growth rate {growth:g}. "
        f"The closest Turing pattern has wavelength {2 * math.pi / closest[0]:.4g} and growth rate "
        f"{closest[1]:.4g}. Widen the bounds, or free more parameters: two targets need at least two."
    )
