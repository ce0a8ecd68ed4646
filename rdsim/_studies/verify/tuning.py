"""Finds settings that reach a given error, by prediction from the observed orders and then by trial."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rdsim._base.errors import ComputationError, InputError, topic_of
from rdsim._problem.case import Case
from rdsim._solve.stepper import METHODS
from rdsim._studies.verify.estimate import NOMINAL_ORDERS, Estimate, distance, estimate
from rdsim._studies.verify.runs import FINEST_RTOL, Run, compute, finer_grid, is_given_by_cells

# Of the error asked for, these shares are planned for the grid and for the steps. The rest is a margin.
_SPACE_SHARE, _TIME_SHARE = 0.6, 0.2
# A run's error falls at least as this power of the tolerance.
_ORDER_IN_RTOL = 0.8
# Spectral convergence speeds up, and is planned with this order until it has been seen to.
_SPECTRAL_ORDER = 6.0
# A first estimate can vouch for a trial if its own uncertainty is below this share of the error asked for.
_VOUCHING_SHARE = 0.25
# Trials after this many have stopped converging.
_MOST_TRIALS = 5
# No trial has more cells than this. It would take hours, and the prediction is then reported instead.
_MOST_CELLS = 2**23
# float32 cannot be relied on below this error.
_FLOAT32_ERROR = 1e-4


# An evaluation costs about this many times as much in each discretisation as in finite volumes, on a CPU.
_COSTS = {"finite-volume": 1, "fourth-order": 1.5, "eighth-order": 2.5, "twelfth-order": 4.5, "spectral": 40}
# These are tried in place of the case's own. Each takes seconds to compile, and the others seldom beat both.
_RIVALS = ("eighth-order", "spectral")
# On the same cells, a rival must leave less than this fraction of the error. If not, the solution is not smooth.
_CLEARLY_BETTER = 0.5


class Tuning(NamedTuple):
    overrides: dict[str, Any]
    error: float
    cost: dict[str, Any]


def _refinement(case: Case, space_errors: np.ndarray, orders: np.ndarray, goal: float) -> float:
    """By how much the cells along each axis should be multiplied. An order that is NaN is taken as the nominal one."""
    nominal = _SPECTRAL_ORDER if case.solver.space == "spectral" else NOMINAL_ORDERS[case.solver.space]
    orders = np.clip(np.nan_to_num(orders, nan=nominal), 0.5, nominal)
    return float(((space_errors / (_SPACE_SHARE * goal)) ** (1 / orders)).max(initial=1))


def _work(case: Case, run: Run, space_errors: np.ndarray, orders: np.ndarray, goal: float) -> float:
    """What it would cost to reach the goal. Stabilised steps need stages in proportion to the cells along an axis."""
    growth = _refinement(case, space_errors, orders, goal) ** (case.domain.dimension + 1)
    return float(_COSTS[case.solver.space] * run.statistics["evaluations"] * growth)


def _best_rival(case: Case, found: Estimate, goal: float) -> Case | None:
    """The discretisation that promises the least work, from a run on the case's own cells."""
    promises = {}
    for space in (space for space in _RIVALS if space != case.solver.space):
        try:
            run = compute(rival := case.changed({"solver.space": space}))
        except InputError:  # It cannot take the case's walls, mask or settings.
            continue
        errors = np.maximum(distance(run.frames, found.exact)[-1] - found.time_error[-1], 0)
        harmless = all(topic_of(message) == "grid" for message in {*run.warnings} - {*found.own.warnings})
        if not run.failure and harmless and errors.max() < _CLEARLY_BETTER * found.space_error[-1].max():
            promises[rival] = _work(rival, run, errors, np.full_like(errors, np.nan), goal)
    return min(promises, key=promises.__getitem__, default=None)


def _choose_space(
    case: Case, found: Estimate, goal: float, on_run: Callable[[], None]
) -> tuple[Case, Estimate]:
    """The case in the discretisation that reaches the goal most cheaply, with its estimate.

    Values that are given cell by cell stand for other functions in other discretisations, so those cases keep theirs.
    """
    free = case.domain.dimension and case.solver.dt is None and not is_given_by_cells(case)
    if (
        not free
        or found.space_error[-1].max() <= _SPACE_SHARE * goal
        or not (rival := _best_rival(case, found, goal))
    ):
        return case, found
    try:
        other = estimate(rival, on_run)
    except ComputationError:
        return case, found
    options = [(case, found), *[(rival, other)] * (not any(other.objections))]
    return min(
        options,
        key=lambda pair: _work(pair[0], pair[1].own, pair[1].space_error[-1], pair[1].space_order[-1], goal),
    )


def _improvement(case: Case, found: Estimate, goal: float, excess: float) -> dict[str, Any]:
    """Overrides that should reach the goal. `excess` is the factor by which earlier predictions fell short."""
    solver, changes = case.solver, dict[str, Any]()
    time_ratio = excess * found.time_error[-1].max() / (_TIME_SHARE * goal)
    factor = _refinement(case, excess * found.space_error[-1], found.space_order[-1], goal)
    if factor > 1:
        changes |= finer_grid(case, factor)
    if found.own.noise_step:
        order = float(np.clip(np.nan_to_num(found.time_order[-1], nan=1).min(), 0.5, 2))
        parts = (solver.substeps or 1) * 2 ** math.ceil(max(math.log2(max(time_ratio, 1)) / order, 0))
        changes |= {"solver.dt": found.own.noise_step, "solver.substeps": parts}
        changes["solver.rtol"] = max(solver.rtol / max(time_ratio, 1), FINEST_RTOL)
    elif solver.dt is not None:
        stepper = METHODS[found.own.statistics["method"]]
        # An explicit step is bound by the square of the cell size.
        shrinking = max(time_ratio ** (1 / stepper.order), factor**2 if stepper.stability_limit else factor)
        changes |= {"solver.dt": float(f"{solver.dt / shrinking:.2g}")} if shrinking > 1 else {}
    elif time_ratio > 1:
        changes["solver.rtol"] = max(
            float(f"{solver.rtol / time_ratio ** (1 / _ORDER_IN_RTOL):.1g}"), FINEST_RTOL
        )
    if time_ratio > 1 and solver.atol:
        changes["solver.atol"] = (
            float(np.finfo(float).tiny) ** 0.5 if excess > 1 else solver.atol / time_ratio
        )
    if solver.dtype == "float32" and min(goal, changes.get("solver.rtol", 1) * 100) < _FLOAT32_ERROR:
        changes["solver.dtype"] = "float64"
    return changes


def _cost(case: Case, run: Run) -> dict[str, Any]:
    return {"cells": math.prod(case.domain.shape), **run.statistics}


def tune(case: Case, found: Estimate, goal: float, on_run: Callable[[], None]) -> Tuning:
    """Raises `ComputationError`, with the reason, if no such settings are found."""
    chosen, found = _choose_space(case, found, goal, on_run)
    overrides: dict[str, Any] = {} if chosen is case else {"solver.space": chosen.solver.space}
    case, excess, error = chosen, 1.0, float(found.error[-1].max())
    if error + found.uncertainty[-1].max() <= goal:
        return Tuning(overrides, error, _cost(case, found.own))
    for _ in range(_MOST_TRIALS):
        changes = _improvement(case, found, goal, excess)
        try:
            trial = case.changed(changes)
            if math.prod(trial.domain.shape) > _MOST_CELLS:
                raise ComputationError(f"it would take about {changes}, which is too large to try")
            if found.uncertainty[-1].max() <= _VOUCHING_SHARE * goal:
                run = compute(trial, case)
                on_run()
                errors, uncertainty = distance(run.frames, found.exact)[-1], found.uncertainty[-1]
                excess *= max(np.nan_to_num(errors.max(), nan=np.inf) / goal, 1) * 1.5
            else:  # The trial needs finer references of its own, which also make the better start for another.
                case, found, excess = trial, estimate(trial, on_run), 1.0
                overrides, changes = overrides | changes, {}
                run, errors, uncertainty = found.own, found.error[-1], found.uncertainty[-1]
                if any(found.objections):
                    raise ComputationError(f"with {overrides}, {next(filter(None, found.objections))}")
        except InputError as refusal:
            raise ComputationError(f"it would take about {changes}; {refusal}") from None
        if run.failure:
            raise ComputationError(f"with {overrides | changes}, {run.failure}")
        if (errors + uncertainty).max() <= goal:
            return Tuning(overrides | changes, float(errors.max()), _cost(trial, run))
    raise ComputationError(f"after {_MOST_TRIALS} trials the error was still {errors.max():.2g}")
