"""Van der Vorst's BiCGStab.

JAX's own reports neither its iterations nor whether it converged, and takes no weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# A solve that has not converged by then gives NaN, and the step is tried again shorter.
_MOST_PRODUCTS = 4000
# The ripple has this fraction of the shadow residual's size, which leaves its product with b positive.
_RIPPLE = 0.1
# Multiples of this, less their whole parts, fall in step with no pattern.
_GOLDEN = 0.6180339887498949

Linear = Callable[[Array], Array]


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    product: Array  # This is the matrix times the preconditioned direction.
    rho: Array
    alpha: Array
    size: Array  # This is the residual's squared norm.
    number: Array


def solve(
    precondition: Linear, apply: Linear, b: Array, weights: Any, rtol: float, cap: ArrayLike = jnp.inf
) -> tuple[Array, Array]:
    """x with ‖weights·(b − apply(x))‖ ≤ min(rtol·‖weights·b‖, cap), or else NaN; and the products taken.

    Each turn takes one of the two halves of an iteration, since with a good preconditioner the first is often enough.
    """
    unit = jnp.abs(weights * b).max()
    unit = jnp.where(unit > 0, unit, 1)
    # Weights can span hundreds of decades, so they are never squared, nor divided by a tiny size at one go.
    root = 1 / jnp.sqrt(unit)

    def scaled(a: Array) -> Array:
        return weights * a * root * root

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum(scaled(a) * scaled(b))

    def ratio(a: Array, b: Array) -> Array:
        return jnp.where(b == 0, 0, a / b)

    start = dot(b, b)
    # With b itself as the shadow residual, the iteration would break down on the triangular systems of pure drift.
    turns = _GOLDEN * jnp.arange(b.size, dtype=b.dtype).reshape(b.shape)
    shadow = scaled(b) + _RIPPLE * jnp.sqrt(start / b.size) * (2 * (turns - jnp.floor(turns)) - 1)
    goal = jnp.minimum(rtol**2 * start, (cap / unit) ** 2)

    def first_half(now: _Iterate, along: Array, v: Array) -> _Iterate:
        alpha = ratio(now.rho, jnp.sum(shadow * scaled(v)))
        return now._replace(
            x=now.x + alpha * along, residual=now.residual - alpha * v, product=v, alpha=alpha
        )

    def second_half(now: _Iterate, across: Array, t: Array) -> _Iterate:
        omega = ratio(dot(t, now.residual), dot(t, t))
        residual = now.residual - omega * t
        rho = jnp.sum(shadow * scaled(residual))
        direction = residual + ratio(rho * now.alpha, now.rho * omega) * (now.direction - omega * now.product)
        return now._replace(x=now.x + omega * across, residual=residual, direction=direction, rho=rho)

    def turn(now: _Iterate) -> _Iterate:
        first = now.number % 2 == 0
        along = precondition(jnp.where(first, now.direction, now.residual))
        now = lax.cond(first, first_half, second_half, now, along, apply(along))
        return now._replace(size=dot(now.residual, now.residual), number=now.number + 1)

    end = lax.while_loop(
        lambda now: (now.size > goal) & (now.number < _MOST_PRODUCTS) & (now.rho != 0),
        turn,
        _Iterate(jnp.zeros_like(b), b, b, b, jnp.sum(shadow * scaled(b)), 0 * start, start, jnp.int32(0)),
    )
    return jnp.where(end.size <= goal, end.x, jnp.nan), end.number
