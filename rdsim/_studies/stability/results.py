"""What `analyze` returns, and how it reads in a terminal and in a notebook."""

import html
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rdsim._base.display import html_table, text_table
from rdsim._base.errors import InputError
from rdsim._studies.stability.dispersion import Dispersion
from rdsim._studies.stability.modes import Modes

# The table shows this many equilibria, the stable ones first, and says how many there are.
_SHOWN = 40


def _shown(value: float | None) -> str:
    return "–" if value is None or math.isnan(value) else f"{value:.6g}".replace("inf", "∞")


@dataclass
class Equilibrium:
    """A homogeneous state and its linear stability. What is not defined for it is NaN or None."""

    state: dict[str, float]
    regime: str
    stable: bool | None = None  # This concerns the kinetics alone.
    unstable_k: list[tuple[float, float]] = field(default_factory=list)
    k_max: float = math.nan
    growth_max: float = math.nan
    frequency: float = math.nan  # The fastest mode has this angular frequency.
    modes: Modes | None = field(default=None, repr=False)
    eigenvalues: np.ndarray | None = field(default=None, repr=False)  # The leading one comes first.
    jacobian: np.ndarray | None = field(default=None, repr=False)
    diffusion: np.ndarray | None = field(default=None, repr=False)
    _relation: Dispersion | None = field(default=None, repr=False)
    _differentiate: Callable[[], dict[str, float]] = field(default=dict, repr=False)

    @property
    def turing(self) -> bool:
        return self.regime == "turing"

    @property
    def wavelength(self) -> float:
        return 2 * math.pi / self.k_max if self.k_max else math.inf

    @cached_property
    def sensitivity(self) -> dict[str, float]:
        """∂growth_max/∂p for each parameter; empty where that is not defined."""
        return self._differentiate()

    def growth(self, k: ArrayLike) -> np.ndarray:
        """The growth rate at these wavenumbers."""
        if self._relation is None:
            raise InputError("growth: this state has no dispersion relation; the analysis' notes say why.")
        k = np.asarray(k, float)
        return self._relation.eigenvalue(k.reshape(1, -1)).real.reshape(k.shape)

    def to_dict(self) -> dict[str, Any]:
        names = ("state", "stable", "turing", "unstable_k", "k_max", "growth_max", "regime", "wavelength")
        plain = {name: getattr(self, name) for name in (*names, "frequency", "sensitivity")}
        pairs = (
            None if self.eigenvalues is None else np.stack([self.eigenvalues.real, self.eigenvalues.imag], 1)
        )
        arrays = {"eigenvalues": pairs, "jacobian": self.jacobian, "diffusion": self.diffusion}
        return {
            **plain,
            "unstable_k": [list(band) for band in self.unstable_k],
            **{name: None if array is None else array.tolist() for name, array in arrays.items()},
            "modes": self.modes and self.modes._asdict(),
        }

    def _row(self) -> list[str]:
        bands = ", ".join(f"{_shown(low)} to {_shown(high)}" for low, high in self.unstable_k) or "none"
        numbers = [_shown(value) for value in (self.k_max, self.growth_max)]
        return [*map(_shown, self.state.values()), self.regime, bands if self._relation else "–", *numbers]

    def _details(self) -> list[str]:
        """Sentences on a state that forms a pattern."""
        if self.regime not in ("turing", "wave"):
            return []
        where = ", ".join(f"{name} = {_shown(value)}" for name, value in self.state.items())
        period = f" and period {_shown(2 * math.pi / self.frequency)}" if self.regime == "wave" else ""
        lines = [f"At {where} the fastest mode has wavelength {_shown(self.wavelength)}{period}."] * (
            self.wavelength > 0
        )
        if self.modes and self.modes.unstable and self.modes.fastest:
            mode = self.modes.fastest[0]
            lines.append(
                f"Unstable modes of the domain: {self.modes.unstable:,}; the fastest is {mode['index']}, with "
                f"k = {_shown(mode['k'])} and growth rate {_shown(mode['growth'])}."
            )
        if self.sensitivity:
            slopes = ", ".join(f"{name} {value:+.4g}" for name, value in self.sensitivity.items())
            lines.append(f"∂(growth rate)/∂: {slopes}.")
        return lines

    def _repr_html_(self) -> str:
        return Analysis("", tuple(self.state), [self])._repr_html_()


@dataclass(repr=False)
class Analysis:
    """`equilibria` has those with most species present first. `notes` say what was left out."""

    name: str
    species: tuple[str, ...]
    equilibria: list[Equilibrium]
    continuum: list[dict[str, float]] = field(default_factory=list)  # Each continuum gives one state.
    notes: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """What `rdsim analyze --json` prints, but with NaN and infinity where JSON has null."""
        listed = [equilibrium.to_dict() for equilibrium in self.equilibria]
        return {"equilibria": listed, "continuum": self.continuum, "notes": self.notes}

    def _content(self) -> tuple[list[list[str]], list[str]]:
        # Of very many, the stable ones are those that matter.
        shown = (
            self.equilibria
            if len(self.equilibria) <= _SHOWN
            else sorted(self.equilibria, key=lambda e: not e.stable)[:_SHOWN]
        )
        header = [*self.species, "regime", "unstable k", "k_max", "growth_max"]
        lines = [line for equilibrium in shown for line in equilibrium._details()]
        if len(shown) < len(self.equilibria):
            lines.append(
                f"Shown are {len(shown)} of {len(self.equilibria):,} equilibria; `to_dict()` has all."
            )
        return [header, *(equilibrium._row() for equilibrium in shown)] if shown else [], lines + self.notes

    def __repr__(self) -> str:
        rows, lines = self._content()
        return "\n\n".join(filter(None, [text_table(rows), "\n".join(lines)]))

    def _repr_html_(self) -> str:
        rows, lines = self._content()
        return html_table(rows) + "".join(f"<p>{html.escape(line)}</p>" for line in lines)
