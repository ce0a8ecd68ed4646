"""A case as a pure function of arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rdsim._base.devices import devices
from rdsim._base.errors import ComputationError, InputError, nearest, warn
from rdsim._problem.case import Case, CaseSource, load_case
from rdsim._problem.case.extension import masses
from rdsim._solve.adjoint.kernels import kernels_at, masses_at
from rdsim._solve.adjoint.trajectory import Problem, trajectory
from rdsim._solve.capabilities import one_device, require
from rdsim._solve.equilibria import follow_equilibrium, reference_equilibrium
from rdsim._solve.history import equilibrium_inputs
from rdsim._solve.initial import equilibrium_names, initial_fields, initial_state, typical_parameters
from rdsim._solve.integrator import Integrator, check_solver
from rdsim._solve.integrator.plan import check_rtol, fixed_step
from rdsim._solve.integrator.survey import has_limiter

# Other parameters may take this many times the steps of the trial run.
_HEADROOM = 4
# These steps are added, for a trial run that took hardly any.
_SPARE_STEPS = 64


class Simulator:
    """A simulation that works under `jit`, `vmap`, `grad` and `jvp`. Make one with `rdsim.simulator`.

    It computes in the precision of the state, which by default is JAX's default float.
    `species`, `times` and `parameters` are the case's; `max_steps` is how many steps a derivative can span.
    """

    def __init__(self, case: Case, times: ArrayLike | None = None, max_steps: int | None = None) -> None:
        self.species, self.parameters = case.species, case.values
        self.times = case.times if times is None else np.asarray(times, float)
        if not (
            self.times.ndim == 1 < self.times.size
            and np.isfinite(self.times).all()
            and (np.diff(self.times) > 0).all()
            and self.times[0] == case.times[0]
        ):
            raise InputError(
                f"times: expected two or more increasing times, the first of them {case.times[0]:g}."
            )
        require(case, one_device("a simulator"))
        if max_steps is not None and max_steps < 1:
            raise InputError(f"max_steps: expected a positive number; found {max_steps}.")
        check_solver(case, devices(case.solver.device)[0])
        self._case, self._equilibrium = case, None
        if equilibrium_names(case):
            self._equilibrium = reference_equilibrium(case.model, typical_parameters(case))
        trial = Integrator.start(case, initial_state(case, equilibrium=self._equilibrium))
        # A compiled function can't change its method or grow its memory, so one run settles both. It also gives
        # the warnings of a run.
        try:
            for _ in trial.frames(self.times):
                pass
        except ComputationError as error:
            if fixed_step(case) is None and (max_steps is None or trial.plan.alternatives):
                raise
            warn(f"With the case's own values, the simulation fails and its frames are NaN: {error}")
        steps = trial.statistics["steps"]
        if case.solver.dt is None or case.extended is not None:
            steps = _HEADROOM * steps + _SPARE_STEPS
        else:  # Switches and events cut some steps in two, and how many depends on the parameters.
            uncut = int(np.ceil(np.diff(self.times) / case.solver.dt).sum())
            steps = max(steps, uncut) + (uncut + _SPARE_STEPS) * bool(case.events or "t" in case.inputs)
        self.max_steps = max_steps or steps
        self._capacity = 0 if trial.past is None else _HEADROOM * trial.past.capacity
        # Other parameters may make a drift strong. Taxis seldom gets so far, and the limiter would slow it down.
        drifts = has_limiter(case) and any(
            part.drift for part in case.model.dependencies(case.values).transport
        )
        plan = trial.plan.specialised._replace(alternatives=(), limited=trial.plan.limited or drifts)
        with jax.enable_x64():
            self._operator = plan.operator(case, trial.device)
        self._settings = plan.settings(case)

    def _checked(self, parameters: Mapping[str, Any] | None) -> dict[str, Array]:
        for name, value in (parameters or {}).items():
            if name not in self.parameters:
                raise InputError(
                    f"parameters: '{name}' is not a number or a map in the case. {nearest(name, self.parameters)}"
                )
            if jnp.shape(value) != np.shape(self.parameters[name]):
                raise InputError(
                    f"parameters: '{name}' has shape {jnp.shape(value)}, but {np.shape(self.parameters[name])} in the "
                    "case. For a map, give the case an array; for a batch, use jax.vmap."
                )
            if self._case.fields("delay") and any(
                name in node.names
                for event in self._case.events
                for node in (*event.at, event.period)
                if node
            ):
                raise InputError(
                    f"parameters: with delays, the time of an event cannot vary, and '{name}' sets one."
                )
            if name in self._case.domain.mask_parameters:
                raise InputError(
                    f"parameters: the mask depends on '{name}', so each value needs its own simulator."
                )
        return {
            name: jnp.asarray(value, jnp.result_type(value, 1.0)) * 1.0
            for name, value in (parameters or {}).items()
        }

    def _as_state(self, state: Any) -> Array:
        state, shape = jnp.asarray(state), (len(self.species), *self._case.domain.shape)
        if state.shape != shape or state.dtype not in (jnp.float32, jnp.float64):
            raise InputError(
                f"state: expected floats of shape {shape}; found {state.dtype} of shape {state.shape}."
            )
        mask = self._case.mask
        if mask is None:
            return state
        inside = state.reshape(len(state), -1)[:, mask.argmax()]
        return self._case.domain.with_rim(jnp.where(mask[None], state, inside.reshape(-1, *[1] * mask.ndim)))  # type: ignore[no-any-return]

    def _with_kernels(self, given: dict[str, Any]) -> dict[str, Any]:
        """The parameters, with the maps carried over to any cut cells, and the kernels that follow from them."""
        maps = {name: self._case.domain.with_rim(value) for name, value in given.items() if value.ndim}
        return {**given, **maps, **kernels_at(self._case, given)}

    def _equilibrium_at(self, given: dict[str, Array]) -> Array:
        case, inside = self._case, ... if self._case.mask is None else self._case.mask
        moved = {name: value[inside].mean() if value.ndim else value for name, value in given.items()}
        model, values = case.model, typical_parameters(case)
        if case.extended is not None:
            model, values = (
                case.extended.uniform(),
                values | masses(case.extended, case.domain, case.parameters),
            )
            moved |= masses_at(case, given)
        return follow_equilibrium(model, self._equilibrium, values, moved)  # type: ignore[no-any-return]

    def initial(self, parameters: Mapping[str, Any] | None = None) -> Array:
        """The case's initial state `[species, *cells]`. It follows the parameters, through NAME_eq too."""
        case, given = self._case, self._checked(parameters)
        values = {**case.values, **given}
        if self._equilibrium is not None:
            named = {
                f"{name}_eq": value
                for name, value in zip(case.species, self._equilibrium_at(given), strict=True)
            }
            values |= {name: named[name] for name in equilibrium_names(case)}
        dtype = jnp.result_type(*given.values()) if given else jnp.result_type(float)
        return jnp.stack(initial_fields(case, values, jnp)).astype(
            jnp.float32 if case.solver.dtype == "float32" else dtype
        )

    def rate(self, state: Any, t: ArrayLike = 0.0, parameters: Mapping[str, Any] | None = None) -> Array:
        """du/dt, `[species, *cells]`. It leaves out any noise, and takes the past to have been like the present."""
        state, values = (
            self._as_state(state),
            {**self.parameters, **self._with_kernels(self._checked(parameters))},
        )
        return self._operator.differentiable().bind(values, state.dtype).rate(state, t)

    def __call__(self, parameters: Mapping[str, Any] | None = None, initial: Any = None) -> Array:
        """The frames `[time, species, *cells]`, with these parameters and this initial state replaced.

        Cells outside a mask are zero. From a failure on, frames are NaN, and so are all derivatives. Taking
        ten times `max_steps` counts as a failure.
        """
        given = self._checked(parameters)
        state = self._as_state(self.initial(given) if initial is None else initial)
        if self._settings.dt is None:
            check_rtol(
                self._settings.rtol, state.dtype, ", or compute in float64, inside `with jax.enable_x64():`"
            )
        # Fresh copies: JAX remembers how it converted an array, even after `enable_x64` has changed.
        floats = jax.tree.map(
            lambda value: np.array(value, jnp.result_type(float)),
            (self.parameters, self._settings, self.times),
        )
        problem = Problem._make((self._operator, *floats, 10 * self.max_steps))
        inputs = self._with_kernels(given)
        if self._equilibrium is not None and self._capacity:
            inputs |= equilibrium_inputs(self._case, self._equilibrium_at(given))
        frames = trajectory((self.max_steps, self._capacity), problem, inputs, state)
        return frames if self._case.mask is None else jnp.where(self._case.mask[None, None], frames, 0)


def simulator(
    case: CaseSource,
    *,
    overrides: Mapping[str, Any] | None = None,
    times: ArrayLike | None = None,
    max_steps: int | None = None,
) -> Simulator:
    """Makes a case into a JAX function from parameters and an initial state to frames.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.
        times: The times of the frames, in place of the case's.
        max_steps: How many steps a derivative can span; by default, four times those of one trial run. The memory of a
            gradient grows with its square root.

    Returns:
        A `Simulator`, which works under `jit`, `vmap`, `grad` and `jvp`.

    Example:
        >>> import jax
        >>> case = rdsim.Case(equations={"u": "-k*u"}, parameters={"k": 1}, initial={"u": 1}, time={"end": 1})
        >>> simulate = rdsim.simulator(case)
        >>> round(float(jax.grad(lambda k: simulate({"k": k})[-1, 0])(1.0)), 3)
        -0.368
    """
    return Simulator(load_case(case, overrides), times, max_steps)
