"""Expressions as a graph of scalar operations whose nodes know what they vary with."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from rdsim._problem.expression.evaluate import Evaluator
from rdsim._problem.expression.functions import point_mass
from rdsim._problem.expression.nodes import Node
from rdsim_kernels.ir import graph
from rdsim_kernels.ir.graph import SPACE, STATE, TIME, UNIFORM, Graph
from rdsim_kernels.ir.stencil import Unavailable

# A further bit of `varies`, for values given cell by cell: maps and point masses. Like the state, these have no
# meaning between the cells' centres.
CELLWISE = 8
_STEPWISE = frozenset(["lt", "le", "gt", "ge", "eq", "ne", "sign", "floor", "ceil", "trunc", "is_finite"])


class _WholeGraph(Graph):
    """Takes any function. What it cannot follow becomes an "opaque" node, whose value is unknown."""

    def _node(self, operation: str, arguments: Sequence[int], detail: Any, varies: int = UNIFORM) -> int:
        arguments = tuple(map(int, arguments))
        varies = functools.reduce(int.__or__, (self.nodes[index].varies for index in arguments), varies)
        return self._add(graph.Node(operation, arguments, detail, varies))

    def apply(self, operation: str, *arguments: int) -> int:
        """Products are left as they are written, so that a source keeps its factors."""
        zero = self.number(0)
        if operation == "mul" and zero in arguments:
            return zero
        if operation == "mul" and self.number(1) in arguments:
            return int(arguments[arguments[0] == self.number(1)])
        return self._node(operation, arguments, None)

    def _table(self, equation: core.JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
        """`jnp.interp` through fixed points, which is how measured forcing usually enters."""
        if len(inputs) > 3:
            raise Unavailable("the model interpolates with options")
        knots = tuple(tuple(self._known(inputs[i], equation.invars[i]).tolist()) for i in (1, 2))
        return [np.vectorize(lambda x: self._node("interp", [x], knots), otypes=[int])(inputs[0])]

    def _branches(self, equation: core.JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
        first, *others = (self.run(branch, inputs[1:]) for branch in equation.params["branches"])
        for index, other in enumerate(others, 1):
            chosen = self.apply("ge", inputs[0].item(), self.number(index))
            first = [self._elementwise("select_n", chosen, *pair) for pair in zip(first, other, strict=True)]
        return first

    def _equation(self, equation: core.JaxprEqn, inputs: list[np.ndarray]) -> Any:
        outputs: list[Any] = [variable.aval for variable in equation.outvars]
        name, called = equation.primitive.name, equation.params.get("name")
        varying = any(self.nodes[index].operation != "number" for array in inputs for index in array.flat)
        try:
            if called == point_mass.__name__:
                return [np.array(self._node("copy", [inputs[0].item()], None, CELLWISE))]
            if called == "_interp":
                return self._table(equation, inputs)
            if name == "cond":
                return self._branches(equation, inputs)
            if name == "clamp":
                return self._elementwise("min", self._elementwise("max", inputs[1], inputs[0]), inputs[2])
            if name == "convert_element_type" and varying and outputs[0].dtype.kind in "iu":
                return self._elementwise("trunc", inputs[0])
            if name == "round":
                return self._elementwise("floor", self._elementwise("add", inputs[0], self.number(0.5)))
            if name in ("reduce_and", "reduce_or"):
                return self._reduce(name.removeprefix("reduce_"), inputs[0], equation.params["axes"])
            return super()._equation(equation, inputs)
        except Unavailable:
            sources = sorted(
                {int(index) for array in inputs for index in array.flat if self.nodes[index].varies}
            )
            unknown = self._node("opaque", sources, (called or name, len(self.nodes)))
            results = [np.full(output.shape, unknown) for output in outputs]
            return results if equation.primitive.multiple_results else results[0]

    def _constant(self, value: Any) -> np.ndarray:
        try:
            return super()._constant(value)
        except Unavailable:
            return np.full(np.shape(value), self._node("opaque", [], ("constant", len(self.nodes))))


class Traced:
    """Expressions as nodes of one graph. `outputs` has the nodes of each key of the case.

    An input's `detail` is a name, or (axis, is upper) for the position of a wall.
    """

    def __init__(self, kinds: Mapping[str, int]) -> None:
        self.graph = _WholeGraph()
        self.inputs = {name: self.graph.input(name, varies) for name, varies in kinds.items()}
        self.outputs: dict[str, list[int]] = {}

    def trace(self, function: Callable[[dict[str, Any]], Any], **replaced: int) -> Any:
        """The nodes of a function of the inputs."""

        def as_floats(values: dict[str, Any]) -> Any:
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), function(values))

        with jax.enable_x64():
            return self.graph.trace(as_floats, float, {**self.inputs, **replaced})

    @functools.cached_property
    def order(self) -> list[int]:
        """The nodes that the outputs need, in an order of evaluation."""
        return sorted(self.graph.needed(self.outputs))

    def varying_with(self, bit: int) -> list[int]:
        return [index for index in self.order if self.graph.nodes[index].varies & bit]

    @functools.cache  # noqa: B019  (Instances are cached for good themselves.)
    def stepwise(self, bit: int) -> frozenset[int]:
        """The nodes that vary with time, or with space, only by jumps."""
        found: set[int] = set()
        for index in self.varying_with(bit):
            node = self.graph.nodes[index]
            varying = [argument for argument in node.arguments if self.graph.nodes[argument].varies & bit]
            if node.operation in _STEPWISE or (varying and found.issuperset(varying)):
                found.add(index)
        return frozenset(found)

    def unfollowed(self, bit: int) -> list[str]:
        """The operations that hide how the terms vary with time, or with space."""
        nodes = (
            self.graph.nodes[index] for index in self.varying_with(bit) if index not in self.stepwise(bit)
        )
        return sorted({node.detail[0] for node in nodes if node.operation == "opaque"})


def input_kinds(
    scalars: Sequence[str], maps: Sequence[str], axes: Sequence[str], state: Sequence[str]
) -> dict[str, int]:
    groups = (scalars, UNIFORM), (maps, CELLWISE), (axes, SPACE), (state, STATE), (["t"], TIME)
    return {name: varies for names, varies in groups for name in names}


@functools.lru_cache(maxsize=64)
def trace_expressions(
    expressions: tuple[tuple[str, Node], ...], scalars: tuple[str, ...], axes: tuple[str, ...]
) -> Traced:
    """Typed expressions by key. Names other than the scalars, the axes and `t` count as given cell by cell."""
    others = frozenset().union(*(node.names for _, node in expressions)) - {*scalars, *axes, "t"}
    traced = Traced(input_kinds(scalars, sorted(others), axes, ()))
    nodes = traced.trace(lambda values: list(map(Evaluator(values, jnp), (node for _, node in expressions))))
    for (key, _), node in zip(expressions, nodes, strict=True):
        traced.outputs.setdefault(key, []).append(node)
    return traced
