"""Stable relaxation cycles, followed by simulation.

Their jumps are so sudden that collocation can only move them by their own width in each step. A stiff solver has no
such limit.
"""

import numpy as np
from scipy.integrate import solve_ivp

from rdsim._numerics.arclength import ON_STEP, RANGE, Ended
from rdsim._studies.continuation.collocation import Orbits
from rdsim._studies.continuation.cycles import JOINED, Family, cycle_row, is_known
from rdsim._studies.continuation.mesh import Mesh
from rdsim._studies.continuation.records import Branch, Row

# The parameter moves by the first share of its scale at first, and then by up to the second. A step of the first that
# finds no cycle ends the branch.
_SHORTEST, _LONGEST = 5e-4, 0.04
# A simulation has this tolerance. It waits so many of the last periods, so many times, for two turns to agree to the
# last.
_RTOL, _PATIENCE, _TRIES, _SETTLED = 1e-6, 30, 3, 1e-3
# A cycle whose extent changes by more than this factor in a step is another one.
_JUMP = 3
LOST = "the stable relaxation cycle ends"

Cycle = tuple[np.ndarray, Mesh]


def _simulated(problem: Orbits, cycle: Cycle, value: float) -> Cycle | None:
    """The cycle on which one of a nearby parameter settles."""
    orbit, period, units = problem.orbit(cycle[0]), np.exp(cycle[0][-2]), problem.amplitudes(cycle[0])
    index = int((np.ptp(orbit, axis=0) / np.where(problem.logarithmic, 1, problem.sizes)).argmax())
    w, level = orbit[orbit[:, index].argmax()], orbit[:, index].min() + units[index] / 2

    def velocity(_: float, w: np.ndarray) -> np.ndarray:
        state = problem.states(w)
        return problem.field.first(np.append(state, value))[0] / np.where(problem.logarithmic, state, 1)

    def rising(_: float, w: np.ndarray) -> float:
        return float(w[index] - level)

    rising.terminal, rising.direction = 3, 1  # type: ignore[attr-defined]
    for _ in range(_TRIES):
        options = {"dense_output": True, "events": rising, "rtol": _RTOL, "atol": _RTOL * units / 10}
        path = solve_ivp(velocity, (0, _PATIENCE * period), w, "LSODA", **options)
        if path.status != 1:
            return None
        (first, start, end), w = path.t_events[0], path.y[:, path.y[index].argmax()]
        if abs(end - 2 * start + first) < _SETTLED * (end - start):
            inner = path.t[(start < path.t) & (path.t < end)][2:-2:3]
            mesh = Mesh(np.unique(np.concatenate([[0], (inner - start) / (end - start), [1]])))
            return np.append(
                path.sol(start + (end - start) * mesh.nodes).T, [np.log(end - start), value]
            ), mesh
    return None


def _march(problem: Orbits, cycle: Cycle, sign: int, known: list[Branch]) -> tuple[list[Row], Ended]:
    setting, rows, share = problem.setting, list[Row](), _SHORTEST
    try:
        while True:
            ON_STEP.get()(here := cycle[0][-1])
            value = float(np.clip(here + sign * share * setting.parameter_scale(0, here), *setting.ranges[0]))
            if value == here:
                raise Ended(RANGE)
            found = _simulated(problem, cycle, value)
            if found is None or (
                rows
                and abs(np.log(problem.extent(found[0]) / problem.extent(cycle[0]))) > np.log(_JUMP)
                and share > _SHORTEST
            ):
                if share <= _SHORTEST:
                    raise Ended(LOST)
                share = max(share / 6, _SHORTEST)
                continue
            cycle, problem.mesh = found, found[1]
            if is_known(setting, row := cycle_row(problem, found[0], unstable=0, stable=True), known):
                raise Ended(JOINED)
            rows.append(row)
            share = min(3 * share, _LONGEST)
    except Ended as ended:
        return rows, ended


def trace_relaxations(families: list[Family], known: list[Branch]) -> list[Branch]:
    """The stable cycles beyond the places at which these families came to a crawl."""
    branches: list[Branch] = []
    for problem, mark in ((family.problem, mark) for family in families for mark in family.crawls):
        (below, first), (above, last) = (
            _march(problem, (mark.x, mark.mesh), sign, known + branches) for sign in (-1, 1)
        )
        where = problem.setting.where(mark.x[-1:])
        if below or above:
            branches.append(Branch("cycle", below[::-1] + above, (first, last)))
            problem.setting.note(
                "Relaxation cycles were followed by simulation. They have no multipliers, and the canards and folds at "
                "their ends are not located."
            )
        elif LOST == first.reason == last.reason:
            problem.setting.warn(
                f"The cycles at {where} are too stiff to be followed further, and none nearby is stable."
            )
    return branches
