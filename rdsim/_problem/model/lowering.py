"""Sorts a typed right-hand side into reaction, Δφ and divergence-form terms. What fits none becomes a field.

An expression is a linear combination of a few kinds of part, held as a dictionary from part to
coefficient. A scalar's parts are its pointwise value, its potential φ, and the parts of the flux under
its divergence. A vector's parts are gradients and Cartesian components.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, NoReturn

from rdsim._base import input_limits
from rdsim._base.errors import InputError
from rdsim._problem.expression import ONE, ZERO, Node, call, name, number
from rdsim._problem.expression.functions import JUMPS, NONLOCAL, SPATIAL
from rdsim._problem.model.base import Transport
from rdsim._problem.model.fields import PREFIX, TOTALS, Field
from rdsim._problem.model.rewriting import continued_below_zero, rewriter, without_cancellation

_VALUE, _POTENTIAL = ("value", None), ("potential", None)


class _Form(NamedTuple):
    is_vector: bool
    # Besides the two above, a flux has the keys ("gradient", g), ("component", axis), and ("along", (axis, g)) for one
    # component of a gradient. A scalar also has ("slope", (axis, g)), for a derivative with a factor outside it.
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


def _sum(terms: list[Node]) -> Node:
    return reduce(_plus, [term for term in terms if term is not ZERO] or [ZERO])


def _value(node: Node) -> _Form:
    return _Form(False, {_VALUE: node})


class Lowering:
    """Lowers the equations of one model, and collects their `fields`.

    Args:
        species: The unknowns.
        maps: The parameters that are arrays.
        coordinates: The domain's.
        directions: The number of axes. Without a domain, those that the equations mention.
        curved: In a symmetric domain, the number of directions around the radius x.
    """

    def __init__(
        self,
        species: tuple[str, ...],
        maps: Collection[str],
        coordinates: tuple[str, ...],
        directions: int,
        curved: int = 0,
    ) -> None:
        self._species, self._coordinates, self._directions, self._curved = (
            species,
            coordinates,
            directions,
            curved,
        )
        self._evolving, self._sampled = set(species), {*species, *maps}
        self._varying = self._sampled | set(coordinates)
        self._forms: dict[Node, _Form] = {}
        self._fields: dict[Field, Field] = {}
        self._guard, self._precise = continued_below_zero(species), without_cancellation(species)
        self._local = rewriter(NONLOCAL, self._as_field)
        self._key = ""

    @property
    def fields(self) -> tuple[Field, ...]:
        return tuple(self._fields.values())

    def lower(self, key: str, species: str, node: Node) -> tuple[Node, Transport]:
        self._key = key
        form = self._form(self._local(self._precise(node)))
        if form.is_vector:
            self._fail("the right-hand side is a vector. Put grad(…) inside div(…).")
        parts = self._isotropic(form).parts
        if key.startswith("constraints.") and not any(
            self._differentiates(species, *part, factor) for part, factor in parts.items()
        ):
            # It only names derivatives of others, which keep their own boundary conditions.
            return self._with_safe_roots(self._flat(form)), Transport()
        others = {part: parts.pop(part) for part in list(parts) if part[0] in ("value", "slope", "along")}
        reaction, potential = self._flat(_Form(False, others)), parts.pop(_POTENTIAL, None)
        diffusivity, taxis, drift = None, [], {}
        for (kind, target), factor in parts.items():
            if kind == "component":
                drift[target] = self._guarded(_negative(factor))
            elif not factor.names & self._varying and target.names & self._evolving:
                # ∇·(a ∇g) = Δ(a g), which has a cheaper stencil.
                potential = _plus(potential, _times(factor, target))
            elif target is name(species):
                diffusivity = self._guarded(factor)
            else:
                taxis.append((self._guarded(factor), self._guarded(target)))
        components = tuple(drift.get(axis) for axis in range(max(drift, default=-1) + 1))
        transport = Transport(potential and self._guarded(potential), diffusivity, tuple(taxis), components)
        return self._with_safe_roots(reaction), transport

    @staticmethod
    def _differentiates(species: str, kind: str, target: Any, factor: Node) -> bool:
        if kind in ("slope", "along"):
            return species in target[1].names
        return kind != "value" and species in (target if kind == "gradient" else factor).names

    def pointwise(self, key: str, node: Node) -> Node:
        """A scalar expression in terms of fields."""
        self._key = key
        return self._scalar(self._local(node), "its value")

    def _fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self._key}: {problem}")

    def _with_safe_roots(self, node: Node) -> Node:
        """An interpolated or transformed density may undershoot zero by round-off."""
        averages = [field.name for field in self.fields if field.kind in ("delay", "convolve")]
        return continued_below_zero(averages)(node) if averages else node

    def _guarded(self, node: Node) -> Node:
        return self._with_safe_roots(self._guard(node))

    def _field(self, unnamed: Field) -> Node:
        if unnamed not in self._fields:
            if len(self._fields) == input_limits.FIELDS:
                self._fail(
                    f"more than {input_limits.FIELDS} delays, integrals, noises and inner derivatives."
                )
            operand, coefficient = self._guarded(unnamed.operand), self._guarded(unnamed.coefficient)
            label = f"{PREFIX}{len(self._fields)}"
            self._fields[unnamed] = replace(
                unnamed, operand=operand, coefficient=coefficient, name=label, key=self._key
            )
            if unnamed.kind not in TOTALS:
                for names in (
                    self._sampled,
                    self._varying,
                    *[self._evolving] * bool(unnamed.names & self._evolving),
                ):
                    names.add(label)
        return name(self._fields[unnamed].name)

    def _as_field(self, node: Node) -> Node:
        if node.kind not in NONLOCAL:
            return node
        if node.kind == "white_noise":
            return self._field(Field("white_noise", label=node.value))
        if node.kind == "delay":
            operand, lag = node.arguments
            for inner in (field for field in self.fields if field.name == operand.value):
                operand, lag = inner.operand, call("+", inner.lag, lag)
            return self._field(Field("delay", operand, lag=lag))
        if node.kind == "convolve":
            kernel, operand, *outside = node.arguments
            if kernel.kind == "vector":
                parts = (
                    self._as_field(call("convolve", part, operand, *outside)) for part in kernel.arguments
                )
                return call("vector", *parts)
            operand = self._scalar(operand, "the second argument of convolve(…)")
            return self._field(Field("convolve", operand, kernel=kernel, outside=next(iter(outside), None)))
        operand = self._scalar(node.arguments[0], f"the argument of {node.kind}(…)")
        return self._field(Field("mean" if node.kind == "mean" else "integral", operand))

    def _form(self, node: Node) -> _Form:
        if not node.kinds & SPATIAL:
            return _value(node)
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
        if kind in ("*", "/"):
            return self._product(kind, *arguments)
        if kind == "dot":
            if not all(self._form(argument).is_vector for argument in arguments):
                self._fail("dot(…) takes two vectors, such as grad(u) and [1, 0], but was given a scalar.")
            return _value(self._dot(*arguments))
        if kind == "div":
            flux = self._form(arguments[0])
            if not flux.is_vector:
                self._fail("div(…) takes a vector, such as D*grad(u) or u*[1, 0], but was given a scalar.")
            return _Form(False, flux.parts)
        if kind not in SPATIAL:
            return _value(self._function(node))
        if kind == "laplace":
            return _Form(False, {_POTENTIAL: self._scalar(arguments[0], "the argument of laplace(…)")})
        if kind == "grad":
            return self._gradient(self._scalar(arguments[0], "the argument of grad(…)"))
        self._require_directions()
        dimension = len(self._coordinates)
        if kind == "vector":
            if not 1 <= len(arguments) <= 3 or dimension not in (0, len(arguments)):
                self._fail(f"a vector has {len(arguments)} components, but the domain is {dimension}D.")
            return reduce(self._add, map(self._pointing, range(len(arguments)), arguments))
        axis = "xyz".index(kind[1])
        if 0 < dimension <= axis:
            self._fail(f"{kind}(…) needs a {kind[1]} axis, but the domain is {dimension}D.")
        flux = self._pointing(axis, arguments[0])
        return self._radial_derivative(flux) if self._curved and axis == 0 else _Form(False, flux.parts)

    def _require_directions(self) -> None:
        if self._coordinates == ("patch",):
            self._fail("a network has no directions. Use laplace(…) or div(a*grad(b)).")

    def _add(self, left: _Form, right: _Form) -> _Form:
        if left.is_vector != right.is_vector:
            self._fail("a scalar is added to a vector. Write a drift as a vector: u*[v, 0] or v*u*grad(x).")
        parts = dict(left.parts)
        for part, factor in right.parts.items():
            parts[part] = _plus(parts.get(part), factor)
        return _Form(left.is_vector, parts)

    def _product(self, kind: str, left: Node, right: Node) -> _Form:
        if self._form(right).is_vector:
            if kind == "/":
                self._fail("a division by a vector. For its length, write abs(…).")
            if self._form(left).is_vector:
                return _value(self._dot(left, right))
        if kind == "*" and (self._form(right).is_vector or not left.kinds & SPATIAL):
            first = self._flat(self._form(left))
            return self._scale(self._form(right), first, lambda part: _times(first, part))
        second = self._flat(self._form(right))
        return self._scale(self._form(left), second, lambda part: call(kind, part, second))

    def _is_slope(self, part: tuple[str, Any]) -> bool:
        """Whether a scalar's part is a plain derivative. The divergence of a radial flux is more than that."""
        return part[0] == "component" and not (self._curved and part[1] == 0)

    def _scale(self, form: _Form, factor: Node, change: Callable[[Node], Node]) -> _Form:
        if form.is_vector or not factor.names & self._varying:
            return form.map(change)
        # The factor cannot go inside. Single derivatives stay apart, in case another is taken of the product.
        scaled, rest = _Form(False, {}), {}
        for part, own in form.parts.items():
            if part[0] == "slope":
                scaled = self._add(scaled, _Form(False, {part: change(own)}))
            elif self._is_slope(part):
                scaled = self._add(scaled, _Form(False, {("slope", (part[1], own)): change(ONE)}))
            else:
                rest[part] = own
        return self._add(scaled, _value(change(self._flat(_Form(False, rest))))) if rest else scaled

    def _function(self, node: Node) -> Node:
        """A function of derivatives. The magnitude of a vector is its length."""
        first = node.arguments[0]
        if self._form(first).is_vector and node.kind == "abs":
            return call("density_power", self._dot(first, first), number(0.5))
        if self._form(first).is_vector and node.kind == "^" and node.arguments[1] is number(2):
            return self._dot(first, first)
        if node.kind == "^" and first.kind == "abs" and node.arguments[1] is number(2):
            return self._scalar(call("^", first.arguments[0], node.arguments[1]), "its base")
        return call(
            node.kind, *(self._scalar(each, f"an argument of '{node.kind}'") for each in node.arguments)
        )

    def _dot(self, left: Node, right: Node) -> Node:
        self._require_directions()
        pairs = (
            [self._component(self._form(side), axis) for side in (left, right)]
            for axis in range(self._directions)
        )
        return _sum([_times(*pair) for pair in pairs if ZERO not in pair])

    def _component(self, vector: _Form, axis: int) -> Node:
        terms = []
        for (kind, target), factor in vector.parts.items():
            if kind == "gradient" or (kind == "along" and target[0] == axis):
                terms.append(_times(factor, self._slope(axis, target if kind == "gradient" else target[1])))
            elif (kind, target) == ("component", axis):
                terms.append(factor)
        return _sum(terms)

    def _pointing(self, axis: int, node: Node) -> _Form:
        """The vector that has this one component."""
        form = self._form(node)
        if form.is_vector:
            self._fail("a component of a vector, or the argument of dx(…), is itself a vector.")
        vector, rest = _Form(True, {}), {}
        for part, factor in form.parts.items():
            (kind, target), c = (
                (("slope", (part[1], factor)), ONE) if self._is_slope(part) else (part, factor)
            )
            if kind == "slope" and target[0] == axis and not self._is_exact(target[1]):
                vector = self._add(vector, _Form(True, {("along", target): c}))
            else:
                rest[part] = factor
        component = self._flat(_Form(False, rest))
        return vector if component is ZERO else _Form(True, {**vector.parts, ("component", axis): component})

    def _around_axis(self, component: Node) -> Node:
        """What the divergence of a radial flux has beyond its derivative."""
        return call("/", _times(number(self._curved), component), name("x"))

    def _radial_derivative(self, flux: _Form) -> _Form:
        parts = dict(flux.parts)
        plain = {("slope", (0, parts.pop(("component", 0)))): ONE} if ("component", 0) in parts else {}
        excess = (
            {_VALUE: _negative(self._around_axis(self._component(_Form(True, parts), 0)))} if parts else {}
        )
        return _Form(False, {**parts, **plain, **excess})

    def _isotropic(self, form: _Form) -> _Form:
        """With ∂(c ∂g) along every axis put together as ∇·(c ∇g)."""
        result = _Form(False, dict(form.parts))
        for g in dict.fromkeys(target[1] for kind, target in form.parts if kind == "along"):
            keys = [("along", (axis, g)) for axis in range(self._directions)]
            if len({result.parts.get(key) for key in keys}) == 1:
                factor, *_ = (result.parts.pop(key) for key in keys)
                flux = self._gradient(g).map(lambda part, factor=factor: _times(factor, part))  # type: ignore[misc]
                result = self._add(result, _Form(False, flux.parts))
        return result

    def _scalar(self, node: Node, role: str) -> Node:
        if (form := self._form(node)).is_vector:
            self._fail(f"{role} is a vector. Take its div(…), its length abs(…), or dot(…) with another.")
        return self._flat(form)

    def _flat(self, form: _Form) -> Node:
        """A scalar as a pointwise expression in fields."""
        terms = []
        for (kind, target), factor in self._isotropic(form).parts.items():
            if kind == "value":
                terms.append(factor)
            elif kind == "slope":
                terms.append(_times(factor, self._slope(*target)))
            elif kind == "component":
                terms += [
                    self._slope(target, factor),
                    *[self._around_axis(factor)] * (not self._is_slope((kind, target))),
                ]
            elif kind == "potential":
                terms.append(self._field(Field("spread", factor)))
            else:
                axes, g = ((), target) if kind == "gradient" else (target[:1], target[1])
                terms.append(self._field(Field("spread", g, factor, axes)))
        return _sum(terms)

    def _is_exact(self, node: Node) -> bool:
        """Smooth functions of position are differentiated exactly, so grad(x) is right on a periodic axis."""
        return not node.names & self._sampled and not node.kinds & JUMPS

    def _slope(self, axis: int, node: Node) -> Node:
        if not self._is_exact(node):
            return self._field(Field("slope", node, axes=(axis,)))
        return (
            call("partial", node, name("xyz"[axis]))
            if node.names & {*self._coordinates[axis : axis + 1]}
            else ZERO
        )

    def _gradient(self, node: Node) -> _Form:
        if not node.names & self._varying:
            return _Form(True, {})
        if self._coordinates == ("patch",) or not node.names & set(self._coordinates):
            return _Form(True, {("gradient", node): ONE})
        if self._is_exact(node):
            axes = [i for i, axis in enumerate(self._coordinates) if axis in node.names]
            return _Form(True, {("component", i): self._slope(i, node) for i in axes})
        linear = node.kind in ("+", "-", "negate")
        if linear:
            return self._form(call(node.kind, *(call("grad", argument) for argument in node.arguments)))
        if node.kind == "*":
            for factor, other in (node.arguments, node.arguments[::-1]):
                if not factor.names & self._varying:
                    return self._form(call("*", factor, call("grad", other)))
        return _Form(True, {("gradient", node): ONE})
