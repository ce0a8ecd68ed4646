"""The thread that owns the simulation: it obeys the page, advances the state and posts the frames."""

import base64
import queue
import threading
import time
import typing
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from rdsim._base.errors import InputError, collect_warnings, nearest, warn
from rdsim._explore import editing, messages, saving
from rdsim._explore.board import FRAME, Board
from rdsim._explore.display import LEVELS, Display
from rdsim._explore.habitat import painted
from rdsim._explore.notices import Notices, explain
from rdsim._explore.simulation import PICTURES_A_SECOND, Simulation, can_start_anew
from rdsim._explore.theory import Theory
from rdsim._output.figures.styling import colour_map
from rdsim._problem import catalogue
from rdsim._problem.case import Case, load_case
from rdsim._solve.initial import initial_inputs

# At first, the time of a case's own run passes in this many seconds.
_SECONDS_A_RUN = 15
# Beyond this many waiting commands, a page must wait to send more.
_MOST_WAITING = 64


def _colours() -> dict[str, str]:
    """Each map's levels, as RGBA bytes in base 64."""
    tables = {
        name: colour_map(name)(np.linspace(0, 1, LEVELS), bytes=True)
        for name in typing.get_args(messages.ColourMap)
    }
    return {name: base64.b64encode(table.tobytes()).decode() for name, table in tables.items()}


def _first_speed(case: Case) -> float:
    return float(np.ptp(case.times)) / _SECONDS_A_RUN


class Session:
    """A case that cannot start raises here. Later errors are shown on the page, and change nothing."""

    _simulation: Simulation
    _display: Display

    def __init__(self, board: Board, folder: Path, case: Case | None, warnings: list[str]) -> None:
        self._board, self._folder, self._notices = board, folder, Notices(board)
        self._commands: queue.Queue[messages.Message | None] = queue.Queue()
        self._models, self._paused, self._speed, self._failure = 0, True, 1.0, ""
        self._is_closing = False
        # Changes of parameters and strokes of the brush are gathered, and made together before the next stride.
        self._parameters: dict[str, float] = {}
        self._painted: np.ndarray | None = None
        self._saved: dict[str, Path] = {}
        self._drawing: Future | None = None
        board.post("start", catalogue=catalogue.models(), colours=_colours(), empty=case is None)
        self._theory, self._artist = Theory(board), ThreadPoolExecutor(1)
        try:
            with collect_warnings(warnings):
                if case is not None:
                    self._open(case)
        except BaseException:
            self._theory.close()
            raise
        for text in warnings:
            self._notices.add("warning", text)
        self._thread = threading.Thread(target=self._run, name="rdsim solver", daemon=True)
        self._thread.start()

    def submit(self, command: messages.Message) -> bool:
        if has_room := self._commands.qsize() < _MOST_WAITING:
            self._commands.put(command)
        return has_room

    def saved_file(self, name: str) -> Path | None:
        return self._saved.get(name)

    def close(self) -> None:
        self._is_closing = True
        self._commands.put(None)
        self._thread.join()
        self._theory.close()
        self._artist.shutdown()

    @contextmanager
    def _reporting(self, on_error: Callable[[str], Any] | None = None) -> Iterator[None]:
        warnings: list[str] = []
        try:
            with collect_warnings(warnings):
                yield
        except Exception as error:
            (on_error or (lambda text: self._notices.add("error", text)))(explain(error))
        for text in warnings:
            self._notices.add("warning", text)

    def _waiting(self) -> list[messages.Message]:
        commands = [self._commands.get()] if self._paused else []
        with suppress(queue.Empty):
            while len(commands) < _MOST_WAITING:
                commands.append(self._commands.get_nowait())
        return [command for command in commands if command is not None]

    def _run(self) -> None:
        while not self._is_closing:
            began = time.perf_counter()
            for command in self._waiting():
                if not isinstance(command, messages.Set | messages.Paint):
                    self._make_changes()
                with self._reporting():
                    self._obey(command)
            self._make_changes()
            if not self._paused:
                self._advance()
            if self._models:
                with self._reporting():
                    self._post_frame()
            time.sleep(max(began + 1 / PICTURES_A_SECOND - time.perf_counter(), 0))

    def _post_frame(self) -> None:
        simulation = self._simulation
        now = simulation.case, simulation.t, simulation.state
        self._display.record(*now)
        status: dict[str, Any] = {
            "paused": self._paused,
            "speed": self._speed,
            "failure": self._failure,
            "model": self._models,
            "method": simulation.integrator.plan.method,
            "parameters": simulation.definition.parameters,
        }
        self._board.post_encoded(FRAME, self._display.frame(*now, **status))

    def _advance(self) -> None:
        def fail(text: str) -> None:
            self._paused, self._failure = True, text

        with self._reporting(fail):
            self._simulation.advance(self._speed / PICTURES_A_SECOND, lambda: not self._commands.empty())

    def _make_changes(self) -> None:
        parameters, state, self._parameters, self._painted = self._parameters, self._painted, {}, None
        if not (parameters or state is not None):
            return
        with self._reporting():
            simulation = self._simulation
            if self._failure:  # The values then count for the next restart.
                simulation.definition = simulation.definition.at(parameters)
            else:
                simulation.change(parameters, state)
            if parameters:
                self._theory.follow(simulation.definition)

    def _begin(self, simulation: Simulation, is_new_model: bool) -> None:
        self._simulation, self._failure = simulation, ""
        self._notices.clear(keeping=("note",))
        self._notices.warnings.clear()
        if is_new_model:
            self._display, self._models = Display(simulation.case), self._models + 1
            case, document = simulation.definition, simulation.definition.sections
            self._board.post(
                "model",
                number=self._models,
                name=case.name,
                description=document.get("description", ""),
                species=case.species,
                parameters=case.parameters,
                at_start=sorted(initial_inputs(case) - case.inputs - case.domain.bound_names),
                entries=editing.entries(case),
                habitat=self._display.habitat.describe(),
                speed=_first_speed(case),
            )
        self._theory.follow(simulation.case, is_new_model)
        self._post_frame()

    def _open(self, case: Case) -> None:
        if case.solver.shards > 1:
            warn("solver.shards: the explorer computes on one device.")
            case = case.changed({"solver.shards": 1})
        simulation = Simulation(case)
        self._paused, self._speed = False, _first_speed(case)
        self._begin(simulation, is_new_model=True)

    def _edit(self, command: messages.Edit) -> None:
        old, error = self._simulation, [""]
        with self._reporting(error.append):
            case = editing.edited(old.definition, command.tables)
            if self._failure or not can_start_anew(case):
                self._begin(Simulation(case), is_new_model=True)
                self._notices.add("note", "The changed model has been started from the beginning.")
            else:
                self._begin(
                    Simulation(case, old.t, editing.carried_over(old.case, old.state, case)),
                    is_new_model=True,
                )
        self._board.post("edit", error=error[-1], model=self._models)

    def _require_good_state(self) -> None:
        if self._failure:
            raise InputError("The run has failed. Restore its last good state first.")

    def _paint(self, stroke: messages.Paint) -> None:
        simulation, index = self._simulation, stroke.species
        self._display.check_species(index)
        self._require_good_state()
        if simulation.case.constrained[index]:
            raise InputError(
                f"{simulation.case.species[index]} follows from its constraint. Paint another species."
            )
        if self._painted is None:
            self._painted = simulation.state.copy()
        weights = self._display.habitat.brush(simulation.case, stroke.at, stroke.radius)
        is_density = simulation.integrator.plan.densities[index]
        self._painted[index] = painted(
            self._painted[index], weights, stroke.amount, simulation.size(index), is_density
        )

    def _save(self, command: messages.Save) -> None:
        simulation = self._simulation
        if command.what == "case":
            self._require_good_state()
            place, line = saving.save_case(simulation, self._folder, list(self._notices.warnings))
            self._notices.add(
                "note", f"Saved the case and its state in {place}. To go on from there:", command=line
            )
            return
        if self._drawing is not None and not self._drawing.done():
            raise InputError("The last picture or film is still being written.")
        path = saving.free_path(self._folder, simulation.case, ".mp4" if command.what == "film" else ".png")
        frames = [
            *(frame for frame in simulation.recent if frame[0] < simulation.t),
            (simulation.t, simulation.state),
        ]
        shown = [simulation.case.species[index] for index in self._display.shown]
        arguments = path, simulation.case, frames, shown, self._display.look(command.colours)

        def draw() -> None:
            with self._reporting():
                saving.save_view(*arguments)
                self._saved[path.name] = path
                self._notices.add("note", f"Saved {path}.", download=path.name)

        self._drawing = self._artist.submit(draw)

    def _obey(self, command: messages.Message) -> None:
        if isinstance(command, messages.Open):
            return self._open(load_case({"model": command.name}))
        if isinstance(command, messages.Dismiss):
            return self._notices.clear()
        if not self._models:
            raise InputError("Choose a model first.")
        simulation, display = self._simulation, self._display
        match command:
            case messages.Set(parameters):
                for name in parameters.keys() - simulation.case.parameters.keys():
                    raise InputError(
                        f"The case has no parameter '{name}'. {nearest(name, simulation.case.parameters)}"
                    )
                self._parameters |= parameters
            case messages.Paint():
                self._paint(command)
            case messages.Pause(paused):
                self._paused = paused or bool(self._failure)
            case messages.Step() if not self._failure:
                self._paused = True
                self._advance()
            case messages.Speed(value):
                self._speed = value
            case messages.Restart():
                self._paused &= not self._failure
                self._begin(Simulation(simulation.definition), is_new_model=False)
            case messages.Restore():
                simulation.restore()
                self._paused, self._failure = True, ""
                self._theory.follow(simulation.case)
            case messages.Probe(at):
                display.probe(simulation.case, at)
            case messages.Slice(axis, at):
                display.habitat.move_slice(axis, at)
            case messages.Show(species):
                display.check_species(max(species))
                display.shown = sorted(set(species))
            case messages.Scales():
                display.choose_scales(command)
            case messages.Limits():
                display.fix_limits(command)
            case messages.Edit():
                self._edit(command)
            case messages.Map(axes):
                self._theory.choose_map(simulation.case, axes)
            case messages.Save():
                self._save(command)
