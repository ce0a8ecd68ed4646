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
from rdsim._problem.model.fields import DERIVATIVES
from rdsim._solve.capabilities import has_transforms, is_spectral, require
from rdsim._solve.densities import find_densities
from rdsim._solve.densities.fields import noise_vanishes, shaken_through_zero
from rdsim._solve.integrator.near_zero import near_zero
from rdsim._solve.integrator.noise_step import noise_rates, noise_step
from rdsim._solve.integrator.sampling import check_inputs, traced_terms
from rdsim._solve.integrator.survey import Survey, has_limiter
from rdsim._solve.operator import Operator, build_operator
from rdsim._solve.operator.build import dense_axes, has_direct_solver, prefetch_kernel, room_for
from rdsim._solve.operator.fields.assembly import spreads_round_off, structure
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
# Up to this product of the noise's step and the spectral radius, short explicit steps between impulses are cheapest.
_FEW_STEPS = 20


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
    noise_step: float = 0.0  # The Brownian paths are drawn in steps of this length.

    def settings(self, case: Case) -> Settings:
        solver = case.solver
        return Settings(
            rtol=solver.rtol,
            atol=solver.atol or 0.0,
            dt=fixed_step(case),
            start=float(case.times[0]),
            resolution=np.array(self.resolution),
            noise_step=self.noise_step,
            substeps=float(solver.substeps or 1),
            method=self.method,
            alternatives=self.alternatives,
            densities=self.densities,
            singular=self.singular,
            recovers=self.recovers,
            spectral=is_spectral(case) or self.method == "etdrk4" or spreads_round_off(case),
            noisy=bool(self.noise_step),
            watch_drift=not self.limited and has_limiter(case),
            forcing=traced_terms(case) if "t" in case.inputs else None,
            events=case.events,
            reviews=self.reviews and not self.noise_step,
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
            METHODS[self.method].order,
        )


def fixed_step(case: Case) -> float | None:
    """With noise, `auto` takes dt as the longest step, and still controls the error."""
    return None if case.solver.method == "auto" and case.fields("white_noise") else case.solver.dt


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
    if solver.substeps is not None and not (case.fields("white_noise") and solver.dt):
        raise InputError(
            "solver.substeps: it divides the steps of white_noise(), and needs their length in solver.dt."
        )
    if fixed_step(case) is None:
        check_rtol(solver.rtol, solver.dtype)
    remedy = 'Use fewer cells, dtype = "float32", or more devices (solver.shards).'
    require_memory("domain.cells", memory_needed(case, solver.method, device), remedy, device_memory(device))


def objections(case: Case, found: Survey) -> Iterator[str]:
    """The warnings that follow from a case and its initial state."""
    if not case.domain.shape and any(case.transported) and not case.name:
        yield "The case has no [domain] or [network], so only its reactions are simulated."
    if found.ill_posed:
        yield (
            "The diffusion is ill-posed at the initial state: its matrix has an eigenvalue with negative real "
            "part. The shortest waves grow fastest, so the result depends on the grid."
        )
    yield from check_inputs(case)


def _methods_for_fields(case: Case, device: jax.Device) -> list[str]:
    """Empty where inner derivatives make no difference to the choice."""
    form = structure(case)
    if not case.domain.dimension or not (form.order > 2 or (is_spectral(case) and case.fields(*DERIVATIVES))):
        return []
    if (
        case.domain.dimension == 1
        and not is_spectral(case)
        and _is_native(case, device)
        and has_direct_solver(case)
    ):
        return ["rodas5"]
    explicit_rest = form.semilinear or (
        form.constant_stiffness and form.order % 2 == 0 and fixed_step(case) is None
    )
    return ["etdrk4", "stiff"] if has_transforms(case) and explicit_rest else ["stiff"]


def _choose_methods(case: Case, found: Survey, device: jax.Device) -> list[str]:
    """What `auto` starts with, and then the others that it may switch to."""
    solver, domain = case.solver, case.domain
    implicit = ["stiff"] * (not solver.dealias)
    if case.extended is not None and (chosen := _methods_for_fields(case, device)):
        return chosen
    if is_spectral(case):
        linear = bool(linear_diffusion(case.model, tuple(case.parameters), tuple(case.maps)))
        linear = linear if case.extended is None else structure(case).semilinear
        # At a fixed step, nothing would notice fast reactions, which `imex` takes implicitly.
        return ["etdrk4" if linear and solver.dt is None else "imex", *implicit]
    # Stages of rkc3 overshoot on rough states, which only error control would catch.
    explicit = ["rk45"] if found.skew else ["rkc3" if solver.dt is None else "rkc", "rk45"]
    if not (domain.dimension and any(case.transported)):
        return [*explicit[::-1], *implicit]
    fine_line = domain.dimension == 1 and domain.shape[0] >= _FINE_LINE and _is_native(case, device)
    if not fine_line or solver.dt is not None or found.strong_drift or not has_direct_solver(case):
        return [*explicit, *implicit]
    radius = 4 * found.diffusivity * domain.conductances(case.parameters)[0]
    stiff = radius * (case.times[1] - case.times[0]) > _STIFF_INTERVAL
    return ["rodas5", *explicit] if stiff else [*explicit, "rodas5"]


def make_plan(case: Case, found: Survey, device: jax.Device) -> Plan:
    """With noise, `with_noise` completes it."""
    solver, densities = case.solver, find_densities(case, -found.negated_lowest)
    if case.densities is None:
        densities = tuple((densities & ~shaken_through_zero(case) & ~np.array(case.constrained)).tolist())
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


def with_noise(plan: Plan, case: Case, state: np.ndarray) -> tuple[Plan, list[str]]:
    """The plan with the step of the noise and a method to suit it, and any warnings."""
    rates = noise_rates(case, state, plan.densities, plan.under_roots)
    step, warnings = noise_step(case, rates, np.array(plan.sizes))
    few = step / (case.solver.substeps or 1) * rates.total < _FEW_STEPS
    keeps_sign = (noise_vanishes(case) & plan.densities).any() and structure(case).order <= 2
    method = "heun" if case.solver.method == "auto" and (few or keeps_sign) else plan.method
    return plan._replace(method=method, alternatives=(), noise_step=step), warnings
