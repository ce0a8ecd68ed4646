"""Cycles of periodically forced kinetics, which keep the period of the forcing or a multiple of it."""

import math
from collections.abc import Iterator
from fractions import Fraction

import jax
import numpy as np
from scipy.integrate import solve_ivp

from rdsim._base.errors import ComputationError, InputError
from rdsim._numerics.arclength import Sample, correct, unit
from rdsim._problem.case import Case
from rdsim._problem.expression import Node, evaluate
from rdsim._problem.expression.functions import JUMPS
from rdsim._problem.expression.nodes import walk
from rdsim._studies.continuation.collocation import Orbits
from rdsim._studies.continuation.cycles import Family, cycle_row, is_known, logarithmic_unknowns
from rdsim._studies.continuation.field import Field, equations
from rdsim._studies.continuation.mesh import DEGREE, GAUSS, Mesh
from rdsim._studies.continuation.offspring import trace_offspring
from rdsim._studies.continuation.records import Branch
from rdsim._studies.continuation.setting import ContinuationContext

# Periods have a common multiple if their ratios are fractions with no larger denominator than this.
_DENOMINATOR = 24
# Rates repeat if they agree to this.
_REPEATS = 1e-8
# A simulation takes this many periods, and its cycle may span up to the second number.
_SIMULATED, _MOST_MULTIPLE = 60, 6
# It has settled if it returns to within this share of the usual sizes, or of itself for a positive species.
_SETTLED = 0.05
# A forced cycle may be constant, so changes are measured against at least this share of the usual sizes.
_LEAST_AMPLITUDE = 0.3


def _nodes(case: Case) -> list[Node]:
    return [node for node in walk(jax.tree.leaves(getattr(case.model, "nodes", ()))) if "t" in node.names]


def _typed_period(case: Case) -> float | None:
    periods = []
    for node in _nodes(case):
        if node.kind in ("sin", "cos", "tan", "mod") and node.names <= {*case.parameters, "t"}:
            start, later = (evaluate(node.arguments[0], {**case.parameters, "t": t}) for t in (0.0, 1.0))
            turn = (
                evaluate(node.arguments[1], {**case.parameters, "t": 0.0})
                if node.kind == "mod"
                else 2 * math.pi
            )
            periods += [abs(float(turn / (later - start)))] if later != start else []
    if not periods:
        return None
    ratios = [Fraction(max(periods) / period).limit_denominator(_DENOMINATOR) for period in periods]
    return max(periods) * math.lcm(*(ratio.denominator for ratio in ratios))


def forcing_period(setting: ContinuationContext, clocked: Field, given: float | None) -> float:
    """Raises `InputError` unless the rates repeat with it, over the whole range."""
    period = given or _typed_period(setting.case)
    generator, count = np.random.default_rng(0), 64
    states = setting.sizes * generator.uniform(0.3, 2, (count, clocked.size))
    trials = np.column_stack([states, generator.uniform(setting.ranges[0, 0], setting.ranges[0, 1], count)])
    times = generator.uniform(0, period or 1, (count, 1))
    now, later = (clocked.many(np.hstack([trials, times + shift]))[0] for shift in (0, 3 * (period or 1)))
    next_time = clocked.many(np.hstack([trials, times + (period or 1)]))[0]
    if period is None or any(
        (np.abs(other - now) > _REPEATS * np.nanmax(np.abs(now), axis=0)).any()
        for other in (later, next_time)
    ):
        raise InputError(
            "case: the equations depend on t, but "
            f"{f'do not repeat after {period:g}' if period else 'no period was found'}"
            " for all values of the parameter. Give it as `period`, or use a constant in place of t. To vary a "
            "frequency, measure time in periods."
        )
    if any(node.kind in JUMPS and node.kind != "mod" for node in _nodes(setting.case)):
        setting.warn("The forcing jumps, which collocation resolves only roughly. Smooth it, as with tanh.")
    return period


class ForcedOrbits(Orbits):
    """`clocked` takes the time after the parameter. The period keeps its value, and the phase is the forcing's."""

    is_autonomous = False

    def __init__(self, setting: ContinuationContext, field: Field, clocked: Field, z: np.ndarray) -> None:
        super().__init__(setting, field, logarithmic_unknowns(setting, field, z), [0], z[-1:], Mesh.even())
        self.clocked, self.log_period = clocked, 0.0

    def evaluate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        phases = (self.mesh.edges[:-1, None] + np.outer(self.mesh.widths, GAUSS)).ravel()
        assert len(z) == DEGREE * len(self.mesh.widths)
        return self.clocked.many(np.column_stack([z, math.exp(self.log_period) * phases]))

    def amplitudes(self, x: np.ndarray) -> np.ndarray:
        least = _LEAST_AMPLITUDE * np.where(self.logarithmic, 1, self.sizes)
        return np.maximum(np.ptp(self.orbit(x), axis=0), least)

    def anchor(self, sample: Sample) -> None:
        self.log_period = sample.x[self.period]

    def conditions(self, x: np.ndarray) -> list[tuple[float, np.ndarray]]:
        return [(x[self.period] - self.log_period, unit(len(x), self.period))]

    def through(self, orbit: np.ndarray, period: float) -> Sample | None:
        """The cycle near a guess at the nodes."""
        x = np.append(orbit, [math.log(period), self.fixed[0]])
        self.anchor(Sample(x, x))
        return correct(self, x, unit(len(x), -1), 20)


def _simulated(problem: ForcedOrbits, u: np.ndarray, period: float) -> Sample | None:
    """The cycle on which a simulation settles, if it does."""
    logs, units = problem.logarithmic, np.where(problem.logarithmic, 1, problem.sizes)

    def velocity(t: float, w: np.ndarray) -> np.ndarray:
        state = problem.states(w)
        return problem.clocked.first(np.append(state, [problem.fixed[0], t]))[0] / np.where(logs, state, 1)

    def escape(t: float, w: np.ndarray) -> float:
        return float(1e6 - np.abs(problem.states(w) / problem.sizes).max())

    escape.terminal, end = True, _SIMULATED * period  # type: ignore[attr-defined]
    path = solve_ivp(
        velocity,
        (0, end),
        np.where(logs, np.log(u), u),
        "LSODA",
        dense_output=True,
        events=escape,
        rtol=1e-4,
        atol=1e-5 * units,
    )
    for span in period * np.arange(1, (_MOST_MULTIPLE + 1) * (path.status == 0)):
        if (np.abs(path.sol(end) - path.sol(end - span)) < _SETTLED * units).all():
            for _ in range(3):
                problem.mesh = problem.mesh.adapted(
                    path.sol(end - span + span * problem.mesh.nodes).T / units
                )
            found = problem.through(path.sol(end - span + span * problem.mesh.nodes).T, span)
            # A cycle that is still alternating as it settles would be found as one of twice its period.
            return found if found and not _repeats(problem, found, round(span / period)) else None
    return None


def _repeats(problem: Orbits, sample: Sample, multiple: int) -> bool:
    returns = problem.mesh.interpolate(problem.orbit(sample.x), np.arange(multiple) / multiple)
    return bool(
        (np.abs((returns[1:] - returns[0]) / problem.amplitudes(sample.x)).max(axis=1) < _SETTLED**3).any()
    )


def trace_forced(
    setting: ContinuationContext,
    field: Field,
    starts: list[np.ndarray],
    given: float | None,
    waves: np.ndarray,
) -> list[Branch]:
    """The families through the cycles that lie near these values of z, or on which simulations from them settle."""
    clocked = Field(equations(setting.case, (*setting.names, "t"), whole=False))
    period = forcing_period(setting, clocked, given)
    setting.note(f"The forcing has the period {period:g}. Cycles keep that, or a multiple of it.")

    def candidates() -> Iterator[tuple[ForcedOrbits, Sample | None]]:
        for z in starts:
            problem = ForcedOrbits(setting, field, clocked, z)
            steady = np.where(problem.logarithmic, np.log(z[:-1]), z[:-1])
            yield problem, problem.through(np.tile(steady, len(problem.mesh.nodes)), period)
        for z in (z for z in starts if z[-1] == setting.own_values()[0] or not branches):
            problem = ForcedOrbits(setting, field, clocked, z)
            yield problem, _simulated(problem, z[:-1], period)

    branches: list[Branch] = []
    for problem, start in candidates():
        if start is None or is_known(setting, row := cycle_row(problem, start.x), branches):
            continue
        if not (row.negative or setting.below_zero(row.summary[1], setting.declared).any()):
            branches.append((family := Family(problem, [], waves)).through(start))
            branches += trace_offspring([family], branches)
    if not branches:
        raise ComputationError("No cycle of the forced equations was found. Give [initial] values near one.")
    return branches
