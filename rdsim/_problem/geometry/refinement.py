"""Values given cell by cell, as the same function on a grid whose cells are subdivided."""

import numpy as np


def _series(values: np.ndarray, axis: int, factor: int, periodic: bool) -> np.ndarray:
    """The Fourier series through the values, or between walls the cosine series, at the finer centres."""
    from scipy import fft

    values = np.moveaxis(values, axis, -1)
    count = values.shape[-1]
    if periodic:
        # The first fine centre lies before the first coarse one, by this many coarse cells.
        shift = (1 - 1 / factor) / 2
        spectrum = fft.rfft(values) * np.exp(-2j * np.pi * shift * np.arange(count // 2 + 1) / count)
        if count % 2 == 0:
            spectrum[..., -1] /= 2  # The alternating mode is counted once on the coarse grid, and twice here.
        fine = factor * fft.irfft(spectrum, count * factor)
    else:
        fine = factor * fft.idct(fft.dct(values), n=count * factor)
    return np.moveaxis(fine, -1, axis)


def refined(values: np.ndarray, factor: int, periodic: tuple[bool, ...], smooth: bool) -> np.ndarray:
    """Finite volumes take values as constant in each cell. The other discretisations take them as smooth."""
    for axis, wraps in enumerate(periodic):
        values = _series(values, axis, factor, wraps) if smooth else values.repeat(factor, axis)
    return values
