"""Bounds on every node of a graph while its inputs range over intervals, in NumPy or in JAX.

Two questions are put to a node. Does it stay on one smooth piece, with no jump or kink? And is it resolved,
so that a few samples tell what it does? NaN stands for a value that is unknown, and raises no objection.
"""

import functools
import math
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rdsim_kernels.ir.graph import Graph

# A sine or an exponential is resolved while its argument moves by about a quarter of a period.
_WIDEST_ARGUMENT = 1.5
# A sigmoid is resolved while it covers no more than this share of its range.
_WIDEST_SIGMOID = 0.25
# Below this, the flank of a pulse is lost in the round-off of its peak.
_NEGLIGIBLE = 1e-16
# A divisor beyond this, in any units, is an exponential that has long since shut its term off.
_VAST = 1e35
# Lower powers make no pulse of a smooth base.
_LOWEST_PEAKED_POWER = 5

# Functions of one argument rise with it, unless they are listed here or are treated apart.
_FALLING = ["neg", "acos", "erfc", "rsqrt", "not"]
_SIGMOID_RANGES = {"tanh": 2, "erf": 2, "erfc": 2, "logistic": 1, "atan": math.pi}
_ORDERINGS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
_JUMPING = frozenset([*_ORDERINGS, "eq", "ne", "sign", "floor", "ceil", "trunc"])
SWITCHING = _JUMPING | {"abs", "max", "min", "rem", "interp"}


class Interval(NamedTuple):
    """For a value that is known exactly, `low` and `high` are the same object."""

    low: Any
    high: Any

    @classmethod
    def exactly(cls, value: Any) -> "Interval":
        return cls(value, value)

    @property
    def width(self) -> Any:
        return self.high - self.low


def _function(operation: str, xp: ModuleType) -> Callable[..., Any]:
    """An operation of the graph on exact values. Truth values are the numbers 0 and 1."""
    if operation in ("erf", "erfc"):
        if xp is np:
            from scipy import special
        else:
            from jax.scipy import special  # type: ignore[no-redef]
        return getattr(special, operation)  # type: ignore[no-any-return]
    if comparison := {**_ORDERINGS, "eq": "equal", "ne": "not_equal"}.get(operation):
        return lambda a, b: getattr(xp, comparison)(a, b).astype(xp.result_type(a, b))
    composed: dict[str, Callable[..., Any]] = {
        "copy": lambda a: a,
        "not": lambda a: 1 - a,
        "rsqrt": lambda a: 1 / xp.sqrt(a),
        "logistic": lambda a: 1 / (1 + xp.exp(-a)),
        "is_finite": xp.ones_like,
        "select_n": lambda condition, no, yes: xp.where(condition != 0, yes, no),
    }
    renamed = {"sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative", "rem": "fmod"}
    renamed |= {"max": "maximum", "or": "maximum", "min": "minimum", "and": "minimum"}
    return composed.get(operation) or getattr(xp, renamed.get(operation, operation))


class Enclosure:
    """The intervals of a graph's nodes, found as they are asked for. `inputs` are by their `detail`."""

    def __init__(
        self, graph: Graph, inputs: Mapping[Any, Interval], xp: ModuleType = np, dtype: DTypeLike = float
    ) -> None:
        self._graph, self._inputs, self._xp, self._dtype = graph, inputs, xp, dtype
        self._known: dict[int, Interval] = {}

    def __getitem__(self, index: int) -> Interval:
        if index not in self._known:
            with np.errstate(all="ignore"):
                for needed in sorted(self._graph.needed([index]) - self._known.keys()):
                    self._known[needed] = self._enclose(needed)
        return self._known[index]

    def _hull(self, *values: Any) -> Interval:
        return Interval(
            functools.reduce(self._xp.minimum, values), functools.reduce(self._xp.maximum, values)
        )

    def _unless(self, condition: Any, bounds: Interval, low: Any, high: Any) -> Interval:
        return Interval(
            self._xp.where(condition, low, bounds.low), self._xp.where(condition, high, bounds.high)
        )

    def _magnitude(self, a: Interval) -> Interval:
        xp = self._xp
        return Interval(xp.maximum(xp.maximum(a.low, -a.high), 0), xp.maximum(-a.low, a.high))

    def _wave(self, a: Interval, function: Callable[[Any], Any], crest: float) -> Interval:
        """A sine or cosine, which has a crest at `crest` and a trough half a period later."""
        xp, ends = self._xp, self._hull(function(a.low), function(a.high))
        top, bottom = (
            xp.floor((a.high - at) / math.tau) > xp.floor((a.low - at) / math.tau)
            for at in (crest, crest + math.pi)
        )
        return Interval(xp.where(bottom, -1, ends.low), xp.where(top, 1, ends.high))

    def _table(self, index: int) -> list[Any]:
        return [self._xp.asarray(np.array(column), self._dtype) for column in self._graph.nodes[index].detail]

    def _enclose(self, index: int) -> Interval:
        node, xp = self._graph.nodes[index], self._xp
        if node.operation == "input":
            return self._inputs[node.detail]
        if node.operation in ("number", "opaque"):
            return Interval.exactly(
                xp.asarray(node.detail if node.operation == "number" else np.nan, self._dtype)
            )
        arguments = [self._known[argument] for argument in node.arguments]
        if node.operation == "interp":
            knots, values = self._table(index)
            function: Callable[..., Any] = lambda x: xp.interp(x, knots, values)  # noqa: E731
        else:
            function = _function(node.operation, xp)
        if all(argument.low is argument.high for argument in arguments):
            return Interval.exactly(function(*(argument.low for argument in arguments)))
        if node.operation == "select_n":
            condition, no, yes = arguments
            either = self._hull(*no, *yes)
            chosen = Interval(*(function(condition.low, *pair) for pair in zip(no, yes, strict=True)))
            return self._unless(condition.width > 0, chosen, *either)
        if len(arguments) == 1:
            return self._unary(index, function, *arguments)
        return self._binary(index, function, *arguments)

    def _unary(self, index: int, function: Callable[..., Any], a: Interval) -> Interval:
        operation, xp = self._graph.nodes[index].operation, self._xp
        if operation in (
            "sqrt",
            "log",
            "rsqrt",
        ):  # Bounds may be wider than the true range, and leave the domain.
            a = Interval(xp.maximum(a.low, 0), a.high)
        if operation in ("abs", "cosh"):
            a = self._magnitude(a)
        if operation in ("sin", "cos"):
            return self._wave(a, function, math.pi / 2 if operation == "sin" else 0)
        ends = Interval(function(a.low), function(a.high))
        if operation == "tan":
            return self._unless((a.width >= math.pi) | (ends.low > ends.high), ends, -np.inf, np.inf)
        if operation == "interp":
            values = self._table(index)[1]
            return self._unless(self.pieces(index).width > 0, self._hull(*ends), values.min(), values.max())
        return Interval(ends.high, ends.low) if operation in _FALLING else ends

    def _binary(self, index: int, function: Callable[..., Any], a: Interval, b: Interval) -> Interval:
        node, xp = self._graph.nodes[index], self._xp
        operation, holds_zero = node.operation, (b.low <= 0) & (b.high >= 0)
        if operation in ("add", "max", "min", "and", "or"):
            return Interval(function(a.low, b.low), function(a.high, b.high))
        if operation in ("sub", "gt", "ge"):
            return Interval(function(a.low, b.high), function(a.high, b.low))
        if operation in ("lt", "le"):
            return Interval(function(a.high, b.low), function(a.low, b.high))
        if operation in ("eq", "ne"):
            undecided = (a.low <= b.high) & (b.low <= a.high) & ((a.width > 0) | (b.width > 0))
            return self._unless(undecided, Interval.exactly(function(a.low, b.low)), 0, 1)
        if operation == "mul" and node.arguments[0] == node.arguments[1]:
            return Interval(*(bound * bound for bound in self._magnitude(a)))
        values = [
            function(left, right)
            for left in a[: 2 - (a.low is a.high)]
            for right in b[: 2 - (b.low is b.high)]
        ]
        corners = self._hull(*values)
        if operation == "div":
            return self._unless(holds_zero & (b.width > 0), corners, -np.inf, np.inf)
        if operation == "pow":
            return self._unless(
                (a.low < 0) & (a.high > 0), corners, *self._hull(*corners, function(0 * a.low, b.low))
            )
        if operation == "rem":
            size = self._magnitude(b).high
            return self._unless(self.pieces(index).width > 0, corners, xp.where(a.low < 0, -size, 0), size)
        if operation == "atan2":
            return self._unless((b.low <= 0) & (a.low <= 0) & (a.high >= 0), corners, -math.pi, math.pi)
        return corners

    def trigger(self, index: int) -> Any:
        """For a switching node with exact arguments, the smooth quantity whose value decides its piece."""
        node = self._graph.nodes[index]
        first, *rest = (self[argument].low for argument in node.arguments)
        return first if not rest else first / rest[0] if node.operation == "rem" else first - rest[0]

    def pieces(self, index: int) -> Interval:
        """The first and the last of the smooth pieces that a node may be on, by some numbering of them."""
        node, xp = self._graph.nodes[index], self._xp
        if node.operation not in SWITCHING - _JUMPING:
            return self[index]
        a, *rest = (self[argument] for argument in node.arguments)
        if node.operation == "interp":
            return Interval(*(xp.searchsorted(self._table(index)[0], bound) for bound in a))
        if node.operation == "rem":
            return self._hull(*(xp.round((x - xp.fmod(x, y)) / y) for x in a for y in rest[0]))
        other = rest[0] if rest else Interval(0, 0)
        return Interval(1 * (a.low >= other.high), 1 * ((a.high > other.low) | (a.low >= other.high)))

    def _spans_factor(self, a: Interval, power: Any) -> Any:
        """Whether this power of a value changes by more than a resolved exponential does."""
        size = self._magnitude(a)
        return (a.width > 0) & (size.high > size.low * self._xp.exp(_WIDEST_ARGUMENT / self._xp.abs(power)))

    def _power(self, index: int) -> tuple[int, int]:
        """A product as a whole power of its base."""
        node = self._graph.nodes[index]
        if node.operation == "mul":
            powers = {argument: self._power(argument) for argument in set(node.arguments)}
            (base, left), (other, right) = (powers[argument] for argument in node.arguments)
            if base == other:
                return base, left + right
        return index, 1

    def unresolved(self, index: int) -> Any:
        """Where a node may do more than a few samples would show. None if its operation never does."""
        node, xp = self._graph.nodes[index], self._xp
        operation, arguments = node.operation, node.arguments
        with np.errstate(all="ignore"):
            if operation in ("sin", "cos", "tan"):
                return self[arguments[0]].width > _WIDEST_ARGUMENT
            if operation in ("exp", "exp2", "expm1", "cosh", "sinh"):
                a = self[arguments[0]]
                # Outside this range it is negligible, or it has swamped whatever it is added to or divides.
                felt = (a.high > math.log(_NEGLIGIBLE)) & (a.low < -math.log(_NEGLIGIBLE))
                return (a.width > _WIDEST_ARGUMENT) & felt
            if operation in _SIGMOID_RANGES:
                return self[index].width > _WIDEST_SIGMOID * _SIGMOID_RANGES[operation]
            if operation in ("div", "rsqrt"):
                divisor = self[arguments[-1]]
                if divisor.low is divisor.high:
                    return None
                return self._spans_factor(divisor, 1) & (self._magnitude(divisor).low < _VAST)
            base, power = self._power(index)
            if operation == "pow":
                base, exponent = arguments[0], self[arguments[1]]
                peaked = (exponent.low < 0) | (exponent.low >= _LOWEST_PEAKED_POWER)
                steep = peaked & self._spans_factor(self[base], exponent.low)
                steep |= exponent.width * xp.abs(xp.log(self[base].high)) > _WIDEST_ARGUMENT
            elif power >= _LOWEST_PEAKED_POWER:
                steep = self._spans_factor(self[base], power)
            else:
                return None
            size = self._magnitude(self[index])
            return steep & (size.high > _NEGLIGIBLE) & (size.low < 1 / _NEGLIGIBLE)
