"""Decides what is to be followed for a case, and does it in order."""

import itertools
from dataclasses import replace

import numpy as np

from rdsim._base.errors import ComputationError, InputError
from rdsim._problem.geometry import Grid, Network
from rdsim._solve.initial import initial_state
from rdsim._studies.continuation import refusals, seeds
from rdsim._studies.continuation.attractors import trace_attractors
from rdsim._studies.continuation.curves import Seed, seeds_on, trace_curves
from rdsim._studies.continuation.cycles import Family, trace_cycles
from rdsim._studies.continuation.equilibria import Equilibria, trace_equilibria
from rdsim._studies.continuation.field import Equations, Field, equations
from rdsim._studies.continuation.forced import trace_forced
from rdsim._studies.continuation.loops import trace_global_curves
from rdsim._studies.continuation.modes import NO_MODES, Modes, list_modes
from rdsim._studies.continuation.offspring import trace_offspring
from rdsim._studies.continuation.oscillating import MOST_UNKNOWNS, trace_oscillating
from rdsim._studies.continuation.pattern_search import PatternSearch, default_budget
from rdsim._studies.continuation.patterns import Patterns
from rdsim._studies.continuation.records import Row
from rdsim._studies.continuation.refusals import Options
from rdsim._studies.continuation.relaxation import trace_relaxations
from rdsim._studies.continuation.setting import ContinuationContext
from rdsim._studies.continuation.sparse_field import SparseField
from rdsim._studies.continuation.uniform import UniformStates
from rdsim._studies.stability.setting import NOISE_LEFT_OUT, HomogeneousModel

# A network with up to this many unknowns is treated as one system of ODEs, with dense matrices.
SMALL_NETWORK = 48
# A cycle has each unknown at every point of its mesh, so cycles are followed only up to this many.
_SMALL_CYCLE = 24
# A cycle is sought by simulation beside at most this many equilibria.
_MOST_CENTRES = 150
# With one parameter, this many modes are tested by default.
_MODES = 2000
# With delays or kernels each mode is dear, so by default only this many are tested.
_GENERAL_MODES = 48
# A uniform cycle is tested against this many of the modes.
_CYCLE_MODES = 14
# Shares of a range at which equilibria are sought. None is round, since round values are often singular.
_LINE = np.array([0.0131, 0.1309, 0.2417, 0.3821, 0.4903, 0.6271, 0.7529, 0.8663, 0.9871])
_PLANE = _LINE[::2]


def _points(setting: ContinuationContext) -> list[Row]:
    return [row for branch in setting.branches for row in branch.rows if row.kind]


def _means(state: np.ndarray) -> np.ndarray:
    return state.reshape(len(state), -1).mean(axis=1)


def _tested_waves(modes: Modes) -> np.ndarray:
    """The weights of a few modes, spread over all. A cycle is tested against these."""
    chosen = np.unique(np.geomspace(1, max(len(modes.weights) - 1, 1), _CYCLE_MODES).round().astype(int))
    return modes.weights[chosen[chosen < len(modes.weights)]]


class Study:
    def __init__(self, setting: ContinuationContext, options: Options) -> None:
        self.setting, self.options, self.case = setting, options, setting.case
        fractions = _LINE if len(setting.names) == 1 else _PLANE
        self.lines = [
            np.unique(
                np.append(setting.values(fractions, axis), own)
                if low < own < high
                else setting.values(fractions, axis)
            )
            for axis, (own, (low, high)) in enumerate(zip(setting.own_values(), setting.ranges, strict=True))
        ]
        options.report("Seeking equilibria")
        # In the plane, every other crossing of the lines is enough to put starts on each.
        crossings = itertools.product(*map(enumerate, self.lines))
        places = [
            tuple(value for _, value in at)
            for at in crossings
            if len(at) == 1 or (at[0][0] + at[1][0]) % 2 == 0
        ]
        self.found = {place: seeds.kinetic_equilibria(setting, np.array(place)) for place in places}
        self.given = seeds.given_state(setting) if options.start is None else options.start[0]
        states = np.vstack(list(self.found.values()))
        known = (
            states
            if self.given is None
            else np.vstack([states, np.abs(self.given).reshape(len(self.given), -1).max(axis=1)])
        )
        setting.sizes = seeds.usual_sizes(known)
        self.uneven = refusals.unevenness(self.case)
        self.kinetics = Field(equations(self.case, setting.names, whole=False))
        self.laws = np.zeros((0, len(setting.sizes)))
        if not self.uneven:
            self.laws = seeds.conservation_laws(setting, self.kinetics, setting.sizes)[0]

    def run(self) -> None:
        domain, quiet = self.case.domain, self.case.extended and self.case.extended.without_noise
        if self.case.fields("white_noise"):
            self.setting.note(NOISE_LEFT_OUT)
        extended = bool(quiet and (quiet.fields or any(quiet.constrained)))
        for name in self.setting.only_initial if not len(self.laws) else ():
            raise InputError(
                f"vary {name}: the steady states of this case do not depend on it. Vary another parameter."
            )
        if "t" in self.case.inputs:
            self._forced(extended)
        elif extended:
            self._uniform_only()
        elif isinstance(domain, Network):
            if (~domain.fixed).sum() * len(self.case.species) <= SMALL_NETWORK:
                field = Field(self._whole())
                self._small(field, NO_MODES)
            else:
                self._uneven(f"a network of more than {SMALL_NETWORK} unknowns")
        elif not isinstance(domain, Grid):
            self._small(self.kinetics, NO_MODES)
        else:
            drifts = 0 if self.uneven else self._drifting_axes()
            if self.uneven or (drifts and not all(domain.periodic)):
                self._uneven(self.uneven or "a drift between walls")
            else:
                self._rectangle(domain, drifts)

    def _drifting_axes(self) -> int:
        z = np.append(self.setting.sizes, self.setting.own_values())
        return len(self.kinetics.transport(z)) - 1 - len(self.case.domain.shape)

    def _forced(self, extended: bool) -> None:
        setting, domain = self.setting, self.case.domain
        refusals.check_forced(setting, self.uneven, extended, len(self.laws), self.options)
        modes = NO_MODES
        if isinstance(domain, Grid):
            count = _MODES if self.options.modes is None else self.options.modes
            modes = list_modes(setting, domain, count, self._drifting_axes())
            setting.note("With forcing, only uniform cycles are followed.")
        starts = [np.append(u, place) for place, states in self.found.items() for u in states]
        starts += [] if self.given is None else [np.append(self._unknowns(self.given), setting.own_values())]
        self.options.report("Following forced cycles")
        setting.branches += trace_forced(
            setting, self.kinetics, starts, self.options.period, _tested_waves(modes)
        )

    def _uniform_only(self) -> None:
        setting, domain = self.setting, self.case.domain
        refusals.check_uniform_only(setting, self.uneven, self.options)
        modes = NO_MODES
        if isinstance(domain, Grid):
            analysis = HomogeneousModel(self.case.at({setting.names[0]: setting.own_values()[0]}))
            lopsided = analysis.relation_at(0.7 * setting.sizes[:, None], analysis.values).lopsided_axes()  # type: ignore[attr-defined]
            if any(odd and not ring for odd, ring in zip(lopsided, domain.periodic, strict=True)):
                raise InputError(
                    "case: the equations tell left from right, so between walls no state is uniform. Use `rdsim.sweep`."
                )
            count = _GENERAL_MODES if self.options.modes is None else self.options.modes
            directed = (
                any(lopsided)
                or any(field.axes for field in self.case.fields("spread"))
                or (domain.dimension > 1 and bool(self.case.fields("convolve")))
            )
            modes = list_modes(setting, domain, count, domain.dimension * any(lopsided), apart=directed)
        setting.note(
            f"With {refusals.FURTHER_TERMS}, the cycles and patterns that are born at these points are not followed."
        )
        self.options.cycles = False
        self._small(self.kinetics, modes, UniformStates)

    def _whole(self) -> Equations:
        system = equations(self.case, self.setting.names, whole=True)
        self.setting.held, self.setting.free = np.array(system.held), np.asarray(system.free)
        return system

    def _unknowns(self, state: np.ndarray) -> np.ndarray:
        if self.setting.free is not None:
            return state.ravel()[self.setting.free]
        return _means(state)

    def _seeds(self, field: Field) -> dict[tuple, list[np.ndarray]]:
        setting = self.setting
        given = [] if self.given is None else [self._unknowns(self.given)]
        if not (self.uneven and setting.free is None):
            laws, rate = seeds.conservation_laws(setting, field, setting.spread(setting.sizes))
            if len(laws):
                reference = seeds.reference_state(
                    setting, self.given, _means if setting.free is None else self._unknowns
                )
                field.conserve(laws, reference, rate, setting.spread(setting.sizes))
                setting.note(
                    "The model conserves a total. It keeps the value that it has in the initial state."
                )
        if setting.continuum and not field.conserves:
            setting.warn("The kinetics have equilibria that are not isolated. Those were not followed.")
        found = {place: [setting.spread(state) for state in states] for place, states in self.found.items()}
        if field.conserves or setting.free is not None:
            found = {
                place: seeds.scattered_roots(setting, field, np.array(place), given + states)
                for place, states in found.items()
            }
        if field.conserves and setting.free is None and (roots := [u for own in found.values() for u in own]):
            # The search of the kinetics knew nothing of the totals, and so nothing of the sizes.
            setting.sizes = seeds.usual_sizes(np.array(roots))
            field.conserve(
                laws,
                reference,
                seeds.conservation_laws(setting, Field(field.system), setting.sizes)[1],
                setting.sizes,
            )
        if self.options.start is not None:
            place = tuple(self.options.start[1])
            found[place] = [
                *found.get(place, []),
                *seeds.scattered_roots(setting, field, np.array(place), given),
            ]
        return found

    def _small(self, field: Field, modes: Modes, kind: type[Equilibria] = Equilibria) -> None:
        setting, found = self.setting, self._seeds(field)
        loose = seeds.free_roots(setting, field) if len(setting.names) == 1 else []
        if not (any(found.values()) or loose):
            raise ComputationError(
                "No equilibrium was found anywhere in the range"
                f"{', with all densities non-negative' if setting.declared.any() else ''}. Try another range."
            )
        if len(setting.names) == 2:
            self._plane(field, modes, found)
            return
        self.options.report("Following equilibria")
        starts = [np.append(u, place) for place, states in found.items() for u in states]
        starts.sort(key=lambda x: (bool((x[:-1] < 0).any()), setting.crowded * int((x[:-1] == 0).sum())))
        problem = kind(setting, field, modes, 0, np.zeros(1))
        setting.branches += trace_equilibria(
            problem, starts + loose * (field.conserves or not setting.continuum)
        )
        points = _points(setting)
        hopfs = [row for row in points if row.kind == "hopf" and not row.negative]
        if self.options.cycles and hopfs and field.size > _SMALL_CYCLE:
            setting.note(f"Cycles are followed only in systems of up to {_SMALL_CYCLE} unknowns.")
        elif self.options.cycles and 1 < field.size <= _SMALL_CYCLE:
            self.options.report("Following cycles")
            waves, families = _tested_waves(modes), list[Family]()
            cycles = trace_cycles(setting, field, points, waves, families)
            cycles += trace_offspring(families, cycles)
            cycles += trace_relaxations(families, cycles)
            centres = [x for x in starts if not setting.below_zero(x[:-1], setting.declared).any()]
            setting.branches += cycles + trace_attractors(
                setting, field, centres[:_MOST_CENTRES], cycles, waves
            )

    def _plane(self, field: Field, modes: Modes, found: dict[tuple, list[np.ndarray]]) -> None:
        setting, starts = self.setting, list[Seed]()
        diffuses = setting.free is None and any(self.case.model.transported)
        self.options.report("Following curves")
        for axis in range(2):
            for value in sorted({place[1 - axis] for place in found}):
                problem = Equilibria(setting, field, modes, axis, np.full(2, value))
                line = [
                    np.append(u, at[axis])
                    for at, states in found.items()
                    if at[1 - axis] == value
                    for u in states
                ]
                for branch in trace_equilibria(problem, line):
                    starts += seeds_on(setting, field, branch, axis, diffuses)
        setting.branches += trace_curves(setting, field, modes, starts)
        hopfs = [
            branch for branch in setting.branches if branch.kind == "hopf" and not any(branch.mode or ())
        ]
        if hopfs and self.options.cycles and field.size > 2:
            setting.note("Curves of loops and of folds of cycles are followed only in planar systems.")
        elif hopfs and self.options.cycles:
            self.options.report("Following loops and folds of cycles")
            setting.branches += trace_global_curves(setting, field, hopfs)

    def _search(self, rings: list[int], budget: int) -> PatternSearch:
        self.options.report("Following patterns")
        field = SparseField(self.case, self._whole())
        if self.case.solver.space != "finite-volume":
            self.setting.note(
                f"Patterns are computed with finite volumes, not with the case's {self.case.solver.space} method."
            )
        patterns = Patterns(self.setting, field, self.laws[: 0 if self.case.walls else None], rings)
        if self.kinetics.conserves and seeds.moves_totals(self.setting):
            patterns.reference = seeds.reference_state(self.setting, self.given, _means)
        return PatternSearch(patterns, budget)

    def _oscillating(self, field: SparseField | None = None) -> None:
        """Follows the cycles from the Hopf points of modes and of whole states."""
        setting, domain = self.setting, self.case.domain
        hopfs = [
            row
            for row in _points(setting)
            if row.kind == "hopf" and (any(row.mode or ()) or row.state.ndim > 1)
        ]
        if not (self.options.cycles and (hopfs := [row for row in hopfs if not row.negative])):
            return
        is_line = domain.dimension == 1 and not any(domain.periodic) and not len(self.laws)
        if (
            not is_line
            or len(self.case.species) * domain.shape[0] > MOST_UNKNOWNS
            or self.options.patterns == 0
        ):
            setting.note(
                "Oscillating patterns are not followed here. They are on a line between walls, with up to "
                f"{MOST_UNKNOWNS} unknowns and no conserved total, unless `patterns` is 0."
            )
            return
        self.options.report("Following oscillating patterns")
        setting.branches += trace_oscillating(setting, field or SparseField(self.case, self._whole()), hopfs)

    def _from_start(self, search: PatternSearch) -> None:
        assert self.options.start is not None
        x = np.append(self._unknowns(self.options.start[0]), self.options.start[1])
        start = search.problem.steady_near(x, relax=False) or search.problem.steady_near(x, relax=True)
        if start is None:
            raise ComputationError(
                "start: no steady state was found near this state. Simulate for longer first."
            )
        if (moved := np.abs(search.problem.fields(start.x - x)).max()) > 0.1:
            self.setting.warn(
                f"start: the state is not steady. The steady state found differs from it by {moved:.0%}."
            )
        search.through(start)

    def _rectangle(self, grid: Grid, drifts: int) -> None:
        setting, options, plane = self.setting, self.options, len(self.setting.names) == 2
        count = options.modes if options.modes is not None else 8 if plane else _MODES
        modes = list_modes(setting, grid, count, drifts)
        self._small(self.kinetics, modes if count else replace(modes, beyond=modes.beyond[:0]))
        if plane:
            setting.note(f"Curves of single modes are given for the {count} longest waves only. See `modes`.")
            return
        points = [
            row
            for row in _points(setting)
            if row.kind == "branch" and any(row.mode or ()) and not row.negative
        ]
        unknowns = len(self.case.species) * int(np.prod(grid.shape))
        budget = (
            options.patterns
            if options.patterns is not None
            else default_budget(unknowns)
            if options.start is None
            else 1
        )
        if points and not budget and options.patterns is None:
            setting.note(
                f"No branch of patterns was followed, because the grid has {unknowns:,} unknowns. Use fewer "
                "cells, or ask for some with `patterns`."
            )
        if not budget or not (points or options.start):
            self._oscillating()
            return
        search = self._search([axis for axis, ring in enumerate(grid.periodic) if ring], budget)
        search.problem.ends_when_uniform = True
        if options.start is not None:
            self._from_start(search)
        search.from_uniform(points, self.kinetics, modes, grid)
        search.switch()
        setting.branches += search.branches
        self._oscillating(search.problem.field)

    def _uneven(self, reason: str) -> None:
        setting, options = self.setting, self.options
        if len(setting.names) == 2:
            raise InputError(
                f"vary: only one parameter can be varied in a case with {reason}. Fix one with `overrides`."
            )
        if options.patterns == 0:
            raise InputError(f"patterns: with {reason} all steady states count as patterns. Give 1 or more.")
        unknowns = len(self.case.species) * int(np.prod(self.case.domain.shape))
        search = self._search([], options.patterns or max(default_budget(unknowns), 1))
        setting.note(f"With {reason}, steady states are followed on the whole domain: no modes are given.")
        if options.start is not None:
            self._from_start(search)
        else:
            low, high = setting.ranges[0]
            own = float(
                np.clip(setting.own_values()[0], low + 0.013 * (high - low), high - 0.013 * (high - low))
            )
            moved = self.case.at({setting.names[0]: own})
            guesses = [
                (setting.spread(state), False) for state in seeds.kinetic_equilibria(setting, np.array([own]))
            ]
            if self.given is not None or any((u > 0).all() for u, _ in guesses):
                guesses.insert(0, (self._unknowns(initial_state(moved).astype(float)), True))
            for u, relax in guesses:
                if search.budget <= 0:
                    setting.note(
                        "Not every equilibrium of the kinetics was tried as a start. Raise `patterns`."
                    )
                elif (start := search.problem.steady_near(np.append(u, own), relax)) is not None:
                    search.through(start)
            # The walls alone may set the state, and it may exist in part of the range only.
            for value, level in itertools.product([own, *self.lines[0]], (0, 1)):
                x = np.append(level * setting.spread(setting.sizes), value)
                if not search.branches and (start := search.problem.steady_near(x, relax=True)) is not None:
                    search.through(start)
            if not search.branches:
                raise ComputationError(
                    f"No steady state was found at {setting.where(np.array([own]))}. Simulate the case until it "
                    "settles, and give the result as `start`."
                )
        search.switch()
        setting.branches += search.branches
        self._oscillating(search.problem.field)
