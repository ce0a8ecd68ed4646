"""Puts a generated kernel beside XLA, on the device at hand, for agreement and for speed."""

import hashlib
import time
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rdsim._problem.model import Parameters
from rdsim._solve.operator.finite_volume import FiniteVolume
from rdsim_kernels import cache
from rdsim_kernels.ir.stages import Recurrence

# The trial takes this many stages, so that it times the kernel and not its launch.
_STAGES = 16
# With this weight of a stage in the state, a rough random state stays finite.
_SMALL_SIGMA = 1e-9


class Trial(NamedTuple):
    difference: float  # The distance from XLA's result is relative to the largest value.
    agrees: bool
    speed: float  # Speeds are in cells per second.
    xla_speed: float


@jax.jit
def _stages(operator: FiniteVolume, values: Parameters, u: Array, rows: Array) -> Array:
    """An increment that, like a real stage, weighs every term."""
    kernel = operator.bind(values, u.dtype).kernel
    return kernel.last_stages(u, kernel.rate(u, 0.3), Recurrence(rows, jnp.int32(_STAGES), jnp.ones(())))[0]


def _measure(
    operator: FiniteVolume, values: Parameters, u: np.ndarray, device: jax.Device
) -> tuple[np.ndarray, float]:
    rows = np.tile(np.array([0.3, _SMALL_SIGMA, 0.3, 0.2, 0.4, 0.1], u.dtype), (_STAGES, 1))
    state, operator, values = operator.place(device, u, values)  # type: ignore[assignment]
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        result = _stages(operator, values, state, rows).block_until_ready()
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


def pallas_objection(operator: FiniteVolume, values: Parameters, dtype: DTypeLike, device: jax.Device) -> str:
    """Why the Pallas kernel should not be used here; empty if it should. The verdict is cached."""
    candidate = replace(operator, backend="pallas")
    try:
        with jax.enable_x64():
            state = jax.ShapeDtypeStruct((len(operator.model.species), *operator.shape), dtype)
            program = _stages.trace(candidate, values, state, jax.ShapeDtypeStruct((_STAGES, 6), dtype)).jaxpr
        identity = f"{program} {device.device_kind} {device.client.platform_version} {jax.__version__}"
        key = "pallas-" + hashlib.sha256(identity.encode()).hexdigest()[:24]
        if isinstance(verdict := cache.recall(key), str):
            return verdict
        trial = try_backend(candidate, values, dtype, device)
    except Exception as error:  # Unproven on hardware: whatever goes wrong is reported, and XLA takes over.
        return f"could not be run ({type(error).__name__}: {error!s:.200})"
    verdict = ""
    if not trial.agrees:
        verdict = f"differs from XLA by {trial.difference:.1e}"
    elif trial.speed < trial.xla_speed:
        verdict = f"runs at {trial.speed / trial.xla_speed:.2g} times XLA's speed"
    cache.remember(key, verdict)
    return verdict
