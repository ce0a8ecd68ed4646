"""Follows a branch of steady states, small or large, and lists its rows and special points."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from rdsim._numerics.arclength import Ended, Sample, locate, steps
from rdsim._studies.continuation.crossings import Crossing, SteadyProblem, crossings, refine
from rdsim._studies.continuation.records import Row
from rdsim._studies.continuation.setting import ContinuationContext

EXTINCT = "a density reached zero"
UNBOUNDED = "the state grows without bound"
# A branch whose parameter moves by less than this is nearing an asymptote.
_UPRIGHT = 1e-6
# A branch that fails where a density has fallen from above the second size to below the first ends in extinction.
_VANISHED, _PRESENT = 1e-6, 1e-4


class Steady(SteadyProblem):
    """Steady states as parameter number `axis` varies, and any other keeps its value in `fixed`."""

    limit = 2000
    counts = np.ones(1, int)  # Each block holds this many modes.

    def __init__(self, setting: ContinuationContext, axis: int, fixed: np.ndarray) -> None:
        self.setting, self.axis, self.fixed = setting, axis, fixed
        self.bounds = [(-1, *setting.ranges[axis])]
        self.sizes = setting.spread(setting.sizes)

    def z(self, x: np.ndarray) -> np.ndarray:
        if len(self.fixed) == 1:
            return x
        z = np.concatenate([x[:-1], self.fixed])
        z[len(x) - 1 + self.axis] = x[-1]
        return z

    @abstractmethod
    def describe(self, crossing: Crossing, unstable: int) -> Iterator[Row]:
        """The special points that a crossing stands for."""

    def check(self, a: Sample, b: Sample) -> None:
        """Raises `Ended` if the branch should stop before b."""
        upright = abs(b.tangent[-1]) < _UPRIGHT * self.setting.parameter_scale(self.axis, b.x[-1])
        if (np.abs(b.x[:-1]) > (1e3 if upright else 1e9) * self.sizes).any():
            raise Ended(UNBOUNDED)

    def is_last(self, a: Sample, b: Sample) -> str:
        """The reason why the branch should stop at b, if there is one."""
        return ""

    def follow(self, start: Sample) -> tuple[list[Sample], Ended]:
        samples, setting = [start], self.setting
        try:
            for a, b in steps(self, start, setting.steps or self.limit):
                self.check(a, b)
                samples.append(b)
                # The sample beyond zero stays for now: the branch point there lies between it and the last.
                if setting.below_zero(b.x[:-1], setting.declared).any():
                    raise Ended(EXTINCT)
                if reason := self.is_last(a, b):
                    raise Ended(reason)
        except Ended as ended:
            u = samples[-1].x[:-1] / self.sizes
            vanishing = (
                setting.spread(setting.declared) & (u < _VANISHED) & (start.x[:-1] > _PRESENT * self.sizes)
            )
            small = len(u) <= 64 and not ended.complete and vanishing.any()
            return samples, Ended(EXTINCT) if small else ended
        raise AssertionError

    def plain(self, sample: Sample) -> Row:
        rates = self.rates(sample)
        if np.isnan(rates[0, 0]):
            return self.setting.row(self.z(sample.x))
        unstable = int(self.counts @ (rates > 0).sum(axis=1))
        return self.setting.row(self.z(sample.x), unstable=unstable, stable=bool((rates < 0).all()))

    def _allowed(self, sample: Sample, slack: float = 1) -> bool:
        return not self.setting.below_zero(sample.x[:-1] / slack, self.setting.declared).any()

    def _at_zero(self, a: Sample, b: Sample) -> Row:
        negative = self.setting.below_zero(np.minimum(a.x, b.x)[:-1], self.setting.declared)
        edge = locate(self, a, b, lambda s: (s.x[:-1] / self.sizes)[negative].min(), self.precision)
        return self.plain(edge)

    def rows(self, samples: list[Sample]) -> list[Row]:
        """The samples with the special points among them, cut off where a density turns negative."""
        samples = refine(self, samples)
        plain = [self.plain(sample) for sample in samples]
        allowed = [self._allowed(sample) for sample in samples]
        rows = plain[: int(allowed[0])]
        for index, (a, b) in enumerate(pairwise(samples)):
            unstable, points = plain[index].unstable, list[Row]()
            for crossing in crossings(self, a, b):
                after = unstable + crossing.change * int(self.counts[crossing.block])
                if self._allowed(crossing.sample, slack=1000):
                    points += self.describe(crossing, max(min(unstable, after), 0))
                unstable = after
            entering, leaving = not allowed[index], not allowed[index + 1]
            if entering != leaving and not any(
                row.kind == "branch" and not any(row.mode or ()) for row in points
            ):
                points.insert(0 if entering else len(points), self._at_zero(a, b))
            rows += points if leaving else [*points, plain[index + 1]]
        return rows
