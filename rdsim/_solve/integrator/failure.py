"""Says why a run could not go on, and whether the model or the solver is to blame."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._base.compiling import Program
from rdsim._problem.case import Case
from rdsim._problem.model import Parameters
from rdsim._solve.densities.fields import shaken_through_zero
from rdsim._solve.integrator.extras import no_solution
from rdsim._solve.integrator.plan import Plan, fixed_step
from rdsim._solve.operator import Operator, over_cells
from rdsim._solve.stepper import METHODS, Control, Status
from rdsim._solve.stepper.tolerance import is_negative, is_spoiled

# A species has blown up if it has grown by this factor, or grows this many times faster than the run is long.
_BLOWN_UP = 1e6
# Trial steps of these multiples of the last one look for the NaN that made the steps collapse.
_TRIAL_LENGTHS = (0, 1, 1e2, 1e4, 1e6)
# A drain that has overdrawn a species is looked for at this many of the times so far.
_PAST_TIMES = 32
_ADAPT = 'remove solver.dt and use method = "auto"'


def place(case: Case, flat_index: int, t: float) -> str:
    """The end of a sentence that says where a cell is."""
    domain = case.domain
    index = np.unravel_index(flat_index, domain.shape)
    along = [
        centres.ravel()[i]
        for centres, i in zip(domain.centres({**case.parameters, "t": t}), index, strict=True)
    ]
    named = ", ".join(f"{axis} = {value:.6g}" for axis, value in zip(domain.axes, along, strict=True))
    return f", at {named}" if named else ""


@Program
def _probe(operator: Operator, values: Parameters, u: Array, t: Array, h: Array) -> tuple[Array, ...]:
    """Per species: its size and where, its fastest relative rate, and which trial steps are not finite."""
    system = operator.bind(values, u.dtype)

    def trial(length: Array) -> Array:
        ahead = jnp.where(length > 0, u + length.astype(u.dtype) * rate, u)
        return ~over_cells(jnp.all, jnp.isfinite(ahead) & jnp.isfinite(system.rate(ahead, t + length)))

    rate = system.rate(u, t)
    magnitudes = jnp.abs(system.where_active(u)).reshape(len(u), -1)
    sizes = magnitudes.max(axis=1)
    speeds = over_cells(jnp.max, jnp.abs(rate)) / jnp.where(sizes > 0, sizes, jnp.inf)
    return sizes, magnitudes.argmax(axis=1), speeds, jax.lax.map(trial, h * jnp.array(_TRIAL_LENGTHS))


@Program
def _drains(
    operator: Operator, values: Parameters, u: Array, densities: Array, times: Array
) -> tuple[Array, ...]:
    """Per species: its lowest cell, and whether the reactions, or the whole rate, would overdraw an empty cell."""
    system = operator.bind(values, u.dtype)
    empty = (u < 0) & densities.reshape(-1, *[1] * (u.ndim - 1))
    emptied = jnp.where(empty, 0, u)

    def overdrawn(t: Array) -> tuple[Array, ...]:
        return tuple(
            over_cells(jnp.any, empty & (rate(emptied, t) < 0)) for rate in (system.reaction, system.rate)
        )

    lowest = system.where_active(u, jnp.inf).reshape(len(u), -1).argmin(axis=1)
    return lowest, *(found.any(axis=0) for found in jax.lax.map(overdrawn, times))


def explain_negative(
    case: Case, plan: Plan, operator: Operator, u: Array, control: Control, species: int
) -> str:
    times = np.linspace(case.times[0], control.t, _PAST_TIMES if "t" in case.inputs else 1)
    with jax.enable_x64():
        found = _drains(operator.differentiable(), case.values, u, np.array(plan.densities), times)
    cell, by_reaction, by_rate = (np.asarray(each)[species] for each in found)
    smooth = case.domain.dimension > 0 and case.solver.space != "finite-volume"
    signed = " If it may change sign, list the species that may not: densities = [...]." * (
        case.densities is None
    )
    if shaken_through_zero(case)[species]:
        example = f"sqrt({case.species[species]})*white_noise()"
        cause = f"Its noise does not vanish where it does, as {example} would; nothing was clipped."
    elif by_reaction or (by_rate and not smooth) or case.fields("delay"):
        cause = f"Its equation drives it below zero; nothing was clipped.{signed}"
    elif any(species in dict(event.assignments) for event in case.events):
        cause = "Its equation keeps it positive, so check the events that set it; nothing was clipped."
    elif smooth:
        cause = (
            "Its reactions keep it positive, so unless cross-diffusion is the cause, this is an error of the "
            f'discretisation. "{case.solver.space}" cannot keep a sign at a steep front: use space = "finite-volume".'
        )
    else:
        remedy = (
            f"Lower solver.dt, or {_ADAPT}"
            if case.solver.dt
            else "Lower solver.rtol, or give a tiny solver.atol"
        )
        cause = f"Its equation keeps it positive, so this is the solver's error. {remedy}."
    lowest = control.magnitudes.lowest[species]
    where = place(case, cell, control.t)
    return f"{case.species[species]} is negative at t = {control.t:.6g}: {lowest:.3g}{where}. {cause}"


def _after_blow_up(
    case: Case, plan: Plan, operator: Operator, u: Array, control: Control, species: int
) -> str:
    """The cause and the remedy. A density that has left its range was brought there by something else."""
    negative = is_negative(plan.settings(case), control.magnitudes, np) & plan.densities
    if fixed_step(case) is not None:
        return f"The fixed step dt = {case.solver.dt:g} may be unstable: lower it, or {_ADAPT}."
    if (
        spoiled := is_spoiled(plan.settings(case), control.magnitudes, np) & (control.magnitudes.least < 0)
    ).any():
        spectral = plan.settings(case).spectral
        return (
            f"That is the solver's doing: {'round-off' if spectral else 'its error'} made tiny values of "
            f"{case.species[spoiled.argmax()]} negative, and they grew. "
            + ('Use space = "finite-volume".' if spectral else "Leave out solver.atol, or make it tiny.")
        )
    if negative.any():
        return explain_negative(
            case, plan, operator, u, control, species if negative[species] else negative.argmax()
        )
    return "Check the signs and the saturating terms of its equation, or stop earlier with time.end."


def explain_failure(case: Case, plan: Plan, operator: Operator, u: Array, control: Control) -> str:
    when, dt = f"t = {control.t:.9g}", fixed_step(case)
    if control.status == Status.BAD_EVENT:
        return (
            f"an event at {when} sets a value that is not finite (NaN or infinite). Look for a division by zero, "
            "or a root or logarithm of a negative number, in [[events]]."
        )
    if control.status == Status.NO_SOLUTION:
        return no_solution(case, f"at {when}")
    if control.status == Status.BAD_NOISE:
        return (
            f"the strength of the noise is not finite (NaN or infinite) at {when}. If it is the root of something that "
            "can be negative, write sqrt(max(…, 0))."
        )
    with jax.enable_x64():
        sizes, places, speeds, broken = map(
            np.asarray, _probe(operator.differentiable(), case.values, u, control.t, control.last_step)
        )
    if control.status == Status.UNSTABLE:
        fault = f'dt = {dt:g} is too long for "{plan.method}" to keep {case.species[speeds.argmax()]} stable'
        return f"at {when}, {fault}. Lower solver.dt, or {_ADAPT}."
    with np.errstate(all="ignore"):
        growth = np.nan_to_num(np.where(plan.sizes, sizes / plan.sizes, speeds * (control.t - case.times[0])))
    if growth.max() > _BLOWN_UP or (dt is not None and not broken[:2].any()):
        i = int(growth.argmax())
        what = f"{case.species[i]} blew up at {when}: it reached {sizes[i]:.3g}{place(case, places[i], control.t)}."
        return f"{what} {_after_blow_up(case, plan, operator, u, control, i)}"
    if (broken[:-1] & np.array(case.constrained)[None]).any():
        return no_solution(case, f"just after {when}")
    if broken.any():
        name = case.species[broken[broken.any(axis=1).argmax()].argmax()]
        fixed = f" A fixed step can also overshoot: lower solver.dt, or {_ADAPT}." if dt is not None else ""
        return (
            f"the rate of {name} is not finite (NaN or infinite) at {when}. Look for a division by zero, or a "
            f"root or logarithm of a negative number, in its equation and parameters.{fixed}"
        )
    fast = not METHODS[plan.method].direct and control.bounds.reaction * control.last_step > 1
    return (
        f"the step collapsed to {control.step:.2g} at {when}, where {case.species[np.nanargmax(speeds)]} changes "
        f"fastest (rates up to {control.bounds.total:.2g}). The solver cannot follow it there to this tolerance. "
        "That happens where a solution is singular, or slides along a jump in its equation: smooth the jump, or "
        f"""loosen solver.rtol and give a solver.atol.{' For fast reactions, use method = "stiff".' * bool(fast)}"""
    )
