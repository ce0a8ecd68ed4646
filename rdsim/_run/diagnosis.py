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


def _place(case: Case, flat_index: int) -> str:
    domain = case.domain
    index = np.unravel_index(flat_index, domain.shape)
    along = [centres.ravel()[i] for centres, i in zip(domain.centres(case.parameters), index, strict=True)]
    named = ", ".join(f"{axis} = {value:.6g}" for axis, value in zip(domain.axes, along, strict=True))
    return f", at {named}" if named else ""


def _per_species(reduce: Callable[..., Array], array: Array) -> Array:
    return reduce(array.reshape(len(array), -1), axis=1)


@jax.jit
def _lowest(u: Array, inside: Any) -> Array:
    return _per_species(jnp.min, u if inside is None else jnp.where(inside[None], u, jnp.inf))


@jax.jit
def _tails(operator: Spectral, u: Array) -> Array:
    return operator.tails(u)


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
        return f'at {when} the step dt = {dt:g} is too long for "rkc" to keep {case.species[speeds.argmax()]} stable. Lower solver.dt, or {adapt}.'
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
    stiff = ' For fast reactions, use method = "stiff".' if plan.method != "stiff" else ""
    return (
        f"the step collapsed to {control.step:.2g} at {when}, where {case.species[np.nanargmax(speeds)]} changes fastest "
        f"(rates up to {radius:.2g}). The solution may be singular or its equation discontinuous there; check the "
        f"model, or loosen solver.rtol and solver.atol.{stiff}"
    )


class Monitor:
    """Looks at each saved state, and reports each kind of doubt once."""

    def __init__(self, case: Case, plan: Plan, operator: Operator, report: Callable[[str], None]) -> None:
        self._case, self._plan, self._operator, self._report = case, plan, operator, report
        self._said: set[str] = set()

    def _say(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            self._report(message)

    def check(self, u: Array, control: Control) -> None:
        when, scales = f"t = {control.t:.6g}", control.scales
        with jax.enable_x64():
            if any(self._plan.densities):
                self._check_signs(u, when)
            if isinstance(self._operator, Spectral):
                self._check_tails(np.asarray(_tails(self._operator, u)), when)
            elif isinstance(self._case.domain, Grid) and scales.drift > 0.75 * scales.diffusion:
                self._say(
                    "drift",
                    f"At {when}, drift outweighs diffusion across one cell (a cell Péclet number above 3), so "
                    "steep fronts may ripple. Compare with a run on more cells.",
                )
        limit = METHODS[self._plan.method].stability_limit
        if (
            self._case.solver.dt
            and limit
            and control.last_step * max(scales.diffusion, scales.reaction) > 1.05 * limit
        ):
            self._say(
                "step",
                f"At {when}, dt = {control.last_step:g} is beyond the stability limit of {self._plan.method}, about "
                f'{limit / scales.total:.3g}. Lower solver.dt, or use method = "auto".',
            )

    def _check_signs(self, u: Array, when: str) -> None:
        case = self._case
        for i, lowest in enumerate(np.asarray(_lowest(u, case.mask))):
            name = case.species[i]
            if self._plan.densities[i] and lowest < -10 * self._plan.atol[i] and name not in self._said:
                place = _place(
                    case, int(jnp.argmin(u[i] if case.mask is None else jnp.where(case.mask, u[i], jnp.inf)))
                )
                spectral = isinstance(self._operator, Spectral)
                cause = (
                    "Its equation, or a front too steep for the grid,"
                    if spectral
                    else "Its equation, or too long a fixed step,"
                    if case.solver.dt
                    else "Its equation"
                )
                signed = " If it may change sign, list the species that may not: densities = [...]." * (
                    case.densities is None
                )
                self._say(
                    name,
                    f"{name} is negative at {when}: {lowest:.3g}{place}. {cause} drives it below zero; nothing was clipped.{signed}",
                )

    def _check_tails(self, tails: np.ndarray, when: str) -> None:
        if tails.max() > _TAIL:
            self._say(
                "tail",
                f"The grid is too coarse for {self._case.species[tails.argmax()]} at {when}: the tail of its spectrum "
                f"is {tails.max():.1e} of its size, and the error is at least that. Use more cells.",
            )
