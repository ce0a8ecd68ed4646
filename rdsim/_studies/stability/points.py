"""The linear stability of the coexistence state at many parameter values."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rdsim._base.errors import InputError, warn
from rdsim._studies.stability.coexistence import Coexistence
from rdsim._studies.stability.conserved import conserved_totals, states_with_totals
from rdsim._studies.stability.linearisation import in_chunks, select
from rdsim._studies.stability.regimes import Regime, Verdict, fastest_among, judge, judge_all
from rdsim._studies.stability.setting import NOISE_LEFT_OUT, HomogeneousModel
from rdsim._studies.stability.two_species import two_species_verdict

# Of several states at a point, the one reported is the first in this order.
_PREFERENCE = np.argsort(
    [
        *(Regime.TURING, Regime.WAVE, Regime.STABLE, Regime.NEUTRAL),
        *(Regime.ILL_POSED, Regime.UNSTABLE_KINETICS, Regime.UNDEFINED, Regime.NO_COEXISTENCE),
    ]
)


class Points(NamedTuple):
    verdict: Verdict
    state: np.ndarray  # [species, point]
    counts: np.ndarray


def domain_wavenumbers(setting: HomogeneousModel) -> np.ndarray | None:
    """The wavenumbers of a network; None where all count. Says what of the domain is left out."""
    for note in setting.ignored_walls:
        warn(note)
    if setting.case.fields("white_noise"):
        warn(NOISE_LEFT_OUT)
    if setting.network is None:
        return None
    if setting.graph is None:
        raise InputError(
            "network.weights: the species' weights are not proportional, so the modes do not separate. Use "
            "`rdsim.analyze` at single points."
        )
    if not setting.graph.complete:
        warn("The network is large, so a fine sample of its eigenvalues stands in for all of them.")
    return np.unique(setting.graph.wavenumbers)


def _blank(count: int, regime: Regime) -> Verdict:
    return Verdict(np.full(count, regime, np.int8), np.zeros(count, bool), *np.full((3, count), np.nan))


def _put(target: Verdict, index: Any, source: Verdict) -> None:
    for field, values in zip(target, source, strict=True):
        field[index] = values


def verdicts(
    setting: HomogeneousModel, states: np.ndarray, values: Mapping[str, Any], wavenumbers: np.ndarray | None
) -> Verdict:
    """For states [species, point]."""
    if len(states) == 2 and not (setting.drifts or setting.extended) and wavenumbers is None:
        verdict = Verdict(*in_chunks(partial(two_species_verdict, setting.model), states, values))
    else:
        verdict = _blank(states.shape[1], Regime.UNDEFINED)
    left = np.flatnonzero(verdict.regime == Regime.UNDEFINED)
    _put(verdict, left, _blank(len(left), Regime.UNDEFINED))
    modes = (1024 if setting.extended else 64) if wavenumbers is None else max(64, len(wavenumbers))
    batch = max(1, 2**21 // (modes * len(states) ** 2))
    for first in range(0, len(left), batch):
        index = left[first : first + batch]
        if len(index := index[setting.has_relation(states[:, index], select(values, index))]):
            _put(
                verdict,
                index,
                judge_all(setting.relation_at(states[:, index], select(values, index)), wavenumbers),
            )
    return verdict


def _coexistence(
    setting: HomogeneousModel, varied: Mapping[str, np.ndarray], grid: bool
) -> tuple[Coexistence, np.ndarray]:
    """The states, solved over the parameters of the kinetics alone, and each point's index among them."""
    kinetic = {name: values for name, values in varied.items() if name in setting.kinetic_inputs}
    if not grid:
        count = len(next(iter(varied.values())))
        index = np.arange(count) if kinetic else np.zeros(count, int)
        return Coexistence(setting, setting.completed(kinetic), None), index
    index = np.zeros((), int)
    for name, values in varied.items():
        rank = np.argsort(np.argsort(values))
        index = index[..., None] * len(values) + rank if name in kinetic else index[..., None] + 0 * rank
    meshes = np.meshgrid(*map(np.sort, kinetic.values()), indexing="ij")
    flat = {name: mesh.ravel() for name, mesh in zip(kinetic, meshes, strict=True)}
    return Coexistence(setting, setting.completed(flat), tuple(map(len, kinetic.values()))), index.ravel()


def at_each_point(varied: Mapping[str, np.ndarray], grid: bool) -> Mapping[str, np.ndarray]:
    """Each parameter's value at every point, also if `varied` holds the axes of a grid."""
    if not grid:
        return varied
    return dict(zip(varied, map(np.ravel, np.meshgrid(*varied.values(), indexing="ij")), strict=True))


def _with_totals(
    setting: HomogeneousModel,
    varied: Mapping[str, np.ndarray],
    wavenumbers: np.ndarray | None,
    grid: bool,
    totals: int,
) -> Points:
    """As in `analyze`, each point has the state with the totals of [initial], whose zero eigenvalues do not count."""
    columns = at_each_point(varied, grid)
    values, count = setting.completed(columns), len(next(iter(columns.values())))
    with np.errstate(all="ignore"):
        states = states_with_totals(setting, values, count)
    verdict, found = _blank(count, Regime.UNDEFINED), np.isfinite(states).all(axis=0)
    for index in np.array_split(np.flatnonzero(found), 1 + count // 2**10):
        if len(index) and len(index := index[setting.has_relation(states[:, index], select(values, index))]):
            relation = setting.relation_at(states[:, index], select(values, index))
            spectra = relation.uniform_eigenvalues()
            moving = np.take_along_axis(spectra, np.abs(spectra).argsort(axis=1), 1)[
                :, min(totals, spectra.shape[1] - 1) :
            ]
            k, value = (
                relation.fastest(*relation.survey())
                if wavenumbers is None
                else fastest_among(relation, wavenumbers)
            )
            own = judge(relation, k, value, moving.real.max(axis=1), wavenumbers is not None)
            _put(
                verdict,
                index,
                own._replace(growth_max=np.where(own.regime == Regime.STABLE, 0, own.growth_max)),
            )
    return Points(verdict, states, found.astype(np.int8))


def evaluate_points(
    setting: HomogeneousModel,
    varied: Mapping[str, np.ndarray],
    wavenumbers: np.ndarray | None,
    grid: bool = False,
    show: Callable[[float], None] = lambda done: None,
) -> Points:
    """`varied` holds each parameter's value at every point, or with `grid` the axes, the last fastest."""
    if totals := conserved_totals(setting):
        return _with_totals(setting, varied, wavenumbers, grid, totals)
    found, index = _coexistence(setting, varied, grid)
    shape = tuple(map(len, varied.values()))
    count, counts = len(index), found.counts[index]
    result = Points(
        _blank(count, Regime.NO_COEXISTENCE), np.full((len(setting.species), count), np.nan), counts
    )
    block = 2**17 if len(setting.species) == 2 and not setting.drifts else 2**12
    for first in range(0, count, block):
        for slot in range(counts[first : first + block].max()):
            points = first + np.flatnonzero(counts[first : first + block] > slot)
            values = {
                name: axis[points // math.prod(shape[place + 1 :]) % len(axis) if grid else points]
                for place, (name, axis) in enumerate(varied.items())
            }
            states = found.states[slot].take(index[points], axis=1)
            verdict = verdicts(setting, states, setting.completed(values), wavenumbers)
            if slot:
                ahead = _PREFERENCE[result.verdict.regime[points]] - _PREFERENCE[verdict.regime]
                larger = states.sum(axis=0) > result.state[:, points].sum(axis=0)
                better = (ahead > 0) | ((ahead == 0) & larger)
                points, states = points[better], states[:, better]
                verdict = Verdict(*(field[better] for field in verdict))
            _put(result.verdict, points, verdict)
            for row, species in zip(result.state, states, strict=True):
                row[points] = species
        show(min(first + block, count))
    return result
