"""The signs of a case's expressions, proved from their formulas or seen at a fixed sample of states."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from rdsim._problem.case.case import Case
from rdsim._problem.expression import Node, evaluate
from rdsim._problem.geometry import EDGE, MaskedGrid, Wall
from rdsim._problem.model import AbstractModel, Parameters, TypedModel

Ranges = Mapping[str, tuple[float, float]]

# Species are sampled from 1e-30 to 1e30, which covers moles per litre as well as molecules per cubic metre.
DECADES = 30
# Neighbouring samples of a species then differ by a third, and NumPy takes about a microsecond an operation.
SAMPLES = 512
# Half the samples of a range crowd towards its low end, over this many decades, to see early transients.
_RANGE_DECADES = 6
# A number this small beside the terms that it came from is taken as a rounded zero, as sin(π) is.
ROUNDING = 1e-12
# What follows from the formulas alone is kept for the next member of a sweep. This many answers cover every
# species of a large model.
REMEMBERED = 256


@cache
def _fractions(stream: int) -> np.ndarray:
    """Points that cover [0, 1] evenly, with both ends, in an order that differs from stream to stream."""
    generator = np.random.default_rng(stream)
    # The jitter keeps the points from all falling on the zeros of a periodic forcing.
    inner = (np.arange(SAMPLES - 2) + generator.random(SAMPLES - 2)) / (SAMPLES - 2)
    return generator.permutation(np.append(inner, [0, 1]))


@cache
def _range_fractions(stream: int) -> np.ndarray:
    """Points of [0, 1], of which half are spread evenly and half geometrically."""
    doubled = 2 * _fractions(stream)
    return np.where(doubled <= 1, doubled, 10 ** (_RANGE_DECADES * (doubled - 2)))


@cache
def _magnitudes(species: int) -> tuple[np.ndarray, np.ndarray]:
    """Positive samples of a species, and the same samples with random signs."""
    positive = 10 ** (DECADES * (2 * _fractions(species) - 1))
    return positive, positive * np.random.default_rng([species, 1]).choice([-1, 1], SAMPLES)


@partial(jax.jit, static_argnums=0)
def _coded_reactions(model: AbstractModel, u: Any, parameters: Parameters, x: Any, t: ArrayLike) -> Any:
    return model.terms(tuple(u), parameters, x, t).reaction


@lru_cache(maxsize=REMEMBERED)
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


class Samples:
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
        domain = self.case.domain
        coordinates = domain.positions(cells, self._values)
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
            flat[: len(extremes)] = extremes[:SAMPLES]
            if case.mask is not None:
                inside = flat[case.mask.flat[flat]]
                flat = np.resize(np.append(inside, case.mask.argmax()), SAMPLES)
            cells = list(np.unravel_index(flat, case.domain.shape))
        return self._values_in(cells)

    def at_wall(self, wall: Wall) -> np.ndarray:
        """The expression of a wall that holds a fixed value."""
        grid, values = self.case.domain, self._values
        if wall.axis == EDGE and wall.expression.names & self._spatial:
            assert isinstance(grid, MaskedGrid) and grid.crossings is not None
            cells = list(np.nonzero(grid.crossings.conductance.any(axis=0)))
            points = dict(
                zip(grid.axes, (along[tuple(cells)] for along in grid.crossings.point), strict=True)
            )
            chosen = {name: np.resize(value, SAMPLES) for name, value in points.items()}
            values = self._values_in([np.resize(along, SAMPLES) for along in cells]) | chosen
        elif wall.expression.names & self._spatial:
            cells = self._even_cells()
            cells[wall.axis] = np.full(SAMPLES, wall.upper * (grid.shape[wall.axis] - 1))
            values = self._values_in(cells)
            values[grid.axes[wall.axis]] = grid.extent(values)[wall.axis][wall.upper]
        return np.asarray(evaluate(wall.expression, values))

    def state(self, signed: Iterable[int] = (), zero: Iterable[int] = ()) -> list[np.ndarray]:
        """Samples in which some species take either sign, some are zero, and the rest are positive."""
        u = [_magnitudes(i)[0] for i in range(len(self.everyone))]
        for i in signed:
            u[i] = _magnitudes(i)[1]
        nothing = np.zeros(SAMPLES)
        for i in zero:
            u[i] = nothing
        return u

    def evaluate(self, node: Node, u: Sequence[np.ndarray]) -> np.ndarray:
        values = self._interior if node.names & self._spatial else self._values
        result = evaluate(node, {**values, **dict(zip(self.case.species, u, strict=True))})
        return result if getattr(result, "ndim", 0) else np.full(SAMPLES, result)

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
        margin = ROUNDING * np.abs(forcing)
        floor = np.minimum(forcing, 0) - margin
        if down := (rate < floor).any():
            # A factor such as 1 − v/M does not turn negative if v limits itself to less than M.
            u = self.state(signed, [species])
            capped = [u[i] if i in signed else np.minimum(u[i], top) for i, top in enumerate(self._ceilings)]
            down = (self.reaction(species, capped) < floor).any()
        return bool(down), bool((rate > np.maximum(forcing, 0) + margin).any())
