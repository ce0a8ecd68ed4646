"""One accepted step as a smooth map, and its transpose."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdsim._solve.operator import System
from rdsim._solve.stepper import METHODS
from rdsim._solve.stepper.base import Step
from rdsim._solve.stepper.stabilised import Stabilised
from rdsim_kernels.ir.stages import ErrorNorm, Recurrence

Bind = Callable[[Any], System]
"""From the parameters that are differentiated to a system on the XLA back end."""


def repeat_step(method: str, system: System, u: Array, step: Step) -> Array:
    """The step's length and stage count are held fixed: they are no part of the solution."""
    stepper, ones = METHODS[method], jnp.ones(len(u), u.dtype)
    f = stepper.carried(system, u, step.t) if stepper.uses_rate else jnp.zeros((), u.dtype)
    accept_all = ErrorNorm(ones, ones[0], 0 * ones, ones[0], jnp.inf * ones[0])
    settled = stepper.attempt(system, u, f, step, accept_all, exact=True)[0]
    return settled.u * jnp.where(jnp.isnan(settled.error), jnp.nan, 1).astype(u.dtype)


def _pull_recurrence(
    bind: Bind, parameters: Any, u: Array, t: Array, stages: Recurrence, cotangent: Array
) -> tuple[Any, Array]:
    """No stage is stored. Like leapfrog, the three-term recurrence runs backwards about as stably as
    forwards, and the rate that this needs falls out of the pull-back anyway."""

    def rate(t: Array, parameters: Any, state: Array) -> Array:
        return bind(parameters).rate(state, t)

    f, pull_first = jax.vjp(partial(rate, t), parameters, u)

    def retreat(done: Array, carry: tuple) -> tuple:
        (z_next, z), (bar_next, bar_z), (bar_parameters, bar_u, bar_f) = carry
        t, sigma, a, b, c, d = stages.rows[stages.length - 2 - done]
        value, pull = jax.vjp(partial(rate, t), parameters, u + sigma * z)
        more, bar_state = pull(c * bar_next)
        before = (z_next - a * z - c * value - d * f) / jnp.where(b == 0, 1, b)
        sums = jax.tree.map(jnp.add, bar_parameters, more), bar_u + bar_state, bar_f + d * bar_next
        return (z, before), (bar_z + a * bar_next + sigma * bar_state, b * bar_next), sums

    zero = jnp.zeros_like(u)
    sums = jax.tree.map(jnp.zeros_like, parameters), cotangent, zero
    start = bind(parameters).kernel.last_stages(u, f, stages), (cotangent, zero), sums
    _, bars, (bar_parameters, bar_u, bar_f) = lax.fori_loop(0, stages.length - 1, retreat, start)
    return jax.tree.map(jnp.add, (bar_parameters, bar_u), pull_first(bar_f + bars[0] + bars[1]))


def step_puller(
    method: str, fast: System, bind: Bind, parameters: Any
) -> Callable[[Array, Step, Array], tuple[Any, Array]]:
    """From `u`, a step and the cotangent of the state after it, to the cotangents of the parameters and of `u`."""
    stepper = METHODS[method]
    if not isinstance(stepper, Stabilised):

        def pull_any(u: Array, step: Step, cotangent: Array) -> tuple[Any, Array]:
            pull = jax.vjp(
                lambda parameters, u: repeat_step(method, bind(parameters), u, step), parameters, u
            )[1]
            return pull(cotangent)

        return pull_any
    pull = fast.pullback(sorted(parameters)) or partial(_pull_recurrence, bind, parameters)
    return lambda u, step, cotangent: pull(u, step.t, stepper.recurrence(u, step), cotangent)
