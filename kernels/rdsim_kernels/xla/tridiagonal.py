"""Block-tridiagonal systems by the Thomas algorithm, in plain JAX."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from rdsim_kernels.xla.blocks import invert_shifted, multiply, product


def solver(blocks: Array) -> Callable[[Array], Array]:
    """From blocks [lower, diagonal or upper, row, column, place] to the solver for vectors [row, place]."""
    identity = jnp.eye(blocks.shape[1], dtype=blocks.dtype)

    def eliminate(before: Array, row: Array) -> tuple[Array, tuple[Array, ...]]:
        lower, diagonal, upper = row
        inverse = invert_shifted(identity - diagonal + product(lower, before), jnp.ones((), blocks.dtype))
        return product(inverse, upper), (inverse, product(inverse, lower), product(inverse, upper))

    inverses, lowers, uppers = lax.scan(eliminate, 0 * identity, jnp.moveaxis(blocks, -1, 0))[1]

    def substitute(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        found = row[1] - multiply(row[0], last)
        return found, found

    def solve(b: Array) -> Array:
        start = jnp.zeros_like(b[:, 0])
        forward = lax.scan(substitute, start, (lowers, multiply(jnp.moveaxis(inverses, 0, -1), b).T))[1]
        return lax.scan(substitute, start, (uppers, forward), reverse=True)[1].T

    return solve
