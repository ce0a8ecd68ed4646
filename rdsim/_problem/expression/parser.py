"""Tokens to nodes, by precedence climbing."""

import math
from collections.abc import Callable, Collection
from functools import reduce
from typing import NoReturn

from rdsim._base import input_limits
from rdsim._base.errors import InputError, nearest
from rdsim._problem.expression.evaluate import evaluate
from rdsim._problem.expression.functions import ARITY, COMPARISONS, NOT_POINTWISE, SYNONYMS
from rdsim._problem.expression.nodes import ZERO, Node, call, make, name, number, substitution
from rdsim._problem.expression.point import AxisCells, bound_names, point_on_grid, point_on_network
from rdsim._problem.expression.tokens import Token, normalise, tokenise

_OR, _AND, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 8)
_PRECEDENCE = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(COMPARISONS, _COMPARE),
    "+": _SUM,
    "-": _SUM,
    "*": _PRODUCT,
    "/": _PRODUCT,
    "^": _POWER,
}
_PREFIXES = {"∇": "grad", "∇·": "div", "∇²": "laplace", "√": "sqrt"}
_STRAY_HINTS = {
    "=": "Give the right-hand side only; the key names the species.",
    "%": "Write mod(a, b).",
    "{": "Group with round brackets.",
    "\\": "LaTeX is not read; write plain names, such as alpha or α.",
}
_RUN = 16  # Sums are chained in runs of this many terms, so that a long sum is not a deep one.


def _is_shifted_time(node: Node) -> bool:
    """Whether the node is t, plus or minus terms that do not depend on it."""
    if node.kind not in ("+", "-"):
        return node is name("t")
    left, right = node.arguments
    return _is_shifted_time(left) and "t" not in right.names


class Parser:
    """Parses one expression. `resolve` turns a declared name into its node."""

    def __init__(
        self,
        key: str,
        text: str,
        declared: Collection[str],
        coordinates: tuple[str, ...],
        cells: tuple[AxisCells, ...],
        resolve: Callable[[str], Node],
        species: Collection[str] = (),
    ) -> None:
        if len(text) > input_limits.EXPRESSION_LENGTH:
            raise InputError(
                f"{key}: the expression has {len(text):,} characters; the limit is "
                f"{input_limits.EXPRESSION_LENGTH:,}. Move parts of it to [definitions]."
            )
        self._key, self._text = key, normalise(text)
        self._declared, self._coordinates, self._resolve = declared, coordinates, resolve
        self._cells, self._tokens = cells, tokenise(self._text)
        self._species, self._index, self._nesting = species, 0, 0

    def mentions(self) -> list[str]:
        """Every name that the text may refer to."""
        found = [token.text for token in self._tokens if token.kind == "name"]
        if "point" in found and "point" not in self._declared:
            found += [bound for axis in self._coordinates for bound in bound_names(axis)]
        return found + [text[1:] for text in found if text[0] == "Δ" and text not in self._declared]

    def parse(self) -> Node:
        node = self._expression(_OR)
        if self._next.kind != "end":
            self._unexpected("an operator")
        return node

    @property
    def _next(self) -> Token:
        return self._tokens[self._index]

    def _take(self) -> Token:
        self._index += 1
        return self._tokens[self._index - 1]

    def _fail(self, problem: str, token: Token, remedy: str = "") -> NoReturn:
        start, stop = max(token.position - 40, 0), token.position + 40
        excerpt = (
            "…" * (start > 0) + " ".join(self._text[start:stop].split()) + "…" * (stop < len(self._text))
        )
        place = f"at character {token.position + 1} of {excerpt!r}"
        raise InputError(f"{self._key}: {problem} {place}. {remedy}".rstrip())

    def _unexpected(self, expected: str) -> NoReturn:
        token, before = self._next, self._tokens[self._index - 1].text
        if token.kind == "stray":
            self._fail(f"unexpected character {token.text!r}", token, _STRAY_HINTS.get(token.text, ""))
        if token.kind == "end":
            self._fail(f"the expression ends where {expected} was expected,", token)
        if expected != "a value" and (token.kind in ("name", "number") or token.text in ("(", *_PREFIXES)):
            remedy = f"Multiplication is always written out: {before}*{token.text}."
            self._fail(f"no operator between '{before}' and '{token.text}'", token, remedy)
        remedy = "Decimals take a point: 0.5." if token.text == "," and before.isdigit() else ""
        self._fail(f"found '{token.text}' where {expected} was expected,", token, remedy)

    def _expect(self, sign: str) -> None:
        if self._next.text != sign:
            self._unexpected(f"'{sign}'")
        self._take()

    def _check_depth(self, depth: int) -> None:
        if depth > input_limits.EXPRESSION_DEPTH:
            self._fail(f"nesting deeper than the limit of {input_limits.EXPRESSION_DEPTH} levels", self._next)

    def _expression(self, lowest: int) -> Node:
        self._nesting += 1
        self._check_depth(self._nesting)
        left = self._operand()
        while (level := _PRECEDENCE.get(self._next.text, 0)) >= lowest:
            if level == _SUM:
                left = self._sum(left)
            elif level == _COMPARE:
                left = self._comparisons(left)
            elif level == _POWER:
                left = self._power(self._take(), left, self._expression(_SIGN))
            else:
                left = call(self._take().text, left, self._expression(level + 1))
            self._check_depth(left.depth)
        self._check_depth(left.depth)
        self._nesting -= 1
        return left

    def _sum(self, first: Node) -> Node:
        runs, count = [first], 1
        while self._next.text in ("+", "-"):
            sign, term = self._take().text, self._expression(_PRODUCT)
            if count % _RUN:
                runs[-1] = call(sign, runs[-1], term)
            else:
                runs.append(term if sign == "+" else call("negate", term))
            count += 1
        return reduce(lambda total, run: call("+", total, run), runs)

    def _comparisons(self, left: Node) -> Node:
        """a < b < c means a < b and b < c, as on paper."""
        links = []
        while self._next.text in COMPARISONS:
            sign, right = self._take().text, self._expression(_SUM)
            links.append(call(sign, left, right))
            left = right
        return reduce(lambda both, link: call("and", both, link), links)

    def _power(self, token: Token, base: Node, exponent: Node) -> Node:
        if not exponent.names and not exponent.kinds & NOT_POINTWISE:
            value = evaluate(exponent, {})
            if not abs(value) <= input_limits.EXPONENT:
                self._fail(f"the exponent {value:g} is beyond the limit of ±{input_limits.EXPONENT}", token)
        return call("^", base, exponent)

    def _operand(self) -> Node:
        if self._next.kind not in ("name", "number") and self._next.text not in (*"+-([", *_PREFIXES):
            self._unexpected("a value")
        token = self._take()
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                self._fail("a number too large for floating point", token)
            return number(float(token.text))
        if token.kind == "name":
            return self._named(token)
        if token.text == "(":
            inner = self._expression(_OR)
            self._expect(")")
            return inner
        if token.text == "[":
            return call("vector", *self._list("]"))
        operand = self._expression(_SIGN)
        return operand if token.text == "+" else call(_PREFIXES.get(token.text, "negate"), operand)

    def _list(self, closing: str) -> list[Node]:
        items = [] if self._next.text == closing else [self._expression(_OR)]
        while self._next.text == ",":
            self._take()
            items.append(self._expression(_OR))
        self._expect(closing)
        return items

    def _named(self, token: Token) -> Node:
        text = token.text
        if text in self._declared:
            node = self._resolve(text)
            at_a_time = [other.text for other in self._tokens[self._index : self._index + 2]] == ["(", "t"]
            changes = text != "t" and not node.names.isdisjoint([*self._species, "t"])
            return self._earlier(token, node) if at_a_time and changes else node
        if text in ("pi", "π"):
            return number(math.pi)
        if text == "not":
            return call("not", self._expression(_COMPARE))
        if self._next.text == "(":
            return self._function(token)
        if text == "Δ":
            return call("laplace", self._expression(_SIGN))
        if text[0] == "Δ" and text[1:] in self._declared:
            if self._next.text == "^":
                self._fail(f"a power of '{text}' is ambiguous", token, f"Write Δ({text[1:]}^2).")
            return call("laplace", self._resolve(text[1:]))
        self._fail(f"unknown name '{text[:80]}'", token, self._advice(text))

    def _earlier(self, token: Token, node: Node) -> Node:
        """A species, or a definition, at the time in the brackets that follow."""
        self._take()
        time = self._expression(_OR)
        self._expect(")")
        if not _is_shifted_time(time):
            remedy = f"Write a constant delay as {token.text}(t - tau), and a product as {token.text}*(…)."
            self._fail("the time in brackets is not t less a delay,", token, remedy)
        if "white_noise" in node.kinds:
            self._fail("white noise has no past,", token, "Delay a species that the noise drives.")
        if time is name("t"):
            return node
        lag = call("negate", substitution({"t": ZERO})(time))
        earlier = {species: call("delay", name(species), lag) for species in self._species}
        return substitution({**earlier, "t": time})(node)

    def _advice(self, text: str) -> str:
        if text in ARITY:
            return f"It is a function, {text}(…); to use it as a quantity, declare it in [parameters]."
        if text in ("x", "y", "z"):
            return "The domain has no such coordinate here. Add it to [domain], or declare a parameter."
        for cut in range(1, min(len(text), input_limits.NAME_LENGTH)):
            if text[:cut] in self._declared and (text[cut:] in self._declared or text[cut] == "Δ"):
                return f"Multiplication is always written out: did you mean {text[:cut]}*{text[cut:]}?"
        visible = [other for other in self._declared if " " not in other]
        return f"{nearest(text, visible)} A missing parameter needs a value in [parameters]."

    def _function(self, token: Token) -> Node:
        function = SYNONYMS.get(token.text, token.text)
        if function not in ARITY:
            self._fail(f"unknown function '{function[:80]}'", token, nearest(function, ARITY))
        self._take()
        arguments = self._list(")")
        fewest, most = ARITY[function]
        if not fewest <= len(arguments) <= most:
            wanted = f"{fewest}" if fewest == most else f"{fewest} to {most}"
            self._fail(f"{function}() takes {wanted} argument(s), not {len(arguments)},", token)
        if function == "pow":
            return self._power(token, *arguments)
        if function in ("noise", "white_noise"):
            # Each call is its own random field. No user's name can contain a space.
            calls_before = sum(other.text == function for other in self._tokens[: self._index])
            label = f"noise {self._key} {calls_before}"
            return name(label) if function == "noise" else make(function, label)
        if function == "radius":
            axes = [axis for axis in self._coordinates if axis != "patch"]
            if not axes:
                self._fail("radius() needs a [domain]", token)
            squares = [call("*", name(axis), name(axis)) for axis in axes]
            return call("sqrt", reduce(lambda total, square: call("+", total, square), squares))
        return self._point(token, arguments) if function == "point" else call(function, *arguments)

    def _point(self, token: Token, place: list[Node]) -> Node:
        if len(place) != len(self._coordinates):
            remedy = f"Give a value for each of: {', '.join(self._coordinates)}."
            if not self._coordinates:
                self._fail("point() needs a [domain] or a [network]", token)
            self._fail(f"point() has {len(place)} argument(s)", token, remedy)
        if any(at.kinds & NOT_POINTWISE or at.names & set(self._coordinates) for at in place):
            self._fail("the place of a point() cannot depend on the coordinates,", token)
        if not self._cells:
            return point_on_network(*place)
        bounds = [list(map(self._resolve, bound_names(axis))) for axis in self._coordinates]
        return point_on_grid(self._cells, bounds, place)
