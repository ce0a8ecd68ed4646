"""The rightmost eigenvalues of a large Jacobian, by Arnoldi's method on (J − σ)⁻¹."""

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from rdsim._studies.continuation.sparse_field import SparseField

# Up to the first number of unknowns, all eigenvalues are computed. Up to the second, that is the last resort.
_DENSE, _STILL_DENSE = 100, 1100
# The sparse solver is asked for at most this many eigenvalues.
MOST = 96
# The scan of k² starts this far below the balance of reactions and diffusion.
_LONGEST_WAVE = 1e-2
# The shift is at least this fraction of the largest entry, which keeps the matrix regular.
_LEAST_SHIFT = 1e-7
# Eigenvalues are this accurate, so that a crossing can be located from them.
_TOLERANCE = 1e-10


def unstable_region(field: SparseField, z: np.ndarray) -> tuple[float, float]:
    """Estimates of the largest growth rate and frequency, from waves on the coefficients of single cells."""
    reaction, diffusion = (np.nan_to_num(part, posinf=0, neginf=0) for part in field.frozen(z))
    chosen = np.argsort(np.trace(reaction, axis1=1, axis2=2))[
        np.linspace(0, len(reaction) - 1, 24).astype(int)
    ]
    reaction, diffusion = reaction[chosen], diffusion[chosen]
    local = np.abs(np.linalg.eigvals(reaction))
    squares = (
        np.append(0, np.geomspace(_LONGEST_WAVE, 1e4, 13))
        * local.max()
        / (np.abs(np.linalg.eigvals(diffusion)).max() or 1)
    )
    values = np.linalg.eigvals(reaction - squares[:, None, None, None] * diffusion)
    lively = values[values.real > -0.5 * np.abs(values.imag)]
    return max(values.real.max(), np.median(local.min(axis=1))), np.abs(lively.imag).max(initial=0)


class Leading:
    """Remembers how many eigenvalues the last point needed."""

    def __init__(self, field: SparseField) -> None:
        self.field, self.count, self.largest = field, 6, 0.0

    def _dense(self, entries: np.ndarray) -> np.ndarray:
        matrix = np.zeros((self.field.size,) * 2)
        matrix[self.field.rows, self.field.columns] = entries
        return np.linalg.eigvals(matrix)

    def __call__(self, z: np.ndarray, entries: np.ndarray, spare: int) -> tuple[np.ndarray, bool]:
        """Eigenvalues, and whether they include all unstable ones and `spare` stable ones.

        Those found fill a disc about σ. It has to hold the part of the right half-plane that `unstable_region` gives.
        """
        field = self.field
        if field.size <= _DENSE:
            return self._dense(entries), True
        rate, frequency = unstable_region(field, z)
        shift = max(1.5 * max(rate, frequency, self.largest), _LEAST_SHIFT * np.abs(entries).max())
        solve = field.solver(entries - shift * (field.rows == field.columns))
        inverse = LinearOperator((field.size,) * 2, solve, dtype=float)
        start = np.random.default_rng(0).normal(size=field.size)
        values = np.zeros(0, complex)
        while True:
            vectors = min(max(3 * self.count, 40), field.size - 1)
            try:
                found = eigs(
                    inverse,
                    self.count,
                    v0=start,
                    ncv=vectors,
                    tol=_TOLERANCE,
                    maxiter=60,
                    return_eigenvectors=False,
                )
                values = shift + 1 / found
                radii, needed = np.abs(values - shift), np.hypot(shift, frequency)
                if radii.max() >= needed and (values.real < 0).sum() >= spare:
                    self.count = max(6, min(self.count, (radii < needed).sum() + spare + 3))
                    self.largest = max(values.real.max(), 0)
                    return values, True
            except ArpackError:
                pass
            if self.count >= min(MOST, field.size // 8):
                return (self._dense(entries), True) if field.size <= _STILL_DENSE else (values, False)
            self.count = min(2 * self.count, MOST)
