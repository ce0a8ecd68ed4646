"""Many small matrices at once, stored as [row, column, *cells]."""

import jax.numpy as jnp
from jax import Array

# Larger matrices take a loop, since unrolled code grows with the cube of their size.
_MOST_UNROLLED = 4


def multiply(matrices: Array, vectors: Array) -> Array:
    return sum(
        (matrices[:, j] * vectors[j][None] for j in range(1, len(vectors))), matrices[:, 0] * vectors[0][None]
    )


def product(left: Array, right: Array) -> Array:
    return sum(
        (left[:, j, None] * right[None, j] for j in range(1, len(right))), left[:, :1] * right[None, 0]
    )


def invert_shifted(matrices: Array, scale: Array) -> Array:
    """(I − scale·M)⁻¹. Small ones by elementwise Gauss–Jordan steps: LAPACK is called once per matrix."""
    size = len(matrices)
    if size > _MOST_UNROLLED:
        identity = jnp.eye(size, dtype=matrices.dtype).reshape(*[1] * (matrices.ndim - 2), size, size)
        inverse = jnp.linalg.inv(identity - scale * jnp.moveaxis(matrices, (0, 1), (-2, -1)))
        return jnp.moveaxis(inverse, (-2, -1), (0, 1))
    units = [[jnp.full_like(matrices[0, 0], i == j) for j in range(size)] for i in range(size)]
    rows = [
        [one - scale * entry for one, entry in zip(unit, row, strict=True)] + unit
        for unit, row in zip(units, matrices, strict=True)
    ]
    for i in range(size):
        for other in range(i + 1, size):
            swap = jnp.abs(rows[other][i]) > jnp.abs(rows[i][i])
            pairs = list(zip(rows[i], rows[other], strict=True))
            rows[i], rows[other] = (
                [jnp.where(swap, b, a) for a, b in pairs],
                [jnp.where(swap, a, b) for a, b in pairs],
            )
        reciprocal = 1 / rows[i][i]
        rows[i] = [entry * reciprocal for entry in rows[i]]
        for other in set(range(size)) - {i}:
            rows[other] = [b - rows[other][i] * a for a, b in zip(rows[i], rows[other], strict=True)]
    return jnp.array([row[size:] for row in rows])
