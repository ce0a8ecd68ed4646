"""Finds where eigenvalues cross the imaginary axis along a branch of steady states.

The test functions are the real parts, sorted. Unlike determinants they notice repeated eigenvalues, and
they take no notice of a neutral saddle.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rdsim._numerics.arclength import Problem, Sample, between, correct, distance, locate, norm

# Real parts are rounding below these fractions of their own eigenvalue, and of the largest.
_OWN_NOISE, _SHARED_NOISE = 1e-10, 1e-14
# Eigenvalues that span more than this ratio are graded.
_GRADED = 1e8
# A part of an eigenvalue is zero if it is below this fraction of the change over the step.
_NEAR = 1e-3
# Repeated eigenvalues differ by up to this fraction.
_ROUNDING = 1e-12


class SteadyProblem(Problem):
    """x is the unknowns and then one parameter. The spectrum comes in blocks, one for each spatial mode."""

    precision = 1e-12  # A point is located to this fraction of its step.
    resolution = 2e-5  # Events closer than this are one.
    refinements = 10

    @abstractmethod
    def eigenvalues(self, x: np.ndarray, blocks: slice) -> np.ndarray:
        """[block, eigenvalue], by falling real part and padded with −∞. All NaN where they are not known."""

    def spectrum(self, sample: Sample, block: int | None = None) -> np.ndarray:
        if block is not None and "spectrum" not in sample.notes:
            if (key := f"spectrum {block}") not in sample.notes:
                sample.notes[key] = self.eigenvalues(sample.x, slice(block, block + 1))[0]
            return sample.notes[key]
        if "spectrum" not in sample.notes:
            sample.notes["spectrum"] = self.eigenvalues(sample.x, slice(None))
        return sample.notes["spectrum"][slice(None) if block is None else block]

    def rates(self, sample: Sample) -> np.ndarray:
        """The real parts of the whole spectrum."""
        if "rates" not in sample.notes:
            sample.notes["rates"] = growth(self.spectrum(sample))
        return sample.notes["rates"]


@dataclass
class Crossing:
    kind: str
    sample: Sample
    block: int
    change: int  # The number of unstable eigenvalues changes by this.
    frequency: float = 0
    multiplicity: int = 1


def by_real_part(eigenvalues: np.ndarray) -> np.ndarray:
    return -np.sort(-eigenvalues.astype(complex), axis=-1)


def spectra(matrices: np.ndarray) -> np.ndarray:
    """By falling real part. Where they span many decades, the small ones are taken from the inverse."""
    values = np.linalg.eigvals(matrices).astype(complex)
    sizes = np.abs(values)
    for index in np.flatnonzero(sizes.max(axis=1) > _GRADED * sizes.min(axis=1)):
        if (
            np.linalg.slogdet(matrices[index])[0]
            and np.isfinite(inverse := np.linalg.inv(matrices[index])).all()
        ):
            own, others = (
                each[np.argsort(np.abs(each))] for each in (values[index], 1 / np.linalg.eigvals(inverse))
            )
            small = np.abs(own) ** 2 < np.abs(others[0] * own[-1])
            agree = np.allclose(
                np.abs(own[small]), np.abs(others[small]), 1e-2, _SHARED_NOISE * sizes[index].max()
            )
            values[index] = np.where(small & agree, others, own)
    return by_real_part(values)


def growth(eigenvalues: np.ndarray) -> np.ndarray:
    """The real parts, with those that are only rounding, as at a centre, set to zero."""
    size = np.where(np.isfinite(eigenvalues), np.abs(eigenvalues), 0)
    shared = _SHARED_NOISE * size.max(axis=-1, keepdims=True)
    # An eigenvalue that stands clear of that rounding is known far better, from the inverse.
    noise = np.maximum(
        _OWN_NOISE * size, np.where(size > 10 * shared, np.minimum(shared, size / _GRADED), shared)
    )
    return np.where(np.abs(eigenvalues.real) <= noise, 0, eigenvalues.real)


def _dips(rates: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The steps in which the parabola through three neighbouring rates comes near zero, or beyond it."""
    a, b, c = rates[:-2], rates[1:-1], rates[2:]
    left, right = lengths[:-1, None], lengths[1:, None]
    bend = ((c - b) / right - (b - a) / left) / (left + right)
    slope = (c - b) / right - bend * right
    vertex = -slope / (2 * bend)
    least = np.minimum(np.minimum(np.abs(a), np.abs(b)), np.abs(c))
    # The margin is wide, since a corner, where two eigenvalues change places, dips deeper than a parabola.
    deep = (a * b > 0) & (b * c > 0) & (bend * b > 0) & (np.abs(bend) * (left + right) ** 2 > least)
    found = (deep & (-left < vertex) & (vertex < right)).any(axis=1)
    return np.append(found, False) | np.append(False, found)


def refine(problem: SteadyProblem, samples: list[Sample]) -> list[Sample]:
    """Adds samples where a real part dips towards zero, and may cross it twice within a step."""
    for _ in range(problem.refinements if len(samples) > 2 else 0):
        points = np.array([sample.x for sample in samples])
        for sample in samples:
            if "scale" not in sample.notes:
                sample.notes["scale"] = problem.scale(sample.x)
        lengths = np.linalg.norm(np.diff(points, axis=0) / [s.notes["scale"] for s in samples[:-1]], axis=1)
        rates = np.array([problem.rates(sample).ravel() for sample in samples])
        if not len(split := np.flatnonzero(_dips(rates, lengths) & (lengths > problem.resolution))):
            break
        for i in split[::-1]:
            if (middle := between(problem, samples[i], samples[i + 1], 0.5)).exact:
                samples.insert(i + 1, middle)
    return samples


def _turns(problem: Problem, a: Sample, b: Sample) -> bool:
    noise = 100 * problem.tolerance * problem.scale(a.x)[-1]
    return a.tangent[-1] * b.tangent[-1] < 0 and max(abs(a.tangent[-1]), abs(b.tangent[-1])) > noise


def _is_fold(problem: SteadyProblem, a: Sample, b: Sample, root: Sample, index: int) -> bool:
    """At the tip of a pitchfork an eigenvalue only touches zero, but rounding can take it across."""
    radius, scale = 5 * problem.resolution, problem.scale(root.x)
    if min(distance(problem, root, a), distance(problem, root, b)) > radius:
        return True
    along = (a.tangent + b.tangent) / norm((a.tangent + b.tangent) / scale)
    sides = [correct(problem, root.x + sign * radius * along, along / scale**2) for sign in (1, -1)]
    rates = [problem.spectrum(side, 0)[index].real for side in sides if side is not None]
    return len(rates) < 2 or rates[0] * rates[1] < 0


def _in_block(problem: SteadyProblem, a: Sample, b: Sample, block: int) -> Iterator[Crossing]:
    before, after = (growth(problem.spectrum(end, block)) for end in (a, b))
    if np.isnan(before[0] + after[0]):
        return
    crossing = np.flatnonzero(before * after < 0)
    change = int(np.sign(after[crossing]).sum())
    turns = block == 0 and _turns(problem, a, b)
    if not (change or turns):
        return
    short = distance(problem, a, b) < problem.resolution
    if abs(change) == 1 or not turns:
        index = crossing[0]
        root = locate(problem, a, b, lambda s: problem.spectrum(s, block)[index].real, problem.precision)
        values = problem.spectrum(root, block)
        near = np.abs(values.real) <= _NEAR * abs(before[index] - after[index])
        critical = values[near & (before != 0) & (after != 0)]
        # Rounding can split a repeated real eigenvalue into a complex pair.
        frequency = abs(values[index].imag)
        oscillates = frequency > _NEAR * abs(before[index] - after[index])
        alike = np.allclose(np.abs(critical.imag), frequency, atol=_NEAR * abs(before[index] - after[index]))
        together = np.ptp(values.real[crossing]) <= 1e3 * problem.precision * abs(
            before[index] - after[index]
        ) + (_ROUNDING * np.abs(values[crossing]).max())
        if short or (len(critical) == abs(change) and alike and together and not (turns and oscillates)):
            kind = "hopf" if oscillates else "fold" if turns else "branch"
            if kind == "fold" and not _is_fold(problem, a, b, root, index):
                kind = "branch"
            # At a branch point the computed tangent is any mixture of the two branches' own.
            tangent = b.x - a.x if kind == "branch" else root.tangent
            root = Sample(root.x, tangent, exact=root.exact and bool(near[index]), notes=root.notes)
            yield Crossing(
                kind,
                root,
                block,
                change,
                frequency * oscillates,
                max(abs(change) // (2 if oscillates else 1), 1),
            )
            return
    middle = between(problem, a, b, 0.47)
    if short or not middle.exact:
        # The branch turns with no single eigenvalue crossing: it passes through the tip of a pitchfork.
        yield Crossing("branch", Sample(middle.x, b.x - a.x, exact=short, notes=middle.notes), block, change)
        return
    yield from _in_block(problem, a, middle, block)
    yield from _in_block(problem, middle, b, block)


def crossings(problem: SteadyProblem, a: Sample, b: Sample) -> list[Crossing]:
    """The bifurcations between neighbouring samples, in order."""
    crossed = (problem.rates(a) * problem.rates(b) < 0).any(axis=1)
    if not crossed.any() and a.tangent[-1] * b.tangent[-1] >= 0:
        return []
    found = [
        item for block in sorted({0, *np.flatnonzero(crossed)}) for item in _in_block(problem, a, b, block)
    ]
    chord = (b.x - a.x) / problem.scale(a.x) ** 2
    return sorted(found, key=lambda item: chord @ item.sample.x)
