"""Sorts a typed right-hand side into reaction, Δφ and divergence-form terms.

An expression is a linear combination of a few kinds of part, held as a dictionary from part to
coefficient. A scalar's parts are its pointwise value, its potential φ, and the parts of the flux under
its divergence. A vector's parts are gradients and Cartesian components.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, NoReturn

from rdsim._base.errors import InputError
from rdsim._problem.expression import ONE, ZERO, Node, call, name
from rdsim._problem.expression.functions import JUMPS, SPATIAL
from rdsim._problem.model.base import Transport
from rdsim._problem.model.rewriting import continued_below_zero, without_cancellation

_VALUE, _POTENTIAL = ("value", None), ("potential", None)


class _Form(NamedTuple):
    is_vector: bool
    # Besides the two above, keys are ("gradient", node) and ("component", axis).
    parts: dict[tuple[str, Any], Node]

    def map(self, change: Callable[[Node], Node]) -> "_Form":
        return _Form(self.is_vector, {part: change(factor) for part, factor in self.parts.items()})


def _times(a: Node, b: Node) -> Node:
    return b if a is ONE else a if b is ONE else call("*", a, b)


def _negative(node: Node) -> Node:
    return node.arguments[0] if node.kind == "negate" else call("negate", node)


def _plus(a: Node | None, b: Node) -> Node:
    if a is None:
        return b
    return call("-", a, b.arguments[0]) if b.kind == "negate" else call("+", a, b)


class Lowering:
    """`maps` are the parameters that are arrays; `coordinates` are the domain's."""

    def __init__(self, species: tuple[str, ...], maps: Collection[str], coordinates: tuple[str, ...]) -> None:
        self._species, self._coordinates = species, coordinates
        self._sampled = frozenset([*species, *maps])
        self._varying = self._sampled | set(coordinates)
        self._forms: dict[Node, _Form] = {}
        self._guard, self._precise = continued_below_zero(species), without_cancellation(species)
        self._key = ""

    def lower(self, species: str, node: Node) -> tuple[Node, Transport]:
        self._key = f"equations.{species}"
        form = self._form(self._precise(node))
        if form.is_vector:
            self._fail("the right-hand side is a vector. Put grad(…) inside div(…).")
        parts = dict(form.parts)
        reaction, potential = parts.pop(_VALUE, ZERO), parts.pop(_POTENTIAL, None)
        diffusivity, taxis, drift = None, [], {}
        for (kind, target), factor in parts.items():
            if kind == "component":
                drift[target] = self._guard(_negative(factor))
            elif not factor.names & self._varying and target.names & set(self._species):
                # ∇·(a ∇g) = Δ(a g), which has a cheaper stencil.
                potential = _plus(potential, _times(factor, target))
            elif target is name(species):
                diffusivity = self._guard(factor)
            else:
                taxis.append((self._guard(factor), self._guard(target)))
        components = tuple(drift.get(axis) for axis in range(max(drift, default=-1) + 1))
        return reaction, Transport(
            potential and self._guard(potential), diffusivity, tuple(taxis), components
        )

    def _fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self._key}: {problem}")

    def _form(self, node: Node) -> _Form:
        if not node.kinds & SPATIAL:
            return _Form(False, {_VALUE: node})
        if node not in self._forms:
            self._forms[node] = self._combine(node)
        return self._forms[node]

    def _combine(self, node: Node) -> _Form:
        kind, arguments = node.kind, node.arguments
        if kind in ("+", "-"):
            right = self._form(arguments[1])
            return self._add(self._form(arguments[0]), right if kind == "+" else right.map(_negative))
        if kind == "negate":
            return self._form(arguments[0]).map(_negative)
        if kind == "*" and not arguments[0].kinds & SPATIAL:
            return self._scale(arguments[1], arguments[0], lambda part: _times(arguments[0], part))
        if kind in ("*", "/") and not arguments[1].kinds & SPATIAL:
            return self._scale(arguments[0], arguments[1], lambda part: call(kind, part, arguments[1]))
        if kind == "div":
            flux = self._form(arguments[0])
            if not flux.is_vector:
                self._fail("div(…) takes a vector, such as D*grad(u) or u*[1, 0], but was given a scalar.")
            return _Form(False, flux.parts)
        if kind not in SPATIAL:
            self._fail(
                f"'{kind}' is applied to a spatial derivative. Derivatives enter linearly, as laplace(…) or "
                "div(a*grad(…)); products and functions of gradients are not supported."
            )
        if any(argument.kinds & SPATIAL for argument in arguments):
            self._fail(
                f"{kind}(…) contains another derivative. Use laplace(a) or div(a*grad(b)), where a and b "
                "have no derivatives; fourth-order terms are not supported."
            )
        if kind == "laplace":
            return _Form(False, {_POTENTIAL: arguments[0]})
        if kind == "grad":
            return self._gradient(arguments[0])
        if self._coordinates == ("patch",):
            self._fail("a network has no directions. Use laplace(…) or div(a*grad(b)).")
        dimension = len(self._coordinates)
        if kind == "vector":
            if not 1 <= len(arguments) <= 3 or dimension not in (0, len(arguments)):
                self._fail(f"a vector has {len(arguments)} components, but the domain is {dimension}D.")
            return _Form(
                True, {("component", i): part for i, part in enumerate(arguments) if part is not ZERO}
            )
        axis = "xyz".index(kind[1])
        if 0 < dimension <= axis:
            self._fail(f"{kind}(…) needs a {kind[1]} axis, but the domain is {dimension}D.")
        return _Form(False, {("component", axis): arguments[0]})

    def _add(self, left: _Form, right: _Form) -> _Form:
        if left.is_vector != right.is_vector:
            self._fail("a scalar is added to a vector. Write a drift as a vector: u*[v, 0] or v*u*grad(x).")
        parts = dict(left.parts)
        for part, factor in right.parts.items():
            parts[part] = _plus(parts.get(part), factor)
        return _Form(left.is_vector, parts)

    def _scale(self, node: Node, factor: Node, change: Callable[[Node], Node]) -> _Form:
        form = self._form(node)
        if not form.is_vector and (varying := factor.names & self._varying):
            self._fail(
                f"a factor that varies in space (through '{min(varying)}') multiplies a derivative from "
                "outside, which conserves no mass. Move it inside: div(D*grad(u)) for Fickian diffusion, "
                "laplace(D*u) for a random walk, dx(v*u) for drift. The first two are different models."
            )
        return form.map(change)

    def _gradient(self, node: Node) -> _Form:
        """Smooth functions of position are differentiated exactly, so grad(x) is right on a periodic axis."""
        if not node.names & self._varying:
            return _Form(True, {})
        if self._coordinates == ("patch",) or not node.names & set(self._coordinates):
            return _Form(True, {("gradient", node): ONE})
        if not node.names & self._sampled and not node.kinds & JUMPS:
            axes = [(i, axis) for i, axis in enumerate(self._coordinates) if axis in node.names]
            return _Form(True, {("component", i): call("partial", node, name(axis)) for i, axis in axes})
        linear = node.kind in ("+", "-", "negate")
        if linear:
            return self._form(call(node.kind, *(call("grad", argument) for argument in node.arguments)))
        if node.kind == "*":
            for factor, other in (node.arguments, node.arguments[::-1]):
                if not factor.names & self._varying:
                    return self._form(call("*", factor, call("grad", other)))
        return _Form(True, {("gradient", node): ONE})
