"""Warns of inputs that the cells do not see as they are given: narrow features, lost points and idle walls.

A grid samples each expression at the centres of its cells. Interval arithmetic shows the cells in which that may
not tell the whole story, and those are subdivided until it does.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsim._base.errors import Notice
from rdsim._numerics.intervals import SWITCHING, Enclosure, Interval
from rdsim._problem.case import Case
from rdsim._problem.expression import Node, evaluate
from rdsim._problem.expression.nodes import walk
from rdsim._problem.geometry import Boundary, Grid
from rdsim._solve.tracing import CELLWISE, Traced, TracedModel, trace_expressions, trace_model
from rdsim_kernels.ir.graph import SPACE, STATE, TIME

# The sampled total of a term may be off by this share. The steady response to a source is off by as much.
_TERM_ERROR = 0.02
# The edge of a starting patch always falls within some cell, and most runs forget where. So more is allowed.
_INITIAL_ERROR = 0.05
# Cell by cell, samples may miss this share of a term's departure from its usual value, as on a thin barrier.
_DETAIL_ERROR = 0.3
# Subdivision stops at this many boxes in a round, or at boxes whose corners round to the same numbers.
_MOST_BOXES, _MOST_ROUNDS = 200_000, 44
# It also stops once the boxes still in doubt could change a total by no more than this share.
_ENOUGH = 1e-3
# The two-point Gauss–Legendre rule, in widths of a box.
_GAUSS = (-0.5 / math.sqrt(3), 0.5 / math.sqrt(3))
# Terms that move are looked at this many times in the run.
_MOMENTS = 3
# Boxes are shrunk by this fraction, which is well above the rounding of their ends.
_INSET = 1e-9
# A point whose mass is off by more than this has lost some of it.
_LOST_MASS = 1e-6


def traced_terms(case: Case) -> TracedModel:
    return trace_model(case.model, case.walls, tuple(case.parameters), tuple(case.maps))


class _Totals(NamedTuple):
    sampled: float
    true: float
    size: float  # This is the integral of the magnitude.
    usual: float  # This is the median.
    detail_missed: float  # It is a fraction of the departure from the median.


class _Part:
    """An expression in position alone, integrated over the cells along the axes that it depends on."""

    def __init__(self, traced: Traced, index: int, grid: Grid, known: dict[Any, float]) -> None:
        self._graph, self._index = traced.graph, index
        self._known = {name: Interval.exactly(np.float64(value)) for name, value in known.items()}
        self._nodes = [
            i for i in sorted(traced.graph.needed([index])) if traced.graph.nodes[i].varies & SPACE
        ]
        used = [axis for axis, name in enumerate(grid.axes) if traced.inputs[name] in self._nodes]
        centres, spacing = grid.centres(known), grid.spacing(known)
        self._names, self._centres = [grid.axes[axis] for axis in used], [centres[axis] for axis in used]
        self._spacing = np.array([spacing[axis] for axis in used])
        self._shape = np.broadcast_shapes(*(along.shape for along in self._centres))
        self._volume = math.prod(spacing)

    def _over(self, centres: Sequence[np.ndarray], widths: np.ndarray | None = None) -> Enclosure:
        boxes = map(Interval.exactly, centres)
        if widths is not None:  # A jump on a face belongs to neither cell.
            boxes = map(lambda x, half: Interval(x - half, x + half), centres, widths / 2 * (1 - _INSET))
        return Enclosure(self._graph, {**self._known, **dict(zip(self._names, boxes, strict=True))})

    def _is_undecided(self, terms: Enclosure, shape: tuple[int, ...]) -> np.ndarray:
        flags = [terms.unresolved(index) for index in self._nodes]
        flags += [
            terms.pieces(i).width > 0 for i in self._nodes if self._graph.nodes[i].operation in SWITCHING
        ]
        return functools.reduce(
            np.logical_or, (flag for flag in flags if flag is not None), np.zeros(shape, bool)
        )

    def _mean(self, centres: Sequence[np.ndarray], widths: np.ndarray) -> np.ndarray:
        offsets = [widths * shift for shift in itertools.product(_GAUSS, repeat=len(widths))]
        return sum(self._over(list(map(np.add, centres, shift)))[self._index].low for shift in offsets) / len(
            offsets
        )

    def _cell_means(self, undecided: np.ndarray) -> np.ndarray:
        means = np.where(undecided, 0, self._mean(self._centres, self._spacing)).ravel()
        cells, widths, share = np.flatnonzero(undecided), self._spacing, 1.0
        centres = np.array([np.broadcast_to(along, self._shape)[undecided] for along in self._centres])
        corners = np.array(list(itertools.product((-0.25, 0.25), repeat=len(widths)))).T
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            centres = (centres[:, :, None] + (widths[:, None] * corners)[:, None]).reshape(len(widths), -1)
            cells, widths, share = cells.repeat(corners.shape[1]), widths / 2, share / corners.shape[1]
            terms, parts = self._over(centres, widths), share * self._mean(centres, widths)
            undecided = self._is_undecided(terms, cells.shape)
            at_stake = share * np.sum(terms[self._index].width, where=undecided)
            scale = np.abs(means - np.median(means)).sum() + np.abs(parts).sum()
            if (
                not rounds_left
                or undecided.sum() * corners.shape[1] > _MOST_BOXES
                or at_stake <= _ENOUGH * scale
            ):
                undecided[:] = False
            means += np.bincount(cells[~undecided], parts[~undecided], len(means))
            centres, cells = centres[:, undecided], cells[undecided]
            if not len(cells):
                break
        return means.reshape(self._shape)

    def totals(self, inside: np.ndarray) -> _Totals | None:
        """None if the cells resolve the expression beyond doubt."""
        undecided = self._is_undecided(self._over(self._centres, self._spacing), self._shape)
        if not undecided.any():
            return None
        others = tuple(axis for axis, count in enumerate(self._shape) if count == 1)
        weights = self._volume * inside.sum(axis=others, keepdims=True)
        counted = weights > 0
        sampled = np.broadcast_to(self._over(self._centres)[self._index].low, self._shape)[counted]
        true, weights = self._cell_means(undecided & counted)[counted], weights[counted]
        usual = float(np.median(sampled))
        departure = weights @ np.maximum(np.abs(true - usual), np.abs(sampled - usual))
        missed = weights @ np.abs(true - sampled) / (departure or 1)
        return _Totals(weights @ sampled, weights @ true, weights @ np.abs(true), usual, missed)


@functools.lru_cache(maxsize=256)
def _objection(
    traced: Traced, index: int, grid: Grid, known: tuple, mask: bytes | None, tolerance: float
) -> str:
    """What is wrong with the samples of one part, or nothing. The members of a sweep mostly share the answer."""
    inside = (
        np.broadcast_to(True, grid.shape) if mask is None else np.frombuffer(mask, bool).reshape(grid.shape)
    )
    with np.errstate(all="ignore"):
        totals = _Part(traced, index, grid, dict(known)).totals(inside)
    if totals is None:
        return ""
    if abs(totals.sampled - totals.true) > tolerance * totals.size:
        return f"The cells sample a total of {totals.sampled:.4g}, and its true total is {totals.true:.4g}."
    if totals.detail_missed > _DETAIL_ERROR:
        return (
            f"The cells sample a total of {totals.sampled:.6g}, and its true total is {totals.true:.6g}; they "
            f"misplace {min(totals.detail_missed, 1):.0%} of its departure from the usual value, {totals.usual:.4g}."
        )
    return ""


@functools.lru_cache(maxsize=64)
def _parts(traced: Traced) -> list[tuple[str, int, frozenset]]:
    """The largest expressions in position that involve no value given cell by cell, with the inputs they use."""
    graph, found = traced.graph, dict[int, str]()
    for key, outputs in traced.outputs.items():
        for index in graph.frontier(
            outputs, lambda index: not graph.nodes[index].varies & (STATE | CELLWISE)
        ):
            found.setdefault(index, key)
    points = [
        i for i in traced.order if graph.nodes[i].operation == "copy" and graph.nodes[i].varies & CELLWISE
    ]
    in_points = {argument for index in points for argument in graph.nodes[index].arguments}
    parts = []
    for index in (index for index in found if graph.nodes[index].varies & SPACE and index not in in_points):
        # A switch in time would hide a source while it is off, so the factor in position is looked at too.
        still = graph.frontier([index], lambda other: not graph.nodes[other].varies & TIME)
        for part in dict.fromkeys([index, *(other for other in still if graph.nodes[other].varies & SPACE)]):
            inputs = (graph.nodes[other] for other in graph.needed([part]))
            parts.append(
                (found[index], part, frozenset(node.detail for node in inputs if node.operation == "input"))
            )
    return parts


def _unresolved(case: Case, grid: Grid, traced: Traced) -> Iterator[str]:
    known: dict[Any, Any] = dict(case.parameters)
    for axis, ends in enumerate(grid.extent(case.parameters)):
        known[axis, False], known[axis, True] = ends
    mask, said = None if case.mask is None else case.mask.tobytes(), set()
    for key, index, inputs in _parts(traced):
        initial = key.startswith("initial.")
        moments = (
            case.times[:1]
            if initial or "t" not in inputs
            else np.linspace(case.times[0], case.times[-1], _MOMENTS)
        )
        for t in moments:
            used = tuple(
                pair for pair in {**known, "t": float(t)}.items() if pair[0] in inputs | grid.bound_names
            )
            message = _objection(
                traced, index, grid.box, used, mask, _INITIAL_ERROR if initial else _TERM_ERROR
            )
            if message and key not in said:
                said.add(key)
                subject = "the initial state" if initial else "a part that varies in space"
                when = f" at t = {t:.6g}" * (len(moments) > 1)
                yield Notice(
                    f"sampling {key}",
                    f"{key}: {subject} is not resolved by the grid{when}. {message} Use more cells, or for a source "
                    "narrower than a cell, point().",
                )


def _lost_points(case: Case, expressions: Sequence[Node]) -> Iterator[str]:
    domain, inside = case.domain, True if case.mask is None else case.mask
    volume = domain.cell_volume(case.parameters)
    values = {**case.values, **dict(zip(domain.axes, domain.centres(case.parameters), strict=True))}
    for node in (node for node in walk(expressions) if node.kind == "point" and node.names <= {*values, "t"}):
        for t in case.times[[0, -1]]:
            now = {**values, "t": t}
            mass = volume * np.sum(np.broadcast_to(evaluate(node, now), domain.shape), where=inside)
            if abs(mass - 1) > _LOST_MASS:
                place = ", ".join(f"{np.mean(evaluate(at, now)):.6g}" for at in node.arguments[1:])
                yield (
                    f"point({place}) puts a mass of {mass:.3g} into the habitat, and not 1: it lies outside, or "
                    "within a cell of the mask's edge. Move it inwards."
                )
                break


def _idle_walls(case: Case) -> Iterator[str]:
    cells = case.domain.boundary_cells()
    touched = {wall.key for wall in case.walls if len(cells[Boundary(wall.axis, wall.upper)])}
    for key in dict.fromkeys(wall.key for wall in case.walls if wall.key not in touched):
        yield (
            f"{key}: this condition touches no cell, so it has no effect. It holds on the walls of the box, which "
            "the mask does not reach; the edge of a mask is always no-flux."
        )


def _expressions(case: Case) -> tuple[list[Node], tuple[tuple[str, Node], ...]]:
    """Those that hold a point, and by their keys those that set the state and vary in space."""
    given = [(f"initial.{name}", node) for name, node in case.initial.items() if isinstance(node, Node)]
    given += [(event.key, node) for event in case.events for _, node in event.assignments]
    typed = [
        *(node for _, node in given),
        *jax.tree.leaves(getattr(case.model, "nodes", ())),
        *case.derived.values(),
    ]
    spatial = tuple((key, node) for key, node in given if node.names.intersection(case.domain.axes))
    return [node for node in typed if "point" in node.kinds], spatial


def _varying_in_space(case: Case) -> Iterator[Traced]:
    if case.domain.dimension and case.inputs.intersection(case.domain.axes):
        yield traced_terms(case)
    if case.domain.dimension and (spatial := _expressions(case)[1]):
        yield trace_expressions(spatial, tuple(case.parameters), case.domain.axes)


def checked_names(case: Case) -> frozenset[str]:
    """The parameters that `check_inputs` depends on, among other names."""
    points = (node.names for node in walk(_expressions(case)[0]) if node.kind == "point")
    parts = (inputs for traced in _varying_in_space(case) for *_, inputs in _parts(traced))
    return case.domain.bound_names.union(case.domain.mask_parameters, *points, *parts)


def check_inputs(case: Case) -> Iterator[str]:
    """The warnings that follow from the case alone."""
    yield from _lost_points(case, _expressions(case)[0])
    if "t" in case.inputs and (operations := traced_terms(case).unfollowed(TIME)):
        yield (
            f"The model passes t through {', '.join(operations)}, which cannot be bounded, so a short pulse in it may "
            "be stepped over. Write it with comparisons, jnp.where or jnp.interp, or list its times in time.save."
        )
    if not isinstance(grid := case.domain, Grid):
        return
    if case.mask is not None and case.walls:
        yield from _idle_walls(case)
    for traced in _varying_in_space(case):
        yield from _unresolved(case, grid, traced)
