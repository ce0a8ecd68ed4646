"""Loops whose length is only known at run time, with several passes in each turn."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax import Array, lax
from jax.custom_batching import custom_vmap

# With two passes in a turn, XLA swaps buffers where it would otherwise copy them.
CPU_TURNS = (2,)
# On a GPU the host waits for the device at every turn. The short turns spare a step most of its spare passes.
GPU_TURNS = (16, 4)

Carry = TypeVar("Carry")


@custom_vmap
def _most_in_batch(count: Array) -> Array:
    """If all members take equally many turns, `vmap` need not choose between old and new states after each."""
    return count


@_most_in_batch.def_vmap
def _(size: int, batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return _most_in_batch(counts.max(axis=0) if batched[0] else counts), False


def in_turns(
    count: Any, lengths: Sequence[int], turn: Callable[[Array, int, Carry], Carry], carry: Carry
) -> Carry:
    """Takes `count` passes, in turns of these lengths. `turn` is given its first index and its length.

    Spare passes fill up the turns. They come first, have negative indices, and must change nothing.
    """
    most = count if lengths == CPU_TURNS else _most_in_batch(lax.stop_gradient(count))
    left = most + -most % lengths[-1]
    for length in lengths:

        def one(number: Array, carry: Carry, length: int = length, first: Array = count - left) -> Carry:
            return turn(first + number * length, length, carry)

        carry, left = lax.fori_loop(0, left // length, one, carry), left % length
    return carry
