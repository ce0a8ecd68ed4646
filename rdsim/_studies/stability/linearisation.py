"""The matrices of a model about homogeneous states, by autodiff. A mode grows as J − k²·D − i k·B."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._problem.model import AbstractModel, Parameters
from rdsim._problem.model.base import stack
from rdsim._problem.model.host import on_host, rate_and_jacobian, transport_matrices

# A compiled call takes this many points: few enough to stay in cache, and for small jobs to share the program.
CHUNK = 4096


class Entries(NamedTuple):
    """Nested lists of arrays over the points. Unstacked, they fuse into one loop."""

    rate: list[Array]
    jacobian: list[list[Array]]
    diffusion: list[list[Array]]
    drift: list[list[list[Array]]]  # [axis][row][column]


def entries(model: AbstractModel, u: Sequence[Array], values: Parameters) -> Entries:
    """`values` may hold the coordinates and `t`; otherwise they are zero."""
    like, species = u[0], range(len(u))
    linear = model.linearise(*model.uniform(u, values))

    def full(entry: Any) -> Array:
        return stack([entry], like)[0]

    def drift(axis: int, i: int, j: int) -> Array:
        return full(next(iter(linear.derivatives[j].transport[i].drift[axis:]), None))

    axes = max(len(transport.drift) for transport in linear.terms.transport)
    return Entries(
        [full(rate) for rate in linear.terms.reaction],
        [[full(linear.derivatives[j].reaction[i]) for j in species] for i in species],
        [[full(linear.diffusion[j][i]) for j in species] for i in species],
        [[[drift(axis, i, j) for j in species] for i in species] for axis in range(axes)],
    )


def matrices_at(model: AbstractModel, u: Array, values: Parameters) -> tuple[Array, ...]:
    """f, J, D and B [axis, species, species] at one state."""
    drift = model.drift_matrices(u, values)
    jacobian = jax.jacfwd(model.kinetics)(u, values)
    return model.kinetics(u, values), jacobian, model.diffusion_matrix(u, values), drift


def select(values: Mapping[str, Any], index: Any) -> dict[str, Any]:
    """Some points of parameters that are numbers, or arrays over the points."""
    return {name: value[index] if np.ndim(value) else value for name, value in values.items()}


def in_chunks(
    function: Callable[..., Sequence[Array]], u: np.ndarray, values: Mapping[str, Any], chunk: int = CHUNK
) -> list[np.ndarray]:
    """`function(u, values)` over any number of points, on the last axis, with one compiled shape."""
    count = u.shape[-1]
    parts = []
    with jax.enable_x64():
        fixed = {name: jnp.asarray(value, float) for name, value in values.items() if not np.ndim(value)}
        varied = {name: value for name, value in values.items() if name not in fixed}
        for first in range(0, count, chunk):
            whole = first + chunk <= count
            index = (
                slice(first, first + chunk) if whole else np.arange(first, first + chunk).clip(max=count - 1)
            )
            parts.append(function(u[..., index], {**fixed, **select(varied, index)}))
    return [np.concatenate(arrays, axis=-1)[..., :count] for arrays in zip(*parts, strict=True)]


def chunk_size(species: int) -> int:
    return CHUNK if species <= 2 else max(16, 4 * CHUNK // species**3)


def matrices(model: AbstractModel, u: np.ndarray, values: Mapping[str, Any]) -> list[np.ndarray]:
    """f, J, D and B for states [species, point], each with the point as its first axis."""
    kinetics, transport = (
        np.moveaxis(on_host(function, model, values)(np.asarray(u, float)), -1, 0)
        for function in (rate_and_jacobian, transport_matrices)
    )
    return [kinetics[..., 0], kinetics[..., 1:], transport[:, 0], transport[:, 1:]]
