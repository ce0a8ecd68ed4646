"""Warns of inputs that the cells do not see as they are given: narrow features, lost points and idle walls.

A grid samples each expression at the centres of its cells. Interval arithmetic shows the cells in which that may
not tell the whole story, and those are subdivided until it does.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsim._base.errors import Notice
from rdsim._problem.case import Case
from rdsim._problem.expression import Node, evaluate
from rdsim._problem.expression.averages import Integrand
from rdsim._problem.expression.nodes import walk
from rdsim._problem.expression.traced import CELLWISE, Traced, trace_expressions
from rdsim._problem.geometry import EDGE, Boundary, Grid, MaskedGrid
from rdsim._solve.tracing import TracedModel, trace_model
from rdsim_kernels.ir.graph import SPACE, STATE, TIME

# The sampled total of a term may be off by this share. The steady response to a source is off by as much.
_TERM_ERROR = 0.02
# The edge of a starting patch always falls within some cell, and most runs forget where. So more is allowed.
_INITIAL_ERROR = 0.05
# Cell by cell, samples may miss this share of a term's departure from its usual value, as on a thin barrier.
_DETAIL_ERROR = 0.3
# Subdivision stops once the boxes still in doubt could change a total by no more than this share.
_ENOUGH = 1e-3
# Terms that move are looked at this many times in the run.
_MOMENTS = 3
# A point whose mass is off by more than this has lost some of it.
_LOST_MASS = 1e-6


def traced_terms(case: Case) -> TracedModel:
    return trace_model(case.all_terms, case.walls, tuple(case.parameters), tuple(case.maps))


class _Totals(NamedTuple):
    sampled: float
    true: float
    size: float  # This is the integral of the magnitude.
    usual: float  # This is the median.
    detail_missed: float  # It is a fraction of the departure from the median.


class _Part:
    """An expression in position alone, integrated over the cells along the axes that it depends on."""

    def __init__(self, traced: Traced, index: int, grid: Grid, known: dict[Any, float]) -> None:
        needed = traced.graph.needed([index])
        used = [axis for axis, name in enumerate(grid.axes) if traced.inputs[name] in needed]
        centres, spacing = grid.centres(known), grid.spacing(known)
        self._integrand = Integrand(traced, index, [grid.axes[axis] for axis in used], known)
        self._centres, self._spacing = (
            [centres[axis] for axis in used],
            np.array([spacing[axis] for axis in used]),
        )
        self._shape = np.broadcast_shapes(*(along.shape for along in self._centres))
        self._volume = math.prod(spacing)

    def totals(self, inside: np.ndarray) -> _Totals | None:
        """None if the cells resolve the expression beyond doubt."""
        undecided = self._integrand.undecided(self._centres, self._spacing)
        if not undecided.any():
            return None
        others = tuple(axis for axis, count in enumerate(self._shape) if count == 1)
        weights = self._volume * inside.sum(axis=others, keepdims=True)
        counted = weights > 0
        sampled, weights = self._integrand(self._centres)[counted], weights[counted]
        true = self._integrand.cell_means(self._centres, self._spacing, undecided & counted, _ENOUGH)[counted]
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
    for key, index, inputs in (part for part in _parts(traced) if not part[0].endswith(".edge")):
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
    volumes = domain.volumes(case.parameters)
    values = {**case.values, **dict(zip(domain.axes, domain.centres(case.parameters), strict=True))}
    for node in (node for node in walk(expressions) if node.kind == "point" and node.names <= {*values, "t"}):
        for t in case.times[[0, -1]]:
            now = {**values, "t": case.times[0] if domain.grows else t}
            mass = np.sum(np.broadcast_to(volumes * evaluate(node, now), domain.shape), where=inside)
            if abs(mass - 1) > _LOST_MASS:
                place = ", ".join(f"{np.mean(evaluate(at, now)):.6g}" for at in node.arguments[1:])
                yield (
                    f"point({place}) puts a mass of {mass:.3g} into the habitat, and not 1: it lies outside, or "
                    "within a cell of the mask's edge. Move it inwards."
                )
                break


def _idle_walls(case: Case) -> Iterator[str]:
    cells = case.domain.boundary_cells()
    walls = [wall for wall in case.walls if wall.axis != EDGE]
    touched = {wall.key for wall in walls if len(cells[Boundary(wall.axis, wall.upper)])}
    grid = case.domain
    assert isinstance(grid, MaskedGrid)
    if not any(
        np.any(part) for part in (grid.cut and grid.cut.area, grid.crossings and grid.crossings.conductance)
    ):
        for key in (wall.key for wall in case.walls if wall.axis == EDGE):
            yield f"{key}: the mask covers the whole box, so it has no edge. For the walls, write all."
    for key in dict.fromkeys(wall.key for wall in walls if wall.key not in touched):
        yield (
            f"{key}: this condition touches no cell, so it has no effect. It holds on the walls of the box, which "
            "the mask does not reach. For the edge of the mask, write edge in its place."
        )


def _expressions(case: Case) -> tuple[list[Node], tuple[tuple[str, Node], ...]]:
    """Those that hold a point, and by their keys those that set the state and vary in space."""
    given = [(f"initial.{name}", node) for name, node in case.initial.items() if isinstance(node, Node)]
    given += [(event.key, node) for event in case.events for _, node in event.assignments]
    typed = [
        *(node for _, node in given),
        *jax.tree.leaves(getattr(case.all_terms, "nodes", ())),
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
