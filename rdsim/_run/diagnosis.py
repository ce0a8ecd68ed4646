"""Says what went wrong in a run, and warns of results that should not be trusted."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._case import Case
from rdsim._domain import Grid
from rdsim._model import Parameters
from rdsim._operator import Operator
from rdsim._operator.spectral import Spectral
from rdsim._run.plan import Plan
from rdsim._stepper import METHODS, Control, Status

_TAIL = 1e-3
_ROUGHNESS = 0.1


def _place(case: Case, flat_index: int) -> str:
    domain = case.domain
    index = np.unravel_index(flat_index, domain.shape)
    along = [centres.ravel()[i] for centres, i in zip(domain.centres(case.parameters), index, strict=True)]
    named = ", ".join(f"{axis} = {value:.6g}" for axis, value in zip(domain.axes, along, strict=True))
    return f", at {named}" if named else ""


def _per_species(reduce: Callable[..., Array], array: Array) -> Array:
    return reduce(array.reshape(len(array), -1), axis=1)


@jax.jit
def _tails(operator: Spectral, u: Array) -> Array:
    return operator.tails(u)


@jax.jit
def _roughness(u: Array) -> Array:
    """Each species' largest fourth difference, over its size: about (kh)⁴ for a wave that takes it to zero."""
    axes = [axis for axis in range(1, u.ndim) if u.shape[axis] > 4]
    largest = [_per_species(jnp.max, jnp.abs(jnp.diff(u, 4, axis))) for axis in axes]
    size = _per_species(jnp.max, jnp.abs(u))
    return jnp.array([0 * size, *largest]).max(axis=0) / jnp.where(size > 0, size, 1)


@jax.jit
def _probe(operator: Operator, values: Parameters, u: Array, t: Array, h: Array) -> tuple[Array, ...]:
    """Per species: its size and where, its fastest rate, and which of a few trial steps is not finite."""
    system = operator.differentiable().bind(values, u.dtype)

    def trial(length: Array) -> Array:
        ahead = jnp.where(length > 0, u + length.astype(u.dtype) * rate, u)
        return ~_per_species(jnp.all, jnp.isfinite(ahead) & jnp.isfinite(system.rate(ahead, t + length)))

    rate = system.rate(u, t)
    broken = jax.lax.map(trial, h * jnp.array([0, 1, 1e2, 1e4, 1e6]))
    size = jnp.abs(system.where_active(u))
    return (
        _per_species(jnp.max, size),
        _per_species(jnp.argmax, size),
        _per_species(jnp.max, jnp.abs(rate) / (size + 1e-3 * size.max() + 1e-30)),
        broken,
    )


def explain_failure(case: Case, plan: Plan, operator: Operator, u: Array, control: Control) -> str:
    with jax.enable_x64():
        sizes, places, speeds, broken = map(
            np.asarray, _probe(operator, case.values, u, control.t, control.last_step)
        )
    when, dt, radius = f"t = {control.t:.9g}", case.solver.dt, control.scales.total
    adapt = 'remove solver.dt and use method = "auto"'
    if control.status == Status.UNSTABLE:
        name = case.species[speeds.argmax()]
        fault = f'dt = {dt:g} is too long for "{plan.method}" to keep {name} stable'
        return f"at {when}, {fault}. Lower solver.dt, or {adapt}."
    if sizes.max() > 1e6 * plan.size or (dt is not None and not broken[:2].any()):
        i = sizes.argmax()
        what = f"{case.species[i]} blew up at {when}: it reached {sizes[i]:.3g}{_place(case, places[i])}."
        if dt is not None:
            return f"{what} The fixed step dt = {dt:g} may be unstable: lower it, or {adapt}."
        return (
            f"{what} Check the signs and the saturating terms of its equation, or stop earlier with time.end."
        )
    if broken.any():
        name = case.species[broken[broken.any(axis=1).argmax()].argmax()]
        fixed = f" A fixed step can also overshoot: lower solver.dt, or {adapt}." if dt is not None else ""
        return (
            f"the rate of {name} is not finite (NaN or infinite) at {when}. Look for a division by zero, or a "
            f"root or logarithm of a negative number, in its equation and parameters.{fixed}"
        )
    name = case.species[np.nanargmax(speeds)]
    stiff = ' For fast reactions, use method = "stiff".' if plan.method != "stiff" else ""
    return (
        f"the step collapsed to {control.step:.2g} at {when}, where {name} changes fastest "
        f"(rates up to {radius:.2g}). The solution may be singular or its equation discontinuous there; check the "
        f"model, or loosen solver.rtol and solver.atol.{stiff}"
    )


class Monitor:
    """Looks at each saved state, and reports each kind of doubt once."""

    def __init__(self, case: Case, operator: Operator, report: Callable[[str], None]) -> None:
        self._case, self._operator, self._report = case, operator, report
        self._said: set[str] = set()

    def say(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            self._report(message)

    def check(self, u: Any, plan: Plan, control: Control) -> None:
        case, when, scales = self._case, f"t = {control.t:.6g}", control.scales
        for i, lowest in enumerate(control.lowest):
            if plan.densities[i] and lowest < -10 * plan.atol[i] and case.species[i] not in self._said:
                self.say(case.species[i], self._negative(u, i, lowest, when))
        if case.solver.space == "fourth-order" and "rough" not in self._said:
            self._check_roughness(u, when)
        if isinstance(self._operator, Spectral):
            if "spectral tail" not in self._said:
                self._check_tails(u, when)
        elif isinstance(case.domain, Grid) and scales.drift > 0.75 * scales.diffusion:
            self.say(
                "strong drift",
                f"At {when}, drift outweighs diffusion across one cell (a cell Péclet number above 3), so "
                "steep fronts may ripple. Compare with a run on more cells.",
            )
        lost = np.finfo(case.solver.dtype).eps * control.last_step * scales.reaction
        if plan.method == "stiff" and case.domain.shape and lost > 10 * case.solver.rtol:
            self.say(
                "round off",
                f"At {when}, the reactions (rates up to {scales.reaction:.1e}) are so fast that round-off in "
                f"{case.solver.dtype} exceeds solver.rtol. Use float64, or the model's fast-reaction limit.",
            )
        limit = METHODS[plan.method].stability_limit
        if (
            case.solver.dt
            and limit
            and control.last_step * max(scales.diffusion, scales.reaction) > 1.05 * limit
        ):
            self.say(
                "long step",
                f"At {when}, dt = {control.last_step:g} is beyond the stability limit of {plan.method}, about "
                f'{limit / scales.total:.3g}. Lower solver.dt, or use method = "auto".',
            )

    def _negative(self, u: Any, species: int, lowest: float, when: str) -> str:
        case = self._case
        with jax.enable_x64():
            index = int(
                jnp.argmin(u[species] if case.mask is None else jnp.where(case.mask, u[species], jnp.inf))
            )
        cause = "Its equation"
        if isinstance(case.domain, Grid) and case.solver.space != "finite-volume":
            cause += ", or a front too steep for the grid,"
        elif case.solver.dt:
            cause += ", or too long a fixed step,"
        signed = " If it may change sign, list the species that may not: densities = [...]."
        return (
            f"{case.species[species]} is negative at {when}: {lowest:.3g}{_place(case, index)}. {cause} drives "
            f"it below zero; nothing was clipped.{signed if case.densities is None else ''}"
        )

    def _check_tails(self, u: Any, when: str) -> None:
        with jax.enable_x64():
            tails = np.asarray(_tails(self._operator, u))
        if tails.max() > _TAIL:
            self.say(
                "spectral tail",
                f"The grid is too coarse for {self._case.species[tails.argmax()]} at {when}: the tail of its "
                f"spectrum is {tails.max():.1e} of its size, and the error is at least that. Use more cells.",
            )

    def _check_roughness(self, u: Any, when: str) -> None:
        with jax.enable_x64():
            roughness = np.asarray(_roughness(u))
        if roughness.max() > _ROUGHNESS:
            self.say(
                "rough",
                f"The grid is too coarse for fourth order in {self._case.species[roughness.argmax()]} at {when}: its "
                f"fourth difference reaches {roughness.max():.2g} of its size. Use more cells, or for fronts and "
                'jumps, space = "finite-volume".',
            )
