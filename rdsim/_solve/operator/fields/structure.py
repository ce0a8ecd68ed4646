"""What the form of a model with fields allows: quicker ways to step it, and to solve its constraints."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import jax

from rdsim._problem.expression.traced import Traced, input_kinds
from rdsim._problem.model.extended import Extended
from rdsim._problem.model.fields import DERIVATIVES
from rdsim_kernels.ir.graph import STATE


class Structure(NamedTuple):
    semilinear: bool  # All derivatives enter linearly, with constant coefficients.
    constant_stiffness: bool  # At least the inner second derivatives do.
    coupled: bool  # Some species is moved by the derivatives of another.
    local_constraints: bool  # The constraints hold no derivative of what they determine.
    linear_constraints: bool  # They are linear in that, with constant coefficients and no other fields.
    order: int  # This bounds the order of the derivatives, once the constraints are solved.


def _differentiated(extended: Extended, species: int) -> frozenset[str]:
    """The names of which an equation takes derivatives."""
    inner = (field.name for field in extended.of(*DERIVATIVES) if field.name in extended.used_by(species))
    return extended.behind(frozenset(inner).union(*jax.tree.leaves(extended.dependencies.transport[species])))


@lru_cache(maxsize=64)
def structure_of(extended: Extended, maps: tuple[str, ...]) -> Structure:
    model, count = extended.unfolded, len(extended.model.species)
    scalars = [name for name in extended.parameters if name not in maps]
    traced = Traced(input_kinds(scalars, maps, model.coordinates, model.species))

    def linearised(values: dict[str, Any]) -> tuple:
        u, x = ([values[name] for name in names] for names in (model.species, model.coordinates))
        return tuple(model.linearise(u, {name: values[name] for name in extended.parameters}, x, values["t"]))

    terms, derivatives, diffusion = traced.trace(linearised)

    def varies(entries: Any) -> int:
        return max((traced.graph.nodes[index].varies for index in jax.tree.leaves(entries)), default=0)

    def is_constant(rows: Iterable[int], columns: Iterable[int]) -> bool:
        return not varies([(derivatives[j].reaction[i], diffusion[j][i]) for j in columns for i in rows])

    def factors(rows: Iterable[int]) -> Any:
        return [(terms.transport[i].diffusivity, [c for c, _ in terms.transport[i].taxis]) for i in rows]

    everything = range(len(model.species))
    spreads = [index for index, field in enumerate(extended.fields, count) if field.kind == "spread"]
    differentiated = [_differentiated(extended, species) for species in range(count)]
    others = {field.name for field in extended.fields if field.kind != "spread"}
    constant_stiffness = is_constant(everything, spreads) and not varies(factors(spreads))
    semilinear = (
        constant_stiffness
        and not (any(extended.constrained) or any(part.drift for part in terms.transport))
        and not (varies(diffusion) or varies(factors(everything)) or varies(terms.transport) & ~STATE)
        and not any(names & others for names in differentiated)
        and not any(field.name in others for field in extended.following(model.species[i] for i in spreads))
    )
    rows = [index for index, is_so in enumerate(extended.constrained) if is_so]
    unknown = {model.species[index] for index in rows}
    through_fields = any(
        field.name in extended.used_by(i) for field in extended.following(unknown) for i in rows
    )
    local = not any(differentiated[index] & unknown for index in rows)
    linear = is_constant(rows, rows) and not (
        through_fields or varies(factors(rows)) or any(terms.transport[i].drift for i in rows)
    )
    inner = max((extended.orders[index] for index in rows), default=0) * local
    orders = [
        own + inner * bool(names & unknown)
        for own, names in zip(extended.orders, differentiated, strict=True)
    ]
    coupled = any(
        names & {*model.species[:count]} - {model.species[i]} for i, names in enumerate(differentiated)
    )
    return Structure(semilinear, constant_stiffness, coupled, local, linear, max(orders))
