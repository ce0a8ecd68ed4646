"""Which arguments each result of a JAX function depends on, read off its trace."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np


def _sliced(array: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray:
    strides = parameters["strides"] or [1] * array.ndim
    return array[tuple(map(slice, parameters["start_indices"], parameters["limit_indices"], strides))]


def _rearranged(operation: str, arrays: list[np.ndarray], parameters: Mapping[str, Any], shape: Any) -> Any:
    """The results of the operations that pack and unpack species, and None for any other."""
    match operation:
        case "stack":
            return [np.stack(arrays, parameters["axis"])]
        case "unstack":
            moved = np.moveaxis(arrays[0], parameters["axis"], 0)
            return [moved[index, ...] for index in range(len(moved))]
        case "concatenate":
            return [np.concatenate(arrays, parameters["dimension"])]
        case "slice":
            return [_sliced(arrays[0], parameters)]
        case "squeeze" | "broadcast_in_dim" | "convert_element_type" if arrays[0].size == np.prod(shape):
            return [arrays[0].reshape(shape)]
        case "add" | "sub" | "mul" | "div" | "neg":
            return [np.broadcast_to(np.asarray(arrays[0] | arrays[-1], object), shape)]
    return None


def sources(function: Callable[..., Any], names: Sequence[str]) -> Any:
    """In place of each result of a function of numbers, the names of those that it may depend on."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*[1.0] * len(names))
    known = {
        id(given): np.full((), frozenset([name]))
        for name, given in zip(names, traced.jaxpr.invars, strict=True)
    }

    def entries(variable: Any) -> np.ndarray:
        return known.get(id(variable), np.full(variable.aval.shape, frozenset()))

    def union(variables: Sequence[Any]) -> frozenset[str]:
        return frozenset().union(*(entry for variable in variables for entry in entries(variable).flat))

    for equation in traced.jaxpr.eqns:
        sizes: list[Any] = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
        arguments = list(map(entries, equation.invars))
        results = sizes and _rearranged(equation.primitive.name, arguments, equation.params, sizes[0])
        mixed = results or [np.full(size, union(equation.invars)) for size in sizes]
        known.update(zip(map(id, equation.outvars), mixed, strict=True))
    found = [union([variable]) for variable in traced.jaxpr.outvars]
    return jax.tree.unflatten(jax.tree.structure(shapes), found)
