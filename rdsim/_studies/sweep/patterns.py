"""The dominant wavelength and the kind of one spatial pattern. NaN marks cells outside a mask."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import fft, ndimage

from rdsim._base.floats import TINY

# Wavenumbers within this factor of the dominant one count as its own band.
_BAND = 1.25
# A pattern is regular if that band holds this fraction of the variance.
_REGULAR = 0.55
# It is striped if this fraction of the squared gradient lies along one direction.
_ALIGNED = 0.9
_COMPACT = {2: 2.5, 3: 3.5}  # A round blob is at most this many times the largest ball inside it.
_MOSTLY = 2 / 3
# A pattern with fewer cells per wavelength than this is not resolved.
_FEWEST_CELLS = 3


def dominant_wave(
    field: np.ndarray, spacing: Sequence[float], periodic: Sequence[bool]
) -> tuple[float, float]:
    """The wavenumber, and the share of the variance near it. Between walls the modes are cosines."""
    modes = np.nan_to_num(field - np.nanmean(field))
    along = []
    for axis, (count, step, wraps) in enumerate(zip(field.shape, spacing, periodic, strict=True)):
        modes = fft.fft(modes, axis=axis, norm="ortho") if wraps else fft.dct(modes, axis=axis, norm="ortho")
        along.append(
            2 * np.pi * fft.fftfreq(count, step) if wraps else np.pi * np.arange(count) / (count * step)
        )
    k, power = (
        np.sqrt(reduce(np.add.outer, [k**2 for k in along])).ravel()[1:],
        np.abs(modes).ravel()[1:] ** 2,
    )
    rings = (np.log(k / k.min()) / math.log(_BAND) * 4 + 0.5).astype(int)
    sums = np.convolve(np.bincount(rings, power), [1, 2, 3, 2, 1])[2:-2]
    distance = np.abs(rings - sums.argmax())
    peak = np.average(k, weights=power * (distance <= 3))
    for _ in range(
        3
    ):  # A wave that does not fit between the walls leaks to both sides: centre the band on it.
        near = power * ((k > peak / _BAND) & (k < peak * _BAND))
        peak = np.average(k, weights=near)
    return float(peak), float(near.sum() / power.sum())


def _compact_share(phase: np.ndarray, outside: np.ndarray, spacing: Sequence[float]) -> float:
    """How much of a phase lies in round blobs. Walls cut blobs, and do not count as their edge."""
    labels, count = ndimage.label(phase)
    radii = np.zeros(count + 1)
    np.maximum.at(radii, labels.ravel(), ndimage.distance_transform_edt(phase | outside, spacing).ravel())
    balls = np.pi * radii[1:] ** 2 if phase.ndim == 2 else 4 / 3 * np.pi * radii[1:] ** 3
    cells = np.bincount(labels.ravel())[1:]
    compact = cells * math.prod(spacing) <= _COMPACT[phase.ndim] * balls
    return float(cells[compact].sum() / cells.sum())


def _alignment(field: np.ndarray, spacing: Sequence[float]) -> float:
    slopes = np.nan_to_num(np.reshape(np.gradient(field, *spacing), (field.ndim, -1)))
    strengths = np.linalg.eigvalsh(np.einsum("ic,jc->ij", slopes, slopes))
    return float(strengths[-1] / max(strengths.sum(), TINY))


def describe_pattern(
    field: np.ndarray, spacing: Sequence[float], periodic: Sequence[bool]
) -> tuple[str, float]:
    """The kind and the wavelength of a field that is not uniform."""
    kept = [axis for axis, count in enumerate(field.shape) if count > 1]
    unit = max(spacing[axis] for axis in kept)
    spacing, periodic = [spacing[axis] / unit for axis in kept], [periodic[axis] for axis in kept]
    field = field.squeeze().astype(float)
    field = (field - np.nanmin(field)) / (np.nanmax(field) - np.nanmin(field))
    k, regularity = dominant_wave(field, spacing, periodic)
    wavelength = 2 * np.pi / k
    resolved = wavelength >= _FEWEST_CELLS * min(spacing)
    return _kind(field, spacing, regularity) if resolved else "irregular", unit * wavelength


def _kind(field: np.ndarray, spacing: Sequence[float], regularity: float) -> str:
    high, low, outside = field > 0.5, field <= 0.5, np.isnan(field)
    cover = high.sum() / (high.sum() + low.sum())
    if field.ndim == 1:
        if not 0.25 <= cover <= 0.75:
            return "spots" if cover < 0.5 else "holes"
        return "stripes" if regularity >= _REGULAR else "irregular"
    if _alignment(field, spacing) >= _ALIGNED:
        return "stripes"
    # Only the scarcer phase can be the blobs; a chequerboard counts as spots.
    kind, phase = ("spots", high) if cover <= 0.52 else ("holes", low)
    share = _compact_share(phase, outside, spacing)
    if share >= _MOSTLY:
        return kind
    return "stripes" if share <= 1 - _MOSTLY and regularity >= _REGULAR else "irregular"
