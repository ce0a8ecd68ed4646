"""The families that are born at period doublings and at branch points of cycles."""

import copy
from collections import deque

import numpy as np

from rdsim._numerics.arclength import Sample, norm
from rdsim._studies.continuation.collocation import Orbits
from rdsim._studies.continuation.cycles import Family, Landmark, cycle_row, logarithmic_unknowns
from rdsim._studies.continuation.mesh import Mesh
from rdsim._studies.continuation.records import Branch, Row

# A cascade is followed through this many generations, each of which doubles the work, and so many families in all.
_GENERATIONS, _MOST_FAMILIES = 3, 5
# A family is started at the longest of these distances at which Newton's method stays near.
_DEPARTURES = (1e-2, 2e-3, 4e-4)
# A family ends at a known point if its parameter and the logarithm of its period are within this.
_ARRIVED = 2e-3
# Two families are mirror images if their first cycles agree in both to this.
_MIRRORED = 1e-6


def _doubled(parent: Orbits, mark: Landmark) -> tuple[Orbits, Sample]:
    """The cycle, taken twice if its period doubles."""
    problem, vectors = copy.copy(parent), [mark.x, mark.tangent]
    problem.mesh = mark.mesh
    if mark.kind == "period-doubling":
        problem.mesh = Mesh(np.append(mark.mesh.edges[:-1], 1 + mark.mesh.edges) / 2)
        vectors = [np.append(vector[: parent.period], vector) for vector in vectors]
        vectors[0][parent.period] += np.log(2)
    return problem, Sample(vectors[0], vectors[1])


def _across(problem: Orbits, point: Sample) -> np.ndarray:
    """The null direction that leads off the parent, by inverse iteration."""
    problem.anchor(point)
    scale = problem.scale(point.x)
    solve, _ = problem.factorise(problem.linearise(point.x)[1], point.tangent / scale**2, scale)
    vector = np.random.default_rng(0).normal(size=len(scale)) * scale
    for _ in range(3):
        vector = solve(np.append(vector[: problem.period], np.zeros(-problem.period)))
        vector /= norm(vector / scale)
    return vector


def _in_logarithms(problem: Orbits, start: Sample) -> tuple[Orbits, Sample]:
    """A species that invades a cycle is held by its logarithm from then on, like the others."""
    lowest = np.append(problem.states(problem.orbit(start.x)).min(axis=0), start.x[-1])
    new = logarithmic_unknowns(problem.setting, problem.field, lowest) & ~problem.logarithmic
    if not new.any():
        return problem, start
    changed, x, tangent = copy.copy(problem), start.x.copy(), start.tangent.copy()
    changed.logarithmic = problem.logarithmic | new
    problem.orbit(tangent)[:, new] /= problem.orbit(x)[:, new]
    problem.orbit(x)[:, new] = np.log(problem.orbit(x)[:, new])
    moved = changed.accept_or_reject(x, tangent / norm(tangent / changed.scale(x)))
    return (changed, moved) if moved else (problem, start)


def _starts(problem: Orbits, point: Sample, kind: str) -> list[Sample]:
    """The two halves of a doubled family are one, but for a shift by half a period."""
    try:
        direction, starts = _across(problem, point), []
    except np.linalg.LinAlgError:
        return []
    for sign in (1,) if kind == "period-doubling" else (1, -1):
        for length in _DEPARTURES:
            found = problem.accept_or_reject(point.x + sign * length * direction, sign * direction, 12)
            if found is not None and norm((found.x - point.x) / problem.scale(point.x)) < 20 * length:
                starts.append(found)
                break
    if len(starts) == 2:
        apart = (starts[0].x - starts[1].x) / problem.scale(point.x)
        if np.abs(apart[problem.period :]).max() < _MIRRORED * (1 + 1e3 * norm(apart)):
            rows = [cycle_row(problem, start.x) for start in starts]
            return [starts[int(rows[0].negative)]]
    return starts


def _ends_at(branch: Branch, row: Row, scale: float) -> bool:
    return any(
        abs(end.parameters[0] - row.parameters[0]) < _ARRIVED * scale
        and abs(np.log(end.details.get("period", np.inf) / row.details["period"])) < _ARRIVED
        for end in (branch.rows[0], branch.rows[-1])
    )


def trace_offspring(families: list[Family], known: list[Branch]) -> list[Branch]:
    """Breadth first, so that a cascade does not use up the work."""
    waiting = deque((family, mark, 1) for family in families for mark in family.junctions)
    branches: list[Branch] = []
    while waiting:
        parent, mark, generation = waiting.popleft()
        (problem, point), setting = _doubled(parent.problem, mark), parent.problem.setting
        origin, name = (
            cycle_row(problem, point.x),
            mark.kind.replace("-", " ").replace("cycle branch", "branch point"),
        )
        where, scale = setting.where(origin.parameters), setting.parameter_scale(0, point.x[-1])
        if origin.negative or any(_ends_at(branch, origin, scale) for branch in known + branches):
            continue
        if generation > _GENERATIONS or len(branches) >= _MOST_FAMILIES:
            setting.note(
                "Not every doubling or branch point of cycles was followed. Narrow the range for more."
            )
            continue
        if not (starts := _starts(problem, point, mark.kind)):
            setting.warn(f"No family of cycles could be started at the {name} at {where}.")
        for start in starts:
            row = cycle_row(problem, start.x)
            lost = row.negative or setting.below_zero(row.summary[1], setting.declared).any()
            if lost or not setting.inside(start.x[-1:]):
                continue
            own, first = _in_logarithms(copy.copy(problem), start)
            family = Family(own, parent.folds, parent.waves)
            branches.append(family.away(first, copy.copy(origin), f"a {name}"))
            for last in family.crawls:
                setting.warn(
                    f"The cycles at {setting.where(last.x[-1:])} are too stiff to be followed further."
                )
            waiting += [(family, later, generation + 1) for later in family.junctions]
    return branches
