"""The kernel of a convolution: its mass, its Fourier transform, and its mass in each cell of a lattice.

A kernel may jump, have an integrable peak or a heavy tail, and be of any width. It is first sampled in shells that
double in radius. On a line, or if it depends on the radius alone, it is then integrated to round-off.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from rdsim._base.errors import InputError
from rdsim._problem.expression import Node
from rdsim._problem.expression.averages import Integrand
from rdsim._problem.expression.traced import trace_expressions

# The shells span forty decades, which is room for any unit of length.
_EDGES = 2.0 ** np.arange(-70, 71)
_SAMPLES = {1: 16, 2: 512, 3: 1024}  # A shell has this many, by the number of axes.
# A share of the mass below this is lost in round-off.
_NEGLIGIBLE = 1e-17
# The mass counts as finite if the innermost and the outermost shell hold less than this share of it.
_LAST_SHELL = 1e-6
# Values that agree to this share of the largest in their shell show a symmetry.
_SYMMETRIC = 1e-10
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_FROM_MOMENTS = np.linalg.inv(np.polynomial.legendre.legvander(_NODES, len(_NODES) - 1))
# That rule integrates a wave over this many radians to round-off.
_RADIANS = 8.0
# A panel is split into so many while it may be off by this share of the mass, up to this many panels.
_PIECES, _PANEL_ERROR, _MOST_PANELS = 16, 1e-14, 100_000
# A smooth tail adds nothing to the transform this many radians out, so it is faded there.
_FADING = 1000.0
# Other kernels are transformed from a lattice with this many cells on each side of the origin, by the number of axes.
_LATTICE = {2: 192, 3: 40}
# It reaches this many times the kernel's width, and may leave out this share of the mass.
_LATTICE_WIDTHS, _LATTICE_LOSS = 16, 1e-4
# Cells are subdivided until this share of the mass is in doubt.
_CELL_ERROR = 1e-11
# Straight lines between values are drawn in this many parts, for kernels that reach up to this many cells.
_PARTS, _MOST_JOINED = 9, 2**16
# So many products of a point and a wavenumber are formed at once.
_BATCH = 2**21
# A table of the transform has this many entries an octave.
_TABULATED = 512


def _sphere(dimension: int, radius: np.ndarray) -> np.ndarray:
    """The measure of the points at this distance from the origin."""
    return (2, 2 * math.pi, 4 * math.pi)[dimension - 1] * radius ** (dimension - 1)


def _gathered(points: np.ndarray, masses: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
    """A rule with the same moments in each stretch of this length, if that takes fewer points."""
    stretches, places = np.unique(np.floor(points / length), return_inverse=True)
    if len(stretches) * len(_NODES) >= len(points):
        return points, masses
    polynomials = np.polynomial.legendre.legvander(
        2 * (points / length - stretches[places]) - 1, len(_NODES) - 1
    )
    moments = np.array([np.bincount(places, masses * each) for each in polynomials.T]).T
    return (length * (stretches[:, None] + (_NODES + 1) / 2)).ravel(), (moments @ _FROM_MOMENTS).ravel()


class Kernel:
    """A kernel at given values of its parameters. Raises `InputError` unless its mass is finite.

    Attributes:
        reach: Beyond this distance it is negligible.
        width: Half of its magnitude lies within about this distance.
        is_even: Whether mirroring any one axis leaves it as it is.
        is_radial: Whether it depends on the distance alone.
    """

    def __init__(self, key: str, node: Node, axes: tuple[str, ...], values: Mapping[str, float]) -> None:
        traced = trace_expressions(((key, node),), tuple(values), axes)
        self._key, self._axes, self.dimension = key, axes, len(axes)
        self._integrand = Integrand(traced, traced.outputs[key][0], axes, values)
        self._rules: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._tables: dict[int, Callable[[np.ndarray], np.ndarray]] = {}
        with np.errstate(all="ignore"):
            shells = self._sample()
            if self.dimension == 1 or self.is_radial:
                self._panels = self._resolve(_EDGES[: len(shells) + 1])
                points, masses = self._gauss(*self._panels)
                places = np.searchsorted(_EDGES, np.abs(points).ravel()) - 1
                shells = np.bincount(places, np.abs(masses).ravel(), len(shells))
        self._beyond = np.cumsum(shells[::-1])[::-1] / (shells.sum() or 1)
        self.reach, self.width = (float(_EDGES[(self._beyond > share).sum()]) for share in (_NEGLIGIBLE, 0.5))
        if (
            self.dimension > 1 and not self.is_radial
        ):  # The samples may have missed a corner in the next shell.
            self.reach *= 2
        self.mass = float(self.transform(np.zeros(self.dimension)).real)

    def _fail(self, problem: str) -> InputError:
        return InputError(f"{self._key}: the kernel of convolve() {problem}")

    def _check_finite(self, points: np.ndarray, values: np.ndarray) -> None:
        for index in np.argwhere(~np.isfinite(values))[:1]:
            place = ", ".join(
                f"{axis} = {x[*index]:.6g}" for axis, x in zip(self._axes, points, strict=False)
            )
            raise self._fail(
                f"is not finite ({values[*index]}) at the displacement {place}. To cut it off, write "
                "where(radius() < R, …, 0)."
            )

    def _sample(self) -> np.ndarray:
        """Sets the symmetries, and estimates the magnitude in each shell."""
        generator, count = np.random.default_rng(0), _SAMPLES[self.dimension]
        headings = generator.normal(size=(self.dimension, 1, count))
        radii = _EDGES[:-1, None] * (1 + (np.arange(count) + generator.random(count)) / count)
        points = radii * headings / np.linalg.norm(headings, axis=0)
        values = self._integrand(points)
        shells = (np.abs(values) * _sphere(self.dimension, radii)).mean(axis=1) * _EDGES[:-1]
        # Far out, a formula such as exp(x)/(1 + exp(x))^2 overflows, long after it has ceased to matter.
        broken = int(np.argmin(np.isfinite(np.append(shells, np.nan))))
        if broken and shells[broken - 1] < _NEGLIGIBLE * shells[:broken].sum():
            points, radii, values, shells = (
                points[:, :broken],
                radii[:broken],
                values[:broken],
                shells[:broken],
            )
        self._check_finite(points, values)
        if not shells[-1] <= _LAST_SHELL * shells.sum() < np.inf:
            raise self._fail(
                "has no finite mass: it does not decay fast enough. Cut it off with where(radius() < R, …, 0), or "
                "for the whole domain use integral() or mean()."
            )
        if shells[0] > _LAST_SHELL * shells.sum():
            raise self._fail("has no finite mass: it grows too fast towards zero displacement.")

        def same_at(others: np.ndarray) -> bool:
            allowed = _SYMMETRIC * np.abs(values).max(axis=1, keepdims=True) + np.finfo(float).tiny
            return bool((np.abs(self._integrand(others) - values) <= allowed).all())

        units = np.eye(self.dimension)[..., None, None]
        self.is_even = all(same_at(points * (1 - 2 * unit)) for unit in units)
        self.is_radial = same_at(radii * units[0])
        return shells

    def _on_line(self, along: np.ndarray) -> np.ndarray:
        return np.array([along, *[0 * along] * (self.dimension - 1)])

    def _gauss(self, centres: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points and the masses of panels along the line or the radius, [panel, point]."""
        points = centres[:, None] + widths[:, None] / 2 * _NODES
        values = self._integrand(self._on_line(points))
        self._check_finite(self._on_line(points), values)
        measure = _sphere(self.dimension, points) if self.is_radial else 1
        return points, values * measure * widths[:, None] / 2 * _WEIGHTS

    def _resolve(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centres and widths of panels on which the kernel is smooth, or that are too small to matter."""
        centres, widths = 1.5 * edges[:-1], edges[:-1]
        if not self.is_radial:
            centres, widths = np.append(-centres, centres), np.tile(widths, 2)
        done = np.zeros((3, 0))
        while len(centres):
            thrice = np.concatenate([centres + side * widths for side in (0, -0.25, 0.25)])
            masses, *parts = np.split(self._gauss(thrice, np.append(widths, [widths / 2] * 2))[1], 3)
            halves = np.sum(parts, axis=(0, 2))
            sizes, boxes = np.abs(masses).sum(axis=1), (self._on_line(centres), self._on_line(widths))
            hidden = self._integrand.spread(*boxes) * widths * _sphere(self.dimension, np.abs(centres))
            doubt = np.fmax(
                np.abs(halves - masses.sum(axis=1)), np.where(self._integrand.undecided(*boxes), hidden, 0)
            )
            total = done[2].sum() + sizes.sum()
            split = (doubt > _PANEL_ERROR * total) & (widths > _PANEL_ERROR * np.abs(centres))
            if done.shape[1] + _PIECES * split.sum() > _MOST_PANELS:
                if np.sum(sizes, where=split) > _LAST_SHELL * total:
                    raise self._fail(
                        "varies too fast to be integrated. Cut it off with where(radius() < R, …, 0)."
                    )
                split[:] = False
            done = np.hstack([done, np.array([centres, widths, sizes])[:, ~split]])
            shifts = (np.arange(_PIECES) + 0.5) / _PIECES - 0.5
            centres = (centres[split, None] + widths[split, None] * shifts).ravel()
            widths = widths[split].repeat(_PIECES) / _PIECES
        centres, widths, sizes = done[:, done[2] > _NEGLIGIBLE * done[2].sum()]
        if np.sum(sizes, where=widths <= _PANEL_ERROR * np.abs(centres)) > _LAST_SHELL * sizes.sum():
            raise self._fail(
                f"has no finite mass: it has a pole at the distance {abs(centres[widths.argmin()]):.6g}."
            )
        return centres, widths

    def _rule(self, octave: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and masses that resolve wavenumbers up to 2^octave."""
        if octave not in self._rules:
            highest, (centres, widths) = 2.0**octave, self._panels
            near = (np.abs(centres) - widths / 2) * highest < 4 * _FADING
            parts = np.ceil(widths[near] * highest / _RADIANS).astype(int)
            place = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
            starts, pieces = (
                np.repeat(each, parts) for each in ((centres - widths / 2)[near], widths[near] / parts)
            )
            points, masses = self._gauss(starts + (place + 0.5) * pieces, pieces)
            self._rules[octave] = _gathered(points.ravel(), masses.ravel(), _RADIANS / 2 / highest)
        return self._rules[octave]

    def _summed(self, octave: int, k: np.ndarray) -> np.ndarray:
        from scipy.special import j0

        waves = (np.cos, j0, lambda phase: np.sinc(phase / math.pi))[self.dimension - 1]
        (points, masses), sums = self._rule(octave), []
        for part in np.array_split(k, 1 + len(k) * len(points) // _BATCH):
            phases = part[:, None] * points
            found = waves(phases) if self.is_radial else np.exp(-1j * phases)
            if np.abs(points).max(initial=0) * 2.0**octave > _FADING / 10:
                found *= np.exp(-((phases / _FADING) ** 16))
            sums.append(found @ masses)
        return np.concatenate(sums)

    def _along_line(self, k: np.ndarray) -> np.ndarray:
        """At wavenumbers that are not negative. Very many are interpolated, octave by octave."""
        from scipy.interpolate import make_interp_spline

        result, octaves = (
            np.zeros(len(k), complex),
            np.ceil(np.log2(np.maximum(k, 0.1 / max(self.reach, _EDGES[0])))).astype(int),
        )
        for octave in np.unique(octaves).tolist():
            own = octaves == octave
            if own.sum() > _TABULATED and octave not in self._tables:
                table = np.linspace(0.5 * (2.0**octave * self.reach > 1), 1, _TABULATED) * 2.0**octave
                self._tables[octave] = make_interp_spline(table, self._summed(octave, table), 7)
            result[own] = (
                self._tables[octave](k[own]) if own.sum() > _TABULATED else self._summed(octave, k[own])
            )
        return result

    @functools.cached_property
    def _lattice(self) -> tuple[float, np.ndarray]:
        extent, count = min(self.reach, _LATTICE_WIDTHS * self.width), _LATTICE[self.dimension]
        if self._beyond[_EDGES[: len(self._beyond)] >= extent].max(initial=0) > _LATTICE_LOSS:
            raise self._fail(
                "has a long tail and depends on the direction. Make it a function of radius(), or cut it off with "
                "where(radius() < R, …, 0)."
            )
        return extent / count, self.cell_masses([extent / count] * self.dimension, [count] * self.dimension)

    def on_lattice(self, wavenumbers: Sequence[np.ndarray]) -> np.ndarray:
        """The transform at all combinations of these wavenumbers along each axis."""
        if self.dimension == 1 or self.is_radial:
            return self.transform(np.stack(np.meshgrid(*wavenumbers, indexing="ij"), axis=-1))
        result = self._lattice[1]
        for along in wavenumbers:
            result = np.tensordot(result, self._waves(along), (0, 1))
        return result

    def _waves(self, k: np.ndarray) -> np.ndarray:
        """Waves [k, cell] along the lattice, with the averaging over its cells undone."""
        spacing, count = self._lattice[0], _LATTICE[self.dimension]
        turns = k[:, None] * spacing / (2 * math.pi)
        held = np.abs(turns) < 0.5
        # Smooth cells were averaged by the two-point Gauss rule, and for resolved waves that is near enough the others.
        averaging = np.cos(held * turns * math.pi / math.sqrt(3))
        return held * np.exp(-2j * math.pi * turns * np.arange(-count, count + 1)) / averaging

    def transform(self, vectors: np.ndarray) -> np.ndarray:
        """∫ K(x) exp(−i k·x) dx, at wavevectors [..., axis]."""
        flat = vectors.reshape(-1, self.dimension)
        if self.dimension == 1 or self.is_radial:
            sizes, places = np.unique(np.linalg.norm(flat, axis=1), return_inverse=True)
            found = self._along_line(sizes)[places]
            return np.where(flat[:, 0] < 0, found.conj(), found).reshape(vectors.shape[:-1])
        masses, (distinct, places), parts = self._lattice[1], np.unique(flat, axis=0, return_inverse=True), []
        for chunk in np.array_split(distinct, 1 + len(distinct) * masses[0].size // _BATCH):
            partial_sums = np.tensordot(self._waves(chunk[:, 0]), masses, 1)
            for along in chunk.T[1:]:
                partial_sums = np.einsum("kc...,kc->k...", partial_sums, self._waves(along))
            parts.append(partial_sums)
        return np.concatenate(parts)[places.ravel()].reshape(vectors.shape[:-1])

    def weights(self, spacing: Sequence[float], counts: Sequence[int]) -> np.ndarray:
        """What it makes of the values in the cells up to `counts` away.

        Where it jumps within a cell of a line, the cells' masses would give an error that changes erratically with
        the grid. The values are then joined by straight lines.
        """
        shells = np.append(-_EDGES, _EDGES)[None]
        with np.errstate(all="ignore"):
            near = np.abs(shells) <= self.reach
            jumps = self.dimension == 1 and self._integrand.undecided(shells, np.abs(shells))[near[0]].any()
        if not jumps or counts[0] > _MOST_JOINED:
            return self.cell_masses(spacing, counts)
        parts = self.cell_masses([spacing[0] / _PARTS], [_PARTS * (counts[0] + 1) - 1])
        return np.convolve(parts, np.bartlett(2 * _PARTS + 1)[1:-1], "valid")[::_PARTS]

    def cell_masses(self, spacing: Sequence[float], counts: Sequence[int]) -> np.ndarray:
        """Its integral over the cells that lie up to `counts` from the origin along each axis."""
        widths = np.array(spacing, float)
        centres = np.ix_(*(np.arange(-count, count + 1) * h for count, h in zip(counts, widths, strict=True)))
        with np.errstate(all="ignore"):
            undecided = self._integrand.undecided(centres, widths)
            undecided[tuple(counts)] = True
            means = self._integrand.cell_means(centres, widths, undecided, _CELL_ERROR)
        within = np.sqrt(
            sum(np.maximum(np.abs(x) - h / 2, 0) ** 2 for x, h in zip(centres, widths, strict=True))
        )
        means = np.where(within > self.reach, 0, means)
        self._check_finite(np.array(np.broadcast_arrays(*centres)), means)
        return means * math.prod(widths)


@functools.lru_cache(maxsize=512)
def _kernel(key: str, node: Node, axes: tuple[str, ...], values: tuple[tuple[str, float], ...]) -> Kernel:
    return Kernel(key, node, axes, dict(values))


def kernel_at(key: str, node: Node, axes: tuple[str, ...], parameters: Mapping[str, float]) -> Kernel:
    """Cases that differ only in other parameters share it."""
    return _kernel(
        key, node, axes, tuple((name, float(parameters[name])) for name in sorted(node.names - {*axes}))
    )
