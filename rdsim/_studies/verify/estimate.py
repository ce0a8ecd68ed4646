"""Estimates the exact solution from a ladder of runs, and judges whether that estimate holds.

Two runs with far tighter tolerances give the solution that is converged in time. Two finer grids, at a tight
tolerance, then give the solution that is converged in space, by Richardson's extrapolation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rdsim._base.errors import ComputationError, InputError, topic_of
from rdsim._problem.case import Case
from rdsim._problem.case.schema import STENCIL_ORDERS
from rdsim._studies.verify.runs import FINEST_RTOL, REFERENCE_SETTINGS, Run, compute, finer_grid

# Each rung of the ladder in time has this share of the tolerance before it. A tenth is too small a change: errors
# that come from a few long steps, or from the limit of stability, hardly move with it.
TIGHTENING = 1 / 40
# The tightest run keeps at most this share of the error of the one before it.
_NOISE_LEFT = TIGHTENING**0.5
# Richardson's correction is itself taken to be uncertain by this share.
_CORRECTION_DOUBT = 0.5
# A run with a fixed step is compared with adaptive ones, from this tolerance on.
_RTOL_AFTER_FIXED = 1e-8
# With noise, each rung has this many times the impulses of the one before.
_NOISE_REFINEMENT = 4
# The finest grid has four times the cells along each axis, or three if that would make more than this many.
_LARGE_GRID = 2**18
NOMINAL_ORDERS = {**STENCIL_ORDERS, "spectral": 12}
# A reference holds if its own uncertainty is at most this share of the error that it measures.
_MOST_UNCERTAINTY = 0.5
# It must also be within this distance of the exact solution, or the runs do not even share their features.
_FAR = 0.1
# Below this order, a grid is too coarse for extrapolation. A jump that cells cut anywhere converges at about 1/2.
_LOWEST_ORDER = 0.4
# Relative differences below this are round-off, which has no order.
ROUND_OFF = 1e-11
# A species that has died out is measured against this share of its largest norm, since it is not followed further.
_EXTINCT = 1e-8
# A run at the tightest settings that gives one of these warnings shares its fault with all the others.
_FATAL_TOPICS = ("precision", "sampling", "quick forcing")
# An order below this is none.
_NO_ORDER = 1e-3


def norms(fields: np.ndarray) -> np.ndarray:
    """The root mean square over the cells, [time, species]. NaN counts only if it fills a field."""
    flat = fields.reshape(*fields.shape[:2], -1)
    largest = np.fmax.reduce(np.abs(flat), axis=2)
    scaled = flat / np.where(largest > 0, largest, 1)[..., None]
    return largest * np.sqrt(np.nansum(scaled**2, axis=2) / np.maximum(np.isfinite(flat).sum(axis=2), 1))


def distance(fields: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The relative L² distance, [time, species]."""
    size = norms(reference)
    size = np.maximum(size, _EXTINCT * np.fmax.reduce(size, axis=0))
    difference = norms(fields - reference)
    return np.where(difference == 0, 0, difference / np.maximum(size, np.finfo(float).tiny))


def _observed_order(coarse: float, fine: float, factors: tuple[int, int]) -> float:
    """The p for which errors h^p on the three grids differ by these amounts. NaN if they are round-off."""
    from scipy.optimize import brentq

    def excess(order: float) -> float:
        middle, finest = (factor**-order for factor in factors)
        return math.log((1 - middle) / (middle - finest)) - math.log(coarse / max(fine, ROUND_OFF * coarse))

    if not (coarse > ROUND_OFF and fine >= 0):
        return math.nan
    return 0.0 if excess(_NO_ORDER) > 0 else float(brentq(excess, _NO_ORDER, 60))


class Estimate(NamedTuple):
    """Errors and orders are [time, species]."""

    own: Run
    exact: np.ndarray  # [time, species, *cells]
    error: np.ndarray
    time_error: np.ndarray
    space_error: np.ndarray
    time_order: np.ndarray  # In the step if that is fixed, and otherwise in the tolerance.
    space_order: np.ndarray
    uncertainty: np.ndarray  # How far `exact` may itself be off.
    objections: list[str]  # For each frame, why no estimate holds there; empty if one does.


def _time_ladder(case: Case, own: Run) -> list[Case]:
    solver, common = case.solver, REFERENCE_SETTINGS
    if own.noise_step:  # The same path, in more and more impulses.
        same = {**common, "solver.dt": own.noise_step, "solver.method": "auto"}
        parts = [(solver.substeps or 1) * _NOISE_REFINEMENT**rung for rung in (1, 2)]
        rtols = [max(solver.rtol / _NOISE_REFINEMENT ** (2 * rung), FINEST_RTOL) for rung in (1, 2)]
        return [
            case.changed({**same, "solver.substeps": n, "solver.rtol": rtol})
            for n, rtol in zip(parts, rtols, strict=True)
        ]
    if solver.dt is None:
        tolerances = [max(solver.rtol * TIGHTENING**rung, FINEST_RTOL * 10 ** (2 - rung)) for rung in (1, 2)]
        return [case.changed({**common, "solver.rtol": rtol}) for rtol in tolerances]
    adaptive = {**common, "solver.dt": None, "solver.method": "auto"}
    return [
        case.changed({**adaptive, "solver.rtol": _RTOL_AFTER_FIXED * TIGHTENING**rung}) for rung in (0, 1)
    ]


def _time_order(case: Case, own: Run, tighter: Run, tightest: Run) -> np.ndarray:
    if own.noise_step:
        better, ratio = tighter, float(_NOISE_REFINEMENT)
    elif case.solver.dt is not None:
        halved = compute(case.changed({**REFERENCE_SETTINGS, "solver.dt": case.solver.dt / 2}))
        better, ratio = halved, 2.0
    else:
        better, ratio = tighter, 1 / TIGHTENING
    before, after = (distance(run.frames, tightest.frames) for run in (own, better))
    measurable = (before > ROUND_OFF) & (after > 0)
    return np.where(measurable, np.log(before / after) / math.log(ratio), np.nan)


def _extrapolate(
    case: Case, base: np.ndarray, finer: list[Run], factors: tuple[int, int]
) -> tuple[np.ndarray, ...]:
    """The limit of the three grids' solutions, the observed order, and the relative size of the last correction."""
    middle, finest = (run.frames for run in finer)
    first, second = distance(base, middle), distance(middle, finest)
    order = np.vectorize(_observed_order, excluded={2})(first, second, factors)
    used = np.clip(np.nan_to_num(order, nan=np.inf), _LOWEST_ORDER, NOMINAL_ORDERS[case.solver.space])
    share = 1 / ((factors[1] / factors[0]) ** used - 1)
    return (
        finest + (finest - middle) * share.reshape(*share.shape, *[1] * (base.ndim - 2)),
        order,
        share * second,
    )


def _objections(case: Case, found: Estimate, time_noise: np.ndarray, references: list[Run]) -> list[str]:
    """For each frame, why the estimate does not hold there."""
    worst = np.fmax.reduce(found.error, axis=1, keepdims=True)
    allowed = np.minimum(_MOST_UNCERTAINTY * worst, _FAR) + 10 * ROUND_OFF
    chaotic = ~(_NOISE_LEFT * time_noise <= allowed) | (time_noise > _FAR)
    stalled = (found.space_order < _LOWEST_ORDER) & (found.space_error > allowed)
    unresolved = ~(found.uncertainty <= allowed) | stalled
    fault = next(
        (message for message in references[-1].warnings if topic_of(message).startswith(_FATAL_TOPICS)), ""
    )

    def objection(frame: int) -> str:
        if np.isnan(found.exact[frame]).all():
            return f"a more accurate run failed: {next(run.failure for run in references if run.failure)}"
        if fault:
            return f"even the most accurate run warns: {fault}"
        if chaotic[frame].any():
            return (
                f"runs with far tighter tolerances do not agree on {case.species[chaotic[frame].argmax()]}. The "
                "solution is chaotic, or very sensitive, so only its statistics can be trusted."
            )
        if unresolved[frame].any():
            return (
                f"finer grids do not converge for {case.species[unresolved[frame].argmax()]}. The grid does not "
                "resolve the solution, or the pattern that forms depends on the grid. Try more cells."
            )
        return ""

    return ["", *map(objection, range(1, len(case.times)))]


def estimate(case: Case, on_run: Callable[[], None]) -> Estimate:
    """`on_run` is called after each run."""

    def run(variant: Case) -> Run:
        try:
            result = compute(variant, case)
        except InputError as error:
            if variant is case:
                raise
            raise ComputationError(f"a finer run is not possible: {error}") from None
        on_run()
        return result

    own = run(case)
    if own.failure:
        raise ComputationError(own.failure)
    ladder = _time_ladder(case, own)
    tighter, tightest = references = list(map(run, ladder))
    with np.errstate(all="ignore"):
        time_order = _time_order(case, own, tighter, tightest)
        exact, time_noise = tightest.frames, distance(tighter.frames, tightest.frames)
        space_order, correction = np.full_like(time_noise, np.nan), np.zeros_like(time_noise)
        time_error = distance(own.frames, tightest.frames)
        if case.domain.dimension > 0:
            large = math.prod(case.domain.shape) * 4 ** len(case.domain.shape) > _LARGE_GRID
            factors = (2, 3) if large else (2, 4)
            # Large grids save time with the looser of the two tolerances, if its error is small beside the whole.
            looser = large and (time_noise[-1] <= _FAR * time_error[-1].max()).all()
            rung, base = (ladder[0], tighter) if looser or own.noise_step else (ladder[1], tightest)
            references += [run(rung.changed(finer_grid(case, factor))) for factor in factors]
            exact, space_order, correction = _extrapolate(case, base.frames, references[2:], factors)
            if (
                own.noise_step
            ):  # The finer grids tell only what the grid adds to the run that is finest in time.
                exact = exact - base.frames + tightest.frames
        error, space_error = distance(own.frames, exact), distance(tightest.frames, exact)
        uncertainty = _NOISE_LEFT * time_noise + _CORRECTION_DOUBT * correction
        found = Estimate(own, exact, error, time_error, space_error, time_order, space_order, uncertainty, [])
        return found._replace(objections=_objections(case, found, time_noise, references))
