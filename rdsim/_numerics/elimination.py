"""Many small linear systems at once, singular ones included.

`jnp.linalg.solve` would import SciPy for its LAPACK, call it once per system, and give NaN on a continuum.
"""

import jax
import jax.numpy as jnp
from jax import Array

# A pivot this small beside the largest entry of its column is round-off.
_NEGLIGIBLE_PIVOT = 1e-14


def solve(matrix: Array, right: Array) -> Array:
    """x with matrix·x = right, for [row, column, system] and [row, system].

    An unknown whose column depends on the earlier ones is left at zero. Spare rows are ignored.
    """
    count = len(right)
    size = jnp.abs(matrix).max(axis=1)
    table = jnp.concatenate([matrix, right[:, None]], axis=1) / jnp.where(size > 0, size, 1)[:, None]
    floors = _NEGLIGIBLE_PIVOT * jnp.abs(table).max(axis=0)
    rows = jnp.arange(count)[:, None]

    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, solves_for = carry
        column = table[:, index]
        free = jnp.where(solves_for < 0, jnp.abs(column), 0)
        usable = free.max(axis=0) > floors[index]
        pivot = free.argmax(axis=0)
        chosen = (rows == pivot[None]) & usable[None]
        row = jnp.take_along_axis(table, pivot[None, None], axis=0, mode="promise_in_bounds")[0]
        row = jnp.where(usable[None], row / row[index][None], 0)
        table = jnp.where(chosen[:, None], row[None], table - column[:, None] * row[None])
        return table, jnp.where(chosen, index, solves_for)

    table, solves_for = jax.lax.fori_loop(0, count, eliminate, (table, jnp.full(right.shape, -1)))
    return jnp.where(solves_for[None] == rows[:, None], table[None, :, count], 0).sum(axis=1)
