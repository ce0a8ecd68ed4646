"""Stages on the CUDA back end."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike, DTypeLike

from rdsim_kernels.cuda import driver
from rdsim_kernels.cuda.emit import source_for
from rdsim_kernels.ir.stages import ErrorNorm, Recurrence, Stages, StepResult
from rdsim_kernels.ir.stencil import Stencil, Values
from rdsim_kernels.ir.turns import GPU_TURNS, in_turns


def load(stencil: Stencil, values: Values, dtype: DTypeLike, card: str) -> None:
    """Must come before a program with this kernel runs. Raises `Unavailable`."""
    source = source_for(stencil, values, dtype)
    driver.load(source.text, card, source.tiling.blocks, source.tiling.threads)


def _launch(chosen: int, sizes: Sequence[int], in_place: bool, operands: Sequence[Array]) -> list[Array]:
    """Arrays are [members or 1, values]. With `in_place`, the first result overwrites the last operand."""

    @custom_vmap
    def call(*operands: Array) -> list[Array]:
        members, last = max(map(len, operands)), operands[-1]
        last = jnp.broadcast_to(last, (members, last.shape[1]))
        results = [jax.ShapeDtypeStruct((members, size), last.dtype) for size in sizes]
        aliases = {len(operands) - 1: 0} if in_place else {}
        launch = jax.ffi.ffi_call(driver.TARGET, results, input_output_aliases=aliases)
        return list(launch(*operands[:-1], last, kernel=np.int64(chosen)))

    @call.def_vmap
    def in_one_launch(count: int, batched: list[bool], *operands: Array) -> tuple[list[Array], list[bool]]:
        members = max(array.shape[-2] for array in operands)
        merged = [
            jnp.broadcast_to(array, (count, members, array.shape[-1])).reshape(count * members, -1)
            if own or len(array) > 1
            else array
            for array, own in zip(operands, batched, strict=True)
        ]
        return [result.reshape(count, members, -1) for result in call(*merged)], [True] * len(sizes)

    return call(*operands)  # type: ignore[no-any-return]


class CudaKernel(Stages):
    """Not differentiable: JAX refuses to differentiate a foreign call, so no gradient is silently zero."""

    turns = GPU_TURNS

    def __init__(
        self, stencil: Stencil, values: Values, weights: Sequence[Any], dtype: DTypeLike, card: str
    ) -> None:
        source = source_for(stencil, values, dtype)
        self._key, self._blocks = driver.module_key(source.text, card), source.tiling.blocks
        self._inputs, self._dtype = source.inputs(values, weights, dtype), dtype

    def _call(self, kernel: str, *arguments: Any) -> list[Array]:
        """The first result is shaped as the last argument."""
        operands = [jnp.asarray(array, self._dtype).reshape(1, -1) for array in (*self._inputs, *arguments)]
        sizes = [operands[-1].size, *[2 * self._blocks] * (kernel == "closing")]
        first, *rest = _launch(self._key + driver.KERNELS.index(kernel), sizes, kernel == "stage", operands)
        return [first.reshape(arguments[-1].shape), *rest]

    def rate(self, u: Array, t: ArrayLike) -> Array:
        return self._call("alone", [t, 1, 0, 0, 1, 0], u)[0]

    def euler_step(self, u: Array, t: Array, step: Array) -> Array:
        return self._call("alone", [t, 1, 1, 0, step, 0], u)[0]

    def last_stages(self, u: Array, f: Array, recurrence: Recurrence) -> tuple[Array, Array]:
        """Spare stages come first, while both arrays still hold f. They return at once, so all turns can be long."""

        def turn(first: Array, length: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            for offset in range(length):
                pair = self._call("stage", recurrence.rows, first, offset, u, f, *pair)[0], pair[0]
            return pair

        return in_turns(jnp.asarray(recurrence.length - 1), self.turns[:1], turn, (f, f))

    def recur(self, u: Array, f: Array, recurrence: Recurrence, error_norm: ErrorNorm) -> StepResult:
        z, weight = self.last_stages(u, f, recurrence)[0], recurrence.estimate_weight
        row: list[Any] = [
            recurrence.rows[recurrence.length - 1, 0],
            1,
            weight * recurrence.step / 2,
            weight,
            error_norm.rtol,
        ]
        rate, parts = self._call("closing", jnp.hstack([*row, error_norm.atol, error_norm.positive]), u, f, z)
        squares, undershoots = parts.reshape(2, -1)
        error = jnp.maximum(jnp.sqrt(squares.sum() / error_norm.size), undershoots.max())
        accepted = error <= error_norm.threshold
        return StepResult(jnp.where(accepted, u + z, u), jnp.where(accepted, rate, f), error)
