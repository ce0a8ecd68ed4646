"""Puts a generated kernel beside XLA, on the device at hand, for agreement and for speed."""

import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rdsim._base import first_contact
from rdsim._base.compiling import STENCILS, Program
from rdsim._problem.model import Parameters
from rdsim._solve.operator.base import Operator
from rdsim._solve.operator.finite_volume import FiniteVolume
from rdsim_kernels.cuda import driver
from rdsim_kernels.cuda.emit import source_for
from rdsim_kernels.cuda.kernel import load
from rdsim_kernels.ir.stages import ErrorNorm, Recurrence

# The trial takes this many stages, so that it times the kernel and not its launch.
_STAGES = 17
# With this weight of a rate in a stage, a rough random state stays finite.
_SMALL_WEIGHT = 1e-9


class Trial(NamedTuple):
    difference: float  # The distance from XLA's result is relative to the largest value.
    agrees: bool
    speed: float  # Speeds are in cells per second.
    xla_speed: float


@partial(Program, for_xla=STENCILS)
def _stages(operator: FiniteVolume, values: Parameters, u: Array, rows: Array, count: Array) -> Array:
    """The state and the rate after a step whose stages weigh every term, each scaled by the step's error."""
    kernel, ones = operator.bind(values, u.dtype).kernel, jnp.ones(len(u), u.dtype)
    f = kernel.rate(u, 0.3)
    norm = ErrorNorm(ones * jnp.nanmax(jnp.abs(f)), ones[0], ones, u.size * ones[0], jnp.inf * ones[0])
    *arrays, error = kernel.recur(u, f, Recurrence(rows, count, jnp.ones(())), norm)
    return jnp.stack([array / jnp.nanmax(jnp.abs(array)) * (1 + jnp.nan_to_num(error)) for array in arrays])


def _measure(
    operator: FiniteVolume, values: Parameters, u: np.ndarray, device: jax.Device
) -> tuple[np.ndarray, float]:
    rows = np.tile(np.array([0.3, 1, 0.3, 0.2, _SMALL_WEIGHT, _SMALL_WEIGHT], u.dtype), (_STAGES, 1))
    rows[0, 1:4] *= _SMALL_WEIGHT  # The first two stages are held as the rate itself.
    rows[1, 3] *= _SMALL_WEIGHT
    rows[-1, 1:] = 1, 0, 0, 1, 0
    state, operator, values = operator.place(device, u, values)  # type: ignore[assignment]
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        result = _stages(operator, values, state, rows, np.int32(_STAGES)).block_until_ready()
        seconds.append(time.perf_counter() - start)
    return np.asarray(result), _STAGES * u[0].size / min(seconds)


def try_backend(operator: FiniteVolume, values: Parameters, dtype: DTypeLike, device: jax.Device) -> Trial:
    """On a random state, where a wrong offset can't hide."""
    u = (
        np.random.default_rng(0)
        .uniform(0.2, 0.8, (len(operator.model.species), *operator.shape))
        .astype(dtype)
    )
    with jax.enable_x64():
        (result, speed), (expected, xla_speed) = (
            _measure(o, values, u, device) for o in (operator, operator.differentiable())
        )
    finite = np.isfinite(expected)
    comparable = finite.any() and np.array_equal(finite, np.isfinite(result))
    difference = (
        np.abs(result - expected)[finite].max() / (np.abs(expected[finite]).max() or 1)
        if comparable
        else np.inf
    )
    return Trial(float(difference), bool(difference < 1000 * np.finfo(dtype).eps), speed, xla_speed)


def load_cuda_kernel(
    operator: Operator, values: Parameters, dtype: DTypeLike, device: jax.Device
) -> FiniteVolume:
    """The operator on the CUDA back end, with its kernel compiled for this device. Raises `Unavailable`."""
    assert isinstance(operator, FiniteVolume)
    card = driver.architecture(device)
    load(*operator.kernel_arguments(values, dtype), card)
    return replace(operator, backend="cuda", library=card)


def _cuda_trial(device: jax.Device, operator: FiniteVolume, values: Parameters, dtype: DTypeLike) -> str:
    trial = try_backend(load_cuda_kernel(operator, values, dtype, device), values, dtype, device)
    if not trial.agrees:
        return f"differs from XLA by {trial.difference:.1e}"
    return f"runs at {trial.speed / trial.xla_speed:.2g} times XLA's speed" * (trial.speed < trial.xla_speed)


def cuda_objection(operator: FiniteVolume, values: Parameters, dtype: DTypeLike, device: jax.Device) -> str:
    """Why the CUDA kernel should not be used here; empty if it should. Parameter values play no part in that."""
    source = source_for(*operator.kernel_arguments(values, dtype))
    return first_contact.objection(source.text, _cuda_trial, device, operator, values, dtype)
