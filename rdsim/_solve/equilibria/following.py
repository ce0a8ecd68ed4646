"""An equilibrium as a differentiable function of the parameters."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdsim._problem.model import AbstractModel, Parameters

# The parameters move in this many legs, with this many Newton steps on each, so as to stay on one branch.
_LEGS, _ITERATIONS = 24, 3
# A species is judged on the scale of at least this fraction of the largest, so that zero has a tolerance too.
_SMALLEST_SHARE = 1e-6


def newton_step(model: AbstractModel, u: Array, parameters: Parameters) -> Array:
    """From a root, this has the derivative −J⁻¹ ∂f/∂p of the implicit function."""
    jacobian = lax.stop_gradient(jax.jacfwd(model.kinetics)(u, parameters))
    return u - jnp.linalg.solve(jacobian, model.kinetics(u, parameters))


@partial(jax.jit, static_argnums=0)
def follow_equilibrium(
    model: AbstractModel, known: Array, parameters: Parameters, moved: Parameters
) -> Array:
    """Follows the equilibrium `known` at `parameters` to where they are `moved`; NaN if it is lost."""

    def along(index: Array, u: Array) -> Array:
        share = jnp.minimum((index // _ITERATIONS + 1) / _LEGS, 1)
        values = {
            name: parameters[name] + share * (lax.stop_gradient(to) - parameters[name])
            for name, to in moved.items()
        }
        return newton_step(model, u, {**parameters, **values})

    near = lax.fori_loop(0, (_LEGS + 2) * _ITERATIONS, along, known)
    u = newton_step(model, near, {**parameters, **moved})
    slack = jnp.sqrt(jnp.finfo(u.dtype).eps) * (jnp.abs(u) + _SMALLEST_SHARE * jnp.abs(u).max())
    return u * jnp.where((jnp.abs(u - near) <= slack).all() & ((u >= -slack) | (known < 0)).all(), 1, jnp.nan)
