"""Cycles of whole lines, born at the Hopf points of patterns and of spatial modes.

They are collocated in time by Fourier series, which keeps the Jacobian banded along the line.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from rdsim._numerics.arclength import Ended, Problem, Sample, Solver, correct, steps
from rdsim._studies.continuation.crossings import by_real_part
from rdsim._studies.continuation.cycle_events import cycle_events
from rdsim._studies.continuation.cycles import HOPF
from rdsim._studies.continuation.records import Branch, Row
from rdsim._studies.continuation.setting import ContinuationContext
from rdsim._studies.continuation.sparse_field import SparseField
from rdsim._studies.continuation.steady import EXTINCT

# The multipliers take dense matrices, so lines may have this many unknowns. So many families are followed.
MOST_UNKNOWNS, _MOST_FAMILIES = 300, 3
# A period has between these odd numbers of samples. More are taken once the highest harmonic exceeds this share.
_FEWEST, _MOST, _TAIL = 11, 71, 1e-4
# A family starts at this relative amplitude, and takes this many steps at most.
_ONSET, _STEPS = 0.02, 60
# So many multipliers are kept. They take this many steps of Radau's method, and their logarithms are good to the last.
_KEPT, _RADAU_STEPS, _ACCURACY = 8, 48, 1e-3
_RADAU, _RADAU_NODES = np.array([[5, -1], [9, 3]]) / 12, np.array([1 / 3, 1])


def _harmonics(count: int) -> np.ndarray:
    return 2j * np.pi * np.fft.fftfreq(count, 1 / count)


def _resampled(orbit: np.ndarray, count: int) -> np.ndarray:
    """An odd number of samples, at more times. Importing SciPy's function for this would take a second."""
    return np.fft.irfft(np.fft.rfft(orbit, axis=0, norm="forward"), count, axis=0, norm="forward")


class LineOrbits(Problem):
    """x is the orbit [time, unknown], the logarithm of the period, and the parameter."""

    longest, turn, tolerance, may_close, is_autonomous = 0.2, 0.4, 1e-7, False, True

    def __init__(self, setting: ContinuationContext, field: SparseField) -> None:
        self.setting, self.field, self.sizes = setting, field, setting.spread(setting.sizes)
        self.bounds, self.phase = [(-1, *setting.ranges[0])], np.zeros(0)

    def orbit(self, x: np.ndarray) -> np.ndarray:
        return x[:-2].reshape(-1, self.field.size)

    def extent(self, x: np.ndarray) -> float:
        return float((np.ptp(self.orbit(x), axis=0) / self.sizes).max())

    def scale(self, x: np.ndarray) -> np.ndarray:
        orbit = np.tile(self.sizes, len(self.orbit(x))) * np.sqrt(len(x)) * self.extent(x) / 2
        return np.append(orbit, [1, self.setting.parameter_scale(0, x[-1]) / 2])

    def _derivative(self, count: int) -> np.ndarray:
        return np.fft.ifft(_harmonics(count)[:, None] * np.fft.fft(np.eye(count), axis=0), axis=0).real

    def anchor(self, sample: Sample) -> None:
        """The phase is that at which an orbit is nearest to this one."""
        orbit = self.orbit(sample.x)
        self.phase = (self._derivative(len(orbit)) @ orbit / self.sizes**2).ravel()

    def _first(self, x: np.ndarray) -> list[np.ndarray]:
        return [
            np.array(part)
            for part in zip(*(self.field.first(np.append(u, x[-1])) for u in self.orbit(x)), strict=True)
        ]

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        orbit, n = self.orbit(x), self.field.size
        rates, entries, pushes = (np.exp(x[-2]) * part for part in self._first(x))
        derivative, offsets = self._derivative(len(orbit)), n * np.arange(len(orbit))[:, None]
        places = (offsets + self.field.rows).ravel(), (offsets + self.field.columns).ravel()
        body = sparse.kron(derivative, sparse.eye_array(n)) - sparse.coo_array((entries.ravel(), places))
        matrix = sparse.hstack([body, -np.column_stack([rates.ravel(), pushes.ravel()])])
        return np.append(derivative @ orbit - rates, self.phase @ x[:-2]), matrix

    def factorise(self, matrix: Any, row: np.ndarray, scale: np.ndarray) -> tuple[Solver, float]:
        square = sparse.vstack(
            [matrix, np.array([np.append(self.phase, [0, 0]), row])], "csr"
        ) @ sparse.diags_array(scale)
        if not np.isfinite(square.data).all():
            raise np.linalg.LinAlgError
        sizes = abs(square).max(axis=1).toarray().ravel()
        sizes[-2:] *= (
            1e6  # Shrinking the full rows keeps them from being pivots, which would fill the factors.
        )
        order = np.append(
            np.argsort(np.resize(self.field.place, len(row) - 2), kind="stable"), [-2, -1]
        ) % len(row)
        ordered = sparse.csc_array((sparse.diags_array(1 / sizes) @ square)[order][:, order])
        try:
            factors = splu(ordered, permc_spec="NATURAL", diag_pivot_thresh=0.01)
        except RuntimeError:
            raise np.linalg.LinAlgError from None
        return lambda b: scale * factors.solve((b / sizes)[order])[np.argsort(order)], 0

    def near(self, x: np.ndarray, tangent: np.ndarray) -> Sample | None:
        self.anchor(Sample(x, tangent))
        return correct(self, x, tangent / self.scale(x) ** 2, 12)

    def rebase(self, sample: Sample) -> Sample:
        orbit = self.orbit(sample.x)
        amplitudes = np.abs(np.fft.rfft(orbit / self.sizes, axis=0))[1:].max(axis=1)
        if amplitudes[-1] < _TAIL * amplitudes.max():
            return sample
        if (count := len(orbit) + 2 * (len(orbit) // 5)) > _MOST:
            raise Ended("the oscillation is too sharp for its Fourier series", complete=False)
        finer = (np.append(_resampled(self.orbit(v), count), v[-2:]) for v in (sample.x, sample.tangent))
        moved = self.near(*finer) or sample
        moved.notes = sample.notes
        return moved

    def dense(self, entries: np.ndarray) -> np.ndarray:
        """The Jacobian, in units of the usual sizes."""
        matrix = np.zeros((self.field.size,) * 2)
        matrix[self.field.rows, self.field.columns] = entries
        return matrix * self.sizes / self.sizes[:, None]

    def exponents(self, sample: Sample) -> np.ndarray:
        if "exponents" not in sample.notes:
            (rates, entries, _), n = self._first(sample.x), self.field.size
            series, count = np.fft.fft(entries, axis=0, norm="forward"), max(_RADAU_STEPS, 2 * len(entries))
            across = linalg.null_space(rates[:1] / self.sizes)
            solutions = across
            for step in range(count):
                waves = np.exp(np.outer((step + _RADAU_NODES) / count, _harmonics(len(entries))))
                stages = [self.dense(own) * np.exp(sample.x[-2]) / count for own in (waves @ series).real]
                system = np.eye(2 * n) - np.block(
                    [[a * own for a, own in zip(row, stages, strict=True)] for row in _RADAU]
                )
                solutions = np.linalg.solve(system, np.vstack([solutions] * 2))[n:]
            sample.notes["exponents"] = by_real_part(np.log(np.linalg.eigvals(across.T @ solutions) + 0j))[
                :_KEPT
            ]
        return sample.notes["exponents"]  # type: ignore[no-any-return]

    def row(self, sample: Sample, kind: str = "") -> Row:
        logarithms, orbit = self.exponents(sample), self.orbit(sample.x)
        unstable = int((logarithms.real > _ACCURACY * bool(kind)).sum())
        details = {"period": float(np.exp(sample.x[-2])), "multipliers": np.exp(logarithms)}
        z, fine = np.append(orbit[0], sample.x[-1]), _resampled(orbit, 8 * len(orbit))
        return self.setting.row(
            z, fine, unstable=unstable, stable=not (unstable or kind), kind=kind, details=details
        )

    def first_cycle(self, u: np.ndarray, hopf: Row) -> Sample | None:
        values, vectors = np.linalg.eig(self.dense(self.field.first(np.append(u, hopf.parameters))[1]))
        index = np.abs(values - 1j * hopf.details["frequency"]).argmin()
        vector = self.sizes * vectors[:, index] / np.abs(vectors[:, index]).max()
        wave = np.outer(np.exp(2j * np.pi * np.arange(_FEWEST) / _FEWEST), vector).real
        x = np.concatenate(
            [np.tile(u, _FEWEST), [np.log(2 * np.pi / abs(values[index].imag))], hopf.parameters]
        )
        tangent = np.append(wave, [0, 0])
        tries = (self.near(x + size * tangent, tangent) for size in (_ONSET, _ONSET / 5))
        return next((found for found in tries if found is not None), None)


def _follow(problem: LineOrbits, start: Sample) -> tuple[list[Row], Ended]:
    setting, rows = problem.setting, [problem.row(start)]
    try:
        for a, b in steps(problem, start, setting.steps or _STEPS, first=1):
            if setting.below_zero(problem.orbit(b.x).min(axis=0), setting.declared).any():
                raise Ended(EXTINCT)
            if problem.extent(b.x) < min(0.7 * problem.extent(start.x), problem.extent(a.x)):
                raise Ended(HOPF)
            for root, kind in cycle_events(problem, a, b, problem.exponents):
                rows.append(problem.row(root, kind))
                if root.notes.get("tip"):
                    raise Ended("a branch point")
            rows.append(problem.row(b))
    except Ended as ended:
        return rows, ended
    raise AssertionError


def trace_oscillating(setting: ContinuationContext, field: SparseField, hopfs: list[Row]) -> list[Branch]:
    """The families from these Hopf points, those nearest to a stable state first."""
    problem, branches = LineOrbits(setting, field), list[Branch]()
    reached = partial(np.isclose, rtol=0, atol=1e-2 * np.ptp(setting.ranges[0]))
    for hopf in sorted(hopfs, key=lambda row: row.unstable):
        where = setting.where(hopf.parameters)
        if any(
            branch.ends[1].reason == HOPF and reached(branch.rows[-1].parameters[0], hopf.parameters[0])
            for branch in branches
        ):
            continue
        if len(branches) == _MOST_FAMILIES:
            setting.note(
                f"Oscillating patterns were followed from {_MOST_FAMILIES} Hopf points only. Narrow the range."
            )
            break
        u = setting.spread(hopf.state) if hopf.state.ndim == 1 else setting.unknowns(hopf)[:-1]
        if (start := problem.first_cycle(u, hopf)) is None or not setting.inside(start.x[-1:]):
            setting.note(f"No oscillating pattern could be started at the Hopf point at {where}.")
            continue
        rows, end = _follow(problem, start)
        details = {"period": 2 * np.pi / hopf.details["frequency"]}
        # On the grid, the point of a mode lies a little apart from the exact one.
        origin = (
            []
            if hopf.mode
            else [setting.row(np.append(u, hopf.parameters), unstable=rows[0].unstable, details=details)]
        )
        branches.append(Branch("cycle", origin + rows, (Ended(HOPF), end), hopf.mode))
    return branches
