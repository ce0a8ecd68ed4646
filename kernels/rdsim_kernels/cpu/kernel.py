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
from jax.typing import ArrayLike, DTypeLike

from rdsim_kernels.cpu.library import Bound, load
from rdsim_kernels.ir.stages import ErrorNorm, Pullback, Recurrence, Stages, StepResult, Tableau
from rdsim_kernels.ir.stencil import INSIDE, Stencil, Values, count_key

# With fewer cells than this for each thread, barriers cost more than a thread saves.
_CELLS_PER_THREAD = 4096
# This is about one thread's share of the last-level cache.
_TILE_BYTES = 4 * 2**20
# This must equal the number of slots in row.c.
_SLOTS = 4


def available_threads() -> int:
    """The cores that this process may use: its affinity, within its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        count = min(count, max(1, int(quota) // int(period)))
    return count


def _mixtures(tableau: Tableau, h: Array) -> Array:
    """The `Mixture` of each stage but the last. Rates go into a slot each, and the error estimate into the first."""
    count = len(tableau.rows)
    assert count - 2 <= _SLOTS
    scaled, plain = np.zeros((2, count - 1, 2 * (_SLOTS + 2) + 1))
    for index in range(count - 1):
        places = np.array([*range(index + 1), _SLOTS + 1])
        scaled[index, places] = tableau.rows[index + 1, : index + 2]
        if index < count - 2:
            plain[index, -2:] = 1, index
        else:
            scaled[index, _SLOTS + 2 + places] = tableau.error[:-1]
    return h * scaled + plain


class NativeKernel(Stages):
    """Not differentiable: JAX refuses to differentiate a foreign call, so no gradient is silently zero."""

    def __init__(
        self, stencil: Stencil, values: Values, weights: Sequence[Any], dtype: DTypeLike, threads: int
    ) -> None:
        self._stencil, self._values, self._weights, self._dtype = stencil, values, weights, dtype
        planes = stencil.shape[0] if len(stencil.shape) > 1 else 1
        self._threads = max(1, min(threads, math.prod(stencil.shape) // _CELLS_PER_THREAD, planes // 4))
        self._bound = self._bind(None)

    def _bind(self, chosen: tuple[str, ...] | None) -> Bound:
        library = load(self._stencil, self._values, self._dtype, chosen)
        return Bound(library, self._stencil.shape, self._values, self._weights, self._dtype, self._threads)

    def _plan(self, count: ArrayLike, arrays: int) -> list[Any]:
        """Stages, threads, and the tile: its depth in stages and its width in planes."""
        sizes = self._bound.library.sizes
        row = sizes["N2"] * (arrays * sizes["COMPONENTS"] + sizes["STATICS"]) * np.dtype(self._dtype).itemsize
        own = -(-sizes["N0"] // self._threads)
        # Two stages at a time save a barrier, but the seams of a wide stencil cost more than that.
        depth, band = 2 if sizes["HALO"] <= 2 else 1, own
        if self._stencil.resizable:
            counts = [self._values[count_key(axis)] for axis in range(len(self._stencil.shape))]
            useful = jnp.minimum(math.prod(counts) / _CELLS_PER_THREAD, counts[0] / 4)
            return [count, jnp.clip(useful, 1, self._threads).astype(jnp.int32), depth, sizes["N0"]]
        if own * sizes["N1"] * row > _TILE_BYTES:
            band = max(_TILE_BYTES // (sizes["BOX_ROWS"] * row), 8)
            # Seams between threads grow with the depth, and rows can't lean further than once round.
            lean = min(band, own // 6, 32, sizes["N1"] if sizes["N1"] > 1 else band)
            depth = max(lean // sizes["HALO"], 2)
        return [count, self._threads, depth, band]

    def rate(self, u: Array, t: ArrayLike) -> Array:
        return self._bound.call("rate", [u.shape], self._plan(1, 2), [t, 0, 0, 0, 1, 0], u)[0]

    def euler(self, u: Array, t: Array, step: Array, count: Array) -> Array:
        return self._bound.call("euler", [u.shape], self._plan(count, 2), [t, step], u, work_arrays=1)[0]

    def last_stages(self, u: Array, f: Array, recurrence: Recurrence) -> tuple[Array, Array]:
        plan = self._plan(recurrence.length - 1, 4)
        z, before = self._bound.call("stages", [u.shape] * 2, plan, recurrence.rows, u, f)
        return z, jnp.where(recurrence.length > 2, before, f)

    def _step(
        self,
        u: Array,
        f: Array,
        rows: Array,
        count: ArrayLike,
        error_norm: ErrorNorm,
        estimate: Sequence[Any],
        *mixtures: Array,
    ) -> StepResult:
        """`estimate` has the weights of an `ErrorNorm` in row.c."""
        numbers = jnp.hstack(
            [
                error_norm.rtol,
                error_norm.size,
                error_norm.threshold,
                *estimate,
                error_norm.atol,
                error_norm.positive,
            ]
        )
        arrays, work = (rows, u, f, numbers, *mixtures), 2 + _SLOTS * len(mixtures)
        plan, shapes = self._plan(count, 2 + work), [u.shape, u.shape, ()]
        return StepResult(
            *self._bound.call(
                "recur", shapes, plan, *arrays, work_arrays=work, input_output_aliases={5: 1, 6: 2}
            )
        )

    def recur(self, u: Array, f: Array, recurrence: Recurrence, error_norm: ErrorNorm) -> StepResult:
        weight = recurrence.estimate_weight
        half = 0.5 * weight * recurrence.step
        return self._step(u, f, recurrence.rows, recurrence.length, error_norm, [half, half, -weight])

    def runge_kutta(
        self, u: Array, f: Array, t: Array, step: Array, tableau: Tableau, error_norm: ErrorNorm
    ) -> StepResult:
        rows = jnp.tile(jnp.array([0, 1, 0, 0, 1, 0], t.dtype), (len(tableau.rows), 1))
        rows = rows.at[:, 0].set(t + step * tableau.rows.sum(axis=1)).at[0, 1].set(step * tableau.rows[0, 0])
        estimate = [1, step * tableau.error[-1], 0]
        return self._step(u, f, rows, len(rows), error_norm, estimate, _mixtures(tableau, step))

    def largest_jacobian_entries(self, u: Array, t: ArrayLike) -> Array | None:
        return (
            self._bound.survey(1 if self._stencil.resizable else self._threads, t, u)
            if self._bound.library.sizes["JACOBIAN_ENTRIES"]
            else None
        )

    def measure(self, u: Array, fewest: int = 0) -> Array:
        """Each component's least and greatest value, and its largest second difference along axes of `fewest` cells.

        Only a resizable kernel has this and `keep`.
        """
        return self._bound.measure(fewest, u, *([self._values[INSIDE]] if INSIDE in self._values else []))

    def keep(self, frames: Array, index: Array, u: Array) -> Array:
        """A flat buffer of frames with no spare cells, with u as the one of this number."""
        return self._bound.keep(index, u, frames)

    def pullback(self, names: Sequence[str]) -> Pullback | None:
        if len(self._stencil.stencil_weights) > 1:
            return None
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
            gradients = adjoint.call("pull", [shape], [count, self._threads], *arrays, cotangent)[0]
            pairs = zip(names, gradients[len(u) :], strict=True)
            inputs = {name: cells if jnp.ndim(self._values[name]) else cells.sum() for name, cells in pairs}
            return inputs, gradients[: len(u)]

        return pull
