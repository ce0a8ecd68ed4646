"""Brownian paths, one for each noise and cell, as a pure function of the seed and the time.

Time is cut into equal steps. Each number is a hash of the seed, the step and the cell, so nothing depends on the order
in which they are asked for. Within a step, the path is filled in by Brownian bridges over halves, quarters and so on.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

# These are the constants of Threefry-2x32 with 20 rounds, the hash behind `jax.random`.
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA)
# Bridges end at this fraction of a step, where the number of a half still fits in 32 bits.
FINEST = 2.0**-30

# This series gives the sine to 1e-13 up to a right angle. Unlike the library's, it is vectorised.
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in reversed(range(9))]

Words = tuple[Any, Any]


def threefry(key: Words, counter: Words) -> Words:
    """JAX's own is a loop on a CPU, which does not fuse and takes three times as long."""
    keys = (*key, key[0] ^ key[1] ^ _PARITY)
    first, second = counter[0] + keys[0], counter[1] + keys[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            first = first + second
            second = ((second << np.uint32(bits)) | (second >> np.uint32(32 - bits))) ^ first
        first, second = first + keys[(group + 1) % 3], second + keys[(group + 2) % 3] + np.uint32(group + 1)
    return first, second


def seed_words(seed: int) -> np.ndarray:
    return np.random.SeedSequence(seed).generate_state(2)


def _hashes(key: Words, shape: tuple[int, ...]) -> Words:
    cells = sum(
        lax.broadcasted_iota(jnp.uint32, shape, axis) * np.uint32(math.prod(shape[axis + 1 :]))
        for axis in range(len(shape))
    )
    return threefry(key, (cells, np.uint32(0)))


def _normals(hashes: Words, dtype: DTypeLike) -> Array:
    """By Box and Muller's method, one from each hash. They reach beyond six standard deviations.

    Using its second number as well would take a reshaping, which XLA does not vectorise.
    """
    first, second = hashes
    angle = lax.bitcast_convert_type(second, jnp.int32).astype(dtype) * (math.pi * 2.0**-32)
    sine = angle * reduce(lambda total, term: total * angle**2 + term, _SINE)
    uniform = ((first >> np.uint32(1)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31
    # XLA vectorises the logarithm in float32 only. One step of Newton's method gives the remaining digits.
    rough = -jnp.log(uniform.astype(jnp.float32)).astype(dtype)
    return jnp.sqrt(2 * jnp.abs(rough + 1 - uniform * jnp.exp(rough))) * sine


class _Bridge(NamedTuple):
    low: Array
    width: Array
    number: Array  # It counts the halves as in a heap, from 1 for the whole step.
    at_low: Array
    at_high: Array


def increments(
    seed: Array, step: Array, start: Array, end: Array, slack: Array, shape: tuple[int, ...], dtype: DTypeLike
) -> Array:
    """The paths' changes between two fractions of the step with this number, for a step of length one."""
    laps = jnp.floor(step / 2.0**32)
    key = threefry((seed[0], seed[1]), ((step - laps * 2.0**32).astype(jnp.uint32), laps.astype(jnp.uint32)))

    def draw(number: Array) -> Words:
        return _hashes(threefry(key, (number, jnp.uint32(0))), shape)

    def position(fraction: Array, whole: Array) -> Array:
        def between(bridge: _Bridge) -> Array:
            return jnp.minimum(fraction - bridge.low, bridge.low + bridge.width - fraction) > slack

        def halve(bridge: _Bridge) -> _Bridge:
            half = bridge.width / 2
            deviation = jnp.sqrt(half / 2).astype(dtype) * _normals(draw(bridge.number), dtype)
            middle = (bridge.at_low + bridge.at_high) / 2 + deviation
            later = fraction > bridge.low + half
            ends = jnp.where(later, middle, bridge.at_low), jnp.where(later, bridge.at_high, middle)
            return _Bridge(bridge.low + later * half, half, 2 * bridge.number + later, *ends)

        last = lax.while_loop(
            between, halve, _Bridge(0 * fraction, 0 * fraction + 1, jnp.uint32(1), 0 * whole, whole)
        )
        return jnp.where(fraction > last.low + last.width / 2, last.at_high, last.at_low)

    def part(hashes: Words) -> Array:
        whole = _normals(hashes, dtype)
        at_start, at_end = lax.map(lambda fraction: position(fraction, whole), jnp.stack([start, end]))
        return at_end - at_start  # type: ignore[no-any-return]

    is_whole = (start <= slack) & (end >= 1 - slack)
    return lax.cond(is_whole, lambda hashes: _normals(hashes, dtype), part, draw(jnp.uint32(0)))  # type: ignore[no-any-return]
