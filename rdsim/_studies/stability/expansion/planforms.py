"""The coefficients of stripes, squares and hexagons, and where each of these is stable."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rdsim._base.errors import InputError
from rdsim._studies.stability.expansion.lattice import Lattice
from rdsim._studies.stability.setting import HomogeneousModel

# Symbols that agree to this fraction are equal.
_EQUAL = 1e-6
# A species takes part in the mode if its relative amplitude is above this share of the largest.
_INVOLVED = 1e-8
PATTERNS = ("none", "stripes", "spots", "holes", "stripes or spots", "stripes or holes", "squares", "unknown")

Span = tuple[float, float] | None


class Coefficients(NamedTuple):
    """Of A₁′ = ε A₁ + q conj(A₂ A₃) − g |A₁|² A₁ − h (|A₂|² + |A₃|²) A₁. `square` is h for two waves at right angles.

    Those of the plane are NaN for a model that is defined on a line only.
    """

    q: float
    g: float
    h: float
    square: float

    def scaled(self, factor: float) -> "Coefficients":
        return Coefficients(*(factor * value for value in self))

    def stable_ranges(self) -> dict[str, Span]:
        """In ε. Each pattern is tested against the waves of its own lattice, and stripes against both lattices."""
        q, g, h, square = abs(self.q), self.g, self.h, self.square
        if math.isnan(h):
            return {"stripes": (0, math.inf) if g > 0 else None, "squares": None, "hexagons": None}
        total, lost = g + 2 * h, q / (h - g) if h > g else math.inf
        saturates = total > 0 and 2 * total * lost > q
        return {
            "stripes": (g * lost**2, math.inf) if 0 < g < min(h, square) else None,
            "squares": (0, math.inf) if g > abs(square) else None,
            "hexagons": (-(q**2) / (4 * total), lost * (total * lost - q)) if saturates else None,
        }

    def pattern(self, growth: float) -> str:
        """What is stable at this ε. It is unknown where nothing saturates at third order."""
        stable = {
            name for name, span in self.stable_ranges().items() if span and span[0] <= growth <= span[1]
        }
        hexagons = ["spots" if self.q > 0 else "holes"] * ("hexagons" in stable)
        return " or ".join(["stripes"] * ("stripes" in stable) + hexagons) or next(iter(stable), "unknown")


class Expansion:
    """About a uniform state, for waves of the wavenumber k that grow at the real rate `growth`.

    Attributes:
        vector: The mode, with 1 for the species number `reference`, which is the first that takes part.
    """

    def __init__(
        self, setting: HomogeneousModel, values: Mapping[str, Any], state: np.ndarray, k: float, growth: float
    ) -> None:
        fields = setting.extended.fields if setting.extended else ()
        dimension = setting.case.domain.dimension
        self._planar = dimension > 1 or not (
            setting.drifts or any(f.axes or f.kind == "convolve" for f in fields)
        )
        self._axes, self._k, self._growth = max(dimension, 1 + self._planar), k, growth
        self._setting, self._values, self._state = setting, values, state
        self.lattice = self._at_angle(math.pi / 2, values, state)
        self._first = (1, 0)[: 1 + self._planar]
        self._left, vector = self.lattice.null_vectors(self._first, growth)
        shares = np.abs(vector / self.lattice.sizes)
        self.reference = int(np.argmax(shares > _INVOLVED * shares.max()))
        self.vector = (vector / vector[self.reference]).real
        self._hexagonal = self._at_angle(2 * math.pi / 3, values, state) if self._planar else self.lattice
        symbols = [self.lattice.symbol[self._first]]
        symbols += [self.lattice.symbol[0, 1], self._hexagonal.symbol[0, 1]] if self._planar else []
        if np.abs(np.array(symbols) - symbols[0].real).max() > _EQUAL * np.abs(symbols[0]).max():
            raise InputError(
                "case: amplitude equations need a model with no preferred direction, and this one has a drift or is "
                "anisotropic. Use `rdsim.continuation` or `rdsim.sweep`."
            )

    def _at_angle(self, angle: float, values: Mapping[str, Any], state: np.ndarray) -> Lattice:
        basis = self._k * np.array([[1, 0, 0], [math.cos(angle), math.sin(angle), 0]])
        return Lattice(self._setting, values, state, basis[: 1 + self._planar, : self._axes])

    def pushed(self, values: Mapping[str, Any], state: np.ndarray) -> np.ndarray:
        """What the linearisation about another state makes of the mode."""
        return self._at_angle(math.pi / 2, values, state).symbol[self._first].real @ self.vector  # type: ignore[no-any-return]

    def _terms(self, lattice: Lattice, waves: list[tuple[int, ...]], unit: np.ndarray) -> tuple[float, float]:
        """The quadratic and the cubic term of the first wave's equation, where all these have the amplitude one."""
        first = np.multiply.outer(self.vector, sum(2 * lattice.wave(numbers).real for numbers in waves))
        forcing = lattice.form(first, first) / 2
        second, resonant = lattice.response(forcing), lattice.amplitudes(forcing)[self._first]
        # The waves' own correction leaves the reference species alone, whose amplitude is A by definition.
        matrix = lattice.symbol[self._first] - self._growth * lattice.mass
        matrix[:, self.reference] = -unit
        correction = np.linalg.solve(matrix, -resonant)
        quadratic, correction[self.reference] = correction[self.reference].real, 0
        for numbers in waves:
            second[numbers] = second[tuple(-number for number in numbers)] = correction.real
        cubic = lattice.form(first, lattice.field(second)) + lattice.form(first, first, first) / 6
        return float(quadratic), float(
            (self._left @ lattice.amplitudes(cubic)[self._first] / (self._left @ unit)).real
        )

    def coefficients(self, unit: np.ndarray) -> Coefficients:
        """`unit` is the push on the mode that counts as ε = 1."""
        g = -self._terms(self.lattice, [self._first], unit)[1]
        if not self._planar:
            return Coefficients(math.nan, g, math.nan, math.nan)
        q, cubic = self._terms(self._hexagonal, [(1, 0), (0, 1), (-1, -1)], unit)
        return Coefficients(q, g, (-cubic - g) / 2, -self._terms(self.lattice, [(1, 0), (0, 1)], unit)[1] - g)


def predicted_pattern(
    setting: HomogeneousModel, values: Mapping[str, Any], state: np.ndarray, k: float, growth: float
) -> str:
    """From the expansion about the fastest mode, as if that were near its onset."""
    if not 0 < k < math.inf:
        return "unknown"
    # The harmonics can only follow the mode if they decay at least half as fast as it grows.
    harmonics = setting.relation_at(state[:, None], values).eigenvalue(k * np.sqrt([[2, 3, 4]]))
    if harmonics.real.max() > -growth / 2:
        return "unknown"
    expansion = Expansion(setting, values, state, k, growth)
    return expansion.coefficients(expansion.lattice.mass @ expansion.vector).pattern(growth)
