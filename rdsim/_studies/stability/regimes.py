"""The classes of homogeneous state, and the rule that assigns them."""

from enum import IntEnum
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from rdsim._studies.stability.dispersion import ROUNDING, Dispersion


class Regime(IntEnum):
    NO_COEXISTENCE = 0
    STABLE = 1
    TURING = 2
    WAVE = 3
    UNSTABLE_KINETICS = 4
    ILL_POSED = 5
    NEUTRAL = 6
    UNDEFINED = 7

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


class Verdict(NamedTuple):
    """Arrays over states."""

    regime: Any
    stable: Any
    growth_max: Any
    k_max: Any
    kinetic_growth: Any


def classify(xp: ModuleType, kinetic: Any, noise: Any, grows: Any, oscillates: Any, ill_posed: Any) -> Any:
    """`kinetic` is the growth rate of the kinetics alone, and `noise` its uncertainty."""
    regime = xp.where(grows, xp.where(oscillates, int(Regime.WAVE), int(Regime.TURING)), int(Regime.STABLE))
    regime = xp.where(kinetic < -noise, regime, int(Regime.NEUTRAL))
    regime = xp.where(kinetic > noise, int(Regime.UNSTABLE_KINETICS), regime)
    return xp.where(ill_posed, int(Regime.ILL_POSED), regime).astype(np.int8)


def judge(
    relation: Dispersion, k: np.ndarray, eigenvalue: np.ndarray, kinetic: np.ndarray, discrete: bool
) -> Verdict:
    """The verdict from the fastest mode. Among `discrete` modes there are no short waves to be ill-posed."""
    noise, ill_posed = relation.noise(k[:, None])[:, 0], relation.ill_posed & (not discrete)
    grows, oscillates = eigenvalue.real > noise, np.abs(eigenvalue.imag) > 100 * noise
    floor = ROUNDING * relation.rate
    return Verdict(
        classify(np, kinetic, floor, grows, oscillates, ill_posed),
        kinetic < -floor,
        np.where(ill_posed, np.inf, eigenvalue.real),
        np.where(ill_posed, np.inf, k),
        kinetic,
    )


def fastest_among(relation: Dispersion, wavenumbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = relation.eigenvalue(np.broadcast_to(wavenumbers, (len(relation.rate), len(wavenumbers))))
    index = values.real.argmax(axis=1)
    return wavenumbers[index], values[np.arange(len(index)), index]


def judge_all(relation: Dispersion, wavenumbers: np.ndarray | None) -> Verdict:
    """The verdicts over all wavenumbers, or over the given ones."""
    fastest = (
        relation.fastest(*relation.survey()) if wavenumbers is None else fastest_among(relation, wavenumbers)
    )
    return judge(
        relation,
        *fastest,
        relation.eigenvalue(np.zeros((len(relation.rate), 1)))[:, 0].real,
        wavenumbers is not None,
    )
