"""`amplitude`: the amplitude equations at a Turing onset."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import brentq

from rdsim._base.errors import ComputationError, InputError, warn
from rdsim._problem.case import CaseSource, load_case
from rdsim._studies.stability.critical import critical_value
from rdsim._studies.stability.expansion.planforms import Coefficients, Expansion, Span
from rdsim._studies.stability.points import evaluate_points
from rdsim._studies.stability.ranges import freed_setting
from rdsim._studies.stability.setting import HomogeneousModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Derivatives in the parameter and the wavenumber are differences of fourth order, over this relative step.
_STEP, _OFFSETS = 2e-4, np.array([-2, -1, 0, 1, 2])
_SLOPE, _BEND = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12
# The expansion is taken to hold while a wave changes no species by more than this share of itself.
_SMALL = 0.5
# A rate below this fraction of that of the kinetics is zero, and one below the second is nearly so.
_ZERO, _NEARLY = 1e-7, 0.01


@dataclass(frozen=True, repr=False)
class Amplitude:
    """`tau A₁′ = μ A₁ + q conj(A₂ A₃) − g |A₁|² A₁ − h (|A₂|² + |A₃|²) A₁, with μ = (p − critical)/critical`.

    The first species that takes part is its equilibrium plus Σ A_j exp(i k_j·x) and the complex conjugate. `mode` has
    the amplitudes of all species for A = 1. `stable` and `valid` are ranges of the parameter.
    """

    parameter: str
    critical: float
    k: float
    tau: float
    q: float
    g: float
    h: float
    h_square: float
    xi_squared: float
    state: dict[str, float]
    mode: dict[str, float]
    stripes: str
    hexagons: dict[str, str]
    stable: dict[str, Span]
    valid: tuple[float, float]
    warnings: list[str]
    _value: float = field(repr=False)

    def eckhaus(self, value: float) -> tuple[float, float] | None:
        """The wavenumbers of the stripes that are stable along their own direction, at this value of the parameter."""
        square = (value / self.critical - 1) / (3 * self.xi_squared)
        return (
            (self.k - square**0.5, self.k + square**0.5)
            if square > 0 and self.stripes == "supercritical"
            else None
        )

    def to_dict(self) -> dict[str, Any]:
        """What `rdsim analyze --json` prints under `amplitude`. The Eckhaus band is that at the case's own value."""
        return {key: value for key, value in vars(self).items() if key[0] != "_"} | {
            "eckhaus": self.eckhaus(self._value)
        }

    def plot(self, output: str | os.PathLike | None = None, *, overwrite: bool = False) -> "Figure":
        """The amplitudes of the patterns, and the Eckhaus band."""
        from rdsim._output.figures.amplitude import draw
        from rdsim._output.figures.canvas import save_figure

        return save_figure(draw(self.to_dict()), output, overwrite)

    def __repr__(self) -> str:
        numbers = ", ".join(
            f"{name} = {getattr(self, name):.6g}"
            for name in ("tau", "q", "g", "h")
            if not math.isnan(getattr(self, name))
        )
        lines = [
            f"Turing onset at {self.parameter} = {self.critical:.8g}, with k = {self.k:.7g}.",
            f"{numbers}.",
            f"Stripes are {self.stripes}.",
        ]
        lines += [
            f"Hexagons are {', '.join(f'{kind} of {name}' for name, kind in self.hexagons.items())}."
        ] * bool(self.hexagons)
        lines += [
            f"{name.capitalize()} are stable for {self.parameter} from {span[0]:.6g} to {span[1]:.6g}."
            for name, span in self.stable.items()
            if span
        ]
        if self.stable["squares"] and self.hexagons:
            lines.append(
                "Squares were tested only against waves at right angles. Hexagons may still displace them."
            )
        if band := self.eckhaus(self._value):
            lines.append(
                f"At {self.parameter} = {self._value:.6g}, the Eckhaus band is k from {band[0]:.6g} to {band[1]:.6g}."
            )
        lines.append(
            f"The expansion holds only while patterns are weak: about from {self.valid[0]:.6g} to {self.valid[1]:.6g}."
        )
        return "\n".join(lines).replace("inf.", "∞.").replace("-inf ", "−∞ ")


class _Onset:
    """The state and the growth rate near a critical value."""

    def __init__(self, setting: HomogeneousModel, name: str, critical: float) -> None:
        self.setting, self.values = setting, critical * (1 + _STEP * _OFFSETS)
        points = evaluate_points(setting, {name: self.values}, None)
        self.states, self.parameters = (
            points.state.T,
            [setting.completed({name: value}) for value in self.values],
        )
        self.relation = self._relation(2)
        # On the stable side the fastest mode may be the uniform one.
        self.k = float(points.verdict.k_max[np.nanargmax(points.verdict.growth_max)])
        value = self.relation.eigenvalue(np.array([[self.k]]))[0, 0] if 0 < self.k < math.inf else math.nan
        if not (
            np.isfinite(self.states).all()
            and abs(value.imag) <= _ZERO * self.relation.rate[0]
            and np.isfinite(value)
        ):
            raise ComputationError(
                f"the onset at {name} = {critical:.8g} is not that of a stationary pattern, so it has "
                "no such amplitude "
                f"equations. Give another range for {name}, as in `within=(LO, HI)`, or use `rdsim.continuation`."
            )
        for width in (0.02, 0.1, 0.4):
            ends = self.k * (1 - width), self.k * (1 + width)
            if self.in_k(ends[0], _SLOPE) > 0 > self.in_k(ends[1], _SLOPE):
                self.k = brentq(self.in_k, *ends, args=(_SLOPE,), xtol=1e-12 * self.k)
                break

    def _relation(self, index: int) -> Any:
        return self.setting.relation_at(self.states[index][:, None], self.parameters[index])

    def in_k(self, k: float, weights: np.ndarray) -> float:
        return float(self.relation.eigenvalue(k * (1 + _STEP * _OFFSETS)[None])[0].real @ weights)

    @property
    def rise(self) -> float:
        """The derivative of the growth rate in μ."""
        return float(
            _SLOPE @ [self._relation(i).eigenvalue(np.array([[self.k]]))[0, 0].real for i in range(5)] / _STEP
        )


def _doubts(onset: _Onset, expansion: Expansion, own: Coefficients, largest: float) -> Iterator[str]:
    """`own` are the coefficients with the sign that makes ε positive beyond the onset."""
    if own.g <= 0:
        yield "Stripes are subcritical, so third order does not give their amplitude. Use `rdsim.continuation`."
    if own.g + 2 * own.h <= 0:
        yield "Hexagons do not saturate at third order, so nothing is known of their amplitude or stability."
    elif abs(own.q) / (own.g + 2 * own.h) > largest:
        yield "q is not small: hexagons are strong even at the onset, so the ranges of stability are only qualitative."
    rates = onset.relation.eigenvalue(onset.k * np.array([[0, 3**0.5, 2]]))[0]
    if len(expansion.lattice.laws):
        yield (
            "The model conserves a total, whose long waves these equations leave out. On a large domain "
            "they can destabilise any pattern."
        )
    elif (slow := rates.real > -_NEARLY * np.maximum(np.abs(rates), _NEARLY * onset.relation.rate[0])).any():
        yield (
            f"{'The uniform mode' if slow[0] else 'A harmonic'} is nearly critical too, and these "
            "equations leave it out."
        )


def amplitude(
    case: CaseSource,
    parameter: str,
    *,
    within: tuple[float, float] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Amplitude:
    """Derives the amplitude equations of stripes, squares and hexagons at a Turing onset.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        parameter: The name of the parameter that moves.
        within: The range in which to seek the onset, as for `critical_value`.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.

    Returns:
        An `Amplitude`: the coefficients, and what follows from them.

    Example:
        >>> rdsim.amplitude("brusselator", "b").stripes
        'supercritical'
    """
    setting, (name,) = freed_setting(load_case(case, overrides), "parameter", {parameter: None})
    if setting.network:
        raise InputError("case: a network has no stripes or hexagons. Use `rdsim.continuation`.")
    critical, now = critical_value(setting.case, name, within=within), setting.values[name]
    if abs(critical) <= _ZERO * max(np.abs(within or now).max(), abs(now)):
        raise InputError(
            f"parameter: the onset lies at {name} = 0, and μ is relative to it. Write {name} as p - 1, and use p."
        )
    onset = _Onset(setting.over({name: [critical, now]}), name, critical)
    expansion, tau = Expansion(setting, onset.parameters[2], onset.states[2], onset.k, 0), 1 / onset.rise
    found = expansion.coefficients(
        _SLOPE @ list(map(expansion.pushed, onset.parameters, onset.states)) / _STEP
    )
    side, vector = math.copysign(1, tau), expansion.vector
    own, taking_part = (
        found.scaled(side),
        np.abs(vector / expansion.lattice.sizes) > _ZERO / expansion.lattice.sizes[expansion.reference],
    )
    largest = _SMALL / 2 / np.abs(vector / expansion.lattice.sizes).max()
    reach = min(_SMALL, largest**2 * max(abs(own.g), np.nan_to_num(abs(own.g + 2 * own.h))))

    def span(ends: tuple[float, float]) -> tuple[float, float]:
        low, high = sorted(critical * (1 + side * end) for end in ends)
        return low, high

    warnings = list(_doubts(onset, expansion, own, largest))
    for message in warnings:
        warn(message)
    has_hexagons = abs(own.q) > _ZERO * abs(own.g) * largest
    return Amplitude(
        name,
        critical,
        onset.k,
        tau,
        *found,
        -tau * onset.in_k(onset.k, _BEND) / (2 * (_STEP * onset.k) ** 2),
        dict(zip(setting.species, onset.states[2].tolist(), strict=True)),
        dict(zip(setting.species, vector.tolist(), strict=True)),
        "supercritical" if own.g > 0 else "subcritical",
        {
            species: "spots" if own.q * w > 0 else "holes"
            for species, w, part in zip(setting.species, vector, taking_part, strict=True)
            if has_hexagons and part
        },
        {kind: ends and span(ends) for kind, ends in own.stable_ranges().items()},
        span((-reach, reach)),
        warnings,
        now,
    )
