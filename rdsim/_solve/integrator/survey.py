"""What a plan needs to know of an initial state."""

from typing import Any, NamedTuple

import numpy as np

from rdsim._problem.case import Case
from rdsim._problem.case.extension import masses
from rdsim._problem.model import Parameters
from rdsim._problem.model.fields import DERIVATIVES
from rdsim._problem.model.host import on_host, transport_matrices
from rdsim._problem.model.symbol import Waves, symbol
from rdsim._problem.model.uniform import uniform_coefficients, uniform_fields
from rdsim._solve.initial import typical_parameters
from rdsim._solve.operator.fluxes import convected
from rdsim._solve.stepper.loop import MONOTONE_PECLET

# The transport is examined in this many cells, or in all if there are fewer.
_SAMPLES = 256
# An eigenvalue this far below zero, beside the largest, is only rounding.
_ROUNDING = 1e-9
# Stabilised methods are stable only about this close to the real axis.
_SKEW = 0.02
# The highest derivatives decide alone at these wavenumbers, in units of one over the cell size.
_FAR_BEYOND = (1e3, 1e4)


class Survey(NamedTuple):
    """Surveys of parts merge by their maximum."""

    highest: np.ndarray  # [species]
    negated_lowest: np.ndarray  # [species]
    ill_posed: Any = False
    skew: Any = False  # Diffusion has eigenvalues well off the real axis.
    strong_drift: Any = False  # Drift outweighs diffusion across some cell.
    diffusivity: Any = 0.0  # This is the largest eigenvalue of the diffusion.


def has_limiter(case: Case) -> bool:
    """Whether the case has drift or taxis that the limiter could take."""
    return (
        case.domain.dimension > 0
        and case.solver.space == "finite-volume"
        and not case.fields(*DERIVATIVES)
        and any(convected(case.model, tuple(case.values)))
    )


def _sample_transport(case: Case, u: np.ndarray, values: Parameters, first_row: int) -> np.ndarray:
    """The diffusion and drift matrices, [member, sample, matrix, species, species]. Unusable ones are zero."""
    count, cells = len(u), u[0, 0].size
    chosen = (
        np.arange(cells) if cells <= _SAMPLES else np.random.default_rng(0).integers(cells, size=_SAMPLES)
    )
    local = np.unravel_index(chosen, u.shape[2:])
    index = (local[0] + first_row, *local[1:])
    values = {name: value[:, None] if np.ndim(value) else value for name, value in values.items()}
    values |= {name: array[index] for name, array in case.maps.items()} | {"t": float(case.times[0])}
    values |= zip(case.domain.axes, case.domain.positions(index, values), strict=True)
    flat = {
        name: np.broadcast_to(v, (count, len(chosen))).ravel() if np.ndim(v) else v
        for name, v in values.items()
    }
    states = u.reshape(count, -1, cells)[..., chosen].swapaxes(0, 1).reshape(u.shape[1], -1)
    model = case.model
    if (
        case.extended is not None
    ):  # The fields are held at the values that they would have if the state were uniform.
        model = case.extended.model
        flat |= uniform_fields(
            case.extended, states, flat | masses(case.extended, case.domain, case.parameters)
        )
    matrices = np.moveaxis(on_host(transport_matrices, model, flat)(states.astype(float)), -1, 0)
    matrices = matrices * np.logical_not(np.logical_or.outer(case.constrained, case.constrained))
    matrices = matrices.reshape(count, len(chosen), *matrices.shape[1:])
    usable = np.isfinite(matrices[:, :, 0]).all(axis=(2, 3)) & (
        True if case.mask is None else case.mask[index]
    )
    return np.where(usable[..., None, None, None], matrices, 0)


def _short_waves_explode(case: Case, u: np.ndarray) -> bool:
    """Whether growth rises like k² or faster far beyond the grid, about the mean of a state [species, cell]."""
    assert case.extended is not None
    if not case.domain.dimension or any(case.constrained):
        return False
    values = typical_parameters(case) | masses(case.extended, case.domain, case.parameters)
    k = np.array(_FAR_BEYOND) / min(case.domain.spacing(case.parameters))
    for heading in np.eye(case.domain.dimension):
        waves = Waves([-((k * part) ** 2) for part in heading], [-1j * k * part for part in heading], {})
        with np.errstate(all="ignore"):
            matrices = symbol(
                case.extended,
                uniform_coefficients(case.extended, u.mean(axis=1, keepdims=True), values),
                waves,
            )
        eigenvalues = np.linalg.eigvals(np.nan_to_num(matrices[..., : len(u)]))
        near, far = eigenvalues.real.max(axis=1)
        if near > 0 and far > max(near * (k[1] / k[0]) ** 1.5, _ROUNDING * np.abs(eigenvalues).max()):
            return True
    return False


def survey_members(case: Case, u: np.ndarray, values: Parameters, first_row: int = 0) -> Survey:
    """Of states [member, species, *cells]. `values` are numbers or arrays over the members, as the entries then are."""
    flat, none = u.reshape(*u.shape[:2], -1), np.zeros(len(u), bool)
    found = Survey(flat.max(axis=2), -flat.min(axis=2), none, none, none, np.zeros(len(u)))
    if not any(case.transported) or not case.domain.shape:
        return found
    if case.fields(*DERIVATIVES):
        return found._replace(ill_posed=np.array([_short_waves_explode(case, own) for own in flat]))
    matrices = _sample_transport(case, u, values, first_row)
    diffusion, drift = matrices[:, :, 0], matrices[:, :, 1:]
    if has_limiter(case):
        own, speeds = (np.abs(np.diagonal(each, axis1=-2, axis2=-1)) for each in (diffusion, drift))
        for speed, size in zip(np.moveaxis(speeds, 2, 0), case.domain.spacing(values), strict=False):
            strong = (speed * np.reshape(size, (-1, 1, 1)) > MONOTONE_PECLET * own).any(axis=(1, 2))
            found = found._replace(strong_drift=found.strong_drift | strong)
    eigenvalues = np.linalg.eigvals(diffusion[:, :1] if (diffusion == diffusion[:, :1]).all() else diffusion)
    largest = np.abs(eigenvalues).max(axis=(1, 2))
    return found._replace(
        ill_posed=eigenvalues.real.min(axis=(1, 2)) < -_ROUNDING * largest,
        skew=np.abs(eigenvalues.imag).max(axis=(1, 2)) > _SKEW * largest,
        diffusivity=largest,
    )


def survey(case: Case, u: np.ndarray, first_row: int = 0) -> Survey:
    """Of one state, or of its rows from this one on."""
    return Survey._make(entry[0] for entry in survey_members(case, u[None], case.parameters, first_row))
