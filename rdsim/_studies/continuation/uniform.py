"""Uniform states of models with delays, kernels, constraints or inner derivatives."""

import copy
from functools import reduce

import numpy as np

from rdsim._base.errors import InputError
from rdsim._numerics.arclength import Sample
from rdsim._numerics.delay_roots import spectra
from rdsim._problem.case import Case
from rdsim._problem.case.extension import masses
from rdsim._problem.expression import ZERO, Node, call, name, number
from rdsim._problem.geometry import Grid
from rdsim._studies.continuation.crossings import Crossing, by_real_part
from rdsim._studies.continuation.equilibria import Equilibria
from rdsim._studies.continuation.records import Row
from rdsim._studies.continuation.steady import Steady
from rdsim._studies.stability.general import GeneralDispersion

# A mass is interpolated by a polynomial of this degree, whose last terms must be below this share of the first.
_DEGREE, _SMOOTH = 32, 1e-9
# Of each mode, this many roots are watched. With this many more points for the past, they are exact to round-off.
_WATCHED, _SPARE_POINTS = 24, 6


def _interpolated(case: Case, key: str, varied: str, low: float, high: float) -> Node:
    """A mass as an expression in the varied parameter."""
    extended, logarithmic = case.extended, low > 0
    assert extended is not None
    ends = np.log([low, high]) if logarithmic else (low, high)

    def mass(places: np.ndarray) -> list[float]:
        return [
            masses(extended, case.domain, case.parameters | {varied: at})[key]
            for at in (np.exp(places) if logarithmic else places)
        ]

    terms = np.polynomial.Chebyshev.interpolate(mass, _DEGREE, ends).coef  # type: ignore[arg-type]
    if np.abs(terms[-3:]).max() > _SMOOTH * np.abs(terms).max():
        raise InputError(
            f"vary {varied}: the mass of a kernel is not smooth over this range. Normalise it, or narrow the range."
        )
    place = call("log", name(varied)) if logarithmic else name(varied)
    scaled = call("/", call("-", place, number(float(np.mean(ends)))), number(np.ptp(ends) / 2))

    def clenshaw(later: tuple[Node, Node], term: float) -> tuple[Node, Node]:
        return call(
            "+", number(term), call("-", call("*", call("+", scaled, scaled), later[0]), later[1])
        ), later[0]

    last, before = reduce(
        clenshaw,
        np.polynomial.polyutils.trimcoef(terms, _SMOOTH**1.5 * np.abs(terms).max())[::-1],
        (ZERO, ZERO),
    )
    return call("-", last, call("*", scaled, before))


def with_moving_masses(case: Case, varied: str, ends: tuple[float, float]) -> Case:
    """The case with a uniform model that holds over the whole range."""
    assert case.extended is not None
    fields = case.extended.without_noise.of("integral", "convolve")
    fixed = {key: number(value) for key, value in masses(case.extended, case.domain, case.parameters).items()}
    moving = [
        field
        for field in fields
        if varied in (field.kernel.names if field.kind == "convolve" else case.domain.bound_names)
    ]
    changed = copy.copy(case)
    changed.model = case.extended.uniform().substituted(
        fixed | {field.mass_name: _interpolated(case, field.mass_name, varied, *ends) for field in moving}
    )
    return changed


class UniformStates(Equilibria):
    """The kinetics give the states, and the model's symbol gives their spectra."""

    def _eigenvalues(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        case = self.setting.case
        assert case.extended is not None
        values = case.parameters | {self.setting.names[0]: float(np.clip(x[-1], *self.setting.ranges[0]))}
        values |= masses(case.extended, case.domain, values)
        relation = GeneralDispersion(case.extended.without_noise, case.domain, x[:-1, None], values)
        vectors, axes = np.zeros((len(weights), relation.axes)), case.domain.dimension
        if isinstance(case.domain, Grid):
            numbers = (
                -weights[:, 1 + axes :].imag if weights.shape[1] > 1 + axes else np.sqrt(-weights[:, 1:])
            )
            vectors = numbers * case.domain.lowest_wavenumbers(values)
        if not relation.defined[0]:
            return np.full(
                (len(weights), _WATCHED if case.fields("delay") else len(relation.jacobian[0])),
                np.nan,
                complex,
            )
        equations = relation.equations(vectors[None])
        # Conserved totals are held by a pull, which only the uniform mode feels.
        free = ~np.array(case.constrained)
        now = equations.now - self.field.pull[np.ix_(free, free)][None] * ~vectors[:, :, None, None].any(
            axis=1
        )
        if not case.fields("delay"):
            return by_real_part(np.linalg.eigvals(now))
        found, resolved = spectra(equations._replace(now=now), _WATCHED, _SPARE_POINTS)
        if not resolved.all() or (found[:, -1].real > 0).any():
            self.setting.warn(
                "The delay spans so many oscillations that some Hopf points may be missing. Narrow the range."
            )
        return found

    def rows(self, samples: list[Sample]) -> list[Row]:
        return Steady.rows(self, samples)

    def _normal_form(self, crossing: Crossing, sample: Sample) -> dict:
        return {}

    def _pushed_below_zero(self, sample: Sample, crossing: Crossing) -> np.ndarray:
        return np.zeros(len(sample.x) - 1, bool)
