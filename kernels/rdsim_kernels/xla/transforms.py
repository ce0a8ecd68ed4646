"""Cosine and Fourier series along one axis of a cell-centred grid, in real arithmetic.

Coefficients are the amplitudes of 1, cos θ, cos 2θ, … (θ from 0 to π) on an axis with walls, and of
1, sin θ, cos θ, sin 2θ, … (θ from 0 to 2π) on a periodic one. Either way, appending zeros refines the grid.
"""

import functools
import hashlib
import time
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from rdsim_kernels import cache

# Up to the first length a transform is a matrix product, and beyond the second an FFT. In between, both are timed.
ALWAYS_DENSE, _NEVER_DENSE = 48, 1024


@functools.lru_cache(maxsize=32)
def _matrices(count: int, periodic: bool) -> dict[str, np.ndarray]:
    modes = Axis(0, count, periodic).modes
    angles = np.outer((np.arange(count) + 0.5) * ((1 + periodic) * np.pi / count), modes)
    is_sine = periodic * (np.arange(count) % 2 == 1)
    basis = np.where(is_sine, np.sin(angles), np.cos(angles))
    slopes = modes * np.where(is_sine, np.cos(angles), -np.sin(angles))
    forward = basis.T / (basis**2).sum(axis=0)[:, None]
    return {
        "forward": forward,
        "inverse": basis,
        "gradient": slopes @ forward,
        "divergence": -(slopes @ forward).T,
        "second": (basis * -(modes**2)) @ forward,
    }


@dataclass(frozen=True)
class Axis:
    """`index` counts from the last axis, which is −1. Derivatives are with respect to θ."""

    index: int
    count: int
    periodic: bool
    dense: bool = False  # Transforms are then matrix products rather than FFTs.

    @property
    def modes(self) -> np.ndarray:
        """The wavenumber of each coefficient."""
        return (np.arange(self.count) + self.periodic) // (1 + self.periodic) * 1.0

    @property
    def span(self) -> float:
        """The range of θ."""
        return (1 + self.periodic) * np.pi

    def along(self, values: Any, like: Array) -> Array:
        """One value per point of this axis, shaped to broadcast with `like`."""
        dtype = jnp.result_type(like.dtype, 1j) if np.iscomplexobj(values) else like.dtype
        shape = [-1 if axis == self.index else 1 for axis in range(-like.ndim, 0)]
        return jnp.asarray(values, dtype).reshape(shape)

    def _multiply(self, name: str, x: Array) -> Array:
        matrix = jnp.asarray(_matrices(self.count, self.periodic)[name], x.dtype)
        if self.index == -1:
            return jnp.matmul(x.reshape(-1, self.count), matrix.T, precision="highest").reshape(x.shape)
        return jnp.moveaxis(jnp.tensordot(matrix, x, (1, self.index), precision="highest"), 0, self.index)

    def _take(self, x: Array, indices: np.ndarray) -> Array:
        return jnp.take(x, indices, axis=self.index, mode="clip")

    def _norms(self) -> np.ndarray:
        alternating = self.periodic & (2 * self.modes == self.count)
        return np.where((self.modes == 0) | alternating, 1, 2) / self.count

    def forward(self, x: Array) -> Array:
        if self.dense:
            return self._multiply("forward", x)
        n, modes = self.count, self.modes
        if self.periodic:
            spectrum = self._take(jnp.fft.rfft(x, axis=self.index), modes.astype(int))
            turn = np.exp(-1j * np.pi * modes / n) * np.where(np.arange(n) % 2, 1j, 1)
        else:
            # Even points, then odd ones backwards: the cosine transform becomes an FFT of the same length.
            folded = self._take(x, np.r_[0:n:2, np.arange(1, n, 2)[::-1]])
            spectrum = self._take(
                jnp.fft.rfft(folded, axis=self.index), np.minimum(modes, n - modes).astype(int)
            )
            turn = np.exp(-0.5j * np.pi * modes / n)
            turn = np.where(modes > n - modes, turn.conj(), turn)
        return (spectrum * self.along(turn * self._norms(), x)).real

    def inverse(self, c: Array) -> Array:
        if self.dense:
            return self._multiply("inverse", c)
        n, c = self.count, c / self.along(self._norms(), c)
        k = np.arange(n // 2 + 1)
        if self.periodic:
            real, imaginary, has_real, turn = 2 * k, 2 * k - 1, 2 * k < n, np.exp(1j * np.pi * k / n)
        else:
            real, imaginary, has_real, turn = k, n - k, k >= 0, np.exp(0.5j * np.pi * k / n)
        spectrum = lax.complex(
            self._take(c, real) * self.along(has_real, c), -self._take(c, imaginary) * self.along(k > 0, c)
        )
        x = jnp.fft.irfft(spectrum * self.along(turn, c), n, axis=self.index)
        return x if self.periodic else self._take(x, np.argsort(np.r_[0:n:2, np.arange(1, n, 2)[::-1]]))

    def _periodic_slope(self, x: Array) -> Array:
        k = np.arange(self.count // 2 + 1)
        factor = self.along(1j * k * (2 * k < self.count), x)
        return jnp.fft.irfft(jnp.fft.rfft(x, axis=self.index) * factor, self.count, axis=self.index)

    def gradient(self, x: Array) -> Array:
        if self.dense:
            return self._multiply("gradient", x)
        if self.periodic:
            return self._periodic_slope(x)
        # At the cell centres, sin kθ = ±cos (n − k)θ with alternating signs.
        sines = self.forward(x) * self.along(-self.modes, x)
        return self.inverse(self._take(sines, -np.arange(self.count) % self.count)) * self._signs(x)

    def divergence(self, flux: Array) -> Array:
        """Minus the transpose of `gradient`: nothing crosses a wall, and the sum is zero."""
        if self.dense:
            return self._multiply("divergence", flux)
        if self.periodic:
            return self._periodic_slope(flux)
        sines = self._take(self.forward(flux * self._signs(flux)), -np.arange(self.count) % self.count)
        return self.inverse(sines * self.along(self.modes, flux))

    def second(self, x: Array) -> Array:
        if self.dense:
            return self._multiply("second", x)
        if self.periodic:
            squares = self.along(np.arange(self.count // 2 + 1) ** 2, x)
            return jnp.fft.irfft(jnp.fft.rfft(x, axis=self.index) * -squares, self.count, axis=self.index)
        return self.inverse(self.forward(x) * self.along(-(self.modes**2), x))

    def _signs(self, like: Array) -> Array:
        return self.along(1 - 2 * (np.arange(self.count) % 2), like)

    def unseen(self, x: Array) -> Array | None:
        """What `second` has and `divergence` of `gradient` lacks: the alternating mode of a periodic axis."""
        if not self.periodic or self.count % 2:
            return None
        amplitude = (x * self._signs(x)).mean(axis=self.index, keepdims=True)
        return -((self.count // 2) ** 2) * amplitude * self._signs(x)

    def resample(self, x: Array, other: "Axis") -> Array:
        """The series through x, truncated or padded, at the other axis's points."""
        widths = [(0, other.count - self.count if axis == self.index else 0, 0) for axis in range(-x.ndim, 0)]
        return other.inverse(lax.pad(self.forward(x), jnp.zeros((), x.dtype), widths))


def _seconds(axis: Axis, sample: Array) -> float:
    run = jax.jit(axis.second)
    times = []
    for _ in range(6):
        start = time.perf_counter()
        run(sample).block_until_ready()
        times.append(time.perf_counter() - start)
    return min(times)


def prefers_dense(axis: Axis, shape: tuple[int, ...], dtype: DTypeLike, device: jax.Device) -> bool:
    """Whether matrix products beat FFTs for this axis, measured once per size, precision and device."""
    if not ALWAYS_DENSE < axis.count <= _NEVER_DENSE or device is None:
        return axis.count <= ALWAYS_DENSE
    identity = (axis, shape, np.dtype(dtype).name, device.device_kind, cache.processor(), jax.__version__)
    key = "transform-" + hashlib.sha256(repr(identity).encode()).hexdigest()[:24]
    dense = cache.recall(key)
    if not isinstance(dense, bool):
        sample = jax.device_put(np.random.default_rng(0).random(shape).astype(dtype), device)
        dense = _seconds(replace(axis, dense=True), sample) < _seconds(replace(axis, dense=False), sample)
        cache.remember(key, dense)
    return dense
