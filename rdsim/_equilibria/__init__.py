"""Homogeneous equilibria of a model's kinetics, found with no guess from the user."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from rdsim._errors import InputError
from rdsim._model import AbstractModel, Parameters


@partial(jax.jit, static_argnums=0)
def _newton(model: AbstractModel, parameters: Parameters, starts: jax.Array) -> tuple:
    def per_capita(w: jax.Array) -> jax.Array:
        return model.kinetics(jnp.exp(w), parameters) * jnp.exp(-w)

    def solve(w: jax.Array) -> tuple:
        def step(_: int, w: jax.Array) -> jax.Array:
            change = jnp.linalg.solve(jax.jacfwd(per_capita)(w), per_capita(w))
            return w - change / jnp.maximum(1, jnp.abs(change).max())

        w = jax.lax.fori_loop(0, 60, step, w)
        return jnp.exp(w), jnp.abs(step(0, w) - w).max() < 1e-9

    return jax.vmap(solve)(starts)


def reference_equilibrium(model: AbstractModel, parameters: Parameters) -> np.ndarray:
    """The state that NAME_eq stands for."""
    starts = np.random.default_rng(0).uniform(-5, 8, (128, len(model.species)))
    with jax.enable_x64():
        states, converged = map(np.asarray, _newton(model, dict(parameters), starts))
    if not converged.any():
        raise InputError("initial: no equilibrium with all species present was found. Give [initial] values.")
    return max(states[converged], key=np.sum)
