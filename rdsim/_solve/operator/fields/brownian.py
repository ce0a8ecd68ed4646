"""Brownian paths, one for each noise and cell, as a pure function of the seed and the time.

Time is cut into equal steps. Each number is a hash of the seed, the step and the cell, so nothing depends on the order
in which they are asked for. Within a step, the path is filled in by Brownian bridges over halves, quarters and so on.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

# These are the constants of Threefry-2x32 with 20 rounds, the hash behind `jax.random`.
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA)
# Bridges end at this fraction of a step, where the number of a half still fits in 32 bits.
FINEST = 2.0**-30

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


def _normals(key: Words, count: int, dtype: DTypeLike) -> Array:
    """Each hash gives two, of 32 bits each, which reach beyond six standard deviations."""
    cells = jnp.arange(-(-count // 2), dtype=jnp.uint32)
    words = jnp.concatenate(threefry(key, (cells, jnp.zeros_like(cells))))[:count]
    uniform = (lax.bitcast_convert_type(words, jnp.int32).astype(dtype) + 0.5) * 2.0**-31
    inside = 1 - float(jnp.finfo(dtype).epsneg)  # In float32 the ends would round to one.
    return math.sqrt(2) * lax.erf_inv(jnp.clip(uniform, -inside, inside))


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

    def draw(number: Array) -> Array:
        return _normals(threefry(key, (number, jnp.uint32(0))), math.prod(shape), dtype).reshape(shape)

    def position(fraction: Array, whole: Array) -> Array:
        def between(bridge: _Bridge) -> Array:
            return jnp.minimum(fraction - bridge.low, bridge.low + bridge.width - fraction) > slack

        def halve(bridge: _Bridge) -> _Bridge:
            half = bridge.width / 2
            middle = (bridge.at_low + bridge.at_high) / 2 + jnp.sqrt(half / 2).astype(dtype) * draw(
                bridge.number
            )
            later = fraction > bridge.low + half
            ends = jnp.where(later, middle, bridge.at_low), jnp.where(later, bridge.at_high, middle)
            return _Bridge(bridge.low + later * half, half, 2 * bridge.number + later, *ends)

        last = lax.while_loop(
            between, halve, _Bridge(0 * fraction, 0 * fraction + 1, jnp.uint32(1), 0 * whole, whole)
        )
        return jnp.where(fraction > last.low + last.width / 2, last.at_high, last.at_low)

    def part(whole: Array) -> Array:
        return jnp.diff(lax.map(lambda fraction: position(fraction, whole), jnp.stack([start, end])), axis=0)[
            0
        ]

    return lax.cond((start <= slack) & (end >= 1 - slack), lambda whole: whole, part, draw(jnp.uint32(0)))  # type: ignore[no-any-return]
