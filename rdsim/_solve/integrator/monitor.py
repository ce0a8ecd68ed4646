"""Warns of results that should not be trusted."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim._base.compiling import Program
from rdsim._base.errors import Notice
from rdsim._problem.case import Case
from rdsim._problem.case.schema import STENCIL_ORDERS
from rdsim._problem.model import Parameters
from rdsim._problem.model.fields import DERIVATIVES
from rdsim._solve.integrator.failure import explain_negative
from rdsim._solve.integrator.plan import Plan, fixed_step
from rdsim._solve.integrator.survey import has_limiter
from rdsim._solve.operator import Operator, over_cells
from rdsim._solve.operator.spectral import Spectral
from rdsim._solve.stepper import METHODS, Control, Settings
from rdsim._solve.stepper.loop import MONOTONE_PECLET
from rdsim._solve.stepper.tolerance import is_negative, is_spoiled, underflow_limit

# The error of a spectral solution is at least the tail of its spectrum.
_TAIL = 1e-3
# A high difference is too large if it is that of a zigzag from cell to cell with this share of the size. At fourth
# order, that means an error of about 1%.
_ZIGZAG = 1 / 160
# A second difference of this share of the range belongs to a peak or a front that is about one cell wide.
_SECOND_DIFFERENCE = 0.6
# Under strong drift, the limiter sets the width of anything sharper than this.
_SECOND_DIFFERENCE_IN_DRIFT = 0.06
# A range below this share of the size is noise on a uniform state, and no feature.
_VISIBLE = 0.05
# Diffusion has smoothed the initial state once its fastest rate times the time is this.
_SMOOTHED = 10
# Drift has carried it some twenty cells once its fastest rate times the time is this.
_CARRIED = 40
# A fixed step may exceed the estimated stability limit by this factor, since that is only a bound.
_STABILITY_MARGIN = 1.05
# At this product of the noise's step and a rate of decay, a seventh of the variance is lost.
_NOISE_OUTRUN = 1.0


@Program
def _tails(operator: Spectral, u: Array) -> Array:
    return operator.tails(u)


def _high_differences(u: Any, order: int, xp: ModuleType) -> Any:
    """Each species' largest, over its size: about (kh)^order for a wave that takes it to zero."""
    axes = [axis for axis in range(1, u.ndim) if u.shape[axis] > order]
    largest = [over_cells(xp.max, xp.abs(xp.diff(u, order, axis))) for axis in axes]
    size = over_cells(xp.max, xp.abs(u))
    return xp.array([0 * size, *largest]).max(axis=0) / xp.where(size > 0, size, 1)


_on_device = jax.jit(_high_differences, static_argnums=(1, 2))


@Program
def _dammed(operator: Operator, values: Parameters, u: Array, t: Array) -> Array:
    return operator.bind(values, u.dtype).dammed(u, t)


def _has_rough_inputs(case: Case) -> bool:
    """Whether the case itself asks for detail the size of a cell, by a point source or a map that jumps about."""
    typed = jax.tree.leaves(getattr(case.all_terms, "nodes", ()))
    if any("point" in node.kinds for node in (*typed, *case.derived.values())):
        return True
    bends = (
        (np.diff(array, 2, axis), np.ptp(array)) for array in case.maps.values() for axis in range(array.ndim)
    )
    return any(np.abs(bend).max(initial=0) > _SECOND_DIFFERENCE * extent for bend, extent in bends)


def _steps_mislead(case: Case, plan: Plan, control: Control) -> tuple[Any, Any]:
    """Whether round-off in fast reactions exceeds the tolerance, and whether a fixed step is unstable."""
    solver, bounds, stepper = case.solver, control.bounds, METHODS[plan.method]
    noisy = np.finfo(solver.dtype).eps * control.last_step * bounds.reaction > 10 * solver.rtol
    limit = (
        _STABILITY_MARGIN * stepper.stability_limit
        if fixed_step(case) and stepper.stability_limit
        else np.inf
    )
    unstable = control.last_step * np.maximum(bounds.diffusion, bounds.reaction) > limit
    return noisy & (stepper.direct and bool(case.domain.shape)), unstable


def _grid_misleads(case: Case, sizes: np.ndarray, control: Control) -> tuple[np.ndarray, np.ndarray]:
    """For each species, whether the limiter smears it, and whether it has a feature only one cell wide."""
    magnitudes = control.magnitudes
    extent = magnitudes.highest - magnitudes.lowest
    if (magnitudes.roughness <= _SECOND_DIFFERENCE_IN_DRIFT * extent).all():
        return (np.zeros(extent.shape, bool),) * 2
    visible = extent > _VISIBLE * magnitudes.peak
    share = np.where(visible, magnitudes.roughness / np.where(visible, extent, 1), 0)
    # What is left of a rough initial state, or of a sudden input, is the user's own choice.
    elapsed = control.t - control.restarted_at
    grown = (extent > 2 * sizes) & (sizes > 0) & (control.restarted_at == case.times[0])
    smeared = (magnitudes.peclet > MONOTONE_PECLET) & (share > _SECOND_DIFFERENCE_IN_DRIFT)
    smeared &= grown | (control.bounds.drift * elapsed > _CARRIED)
    grown |= magnitudes.mixing * elapsed > _SMOOTHED
    rough = (share > _SECOND_DIFFERENCE) & grown & (magnitudes.mixing > 0)
    return smeared, rough & (rough.any() and not _has_rough_inputs(case))


def would_warn(case: Case, plan: Plan, settings: Settings, sizes: np.ndarray, control: Control) -> np.ndarray:
    """The members that a `Monitor` would warn of. It holds for finite volumes with no inlet, and off grids."""
    magnitudes = control.magnitudes
    found = is_negative(settings, magnitudes, np) & (np.array(plan.densities) | np.array(plan.under_roots))
    found |= is_spoiled(settings, magnitudes, np) | (control.unresolved_at < np.inf)
    for flags in (
        *_steps_mislead(case, plan, control),
        *(_grid_misleads(case, sizes, control) if case.domain.dimension else ()),
    ):
        found |= flags
    return found.any(axis=1)


class Monitor:
    """Looks at each saved state, and reports each kind of warning once."""

    def __init__(self, case: Case, settings: Settings, report: Callable[[str], None]) -> None:
        self.case, self.settings, self._report = case, settings, report
        self._said: set[str] = set()
        self._may_dam = bool(case.walls) and has_limiter(case)
        # White noise makes a solution rough on any grid, unless a kernel smooths it first.
        direct = (
            frozenset().union(*jax.tree.leaves(case.extended.dependencies)) if case.extended else frozenset()
        )
        unsmoothed = direct.union(*(field.names for field in case.fields(*DERIVATIVES)))
        self._is_rough = any(field.name in unsmoothed for field in case.fields("white_noise"))

    def say(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            self._report(Notice(topic, message))

    def check(self, u: Any, operator: Operator, plan: Plan, control: Control) -> None:
        case, when = self.case, f"t = {control.t:.6g}"
        if control.magnitudes.uncertainty.any():
            self.check_precision(plan, control)
        for i in is_negative(self.settings, control.magnitudes, np).nonzero()[0].tolist():
            if {f"negative {case.species[i]}", f"precision {case.species[i]}"} & self._said:
                continue
            if plan.densities[i]:
                self.say(f"negative {case.species[i]}", explain_negative(case, plan, operator, u, control, i))
            elif plan.under_roots[i]:
                name = case.species[i]
                self.say(
                    f"negative {case.species[i]}",
                    f"{name} is negative at {when}, and its fractional powers are taken as zero there.",
                )
        if case.domain.dimension > 0 and not self._is_rough and "grid" not in self._said:
            if isinstance(operator.plain, Spectral):
                self._check_tails(u, operator.plain, when)
            elif case.solver.space != "finite-volume":
                self._check_differences(u, when)
            else:
                self._check_roughness(plan, control, when)
        if self._may_dam and "dam" not in self._said:
            self._check_dams(u, operator, control, when)
        self._check_steps(plan, control, when)

    def check_precision(self, plan: Plan, control: Control) -> None:
        """Whether values too small to be followed have grown back."""
        case = self.case
        for i in np.flatnonzero(is_spoiled(self.settings, control.magnitudes, np)).tolist():
            name, level, dtype = case.species[i], control.magnitudes.lost_below[i], case.solver.dtype
            cause, remedy = (
                "the level at which it seemed to be dying out",
                "To follow it, give a tiny solver.atol.",
            )
            if case.solver.atol:
                cause, remedy = "solver.atol", "Leave that key out, or make it smaller."
            elif self.settings.spectral:
                cause, remedy = "the round-off of a spectral grid", 'Use space = "finite-volume".'
                if case.solver.space != "spectral":
                    cause = "the round-off of the transforms"
                    remedy = (
                        'Use method = "stiff".'
                        if plan.method == "etdrk4"
                        else "Cut off growth at tiny values, or use a line."
                    )
            elif level <= 2 * underflow_limit(dtype):
                cause = f"near which {dtype} underflows"
                remedy = (
                    "Use float64."
                    if dtype == "float32"
                    else "Write the model for its logarithm, or take it as extinct."
                )
            elif level <= 2 * plan.resolution[i]:
                cause, remedy = (
                    "where the terms of its reaction cancel to round-off",
                    "Rewrite them without the difference.",
                )
            self.say(
                f"precision {case.species[i]}",
                f"Precision has run out: {name} was below {level:.1e}, {cause}, and by t = {control.t:.6g} such values "
                f"can have grown to a visible size. From then on the result is not reliable. {remedy}",
            )

    def _check_steps(self, plan: Plan, control: Control, when: str) -> None:
        solver, bounds, limit = self.case.solver, control.bounds, METHODS[plan.method].stability_limit
        noisy, unstable = _steps_mislead(self.case, plan, control)
        if noisy:
            self.say(
                "round off",
                f"At {when}, the reactions (rates up to {bounds.reaction:.1e}) are so fast that round-off in "
                f"{solver.dtype} exceeds solver.rtol. Use float64, or the model's fast-reaction limit.",
            )
        if unstable:
            self.say(
                "long step",
                f"At {when}, dt = {control.last_step:g} is beyond the stability limit of {plan.method}, about "
                f'{limit / bounds.total:.3g}. Lower solver.dt, or use method = "auto".',
            )
        if (
            solver.method == "auto"
            and plan.noise_step / (solver.substeps or 1) * bounds.reaction > _NOISE_OUTRUN
        ):
            self.say(
                "noise step",
                f"At {when}, the reactions (rates up to {bounds.reaction:.1e}) have outrun the noise's step "
                f"of {plan.noise_step:g}, so the variance may be wrong. Give a shorter solver.dt.",
            )
        if control.unresolved_at < np.inf:
            cause = (
                f"a step of dt = {solver.dt:g} can follow. Lower or remove solver.dt"
                if solver.dt
                else (f"{solver.dtype} can resolve at that time. Use [[events]] for so short a pulse")
            )
            self.say(
                "quick forcing",
                f"Near t = {control.unresolved_at:.6g}, the case changes with t faster than {cause}.",
            )

    def _check_roughness(self, plan: Plan, control: Control, when: str) -> None:
        case, magnitudes = self.case, control.magnitudes
        smeared, rough = _grid_misleads(case, np.array(plan.sizes), control)
        if smeared.any():
            self.say(
                "grid",
                f"At {when}, drift outweighs diffusion across one cell (a cell Péclet number above 2), and "
                f"{case.species[smeared.argmax()]} is steep there, so the grid sets the width of its fronts and "
                "peaks. Compare with a run on more cells.",
            )
        elif rough.any():
            peclet = magnitudes.peclet[rough.argmax()]
            cause = f", at a cell Péclet number of {peclet:.2g}" if peclet > 0 else ""
            self.say(
                "grid",
                f"The grid is too coarse for {case.species[rough.argmax()]} at {when}: it has a peak or a front "
                f"only about one cell wide{cause}, so the result depends on the grid. Use more cells.",
            )

    def _check_dams(self, u: Any, operator: Operator, control: Control, when: str) -> None:
        case = self.case
        with jax.enable_x64():
            dammed = np.asarray(_dammed(operator.differentiable(), case.values, u, control.t))
        for species, axis, upper in np.argwhere(dammed)[:1]:
            name, side = case.species[species], f"{case.domain.axes[axis]}_{'max' if upper else 'min'}"
            self.say(
                "dam",
                f"At {when}, drift piles {name} up against the closed wall {side}, though it enters at an inlet. To "
                f"let it leave, give boundary.{name}.{side} = {{ outflow = true }}; to keep the wall, {{ flux = 0 }}.",
            )

    def _check_tails(self, u: Any, operator: Spectral, when: str) -> None:
        with jax.enable_x64():
            tails = np.asarray(_tails(operator, u))
        if tails.max() > _TAIL:
            self.say(
                "grid",
                f"The grid is too coarse for {self.case.species[tails.argmax()]} at {when}: the tail of its "
                f"spectrum is {tails.max():.1e} of its size, and the error is at least that. Use more cells.",
            )

    def _check_differences(self, u: Any, when: str) -> None:
        order, name = STENCIL_ORDERS[self.case.solver.space], self.case.solver.space.removesuffix("-order")
        with jax.enable_x64():
            roughness = (
                _high_differences(u, order, np)
                if isinstance(u, np.ndarray)
                else np.asarray(_on_device(u, order, jnp))
            )
        if roughness.max() > _ZIGZAG * 2**order:
            self.say(
                "grid",
                f"The grid is too coarse for {name} order in {self.case.species[roughness.argmax()]} at {when}: its "
                f"{name} difference reaches {roughness.max():.2g} of its size. Use more cells, or for fronts and "
                'jumps, space = "finite-volume".',
            )
