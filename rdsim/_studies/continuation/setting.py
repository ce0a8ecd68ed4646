"""What all parts of one continuation share: the ranges, the sizes of things, and what has been found."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rdsim._problem.case import Case
from rdsim._studies.continuation.records import Branch, Row

# A density counts as negative when it is this far below zero, relative to its usual size.
ZERO = 1e-8
# In a range that holds zero, steps shrink no further than to those of this fraction of it.
_LEAST_SCALE = 0.01
# A value below this fraction of its usual size is a rounded zero.
_ROUNDING = 1e-14


@dataclass
class ContinuationContext:
    case: Case
    names: tuple[str, ...]
    ranges: np.ndarray  # [parameter, (low, high)]
    steps: int | None
    sizes: np.ndarray  # Each species has this usual magnitude.
    declared: np.ndarray  # This marks the declared densities, at whose zero a branch stops.
    presumed: np.ndarray  # This marks the inferred densities, whose negative states are set apart.
    only_initial: tuple[str, ...] = ()  # These varied parameters act through a conserved total, if at all.
    held: np.ndarray | None = None  # Of this whole state, the entries `free` are the unknowns.
    free: np.ndarray | None = None
    continuum: bool = False  # The kinetics have equilibria that are not isolated.
    crowded: bool = False  # There are more equilibria than branches can be followed.
    branches: list[Branch] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Records something that was left out or assumed."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """Records something that the user is warned of."""
        if text not in self.warnings:
            self.warnings.append(text)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """One value per unknown, from one per species."""
        return values if self.free is None else np.repeat(values, len(self.free) // len(values))

    def parameter_scale(self, axis: int, value: float) -> float:
        """The width of the range, or less towards zero, so that a range of many decades is resolved."""
        low, high = self.ranges[axis].tolist()
        floor = min(abs(low), abs(high)) if low * high > 0 else _LEAST_SCALE * (high - low)
        return min(high - low, 4 * max(abs(value), floor))

    def scale(self, z: np.ndarray) -> np.ndarray:
        """The sizes against which changes of z = (unknowns, all varied parameters) are measured."""
        count = len(self.names)
        states = np.maximum(np.abs(z[:-count]), self.spread(self.sizes))
        return np.append(states, [self.parameter_scale(*pair) for pair in enumerate(z[-count:])])

    def inside(self, parameters: np.ndarray) -> bool:
        return bool(((self.ranges[:, 0] <= parameters) & (parameters <= self.ranges[:, 1])).all())

    def values(self, fractions: ArrayLike, axis: int) -> np.ndarray:
        """Values at these fractions of a range, and more towards zero if it spans decades."""
        low, high = self.ranges[axis]
        even = low + np.asarray(fractions) * (high - low)
        if low > 0 and high > 30 * low:
            spaced = low * (high / low) ** np.asarray(fractions)
            return np.append(even, spaced[spaced < 0.15 * high])
        return even

    def own_values(self) -> np.ndarray:
        """The case's own values of the varied parameters, or the nearest within the ranges."""
        return np.clip([self.case.parameters[name] for name in self.names], *self.ranges.T)

    def where(self, parameters: np.ndarray) -> str:
        return ", ".join(f"{name} = {value:.7g}" for name, value in zip(self.names, parameters, strict=True))

    def below_zero(self, u: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The unknowns that are negative, among the species marked by `which`."""
        return self.spread(which) & (u < -ZERO * self.spread(self.sizes))

    def _volumes(self, parameters: np.ndarray) -> np.ndarray | None:
        """Of one species' unknowns, if they differ."""
        domain, cut = self.case.domain, getattr(self.case.domain, "cut", None)
        if self.free is None or not (domain.curved or cut):
            return None
        volumes = domain.volumes(self.case.parameters | dict(zip(self.names, parameters, strict=True))) * (
            cut.volume if cut else 1
        )
        return np.broadcast_to(volumes, domain.shape).ravel()[self.free[: len(self.free) // len(self.sizes)]]

    def row(self, z: np.ndarray, orbit: np.ndarray | None = None, weights: Any = None, **known: Any) -> Row:
        """`orbit` is [time, unknown] for a cycle, and `weights` are those of its mean."""
        u, parameters = z[: -len(self.names)], z[-len(self.names) :]
        # What is left of a zero by rounding would only be noise in a table.
        parameters = np.where(np.abs(parameters) < _ROUNDING * np.abs(self.ranges).min(axis=1), 0, parameters)
        if orbit is None:
            u = np.where(np.abs(u) < _ROUNDING * self.spread(self.sizes), 0, u)
        if orbit is None and self.free is None:
            summary = np.array([u, u, u])
        else:
            values = (u if orbit is None else orbit).reshape(-1, len(self.sizes), len(u) // len(self.sizes))
            mean = np.average(
                np.average(values, axis=2, weights=self._volumes(parameters)), axis=0, weights=weights
            )
            summary = np.array([mean, values.min(axis=(0, 2)), values.max(axis=(0, 2))])
        state = u
        if self.held is not None:
            state = self.held.copy()
            state.ravel()[self.free] = u
        negative = bool((self.presumed & (summary[1] < -ZERO * self.sizes)).any())
        return Row(parameters, state, summary, negative=negative, **known)

    def unknowns(self, row: Row) -> np.ndarray:
        """z of a row."""
        return np.append(row.state if self.free is None else row.state.ravel()[self.free], row.parameters)
