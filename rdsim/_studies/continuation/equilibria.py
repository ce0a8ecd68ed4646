"""Equilibria of an ODE, of a small network or of a domain's kinetics, with branch switching."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import compress

import numpy as np

from rdsim._numerics.arclength import Sample, both_ways, correct, distance, lies_on, norm, unit
from rdsim._studies.continuation import normal_forms
from rdsim._studies.continuation.crossings import Crossing, growth, spectra
from rdsim._studies.continuation.field import Field
from rdsim._studies.continuation.modes import Modes, mode_coefficients
from rdsim._studies.continuation.normal_forms import balanced
from rdsim._studies.continuation.records import Branch, Mode, Row
from rdsim._studies.continuation.setting import ZERO, ContinuationContext
from rdsim._studies.continuation.steady import Steady

# This bounds the work on a model with endless equilibria. Reaching it gives a warning.
MOST_BRANCHES = 60
# A branch is left at the longest of these distances at which Newton's method stays near.
_DEPARTURES = (2e-3, 2e-4, 2e-5)
# A step shorter than this may cross a branch point, since no gap of an imperfect one is resolved below it.
_NARROWEST_GAP = 2e-4
# Polishing ignores singular values below the first fraction, and ends with a step below the second.
_RANK, _CONVERGED = 1e-13, 1e-12
# Its result is kept if it stayed within the first distance, and its last step was below the second.
_NEARBY, _POLISHED = 1e-3, 1e-8
# A shorter projection than this does not lead off the branch.
_ACROSS = 1e-3
# A species takes part in a mode if its entry in the unit vector exceeds this.
_INVOLVED = 1e-6
# A branch ends within the first distance of a multiple branch point, and branch points within the second are one.
_AT_HUB, _SAME_JUNCTION = 3e-3, 1e-5


class Equilibria(Steady):
    def __init__(
        self, setting: ContinuationContext, field: Field, modes: Modes, axis: int, fixed: np.ndarray
    ) -> None:
        super().__init__(setting, axis, fixed)
        self.field, self.modes = field, modes
        self.columns = np.append(np.arange(field.size), field.size + axis)
        self.counts = np.array([max(len(group), 1) for group in modes.members])
        self.junctions: list[tuple[Sample, int]] = []  # Branch points are kept with their multiplicities.
        self.hubs: list[Sample] = []  # These are the multiple branch points.

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate, jacobian = self.field.first(self.z(x))
        return rate, jacobian if len(self.fixed) == 1 else jacobian.take(self.columns, axis=1)

    def scale(self, x: np.ndarray) -> np.ndarray:
        scale = np.abs(x)
        np.maximum(scale[:-1], self.sizes, out=scale[:-1])
        scale[-1] = self.setting.parameter_scale(self.axis, x[-1])
        return scale

    def leaps(self, a: Sample, b: Sample) -> bool:
        """The orientation flips at a branch point, but also on jumping the gap of an imperfect one."""
        if not self.hubs and a.orientation * b.orientation >= 0:
            return False
        length = distance(self, a, b)
        if any(
            distance(self, hub, a) + 2 * distance(self, hub, b) < 2 * length
            for hub in self.hubs
            if (hub.x - a.x) @ (a.tangent / self.scale(a.x) ** 2) > 0
        ):
            return True
        return a.orientation * b.orientation < 0 and length > _NARROWEST_GAP

    def _eigenvalues(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        matrices = self.field.mode_matrices(self.z(x), weights)
        if not np.isfinite(matrices).all():
            return np.full(matrices.shape[:2], np.nan, complex)
        return spectra(matrices)

    def eigenvalues(self, x: np.ndarray, blocks: slice) -> np.ndarray:
        return self._eigenvalues(x, self.modes.weights[blocks])

    def rows(self, samples: list[Sample]) -> list[Row]:
        """Without spatial modes, the spectra of all samples are found in one call."""
        if not self.modes.weights.any():
            matrices = self.field.many(np.array([self.z(sample.x) for sample in samples]))[1][
                ..., : self.field.size
            ]
            finite = np.isfinite(matrices).all(axis=(1, 2))
            found = spectra(matrices[finite])[:, None]
            for sample, spectrum, rates in zip(compress(samples, finite), found, growth(found), strict=True):
                sample.notes.update(spectrum=spectrum, rates=rates)
        return super().rows(samples)

    def _polish(self, x: np.ndarray) -> np.ndarray | None:
        """A branch point, from the system f + μψ = 0, ψᵀ∂f/∂x = 0, |ψ| = 1, which is regular there."""
        n, scale, start = self.field.size, self.scale(x), x
        left, _, _ = np.linalg.svd(balanced(self.linearise(x)[1], scale))
        psi, mu = left[:, -1], 0.0
        for _ in range(12):
            rate, jacobian = self.linearise(x)
            matrix, bend = balanced(jacobian, scale), self._bend(x, psi)
            system = np.block(
                [
                    [matrix, mu * np.eye(n), psi[:, None]],
                    [bend, matrix.T, np.zeros((n + 1, 1))],
                    [np.zeros(n + 1), psi, 0],
                ]
            )
            residual = np.concatenate([rate / scale[:n] + mu * psi, psi @ matrix, [(psi @ psi - 1) / 2]])
            if not np.isfinite(system).all():
                return None
            change = np.linalg.lstsq(system, residual, rcond=_RANK)[0]
            x, psi, mu = x - scale * change[: n + 1], psi - change[n + 1 : -1], mu - change[-1]
            if norm(change[: n + 1]) < _CONVERGED:
                break
        return x if norm((x - start) / scale) < _NEARBY and norm(change[: n + 1]) < _POLISHED else None

    def _bend(self, x: np.ndarray, psi: np.ndarray) -> np.ndarray:
        scale = self.scale(x)
        second = np.tensordot(psi / scale[:-1], self.field.second(self.z(x)), 1)
        return second[np.ix_(self.columns, self.columns)] * np.outer(scale, scale)

    def departures(self, junction: Sample, multiplicity: int) -> Iterator[Sample]:
        """Points just off a branch point, on the branches that meet there."""
        x, scale = junction.x, self.scale(junction.x)
        left, _, right = np.linalg.svd(balanced(self.linearise(x)[1], scale))
        kernel, own = right[-1 - multiplicity :], junction.tangent / scale
        own = own / norm(own)
        directions = []
        if multiplicity == 1 and np.isfinite(bend := self._bend(x, left[:, -1])).all():
            # The two tangents are the directions in the kernel along which the quadratic terms vanish.
            (low, high), axes = np.linalg.eigh(kernel @ bend @ kernel.T)
            if low < 0 < high:
                roots = [axes @ [high**0.5, sign * (-low) ** 0.5] @ kernel for sign in (1, -1)]
                directions = [min(roots, key=lambda root: abs(root @ own) / norm(root))]
        if not directions:
            # Projections of single unknowns, and of their differences, have a network's symmetries.
            across = kernel.T @ kernel - np.outer(own, own)
            candidates = [*across, *(across[1:] - across[:-1])]
            for candidate in (item / norm(item) for item in candidates if norm(item) > _ACROSS):
                if all(abs(candidate @ other) < 0.999 for other in directions):
                    directions.append(candidate)
        for direction in (sign * item / norm(item) for item in directions[:12] for sign in (1, -1)):
            for length in _DEPARTURES:
                found = correct(self, x + length * direction * scale, direction / scale, 15)
                if found is not None and distance(self, junction, found) < 20 * length:
                    yield found
                    break

    def _pushed_below_zero(self, sample: Sample, crossing: Crossing) -> np.ndarray:
        """The absent unknowns that the new solutions make negative, whichever way they leave."""
        absent, scale = np.abs(sample.x[:-1]) < ZERO * self.sizes, self.scale(sample.x)
        waves = crossing.block or crossing.kind == "hopf"
        if not absent.any() or not (waves or crossing.multiplicity == 1):
            return np.zeros_like(absent)
        matrix = self.field.mode_matrices(self.z(sample.x), self.modes.weights[[crossing.block]])[0]
        values = self.spectrum(sample, crossing.block)
        vector = (
            absent
            * normal_forms.eigenvector(matrix, values[np.abs(values.real).argmin()], scale)
            / scale[:-1]
        )
        return (np.abs(vector) > _INVOLVED) & bool(
            waves or vector.real.min() < -_INVOLVED < _INVOLVED < vector.real.max()
        )

    def is_last(self, a: Sample, b: Sample) -> str:
        """Many branches meet at a multiple branch point, and Newton's method cannot tell them apart there."""
        gaps = ((distance(self, hub, a), distance(self, hub, b)) for hub in self.hubs)
        return (
            "a multiple branch point" if any(after < min(before, _AT_HUB) for before, after in gaps) else ""
        )

    def _normal_form(self, crossing: Crossing, sample: Sample) -> dict:
        if crossing.block or crossing.multiplicity > 1:
            return {}
        coefficient = normal_forms.lyapunov(
            self.field, self.z(sample.x), crossing.frequency, self.scale(sample.x)
        )
        return {"lyapunov": coefficient, "criticality": normal_forms.criticality(coefficient)}

    def describe(self, crossing: Crossing, unstable: int) -> Iterator[Row]:
        sample, setting, block = crossing.sample, self.setting, crossing.block
        if crossing.kind == "branch" and block == 0:
            if (polished := self._polish(sample.x)) is not None:
                sample = Sample(polished, sample.tangent)
            self.junctions.append((sample, crossing.multiplicity))
        z = self.z(sample.x)
        details: dict = {"multiplicity": crossing.multiplicity} if crossing.multiplicity > 1 else {}
        if not sample.exact:
            details["approximate"] = True
        if crossing.kind == "hopf":
            details["frequency"] = crossing.frequency
            details |= self._normal_form(crossing, sample)
        if block:
            details["unstable_side"] = "above" if crossing.change * sample.tangent[-1] > 0 else "below"
        moved = self._pushed_below_zero(sample, crossing)
        if (moved & setting.spread(setting.declared)).any():
            return
        members: list[Mode | None] = [*self.modes.members[block]]
        for mode in members or [None]:
            row = setting.row(z, unstable=unstable, kind=crossing.kind, mode=mode, details=dict(details))
            row.negative |= bool((moved & setting.spread(setting.presumed)).any())
            if block and crossing.kind == "hopf" and mode is not None and len(setting.names) == 1:
                row.details |= mode_coefficients(setting, row, mode)
            if mode is not None and (grid := self.field.system.grid) is not None:
                values_here = setting.case.parameters | dict(zip(setting.names, row.parameters, strict=True))
                row.details["wavenumber"] = norm(np.multiply(grid.lowest_wavenumbers(values_here), mode))
            yield row

    def misses_modes(self, samples: list[Sample]) -> bool:
        """Whether waves shorter than the listed ones change their stability along a branch."""
        present = [s for s in samples if (s.x[:-1] > ZERO * self.sizes)[self.setting.declared].all()]
        counts = [(growth(self._eigenvalues(s.x, self.modes.beyond)) > 0).sum(axis=1) for s in present]
        return any((count != counts[0]).any() for count in counts)


def trace_equilibria(problem: Equilibria, seeds: Iterable[np.ndarray]) -> list[Branch]:
    """Every branch through the seeds, which are values of x, and every branch that meets one of those."""
    setting, (low, high) = problem.setting, problem.bounds[0][1:]
    curves: list[list[Sample]] = []
    branches: list[Branch] = []
    visited: list[Sample] = []
    waiting: deque[np.ndarray | Sample] = deque(seeds)
    singular = []
    while waiting:
        seed = waiting.popleft()
        x = seed.x if isinstance(seed, Sample) else seed
        if any(lies_on(problem, curve, x) for curve in curves):
            continue
        start = seed if isinstance(seed, Sample) else correct(problem, seed, unit(len(seed), -1), 12)
        if start is None:
            singular.append(seed)
            continue
        if not low <= start.x[-1] <= high or setting.below_zero(start.x[:-1], setting.declared).any():
            continue
        if any(lies_on(problem, curve, start.x) for curve in curves):
            continue
        if len(branches) == MOST_BRANCHES:
            setting.warn(f"Only the first {MOST_BRANCHES} branches of equilibria were followed.")
            break
        samples, ends = both_ways(start, problem.follow)
        curves.append(samples)
        branches.append(Branch("equilibrium", problem.rows(samples), ends))
        if len(problem.modes.beyond) and len(setting.names) == 1 and problem.misses_modes(samples):
            setting.note(
                f"Waves shorter than mode {list(problem.modes.members[-1][0])} also bifurcate, and are not "
                "listed. Raise `modes`, or domain.cells if the grid holds no shorter wave."
            )
        while problem.junctions:
            junction, multiplicity = problem.junctions.pop()
            if all(distance(problem, junction, other) > _SAME_JUNCTION for other in visited):
                visited.append(junction)
                problem.hubs += [junction] * (multiplicity > 1)
                waiting.extend(problem.departures(junction, multiplicity))
    lost = [
        x for x in singular if isinstance(x, np.ndarray) and not any(lies_on(problem, c, x) for c in curves)
    ]
    if len(lost) > 1:
        state = ", ".join(f"{value:.4g}" for value in lost[0][:-1][:8])
        setting.note(
            f"Equilibria such as ({state}) have a singular or undefined Jacobian, and were not followed."
        )
    return branches
