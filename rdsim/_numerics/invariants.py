"""Totals that a system of differential equations conserves."""

import numpy as np

# Singular values below this fraction of the largest are round-off.
RANK_TOLERANCE = 1e-13
# A weight below the first is none, and one within the second of a whole number is that.
_NOISE, _WHOLE = 1e-12, 1e-9


def linear_invariants(rates: np.ndarray) -> np.ndarray:
    """The rows w with w·f = 0 at all of these sampled rates f, [sample, unknown].

    Samples that are not finite are left out. With fewer than two for each unknown, nothing can be concluded.
    """
    rates, unknowns = rates[np.isfinite(rates).all(axis=1)], rates.shape[1]
    if len(rates) < 2 * unknowns:
        return np.zeros((0, unknowns))
    # Each unknown and each sample is scaled, so that neither units nor one huge rate can hide the rest.
    typical = np.median(np.abs(rates), axis=0)
    typical = np.where(typical > 0, typical, np.abs(rates).max(axis=0))
    typical = np.where(typical > 0, typical, 1)
    rates = rates / typical
    _, values, right = np.linalg.svd(
        rates / (1 + np.abs(rates).max(axis=1, keepdims=True)), full_matrices=False
    )
    return _plain(right[values <= RANK_TOLERANCE * values[0]], typical)


def _plain(rows: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The same totals, each with a member of its own, and with weights that are nearly whole numbers made so.

    A weight of 1e-16 on a species of size 1e9 would otherwise shift the total of those of size 1e-9.
    """
    rows, pivots = rows.copy(), []
    for index, row in enumerate(rows):
        pivots.append(pivot := np.abs(row).argmax())
        row /= row[pivot]
        rows -= np.outer(rows[:, pivot] * (np.arange(len(rows)) != index), row)
    rows = np.where(np.abs(rows) < _NOISE, 0, rows) / units[None] * units[pivots, None]
    return np.where((np.abs(rows - rows.round()) < _WHOLE) & (rows.round() != 0), rows.round(), rows)
