"""`fit` and its result."""

import itertools
import os
import warnings as python_warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from rdsim._base.checks import whole_number
from rdsim._base.errors import ComputationError, InputError, RdsimWarning, warn
from rdsim._base.progress import progress_bar
from rdsim._problem.case import Case, CaseSource, load_case
from rdsim._problem.expression import normalise
from rdsim._problem.readers.dates import UNITS
from rdsim._studies.fit.objective import Coordinates, Objective
from rdsim._studies.fit.observations import Observations, read_observations
from rdsim._studies.fit.search import Search, spread_starts
from rdsim._studies.fit.uncertainty import Linearisation
from rdsim._studies.run import run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Starts are spread over the first factor. So many more are tried over the second, if the fit is poor or fails.
_SPREAD, _WIDER, _FURTHER_STARTS = 3, 10, 8
# A fit is poor if its residuals exceed the first, and follow each other in time with more than the second correlation.
_GOOD, _CORRELATED = 1e-3, 0.6
# Two searches have found one minimum if their losses agree to this.
_SAME_MINIMUM = 1e-3
# The data begin long after the start if the wait is this many times their own span.
_LONG_WAIT = 3
# A fitted curve is drawn through this many times.
_SMOOTH = 401
# A relative bias below this is harmless, however small the standard errors are.
_HARMLESS_BIAS = 1e-3
# A relative step below this is converged, even for data with no noise.
_NEGLIGIBLE_STEP = 1e-8


@dataclass(frozen=True)
class Fit:
    """Estimates with their standard errors, which are infinite for parameters the data can't determine.

    Each entry of `unidentifiable` gives the exponents of a product of parameters that the data leave open:
    `{"a": 1, "b": -1}` is a/b. `losses` holds each start's loss at each step.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    unidentifiable: list[dict[str, float]]
    loss: float
    converged: bool
    rejected_trials: int
    warnings: list[str]
    losses: list[list[float]] = field(repr=False)
    _shown: tuple[Case, Observations, np.ndarray] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """What `rdsim fit --json` prints, but with NaN and infinity where JSON has null."""
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    def plot(self, output: str | os.PathLike | None = None, *, overwrite: bool = False) -> "Figure":
        """The loss, and the fit beside the data."""
        from rdsim._output.figures.canvas import save_figure
        from rdsim._output.figures.fit import draw

        case, observed, predicted = self._shown
        curves = None
        if not case.domain.shape:
            time = {"start": float(case.times[0]), "end": float(observed.time.max()), "frames": _SMOOTH}
            result = run(case, overrides={"time": time})
            curves = result["time"].values, np.array([result[name].values for name in case.species])
        return save_figure(
            draw(self.losses, case.species, case.domain.axes, *observed, predicted, curves), output, overwrite
        )


def _at(case: Case, coordinates: Coordinates, point: np.ndarray) -> Case:
    return case.changed(dict(zip(coordinates.names, coordinates.decode(point).tolist(), strict=True)))


def _first_objective(case: Case, build: Callable[[Case], Objective], coordinates: Coordinates) -> Objective:
    """A simulator needs one run that succeeds, and the first guess may blow up."""
    others = spread_starts(coordinates, 4 * _FURTHER_STARTS, case.solver.seed, _WIDER)
    failure = None
    for trial in itertools.chain([case], (_at(case, coordinates, point) for point in others)):
        try:
            with python_warnings.catch_warnings():
                python_warnings.filterwarnings("error", "With the case's own values, the simulation fails")
                return build(trial)
        except (ComputationError, RdsimWarning) as error:
            if isinstance(error, RdsimWarning) and "simulation fails" not in str(error):
                raise
            failure = failure or error
    raise ComputationError(
        f"the simulation fails at every start. Try other values with `overrides`. At the first: {failure}"
    )


def _is_poor(search: Search, observed: Observations) -> bool:
    """Whether the residuals have a trend that noise would not, or the parameters have run off."""
    if not _GOOD**2 < search.loss < np.inf:
        return search.loss == np.inf
    residuals = search.objective.residuals(search.point)[
        np.lexsort((observed.time, *observed.position.T, observed.species))
    ]
    far = np.abs(search.point - search.objective.coordinates.start).max() > 3 * np.log(_WIDER)
    return bool(
        far
        or residuals[1:] @ residuals[:-1] > _CORRELATED * residuals @ residuals
        or search.loss > _CORRELATED**4
    )


def _searches(
    objective: Objective,
    observed: Observations,
    starts: int,
    steps: int,
    seed: int,
    on_step: Callable[[], None],
) -> Iterator[Search]:
    """Those that were asked for. While the best is poor, more follow, until two of them agree on it."""
    coordinates, done = objective.coordinates, list[Search]()
    for start in [coordinates.start, *spread_starts(coordinates, starts - 1, seed, _SPREAD)]:
        done.append(Search(objective, start, on_step).descend(steps))
        yield done[-1]
    further = [coordinates.start, *spread_starts(coordinates, 4 * _FURTHER_STARTS, seed, _WIDER)]
    for start in further:
        best, ran = (
            min(done, key=lambda search: search.loss),
            [search for search in done if search.loss < np.inf],
        )
        agreeing = sum(search.loss <= (1 + _SAME_MINIMUM) * best.loss for search in ran)
        if not _is_poor(best, observed) or agreeing > 2 or len(ran) > starts + _FURTHER_STARTS:
            return
        done.append(Search(objective, start, on_step).lengthen(steps, observed.time))
        yield done[-1]


def _from_the_start(case: Case, observed: Observations, is_calendar: bool) -> tuple[Case, list[str]]:
    """Calendar times say nothing of when a case that starts at zero should begin, so it begins with the data."""
    first, last, start = observed.time.min(), observed.time.max(), case.times[0]
    if is_calendar and start == 0 and last > first > 0:
        message = (
            f"The data begin at {first:.8g}, so the initial state is taken to hold then. "
            "Set time.start to choose another time."
        )
        return case.changed({"time": {"start": float(first), "end": float(last)}}), [message]
    late = first - start > _LONG_WAIT * (last - first) > 0
    return case, [
        f"The data begin at {first:.8g}, long after the initial state at time.start = {start:g}. If that state holds "
        f'when they begin, use `overrides={{"time.start": {first:.8g}, "time.end": {last:.8g}}}`.'
    ] * bool(late)


def _solver_bias(
    case: Case, build: Callable[[Case], Objective], search: Search, local: Linearisation
) -> np.ndarray:
    """How far the estimates would move with a more accurate solver."""
    solver = case.solver
    finer = (
        {"solver.dt": solver.dt / 4}
        if solver.dt
        else {"solver.rtol": max(solver.rtol / 30, 10 * float(np.finfo(solver.dtype).eps))}
    )
    finer |= {"solver.atol": solver.atol / 30} if solver.atol else {}
    residuals = build(case.changed(finer)).residuals(search.point)
    return np.abs(local.step(residuals - local.residuals))


def _combination(direction: np.ndarray, names: Sequence[str]) -> dict[str, float]:
    significant = np.abs(direction) > 0.05 * np.abs(direction).max()
    exponents = direction / np.abs(direction).max() * np.sign(direction[significant.argmax()])
    return {
        name: round(float(power), 2)
        for name, power, keep in zip(names, exponents, significant, strict=True)
        if keep
    }


def _warnings_for(local: Linearisation, bias: np.ndarray, converged: bool, names: Sequence[str]) -> list[str]:
    warnings = [
        "The data cannot identify the combination "
        + " · ".join(f"{name}^{power:g}" for name, power in _combination(direction, names).items())
        + ". Fix one of its parameters, or observe more."
        for direction in local.blind
    ]
    warnings += [
        f"{name} rests on a bound, so it has no standard error."
        for name in itertools.compress(names, local.held)
    ]
    if not converged:
        warnings.append(
            "The fit has not converged. Allow more steps, tighten solver.rtol, or try other starts."
        )
    if not (bias <= np.maximum(local.errors, _HARMLESS_BIAS)).all():
        warnings.append(
            "The solver's error outweighs the noise in the standard errors. Lower solver.rtol or solver.dt."
        )
    return warnings


def _prepare(case: Case, free: Sequence[str]) -> tuple[Case, list[str]]:
    names = [normalise(name).strip() for name in (free.split(",") if isinstance(free, str) else free)]
    if not names or len(set(names)) < len(names):
        raise InputError(f"free: expected distinct parameter names, such as D1,mu; found {names}.")
    case = case.freed(names, "free")
    for name in (case.domain.mask_parameters | case.domain.bound_names) & set(names):
        raise InputError(
            f"free: '{name}' shapes the domain, on which the observations' places depend. Fix it."
        )
    return case, names


def fit(
    case: CaseSource,
    data: Any,
    free: Sequence[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    loss: str = "squares",
    time_unit: str | None = None,
    starts: int = 1,
    steps: int = 100,
    progress: bool = False,
) -> Fit:
    """Estimates parameters by least squares, starting from the case's values and its initial state.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        data: An `xarray.Dataset`, or the path of a result, a NetCDF file, or a tidy or wide table.
        free: The names of the parameters to estimate.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.
        bounds: (low, high) for some of them.
        loss: "squares", or "log" for lognormal errors.
        time_unit: What dates are counted in: "days", "weeks" or "years". By default, by how far apart they are.
        starts: The number of starting points. More are tried if the fit is poor.
        steps: The most steps from each.
        progress: Whether to show a progress bar.

    Returns:
        A `Fit`, with the estimates and their standard errors.

    Example:
        >>> case = rdsim.Case(equations={"u": "-k*u"}, parameters={"k": 1}, initial={"u": 1}, time={"end": 1})
        >>> data = rdsim.run(case, overrides={"k": 2})
        >>> round(rdsim.fit(case, data, ["k"]).parameters["k"], 2)
        2.0
    """
    case, names = _prepare(load_case(case, overrides), free)
    starts, steps = whole_number("starts", starts, 1), whole_number("steps", steps, 1)
    limits = {normalise(name): ends for name, ends in (bounds or {}).items()}
    coordinates = Coordinates({name: case.parameters[name] for name in names}, limits)
    for key, value, allowed in (
        ("loss", loss, ("squares", "log")),
        ("time_unit", time_unit or "days", tuple(UNITS)),
    ):
        if value not in allowed:
            raise InputError(f"{key}: expected {' or '.join(map(repr, allowed))}; found {value!r:.40}.")
    observed, is_calendar = read_observations(data, case, time_unit)
    if loss == "log" and (count := int((observed.value <= 0).sum())):
        raise InputError(
            f"loss: lognormal errors need positive data, and {count} values are not. Leave them out, or use squares."
        )
    case, warnings = _from_the_start(case, observed, is_calendar)
    if len(observed.value) <= len(names):
        raise InputError(
            f"data: {len(observed.value)} observations cannot determine {len(names)} parameters."
        )
    most, done = starts * steps, itertools.count(1)

    def build(case: Case) -> Objective:
        return Objective(case, observed, coordinates, loss == "log")

    with jax.enable_x64(), progress_bar("step", most, progress) as show:
        objective = _first_objective(case, build, coordinates)
        searches = list(
            _searches(
                objective, observed, starts, steps, case.solver.seed, lambda: show(min(next(done), most))
            )
        )
        best = min(searches, key=lambda search: search.loss)
        if best.loss == np.inf:
            raise ComputationError(
                "the simulation or its gradient fails at every start. Try other values with `overrides`."
            )
        local = best.confirm()
        case = _at(case, coordinates, best.point)
        bias = _solver_bias(case, build, best, local)
        show(most)

    errors = np.hypot(local.errors, bias)
    converged = bool((np.abs(local.step(local.residuals)) <= 0.5 * errors + _NEGLIGIBLE_STEP).all())
    errors = np.where(
        local.undetermined, np.inf, np.where(local.held, np.nan, errors * coordinates.derivatives(best.point))
    )
    warnings += _warnings_for(local, bias, converged, names)
    for message in warnings:
        warn(message)
    return Fit(
        parameters=dict(zip(names, coordinates.decode(best.point).tolist(), strict=True)),
        standard_errors=dict(zip(names, errors.tolist(), strict=True)),
        unidentifiable=[_combination(direction, names) for direction in local.blind],
        loss=best.loss,
        converged=converged,
        rejected_trials=sum(search.failures for search in searches),
        warnings=warnings,
        losses=[search.history for search in searches],
        _shown=(case, observed, objective.predicted(local.residuals)),
    )
