"""Families of cycles in one parameter: from a Hopf point, through folds, to the loop in which they end."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdsim._numerics.arclength import CLOSED, Ended, Sample, distance, locate, steps
from rdsim._studies.continuation import floquet
from rdsim._studies.continuation.collocation import Orbits
from rdsim._studies.continuation.cycle_events import NEUTRAL, cycle_events
from rdsim._studies.continuation.field import Field
from rdsim._studies.continuation.mesh import Mesh, refined
from rdsim._studies.continuation.normal_forms import eigenvector
from rdsim._studies.continuation.records import Branch, Row
from rdsim._studies.continuation.saddles import approached, gap, loop_kind
from rdsim._studies.continuation.seeds import rates_at_zero
from rdsim._studies.continuation.setting import ZERO, ContinuationContext
from rdsim._studies.continuation.steady import EXTINCT, UNBOUNDED
from rdsim._studies.continuation.watching import INTERRUPTED

HOPF, JOINED, _LOOP = "a Hopf point", "joined another family", "a loop"
# A loop has been reached once the parameter changes by less than this for each e-fold of the period.
SETTLED = 1e-6
# Summaries that differ by this fraction are equal.
_ROUNDING = 1e-7
# A species whose peak is below this fraction of its usual size has died out.
_DIED_OUT = 1e-8
# At a special point, the critical multiplier is within this of the unit circle.
_CRITICAL = 1e-4
# Near zero, a parameter is measured against this fraction of its scale.
_LEAST_REACH = 1e-2
# A loop runs through a fold if the parameter and the orbit are within these distances of it.
_NEAR_FOLD, _THROUGH_FOLD = 1e-3, 0.01
# A loop is reached within the first distance of its saddles, or within the second if the parameter has long stood
# still.
_AT_SADDLE, _NEAR_SADDLE = 1e-4, 1e-3
# A canard also stands still, and near extinction it passes close to saddles. There a loop must go on standing
# still while log T rises by this much.
_CONFIRMED = 1.0
# What branches off a cycle whose largest multiplier has this logarithm is itself too unstable to be seen.
_WILD = 2.5
# A family crawls if so many steps in a row are this short, on a mesh of more than so many intervals.
_CRAWLING, _TINY, _SHARP = 20, 0.01, 60
# A band of growing waves is sought from this share of the longest wave's k.
_LONGER = 0.1
# A cycle of less than this extent has returned to a Hopf point.
_SHRUNK = 0.01


def logarithmic_unknowns(setting: ContinuationContext, field: Field, z: np.ndarray) -> np.ndarray:
    """The unknowns that are positive here and can never reach zero."""
    positive = z[: field.size] > ZERO * setting.spread(setting.sizes)
    while True:
        # An absent species stays absent; any other that is not held as a logarithm may take either sign.
        signs = np.where(positive, 1, np.where(z[: field.size] == 0, 0, -1))
        kept = positive & ~(rates_at_zero(setting, field, signs) < 0).any(axis=1)
        if (kept == positive).all():
            return kept
        positive = kept


def small_cycle(problem: Orbits, z: np.ndarray, frequency: float, size: float) -> Sample | None:
    """A cycle near a Hopf point, of at most the given relative size, with its tangent pointing outwards."""
    n, scale = problem.field.size, problem.setting.scale(z)
    vector = eigenvector(problem.field.jacobian(z), 1j * frequency, scale)
    stretch = problem.stretch(z[None])[0]
    vector = vector / stretch
    vector /= np.abs(vector / np.where(problem.logarithmic, 1, scale[:n])).max()
    wave = np.outer(np.exp(2j * np.pi * problem.mesh.nodes), vector).real
    centre = np.tile(np.where(problem.logarithmic, np.log(stretch), z[:n]), len(wave))
    x = np.concatenate([centre, [np.log(2 * np.pi / frequency)], z[n:][problem.axes]])
    tangent = np.append(wave, np.zeros(-problem.period))
    for amplitude in size / 4.0 ** np.arange(9):
        guess = x + amplitude * tangent
        found = problem.accept_or_reject(guess, tangent)
        if found is None or not problem.setting.inside(problem.parameters(found.x)):
            continue
        if np.linalg.norm((found.x - guess) / problem.scale(guess)) < 0.02:
            return found
    return None


def cycle_row(problem: Orbits, x: np.ndarray, **known: Any) -> Row:
    fine = problem.states(refined(problem.orbit(x)))
    z = problem.arguments(problem.orbit(x)[:1], x)[0]
    row = problem.setting.row(z, fine, **known)
    row.summary[0] = problem.setting.row(z, problem.states(problem.at_gauss(x)), problem.quadrature).summary[
        0
    ]
    row.details["period"] = float(np.exp(x[problem.period]))
    return row


def is_between(setting: ContinuationContext, row: Row, a: Row, b: Row) -> bool:
    """Whether a cycle is, by its period, its extremes and its mean, on the step from a to b."""
    margin = np.abs(a.summary - b.summary) + 0.02 * np.ptp(row.summary, axis=0) + _ROUNDING * setting.sizes
    own, *ends = (np.log(each.details.get("period", np.inf)) for each in (row, a, b))
    return bool((np.abs(row.summary - a.summary) <= margin).all() and min(ends) - 0.1 < own < max(ends) + 0.1)


def crossing_steps(branches: list[Branch], value: float) -> Iterator[tuple[Row, Row]]:
    for branch in branches:
        for a, b in zip(branch.rows, branch.rows[1:], strict=False):
            if (a.parameters[0] - value) * (b.parameters[0] - value) <= 0:
                yield a, b


def is_known(setting: ContinuationContext, row: Row, branches: list[Branch]) -> bool:
    return any(is_between(setting, row, *pair) for pair in crossing_steps(branches, row.parameters[0]))


def check_cycle(problem: Orbits, a: Sample, b: Sample, smallest: float) -> None:
    """Raises `Ended` if b is past the end of any family of cycles."""
    states = problem.states(problem.orbit(b.x))
    if problem.setting.below_zero(states.min(axis=0), problem.setting.declared).any():
        raise Ended(EXTINCT)
    if (problem.logarithmic & (states.max(axis=0) < _DIED_OUT * problem.sizes)).any():
        raise Ended(EXTINCT)
    if problem.extent(b.x) > 1e7:
        raise Ended(UNBOUNDED)
    if problem.is_autonomous and problem.extent(b.x) < min(smallest, problem.extent(a.x)):
        raise Ended(HOPF)


@dataclass
class Landmark:
    """A cycle from which another family, or a curve in two parameters, can start."""

    kind: str
    x: np.ndarray
    mesh: Mesh
    tangent: np.ndarray


class Family:
    """The cycles born at one Hopf point. `waves` are the weights of the spatial modes to be tested."""

    def __init__(self, problem: Orbits, folds: list[Row], waves: np.ndarray) -> None:
        self.problem, self.folds, self.waves = problem, folds, waves
        self.landmarks: list[Landmark] = []
        self.junctions: list[Landmark] = []  # Other families are born at these.
        self.crawls: list[Landmark] = []  # Here the family was left, since its jumps allow only tiny steps.
        self._settled: float | None = None  # This was log T when the parameter stopped changing.

    def _exponents(self, sample: Sample) -> np.ndarray:
        if "exponents" not in sample.notes:
            sample.notes["exponents"] = floquet.exponents(self.problem, sample.x)
        return sample.notes["exponents"]

    def _wave_growth(self, sample: Sample) -> np.ndarray:
        if "waves" not in sample.notes:
            sample.notes["waves"] = np.array(
                list(map(floquet.Waves(self.problem, sample.x).growth, self.waves))
            )
        return sample.notes["waves"] - floquet.GROWING  # type: ignore[no-any-return]

    def _wavenumbers(self, sample: Sample) -> np.ndarray:
        grid, setting = self.problem.field.system.grid, self.problem.setting
        assert grid is not None
        lowest = grid.lowest_wavenumbers(setting.case.parameters | {setting.names[0]: sample.x[-1]})
        return np.sqrt(-self.waves[:, 1 : 1 + len(lowest)].real @ np.square(lowest))  # type: ignore[no-any-return]

    def _row(self, sample: Sample, kind: str = "") -> Row:
        logarithms, details = self._exponents(sample), dict[str, Any]()
        unstable = int((logarithms.real > (_CRITICAL if kind else NEUTRAL)).sum())
        if kind == "cycle-wave":
            details["wavenumber"] = float(self._wavenumbers(sample)[self._wave_growth(sample).argmax()])
        elif len(self.waves) and not unstable and (self._wave_growth(sample) > 0).any():
            unstable, k = int((self._wave_growth(sample) > 0).sum()), np.sort(self._wavenumbers(sample))
            if not self.waves.imag.any():
                scanned = np.append(_LONGER * k[0], k)
                details["k_low"], details["k_high"] = floquet.Waves(self.problem, sample.x).band(scanned)
        stable = not (kind or unstable) and bool((logarithms.real < -NEUTRAL).all())
        row = cycle_row(self.problem, sample.x, unstable=unstable, stable=stable, kind=kind, details=details)
        row.details["multipliers"] = np.exp(np.minimum(logarithms.real, 700) + 1j * logarithms.imag)
        return row

    def _events(self, a: Sample, b: Sample) -> list[tuple[Sample, str]]:
        # Beside a saddle, the direction of the flow is lost in rounding, and the multipliers with it.
        if len(self._exponents(a)) > 1 and self._settled is not None:
            return []
        events = cycle_events(self.problem, a, b, self._exponents)
        if len(self.waves) and not events and self._exponents(a)[0].real < 0:

            def fastest(sample: Sample) -> float:
                return float(self._wave_growth(sample).max())

            if fastest(a) * fastest(b) < 0:
                events.append((locate(self.problem, a, b, fastest, _CRITICAL), "cycle-wave"))
        for root, kind in events:
            # At a branch point the computed tangent is any mixture of the two branches' own.
            mark = Landmark(kind, root.x, self.problem.mesh, b.x - a.x)
            self.landmarks += [mark] * (kind == "cycle-fold")
            if kind not in ("period-doubling", "cycle-branch") or root.notes.get("tip"):
                continue
            if self._exponents(root)[0].real < _WILD:
                self.junctions.append(mark)
            else:
                self.problem.setting.note(
                    "No family is followed from a cycle that is already strongly unstable."
                )
        return events

    def _loop(self, b: Sample, birth: float) -> Row | None:
        """The loop, once the period grows with no further change of the parameter."""
        problem, rise = self.problem, b.tangent[self.problem.period]
        value = b.x[-1]
        reach = min(
            problem.parameter_scales(b.x)[0], max(abs(value), _LEAST_REACH * problem.parameter_scales(b.x)[0])
        )
        if rise > 0 and b.x[problem.period] > birth + 2:
            for fold in self.folds:
                # Through a saddle-node the parameter settles only as 1/T², but that limit is known.
                z, remaining = problem.setting.unknowns(fold), fold.parameters[problem.axes[0]] - value
                limit = (
                    abs(remaining) < _NEAR_FOLD * reach and 0.8 < 2 * remaining * rise / b.tangent[-1] < 1.25
                )
                if limit and gap(problem, b.x, z[: problem.field.size]) < _THROUGH_FOLD:
                    row = self._loop_row(b, [z[: problem.field.size]], "homoclinic")
                    row.parameters, row.details["saddle_node"] = fold.parameters, True
                    return row
        if not abs(b.tangent[-1]) < SETTLED * reach * rise:
            self._settled = None
            return None
        if self._settled is None:
            self._settled = b.x[problem.period]
        saddles = approached(problem, b.x, b.tangent / rise)
        gaps = [own for _, own in saddles] or [1]
        # The parameter also stands still at a fold and in a canard explosion, but not for long near a saddle.
        lasted = b.x[problem.period] > self._settled + 0.3
        if not (max(gaps) < _AT_SADDLE or (lasted and min(gaps) < _NEAR_SADDLE)):
            return None
        return self._loop_row(b, [state for state, _ in saddles], loop_kind(saddles))

    def _loop_row(self, b: Sample, saddles: list[np.ndarray], kind: str) -> Row:
        row = self._row(b, kind)
        row.details = {
            "saddles": [self.problem.setting.row(np.append(u, row.parameters)).state for u in saddles]
        }
        return row

    def follow(self, hopf: Row) -> Branch:
        problem, setting = self.problem, self.problem.setting
        frequency = hopf.details["frequency"]
        first = setting.row(setting.unknowns(hopf), details={"period": 2 * np.pi / frequency})
        start = small_cycle(problem, setting.unknowns(hopf), frequency, 0.02)
        if start is None:
            return Branch("cycle", [first], (Ended(HOPF), Ended("no small cycle was found", complete=False)))
        rows, end = self._walk(start, 0.7 * problem.extent(start.x))
        first.unstable = rows[0].unstable
        return Branch("cycle", [first, *rows], (Ended(HOPF), end))

    def away(self, start: Sample, origin: Row, reason: str) -> Branch:
        """The family that leaves another."""
        rows, end = self._walk(start, min(_SHRUNK, 0.5 * self.problem.extent(start.x)), is_offspring=True)
        origin.unstable = rows[0].unstable
        return Branch("cycle", [origin, *rows], (Ended(reason), end))

    def through(self, start: Sample) -> Branch:
        """The whole family through a cycle."""
        mesh, smallest = self.problem.mesh, min(_SHRUNK, 0.5 * self.problem.extent(start.x))
        ahead, last = self._walk(start, smallest)
        if last.reason == CLOSED:
            return Branch("cycle", ahead, (last, last))
        self.problem.mesh, self._settled = mesh, None
        behind, first = self._walk(start.reversed(), smallest)
        return Branch("cycle", behind[:0:-1] + ahead, (first, last))

    def _walk(self, start: Sample, smallest: float, is_offspring: bool = False) -> tuple[list[Row], Ended]:
        problem = self.problem
        rows, birth, tiny = [self._row(start)], start.x[problem.period], 0
        loop: tuple[list[Row], Landmark] | None = None  # These are the rows that end in it, and its cycle.
        try:
            for a, b in steps(
                problem, start, problem.setting.steps or 2000, first=0.05 if is_offspring else 0.5
            ):
                check_cycle(problem, a, b, smallest)
                for root, kind in self._events(a, b):
                    rows.append(self._row(root, kind))
                    if root.notes.get("tip"):  # Beyond it lies only the mirror image of the way here.
                        rows[-1].kind *= not is_offspring
                        raise Ended(JOINED)
                if loop is None and (reached := self._loop(b, birth)) is not None:
                    loop = [*rows, reached], Landmark("loop", b.x, problem.mesh, b.tangent)
                if loop is not None:
                    risen = b.x[problem.period] - loop[1].x[problem.period]
                    if (
                        "saddle_node" in loop[0][-1].details
                        or risen > _CONFIRMED
                        or not problem.logarithmic.any()
                    ):
                        raise Ended(_LOOP)
                    moved = abs(b.x[-1] - loop[1].x[-1]) > 100 * SETTLED * problem.parameter_scales(b.x)[0]
                    loop = None if moved or b.tangent[problem.period] < 0 else loop
                rows.append(self._row(b))
                is_tiny = distance(problem, a, b) < _TINY and len(problem.mesh.widths) > _SHARP
                if (
                    (tiny := (tiny + 1) * is_tiny) == _CRAWLING
                    and problem.is_autonomous
                    and loop is None
                    and len(problem.fixed) == 1
                ):
                    self.crawls.append(Landmark("", b.x, problem.mesh, b.tangent))
                    raise Ended("a stiff relaxation oscillation")
                passes = (
                    (a.x[-1] - start.x[-1]) * start.tangent[-1]
                    < 0
                    <= (b.x[-1] - start.x[-1]) * start.tangent[-1]
                )
                if passes and len(rows) > 5 and is_between(problem.setting, rows[0], rows[-2], rows[-1]):
                    rows[-1] = rows[0]
                    raise Ended(CLOSED)
                if b.x[problem.period] > birth + 12:
                    raise Ended(
                        "the period grows without bound, but no saddle was identified", complete=False
                    )
        except Ended as ended:
            if loop is None or ended.reason == INTERRUPTED:
                return rows, ended
            self.landmarks.append(loop[1])
            return loop[0], Ended(f"a {loop[0][-1].kind} loop")
        raise AssertionError


def trace_cycles(
    setting: ContinuationContext, field: Field, points: list[Row], waves: np.ndarray, families: list[Family]
) -> list[Branch]:
    """The family from each Hopf point of the uniform mode. One that joins two such points is followed once.

    Each is added to `families`.
    """
    points = [row for row in points if not (any(row.mode or ()) or row.negative)]
    waiting = [row for row in points if row.kind == "hopf"]
    branches = []
    while waiting:
        hopf = waiting.pop(0)
        if "multiplicity" in hopf.details:
            setting.note(
                f"No cycles were followed from the multiple Hopf point at {setting.where(hopf.parameters)}."
            )
            continue
        logarithmic = logarithmic_unknowns(setting, field, setting.unknowns(hopf))
        problem = Orbits(setting, field, logarithmic, [0], hopf.parameters, Mesh.even())
        families.append(Family(problem, [row for row in points if row.kind == "fold"], waves))
        branch = families[-1].follow(hopf)
        if branch.ends[1].reason == HOPF:
            last = branch.rows[-1]
            z = setting.unknowns(last)

            def away(row: Row, z: np.ndarray = z, period: float = last.details["period"]) -> float:
                detuning = abs(np.log(period * row.details["frequency"] / (2 * np.pi)))
                return float(np.linalg.norm((setting.unknowns(row) - z) / setting.scale(z))) + detuning

            if waiting and away(other := min(waiting, key=away)) < 0.1:
                waiting.remove(other)
                period = 2 * np.pi / other.details["frequency"]
                branch.rows.append(
                    setting.row(setting.unknowns(other), unstable=last.unstable, details={"period": period})
                )
        branches.append(branch)
    return branches
