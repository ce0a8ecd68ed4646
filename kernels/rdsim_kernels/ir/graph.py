"""Traced JAX functions of one cell, as a graph of scalar operations.

Small arrays inside a function are unrolled: a jaxpr variable becomes a NumPy array of node numbers.
Truth values are the numbers 0 and 1.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import DTypeLike

from rdsim_kernels.ir.stencil import Unavailable

# These bits say what a value varies with.
UNIFORM, TIME, SPACE, STATE = 0, 1, 2, 4

_LIBM = [
    *["sqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p", "floor", "ceil", "erf", "erfc", "sin", "cos"],
    *["tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh", "acosh", "atanh"],
]
LIBRARY_CALLS = frozenset(["pow", "rem", "atan2", "logistic", *_LIBM]) - {"sqrt", "floor", "ceil"}
_SLOW = {"div", "rsqrt", "pow", "logistic", *_LIBM}
_SIGNS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
OPERATIONS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "copy": "{0}",  # It hides a value from the rules that rearrange products.
    "multiply_add": "MULTIPLY_ADD({0}, {1}, {2})",
    "multiply_subtract": "MULTIPLY_ADD(-{0}, {1}, {2})",
    "abs": "MATH(fabs)({0})",
    "sign": "{0} > 0 ? (real)1 : {0} < 0 ? (real)-1 : {0}",
    "max": "({0} > {1}) | ({0} != {0}) ? {0} : {1}",
    "min": "({0} < {1}) | ({0} != {0}) ? {0} : {1}",
    "select_n": "{0} != 0 ? {2} : {1}",
    "pow": "MATH(pow)({0}, {1})",
    "rem": "MATH(fmod)({0}, {1})",
    "atan2": "MATH(atan2)({0}, {1})",
    "rsqrt": "1 / MATH(sqrt)({0})",
    "logistic": "1 / (1 + MATH(exp)(-{0}))",
    "is_finite": "{0} - {0} == 0 ? (real)1 : (real)0",
    "and": "{0} * {1}",
    "or": "{0} + {1} > 0 ? (real)1 : (real)0",
    "not": "1 - {0}",
    **{name: f"{{0}} {sign} {{1}} ? (real)1 : (real)0" for name, sign in _SIGNS.items()},
    **{name: f"MATH({name})({{0}})" for name in _LIBM},
}
_ON_NUMBERS: dict[str, Callable[..., Any]] = {  # For these, JAX would want truth values.
    "select_n": lambda condition, no, yes: jnp.where(condition != 0, yes, no),
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b > 0,
    "not": lambda a: 1 - a,
}
# Moving node numbers about is the same operation as moving values. JAX would compile a program for each move.
_MOVES: dict[str, Callable[..., Any]] = {
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "unstack": lambda whole, axis, **_: list(np.moveaxis(whole, axis, 0)),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "split": lambda whole, sizes, axis, **_: np.split(whole, np.cumsum(sizes)[:-1], axis),
    "slice": lambda whole, start_indices, limit_indices, strides, **_: whole[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * whole.ndim))
    ],
    "squeeze": lambda whole, dimensions, **_: whole.squeeze(tuple(dimensions)),
    "reshape": lambda whole, new_sizes, dimensions, **_: whole.transpose(
        dimensions or range(whole.ndim)
    ).reshape(new_sizes),
    "transpose": lambda whole, permutation, **_: whole.transpose(permutation),
    "optimization_barrier": lambda *parts: parts,
    "rev": lambda whole, dimensions, **_: np.flip(whole, tuple(dimensions)),
}
# The rarer moves are left to JAX. These of their arguments are indices.
_INDEXED: dict[str, Sequence[int]] = {
    "pad": [],
    "gather": [1],
    "scatter": [1],
    "dynamic_slice": range(1, 9),
    "dynamic_update_slice": range(2, 9),
}
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call")


class Node(NamedTuple):
    operation: str  # It is "number", "input" or a key of OPERATIONS.
    arguments: tuple[int, ...]
    detail: Any  # This is the number, or the input's slot.
    varies: int


class Graph:
    """Nodes are numbered in an order of evaluation, and equal nodes are one."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}

    def _add(self, node: Node) -> int:
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]

    def number(self, value: Any) -> int:
        return self._add(Node("number", (), float(value), UNIFORM))

    def input(self, slot: str, varies: int) -> int:
        return self._add(Node("input", (), slot, varies))

    def apply(self, operation: str, *arguments: int) -> int:
        arguments = tuple(map(int, arguments))
        zero, one = self.number(0), self.number(1)
        varies = [self.nodes[argument].varies for argument in arguments]
        if operation in ("add", "mul"):
            neutral = zero if operation == "add" else one
            if neutral in arguments:
                return arguments[arguments[0] == neutral]
            if zero in arguments:
                return zero
        if operation == "sub" and arguments[1] == zero:
            return arguments[0]
        if operation == "select_n" and arguments[0] in (zero, one):
            return arguments[1 + (arguments[0] == one)]
        if operation == "neg" and varies[0] & STATE:
            return self.apply("mul", self.number(-1), arguments[0])
        if operation == "div" and varies[0] & STATE and not varies[1] & STATE:
            # The reciprocal is taken once, outside the loop over cells.
            return self.apply("mul", arguments[0], self.apply("div", one, arguments[1]))
        if operation in ("add", "sub") and all(kind & STATE for kind in varies):
            merged = self._collect(operation, *arguments)
            if merged is not None:
                return merged
        if operation in ("mul", "div") and any(kind & STATE for kind in varies):
            # Constant factors are gathered in front, where they merge and then fuse with an addition.
            (scale, rest), (other_scale, other_rest) = map(self.split, arguments)
            scale = scale if other_scale == one else self.apply(operation, scale, other_scale)
            if operation == "mul" and one in (rest, other_rest):
                rest = other_rest if rest == one else rest
            else:
                rest = self._plain(operation, rest, other_rest)
            return rest if scale == one else self._plain("mul", scale, rest)
        return self._plain(operation, *arguments)

    def _plain(self, operation: str, *arguments: int) -> int:
        if operation in ("add", "mul"):
            arguments = tuple(sorted(arguments, key=lambda index: (self.nodes[index].varies, index)))
        varies = reduce(int.__or__, (self.nodes[argument].varies for argument in arguments))
        return self._add(Node(operation, arguments, None, varies))

    def _collect(self, operation: str, left: int, right: int) -> int | None:
        """Saves a product: a x ± a y is a (x ± y), and a (x ± b y) ± c y is a x ± (a b ± c) y. Else None."""
        (a, inner), (c, y) = self.split(left), self.split(right)
        if a == c != self.number(1):
            return self.apply("mul", a, self.apply(operation, inner, y))
        node = self.nodes[inner]
        if node.operation not in ("add", "sub") or self.split(node.arguments[1])[1] != y:
            return None
        ab = self.apply("mul", a, self.split(node.arguments[1])[0])
        factor = self.apply("add" if operation == node.operation else "sub", ab, c)
        return self.apply(
            node.operation, self.apply("mul", a, node.arguments[0]), self.apply("mul", factor, y)
        )

    def split(self, index: int) -> tuple[int, int]:
        """A value as a factor that is the same in all cells, times the rest."""
        node = self.nodes[index]
        if node.varies < SPACE:
            return index, self.number(1)
        if node.operation == "mul" and node.varies & STATE and self.nodes[node.arguments[0]].varies < SPACE:
            return node.arguments[0], node.arguments[1]
        return self.number(1), index

    def _terms(self, whole: int, factor: int) -> list[tuple[int, int]]:
        """`factor` times a sum, as products of a constant and the rest. Bracketed sums are left whole."""
        index, node, terms = whole, self.nodes[whole], []
        while node.operation in ("add", "sub") and node.varies & STATE:
            index, last = node.arguments
            if node.operation == "add" and self.nodes[last].operation in ("add", "sub"):
                index, last = last, index
            terms.append((self.apply("neg", factor) if node.operation == "sub" else factor, last))
            node = self.nodes[index]
        parts = [(sign, *self.split(term)) for sign, term in reversed([*terms, (factor, index)])]
        # With a bare term no product is saved, and kept whole, u − v stays exact.
        if any(scale == self.number(1) for _, scale, _ in parts):
            parts = [(factor, *self.split(whole))]
        return [(self.apply("mul", sign, scale), rest) for sign, scale, rest in parts]

    def terms(self, index: int) -> list[tuple[int, int]]:
        """A value as a sum of products of a constant and the rest. Under a mask, each rest is masked."""
        node, zero = self.nodes[index], self.number(0)
        if node.operation == "select_n" and node.arguments[1] == zero:
            condition, _, inner = node.arguments
            return [
                (scale, self.apply("select_n", condition, zero, rest)) for scale, rest in self.terms(inner)
            ]
        return [term for term in self._terms(index, self.number(1)) if term[0] != zero]

    def accumulate(self, start: int, factor: int, index: int) -> int:
        """start + factor·node, in one instruction a term. Terms that wait for a slow operation come last."""
        node = self.nodes[index]
        if node.operation == "select_n" and node.arguments[1] == self.number(0):  # A mask gives this form.
            condition, _, inner = node.arguments
            return self.apply("select_n", condition, start, self.accumulate(start, factor, inner))
        for scale, rest in sorted(self._terms(index, factor), key=lambda term: bool(self.slow([term[1]]))):
            if start == self.number(0):
                start = self.apply("mul", scale, rest)
            elif scale != self.number(0):
                start = self._plain("multiply_add", scale, rest, start)
        return start

    def trace(self, function: Callable[..., Any], dtype: DTypeLike, *arguments: Any) -> Any:
        """Applies a function of scalars to pytrees of nodes, and gives its result as a pytree of nodes."""
        with jax.enable_x64():
            scalars = jax.tree.map(lambda _: jax.ShapeDtypeStruct((), dtype), arguments)
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(*scalars)
            results = self.run(traced, [np.array(node) for node in jax.tree.leaves(arguments)])
        return jax.tree.unflatten(jax.tree.structure(shapes), [int(result) for result in results])

    def needed(self, outputs: Any) -> set[int]:
        needed, pending = set(), jax.tree.leaves(outputs)
        while pending:
            if (index := pending.pop()) not in needed:
                needed.add(index)
                pending += self.nodes[index].arguments
        return needed

    def operations(self, outputs: Sequence[int]) -> int:
        """How many must be carried out, for each cell at each stage, to get these nodes."""
        nodes = (self.nodes[index] for index in self.needed(outputs))
        return sum(bool(node.arguments and node.varies & STATE) for node in nodes)

    def slow(self, outputs: Sequence[int]) -> set[str]:
        """The divisions, roots and library functions among those operations."""
        nodes = (self.nodes[index] for index in self.needed(outputs))
        return {node.operation for node in nodes if node.varies > SPACE} & _SLOW

    def frontier(self, outputs: Sequence[int], chosen: Callable[[int], bool]) -> list[int]:
        """The chosen nodes that `outputs` need other than through another chosen one."""
        seen, found, pending = set(), [], list(outputs)
        while pending:
            if (index := pending.pop()) in seen:
                continue
            seen.add(index)
            if chosen(index):
                found.append(index)
            else:
                pending += self.nodes[index].arguments
        return sorted(found)

    def substitute(self, outputs: Sequence[int], replacements: Mapping[int, int]) -> list[int]:
        known = dict(replacements)
        for index in sorted(self.needed(outputs) - known.keys()):
            node = self.nodes[index]
            arguments = tuple(known[argument] for argument in node.arguments)
            known[index] = index if arguments == node.arguments else self.apply(node.operation, *arguments)
        return [known[index] for index in outputs]

    def evaluate(self, outputs: Any, inputs: Mapping[int, Any]) -> Any:
        """Runs the graph in JAX, elementwise on `inputs` (by node), which have one shape and type."""
        known, like = dict(inputs), next(iter(inputs.values()))
        for index in sorted(self.needed(outputs) - known.keys()):
            node = self.nodes[index]
            if node.operation == "number":
                known[index] = jnp.full_like(like, node.detail)
            else:
                function = _ON_NUMBERS.get(node.operation) or getattr(jax.lax, node.operation)
                known[index] = function(*(known[argument] for argument in node.arguments)).astype(like.dtype)
        return jax.tree.map(known.get, outputs)

    def _constant(self, value: Any) -> np.ndarray:
        if np.size(value) > 4096 or np.iscomplexobj(value):
            raise Unavailable("the model holds a large or complex constant")
        return np.vectorize(self.number, otypes=[int])(np.asarray(value, float))

    def _known(self, nodes: np.ndarray, variable: Any) -> np.ndarray:
        if any(self.nodes[node].operation != "number" for node in nodes.flat):
            raise Unavailable("the model computes with integers or indices that vary")
        values = [self.nodes[node].detail for node in nodes.flat]
        return np.array(values).reshape(nodes.shape).astype(variable.aval.dtype)

    def run(self, closed: core.ClosedJaxpr, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Applies a jaxpr to arrays of nodes."""
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        known.update(zip(jaxpr.constvars, map(self._constant, closed.consts), strict=True))

        def read(variable: Any) -> np.ndarray:
            return self._constant(variable.val) if isinstance(variable, core.Literal) else known[variable]

        for equation in (each for each in jaxpr.eqns if each.outvars):
            results = self._equation(equation, [read(variable) for variable in equation.invars])
            results = results if equation.primitive.multiple_results else [results]
            known.update(zip(equation.outvars, map(np.asarray, results), strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _elementwise(self, operation: str, *inputs: Any) -> np.ndarray:
        if not any(map(np.ndim, inputs)):
            return np.array(self.apply(operation, *map(int, inputs)))
        return np.vectorize(lambda *nodes: self.apply(operation, *nodes), otypes=[int])(*inputs)

    def _reduce(self, operation: str, nodes: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        moved = np.moveaxis(nodes, axes, range(len(axes)))
        terms = moved.reshape(-1, *moved.shape[len(axes) :])
        return reduce(lambda total, term: self._elementwise(operation, total, term), terms)

    def _power(self, base: np.ndarray, exponent: int) -> np.ndarray:
        if exponent < 0:
            return self._elementwise("div", self.number(1), self._power(base, -exponent))
        if exponent < 2:
            return base if exponent else np.full_like(base, self.number(1))
        root = self._power(base, exponent // 2)
        return self._elementwise("mul", self._elementwise("mul", root, root), self._power(base, exponent % 2))

    def _contract(self, left: np.ndarray, right: np.ndarray, dimensions: Any) -> np.ndarray:
        (left_axes, right_axes), (batch, _) = dimensions
        if batch:
            raise Unavailable("the model uses a batched matrix product")
        count = len(left_axes)
        left, right = np.moveaxis(left, left_axes, range(count)), np.moveaxis(right, right_axes, range(count))
        left_free, right_free = tuple(range(count, left.ndim)), (..., *[None] * (right.ndim - count))
        products = self._elementwise("mul", left[right_free], np.expand_dims(right, left_free))
        return self._reduce("add", products, range(count))

    def _equation(self, equation: core.JaxprEqn, inputs: list[np.ndarray]) -> Any:
        name, parameters = equation.primitive.name, equation.params
        result: Any = equation.outvars[0].aval
        name = "add" if name == "add_any" else name
        if name in _CALLS:
            return self.run(parameters.get("jaxpr") or parameters["call_jaxpr"], inputs)
        if name == "broadcast_in_dim":
            added = [axis for axis in range(result.ndim) if axis not in parameters["broadcast_dimensions"]]
            return np.broadcast_to(np.expand_dims(inputs[0], added), result.shape)
        if name in _MOVES:
            return _MOVES[name](*inputs, **parameters)
        if name in _INDEXED:
            indices = _INDEXED[name]
            pairs = enumerate(zip(inputs, equation.invars, strict=True))
            operands = [
                self._known(*pair) if i in indices else pair[0].astype(np.float32) for i, pair in pairs
            ]
            moved = _bind(equation, operands)
            if any(np.isnan(part).any() for part in jax.tree.leaves(moved)):
                raise Unavailable("the model indexes out of bounds")
            return jax.tree.map(lambda part: part.astype(int), moved)
        if name in ("copy", "stop_gradient") or (name == "convert_element_type" and result.dtype.kind == "f"):
            return inputs[0]
        if name == "convert_element_type" and result.dtype.kind == "b":
            return self._elementwise("ne", inputs[0], self.number(0))
        if name == "iota" or result.dtype.kind in "iu":
            operands = [self._known(*pair) for pair in zip(inputs, equation.invars, strict=True)]
            if not equation.primitive.multiple_results:
                return self._constant(_bind(equation, operands))
        if name in ("integer_pow", "square"):
            return self._power(inputs[0], parameters.get("y", 2))
        if name in _REDUCTIONS:
            return self._reduce(_REDUCTIONS[name], inputs[0], parameters["axes"])
        if name == "dot_general":
            return self._contract(inputs[0], inputs[1], parameters["dimension_numbers"])
        if name not in OPERATIONS or len(inputs) > 3 or result.dtype.kind not in "fb":
            raise Unavailable(f"the model uses the operation '{name}'")
        return self._elementwise(name, *inputs)


def _bind(equation: core.JaxprEqn, operands: list[np.ndarray]) -> Any:
    with jax.ensure_compile_time_eval():
        return jax.tree.map(np.asarray, equation.primitive.bind(*operands, **equation.params))
