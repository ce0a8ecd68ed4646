"""Finds where eigenvalues cross the imaginary axis along a branch of steady states.

The test functions are the real parts, sorted. Unlike determinants they notice repeated eigenvalues, and
they take no notice of a neutral saddle.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rdsim._continuation.arclength import Problem, Sample, between, distance, locate


class SteadyProblem(Problem):
    """x is the unknowns and then one parameter. The spectrum comes in blocks, one for each spatial mode."""

    precision = 1e-12  # of a located point, as a share of its step
    resolution = 2e-5  # events closer than this are one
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


@dataclass
class Crossing:
    kind: str
    sample: Sample
    block: int
    change: int  # in the number of unstable eigenvalues
    frequency: float = 0
    multiplicity: int = 1


def by_real_part(eigenvalues: np.ndarray) -> np.ndarray:
    return -np.sort(-eigenvalues.astype(complex), axis=-1)


def growth(eigenvalues: np.ndarray) -> np.ndarray:
    """The real parts, with those that are only rounding, as at a centre, set to zero."""
    size = np.nan_to_num(np.abs(eigenvalues), posinf=0)
    noise = np.maximum(1e-10 * size, 1e-14 * size.max(axis=-1, keepdims=True))
    return np.where(np.abs(eigenvalues.real) <= noise, 0, eigenvalues.real)


def refine(problem: SteadyProblem, samples: list[Sample]) -> list[Sample]:
    """Adds samples where a real part dips towards zero, and may cross it twice within a step."""
    for _ in range(problem.refinements):
        lengths = [distance(problem, *pair) for pair in pairwise(samples)]
        rates = [growth(problem.spectrum(sample)) for sample in samples]
        split = set()
        for i in range(len(samples) - 2):
            (a, b, c), (left, right) = rates[i : i + 3], lengths[i : i + 2]
            if min(left, right) <= 0:
                continue
            same = (a * b > 0) & (b * c > 0) & np.isfinite(a + b + c)
            a, b, c = np.abs(a[same]), np.abs(b[same]), np.abs(c[same])
            fall = np.maximum((a - b) / left, (c - b) / right) * max(left, right)
            if ((b <= a) & (b <= c) & (b < fall)).any():
                split |= {i, i + 1}
            # At either end of the branch, a dip has no sample beyond it.
            for edge, near, far, step, other in (
                (0, a, c, left, right),
                (len(samples) - 3, c, a, right, left),
            ):
                bend = ((far - b) / other - (b - near) / step) / (step + other)
                if (
                    i == edge
                    and ((near < b) & (near < bend * step**2) & (b - near < 2 * bend * step**2)).any()
                ):
                    split.add(i if near is a else i + 1)
        split = {i for i in split if lengths[i] > problem.resolution}
        if not split:
            break
        for i in sorted(split, reverse=True):
            if (middle := between(problem, samples[i], samples[i + 1], 0.5)).exact:
                samples.insert(i + 1, middle)
    return samples


def _turns(problem: Problem, a: Sample, b: Sample) -> bool:
    noise = 100 * problem.tolerance * problem.scale(a.x)[-1]
    return a.tangent[-1] * b.tangent[-1] < 0 and max(abs(a.tangent[-1]), abs(b.tangent[-1])) > noise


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
        near = np.abs(values.real) <= 1e-3 * abs(before[index] - after[index])
        critical = values[near & (before != 0) & (after != 0)]
        # Rounding can split a repeated real eigenvalue into a complex pair.
        frequency = abs(values[index].imag)
        oscillates = frequency > 1e-3 * abs(before[index] - after[index])
        alike = np.allclose(np.abs(critical.imag), frequency, atol=1e-3 * abs(before[index] - after[index]))
        together = np.ptp(values.real[crossing]) <= 1e3 * problem.precision * abs(
            before[index] - after[index]
        ) + (1e-12 * np.abs(values[crossing]).max())
        if short or (len(critical) == abs(change) and alike and together and not (turns and oscillates)):
            kind = "hopf" if oscillates else "fold" if turns else "branch"
            root.exact &= bool(near[index])
            yield Crossing(
                kind, root, block, change, frequency * oscillates, max(abs(change) // (1 + oscillates), 1)
            )
            return
    middle = between(problem, a, b, 0.47)
    if short or not middle.exact:
        # The branch turns with no single eigenvalue crossing: it passes through the tip of a pitchfork.
        middle.exact &= short
        yield Crossing("branch", middle, block, change)
        return
    yield from _in_block(problem, a, middle, block)
    yield from _in_block(problem, middle, b, block)


def crossings(problem: SteadyProblem, a: Sample, b: Sample) -> list[Crossing]:
    """The bifurcations between neighbouring samples, in order."""
    crossed = (growth(problem.spectrum(a)) * growth(problem.spectrum(b)) < 0).any(axis=1)
    found = [
        item for block in sorted({0, *np.flatnonzero(crossed)}) for item in _in_block(problem, a, b, block)
    ]
    chord = (b.x - a.x) / problem.scale(a.x) ** 2
    return sorted(found, key=lambda item: chord @ item.sample.x)
