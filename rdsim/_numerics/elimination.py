"""Many small linear systems at once, singular ones included.

`jnp.linalg.solve` would import SciPy for its LAPACK, call it once per system, and give NaN on a continuum.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# A pivot this small beside the largest entry of its column is round-off.
_NEGLIGIBLE_PIVOT = 1e-14
# Up to this size the steps are written out, so that they need no loop and no index that varies.
_MOST_UNROLLED = 12


def solve(matrix: Array, right: Array) -> Array:
    """x with matrix·x = right, for [row, column, *systems] and [row, *systems].

    An unknown whose column depends on the earlier ones is left at zero. Spare rows are ignored.
    """
    count = len(right)
    size = jnp.abs(matrix).max(axis=1)
    table = jnp.concatenate([matrix, right[:, None]], axis=1) / jnp.where(size > 0, size, 1)[:, None]
    floors = _NEGLIGIBLE_PIVOT * jnp.abs(table).max(axis=0)
    rows = np.arange(count, dtype=right.dtype).reshape(-1, *[1] * (right.ndim - 1))

    def eliminate(index: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, solves_for = carry
        column = table[:, index]
        # Were XLA to compute these twice, the largest might round differently and equal none of them.
        free = jax.lax.optimization_barrier(jnp.where(solves_for < 0, jnp.abs(column), 0))
        largest = free.max(axis=0, keepdims=True)
        usable = largest > floors[index][None]
        chosen = (rows == jnp.where(free == largest, rows, count).min(axis=0, keepdims=True)) & usable
        row = jnp.where(chosen[:, None], table, 0).sum(axis=0)
        row = row / jnp.where(usable, row[index][None], 1)
        table = jnp.where(chosen[:, None], row[None], table - column[:, None] * row[None])
        return table, jnp.where(chosen, index * 1.0, solves_for)

    carry = table, jnp.full_like(right, -1)
    if count > _MOST_UNROLLED:
        carry = jax.lax.fori_loop(0, count, eliminate, carry)
    else:
        for index in range(count):
            carry = eliminate(index, carry)
    return jnp.where(carry[1][None] == rows[:, None], carry[0][None, :, count], 0).sum(axis=1)
