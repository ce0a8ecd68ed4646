"""`find_turing`: parameter values within given ranges that give a Turing instability."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._base import input_limits
from rdsim._base.checks import whole_number
from rdsim._base.display import html_table, text_table
from rdsim._base.errors import ComputationError
from rdsim._base.floats import TINY
from rdsim._base.ranges import Range, read_range
from rdsim._problem.case import Case, CaseSource, load_case
from rdsim._studies.stability.analysis import analyze_setting
from rdsim._studies.stability.linearisation import select
from rdsim._studies.stability.maps import as_dataset
from rdsim._studies.stability.points import Points, domain_wavenumbers, evaluate_points
from rdsim._studies.stability.ranges import freed_setting, spread_over, unit_samples
from rdsim._studies.stability.regimes import Regime, Verdict
from rdsim._studies.stability.results import Equilibrium
from rdsim._studies.stability.setting import HomogeneousModel

if TYPE_CHECKING:
    import xarray as xr

# The search is refined at most this often, around this many of its best points, and stops at this many hits.
_GENERATIONS, _ELITE, _ENOUGH = 16, 48, 32
# States agree to the first, and a species below the second fraction of the largest is zero.
_SAME, _ZERO = 1e-5, 1e-9


@dataclass(repr=False)
class Found:
    """Parameter values, the `case` that has them, and the analysis of its Turing-unstable `equilibrium`."""

    parameters: dict[str, float]
    case: Case
    equilibrium: Equilibrium
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        return {"parameters": self.parameters, "equilibrium": self.equilibrium.to_dict(), "notes": self.notes}

    def _content(self) -> tuple[list[list[str]], list[str]]:
        found = self.equilibrium
        rows = [["parameter", "value"], *([name, f"{value:.10g}"] for name, value in self.parameters.items())]
        state = ", ".join(f"{name} = {value:.6g}" for name, value in found.state.items())
        summary = f"Turing at {state}: wavelength {found.wavelength:.6g}, growth rate {found.growth_max:.6g}."
        options = ", ".join(f'"{name}": {value}' for name, value in rows[1:])
        return rows, [summary, *self.notes, f"To use them: `overrides={{{options}}}`"]

    def __repr__(self) -> str:
        rows, lines = self._content()
        return "\n".join([text_table(rows), "", *lines])

    def _repr_html_(self) -> str:
        rows, lines = self._content()
        return html_table(rows) + html_table([[line] for line in lines], header=False)


@dataclass(repr=False)
class TuringSearch(Found):
    """`fraction` of the even samples were Turing; `hits` is a map of all the Turing points found."""

    fraction: float
    hits: "xr.Dataset" = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        spans = {
            name: [float(self.hits[stored].min()), float(self.hits[stored].max())]
            for name, stored in zip(self.parameters, self.hits.attrs["varied"], strict=True)
        }
        return {
            **super().to_dict(),
            "fraction": self.fraction,
            "hits": self.hits.sizes["sample"],
            "extent": spans,
        }


def confirmed(setting: HomogeneousModel, parameters: dict[str, float], state: np.ndarray) -> Found | None:
    """The full analysis of a candidate, if that too finds it Turing-unstable."""
    point = setting.at(parameters)
    analysis = analyze_setting(point)
    for found in analysis.equilibria:
        if found.turing and np.allclose(
            list(found.state.values()), state, rtol=_SAME, atol=_ZERO * np.abs(state).max()
        ):
            rivals = [other for other in analysis.equilibria if other.stable and other is not found]
            notes = ["Another equilibrium is stable too, so give this state in [initial]."] * bool(rivals)
            return Found(parameters, point.case, found, analysis.notes + notes)
    return None


def _promise(setting: HomogeneousModel, varied: Mapping[str, np.ndarray], points: Points) -> np.ndarray:
    """A score that rises towards the Turing region, from outside it.

    The growth rate would not do: it nears zero at every bifurcation. A stationary mode needs J − k²·D
    singular, that is a positive eigenvalue of J⁻¹D, so stable states are ranked by how close to the positive
    axis one lies. Below them come unstable states, the least unstable first.
    """
    verdict, score = points.verdict, np.full(len(points.counts), -np.inf)
    index = np.flatnonzero(np.isfinite(verdict.kinetic_growth) & np.isfinite(verdict.growth_max))
    if not len(index):
        return score
    relation = setting.relation_at(points.state[:, index], select(setting.completed(varied), index))
    score[index] = -3 - verdict.kinetic_growth[index] / np.maximum(relation.rate, TINY)
    stable = verdict.stable[index]
    if (
        setting.extended is not None
    ):  # With no diffusion matrix, the score is the rise of growth above that at k = 0.
        k = relation.scan(0)
        growth = relation.eigenvalue(k).real
        rise = (growth - np.minimum.accumulate(growth, axis=1)).max(axis=1)
        score[index[stable]] = (rise / np.maximum(rise - verdict.kinetic_growth[index], TINY))[stable]
        return score
    jacobian = relation.jacobian[stable]
    ratios = np.linalg.eigvals(np.linalg.solve(jacobian, relation.diffusion[stable]))
    closeness = np.cos(np.angle(np.where(ratios == 0, -1, ratios))).max(axis=1)
    # While they are all negative, a species that promotes itself is the best sign.
    activation = np.diagonal(jacobian, axis1=1, axis2=2).max(axis=1) / relation.rate[stable]
    score[index[stable]] = closeness + np.minimum(activation, 0)
    return score


def hunt(
    setting: HomogeneousModel, ranges: Mapping[str, Range], samples: int, seed: int
) -> tuple[np.ndarray, Points, float]:
    """Turing points as fractions [parameter, point] of the ranges, their results, and the even samples' share.

    While there are few, new samples are drawn around the most promising ones.
    """
    wavenumbers, generator = domain_wavenumbers(setting), np.random.default_rng(seed)
    fractions = unit_samples(samples, len(ranges), seed)
    elite, scores = fractions[:, :0], np.empty(0)
    hits: list[list[np.ndarray]] = []
    counts = np.zeros(len(Regime), int)
    for generation in range(_GENERATIONS):
        varied = spread_over(ranges, fractions)
        points = evaluate_points(setting, varied, wavenumbers)
        turing = points.verdict.regime == Regime.TURING
        hits.append([array[..., turing] for array in (fractions, *points.verdict, *points[1:])])
        if not generation:
            counts = np.bincount(points.verdict.regime, minlength=len(Regime))
        if sum(len(part[-1]) for part in hits) >= _ENOUGH:
            break
        scores = np.append(scores, _promise(setting, varied, points) + 2 * turing)
        best = np.argsort(-scores)[: min(_ELITE, np.isfinite(scores).sum())]
        elite, scores = np.concatenate([elite, fractions], axis=1)[:, best], scores[best]
        if not len(best):
            break
        # Differences between good points lie along a thin region, however it is tilted.
        base, one, other = (
            elite[:, generator.integers(len(best), size=max(256, samples // 8))] for _ in range(3)
        )
        jitter = 0.1 * 0.6**generation * generator.normal(size=base.shape)
        fractions = np.clip(base + generator.random((1, base.shape[1])) * (one - other) + jitter, 0, 1)
    found, *fields, state, states = (np.concatenate(arrays, axis=-1) for arrays in zip(*hits, strict=True))
    if not len(states):
        seen = ", ".join(f"{count:,} {Regime(code).label}" for code, count in enumerate(counts) if count)
        raise ComputationError(
            f"no Turing instability was found in these ranges. Of {samples:,} even samples: {seen}; closer "
            "searches near the most promising found none either. Widen the ranges, above all those of the "
            "diffusion coefficients, or free more parameters. Some models have no Turing region."
        )
    return found, Points(Verdict(*fields), state, states), float(counts[Regime.TURING] / samples)


def find_turing(
    case: CaseSource,
    ranges: Mapping[str, Any],
    *,
    samples: int = 8192,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
) -> TuringSearch:
    """Searches ranges of parameters for a Turing instability of the coexistence state.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        ranges: (low, high) for each parameter. Positive ranges of a decade or more are searched in the logarithm.
        samples: The number of points in the first, even search.
        seed: Of the quasi-random samples.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.

    Returns:
        A `TuringSearch` with the values deepest in the region: those at which the lesser of the pattern's growth rate
        and the kinetics' decay rate is greatest.

    Raises:
        ComputationError: If there are none.

    Example:
        >>> rdsim.find_turing("bd-cross", {"D1": (0.001, 1)}, samples=64).equilibrium.turing
        True
    """
    setting, named = freed_setting(load_case(case, overrides), "ranges", ranges)
    spans = {name: read_range(f"ranges.{name}", given, prefer_log=True) for name, given in named.items()}
    setting = setting.over({name: (span.low, span.high) for name, span in spans.items()})
    samples = whole_number("samples", samples, 1, input_limits.SWEEP_MEMBERS)
    fractions, points, share = hunt(setting, spans, samples, whole_number("seed", seed, 0, 2**63 - 1))
    varied, verdict = spread_over(spans, fractions), points.verdict
    for index in np.argsort(-np.minimum(verdict.growth_max, -verdict.kinetic_growth))[:5]:
        parameters = {name: float(values[index]) for name, values in varied.items()}
        if found := confirmed(setting, parameters, points.state[:, index]):
            note = f"Found {len(points.counts):,} Turing points. Of the even samples, {100 * share:.3g}% were Turing."
            hits = as_dataset(setting, varied, points, grid=False)
            return TuringSearch(parameters, found.case, found.equilibrium, [note, *found.notes], share, hits)
    raise ComputationError(
        "the Turing points found are within rounding of the region's edge. Widen the ranges."
    )
