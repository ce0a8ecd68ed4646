"""The signs by which a species is known not to be a density."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import jax
import numpy as np

from rdsim._problem.case.case import Case
from rdsim._problem.model import AbstractModel, TypedModel
from rdsim._solve.densities.fields import signed_by_fields
from rdsim._solve.densities.samples import DECADES, REMEMBERED, ROUNDING, SAMPLES, Ranges, Samples
from rdsim._solve.densities.start import lowest_initial_values
from rdsim._solve.initial import equilibrium_names


def find_densities(
    case: Case, lowest: Sequence[float] | np.ndarray | None = None, ranges: Ranges | None = None
) -> tuple[bool, ...]:
    """For each species, whether it is a density.

    A list declared in the case always wins. Otherwise a species is a density unless it plainly changes sign:

    - it starts negative somewhere, or a wall or an event gives it a negative value;
    - it has derivatives above second order, or its own past drives it below zero;
    - other species alone carry it, as they do the velocity of a wave;
    - where it is zero, a forcing or the other species can drive it both down and up.

    What can only drive it down is a drain, such as a harvest. That leaves it a density, so that a run warns
    when it is overdrawn. Species that start from NAME_eq have no sign of their own, and are also signed if
    the equations look like a normal form; see `_with_normal_form_variables`.

    `lowest` is the least initial value of each species, from a caller that has it. Without it the initial
    state is examined, with no warning or error if it cannot be built. `ranges` gives (low, high) for the
    parameters that a study varies.
    """
    if case.densities is not None:
        return tuple(name in case.densities for name in case.species)
    everyone = frozenset(range(len(case.species)))
    lowest = lowest_initial_values(case) if lowest is None else lowest
    signed = frozenset(i for i in everyone if lowest[i] < 0) | signed_by_fields(case)
    if signed != everyone:
        samples = Samples(case, ranges or {})
        with np.errstate(all="ignore"):
            signed |= _negative_at_walls(samples) | _carried_by_others(case.all_terms)
            unproved = (i for i in everyone - signed if samples.may_fall(i, signed))
            signed |= {i for i in unproved if _takes_both_signs(samples.forcing(i))}
            signed = _with_driven_species(samples, signed)
            if candidates := _without_own_start(case) - signed:
                signed = _with_normal_form_variables(samples, candidates, signed)
    return tuple(i not in signed for i in sorted(everyone))


def _is_negative(values: np.ndarray) -> bool:
    """Whether any value is below zero by more than rounding."""
    finite = values[np.isfinite(values)]
    return bool(finite.min(initial=0) < -ROUNDING * finite.max(initial=0))


def _takes_both_signs(values: np.ndarray) -> bool:
    return bool(values.any()) and _is_negative(values) and _is_negative(-values)


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two rates differ by more than rounding anywhere that both are finite."""
    return bool((np.abs(one - other) > ROUNDING * (np.abs(one) + np.abs(other))).any())


def _negative_at_walls(samples: Samples) -> frozenset[int]:
    fixed = (wall for wall in samples.case.walls if wall.kind == "value")
    return frozenset(wall.species for wall in fixed if _is_negative(samples.at_wall(wall)))


@lru_cache(maxsize=REMEMBERED)
def _carried_by_others(model: AbstractModel) -> frozenset[int]:
    """The species whose flux depends on other species but not on themselves, as in v_t = Δu."""
    if not isinstance(model, TypedModel):
        return frozenset()
    carried = set()
    for i, transport in enumerate(model.nodes.transport):
        names = frozenset().union(*(node.names for node in jax.tree.leaves(transport)))
        if transport.diffusivity is None and model.species[i] not in names and names & set(model.species):
            carried.add(i)
    return frozenset(carried)


def _negative_at_events(samples: Samples, signed: frozenset[int]) -> frozenset[int]:
    """The species that an event sets to a negative value, or whose sign it flips.

    An event that only takes something away, such as u = u − 5, is a drain.
    """
    found = set()
    for event in samples.case.events:
        for i, node in event.assignments:
            for u in (samples.state(signed), samples.state(zero=samples.everyone)):
                small, large = (
                    samples.evaluate(node, [*u[:i], np.full(SAMPLES, 10.0**power), *u[i + 1 :]])
                    for power in (-DECADES, DECADES)
                )
                if samples.case.species[i] in node.names:
                    negative = bool(((large < small) & (small < 0)).any())
                elif node.names.isdisjoint(samples.case.species):
                    negative = _is_negative(small)
                else:
                    # Values that follow other species span all decades, so the largest is no measure of rounding.
                    negative = bool((small < 0).any())
                if negative:
                    found.add(i)
    return frozenset(found)


def _grown(species: frozenset[int], additions: Callable[[frozenset[int]], Iterable[int]]) -> frozenset[int]:
    """The set after `additions` have been made until there are no new ones."""
    while (larger := species.union(additions(species))) != species:
        species = larger
    return species


def _with_driven_species(samples: Samples, signed: frozenset[int]) -> frozenset[int]:
    """`signed`, with the species that events make negative, and those that others drive both ways from zero.

    In x' = y, y' = −x each variable changes sign because the other does. So all species that can be driven
    down are first supposed to be signed, and then those that still cannot be driven up are dropped again.
    """

    def driven_down(known: frozenset[int]) -> list[int]:
        return [
            i for i in samples.everyone - known if samples.may_fall(i, known) and samples.pushes(i, known)[0]
        ]

    def additions(known: frozenset[int]) -> frozenset[int]:
        supposed = _grown(known, driven_down)
        while dropped := {i for i in supposed - known if not all(samples.pushes(i, supposed))}:
            supposed -= dropped
        return supposed | _negative_at_events(samples, supposed)

    return _grown(signed, additions)


def _without_own_start(case: Case) -> frozenset[int]:
    """The species that start from their equilibrium, by default or because the case says so."""
    used = equilibrium_names(case)
    return frozenset(
        i
        for i, name in enumerate(case.species)
        if f"{name}_eq" in used and f"{name}_eq" in getattr(case.initial[name], "names", ())
    )


def _has_mirror_symmetry(samples: Samples, species: int) -> bool:
    """Whether the species reacts, and the reactions stay the same when it changes sign, as r·x − x³ does."""
    u = samples.state()
    u[species] = -u[species]
    for i in (species, *samples.everyone - {species}):
        rate, mirrored = samples.rate(i), samples.reaction(i, u)
        if _differ(-rate if i == species else rate, mirrored) or (np.isnan(mirrored) > np.isnan(rate)).any():
            return False
    return bool(samples.rate(species).any())


def _interacts_per_capita(samples: Samples, species: int, signed: frozenset[int]) -> bool:
    """Whether densities act on this species only while it is present, as predators do on their prey."""
    return not _differ(samples.rate(species, zero=[species]), samples.forcing(species)) and _differ(
        samples.rate(species), samples.rate(species, zero=samples.everyone - signed - {species})
    )


def _is_normal_form_variable(samples: Samples, species: int, signed: frozenset[int]) -> bool:
    """Whether zero is no natural bound of this species, in equations that have no interacting populations."""
    others, forcing = samples.everyone - {species}, samples.forcing(species)
    rate, at_zero = samples.rate(species), samples.rate(species, zero=[species])
    # It is driven below zero, as in x' = −1 + x², or fed by signed variables, as in z' = x² + y² − z.
    if _is_negative(forcing) or samples.pushes(species, signed)[0]:
        return True
    if _differ(at_zero, samples.rate(species, zero=signed | {species})):
        return True
    # It stands alone, and may have negative equilibria: x' = 1 − x² does, but the supply x' = 1 − x does not.
    if not _differ(rate, samples.rate(species, zero=others)):
        below = samples.rate(species, [species], others)[samples.state([species])[species] < 0]
        return bool(forcing.any() and (below < forcing.min() * (1 - ROUNDING)).any())
    # It is the position in a second-order equation, x' = y, y' = g(x, y).
    return not _differ(rate, at_zero) and any(
        not samples.rate(species, zero=[j]).any()
        and _differ(samples.rate(j, zero=[j]), samples.rate(j, zero=[j, species]))
        for j in others
    )


def _with_normal_form_variables(
    samples: Samples, candidates: frozenset[int], signed: frozenset[int]
) -> frozenset[int]:
    """`signed`, with the `candidates` that look like variables of a normal form, and all that those drive."""
    if mirrored := {i for i in candidates if _has_mirror_symmetry(samples, i)}:
        signed = _with_driven_species(samples, signed | mirrored)
    if any(_interacts_per_capita(samples, i, signed) for i in samples.everyone - signed):
        return signed

    def additions(known: frozenset[int]) -> frozenset[int]:
        found = {i for i in candidates - known if _is_normal_form_variable(samples, i, known)}
        return _with_driven_species(samples, known | found) if found else known

    return _grown(signed, additions)
