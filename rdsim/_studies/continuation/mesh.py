"""Periodic piecewise polynomials on [0, 1), and meshes adapted to them."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre, polynomial

# Collocation with polynomials of this degree is of order eight at the ends of the intervals.
DEGREE = 4
NODES = np.linspace(0, 1, DEGREE + 1)
_abscissae, _weights = legendre.leggauss(DEGREE)
GAUSS, WEIGHTS = (_abscissae + 1) / 2, _weights / 2
# A mesh adapts within these numbers of intervals.
_FEWEST, _MOST = 24, 400
# Below this total error indicator an orbit is as good as constant, and its rounding would steer the mesh.
_FLAT = 1.0


def lagrange(nodes: np.ndarray, at: np.ndarray, derivative: int = 0) -> np.ndarray:
    """[place, node]: the weights that interpolate, or differentiate, values at the nodes."""
    coefficients = polynomial.polyder(np.linalg.inv(np.vander(nodes, increasing=True)), derivative)
    return np.vander(at, len(coefficients), increasing=True) @ coefficients


VALUES, SLOPES = lagrange(NODES, GAUSS), lagrange(NODES, GAUSS, 1)


def closed(values: np.ndarray) -> np.ndarray:
    """[interval, DEGREE + 1, …] from [interval · DEGREE, …]: each interval ends on the next one's start."""
    blocks = values.reshape(-1, DEGREE, *values.shape[1:])
    return np.concatenate([blocks, np.concatenate([blocks[1:, :1], blocks[:1, :1]])], axis=1)


@cache
def _evenly(count: int) -> np.ndarray:
    return lagrange(NODES, np.arange(count) / count)


def refined(values: np.ndarray, factor: int = 24) -> np.ndarray:
    """Values at `factor` equally spaced places in each interval."""
    return (_evenly(factor) @ closed(values)).reshape(-1, values.shape[1])


@dataclass(frozen=True, eq=False)
class Mesh:
    edges: np.ndarray

    @classmethod
    def even(cls) -> "Mesh":
        return cls(np.linspace(0, 1, _FEWEST + 1))

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def nodes(self) -> np.ndarray:
        return (self.edges[:-1, None] + np.outer(self.widths, NODES[:-1])).ravel()

    def interpolate(self, values: np.ndarray, at: np.ndarray) -> np.ndarray:
        interval = np.searchsorted(self.edges, at, side="right") - 1
        weights = lagrange(NODES, (at - self.edges[interval]) / self.widths[interval])
        return np.einsum("pk,pkn->pn", weights, closed(values)[interval])

    def adapted(self, values: np.ndarray) -> "Mesh":
        """A mesh on which every interval has the same small error; this one if it is nearly that.

        `values` are in units of their amplitudes.
        """
        widths = self.widths
        highest = np.diff(closed(values), DEGREE, axis=1)[:, 0] / (widths[:, None] / DEGREE) ** DEGREE
        jumps = (
            np.abs(np.roll(highest, -1, axis=0) - highest).max(axis=1) * 2 / (widths + np.roll(widths, -1))
        )
        density = ((jumps + np.roll(jumps, 1)) / 2) ** (1 / (DEGREE + 1))
        shares = (density + 0.15 * density @ widths) * widths
        count = int(np.clip(shares.sum() / 0.27, _FEWEST, _MOST))
        if shares.sum() < _FLAT:
            return self
        if shares.max() < 1.4 * shares.sum() / count and len(widths) < 1.5 * count:
            return self
        total = np.append(0, np.cumsum(shares))
        return Mesh(np.interp(np.linspace(0, total[-1], count + 1), total, self.edges))
