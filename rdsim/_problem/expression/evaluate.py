"""Nodes to values, in NumPy or in JAX."""

from collections.abc import Mapping
from contextlib import nullcontext
from types import ModuleType
from typing import Any

import numpy as np

from rdsim._problem.expression.functions import IMPLEMENTATIONS
from rdsim._problem.expression.nodes import Node


class Evaluator:
    """Evaluates nodes elementwise on `values`, each shared sub-expression once.

    Sub-expressions of numbers alone stay Python floats, so they never change the precision of a result.
    """

    def __init__(self, values: Mapping[str, Any], xp: ModuleType = np) -> None:
        self._values, self._xp = values, xp
        self._known: dict[Node, Any] = {}

    def __call__(self, node: Node) -> Any:
        if node not in self._known:
            with np.errstate(all="ignore"):
                self._known[node] = self._compute(node)
        return self._known[node]

    def _compute(self, node: Node) -> Any:
        if node.kind == "number":
            return node.value
        if node.kind == "name":
            return self._values[node.value]
        if node.kind == "partial":
            return self._partial(*node.arguments)
        arguments = [self(argument) for argument in node.arguments]
        if node.kind == "coded":
            return node.value(self._xp, *arguments)
        if not node.names:
            return float(IMPLEMENTATIONS[node.kind](np, *arguments))
        if node.kind == "^" and not node.arguments[1].names and arguments[1].is_integer():
            # An integer power is a few products, and has a derivative at negative bases.
            power = int(arguments[1]) if self._xp is not np and abs(arguments[1]) < 2**30 else arguments[1]
            return self._xp.power(arguments[0], power)
        return IMPLEMENTATIONS[node.kind](self._xp, *arguments)

    def _partial(self, node: Node, coordinate: Node) -> Any:
        import jax
        import jax.numpy as jnp

        def along(position: Any) -> Any:
            return Evaluator({**self._values, coordinate.value: position}, jnp)(node)

        with jax.enable_x64() if self._xp is np else nullcontext():
            position = 1.0 * jnp.asarray(self._values[coordinate.value])
            return self._xp.asarray(jax.jvp(along, (position,), (jnp.ones_like(position),))[1])


def evaluate(node: Node, values: Mapping[str, Any], xp: ModuleType = np) -> Any:
    return Evaluator(values, xp)(node)
