"""The decisions that follow from a case and its initial state. A checkpoint keeps them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsim._case import Case
from rdsim._devices import device_memory
from rdsim._domain import Grid, Point
from rdsim._errors import InputError, warn
from rdsim._machine import require_memory
from rdsim._model import AbstractModel, Parameters
from rdsim._operator.build import dense_axes
from rdsim._stepper import METHODS, Settings

_SAMPLES = 256
# Of the state, at the peak: with the native kernel, and without.
_COPIES = {
    **dict.fromkeys(["auto", "euler", "rkc", "rkc3"], (8, 10)),
    "rk4": (12, 14),
    "rk45": (12, 16),
    "imex": (20, 20),
    "stiff": (28, 28),
}


class Plan(NamedTuple):
    method: str
    alternatives: tuple[str, ...]  # what `auto` may switch between
    densities: tuple[bool, ...]
    atol: tuple[float, ...]
    dense: tuple[bool, ...]
    size: float  # of the initial state, at least 1

    def settings(self, case: Case) -> Settings:
        solver = case.solver
        return Settings(
            solver.rtol, np.array(self.atol), solver.dt, self.method, self.alternatives, self.densities
        )


def memory_needed(case: Case, method: str, device: Any) -> float:
    """Bytes on each device."""
    solver = case.solver
    state = len(case.species) * math.prod(case.domain.shape) * np.dtype(solver.dtype).itemsize
    sharing = jax.process_count() if device.platform == "cpu" else solver.shards
    native = device.platform == "cpu" and solver.backend in ("auto", "native") and solver.shards == 1
    return _COPIES[method][not native] * state / min(sharing, solver.shards)


def check_solver(case: Case, device: Any) -> None:
    """Refuses settings that cannot work, before anything large is allocated."""
    solver = case.solver
    if solver.method in METHODS and METHODS[solver.method].estimate_order is None and solver.dt is None:
        raise InputError(
            f'solver.dt: method "{solver.method}" takes a fixed step. Give dt, or use method = "auto".'
        )
    if solver.method == "imex" and (solver.space != "spectral" or not isinstance(case.domain, Grid)):
        raise InputError(
            'solver.method: "imex" needs a [domain] and space = "spectral". Use "rkc" or "stiff".'
        )
    if solver.method == "stiff" and solver.dealias:
        raise InputError(
            'solver.dealias: "stiff" solves reactions cell by cell, which de-aliasing undoes. '
            'Use method = "imex", or dealias = false.'
        )
    if solver.shards == 1 and jax.process_count() > 1:
        raise InputError(
            f"solver.shards: a run in {jax.process_count()} processes needs a multiple of that many shards."
        )
    finest = 10 * np.finfo(solver.dtype).eps
    if solver.dt is None and solver.rtol < finest:
        raise InputError(
            f"solver.rtol: {solver.rtol:g} is below what {solver.dtype} can hold; use {finest:.0e} or more."
        )
    remedy = 'Use fewer cells, dtype = "float32", or more devices (solver.shards).'
    require_memory("domain.cells", memory_needed(case, solver.method, device), remedy, device_memory(device))


@partial(jax.jit, static_argnums=0)
def _diffusion_matrices(model: AbstractModel, states: Any, scalars: Parameters, fields: Parameters) -> Any:
    return jax.vmap(lambda u, there: model.diffusion_matrix(u, {**scalars, **there}))(states, fields)


def diffusion_eigenvalues(case: Case, u: np.ndarray, t: float, first_row: int = 0) -> np.ndarray:
    """The eigenvalues of the diffusion matrix in a sample of the cells of `u`, [sample, species]."""
    shape = case.domain.shape
    chosen = np.random.default_rng(0).integers(u[0].size, size=_SAMPLES)
    local = np.unravel_index(chosen, u.shape[1:])
    index = (local[0] + first_row, *local[1:])
    centres = dict(zip(case.domain.axes, case.domain.centres(case.parameters), strict=True))
    fields = {name: np.broadcast_to(array, shape)[index] for name, array in {**case.maps, **centres}.items()}
    with jax.enable_x64():
        matrices = np.asarray(
            _diffusion_matrices(
                case.model,
                u.reshape(len(u), -1)[:, chosen].T.astype(float),
                {**case.parameters, "t": t},
                fields,
            )
        )
    usable = np.isfinite(matrices).all(axis=(1, 2)) & (True if case.mask is None else case.mask[index])
    return np.linalg.eigvals(matrices[usable])


def is_ill_posed(eigenvalues: np.ndarray) -> bool:
    return bool(eigenvalues.real.min(initial=0) < -1e-9 * np.abs(eigenvalues).max(initial=0))


class Survey(NamedTuple):
    """What a plan needs to know of the initial state. Surveys of parts merge by their maximum."""

    highest: np.ndarray  # [species]
    negated_lowest: np.ndarray  # [species]
    ill_posed: Any
    skew: Any  # diffusion has eigenvalues well off the real axis


def survey(case: Case, u: np.ndarray, first_row: int = 0) -> Survey:
    flat = u.reshape(len(u), -1)
    moving = any(case.model.transported) and not isinstance(case.domain, Point)
    eigenvalues = diffusion_eigenvalues(case, u, 0.0, first_row) if moving else np.zeros(1)
    skew = np.abs(eigenvalues.imag).max(initial=0) > 0.02 * np.abs(eigenvalues).max(initial=0)
    return Survey(flat.max(axis=1), -flat.min(axis=1), is_ill_posed(eigenvalues), skew)


def make_plan(case: Case, found: Survey, device: Any, report: Callable[[str], None] = warn) -> Plan:
    solver, on_grid = case.solver, isinstance(case.domain, Grid)
    if isinstance(case.domain, Point) and any(case.model.transported) and not case.name:
        report("The case has no [domain] or [network], so only its reactions are simulated.")
    if found.ill_posed:
        report(
            "The diffusion is ill-posed at the initial state: its matrix has an eigenvalue with negative real "
            "part. The shortest waves grow fastest, so the result depends on the grid."
        )
    if case.densities is None:
        densities = tuple(bool(depth <= 0) for depth in found.negated_lowest)
    else:
        densities = tuple(name in case.densities for name in case.species)

    sizes = np.maximum(found.highest, found.negated_lowest).astype(float)
    largest = float(sizes.max())
    sizes = np.minimum(np.where(sizes > 0, sizes, largest or 1), 1)
    smallest = np.sqrt(np.finfo(solver.dtype).tiny)
    atol = tuple(solver.atol or float(max(1e-3 * solver.rtol * size, smallest)) for size in sizes)

    method, alternatives = str(solver.method), []
    if method == "auto":
        if on_grid and solver.space == "spectral":
            method, alternatives = "imex", ["imex"]
        elif found.skew:
            method, alternatives = "rk45", ["rk45"]
        else:
            # Stages of rkc3 overshoot on rough states, which only error control would catch.
            stabilised = "rkc3" if solver.dt is None else "rkc"
            method = stabilised if on_grid and any(case.model.transported) else "rk45"
            alternatives = [stabilised, "rk45"]
        alternatives += ["stiff"] * (not solver.dealias)
    return Plan(
        method,
        tuple(alternatives) * (solver.dt is None),
        densities,
        atol,
        dense_axes(case, device),
        max(largest, 1),
    )
