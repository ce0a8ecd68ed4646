"""`limit` and its result."""

import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from rdsim._base.checks import number
from rdsim._base.errors import InputError, topic_of, warn
from rdsim._base.progress import progress_bar
from rdsim._problem.case import Case, CaseSource, load_case
from rdsim._problem.case.events import event_times
from rdsim._solve.initial import initial_state
from rdsim._solve.integrator import Integrator
from rdsim._studies.limit.pair import Pair, fields, squared_norm

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The solver's error may be this fraction of what is measured.
_MARGIN = 0.1
# The initial layer is sampled from this fraction of its width on.
_FIRST_SAMPLE = 1e-3
# No tolerance is tightened beyond this, where the round-off of fast reactions shows.
_FINEST_RTOL = 1e-10


@dataclass(frozen=True)
class LimitStudy:
    """For each ε: the L² `error` of the reduced variables at the end, and the L²(0, T; L²) `residual`.

    `solver_error` and `solver_residual` estimate the numerical error of these two, and `reliable` says
    whether it is below a tenth of them throughout. Orders are least-squares slopes; NaN for a single ε.
    """

    eps: list[float]
    error: list[float]
    residual: list[float]
    error_order: float
    residual_order: float
    solver_error: list[float]
    solver_residual: list[float]
    reliable: bool

    def to_dict(self) -> dict[str, Any]:
        """What `rdsim limit --json` prints, but with NaN where JSON has null."""
        return dict(vars(self))

    def plot(
        self, output: str | os.PathLike | None = None, *, axes: "Axes | None" = None, overwrite: bool = False
    ) -> "Figure":
        """Error and residual against ε, on logarithmic axes: in a new figure, or on the Matplotlib `axes` given."""
        from rdsim._output.figures.canvas import new_figure, save_figure
        from rdsim._output.figures.limit import draw_orders

        panel = axes or new_figure(panel=(5.4, 4.2))[1][0, 0]
        draw_orders(panel, self.to_dict())
        return save_figure(cast("Figure", panel.figure), output, overwrite)


def _layer_quadrature(eps: float, end: float, panels: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes and weights. Panels shrink towards t = 0, to resolve an initial layer."""
    width = end / panels
    first = _FIRST_SAMPLE * min(eps, width)
    layer = np.geomspace(first, width, int(np.log2(width / first) * panels / 16) + 2)
    edges = np.concatenate([[0], layer[:-1], np.linspace(width, end, panels)])
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def _quadrature(case: Case, eps: float, panels: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights over the run. An event throws the state off the slow manifold, so a layer follows each."""
    start, end = case.times[[0, -1]]
    edges = np.unique([start, end, *event_times(case.events, case.parameters, start, end)])
    rules = [_layer_quadrature(eps, high - low, panels) for low, high in itertools.pairwise(edges)]
    nodes = np.concatenate([low + rule[0] for low, rule in zip(edges, rules, strict=False)])
    # Far from t = 0, the innermost nodes may round to the same time.
    nodes, places = np.unique(nodes, return_inverse=True)
    return nodes, np.bincount(places, np.concatenate([rule[1] for rule in rules]))


def _tuned(case: Case, rtol: float, refinement: int) -> Case:
    """The stiff method serves every ε, and its error follows the tolerance closely."""
    solver = case.solver
    changes: dict[str, Any] = {"solver.rtol": max(rtol / refinement, 100 * float(np.finfo(solver.dtype).eps))}
    changes |= {"solver.atol": min(solver.atol, changes["solver.rtol"])} if solver.atol else {}
    changes |= {"solver.dt": solver.dt / refinement**0.5} if solver.dt else {}
    return case.changed(
        changes | ({"solver.method": "stiff"} if solver.method == "auto" and not solver.dealias else {})
    )


def _measure(
    pair: Pair, eps: float, on_manifold: bool, rtol: float, refinement: int, report: Callable[[str], None]
) -> tuple[np.ndarray, float]:
    """The difference from the limit at the end, and the norm of the residual."""
    fast, slow = (
        _tuned(pair.fast.at({pair.parameter: eps}), rtol, refinement),
        _tuned(pair.slow, rtol, refinement),
    )
    end, state = fast.times[-1], initial_state(fast)
    state = pair.project(fast, state) if on_manifold else state
    reference = Integrator.start(slow, pair.reduce(fast, state), report).advance(end)
    nodes, weights = _quadrature(fast, eps, 12 if refinement == 1 else 20)
    frames = Integrator.start(fast, state, report).frames(np.append(nodes, end))
    squares = [squared_norm(fast, fields(fast, pair.residual, next(frames), t), t) for t in nodes]
    return fields(fast, pair.map, next(frames), end) - reference, float(np.sqrt(weights @ squares))


def _order(eps: Sequence[float], values: Sequence[float]) -> float:
    return (
        float(np.polyfit(np.log(eps), np.log(values), 1)[0]) if len(eps) > 1 and min(values) > 0 else np.nan
    )


def limit(
    case: CaseSource,
    eps: Sequence[float],
    *,
    overrides: Mapping[str, Any] | None = None,
    on_manifold: bool = False,
    rtol: float | None = None,
    progress: bool = False,
) -> LimitStudy:
    """Runs a fast system for each ε, beside the limit that its [limit] section declares.

    Every run is made twice, the second time more accurately.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        eps: The values of the small parameter.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.
        on_manifold: Whether to project the initial state onto the slow manifold first.
        rtol: The looser tolerance; by default, ε/1000 or the case's own, whichever is smaller.
        progress: Whether to show a progress bar.

    Returns:
        A `LimitStudy`, with the errors and their orders in ε.

    Example:
        >>> study = rdsim.limit("searching-handling", [1e-3, 1e-4])
        >>> round(study.error_order, 1)
        1.0
    """
    values = [
        number("eps", value) for value in (eps if np.iterable(eps) and not isinstance(eps, str) else [eps])
    ]
    if not values or len(set(values)) < len(values) or min(values) <= 0:
        raise InputError(f"eps: expected distinct positive numbers, such as 1e-2,1e-3,1e-4; found {values}.")
    if rtol is not None and not 0 < number("rtol", rtol) < 1:
        raise InputError(f"rtol: expected a number between 0 and 1; found {rtol}.")
    pair = Pair(load_case(case, overrides))
    said: dict[str, str] = {}

    def report(message: str) -> None:
        """The runs are alike, and so are their warnings."""
        if said.setdefault(topic_of(message), message) is message:
            warn(message)

    rows = []
    with progress_bar("ε", len(values), progress) as show:
        for value in values:
            loose = rtol or min(pair.fast.solver.rtol, max(value / 1000, _FINEST_RTOL))
            (rough, rough_residual), (fine, residual) = (
                _measure(pair, value, on_manifold, loose, n, report) for n in (1, 10)
            )
            norms = (squared_norm(pair.fast, difference) ** 0.5 for difference in (fine, fine - rough))
            rows.append((*norms, residual, abs(residual - rough_residual)))
            show(len(rows))
    error, solver_error, residuals, solver_residual = map(list, zip(*rows, strict=True))
    unsure = [
        value
        for value, row in zip(values, rows, strict=True)
        if not (row[1] < _MARGIN * row[0] and row[3] < _MARGIN * row[2])
    ]
    if unsure:
        warn(
            f"At ε = {', '.join(f'{value:g}' for value in unsure)} the solver's error is not well below the ε error, "
            "so these values and the fitted orders are unreliable. Tighten the tolerance with `rtol`, or use larger ε."
        )
    orders = _order(values, error), _order(values, residuals)
    return LimitStudy(values, error, residuals, *orders, solver_error, solver_residual, not unsure)
