"""Van der Vorst's BiCGStab.

JAX's own reports neither its iterations nor whether it converged, and takes no weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# A solve that has not converged by then gives NaN, and the step is tried again shorter.
_MOST_ITERATIONS = 2000
# The ripple has this fraction of the shadow residual's size, which leaves its product with b positive.
_RIPPLE = 0.1

Linear = Callable[[Array], Array]


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    rho: Array
    size: Array  # This is the residual's squared norm.
    number: Array


def solve(
    precondition: Linear, apply: Linear, b: Array, weights: Any, rtol: float, cap: ArrayLike = jnp.inf
) -> tuple[Array, Array]:
    """x with ‖weights·(b − apply(x))‖ ≤ min(rtol·‖weights·b‖, cap), or else NaN; and the products taken."""
    unit = jnp.abs(weights * b).max()
    unit = jnp.where(unit > 0, unit, 1)

    def dot(a: Array, b: Array) -> Array:
        """Weights can span hundreds of decades, so they are never squared."""
        return jnp.sum((weights * a / unit) * (weights * b / unit))

    start = dot(b, b)
    # With b itself as the shadow residual, the iteration would break down on the triangular systems of pure drift.
    ripple = jnp.cos(jnp.arange(b.size, dtype=b.dtype)).reshape(b.shape)
    shadow = weights * b / unit + _RIPPLE * jnp.sqrt(start / b.size) * ripple

    def project(a: Array) -> Array:
        return jnp.sum(shadow * (weights * a / unit))

    goal = jnp.minimum(rtol**2 * start, (cap / unit) ** 2)

    def ratio(a: Array, b: Array) -> Array:
        return jnp.where(b == 0, 0, a / b)

    def iterate(now: _Iterate) -> _Iterate:
        along = precondition(now.direction)
        v = apply(along)
        alpha = ratio(now.rho, project(v))
        s = now.residual - alpha * v
        across = precondition(s)
        t = apply(across)
        omega = ratio(dot(t, s), dot(t, t))
        residual = s - omega * t
        rho = project(residual)
        direction = residual + ratio(rho * alpha, now.rho * omega) * (now.direction - omega * v)
        x = now.x + alpha * along + omega * across
        return _Iterate(x, residual, direction, rho, dot(residual, residual), now.number + 1)

    end = lax.while_loop(
        lambda now: (now.size > goal) & (now.number < _MOST_ITERATIONS) & (now.rho != 0),
        iterate,
        _Iterate(jnp.zeros_like(b), b, b, project(b), start, jnp.int32(0)),
    )
    return jnp.where(end.size <= goal, end.x, jnp.nan), 2 * end.number
