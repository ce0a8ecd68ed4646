"""An equilibrium as a differentiable function of the parameters."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdsim._model import AbstractModel, Parameters

_LEGS, _ITERATIONS = 24, 3


@partial(jax.jit, static_argnums=0)
def follow_equilibrium(
    model: AbstractModel, known: Array, parameters: Parameters, moved: Parameters
) -> Array:
    """Follows the equilibrium `known` at `parameters` to where they are `moved`; NaN if it is lost."""

    def newton(u: Array, values: dict[str, Any]) -> Array:
        def kinetics(state: Array) -> Array:
            return model.kinetics(state, {**parameters, **values})

        return u - jnp.linalg.solve(lax.stop_gradient(jax.jacfwd(kinetics)(u)), kinetics(u))

    def along(index: Array, u: Array) -> Array:
        share = jnp.minimum((index // _ITERATIONS + 1) / _LEGS, 1)
        return newton(
            u,
            {
                name: parameters[name] + share * (lax.stop_gradient(to) - parameters[name])
                for name, to in moved.items()
            },
        )

    near = lax.fori_loop(0, (_LEGS + 2) * _ITERATIONS, along, known)
    u = newton(near, dict(moved))  # At a root, this one step carries the implicit function's derivative.
    slack = jnp.sqrt(jnp.finfo(u.dtype).eps) * (jnp.abs(u) + 1e-6 * jnp.abs(u).max())
    return u * jnp.where((jnp.abs(u - near) <= slack).all() & ((u >= -slack) | (known < 0)).all(), 1, jnp.nan)
