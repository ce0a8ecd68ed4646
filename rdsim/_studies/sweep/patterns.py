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


def dominant_waves(
    fields: np.ndarray, spacing: Sequence[float], periodic: Sequence[bool]
) -> tuple[np.ndarray, ...]:
    """Each field's wavenumber, and the share of the variance near it. Between walls the modes are cosines."""
    modes = np.nan_to_num(fields - np.nanmean(fields, axis=tuple(range(1, fields.ndim)), keepdims=True))
    along = []
    for axis, (count, step, wraps) in enumerate(zip(fields.shape[1:], spacing, periodic, strict=True), 1):
        modes = fft.fft(modes, axis=axis, norm="ortho") if wraps else fft.dct(modes, axis=axis, norm="ortho")
        along.append(
            2 * np.pi * fft.fftfreq(count, step) if wraps else np.pi * np.arange(count) / (count * step)
        )
    k = np.sqrt(reduce(np.add.outer, [k**2 for k in along])).ravel()[1:]
    power = np.abs(modes).reshape(len(fields), -1)[:, 1:] ** 2
    rings = (np.log(k / k.min()) / math.log(_BAND) * 4 + 0.5).astype(int)
    sums = np.zeros((len(fields), rings.max() + 1))
    np.add.at(sums.T, rings, power.T)
    strongest = ndimage.convolve1d(sums, [1, 2, 3, 2, 1], mode="constant").argmax(axis=1)
    near = power * (np.abs(rings - strongest[:, None]) <= 3)
    # A wave that does not fit between the walls leaks to both sides, so the band is centred on it again.
    for _ in range(3):
        peak = (near * k).sum(axis=1, keepdims=True) / near.sum(axis=1, keepdims=True)
        near = power * ((k > peak / _BAND) & (k < peak * _BAND))
    return (near * k).sum(axis=1) / near.sum(axis=1), near.sum(axis=1) / power.sum(axis=1)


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


def describe_patterns(
    fields: np.ndarray, spacing: Sequence[float], periodic: Sequence[bool]
) -> tuple[np.ndarray, ...]:
    """The kind and the wavelength of each of some fields that are not uniform."""
    kept = [axis for axis, count in enumerate(fields.shape[1:]) if count > 1]
    unit = max(spacing[axis] for axis in kept)
    spacing, periodic = [spacing[axis] / unit for axis in kept], [periodic[axis] for axis in kept]
    fields = fields.reshape(len(fields), *(fields.shape[axis + 1] for axis in kept)).astype(float)
    cells = tuple(range(1, fields.ndim))
    fields = fields - np.nanmin(fields, axis=cells, keepdims=True)
    fields /= np.nanmax(fields, axis=cells, keepdims=True)
    k, regularity = dominant_waves(fields, spacing, periodic)
    wavelength, cover = 2 * np.pi / k, (fields > 0.5).sum(axis=cells) / np.isfinite(fields).sum(axis=cells)
    if len(kept) == 1:
        kinds = np.select(
            [cover < 0.25, cover > 0.75, regularity >= _REGULAR], ["spots", "holes", "stripes"], "irregular"
        )
    else:
        kinds = np.array([_kind(*each, spacing) for each in zip(fields, cover, regularity, strict=True)])
    return np.where(wavelength >= _FEWEST_CELLS * min(spacing), kinds, "irregular"), unit * wavelength


def _kind(field: np.ndarray, cover: float, regularity: float, spacing: Sequence[float]) -> str:
    """In two or three dimensions. `cover` is the share of the high phase."""
    high, low, outside = field > 0.5, field <= 0.5, np.isnan(field)
    if _alignment(field, spacing) >= _ALIGNED:
        return "stripes"
    # Only the scarcer phase can be the blobs; a chequerboard counts as spots.
    kind, phase = ("spots", high) if cover <= 0.52 else ("holes", low)
    share = _compact_share(phase, outside, spacing)
    if share >= _MOSTLY:
        return kind
    return "stripes" if share <= 1 - _MOSTLY and regularity >= _REGULAR else "irregular"
