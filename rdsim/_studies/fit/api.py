"""`fit` and its result."""

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from rdsim._base.checks import whole_number
from rdsim._base.errors import ComputationError, InputError, warn
from rdsim._base.progress import progress_bar
from rdsim._problem.case import Case, CaseSource, load_case
from rdsim._problem.expression import normalise
from rdsim._studies.fit.objective import Coordinates, Objective
from rdsim._studies.fit.observations import Observations, read_observations
from rdsim._studies.fit.search import Search
from rdsim._studies.fit.uncertainty import Linearisation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Adam takes this many steps before L-BFGS, and Gauss–Newton at most this many after it.
_ADAM_STEPS, _CONFIRMING_STEPS = 20, 12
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
        return save_figure(
            draw(self.losses, case.species, case.domain.axes, *observed, predicted), output, overwrite
        )


def _starts(coordinates: Coordinates, count: int, seed: int) -> list[np.ndarray]:
    """The case's values, then points spread between the bounds, or within a factor of three where there are none."""
    from scipy.stats import qmc

    low = np.where(np.isfinite(coordinates.low), coordinates.low, coordinates.start - np.log(3))
    high = np.where(np.isfinite(coordinates.high), coordinates.high, coordinates.start + np.log(3))
    spread = qmc.Halton(len(low), seed=seed).random(count - 1)
    return [coordinates.start, *(low + spread * (high - low))]


def _solver_bias(
    case: Case, observed: Observations, search: Search, local: Linearisation, coordinates: Coordinates
) -> np.ndarray:
    """How far the estimates would move with a more accurate solver."""
    solver = case.solver
    finer = (
        {"solver.dt": solver.dt / 4}
        if solver.dt
        else {"solver.rtol": max(solver.rtol / 30, 10 * float(np.finfo(solver.dtype).eps))}
    )
    finer |= {"solver.atol": solver.atol / 30} if solver.atol else {}
    residuals = Objective(case.changed(finer), observed, coordinates).residuals(search.point)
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
    starts: int = 1,
    steps: int = 100,
    progress: bool = False,
) -> Fit:
    """Estimates parameters by least squares, starting from the case's values and its initial state.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        data: An `xarray.Dataset`, or the path of a result, a NetCDF file or a tidy CSV table.
        free: The names of the parameters to estimate.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.
        bounds: (low, high) for some of them.
        starts: The number of starting points.
        steps: The most L-BFGS steps from each.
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
    observed = read_observations(data, case)
    if len(observed.value) <= len(names):
        raise InputError(
            f"data: {len(observed.value)} observations cannot determine {len(names)} parameters."
        )
    most, done = _ADAM_STEPS + steps + _CONFIRMING_STEPS, itertools.count(1)
    with jax.enable_x64(), progress_bar("step", starts * most, progress) as show:
        objective, searches = Objective(case, observed, coordinates), []
        for start in _starts(coordinates, starts, case.solver.seed) if starts > 1 else [coordinates.start]:
            searches.append(search := Search(objective, start, lambda: show(next(done))))
            if search.loss < np.inf:
                search.adam(_ADAM_STEPS)
                search.lbfgs(steps)
        best = min(searches, key=lambda search: search.loss)
        if best.loss == np.inf:
            raise ComputationError(
                "the simulation or its gradient fails at every start. Try other values with `overrides`."
            )
        local = best.confirm(_CONFIRMING_STEPS)
        bias = _solver_bias(case, observed, best, local, coordinates)
        show(starts * most)

    errors = np.hypot(local.errors, bias)
    converged = bool((np.abs(local.step(local.residuals)) <= 0.5 * errors + _NEGLIGIBLE_STEP).all())
    errors = np.where(
        local.undetermined, np.inf, np.where(local.held, np.nan, errors * coordinates.derivatives(best.point))
    )
    warnings = _warnings_for(local, bias, converged, names)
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
        _shown=(case, observed, observed.value + local.residuals * objective.scales),
    )
