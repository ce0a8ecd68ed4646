"""Stages on the native back end."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsim_kernels.native.library import Bound, load
from rdsim_kernels.stages import Gauge, Pullback, Recurrence, Settled, Stages
from rdsim_kernels.stencil import Stencil, Values

_CELLS_PER_THREAD = 4096  # below this, barriers cost more than a thread saves
_TILE_BYTES = 4 * 2**20  # a thread's share of the last-level cache


def available_threads() -> int:
    """The cores that this process may use: its affinity, within its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        count = min(count, max(1, int(quota) // int(period)))
    return count


class NativeKernel(Stages):
    """Not differentiable: JAX refuses to differentiate a foreign call, so no gradient is silently zero."""

    def __init__(
        self, stencil: Stencil, values: Values, weights: Sequence[Any], dtype: Any, threads: int
    ) -> None:
        self._stencil, self._values, self._weights, self._dtype = stencil, values, weights, dtype
        self._bound = self._bind(None)
        planes = self._bound.library.sizes["N0"]
        self._threads = max(1, min(threads, math.prod(stencil.shape) // _CELLS_PER_THREAD, planes // 4))

    def _bind(self, chosen: tuple[str, ...] | None) -> Bound:
        library = load(self._stencil, self._values, self._dtype, chosen)
        return Bound(library, self._stencil.shape, self._values, self._weights, self._dtype)

    def _plan(self, count: Any, arrays: int) -> list[Any]:
        """Stages, threads, and the tile: its depth in stages and its width in planes."""
        sizes = self._bound.library.sizes
        row = sizes["N2"] * (arrays * sizes["COMPONENTS"] + sizes["STATICS"]) * np.dtype(self._dtype).itemsize
        own = -(-sizes["N0"] // self._threads)
        depth, band = 2, own
        if own * sizes["N1"] * row > _TILE_BYTES:
            band = max(_TILE_BYTES // (sizes["BOX_ROWS"] * row), 8)
            # Seams between threads grow with the depth, and rows can't lean further than once round.
            depth = max(min(band, own // 6, 32, sizes["N1"] if sizes["N1"] > 1 else band), 2)
        return [count, self._threads, depth, band]

    def rate(self, u: Array, t: Any) -> Array:
        return self._bound.call("rate", [u.shape], self._plan(1, 2), [t, 0, 0, 0, 1, 0], u)[0]

    def euler(self, u: Array, t: Array, step: Array, count: Array) -> Array:
        return self._bound.call("euler", [u.shape], self._plan(count, 2), [t, step], u, work_arrays=1)[0]

    def last_stages(self, u: Array, f: Array, recurrence: Recurrence) -> tuple[Array, Array]:
        plan = self._plan(recurrence.length - 1, 4)
        z, before = self._bound.call("stages", [u.shape] * 2, plan, recurrence.rows, u, f)
        return z, jnp.where(recurrence.length > 2, before, f)

    def recur(self, u: Array, f: Array, recurrence: Recurrence, gauge: Gauge) -> Settled:
        numbers = gauge.rtol, recurrence.step, recurrence.estimate_weight, gauge.size, gauge.threshold
        arrays = recurrence.rows, u, f, jnp.hstack([*numbers, gauge.atol, gauge.positive])
        plan, shapes = self._plan(recurrence.length, 4), [u.shape, u.shape, ()]
        return Settled(
            *self._bound.call(
                "recur", shapes, plan, *arrays, work_arrays=2, input_output_aliases={5: 1, 6: 2}
            )
        )

    def pullback(self, names: Sequence[str]) -> Pullback:
        adjoint = self._bind(tuple(names))

        def pull(
            u: Array, t: Array, recurrence: Recurrence, cotangent: Array
        ) -> tuple[dict[str, Array], Array]:
            f, count = self.rate(u, t), recurrence.length - 1
            arrays = (
                recurrence.rows.at[count, 0].set(t.astype(u.dtype)),
                u,
                f,
                *self.last_stages(u, f, recurrence),
            )
            shape = (len(u) + len(names), *u.shape[1:])
            slopes = adjoint.call("pull", [shape], [count, self._threads], *arrays, cotangent)[0]
            pairs = zip(names, slopes[len(u) :], strict=True)
            inputs = {name: cells if jnp.ndim(self._values[name]) else cells.sum() for name, cells in pairs}
            return inputs, slopes[: len(u)]

        return pull
