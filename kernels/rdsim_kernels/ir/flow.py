"""Graphs of scalar operations with loops and branches, for whole algorithms on a few numbers."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from rdsim_kernels.ir.graph import UNIFORM, Graph, Node
from rdsim_kernels.ir.stencil import Unavailable

# With more nodes than this, the C compiler would take longer than XLA.
_MOST_NODES = 30_000
# These are carried out at once on numbers, so that the counter of an unrolled loop stays known.
_FOLDED: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(operator, name)
        for name in ("add", "sub", "mul", "neg", "lt", "le", "gt", "ge", "eq", "ne")
    },
    **{"max": np.maximum, "min": np.minimum, "or": max, "and": min, "not": operator.not_, "abs": abs},
}
# Whole numbers are held as floats, for which these give the same.
_ON_WHOLE_NUMBERS = ("add", "sub", "mul", "neg", "max", "min", "select_n")


class Loop(NamedTuple):
    """The `detail` of a "while" node, whose arguments are the first values of what it carries."""

    carried: tuple[int, ...]
    condition: int
    following: tuple[int, ...]


def _flat(arrays: Sequence[np.ndarray]) -> tuple[int, ...]:
    return tuple(int(node) for array in arrays for node in array.flat)


def _shaped(nodes: Sequence[int], like: Sequence[np.ndarray]) -> list[np.ndarray]:
    parts = np.split(np.array(nodes, int), np.cumsum([array.size for array in like]))
    return [part.reshape(array.shape) for part, array in zip(parts, like, strict=False)]


class FlowGraph(Graph):
    """A "cond" node has each branch's results as its `detail`. A "part" node picks one result of a cond or a while.

    What a branch or a loop's body needs is not among a node's arguments, so that it is computed only in there.
    """

    def apply(self, operation: str, *arguments: int) -> int:
        nodes = [self.nodes[argument] for argument in arguments]
        if operation in _FOLDED and all(node.operation == "number" for node in nodes):
            return self.number(_FOLDED[operation](*(node.detail for node in nodes)))
        if operation == "select_n" and arguments[1] == arguments[2]:
            return int(arguments[1])
        if len(self.nodes) > _MOST_NODES:
            raise Unavailable(f"the program has more than {_MOST_NODES:,} operations")
        return super().apply(operation, *arguments)

    def _part(self, whole: int, place: int) -> int:
        return self._add(Node("part", (whole,), place, UNIFORM))

    def _cond(self, branches: Sequence[core.ClosedJaxpr], inputs: list[np.ndarray]) -> list[np.ndarray]:
        if (choice := self.nodes[int(inputs[0])]).operation == "number":
            return self.run(branches[int(choice.detail)], inputs[1:])
        results = [self.run(branch, inputs[1:]) for branch in branches]
        whole = self._add(Node("cond", (int(inputs[0]),), tuple(map(_flat, results)), UNIFORM))
        options = enumerate(zip(*self.nodes[whole].detail, strict=True))
        return _shaped(
            [each[0] if len(set(each)) == 1 else self._part(whole, i) for i, each in options], results[0]
        )

    def _while(self, parameters: dict[str, Any], inputs: list[np.ndarray]) -> list[np.ndarray]:
        first, second = parameters["cond_nconsts"], parameters["cond_nconsts"] + parameters["body_nconsts"]
        start, name = inputs[second:], len(self.nodes)
        carried = tuple(self.input(f"carried_{name}_{place}", UNIFORM) for place in range(len(_flat(start))))
        (condition,) = self.run(parameters["cond_jaxpr"], [*inputs[:first], *_shaped(carried, start)])
        following = self.run(parameters["body_jaxpr"], [*inputs[first:second], *_shaped(carried, start)])
        whole = self._add(
            Node("while", _flat(start), Loop(carried, int(condition), _flat(following)), UNIFORM)
        )
        return _shaped([self._part(whole, place) for place in range(len(carried))], start)

    def _unrolled(self, equation: core.JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
        """A scan that only counts, as `fori_loop` makes it."""
        body, fixed = equation.params["jaxpr"], len(inputs) - len(equation.outvars)
        shapes = [getattr(variable.aval, "shape", ()) for variable in (*equation.invars, *equation.outvars)]
        if shapes != [aval.shape for aval in (*body.in_avals, *body.out_avals)]:
            raise Unavailable("the program scans an array")
        for _ in range(equation.params["length"]):
            inputs = [*inputs[:fixed], *self.run(body, inputs)]
        return inputs[fixed:]

    def _equation(self, equation: core.JaxprEqn, inputs: list[np.ndarray]) -> Any:
        name, parameters = equation.primitive.name, equation.params
        if name == "cond":
            return self._cond(parameters["branches"], inputs)
        if name == "while":
            return self._while(parameters, inputs)
        if name == "scan":
            return self._unrolled(equation, inputs)
        if name in ("reduce_and", "reduce_or"):
            return self._reduce(name.removeprefix("reduce_"), inputs[0], parameters["axes"])
        if name == "clamp":
            return self._elementwise("min", self._elementwise("max", inputs[1], inputs[0]), inputs[2])
        given, result = (
            getattr(each[0].aval, "dtype", None)
            for each in (equation.invars or equation.outvars, equation.outvars)
        )
        if np.issubdtype(result, np.integer) and name in _ON_WHOLE_NUMBERS and len(inputs) <= 3:
            return self._elementwise(name, *inputs)
        if np.issubdtype(result, np.integer) and name == "convert_element_type":
            if not np.issubdtype(given, np.floating):
                return inputs[0]
            magnitude = self._elementwise("floor", self._elementwise("abs", inputs[0]))
            return self._elementwise("mul", self._elementwise("sign", inputs[0]), magnitude)
        return super()._equation(equation, inputs)
