"""Non-uniform steady states of a grid or a large network."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rdsim._numerics.arclength import Ended, Sample, Solver, correct, norm, unit
from rdsim._studies.continuation.crossings import Crossing, by_real_part
from rdsim._studies.continuation.field import Reference
from rdsim._studies.continuation.leading import MOST, Leading
from rdsim._studies.continuation.records import Row
from rdsim._studies.continuation.setting import ContinuationContext
from rdsim._studies.continuation.sparse_field import SparseField
from rdsim._studies.continuation.steady import Steady

UNIFORM = "the uniform state"
JOINED = "joined another branch"
# A branch is first computed at this relative amplitude.
ONSET = 5e-3
# A pattern slides along an axis if it varies by more than the first. Slides differ if a singular value exceeds the
# second.
_UNIFORM_ALONG, _INDEPENDENT = 1e-7, 1e-3
# A relative size below this counts as none.
_ABSENT = 1e-9
# A residual above this fraction of the terms is the motion of a travelling pattern.
_TRAVELLING = 1e-6
# Beside the largest entry, a link below the first is none, and a real part below the second is zero.
_UNCOUPLED, _CRITICAL = 1e-8, 1e-6
# Implicit Euler steps hand over to Newton's method once they change the state by less than this.
_RELAXED = 1e-7


class Patterns(Steady):
    """`laws` are conserved totals, [law, species]. Patterns can slide along the axes `rings`.

    Both make the Jacobian singular. Newton's method is kept from moving that way, and as many eigenvalues
    nearest to zero are dropped.
    """

    longest = 0.08
    turn = 0.35
    tolerance = 1e-8
    precision = 1e-6
    resolution = 1e-3
    refinements = 1
    limit = 150

    def __init__(
        self, setting: ContinuationContext, field: SparseField, laws: np.ndarray, rings: list[int]
    ) -> None:
        super().__init__(setting, 0, np.zeros(1))
        self.field, self.rings, self.leading = field, rings, Leading(field)
        self.laws = np.repeat(laws, len(field.cells), axis=1) * self.sizes
        self.junctions: list[tuple[Sample, int, Row]] = []
        self.ends_when_uniform = False
        self.reference: Reference | None = None  # This is given if the totals move with the parameter.
        self._growing: dict[bytes, int] = {}  # These are lower bounds, where the spectrum is not known.

    def fields(self, x: np.ndarray) -> np.ndarray:
        """[species, cell], in units of the usual sizes."""
        return (x[:-1] / self.sizes).reshape(len(self.setting.sizes), -1)

    def scale(self, x: np.ndarray) -> np.ndarray:
        sizes = self.setting.sizes * np.maximum(np.abs(self.fields(x)).max(axis=1), 1)
        states = np.repeat(sizes * len(self.field.cells) ** 0.5, len(self.field.cells))
        return np.append(states, self.setting.parameter_scale(0, x[-1]))

    def _first(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rate, entries, push = self.field.first(x)
        return (
            rate / self.sizes,
            entries * self.sizes[self.field.columns] / self.sizes[self.field.rows],
            push / self.sizes,
        )

    def _neutral(self, x: np.ndarray) -> np.ndarray:
        fields = self.fields(x).reshape(-1, *self.setting.case.domain.shape) if self.rings else x
        slides = [
            (np.roll(fields, 1, axis + 1) - np.roll(fields, -1, axis + 1)).ravel() for axis in self.rings
        ]
        vectors = np.vstack([self.laws, *(slide for slide in slides if np.abs(slide).max() > _UNIFORM_ALONG)])
        if len(vectors) < 2:
            return vectors
        # Slanted stripes slide the same way along both axes.
        _, values, right = np.linalg.svd(
            vectors / np.linalg.norm(vectors, axis=1)[:, None], full_matrices=False
        )
        return right[values > _INDEPENDENT]

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        rate, entries, push = self._first(x)
        neutral = self._neutral(x)
        if self.reference is None:
            return rate, (entries, push, neutral, np.zeros(len(neutral)))
        state, slope = (self.setting.spread(part.ravel()) / self.sizes for part in self.reference(x[-1:]))
        return np.append(rate, neutral @ (x[:-1] / self.sizes - state)), (
            entries,
            push,
            neutral,
            -neutral @ slope,
        )

    def factorise(self, matrix: Any, row: np.ndarray, scale: np.ndarray) -> tuple[Solver, float]:
        entries, push, neutral, drift = matrix
        units, n, spare = np.append(self.sizes, scale[-1]), len(push), np.zeros(len(neutral))
        held = np.column_stack([neutral, drift * scale[-1], np.diag(spare)])
        solve = self.field.solver(
            entries, np.vstack([push * scale[-1], neutral]), np.vstack([np.append(row * units, spare), held])
        )
        # Residuals of the totals, if there are any, come between those of the rates and the last.
        return (
            lambda b: (
                units * solve(np.concatenate([b[:n], b[-1:], b[n:-1] if len(b) > n + 1 else spare]))[: n + 1]
            ),
            0,
        )

    def eigenvalues(self, x: np.ndarray, blocks: slice) -> np.ndarray:
        dropped, entries = len(self._neutral(x)), self._first(x)[1]
        padded = np.full((1, min(self.field.size - dropped, 4 * MOST)), -np.inf, complex)
        if not np.isfinite(entries).all():
            return padded + np.nan
        values, complete = self.leading(x, entries, dropped + 2)
        values = by_real_part(values[np.argsort(np.abs(values))[dropped:]])[: padded.size]
        if not complete:
            self.setting.note(
                f"Where a pattern has more than {MOST} eigenvalues near or beyond the imaginary axis, its "
                "secondary points were not sought. It is marked unstable if one of those grows, and else unknown."
            )
            self._growing[x.tobytes()] = int((values.real > 0).sum()) or -1
            return padded + np.nan
        padded[0, : len(values)] = values
        return padded

    def plain(self, sample: Sample) -> Row:
        row = super().plain(sample)
        row.unstable = self._growing.get(sample.x.tobytes(), row.unstable)
        return row

    def deviation(self, x: np.ndarray) -> np.ndarray:
        fields = self.fields(x)
        return (fields - fields.mean(axis=1, keepdims=True)).ravel() / fields.shape[1] ** 0.5

    def _passes_uniform(self, a: Sample, b: Sample) -> bool:
        before = self.deviation(a.x)
        return self.ends_when_uniform and before @ self.deviation(b.x) < 0.1 * before @ before

    def leaps(self, a: Sample, b: Sample) -> bool:
        return self._passes_uniform(a, b) and norm(self.deviation(a.x)) > 2 * ONSET

    def _heading(self, sample: Sample) -> np.ndarray:
        """The direction in which the parameter and the moments move. Mirror images share these."""
        fields, change = self.fields(sample.x), self.fields(sample.tangent)
        fields = fields / np.maximum(np.abs(fields).max(axis=1, keepdims=True), _ABSENT)
        moments = [(fields**power * change).mean(axis=1) for power in range(3)]
        return np.append(moments, sample.tangent[-1] / self.scale(sample.x)[-1])

    def check(self, a: Sample, b: Sample) -> None:
        super().check(a, b)
        if self._passes_uniform(a, b):
            raise Ended(UNIFORM)
        if self.rings:
            rate, entries, _ = self._first(b.x)
            if np.abs(rate).max() > _TRAVELLING * np.abs(entries).max() * np.abs(self.fields(b.x)).max():
                raise Ended("the pattern starts to travel", complete=False)

    def is_last(self, a: Sample, b: Sample) -> str:
        """Beyond the tip of a pitchfork lies only the mirror image of the way there."""
        before, after = self._heading(a), self._heading(b)
        retraces = before @ after < -0.95 * norm(before) * norm(after) and before[-1] * after[-1] < 0
        return JOINED if retraces and self.ends_when_uniform else ""

    def _is_of_single_cells(self, x: np.ndarray) -> bool:
        """Whether an eigenvalue on the imaginary axis belongs to unknowns that feel no neighbouring cell."""
        entries, cells = self._first(x)[1], len(self.field.cells)
        (row, cell), (column, other) = (
            np.divmod(index, cells) for index in (self.field.rows, self.field.columns)
        )
        own, count = cell == other, len(self.setting.sizes)
        blocks, links = np.zeros((cells, count, count)), np.zeros((cells, count))
        blocks[cell[own], row[own], column[own]] = entries[own]
        np.add.at(links, (cell[~own], row[~own]), np.abs(entries[~own]))
        alone = links < _UNCOUPLED * np.abs(blocks).max(axis=(0, 2))[None]
        blocks = np.where(alone[:, :, None] & alone[:, None], blocks, 0)
        size = np.abs(blocks).max()
        if not 0 < size < np.inf:
            return False
        values = np.linalg.eigvals(blocks - size * ~alone[:, None] * np.eye(count)[None])
        return bool(np.abs(values.real).min() < _CRITICAL * size)

    def describe(self, crossing: Crossing, unstable: int) -> Iterator[Row]:
        details: dict = {"multiplicity": crossing.multiplicity} if crossing.multiplicity > 1 else {}
        if crossing.kind == "hopf":
            details["frequency"] = crossing.frequency
        if not crossing.sample.exact and crossing.kind != "branch":
            details["approximate"] = True
        if self.setting.case.domain.dimension > 0 and self._is_of_single_cells(crossing.sample.x):
            details["single_cells"] = True
            self.setting.warn(
                "Where a species does not diffuse, each cell changes its stability by itself. The number and the "
                "places of the points marked 'single cells' can depend on the grid: compare with other domain.cells."
            )
        row = self.setting.row(crossing.sample.x, unstable=unstable, kind=crossing.kind, details=details)
        if crossing.kind == "branch" and crossing.change:
            self.junctions.append((crossing.sample, crossing.multiplicity, row))
        yield row

    def beside(self, x: np.ndarray, direction: np.ndarray) -> Sample | None:
        """A point of the branch that leaves x in about this direction, with its tangent pointing away."""
        scale = self.scale(x)
        direction = direction / norm(direction / scale)
        best = None
        for length in ONSET / 8.0 ** np.arange(3):
            guess = x + length * direction
            found = correct(self, guess, direction / scale**2, 15)
            if found is not None and norm(((found.x - x) / scale)[:-1]) < 0.2:
                best = found
                # Near a resonance of two modes, a pattern keeps its shape only at the smallest amplitudes.
                if norm(self.deviation(found.x - guess)) < 0.1 * norm(self.deviation(guess - x)) + _ABSENT:
                    break
        return best

    def null_direction(self, junction: Sample) -> np.ndarray:
        """The direction at a branch point that is across the branch on which it was found."""
        scale = self.scale(junction.x)
        solve, _ = self.factorise(self.linearise(junction.x)[1], junction.tangent / scale**2, scale)
        vector = np.random.default_rng(0).normal(size=len(scale)) * scale
        for _ in range(3):
            vector = solve(np.append(vector[:-1] / self.sizes, 0))
            vector /= norm(vector / scale)
        return vector

    def steady_near(self, x: np.ndarray, relax: bool) -> Sample | None:
        """Newton's method from x; with `relax`, after implicit Euler steps of growing length."""
        diagonal, time = self.field.rows == self.field.columns, 0.0
        for _ in range(300 * relax):
            rate, entries, _ = self._first(x)
            time = time or 1 / (np.abs(entries).max() or 1)
            try:
                change = np.append(self.field.solver(diagonal / time - entries)(rate) * self.sizes, 0)
            except np.linalg.LinAlgError:
                return None
            size = np.abs(change / self.scale(x)).max() * len(self.field.cells) ** 0.5
            if size > 0.3 or self.setting.below_zero((x + change)[:-1], self.setting.declared).any():
                time /= 4
                continue
            x, time = x + change, time * min(3, 0.15 / max(size, _ABSENT))
            if size < _RELAXED and time * np.abs(entries).max() > 1e8:
                break
        return correct(self, x, unit(len(x), -1), 20)
