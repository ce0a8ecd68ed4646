"""Curves of loops and of folds of cycles of a planar system, in two parameters."""

import contextlib
import itertools

import numpy as np

from rdsim._base.floats import TINY
from rdsim._numerics.arclength import CLOSED, RANGE, Ended, Sample, steps, unit
from rdsim._studies.continuation.collocation import Orbits
from rdsim._studies.continuation.cycles import (
    HOPF,
    SETTLED,
    Family,
    check_cycle,
    cycle_row,
    logarithmic_unknowns,
    small_cycle,
)
from rdsim._studies.continuation.field import Field
from rdsim._studies.continuation.mesh import Mesh
from rdsim._studies.continuation.records import Branch, Row
from rdsim._studies.continuation.saddles import approached, loop_kind
from rdsim._studies.continuation.setting import ContinuationContext

_SHRUNK = "shrank to a point"
# Parameters that move by less than this for each e-fold of the period belong to a loop.
_STANDSTILL = 1e-4
# The period is kept such that a loop passes its saddles at about this distance.
_NEAR_SADDLE = 1e-3
# Within these distances a point lies on a curve of folds, or of cycles, which are drawn as straight pieces.
_ON_FOLD, _ON_CURVE = 2e-3, 5e-3
# A cycle of less than this extent has shrunk to a point.
_SMALLEST = 0.004


class CycleFolds(Orbits):
    """In the plane the multiplier is 1 where the Jacobian's trace has zero mean."""

    def conditions(self, x: np.ndarray) -> list[tuple[float, np.ndarray]]:
        z, weights = self.arguments(self.at_gauss(x), x), self.quadrature
        trace = np.trace(self.field.many(z)[1][:, :, :2], axis1=1, axis2=2)
        slopes = weights[:, None] * self.field.trace_gradient(z)
        gradient = np.concatenate(
            [self.gather(slopes[:, :2] * self.stretch(z)), [0], slopes[:, 2:].sum(axis=0)]
        )
        return [*super().conditions(x), (weights @ trace, gradient)]

    def row(self, sample: Sample) -> tuple[str, Row]:
        motion = np.linalg.norm(sample.tangent[-2:] / self.parameter_scales(sample.x))
        if motion < _STANDSTILL * sample.tangent[self.period]:
            raise Ended("met a loop")
        return "cycle-fold", cycle_row(self, sample.x)


class Loops(Orbits):
    """A loop stands for a cycle whose period is so long that a longer one would not move the parameters.

    Unlike a boundary-value problem between given saddles, this carries on where the saddles change.
    """

    logarithm = 0.0  # This is the logarithm of the period.

    def conditions(self, x: np.ndarray) -> list[tuple[float, np.ndarray]]:
        return [*super().conditions(x), (x[self.period] - self.logarithm, unit(len(x), self.period))]

    def _lengthening(self, sample: Sample) -> tuple[np.ndarray, float]:
        """dx/d(log T) across the curve, and the size of the parameters' part of it."""
        self.anchor(sample)
        scale = self.scale(sample.x)
        solve, _ = self.factorise(self.linearise(sample.x)[1], sample.tangent / scale**2, scale)
        change, units = solve(unit(len(scale), -2)), self.parameter_scales(sample.x)
        along = sample.tangent[-2:] / units
        change -= sample.tangent * (along @ (change[-2:] / units)) / (along @ along)
        return change, float(np.linalg.norm(change[-2:] / units))

    def rebase(self, sample: Sample) -> Sample:
        """Adapts the period, to keep the cycle near its saddles and the parameters settled."""
        for _ in range(8):
            sample = super().rebase(sample)
            change, sensitivity = self._lengthening(sample)
            nearest = min((distance for _, distance in approached(self, sample.x, change)), default=1)
            # Both fall as exp(−λT), and λT is then about 14.
            excess = max(sensitivity / SETTLED, (nearest / _NEAR_SADDLE) ** 2, TINY)
            rise = float(np.clip(np.log(excess) / 14, -0.1, 0.1))
            if abs(rise) < 0.07:
                break
            self.logarithm += rise
            guess = sample.x + rise * change
            self.anchor(Sample(guess, sample.tangent))
            across = np.append(np.zeros(len(guess) - 2), sample.tangent[-2:])
            if (moved := self.accept_or_reject(guess, across)) is None or not self.setting.inside(
                moved.x[-2:]
            ):
                self.logarithm -= rise
                break
            sample = moved
        return sample

    def row(self, sample: Sample) -> tuple[str, Row]:
        change, sensitivity = self._lengthening(sample)
        saddles = approached(self, sample.x, change)
        if sensitivity > _STANDSTILL or min((distance for _, distance in saddles), default=1) > 0.03:
            raise Ended("the loop's saddles can no longer be resolved", complete=False)
        row = cycle_row(self, sample.x)
        del row.details["period"]
        return loop_kind(saddles), row


def _away_from(points: np.ndarray) -> float:
    """The distance from the origin to the line through the points."""
    chords = np.diff(points, axis=0)
    shares = np.clip(-(points[:-1] * chords).sum(axis=1) / np.maximum((chords**2).sum(axis=1), TINY), 0, 1)
    return float(np.linalg.norm(points[:-1] + shares[:, None] * chords, axis=1).min(initial=np.inf))


def _meets_fold(setting: ContinuationContext, parameters: np.ndarray) -> bool:
    scale = np.array(list(map(setting.parameter_scale, range(2), parameters)))
    folds = (
        [item.parameters for item in branch.rows] for branch in setting.branches if branch.kind == "fold"
    )
    return any(_away_from((np.array(curve) - parameters) / scale) < _ON_FOLD for curve in folds)


def _one_way(
    problem: CycleFolds | Loops, start: Sample, smallest: float
) -> tuple[list[tuple[str, Row]], Ended]:
    rows, origin, farthest = [], start.x[-2:], 0.0
    b = start
    try:
        for a, b in steps(problem, start, problem.setting.steps or 400):
            # Unlike b, a has had its mesh and its period adapted.
            rows.append(problem.row(a))
            check_cycle(problem, a, b, smallest)
            units = problem.parameter_scales(start.x)
            away, stride = (np.linalg.norm((b.x[-2:] - other) / units) for other in (origin, a.x[-2:]))
            farthest = max(farthest, float(away))
            if away < stride < farthest / 4 and (b.tangent[-2:] / units) @ (start.tangent[-2:] / units) > 0:
                raise Ended(CLOSED)
    except Ended as ended:
        if ended.reason == RANGE:
            with contextlib.suppress(Ended, np.linalg.LinAlgError):
                rows.append(problem.row(b))
        if rows and not ended.complete and _meets_fold(problem.setting, b.x[-2:]):
            return rows, Ended("met a curve of folds, where the period is infinite")
        return rows, Ended(_SHRUNK) if ended.reason == HOPF else ended
    except np.linalg.LinAlgError:
        return rows, Ended("the equations are singular", complete=False)
    raise AssertionError


def _split(rows: list[tuple[str, Row]], ends: tuple[Ended, Ended]) -> list[Branch]:
    """One branch for each stretch of one kind."""
    groups = [
        (kind, [row for _, row in group]) for kind, group in itertools.groupby(rows, lambda item: item[0])
    ]
    joints = [ends[0], *(Ended("the loop changes its saddles") for _ in groups[1:]), ends[1]]
    return [Branch(kind, part, (joints[i], joints[i + 1])) for i, (kind, part) in enumerate(groups)]


def _whole_curve(problem: CycleFolds | Loops, x: np.ndarray, along: np.ndarray) -> list[Branch]:
    mesh, problem_period = problem.mesh, x[problem.period]
    halves = []
    for sign in (1, -1):
        problem.mesh = mesh
        if isinstance(problem, Loops):
            problem.logarithm = problem_period
        if (start := problem.accept_or_reject(x, sign * np.append(np.zeros(len(x) - 2), along))) is None:
            problem.setting.warn(
                f"A curve of cycles could not be started at {problem.setting.where(x[-2:])}."
            )
            return []
        halves.append(_one_way(problem, start, min(_SMALLEST, 0.5 * problem.extent(x))))
        if halves[0][1].reason == CLOSED:
            return _split(halves[0][0], (halves[0][1],) * 2)
    (ahead, last), (behind, first) = halves
    return _split(behind[:0:-1] + ahead, (first, last))


def _is_known(setting: ContinuationContext, branches: list[Branch], row: Row, kinds: tuple[str, ...]) -> bool:
    """Whether a cycle is, within the error of straight lines between rows, on a curve already followed."""
    scale = np.append(setting.scale(setting.unknowns(row))[-2:], np.tile(5 * np.ptp(row.summary, axis=0), 2))

    def place(item: Row) -> np.ndarray:
        return np.append(item.parameters, item.summary[1:]) / scale

    curves = (np.array([place(item) for item in branch.rows]) for branch in branches if branch.kind in kinds)
    return any(_away_from(curve - place(row)) < _ON_CURVE for curve in curves)


def trace_global_curves(
    setting: ContinuationContext, field: Field, hopf_curves: list[Branch]
) -> list[Branch]:
    """Starts from each generalised Hopf point, and from the ends of a few families across each Hopf curve."""
    found: list[Branch] = []
    for curve in hopf_curves:
        for row in (row for row in curve.rows if row.kind == "generalized-hopf" and not row.negative):
            z = setting.unknowns(row)
            folds = CycleFolds(
                setting, field, logarithmic_unknowns(setting, field, z), [0, 1], z[-2:], Mesh.even()
            )
            if (start := small_cycle(folds, z, row.details["frequency"], 0.04)) is None:
                setting.warn(f"No fold of cycles could be started at {setting.where(row.parameters)}.")
            elif not _is_known(setting, found, cycle_row(folds, start.x), ("cycle-fold",)):
                rows, last = _one_way(folds, start, 0.5 * folds.extent(start.x))
                found += _split(
                    [("cycle-fold", setting.row(z)), *rows], (Ended("a generalised Hopf point"), last)
                )
        usable = [i for i, row in enumerate(curve.rows[:-1]) if i and not (row.negative or row.kind)]
        for index in sorted(
            {usable[int(share * len(usable))] for share in (0.1, 0.3, 0.5, 0.7, 0.9) if usable}
        ):
            hopf = curve.rows[index]
            z = setting.unknowns(hopf)
            heading = (curve.rows[index + 1].parameters - curve.rows[index - 1].parameters) / setting.scale(
                z
            )[-2:]
            axis, logarithmic = int(np.abs(heading).argmin()), logarithmic_unknowns(setting, field, z)
            family = Family(Orbits(setting, field, logarithmic, [axis], z[-2:], Mesh.even()), [], np.zeros(0))
            if not (last := family.follow(hopf).ends[1]).complete:
                setting.note(
                    f"The cycles from {setting.where(hopf.parameters)} led to no curve: {last.reason}."
                )
            for mark in family.landmarks:
                x = np.append(mark.x[:-1], family.problem.parameters(mark.x))
                problem = (Loops if mark.kind == "loop" else CycleFolds)(
                    setting, field, logarithmic, [0, 1], z[-2:], mark.mesh
                )
                kinds = ("homoclinic", "heteroclinic") if mark.kind == "loop" else (mark.kind,)
                if not _is_known(setting, found, cycle_row(problem, x), kinds):
                    found += _whole_curve(problem, x, unit(2, 1 - axis))
    return found
