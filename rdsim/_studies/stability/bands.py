"""The unstable bands and the fastest mode of one state, to full precision."""

from typing import NamedTuple

import numpy as np

from rdsim._base.floats import TINY
from rdsim._studies.stability.dispersion import Dispersion

# A maximum is located to the root of the precision, and the edge of a band to round-off.
_HEADING_ERROR, _EDGE_ERROR = 1e-8, 1e-14


class Spectrum(NamedTuple):
    relation: Dispersion
    bands: list[tuple[float, float]]
    k: np.ndarray  # [1]. This is the wavenumber of the fastest mode.
    eigenvalue: np.ndarray  # [1]


def fastest_wavevector(relation: Dispersion, k: float) -> np.ndarray:
    if not relation.drifts:
        return np.array([k])
    vectors = k * relation.headings
    return vectors[relation.at_wavevectors(vectors).real.argmax()]


def _aimed(relation: Dispersion, k: np.ndarray, growth: np.ndarray) -> Dispersion:
    """The relation with one more heading: that of the fastest mode, which lies between those sampled."""
    from scipy.optimize import minimize

    size = k[1:][growth[1:].argmax()]
    best = minimize(
        lambda vector: -relation.at_wavevectors(size * vector[None])[0].real,
        fastest_wavevector(relation, size) / size,
        method="Nelder-Mead",
        options={"xatol": _HEADING_ERROR, "fatol": np.inf},
    ).x
    headings = np.concatenate([relation.headings, best[None] / max(float(np.linalg.norm(best)), TINY)])
    return relation.with_headings(headings)


def _bands(relation: Dispersion, k: np.ndarray, growth: np.ndarray) -> list[tuple[float, float]]:
    from scipy.optimize import brentq

    noise = relation.noise(k[None])[0]
    grows = growth > noise

    def edge(index: int) -> float:
        """Where growth passes zero; beside a neutral stretch, where it leaves the rounding."""
        ends = slice(index, index + 2)
        level = 0 if (growth < -noise)[ends].any() else noise[ends].max()

        def excess(wavenumber: float) -> float:
            return relation.eigenvalue(np.array([[wavenumber]]))[0, 0].real - level

        if index == 0 and relation.leaps_at_zero:
            return 0.0
        if excess(k[index]) * excess(k[index + 1]) > 0:
            return float(k[ends].mean())
        return float(brentq(excess, *k[ends], xtol=TINY, rtol=_EDGE_ERROR, disp=False))

    edges = [edge(int(index)) for index in np.flatnonzero(grows[1:] != grows[:-1])]
    if grows[0]:
        edges.insert(0, 0.0)
    elif edges and (growth >= -noise)[: grows.argmax()].all():
        edges[0] = 0.0  # From a neutral uniform mode, growth starts at once.
    if grows[-1]:
        edges.append(np.inf)
    return list(zip(edges[::2], edges[1::2], strict=True))


def spectrum(relation: Dispersion, thorough: bool) -> Spectrum:
    """For a relation of one state."""
    k, values = relation.survey(thorough)
    if relation.drifts and relation.headings.shape[1] > 1:
        relation = _aimed(relation, k[0], values[0].real)
        k, values = relation.survey(thorough)
    return Spectrum(relation, _bands(relation, k[0], values[0].real), *relation.fastest(k, values))
