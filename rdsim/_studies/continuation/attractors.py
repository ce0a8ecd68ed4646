"""Cycles that no Hopf point in the range leads to, found by short simulations."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.integrate import ODEintWarning, odeint
from scipy.interpolate import CubicSpline

from rdsim._numerics.arclength import Sample, unit
from rdsim._studies.continuation.collocation import Orbits
from rdsim._studies.continuation.cycles import (
    Family,
    crossing_steps,
    cycle_row,
    is_known,
    logarithmic_unknowns,
)
from rdsim._studies.continuation.field import Field
from rdsim._studies.continuation.mesh import Mesh
from rdsim._studies.continuation.normal_forms import eigenvector
from rdsim._studies.continuation.offspring import trace_offspring
from rdsim._studies.continuation.records import Branch
from rdsim._studies.continuation.relaxation import trace_relaxations
from rdsim._studies.continuation.setting import ContinuationContext

# One simulation may take this many evaluations, which is about forty turns of a cycle.
_EVALUATIONS = 6000
# A turn below the first extent is no cycle, and a path within the second has come to rest.
_SMALLEST_CYCLE, _AT_REST = 1e-3, 1e-4
# These tolerances are enough for a guess, which collocation then corrects.
_RTOL, _ATOL = 1e-5, 1e-7
# A real part below this fraction of its eigenvalue belongs to a centre, whose cycles are not isolated.
_CENTRE = 1e-9
# A density this far below zero, beside its usual size, is negative.
_NEGATIVE = 1e-8


class _Stop(Exception):
    pass


def _last_turn(times: np.ndarray, path: np.ndarray, units: np.ndarray) -> CubicSpline | None:
    """The last turn of a path, if it nearly closes and the turn before was as long."""
    spline, late = CubicSpline(times, path), path[len(path) // 2 :]
    index = int((np.ptp(late, axis=0) / units).argmax())
    level = (late[:, index].min() + late[:, index].max()) / 2
    rises = np.flatnonzero((path[:-1, index] < level) & (path[1:, index] >= level))[-3:]
    if len(rises) < 3:
        return None
    share = (level - path[rises, index]) / (path[rises + 1, index] - path[rises, index])
    _, start, end = passes = times[rises] + share * (times[rises + 1] - times[rises])
    before, turn = (spline(np.linspace(passes[i], passes[i + 1], 200)) / units for i in range(2))
    extent = np.ptp(turn, axis=0).max()
    if extent < _SMALLEST_CYCLE or np.abs(turn - before).max() > 0.03 * extent:
        return None
    return CubicSpline((times - start) / (end - start), np.column_stack([path, times]))


def _settled_turn(problem: Orbits, u: np.ndarray, rate: float, sign: int) -> Iterator[CubicSpline]:
    """Simulates from u, backwards if `sign` is −1, and gives each turn that looks like a cycle."""
    count, z, furthest = 0, np.append(u, problem.fixed), 1e4 * problem.sizes
    units = np.where(problem.logarithmic, 1, problem.sizes)

    def velocity(w: np.ndarray, _: float) -> np.ndarray:
        nonlocal count
        count += 1
        state = z[: len(w)] = np.where(problem.logarithmic, np.exp(w), w)
        if count > _EVALUATIONS or not (np.abs(state) < furthest).all():
            raise _Stop
        return problem.field.first(z)[0] / np.where(problem.logarithmic, sign * state, sign)

    w, span = np.where(problem.logarithmic, np.log(u), u), 60 / rate
    for _ in range(12):
        times = np.linspace(0, span, 4000)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", ODEintWarning)
                path = odeint(velocity, w, times, rtol=_RTOL, atol=_ATOL * units, mxstep=_EVALUATIONS)
        except (_Stop, ODEintWarning):
            return
        if (
            not np.isfinite(path).all()
            or (np.ptp(problem.states(path[2000:]), axis=0) < _AT_REST * problem.sizes).all()
        ):
            return
        if (turn := _last_turn(times, path, units)) is not None:
            yield turn
        elif np.count_nonzero(np.diff(np.sign(np.diff(path, axis=0)), axis=0), axis=0).max() < 10:
            span *= 3
        w = path[-1]


def _cycle_from(problem: Orbits, u: np.ndarray, rate: float, sign: int) -> Sample | None:
    for turn in _settled_turn(problem, u, rate, sign):
        problem.mesh = Mesh.even()
        for adaptation in range(5):
            orbit = turn(problem.mesh.nodes if sign > 0 else 1 - problem.mesh.nodes)[:, :-1]
            x = np.append(orbit, [np.log(turn(1)[-1] - turn(0)[-1]), problem.fixed[0]])
            if adaptation < 4:
                problem.mesh = problem.mesh.adapted(orbit / problem.amplitudes(x))
        found = problem.accept_or_reject(x, unit(len(x), -1), 12)
        # A turn of a slow spiral can be corrected into the equilibrium at its centre.
        if found is not None and problem.extent(found.x) > 0.3 * problem.extent(x):
            return found
    return None


def _trials(
    setting: ContinuationContext, field: Field, z: np.ndarray, known: list[Branch]
) -> Iterator[tuple[np.ndarray, float, int]]:
    """Starts beside an equilibrium that a cycle may surround, each with a rate and a direction of time."""
    matrix, u = field.jacobian(z), z[:-1]
    if not np.isfinite(matrix).all() or setting.row(z).negative:
        return
    values = np.linalg.eigvals(matrix).astype(complex)
    spirals = values[np.abs(values.imag) > 0]
    value = max(spirals if len(spirals) else values, key=lambda item: item.real)
    if abs(value.real) < _CENTRE * abs(value):
        return
    # In the plane a repelling cycle attracts in reversed time.
    sign = 1 if value.real > 0 else -1
    if (sign < 0 and (field.size > 2 or not len(spirals))) or (
        not len(spirals) and (values.real > 0).sum() < 2
    ):
        return
    centre = setting.row(z).summary[0]
    if any(
        ((a.summary[1] <= centre) & (centre <= a.summary[2])).all() for a, _ in crossing_steps(known, z[-1])
    ):
        return
    vector = eigenvector(matrix, value, setting.scale(z))
    vector = max(vector.real, vector.imag, key=lambda part: np.abs(part / setting.scale(z)[:-1]).max())
    room = np.where(u > 0, u, setting.spread(setting.sizes))
    yield u + 0.05 * vector / np.abs(vector / room).max(), abs(value), sign


def trace_attractors(
    setting: ContinuationContext,
    field: Field,
    equilibria: list[np.ndarray],
    known: list[Branch],
    waves: np.ndarray,
) -> list[Branch]:
    """The families through the cycles that surround these equilibria, given as z, other than the known ones."""
    folds = [row for branch in setting.branches for row in branch.rows if row.kind == "fold"]
    found: list[Branch] = []
    for z in equilibria:
        for u, rate, sign in _trials(setting, field, z, known + found):
            logarithmic = logarithmic_unknowns(setting, field, z) & (u > 0)
            problem = Orbits(setting, field, logarithmic, [0], z[-1:], Mesh.even())
            if (start := _cycle_from(problem, u, rate, sign)) is None:
                continue
            row = cycle_row(problem, start.x)
            negative = (
                row.negative or (setting.declared & (row.summary[1] < -_NEGATIVE * setting.sizes)).any()
            )
            if not negative and not is_known(setting, row, known + found):
                found.append((family := Family(problem, folds, waves)).through(start))
                found += trace_offspring([family], known + found)
                found += trace_relaxations([family], known + found)
    return found
