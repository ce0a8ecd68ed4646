"""A model with fields, linearised about a state: bounds on its Jacobian, and the nearest constant coefficients."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._problem.model.base import Linearised, total
from rdsim._problem.model.extended import Extended
from rdsim._problem.model.symbol import Coefficients, Waves, symbol
from rdsim_kernels.xla import blocks

# Constraints are bounded through their mean coefficients, which may understate them by this factor.
_CONSTRAINT_MARGIN = 1.5


def gather(
    linear: Linearised, reduce: Callable[[Any], Array], slopes: Callable[[Any], Sequence[Any]] | None = None
) -> Coefficients:
    """The unfolded model's matrices, with each entry reduced over the cells.

    With `slopes`, which gives a gradient, a flux c ∇g also counts as a drift through what c depends on.
    """
    size, transports = len(linear.derivatives), linear.terms.transport
    gradients = [[slopes(g) for _, g in own.taxis] if slopes else [] for own in transports]

    def matrix(entry: Callable[[int, int], Any]) -> Array:
        return jnp.array([[reduce(entry(i, j)) for j in range(size)] for i in range(size)])

    def drift(axis: int, i: int, j: int) -> Any:
        slope = linear.derivatives[j].transport[i]
        carried = (
            -c * along[axis] for (c, _), along in zip(slope.taxis, gradients[i], strict=False) if along
        )
        return total([*slope.drift[axis : axis + 1], *carried])

    axes = max(
        len(each) for own, along in zip(transports, gradients, strict=True) for each in (own.drift, *along)
    )
    return Coefficients(
        matrix(lambda i, j: linear.derivatives[j].reaction[i]),
        matrix(lambda i, j: linear.diffusion[j][i]),
        [matrix(lambda i, j, axis=axis: drift(axis, i, j)) for axis in range(axes)],  # type: ignore[misc]
    )


def _on_waves(coefficients: Coefficients, waves: Waves) -> Coefficients:
    rank = (None,) * np.ndim(waves.second[0])
    return Coefficients(
        coefficients.jacobian[rank], coefficients.diffusion[rank], [b[rank] for b in coefficients.drift]
    )


def matrices(extended: Extended, coefficients: Coefficients, waves: Waves, sign: int = -1) -> Array:
    """The symbol as [species, species, *waves]."""
    return jnp.moveaxis(symbol(extended, _on_waves(coefficients, waves), waves, jnp, sign), (-2, -1), (0, 1))


def inverse(matrices: Array) -> Array:
    """Of matrices [row, column, *cells]. A singular one gives zero."""
    size = jnp.abs(matrices).max(axis=(0, 1), keepdims=True)
    size = jnp.where(size > 0, size, 1)
    if len(matrices) == 1:
        return jnp.where(matrices != 0, 1 / jnp.where(matrices != 0, matrices, 1), 0)
    identity = jnp.eye(len(matrices), dtype=matrices.dtype).reshape(
        *matrices.shape[:2], *[1] * (matrices.ndim - 2)
    )
    found = blocks.invert_shifted(identity - matrices / size, jnp.ones((), matrices.dtype)) / size
    return jnp.where(jnp.isfinite(found).all(axis=(0, 1), keepdims=True), found, 0)


def _through_constraints(extended: Extended, outer: Array, inner: Array) -> Array:
    """The path from the species to the constrained ones and back, given the inverse of their own block."""
    rows = np.flatnonzero(extended.constrained)
    return blocks.product(blocks.product(outer[:, rows], inner), outer[rows])


def evolving_only(extended: Extended, matrices: Array) -> Array:
    """With zeros in the rows and the columns of constrained species."""
    if not any(extended.constrained):
        return matrices
    free = ~np.array(extended.constrained)
    return jnp.where(
        (free[:, None] & free[None]).reshape(len(free), len(free), *[1] * (matrices.ndim - 2)), matrices, 0
    )


def own_block(extended: Extended, matrices: Array) -> Array:
    """The constraints' derivatives in the species that they determine."""
    rows = np.flatnonzero(extended.constrained)
    return matrices[np.ix_(rows, rows)]


def solved(extended: Extended, matrices: Array) -> Array:
    """A symbol with its constraints eliminated."""
    if any(extended.constrained):
        matrices -= _through_constraints(extended, matrices, inverse(own_block(extended, matrices)))
    return evolving_only(extended, matrices)


def indirect_bounds(
    extended: Extended,
    largest: Coefficients,
    mean: Callable[[], Coefficients],
    second: Sequence[Array],
    first: Sequence[Array],
    averages: Mapping[str, Array],
) -> Array:
    """Bounds [diffusion, drift or reaction, species, species] on what acts through fields and constraints.

    The other arguments bound the operations at a few rising wavenumbers.
    """
    count = len(extended.model.species)
    direct = np.zeros(largest.jacobian.shape, bool)
    direct[:count, :count] = ~np.logical_or.outer(extended.constrained, extended.constrained)
    jacobian, diffusion, *drift = (jnp.where(direct, 0, each) for each in (*largest[:2], *largest.drift))

    def bound(size: int, side: int) -> Array:
        waves = Waves([size * k for k in second], [side * k for k in first], averages)
        return matrices(extended, Coefficients(jacobian, diffusion, drift), waves, sign=1)

    # A product of two slopes is real, and a single one imaginary, so their signs tell diffusion from drift.
    whole, mirrored, still = bound(1, 1), bound(1, -1), bound(0, 0)
    even, odd = (whole + mirrored) / 2, (whole - mirrored) / 2
    if any(extended.constrained):
        own = own_block(extended, matrices(extended, mean(), Waves([-k for k in second], [], averages)))
        through = _CONSTRAINT_MARGIN * _through_constraints(extended, whole, jnp.abs(inverse(own)))
        even, still = even + through, still + through[..., :1]
    reaction = still.max(axis=-1)
    parts = jnp.maximum(even.max(axis=-1) - reaction, 0), odd.max(axis=-1), reaction
    return jnp.stack([evolving_only(extended, part) for part in parts])
