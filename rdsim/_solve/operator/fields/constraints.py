"""Solves constraints, by one pair of transforms where that is exact, and otherwise by Newton's method.

If only derivatives of a species enter, as in Poisson's equation between closed walls, its mean is made zero.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdsim._numerics import krylov
from rdsim._solve.operator.base import over_cells
from rdsim._solve.operator.fields.linear import inverse
from rdsim._solve.operator.modes import Modes
from rdsim_kernels.ir.stages import per_component
from rdsim_kernels.xla import blocks

# Newton's method ends with a step of this power of the precision, which leaves an error of twice that power.
_LAST_STEP = 0.4
_MOST_STEPS, _MOST_HALVINGS = 60, 30

Function = Callable[[Array], Array]


class Inverse(NamedTuple):
    """An approximate inverse of the constraints' Jacobian: matrices for each cell, or for each of some modes."""

    matrices: Array
    modes: Modes | None = None
    signs: Any = 1.0  # Alternating along an axis, they turn its cosines into sines.

    def __call__(self, x: Array, transposed: bool = False) -> Array:
        matrices = self.matrices.swapaxes(0, 1) if transposed else self.matrices
        if self.modes is None:
            return blocks.multiply(matrices, x)
        return self.signs * self.modes.multiply(matrices, self.signs * x)  # type: ignore[no-any-return]


def alternating(shape: tuple[int, ...], axes: tuple[int, ...], dtype: Any) -> Any:
    indices = np.indices((1, *shape), sparse=True)
    return math.prod((1 - 2 * (indices[axis + 1] % 2)).astype(dtype) for axis in axes)


def diagonal_matrices(values: Array) -> Array:
    """[row, *cells] as [row, column, *cells]"""
    return (
        jnp.eye(len(values), dtype=values.dtype).reshape(len(values), len(values), *[1] * (values.ndim - 1))
        * values[None]
    )


def modal_inverse(own: Array, modes: Modes, uniform: Array) -> tuple[Inverse, Array]:
    """From the constraints' mean symbol, and their true mean response to a `uniform` change of each species.

    Also gives the weight with which each species' mean must join its residual, which is zero unless it is undetermined.
    """
    diagonal, first = jnp.moveaxis(jnp.diagonal(own), -1, 0), modes.squares == 0
    lowest = jnp.where(first, jnp.inf, modes.squares).argmin()
    flat = diagonal.reshape(len(own), -1)
    gap = flat[:, lowest] - flat[:, 0]
    weight = jnp.where(uniform == 0, gap, 0)
    # The cosines know nothing of walls and edges with values, whose effect is about that of the longest wave.
    held = jnp.clip(uniform - flat[:, 0], -jnp.abs(gap), jnp.abs(gap))
    extra = per_component(held, diagonal) + per_component(weight, diagonal) * first[None]
    return Inverse(inverse(own + diagonal_matrices(extra)), modes), weight


class _Iterate(NamedTuple):
    c: Array
    done: Array
    number: Array


def _newton(residual: Function, guess: Array, precondition: Callable[[Array], Function]) -> Array:
    tolerance = float(jnp.finfo(guess.dtype).eps) ** _LAST_STEP

    def size(array: Array) -> Array:
        return over_cells(jnp.max, jnp.abs(array))

    def improve(now: _Iterate) -> _Iterate:
        value, jacobian = jax.linearize(residual, now.c)
        step = krylov.solve(precondition(now.c), jacobian, -value, 1.0, tolerance)[0]
        done = (size(step) <= tolerance * jnp.maximum(size(now.c + step), tolerance * size(guess))).all()

        def too_far(share: Array) -> Array:
            better = jnp.abs(residual(now.c + share * step)).max() < jnp.abs(value).max()
            return ~(done | better) & (share > 0.5**_MOST_HALVINGS)

        share = lax.while_loop(too_far, lambda share: share / 2, jnp.ones((), guess.dtype))
        return _Iterate(now.c + share * step, done, now.number + 1)

    def going(now: _Iterate) -> Array:
        return ~now.done & (now.number < _MOST_STEPS) & jnp.isfinite(now.c).all()

    last = lax.while_loop(going, improve, _Iterate(guess, jnp.bool_(False), jnp.int32(0)))
    return jnp.where(last.done, last.c, jnp.nan)


def solve(
    residual: Function,
    guess: Array,
    inverse_at: Callable[[Array], Inverse],
    restrict: Function,
    transposable: bool,
) -> Array:
    """The root near `guess`, or NaN. `restrict` makes cells zero that do not take part."""

    def precondition(c: Array, transposed: bool = False) -> Function:
        found = inverse_at(lax.stop_gradient(c))
        found = found._replace(matrices=lax.stop_gradient(found.matrices))
        return lambda x: restrict(found(x, transposed))

    def tangent(jacobian: Function, b: Array) -> Array:
        def iterate(transposed: bool, matrix: Function, b: Array) -> Array:
            rtol = float(jnp.finfo(b.dtype).eps) ** (1.5 * _LAST_STEP)
            return krylov.solve(precondition(guess, transposed), matrix, restrict(b), 1.0, rtol)[0]

        if not transposable:
            return iterate(False, jacobian, b)
        solvers = partial(iterate, False), partial(iterate, True)
        return lax.custom_linear_solve(lambda x: jacobian(restrict(x)), b, *solvers)  # type: ignore[no-any-return]

    return lax.custom_root(residual, guess, lambda f, start: _newton(f, start, precondition), tangent)  # type: ignore[no-any-return]
