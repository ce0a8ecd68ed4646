"""Dispersion relations of any number of species, for a batch of states."""

from functools import cached_property

import numpy as np

# Growth rates below this fraction of the kinetics' fastest rate count as zero.
ROUNDING = 2e-14
_GOLDEN = (np.sqrt(5) - 1) / 2
# Below these fractions of the largest, a difference, a negative value and an eigenvalue are round-off.
_EQUAL, _NEGATIVE, _ZERO = 1e-14, 1e-12, 1e-13
# This keeps the matrix regular where there are no kinetics.
_LEAST_OFFSET = 1e-200
# Drifts below this fraction of the fastest do not widen the scan.
_SLOWEST = 1e-3
# Growth within this fraction of its peak at the end of the scan has no peak.
_LEVEL = 1e-7


def leading_eigenvalue(matrices: np.ndarray) -> np.ndarray:
    """The eigenvalue of largest real part of each matrix [..., n, n]."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0] + 0j
    if matrices.shape[-1] == 2:
        (a, b), (c, d) = np.moveaxis(matrices, (-2, -1), (0, 1))
        half, root = (a + d) / 2, np.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
        # Where half + root cancels, the product of the two eigenvalues gives it in full.
        cancels = np.abs(half + root) < 0.5 * np.abs(half - root)
        return np.where(cancels, (a * d - b * c) / np.where(cancels, half - root, 1), half + root)
    values = np.linalg.eigvals(matrices)
    return np.take_along_axis(values, values.real.argmax(axis=-1)[..., None], -1)[..., 0] + 0j


def _extent(sizes: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest of each row, leaving out what is zero but for rounding. NaN if all are."""
    greatest = np.fmax.reduce(np.where(sizes > 0, sizes, np.nan), axis=1, initial=np.nan)
    kept = np.where(sizes > floor * greatest[:, None], sizes, np.nan)
    return np.fmin.reduce(kept, axis=1, initial=np.nan), greatest


def directions(axes: int) -> np.ndarray:
    """Unit vectors [direction, axis] over half the sphere; the other half has the conjugate eigenvalues."""
    if axes <= 1:
        return np.ones((1, axes))
    if axes == 2:
        angles = np.arange(24) * np.pi / 24
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)
    heights, angles = (np.arange(96) + 0.5) / 96, 2 * np.pi * _GOLDEN * np.arange(96)
    radii = np.sqrt(1 - heights**2)
    return np.concatenate([np.eye(3), np.stack([radii * np.cos(angles), radii * np.sin(angles), heights], 1)])


class Dispersion:
    """The eigenvalues of J − k²·D − i k·B. Each array has the state as its first axis.

    `drift` is [state, axis, species, species]. With drift the growth at k is that of the fastest of the
    `headings`, which are unit vectors [direction, axis].
    """

    refinements = 32  # A quick survey narrows each peak by this many golden sections.
    leaps_at_zero = False  # The uniform mode is not the limit of long waves.

    def __init__(
        self,
        jacobian: np.ndarray,
        diffusion: np.ndarray,
        drift: np.ndarray,
        headings: np.ndarray | None = None,
    ) -> None:
        self.jacobian, self.diffusion = jacobian, diffusion
        # A velocity that all species share moves a pattern along, and neither makes it nor makes it a wave.
        relative = drift - drift[..., :1, :1] * np.eye(drift.shape[-1])
        shared = np.abs(relative).max(axis=(2, 3), keepdims=True) <= _EQUAL * np.abs(drift[..., :1, :1])
        self.drift = np.where(shared, 0, drift)
        self.drifts = bool(self.drift.any())
        self.headings = directions(drift.shape[1]) if headings is None else headings
        self._along = np.einsum("da,saij->sdij", self.headings, self.drift)
        # The Perron root of |J| is a norm that the species' units do not change.
        self.rate = leading_eigenvalue(np.abs(jacobian)).real
        self._spread = leading_eigenvalue(np.abs(diffusion)).real
        self._diffusivities = np.linalg.eigvals(diffusion)

    @cached_property
    def ill_posed(self) -> np.ndarray:
        return self._diffusivities.real.min(axis=1) < -_NEGATIVE * self._spread

    @cached_property
    def damped(self) -> np.ndarray:
        """Whether every short enough wave decays."""
        return self._diffusivities.real.min(axis=1) > _EQUAL * self._spread

    def noise(self, k: np.ndarray) -> np.ndarray:
        """The growth rate that rounding alone could give, for wavenumbers [state, mode]."""
        rate = self.rate[:, None]
        spread = np.minimum(k, 1e100) ** 2 * self._spread[:, None]
        return ROUNDING * (rate + np.minimum(spread, 1e4 * rate))

    def eigenvalue(self, k: np.ndarray) -> np.ndarray:
        """The leading eigenvalue at wavenumbers [state, mode]."""
        k = k[..., None, None]
        still = self.jacobian[:, None] - k**2 * self.diffusion[:, None]
        if not self.drifts:
            return leading_eigenvalue(still)
        each = np.array([leading_eigenvalue(still - 1j * k * b[:, None]) for b in self._along.swapaxes(0, 1)])
        return np.take_along_axis(each, each.real.argmax(axis=0)[None], 0)[0]

    def at_wavevectors(self, vectors: np.ndarray) -> np.ndarray:
        """The first state's leading eigenvalue at wavevectors [mode, axis]."""
        return leading_eigenvalue(self.matrices_at(vectors))

    def matrices_at(self, vectors: np.ndarray) -> np.ndarray:
        still = self.jacobian[:1] - (vectors**2).sum(axis=1)[:, None, None] * self.diffusion[:1]
        return still - 1j * np.tensordot(vectors, self.drift[0], 1) if self.drifts else still

    def with_headings(self, headings: np.ndarray) -> "Dispersion":
        return Dispersion(self.jacobian, self.diffusion, self.drift, headings)

    def uniform_eigenvalues(self) -> np.ndarray:
        """Those of the uniform mode, [state, eigenvalue]. With delays they are the rightmost few, padded with −∞."""
        return np.linalg.eigvals(self.jacobian) + 0j

    def _crossings(self, typical: np.ndarray, pairs: bool) -> np.ndarray:
        """The wavenumbers at which an eigenvalue is zero, or nearly so; NaN for the rest.

        They are the eigenvalues of a pencil, so no band is too narrow to be seen. With `pairs`, Kronecker
        sums add those at which two eigenvalues sum to zero: the edges of oscillatory bands.
        """
        identity = np.eye(self.jacobian.shape[-1])[None]
        shift = 0.7391 * typical[:, None, None] ** 2  # Any k² will do that is not itself a crossing.
        offset = (ROUNDING * self.rate + _LEAST_OFFSET)[:, None, None] * identity
        left, right = self.jacobian - shift * self.diffusion - offset, self.diffusion
        if pairs:
            left, right = (np.kron(m, identity) + np.kron(identity, m) for m in (left, right))
        inverse = np.linalg.eigvals(np.nan_to_num(np.linalg.solve(left, right), posinf=0, neginf=0))
        finite = np.abs(inverse) > _ZERO * np.abs(inverse).max(axis=1, keepdims=True)
        squares = shift[:, 0] + 1 / np.where(finite, inverse, 1)
        squares = squares.real + squares.imag  # A conjugate pair brackets a band that is about to open.
        return np.sqrt(np.where(finite & (squares > _NEGATIVE * shift[:, 0]), squares, np.nan))

    def scan(self, count: int, pairs: bool = False) -> np.ndarray:
        """Rising wavenumbers [state, mode] that span every scale of the relation and enter every band."""
        slow, fast = _extent(np.abs(np.linalg.eigvals(self.jacobian)), _ZERO)
        weak, strong = _extent(np.abs(self._diffusivities), _EQUAL)
        speeds = (
            np.abs(np.linalg.eigvals(self._along)).reshape(len(slow), -1)
            if self.drifts
            else 0 * slow[:, None]
        )
        gentle, swift = _extent(speeds, _SLOWEST)
        scales = np.stack(
            [np.sqrt(slow / strong), np.sqrt(fast / weak), slow / swift, fast / gentle, swift / weak], 1
        )
        low, high = (np.nan_to_num(end, nan=1) for end in _extent(scales, 0))
        edges = np.sort(self._crossings(np.sqrt(low * high), pairs), axis=1)
        first, last = _extent(edges, 0)
        low, high = np.fmin(low, first) / 100, np.fmax(high, last) * np.where(self.damped, 10, 1e4)
        inside = (edges[:, 1:] + edges[:, :-1]) / 2
        spare = np.geomspace(low * 1.0137, high / 1.0291, inside.shape[1], axis=1)
        grid = np.geomspace(low, high, count, axis=1)
        return np.sort(np.concatenate([grid, np.where(np.isnan(inside), spare, inside)], axis=1), axis=1)

    def peaks(self, k: np.ndarray, growth: np.ndarray, count: int, steps: int) -> np.ndarray:
        """The wavenumbers of the highest local maxima of a scan, by golden section."""
        summit = (growth[:, 1:-1] >= growth[:, :-2]) & (growth[:, 1:-1] >= growth[:, 2:])
        index = np.argsort(np.where(summit, -growth[:, 1:-1], np.inf), axis=1)[:, :count]
        # Near-equal neighbours would make a bracket one-sided, so it reaches two points each way.
        low, high = (np.take_along_axis(k, (index + side).clip(0, k.shape[1] - 1), 1) for side in (-1, 3))
        best, height = np.take_along_axis(k, index + 1, 1), np.take_along_axis(growth, index + 1, 1)
        for _ in range(steps):
            upwards = high - best > best - low
            trial = best + (1 - _GOLDEN) * (np.where(upwards, high, low) - best)
            value = self.eigenvalue(trial).real
            better = value > height
            wall = np.where(better, best, trial)
            low, high = np.where(better == upwards, wall, low), np.where(better == upwards, high, wall)
            best, height = np.where(better, trial, best), np.maximum(value, height)
        return best

    def fastest(self, k: np.ndarray, eigenvalues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """k and the eigenvalue of the fastest mode, given rising samples from k = 0 that hold the peaks.

        k is infinite where growth still rises at the shortest waves, as it can if a species does not diffuse.
        """
        growth, rows = eigenvalues.real, np.arange(len(k))
        index = growth.argmax(axis=1)
        top = growth[rows, index]
        uniform = top <= growth[:, 0] + ROUNDING * self.rate
        endless = ~uniform & ~self.damped & (growth[:, -1] >= top - _LEVEL * np.abs(top))
        index = np.where(uniform, 0, np.where(endless, -1, index))
        value = eigenvalues[rows, index]
        if endless.any():
            last, beyond = growth[:, -1], self.eigenvalue(4 * k[:, -1:])[:, 0].real
            # A finite limit is approached as 1/k², which can be extrapolated.
            limit = np.where(beyond > top + 0.5 * np.abs(top), np.inf, beyond + (beyond - last) / 15)
            value.real[endless] = limit[endless]
        return np.where(endless, np.inf, k[rows, index]), value

    def survey(self, thorough: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Wavenumbers from zero, with the peaks among them, and their leading eigenvalues."""
        species = self.jacobian.shape[-1]
        k = (
            self.scan(max(200, 1600 // max(species // 8, 1)), 2 < species <= 12)
            if thorough
            else self.scan(40)
        )
        values = self.eigenvalue(k)
        peaks = self.peaks(k, values.real, *((8, 60) if thorough else (2, self.refinements)))
        added = np.concatenate([np.zeros((len(k), 1)), peaks], axis=1)
        k, values = np.concatenate([k, added], 1), np.concatenate([values, self.eigenvalue(added)], 1)
        order = np.argsort(k, axis=1)
        return np.take_along_axis(k, order, 1), np.take_along_axis(values, order, 1)
