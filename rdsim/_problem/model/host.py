"""Pointwise functions of a model, evaluated on the host with no compiling."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._problem.model.base import Parameters, PointwiseModel
from rdsim_kernels.cpu import HostFunction

Pointwise = Callable[[PointwiseModel, Array, Parameters], Array]


@functools.lru_cache(maxsize=256)
def _traced(
    function: Pointwise, model: PointwiseModel, shared: tuple[str, ...], own: tuple[str, ...]
) -> HostFunction:
    count = len(model.species)

    def of_vectors(numbers: Array, point: Array) -> Array:
        return function(
            model, point[:count], dict(zip(shared + own, [*numbers, *point[count:]], strict=True))
        )

    return HostFunction(of_vectors, (len(shared), count + len(own)), (function, model, shared, own))


def on_host(function: Pointwise, model: PointwiseModel, values: Parameters) -> Callable[..., np.ndarray]:
    """The function at states [species, point], with the points on the last axis of its result.

    `values` are numbers, or arrays over the points. They may hold the coordinates and `t`. If the states are those of
    only some points, their index comes as a second argument.
    """
    own = tuple(sorted(name for name in values if np.ndim(values[name])))
    shared = tuple(sorted(values.keys() - set(own)))
    traced, numbers = (
        _traced(function, model, shared, own),
        np.array([values[name] for name in shared], float),
    )

    def at(u: np.ndarray, index: np.ndarray | slice = slice(None)) -> np.ndarray:
        return traced(
            numbers, np.vstack([u, *(values[name][index] for name in own)]) if own else np.asarray(u, float)
        )

    return at


def rate_and_jacobian(model: PointwiseModel, u: Array, values: Parameters) -> Array:
    """f as the first column, and then ∂f/∂u."""
    jacobian, rate = jax.jacfwd(lambda u: (model.kinetics(u, values),) * 2, has_aux=True)(u)
    return jnp.concatenate([rate[:, None], jacobian], axis=1)


def transport_matrices(model: PointwiseModel, u: Array, values: Parameters) -> Array:
    """The diffusion matrix, and then that of the drift along each axis."""
    return jnp.concatenate([model.diffusion_matrix(u, values)[None], model.drift_matrices(u, values)])
