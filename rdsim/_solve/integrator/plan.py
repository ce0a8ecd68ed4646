"""The decisions that follow from a case and its initial state. A checkpoint keeps them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from rdsim._base.devices import device_memory
from rdsim._base.errors import InputError
from rdsim._base.machine import require_memory
from rdsim._problem.case import Case
from rdsim._solve.capabilities import is_spectral, require
from rdsim._solve.densities import find_densities
from rdsim._solve.integrator.near_zero import near_zero
from rdsim._solve.integrator.sampling import check_inputs, traced_terms
from rdsim._solve.integrator.survey import Survey, has_limiter
from rdsim._solve.operator import Operator, build_operator
from rdsim._solve.operator.build import dense_axes, has_direct_solver, prefetch_kernel, room_for
from rdsim._solve.stepper import METHODS, Control, Settings
from rdsim._solve.stepper.base import StateCopies
from rdsim._solve.stepper.tolerance import FINEST_RTOL, has_rare_cells
from rdsim._solve.tracing import linear_diffusion

# After this many steps, a run has taken about as long as compiling a program for its own cell count does.
_SHORT_RUN = 20_000
# On a line of fewer cells than this, many explicit stages cost no more than the loop around them.
_FINE_LINE = 512
# A fine line starts implicitly if its first save interval spans this many of the fastest time scale of diffusion.
_STIFF_INTERVAL = 1e4


class Plan(NamedTuple):
    """Entries that are tuples have one value per species, except `alternatives` and `dense`."""

    method: str
    alternatives: tuple[str, ...]  # `auto` may switch among these.
    densities: tuple[bool, ...]
    dense: tuple[bool, ...]  # On these axes, transforms are matrix products.
    sizes: tuple[float, ...]  # These are the largest magnitudes in the initial state.
    limited: bool  # Drift and taxis go through the limiter.
    under_roots: tuple[bool, ...]
    singular: tuple[bool, ...]
    resolution: tuple[float, ...]
    recovers: tuple[bool, ...]
    resizable: bool = False  # The run shares its program with other cell counts.
    reviews: bool = True  # The program can follow rare cells, which takes half as long again to compile.

    def settings(self, case: Case) -> Settings:
        solver = case.solver
        return Settings(
            rtol=solver.rtol,
            atol=solver.atol or 0.0,
            dt=solver.dt,
            start=float(case.times[0]),
            resolution=np.array(self.resolution),
            method=self.method,
            alternatives=self.alternatives,
            densities=self.densities,
            singular=self.singular,
            recovers=self.recovers,
            spectral=is_spectral(case),
            watch_drift=not self.limited and has_limiter(case),
            forcing=traced_terms(case) if "t" in case.inputs else None,
            events=case.events,
            reviews=self.reviews,
            most_steps=_SHORT_RUN if self.resizable else None,
        )

    @property
    def specialised(self) -> "Plan":
        """The same with a program for this grid alone, which can do everything."""
        return self._replace(resizable=False, reviews=True)

    def kept_up_with(self, case: Case, control: Control) -> "Plan":
        """The plan for a run that has come this far."""
        if (
            not self.resizable
            or self.limited
            or METHODS[self.method].direct
            or control.accepted >= _SHORT_RUN
        ):
            return self.specialised
        return self._replace(
            reviews=self.reviews or bool(has_rare_cells(self.settings(case), control.magnitudes, np))
        )

    def operator(self, case: Case, device: jax.Device, threads: int | None = None) -> Operator:
        return build_operator(
            case,
            self.densities,
            device,
            threads,
            self.dense,
            self.limited,
            self.under_roots,
            self.resizable,
            METHODS[self.method].direct,
        )


def _is_native(case: Case, device: jax.Device | None) -> bool:
    on_cpu = device is not None and device.platform == "cpu"
    return on_cpu and case.solver.backend in ("auto", "native", "pallas") and case.solver.shards == 1


def may_resize(case: Case, device: jax.Device) -> bool:
    """Whether a run may start on a program that other cell counts share.

    Switches that move in space are located cell by cell only on small arrays, so spare room would change the steps.
    """
    moving = "t" in case.inputs and not case.inputs.isdisjoint([*case.domain.axes, *case.maps])
    adaptive = case.solver.method == "auto" and case.solver.dt is None
    return _is_native(case, device) and adaptive and not moving and room_for(case) is not None


def anticipate(case: Case, device: jax.Device) -> None:
    """Lets the C compiler work while the initial state and the plan are found."""
    if _is_native(case, device) and not is_spectral(case):
        with jax.enable_x64():
            prefetch_kernel(case, may_resize(case, device))


def check_rtol(rtol: float, dtype: DTypeLike, remedy: str = "") -> None:
    finest = FINEST_RTOL * float(np.finfo(dtype).eps)
    if rtol < finest:
        unit = 10 ** math.floor(math.log10(finest))
        least = math.ceil(finest / unit) * unit  # It is rounded up, so that the advice can be followed.
        raise InputError(
            f"solver.rtol: {rtol:g} is below what {np.dtype(dtype)} can hold; use {least:.0e} or more{remedy}."
        )


def memory_needed(case: Case, method: str, device: jax.Device) -> float:
    """Bytes on each device."""
    solver = case.solver
    state = len(case.species) * math.prod(case.domain.shape) * np.dtype(solver.dtype).itemsize
    sharing = jax.process_count() if device.platform == "cpu" else solver.shards
    copies = METHODS[method].state_copies if method in METHODS else StateCopies()
    return (copies.native if _is_native(case, device) else copies.xla) * state / min(sharing, solver.shards)


def check_solver(case: Case, device: jax.Device) -> None:
    """Refuses settings that cannot work, before anything large is allocated."""
    solver = case.solver
    if solver.method in METHODS:
        require(case, METHODS[solver.method].capabilities)
    if solver.shards == 1 and jax.process_count() > 1:
        raise InputError(
            f"solver.shards: a run in {jax.process_count()} processes needs a multiple of that many shards."
        )
    if solver.dt is None:
        check_rtol(solver.rtol, solver.dtype)
    remedy = 'Use fewer cells, dtype = "float32", or more devices (solver.shards).'
    require_memory("domain.cells", memory_needed(case, solver.method, device), remedy, device_memory(device))


def objections(case: Case, found: Survey) -> Iterator[str]:
    """The warnings that follow from a case and its initial state."""
    if not case.domain.shape and any(case.model.transported) and not case.name:
        yield "The case has no [domain] or [network], so only its reactions are simulated."
    if found.ill_posed:
        yield (
            "The diffusion is ill-posed at the initial state: its matrix has an eigenvalue with negative real "
            "part. The shortest waves grow fastest, so the result depends on the grid."
        )
    yield from check_inputs(case)


def _choose_methods(case: Case, found: Survey, device: jax.Device) -> list[str]:
    """What `auto` starts with, and then the others that it may switch to."""
    solver, domain = case.solver, case.domain
    implicit = ["stiff"] * (not solver.dealias)
    if is_spectral(case):
        linear = linear_diffusion(case.model, tuple(case.parameters), tuple(case.maps))
        # At a fixed step, nothing would notice fast reactions, which `imex` takes implicitly.
        return ["etdrk4" if linear and solver.dt is None else "imex", *implicit]
    # Stages of rkc3 overshoot on rough states, which only error control would catch.
    explicit = ["rk45"] if found.skew else ["rkc3" if solver.dt is None else "rkc", "rk45"]
    if not (domain.dimension and any(case.model.transported)):
        return [*explicit[::-1], *implicit]
    fine_line = domain.dimension == 1 and domain.shape[0] >= _FINE_LINE and _is_native(case, device)
    if not fine_line or solver.dt is not None or found.strong_drift or not has_direct_solver(case):
        return [*explicit, *implicit]
    radius = 4 * found.diffusivity * domain.conductances(case.parameters)[0]
    stiff = radius * (case.times[1] - case.times[0]) > _STIFF_INTERVAL
    return ["rodas5", *explicit] if stiff else [*explicit, "rodas5"]


def make_plan(case: Case, found: Survey, device: jax.Device) -> Plan:
    solver, densities = case.solver, find_densities(case, -found.negated_lowest)
    sizes = np.maximum(found.highest, found.negated_lowest).astype(float)
    methods = _choose_methods(case, found, device) if solver.method == "auto" else [str(solver.method)]
    return Plan(
        methods[0],
        tuple(methods) * (solver.method == "auto" and solver.dt is None),
        densities,
        dense_axes(case, device),
        tuple(sizes.tolist()),
        bool(found.strong_drift),
        *near_zero(case, sizes, densities),
    )
