"""The linear theory beside the simulation: the dispersion relation, the regime, and a map of regimes."""

import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rdsim._base.errors import InputError, collect_warnings
from rdsim._base.ranges import read_range
from rdsim._explore.board import Board
from rdsim._explore.messages import Axis
from rdsim._explore.notices import explain
from rdsim._output.figures.maps import REGIME_COLOURS
from rdsim._problem.case import Case
from rdsim._solve.initial import typical_parameters
from rdsim._studies.stability import analyze, linear_sweep
from rdsim._studies.stability.analysis import analyze_near
from rdsim._studies.stability.curves import Curve, dispersion_curves, growth_range, principal_states
from rdsim._studies.stability.regimes import Regime
from rdsim._studies.stability.results import Analysis
from rdsim._studies.stability.setting import HomogeneousModel

# The axis of wavenumbers stays put until the curve needs more room, or fills less than this share of it.
_LEAST_FILLED = 0.4
# A new axis leaves this factor of room, so that the curve is seen to move and not the axis.
_ROOM = 1.15
# The table lists this many equilibria. A map has so many points each way, or the last number with delays or kernels.
_LISTED, _MAP_POINTS, _DEAR_MAP_POINTS = 8, 64, 24
# Dear work waits for this many seconds of rest, so that it takes nothing from the solver while a slider is dragged.
_REST = 0.25

Results = Iterator[dict[str, Any]]


class _Latest:
    """A thread that works on the newest request only, and posts each result of it, or why there is none."""

    def __init__(self, board: Board, topic: str, work: Callable[..., Results]) -> None:
        self._board, self._topic, self._work = board, topic, work
        self._request: tuple | None = None
        self._asked = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"rdsim {topic}", daemon=True)
        self._thread.start()

    def ask(self, *request: Any) -> None:
        self._request = request
        self._asked.set()

    def close(self) -> None:
        self._request = None
        self._asked.set()
        self._thread.join()

    def _run(self) -> None:
        while self._asked.wait():
            self._asked.clear()
            if (request := self._request) is None:
                return
            warnings: list[str] = []
            try:
                with collect_warnings(warnings):
                    for result in self._work(*request):
                        notes = list(dict.fromkeys([*result.pop("notes", ()), *warnings]))
                        self._board.post(self._topic, **result, notes=notes)
                        if self._asked.wait(_REST):
                            break
            except Exception as error:
                self._board.post(self._topic, notes=[explain(error)])


def _frozen(case: Case) -> dict[str, float]:
    """The middle of the domain and the start, for those of the coordinates and `t` that the equations use."""
    used = case.all_terms.inputs(case.values) & {*case.domain.axes, "t"}
    return {name: value for name, value in typical_parameters(case).items() if name in used} if used else {}


def _needed_reach(curves: list[Curve]) -> float:
    """A stable state's curve may leave the chart long before its range of wavenumbers ends."""
    bottom, _ = growth_range(curves)
    last_seen = max(curve.k[curve.growth >= bottom].max(initial=0) for curve in curves)
    return float(min(curves[0].k[-1], 2 * last_seen or np.inf))


def _regimes(case: Case, axes: tuple[Axis, Axis] | None) -> Results:
    yield {"pending": axes is not None}
    if axes is None:
        return
    if axes[0].name == axes[1].name:
        raise InputError("Choose two different parameters.")
    count = _DEAR_MAP_POINTS if case.extended else _MAP_POINTS
    ranges = (read_range(axis.name, (axis.low, axis.high, *["log"] * axis.logarithmic)) for axis in axes)
    grid = {
        axis.name: span.at((np.arange(count) + 0.5) / count) for axis, span in zip(axes, ranges, strict=True)
    }
    codes = linear_sweep(case, grid)["regime"].values
    labels = {int(code): Regime(code).label for code in np.unique(codes)}
    yield {
        "axes": [{field: getattr(axis, field) for field in axis.__struct_fields__} for axis in axes],
        "codes": codes.T[::-1].tolist(),
        "legend": {code: [label, REGIME_COLOURS[label]] for code, label in labels.items()},
    }


class Theory:
    """It follows the case in two threads, so that neither holds up the other or the solver."""

    def __init__(self, board: Board) -> None:
        self._relation = _Latest(board, "theory", self._analysed)
        self._map = _Latest(board, "map", _regimes)
        self._axes: tuple[Axis, Axis] | None = None
        self._mapped: object = None  # This is all that the present map depends on.
        self._reach = 0.0
        # These states of this model have their curves drawn.
        self._shown: tuple[object, np.ndarray] = None, np.zeros(0)

    def follow(self, case: Case, is_new_model: bool = False) -> None:
        self._relation.ask(case)
        self.choose_map(case, None if is_new_model else self._axes)

    def choose_map(self, case: Case, axes: tuple[Axis, Axis] | None) -> None:
        varied = {axis.name for axis in axes or ()}
        others = {name: value for name, value in case.parameters.items() if name not in varied}
        self._axes, inputs = axes, axes and (axes, case.scope, others)
        if inputs != self._mapped:
            self._mapped = inputs
            self._map.ask(case, axes)

    def close(self) -> None:
        self._relation.close()
        self._map.close()

    def _analysed(self, case: Case) -> Results:
        """The states that are shown are followed first, since a search for all takes several times as long."""
        frozen, (scope, states) = _frozen(case), self._shown
        if (
            scope is case.scope
            and len(states)
            and (near := analyze_near(HomogeneousModel(case, frozen), states))
        ):
            yield {**self._described(case, near), "pending": True}
        yield self._described(case, analyze(case, at=frozen))

    def _described(self, case: Case, analysis: Analysis) -> dict[str, Any]:
        principal = principal_states(analysis)
        self._shown = case.scope, np.array([list(state.state.values()) for state in principal])
        found: dict[str, Any] = {
            "parameters": case.parameters,
            "regimes": [
                [state.regime, state.wavelength if state.regime in ("turing", "wave") else None]
                for state in principal
            ],
            "species": case.species,
            "equilibria": [[*state.state.values(), state.regime] for state in analysis.equilibria[:_LISTED]],
            "notes": analysis.notes,
        }
        if principal and case.domain.shape and (any(case.transported) or case.fields("convolve")):
            needed = _needed_reach(dispersion_curves(analysis, None, None))
            if not _LEAST_FILLED * self._reach < needed <= self._reach:
                self._reach = _ROOM * needed
            curves = dispersion_curves(analysis, (0, self._reach), None)
            found["curves"] = [{"k": curve.k, "growth": curve.growth} for curve in curves]
            found["range"] = growth_range(curves)
        return found
