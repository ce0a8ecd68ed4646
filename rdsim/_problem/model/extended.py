"""A model with auxiliary fields or constraints, and the plain models that can be made of it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
from jax.typing import ArrayLike

from rdsim._problem.expression import ONE, ZERO, Node, call, name, number
from rdsim._problem.expression.nodes import substitution
from rdsim._problem.model.base import AbstractModel, Parameters, PointwiseModel, Terms, Transport
from rdsim._problem.model.fields import DERIVATIVES, Field


@dataclass(frozen=True)
class Extended:
    """`model` takes the `fields` as maps. The rate of a `constrained` species is the residual that it makes zero."""

    model: AbstractModel
    fields: tuple[Field, ...]
    constrained: tuple[bool, ...]
    parameters: tuple[str, ...]  # These name the case's scalars and maps.

    def of(self, *kinds: str) -> tuple[Field, ...]:
        return tuple(field for field in self.fields if field.kind in kinds)

    @cached_property
    def dependencies(self) -> Terms:
        """In place of each term, the names that it uses, which include those of fields."""
        return self.model.dependencies([*self.parameters, *(field.name for field in self.fields)])

    def used_by(self, species: int) -> frozenset[str]:
        """The names that an equation depends on, also through its fields."""
        terms = self.dependencies
        return self.behind(
            frozenset().union(*jax.tree.leaves([terms.reaction[species], terms.transport[species]]))
        )

    def behind(self, names: Iterable[str]) -> frozenset[str]:
        """These names, and all that the fields among them are computed from."""
        found = set(names)
        for field in reversed(self.fields):
            found |= field.names if field.name in found else set()
        return frozenset(found)

    def following(self, names: Iterable[str]) -> tuple[Field, ...]:
        """The fields that are among these names or are computed from any of them."""
        given = set(names)
        return tuple(field for field in self.fields if self.behind([field.name]) & given)

    @cached_property
    def transported(self) -> tuple[bool, ...]:
        """For each species, whether its equation has a spatial derivative."""
        derivatives = {field.name for field in self.of(*DERIVATIVES)}
        return tuple(
            own or bool(self.used_by(i) & derivatives) for i, own in enumerate(self.model.transported)
        )

    def _highest(self, counts: Mapping[str, int], of_transport: tuple[int, int]) -> tuple[int, ...]:
        """For each species, the largest sum of `counts` along a chain of fields, with a flux or a drift on top."""
        depth: dict[str, int] = {}

        def deepest(terms: Any) -> int:
            return max((depth.get(used, 0) for names in jax.tree.leaves(terms) for used in names), default=0)

        for field in self.fields:
            depth[field.name] = counts.get(field.kind, 0) + deepest([field.names])
        found = []
        for reaction, transport in zip(*self.dependencies, strict=True):
            fluxes = [(transport[:3], of_transport[0]), (transport.drift, of_transport[1])]
            found.append(
                max(
                    [
                        deepest([reaction]),
                        *(top + deepest(part) for part, top in fluxes if jax.tree.leaves(part)),
                    ]
                )
            )
        return tuple(found)

    @cached_property
    def orders(self) -> tuple[int, ...]:
        """For each species, a bound on the order of the derivatives in its equation."""
        return self._highest({"slope": 1, "spread": 2}, (2, 1))

    @cached_property
    def stencils(self) -> int:
        """The most stencils that are applied one after another."""
        return max(self._highest({"slope": 1, "spread": 1}, (1, 1)))

    def _closed(self, value: Callable[[Field, Node], Node]) -> AbstractModel:
        """The model with each field replaced by a function of its operand."""
        known: dict[str, Node] = {}
        for field in self.fields:
            operand = (
                field.operand if field.coefficient is ONE else call("*", field.coefficient, field.operand)
            )
            known[field.name] = value(field, substitution(known)(operand))
        return self.model.substituted(known)

    def uniform(self, masses: Mapping[str, float] | None = None) -> AbstractModel:
        """The model as it is for states that are constant in space and time, with no noise.

        Without `masses`, those of integrals and kernels are further parameters.
        """

        def value(field: Field, operand: Node) -> Node:
            if field.kind in (*DERIVATIVES, "white_noise") or operand is ZERO:
                return ZERO
            if field.kind in ("delay", "mean"):
                return operand
            return call(
                "*", name(field.mass_name) if masses is None else number(masses[field.mass_name]), operand
            )

        return self._closed(value)

    @cached_property
    def collapsed(self) -> AbstractModel:
        """With each field replaced by its operand. This means nothing, but depends on all that the true model does."""
        return self._closed(lambda field, operand: ONE if field.kind == "white_noise" else operand)

    @cached_property
    def without_noise(self) -> "Extended":
        gone: dict[str, Node] = {}
        kept = []
        for field in self.fields:
            quiet = substitution(gone)
            own = replace(field, operand=quiet(field.operand), coefficient=quiet(field.coefficient))
            if ZERO in (own.operand, own.coefficient) and own.outside in (None, ZERO):
                gone[field.name] = ZERO
            else:
                kept.append(own)
        return replace(self, model=self.model.substituted(gone), fields=tuple(kept)) if gone else self

    def continued(self, under_roots: tuple[bool, ...]) -> "Extended":
        return replace(self, model=self.model.continued(under_roots)) if any(under_roots) else self

    @property
    def unfolded(self) -> "Unfolded":
        return Unfolded(self)


@dataclass(frozen=True)
class Unfolded(PointwiseModel):
    """The fields as further species, whose terms are their operands. Its derivatives give the model's symbol."""

    extended: Extended

    @property
    def species(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.extended.model.species, *(field.name for field in self.extended.fields))

    @property
    def coordinates(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.extended.model.coordinates

    def terms(self, u: Sequence[Any], parameters: Parameters, x: Sequence[Any], t: ArrayLike) -> Terms:
        model, fields = self.extended.model, self.extended.fields
        count, evaluate = len(model.species), self.evaluator(u, parameters, x, t)
        own = model.terms(
            u[:count], {**parameters, **dict(zip(self.species[count:], u[count:], strict=True))}, x, t
        )
        reactions = [0.0 if field.kind == "spread" else evaluate(field.operand) for field in fields]
        fluxes = [
            Transport(
                taxis=((evaluate(field.coefficient), evaluate(field.operand)),) * (field.kind == "spread")
            )
            for field in fields
        ]
        return Terms((*own.reaction, *reactions), (*own.transport, *fluxes))
