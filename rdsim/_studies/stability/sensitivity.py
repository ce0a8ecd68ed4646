"""Derivatives of a mode's growth rate with respect to the parameters, with the equilibrium following."""

import copy
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from rdsim._base.errors import InputError
from rdsim._problem.model import AbstractModel
from rdsim._studies.stability.bands import Spectrum, fastest_wavevector
from rdsim._studies.stability.conserved import equilibrium_near
from rdsim._studies.stability.linearisation import matrices_at
from rdsim._studies.stability.setting import HomogeneousModel

# Central differences take this relative step.
_STEP = 1e-4


@partial(jax.jit, static_argnums=(0, 1))
def _derivatives(model: AbstractModel, names: tuple[str, ...], point: Array, rest: dict[str, Any]) -> Any:
    """Of f, J, D and B, with respect to `point`: the state, and then the named parameters."""
    count = len(model.species)

    def at(point: Array) -> tuple[Array, ...]:
        return matrices_at(model, point[:count], {**rest, **dict(zip(names, point[count:], strict=True))})

    return jax.jacfwd(at)(point)


def _by_differences(setting: HomogeneousModel, state: np.ndarray, vector: np.ndarray, name: str) -> float:
    """Roots and the transforms of kernels are found on the host, where nothing can be differentiated."""
    value, growth = setting.values[name], []
    # From zero, a delay or a width can only go one way.
    places = (value * (1 - _STEP), value * (1 + _STEP)) if value else (0, _STEP**2)
    for place in places:
        moved = copy.copy(setting)
        try:
            moved.values = setting.completed({name: place})
            if (near := equilibrium_near(moved, state)) is None:
                return np.nan
            growth.append(moved.relation_at(near[:, None], moved.values).at_wavevectors(vector)[0].real)
        except InputError:
            return np.nan
    return float((growth[1] - growth[0]) / (places[1] - places[0]))


def growth_derivatives(
    setting: HomogeneousModel, state: np.ndarray, spectrum: Spectrum, k: float
) -> dict[str, float]:
    """At the fastest mode these are also the derivatives of the greatest growth rate, as k is stationary."""
    names = tuple(name for name in setting.case.parameters if name in setting.inputs)
    relation, count = spectrum.relation, len(state)
    if setting.extended is not None:
        vector = fastest_wavevector(relation, k)[None]
        return {
            name: slope
            for name in names
            if np.isfinite(slope := _by_differences(setting, state, vector, name))
        }
    point = np.append(state, [setting.values[name] for name in names])
    with jax.enable_x64():
        rate, jacobian, diffusion, drift = map(
            np.asarray, _derivatives(setting.model, names, point, setting.values)
        )
    if setting.graph:
        diffusion = setting.graph.factors[:, None, None] * diffusion
    vector = fastest_wavevector(relation, k)
    change: np.ndarray = jacobian - k**2 * diffusion
    if relation.drifts:
        change = change - 1j * np.tensordot(vector[: len(drift)], drift, 1)
    values, right = np.linalg.eig(relation.matrices_at(vector[None])[0])
    lead = values.real.argmax()
    with np.errstate(all="ignore"):
        try:
            direct = np.einsum("i,ijp,j->p", np.linalg.inv(right)[lead], change, right[:, lead]).real
            following = -np.linalg.solve(relation.jacobian[0], rate[:, count:])
        except np.linalg.LinAlgError:  # A defective eigenvalue has no derivative.
            return {}
        moves = (following != 0).any(axis=1)
        total = direct[count:] + direct[:count][moves] @ following[moves]
    return dict(zip(names, total.tolist(), strict=True))
