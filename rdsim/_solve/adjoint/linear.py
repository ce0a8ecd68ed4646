"""A linear map given together with its transpose, as a JAX primitive.

JAX cannot transpose a loop of unknown length, and `custom_vjp` would rule out forward mode. A tangent rule
that ends in this primitive serves `jvp`, `grad` and `vmap` of both. It has no derivative of its own, so
second derivatives are refused rather than wrong.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_primitive = Primitive("rdsim_first_derivative")
_primitive.multiple_results = True


def _apply(*operands: Any, forward: Callable, transposed: Callable, fixed: int) -> list:
    return forward(operands[:fixed], operands[fixed:])


def _shapes(*operands: Any, **parameters: Any) -> list:
    inputs = [jax.ShapeDtypeStruct(operand.shape, operand.dtype) for operand in operands]
    results = jax.eval_shape(lambda *values: _apply(*values, **parameters), *inputs)
    return [jax.core.ShapedArray(result.shape, result.dtype) for result in results]


def _transpose(cotangents: list, *operands: Any, forward: Callable, transposed: Callable, fixed: int) -> list:
    filled = map(ad.instantiate_zeros, cotangents)
    results = _primitive.bind(*operands[:fixed], *filled, forward=transposed, transposed=forward, fixed=fixed)
    wanted = map(ad.is_undefined_primal, operands[fixed:])
    return [None] * fixed + [result if keep else None for result, keep in zip(results, wanted, strict=True)]


def _batch(operands: list, axes: list, *, forward: Callable, transposed: Callable, fixed: int) -> tuple:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    vectors = [
        batching.bdim_at_front(*pair, size) for pair in zip(operands[fixed:], axes[fixed:], strict=True)
    ]
    in_axes = tuple(axes[:fixed]), 0
    maps = {"forward": jax.vmap(forward, in_axes), "transposed": jax.vmap(transposed, in_axes)}
    results = _primitive.bind(*operands[:fixed], *vectors, fixed=fixed, **maps)
    return results, [0] * len(results)


_primitive.def_impl(_apply)
_primitive.def_abstract_eval(_shapes)
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, multiple_results=True))


def linear_map(forward: Callable, transposed: Callable, point: Any, vector: Any) -> Any:
    """`forward(point, vector)`, an array that is linear in the pytree `vector`.

    `transposed(point, cotangent)` gives a pytree like `vector`. Neither may close over traced values.
    """
    (fixed, point_tree), (varied, vector_tree) = jax.tree.flatten(point), jax.tree.flatten(vector)

    def flat_forward(fixed: tuple, varied: tuple) -> list:
        return [forward(jax.tree.unflatten(point_tree, fixed), jax.tree.unflatten(vector_tree, varied))]

    def flat_transposed(fixed: tuple, cotangent: tuple) -> list:
        return jax.tree.leaves(transposed(jax.tree.unflatten(point_tree, fixed), *cotangent))

    return _primitive.bind(
        *fixed, *varied, forward=flat_forward, transposed=flat_transposed, fixed=len(fixed)
    )[0]
