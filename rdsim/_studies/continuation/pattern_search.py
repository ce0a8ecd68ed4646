"""Chooses the branches of patterns to follow, within a budget, and says which were left out."""

import numpy as np

from rdsim._numerics.arclength import Ended, Sample, both_ways, lies_on, norm
from rdsim._problem.geometry import Grid
from rdsim._studies.continuation.field import Field
from rdsim._studies.continuation.modes import Modes, shape_of
from rdsim._studies.continuation.normal_forms import eigenvector
from rdsim._studies.continuation.patterns import UNIFORM, Patterns
from rdsim._studies.continuation.records import Branch, Mode, Row

# Branch points are one if their parameters and their means agree to these.
_SAME_PARAMETER, _SAME_MEAN = 1e-4, 1e-3
# A branch that bends by less than this is neither sub- nor supercritical.
_LEVEL = 1e-6
# Patterns whose sorted values agree to this are mirror images.
_MIRRORED = 1e-5
# A state that varies by less than this share of the usual sizes is uniform.
_UNIFORM = 1e-6


def default_budget(unknowns: int) -> int:
    """The number of branches that take about a minute at most."""
    return next(count for most, count in ((1100, 8), (2500, 2), (10_000, 1), (np.inf, 0)) if unknowns <= most)


def _same_place(problem: Patterns, first: Row, second: Row) -> bool:
    near = abs(
        first.parameters[0] - second.parameters[0]
    ) < _SAME_PARAMETER * problem.setting.parameter_scale(0, first.parameters[0])
    return near and np.allclose(first.summary[0], second.summary[0], atol=0, rtol=_SAME_MEAN)


class PatternSearch:
    def __init__(self, problem: Patterns, budget: int) -> None:
        self.problem, self.setting, self.budget = problem, problem.setting, budget
        self.branches: list[Branch] = []
        self._curves: list[list[Sample]] = []

    def _away(self, start: Sample, origin: Row, reason: str, mode: Mode | None) -> None:
        samples, end = self.problem.follow(start)
        rows = self.problem.rows(samples)
        origin.unstable = rows[0].unstable if rows else -1
        self._curves.append(samples)
        self.branches.append(Branch("pattern", [origin, *rows], (Ended(reason), end), mode))

    def through(self, start: Sample) -> None:
        """Follows the whole branch through a steady state, unless it is known."""
        negative = self.setting.below_zero(start.x[:-1], self.setting.declared).any()
        if negative or any(lies_on(self.problem, curve, start.x) for curve in self._curves):
            return
        samples, ends = both_ways(start, self.problem.follow)
        self._curves.append(samples)
        is_grid, spread = (
            self.setting.case.domain.dimension > 0,
            [norm(self.problem.deviation(s.x)) for s in samples],
        )
        kind = "equilibrium" if is_grid and max(spread) < _UNIFORM else "pattern"
        self.branches.append(Branch(kind, self.problem.rows(samples), ends))
        self.budget -= 1

    def _from_point(self, point: Row, kinetics: Field, weights: np.ndarray, grid: Grid) -> None:
        problem, mode = self.problem, point.mode or ()
        z, shape = np.append(point.state, point.parameters), shape_of(grid, mode).ravel()
        vector = eigenvector(
            kinetics.mode_matrices(z, weights[None].real)[0],
            0,
            np.maximum(np.abs(point.state), self.setting.sizes),
        )
        x = np.append(np.repeat(point.state, shape.size), point.parameters)
        # The two halves are mirror images, except that an even mode has its peaks at the walls or inside.
        mirrored = any(
            number % 2 or (number and ring) for number, ring in zip(mode, grid.periodic, strict=True)
        )
        for sign in (1,) if mirrored else (1, -1):
            direction = np.append(
                np.outer(sign * np.sign(vector[np.abs(vector).argmax()]) * vector, shape), 0
            )
            if (start := problem.beside(x, direction)) is None:
                self.setting.warn(f"The branch of mode {list(mode)} could not be started. Use more cells.")
                return
            # The parameter is quadratic in the amplitude, which gives the grid's own branch point.
            deviation = problem.deviation(start.x)
            bend = (
                start.tangent[-1] * (deviation @ deviation) / (deviation @ problem.deviation(start.tangent))
            )
            origin = np.append(x[:-1], start.x[-1] - bend / 2)
            forward = (bend > 0) == (point.details["unstable_side"] == "above")
            level = abs(bend) < _LEVEL * (deviation @ deviation) * problem.scale(x)[-1]
            point.details["criticality"] = (
                "degenerate" if level else "supercritical" if forward else "subcritical"
            )
            point.details["on_grid"] = float(origin[-1])
            if self.setting.inside(start.x[-1:]):
                self._away(start, self.setting.row(origin), UNIFORM, mode)
            else:
                self.setting.note(f"On this grid the branch of mode {list(mode)} starts outside the range.")

    def from_uniform(self, points: list[Row], kinetics: Field, modes: Modes, grid: Grid) -> None:
        """Follows the branches from these points of the uniform state, those nearest to its stable part first."""
        seen, left = set(), 0
        for point in sorted(points, key=lambda row: (row.unstable, row.details["wavenumber"])):
            block = modes.block_of(point.mode)
            # Turning a square takes one mode to another.
            key = block, tuple(sorted(point.mode or ())), point.parameters[0]
            if key in seen:
                continue
            seen.add(key)
            if any(self._reached(twin, grid) for twin in points if twin.parameters[0] == point.parameters[0]):
                continue
            if self.budget <= 0:
                left += 1
                continue
            if len(modes.members[block]) > 1:
                self.setting.note(
                    "Where modes share a wavenumber, branches of their mixtures were not followed."
                )
            self._from_point(point, kinetics, modes.weights[block], grid)
            self.budget -= 1
        if left:
            self.setting.note(
                f"{left} branches of patterns from the uniform state were not followed. Raise `patterns`."
            )

    def _reached(self, point: Row, grid: Grid) -> bool:
        """Whether a branch from another point has come back to the uniform state at this one."""
        shape = shape_of(grid, point.mode or ()).ravel()
        for branch, curve in zip(self.branches, self._curves, strict=True):
            if branch.ends[1].reason == UNIFORM:
                deviation = self.problem.deviation(curve[-1].x)
                alike = norm(deviation.reshape(-1, shape.size) @ shape) > 0.9 * norm(deviation) * norm(shape)
                last, first = (abs(curve[end].x[-1] - point.parameters[0]) for end in (-1, 0))
                if alike and last < min(first, 0.03 * self.problem.scale(curve[-1].x)[-1]):
                    return True
        return False

    def switch(self) -> None:
        """Follows the branches that leave the secondary branch points."""
        problem, used, left = self.problem, list[Row](), 0
        while problem.junctions:
            junction, multiplicity, row = problem.junctions.pop(0)
            others = [
                item
                for branch in self.branches
                if row not in branch.rows
                for item in branch.rows
                if item.kind == "branch"
            ]
            if row.negative or any(_same_place(problem, row, other) for other in used + others):
                continue
            used.append(row)
            if self.budget <= 0 or multiplicity > 1:
                left += 1
                continue
            self.budget -= 1
            try:
                direction = problem.null_direction(junction)
            except np.linalg.LinAlgError:
                direction = np.full(len(junction.x), np.nan)
            starts = [start for sign in (1, -1) if (start := problem.beside(junction.x, sign * direction))]
            if not starts:
                self.setting.warn(
                    f"No branch could be started at the branch point {self.setting.where(row.parameters)}."
                )
            starts = [
                s
                for s in starts
                if self.setting.inside(s.x[-1:])
                and not any(lies_on(problem, curve, s.x) for curve in self._curves)
                and not self.setting.below_zero(s.x[:-1], self.setting.declared).any()
            ]
            if (
                len(starts) == 2
                and np.ptp([np.sort(problem.fields(s.x)) for s in starts], axis=0).max() < _MIRRORED
            ):
                starts.pop()
            for start in starts:
                self._away(start, self.setting.row(junction.x), "a branch point", None)
        if left:
            self.setting.note(
                f"The branches from {left} secondary branch points were not followed. Raise `patterns`; "
                "multiple branch points of patterns are never switched at."
            )
