"""Which species are densities, that is, should not go below zero. Every command asks `find_densities`."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import jax
import numpy as np

from rdsim._base.errors import InputError, collect_warnings
from rdsim._problem.case.case import Case
from rdsim._problem.case.values import read_data
from rdsim._problem.expression import Node, evaluate
from rdsim._problem.geometry import Grid, Wall
from rdsim._problem.model import AbstractModel, Parameters, TypedModel
from rdsim._solve.equilibria import reference_equilibrium
from rdsim._solve.initial import equilibrium_names, initial_fields, typical_parameters

Ranges = Mapping[str, tuple[float, float]]

# Species are sampled from 1e-30 to 1e30, which covers moles per litre as well as molecules per cubic metre.
_DECADES = 30
# Neighbouring samples of a species then differ by a third, and NumPy takes about a microsecond an operation.
_SAMPLES = 512
# Half the samples of a range crowd towards its low end, over this many decades, to see early transients.
_RANGE_DECADES = 6
# A number this small beside the terms that it came from is taken as a rounded zero, as sin(π) is.
_ROUNDING = 1e-12
# On a larger grid, initial formulas are evaluated on a coarser one, so that an array takes at most 2 MB.
_FORMULA_CELLS = 2**18
# A file can only be read whole. On a larger grid, where it would take over 32 MB, it is left unread.
_FILE_CELLS = 2**22
# What follows from the formulas alone is kept for the next member of a sweep. This many answers cover every
# species of a large model.
_REMEMBERED = 256


def find_densities(
    case: Case, lowest: Sequence[float] | np.ndarray | None = None, ranges: Ranges | None = None
) -> tuple[bool, ...]:
    """For each species, whether it is a density.

    A list declared in the case always wins. Otherwise a species is a density unless it plainly changes sign:

    - it starts negative somewhere, or a wall or an event gives it a negative value;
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
    lowest = _lowest_initial_values(case) if lowest is None else lowest
    signed = frozenset(i for i in everyone if lowest[i] < 0)
    if signed != everyone:
        samples = _Samples(case, ranges or {})
        with np.errstate(all="ignore"):
            signed |= _negative_at_walls(samples) | _carried_by_others(case.model)
            unproved = (i for i in everyone - signed if samples.may_fall(i, signed))
            signed |= {i for i in unproved if _takes_both_signs(samples.forcing(i))}
            signed = _with_driven_species(samples, signed)
            if candidates := _without_own_start(case) - signed:
                signed = _with_normal_form_variables(samples, candidates, signed)
    return tuple(i not in signed for i in sorted(everyone))


@cache
def _fractions(stream: int) -> np.ndarray:
    """Points that cover [0, 1] evenly, with both ends, in an order that differs from stream to stream."""
    generator = np.random.default_rng(stream)
    # The jitter keeps the points from all falling on the zeros of a periodic forcing.
    inner = (np.arange(_SAMPLES - 2) + generator.random(_SAMPLES - 2)) / (_SAMPLES - 2)
    return generator.permutation(np.append(inner, [0, 1]))


@cache
def _range_fractions(stream: int) -> np.ndarray:
    """Points of [0, 1], of which half are spread evenly and half geometrically."""
    doubled = 2 * _fractions(stream)
    return np.where(doubled <= 1, doubled, 10 ** (_RANGE_DECADES * (doubled - 2)))


@cache
def _magnitudes(species: int) -> tuple[np.ndarray, np.ndarray]:
    """Positive samples of a species, and the same samples with random signs."""
    positive = 10 ** (_DECADES * (2 * _fractions(species) - 1))
    return positive, positive * np.random.default_rng([species, 1]).choice([-1, 1], _SAMPLES)


@partial(jax.jit, static_argnums=0)
def _coded_reactions(model: AbstractModel, u: Any, parameters: Parameters, x: Any, t: Any) -> Any:
    return model.terms(tuple(u), parameters, x, t).reaction


@lru_cache(maxsize=_REMEMBERED)
def _may_be_negative(expression: Node, zero: str, positive: frozenset[str]) -> bool:
    """False if the rules of signs prove the expression non-negative. Other names may have either sign.

    The proof holds for most population models at any values of their parameters, and spares them the sampling.
    """

    @cache
    def signs(node: Node) -> frozenset[int]:
        """Those of −1 and 1 that the node can take. It may always be zero."""
        if node.kind == "number":
            return frozenset([1 if node.value > 0 else -1] if node.value else [])
        if node.kind == "name":
            return frozenset([] if node.value == zero else [1] if node.value in positive else [-1, 1])
        first, last = signs(node.arguments[0]), signs(node.arguments[-1])
        if node.kind == "+":
            return first | last
        if node.kind in ("-", "negate"):
            return frozenset(-sign for sign in last).union(first if node.kind == "-" else ())
        if node.kind == "*" or (node.kind == "/" and last):
            return frozenset(one * other for one in first for other in last)
        if node.kind == "^" and -1 not in first:
            return first if node.arguments[1].kind == "number" and last == {1} else frozenset([1])
        return frozenset([1] if node.kind in ("exp", "sqrt", "abs") else [-1, 1])

    return -1 in signs(expression)


class _Samples:
    """A case's expressions at a fixed sample of states, times, places and values of the varied parameters.

    Species are given by their indices, and every result has the shape [sample].
    """

    def __init__(self, case: Case, ranges: Ranges) -> None:
        self.case, self.everyone = case, frozenset(range(len(case.species)))
        self._ranges = ranges
        least = {**case.parameters, **{name: low for name, (low, _) in ranges.items()}}
        self._positive = frozenset([*case.species, *(name for name, value in least.items() if value >= 0)])
        self._spatial = frozenset([*case.maps, *case.domain.axes])
        self._rates: dict[tuple, np.ndarray] = {}
        self._pushes: dict[tuple, tuple[bool, bool]] = {}

    @cached_property
    def _values(self) -> dict[str, Any]:
        """The scalar parameters and `t`."""
        case, values = self.case, dict[str, Any](self.case.parameters)
        spans = {"t": (case.times[0], case.times[-1]), **self._ranges}
        # The first streams of random numbers belong to the species, the next to the axes, and then these.
        first = len(case.species) + len(case.domain.shape)
        for stream, (name, (low, high)) in enumerate(spans.items(), first):
            values[name] = low + (high - low) * _range_fractions(stream)
        return values

    def _values_in(self, cells: Sequence[np.ndarray]) -> dict[str, Any]:
        """Parameters, maps, coordinates and `t`, given the samples' cell indices along each axis."""
        domain, coordinates = self.case.domain, [index.astype(float) for index in cells]
        if isinstance(domain, Grid):
            sides = zip(domain.extent(self._values), coordinates, domain.shape, strict=True)
            coordinates = [low + (index + 0.5) * (high - low) / count for (low, high), index, count in sides]
        maps = {name: array[tuple(cells)] for name, array in self.case.maps.items()}
        return {**self._values, **maps, **dict(zip(domain.axes, coordinates, strict=True))}

    def _even_cells(self) -> list[np.ndarray]:
        axes = enumerate(self.case.domain.shape, len(self.everyone))
        return [np.rint(_fractions(stream) * (count - 1)).astype(int) for stream, count in axes]

    @cached_property
    def _interior(self) -> dict[str, Any]:
        case, cells = self.case, self._even_cells()
        if not cells:
            return self._values
        if case.maps or case.mask is not None:
            flat = np.ravel_multi_index(cells, case.domain.shape)
            # A map may differ from zero in a few cells only, which even samples would miss.
            extremes = [index for array in case.maps.values() for index in (array.argmin(), array.argmax())]
            flat[: len(extremes)] = extremes[:_SAMPLES]
            if case.mask is not None:
                inside = flat[case.mask.flat[flat]]
                flat = np.resize(np.append(inside, case.mask.argmax()), _SAMPLES)
            cells = list(np.unravel_index(flat, case.domain.shape))
        return self._values_in(cells)

    def at_wall(self, wall: Wall) -> np.ndarray:
        """The expression of a wall that holds a fixed value."""
        grid, values = self.case.domain, self._values
        if wall.expression.names & self._spatial and isinstance(grid, Grid):
            cells = self._even_cells()
            cells[wall.axis] = np.full(_SAMPLES, wall.upper * (grid.shape[wall.axis] - 1))
            values = self._values_in(cells)
            values[grid.axes[wall.axis]] = grid.extent(values)[wall.axis][wall.upper]
        return np.asarray(evaluate(wall.expression, values))

    def state(self, signed: Iterable[int] = (), zero: Iterable[int] = ()) -> list[np.ndarray]:
        """Samples in which some species take either sign, some are zero, and the rest are positive."""
        u = [_magnitudes(i)[0] for i in range(len(self.everyone))]
        for i in signed:
            u[i] = _magnitudes(i)[1]
        nothing = np.zeros(_SAMPLES)
        for i in zero:
            u[i] = nothing
        return u

    def evaluate(self, node: Node, u: Sequence[np.ndarray]) -> np.ndarray:
        values = self._interior if node.names & self._spatial else self._values
        result = evaluate(node, {**values, **dict(zip(self.case.species, u, strict=True))})
        return result if getattr(result, "ndim", 0) else np.full(_SAMPLES, result)

    def reaction(self, species: int, u: Sequence[np.ndarray]) -> np.ndarray:
        model = self.case.model
        if isinstance(model, TypedModel):
            return self.evaluate(model.nodes.reaction[species], u)
        parameters = {name: self._interior[name] for name in self.case.values}
        x = [self._interior[axis] for axis in model.coordinates]
        with jax.enable_x64():
            return np.asarray(_coded_reactions(model, np.stack(u), parameters, x, self._values["t"])[species])

    def rate(self, species: int, signed: Iterable[int] = (), zero: Iterable[int] = ()) -> np.ndarray:
        """The reaction of one species at `state(signed, zero)`, remembered."""
        absent = frozenset(zero)
        key = (species, frozenset(signed) - absent, absent)
        if key not in self._rates:
            self._rates[key] = self.reaction(species, self.state(*key[1:]))
        return self._rates[key]

    def may_fall(self, species: int, signed: frozenset[int]) -> bool:
        """False if the formula alone shows that the reaction is never negative where the species is zero."""
        model, names = self.case.model, self.case.species
        return not isinstance(model, TypedModel) or _may_be_negative(
            model.nodes.reaction[species], names[species], self._positive - {names[i] for i in signed}
        )

    def forcing(self, species: int) -> np.ndarray:
        """The reaction of one species with all species at zero. Where that is undefined, there is none."""
        rate = self.rate(species, zero=self.everyone)
        return np.where(np.isfinite(rate), rate, 0)

    @cached_property
    def _ceilings(self) -> list[float]:
        """For each species, the largest sample at which it can still grow. Infinite if it never grows."""
        return [float(u[self.rate(i) > 0].max(initial=0)) or math.inf for i, u in enumerate(self.state())]

    def pushes(self, species: int, signed: frozenset[int]) -> tuple[bool, bool]:
        """Whether other species can drive this one down from zero, and up, beyond what its forcing does."""
        key = (species, signed - {species})
        if key not in self._pushes:
            self._pushes[key] = self._find_pushes(*key)
        return self._pushes[key]

    def _find_pushes(self, species: int, signed: frozenset[int]) -> tuple[bool, bool]:
        rate, forcing = self.rate(species, signed, [species]), self.forcing(species)
        margin = _ROUNDING * np.abs(forcing)
        floor = np.minimum(forcing, 0) - margin
        if down := (rate < floor).any():
            # A factor such as 1 − v/M does not turn negative if v limits itself to less than M.
            u = self.state(signed, [species])
            capped = [u[i] if i in signed else np.minimum(u[i], top) for i, top in enumerate(self._ceilings)]
            down = (self.reaction(species, capped) < floor).any()
        return bool(down), bool((rate > np.maximum(forcing, 0) + margin).any())


def _is_negative(values: np.ndarray) -> bool:
    """Whether any value is below zero by more than rounding."""
    finite = values[np.isfinite(values)]
    return bool(finite.min(initial=0) < -_ROUNDING * finite.max(initial=0))


def _takes_both_signs(values: np.ndarray) -> bool:
    return bool(values.any()) and _is_negative(values) and _is_negative(-values)


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two rates differ by more than rounding anywhere that both are finite."""
    return bool((np.abs(one - other) > _ROUNDING * (np.abs(one) + np.abs(other))).any())


def _negative_at_walls(samples: _Samples) -> frozenset[int]:
    fixed = (wall for wall in samples.case.walls if wall.kind == "value")
    return frozenset(wall.species for wall in fixed if _is_negative(samples.at_wall(wall)))


@lru_cache(maxsize=_REMEMBERED)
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


def _negative_at_events(samples: _Samples, signed: frozenset[int]) -> frozenset[int]:
    """The species that an event sets to a negative value, or whose sign it flips.

    An event that only takes something away, such as u = u − 5, is a drain.
    """
    found = set()
    for event in samples.case.events:
        for i, node in event.assignments:
            for u in (samples.state(signed), samples.state(zero=samples.everyone)):
                small, large = (
                    samples.evaluate(node, [*u[:i], np.full(_SAMPLES, 10.0**power), *u[i + 1 :]])
                    for power in (-_DECADES, _DECADES)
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


def _with_driven_species(samples: _Samples, signed: frozenset[int]) -> frozenset[int]:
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


def _has_mirror_symmetry(samples: _Samples, species: int) -> bool:
    """Whether the species reacts, and the reactions stay the same when it changes sign, as r·x − x³ does."""
    u = samples.state()
    u[species] = -u[species]
    for i in (species, *samples.everyone - {species}):
        rate, mirrored = samples.rate(i), samples.reaction(i, u)
        if _differ(-rate if i == species else rate, mirrored) or (np.isnan(mirrored) > np.isnan(rate)).any():
            return False
    return bool(samples.rate(species).any())


def _interacts_per_capita(samples: _Samples, species: int, signed: frozenset[int]) -> bool:
    """Whether densities act on this species only while it is present, as predators do on their prey."""
    return not _differ(samples.rate(species, zero=[species]), samples.forcing(species)) and _differ(
        samples.rate(species), samples.rate(species, zero=samples.everyone - signed - {species})
    )


def _is_normal_form_variable(samples: _Samples, species: int, signed: frozenset[int]) -> bool:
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
        return bool(forcing.any() and (below < forcing.min() * (1 - _ROUNDING)).any())
    # It is the position in a second-order equation, x' = y, y' = g(x, y).
    return not _differ(rate, at_zero) and any(
        not samples.rate(species, zero=[j]).any()
        and _differ(samples.rate(j, zero=[j]), samples.rate(j, zero=[j, species]))
        for j in others
    )


def _with_normal_form_variables(
    samples: _Samples, candidates: frozenset[int], signed: frozenset[int]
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


def _coarsened(case: Case) -> tuple[Case, Any]:
    """A stand-in for the case with few enough cells, and the index that picks those from the case's arrays."""
    coarse, domain = copy.copy(case), case.domain
    if not isinstance(domain, Grid) or math.prod(domain.shape) <= _FORMULA_CELLS:
        return coarse, ...
    shape = list(domain.shape)
    while math.prod(shape) > _FORMULA_CELLS:
        shape[shape.index(max(shape))] //= 2
    sides = zip(shape, domain.shape, strict=True)
    index = np.ix_(*(((np.arange(few) + 0.5) * (many / few)).astype(int) for few, many in sides))
    coarse.domain = replace(domain, shape=tuple(shape))
    coarse.maps = {name: array[index] for name, array in case.maps.items()}
    coarse.mask = None if case.mask is None else case.mask[index]
    return coarse, index


def _least(field: np.ndarray, mask: np.ndarray | None) -> float:
    """The least value inside the mask, if it is negative, and otherwise zero. NaN is passed over."""
    return float(np.fmin.reduce(field, axis=None, initial=0, where=True if mask is None else mask))


def _lowest_initial_values(case: Case) -> list[float]:
    """The least initial value of each species where that is known to be negative, and otherwise zero."""
    lowest = dict.fromkeys(case.species, 0.0)
    given = [name for name in case.species if name not in case.defaulted]
    if not given:
        return list(lowest.values())
    coarse, index = _coarsened(case)
    coarse.initial = dict(case.initial)
    # Whatever cannot be found stands as NaN, so that the species which do not need it are still judged.
    unknown = np.full(coarse.domain.shape, np.nan)
    equilibrium = np.full(len(case.species), np.nan)
    # A run reports what is wrong with [initial]. Other studies may have no use for it, and must not fail.
    with collect_warnings([]), np.errstate(all="ignore"):
        for name, source in case.initial.items():
            if not isinstance(source, Node):
                coarse.initial[name] = unknown
                if isinstance(source, np.ndarray) or math.prod(case.domain.shape) <= _FILE_CELLS:
                    with suppress(InputError):
                        field = read_data(f"initial.{name}", source, case.domain)
                        lowest[name], coarse.initial[name] = _least(field, case.mask), field[index]

        names = equilibrium_names(case)
        used = frozenset().union(*(getattr(case.initial[name], "names", ()) for name in given))
        if used & {*names, *case.defaulted}:
            with suppress(InputError):
                equilibrium = reference_equilibrium(case.model, typical_parameters(coarse))
        named = dict(zip((f"{name}_eq" for name in case.species), equilibrium, strict=True))
        with suppress(InputError):
            fields = initial_fields(coarse, coarse.values | {name: named[name] for name in names})
            for name, field in zip(case.species, fields, strict=True):
                lowest[name] = min(lowest[name], _least(field, coarse.mask))
    return list(lowest.values())
