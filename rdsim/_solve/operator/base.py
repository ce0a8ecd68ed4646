"""What every discretisation provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from rdsim._problem.expression import Evaluator
from rdsim._problem.model import AbstractModel, Parameters
from rdsim._problem.model.base import Linearised, stack
from rdsim._problem.model.fields import Field
from rdsim._solve.operator.band import Band
from rdsim._solve.operator.fluxes import carries
from rdsim._solve.operator.modes import Modes
from rdsim._solve.operator.splitting import Splitting
from rdsim_kernels.ir.stages import Pullback, Stages
from rdsim_kernels.ir.turns import CPU_TURNS

# One compiled call returns frames of up to this many values in all, or else a single frame.
FRAME_VALUES = 2**17


class SpectralBounds(NamedTuple):
    """Upper bounds on the spectral radius of the Jacobian and of its parts."""

    total: Any
    diffusion: Any
    drift: Any
    reaction: Any


class TransportBounds(NamedTuple):
    """Bounds [species, species] on the norms of the Jacobian's blocks."""

    diffusion: Array
    drift: Array
    walls: Any = 0.0  # Open walls add this to the diffusion.


def over_cells(reduce: Callable[..., Array], array: Array) -> Array:
    """One value per species, from an array [species, *cells]."""
    return reduce(array, axis=tuple(range(1, array.ndim)))


def perron_root(matrices: Array) -> Array:
    """The spectral radii of non-negative matrices [batch, n, n], from above, as ‖M^1024‖^(1/1024)."""
    margin = matrices.shape[-1] ** (1 / 1024)
    if matrices.shape[-1] <= 2:  # The closed form spares a loop.
        a, b, c, d = (matrices[:, i, j] for i in (0, -1) for j in (0, -1))
        coupling = jnp.sqrt(b) * jnp.sqrt(c) * (matrices.shape[-1] - 1)
        return ((a + d) / 2 + jnp.hypot((a - d) / 2, coupling)) * margin

    def square(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, radius, exponent = carry
        size = power.max(axis=(1, 2))
        unit = power / jnp.where(size > 0, size, 1)[:, None, None]
        return (unit[..., None] * unit[:, None]).sum(2), radius * size**exponent, exponent / 2

    start = matrices, jnp.ones_like(matrices[:, 0, 0]), jnp.ones((), matrices.dtype)
    return jax.lax.fori_loop(0, 12, square, start)[1] * margin


class System(ABC):
    """An operator with its parameters bound, for use inside one traced computation.

    States are arrays [species, *cells].
    """

    kernel: Stages
    active: Array | None = None  # This marks the cells that evolve, if not all do.
    # Only systems with fields differ in these.
    is_local = True  # A cell's reactions depend on no other cell, and on no constraint.
    is_noisy = is_constrained = False
    order = 2  # This bounds the order of the derivatives.
    lags: tuple[Array, ...] = ()
    has_splitting = False

    def __init__(self, model: AbstractModel, values: Mapping[str, Any]) -> None:
        self.model = model
        self.values = values  # These are the parameters, maps and coordinates.

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(name for name in self.values if name not in self.model.coordinates)

    def rate(self, u: Array, t: ArrayLike) -> Array:
        return self.kernel.rate(u, t)

    @abstractmethod
    def transport(self, u: Array, t: ArrayLike) -> Array:
        """The rate without the reactions. Always differentiable."""

    @abstractmethod
    def _transport_bounds(
        self, u: Array, t: ArrayLike, linear: Callable[[], Linearised], entries: Array
    ) -> TransportBounds:
        """`entries` are the largest of the diffusion matrix. `linear` is traced only if it is called."""

    def peclet_numbers(self, u: Array, t: ArrayLike) -> Array:
        """Each species' largest cell Péclet number, where the discretisation has a limiter to offer."""
        return jnp.zeros(len(u), u.dtype)

    def dammed(self, u: Array, t: ArrayLike) -> Array:
        """Where a species that drifts in at an inlet piles up against a closed wall, [species, axis, is upper]."""
        return jnp.zeros((len(u), u.ndim - 1, 2), bool)

    def roughness(self, u: Array) -> Array:
        """Each species' largest second difference, where the discretisation is judged by that."""
        return jnp.zeros(len(u), u.dtype)

    def blank_frames(self, count: int, u: Array) -> Array:
        """Room for frames. However it is shaped, they lie one after another from its start."""
        return jnp.zeros((count, *u.shape), u.dtype)

    def with_frame(self, frames: Array, index: Array, u: Array) -> Array:
        return frames.at[index].set(u)

    def extremes(self, u: Array) -> tuple[Array, Array]:
        """Each species' least and greatest value."""
        return over_cells(jnp.min, self.where_active(u, jnp.inf)), over_cells(
            jnp.max, self.where_active(u, -jnp.inf)
        )

    def longest_axis(self, u: Array) -> Any:
        """The number of cells along it."""
        return max(u.shape[1:], default=0)

    def band(self, halo: int | None = None) -> Band | None:
        """How the Jacobian is laid out, if it is narrow enough for a direct solve. `halo` replaces the stencil's."""
        return None

    def settle(self, u: Array, t: ArrayLike) -> Array:
        """The state with its constraints solved. They are NaN if there is no solution."""
        return u

    def volumes(self) -> Any:
        """Of the cells, as one number or an array. They are zero outside a mask."""
        return 1.0

    def differentiate(self, field: Field, species: Sequence[int], known: Mapping[str, Any]) -> Any:
        """An inner derivative, which is computed from these species. `known` has all that its expressions use."""
        return 0.0

    def shortest_waves(self) -> tuple[list[Any], list[Any]]:
        """For each axis, bounds on the second and on the first derivative of a field of size one."""
        return [0.0] * 3, []

    def _arguments(self, u: Array, t: ArrayLike) -> tuple:
        return (
            tuple(u),
            self.values,
            [self.values[x] for x in self.model.coordinates],
            jnp.asarray(t, u.dtype),
        )

    def where_active(self, array: Array, otherwise: ArrayLike = 0) -> Array:
        if self.active is None:
            return array
        return jnp.where(jnp.broadcast_to(self.active, array.shape), array, otherwise)

    def evaluator(self, u: Array, t: ArrayLike) -> Evaluator:
        return self.model.evaluator(*self._arguments(u, t))

    def reaction(self, u: Array, t: ArrayLike) -> Array:
        return self.where_active(stack(self.model.terms(*self._arguments(u, t)).reaction, u[0]))

    def linearise(self, u: Array, t: ArrayLike) -> Linearised:
        return self.model.linearise(*self._arguments(u, t))

    def reaction_jacobian(self, u: Array, t: ArrayLike) -> Array:
        """[species, species, *cells]"""
        columns = [stack(slope.reaction, u[0]) for slope in self.linearise(u, t).derivatives]
        return self.where_active(jnp.stack(columns, axis=1))

    def diffusion_matrices(self, u: Array, t: ArrayLike) -> Array:
        """[species, species, *cells]"""
        return jnp.stack([stack(column, u[0]) for column in self.linearise(u, t).diffusion], axis=1)

    def modes(self, u: Array) -> Modes | None:
        """The Laplacian's eigenvectors, where fast transforms give them."""
        return None

    def box_modes(self, dtype: DTypeLike) -> Modes | None:
        """Those of the whole box, even if a mask leaves out part of it."""
        return None

    def transport_symbol(self, u: Array, t: ArrayLike, modes: Modes) -> Array | None:
        """The transport's mean Jacobian [species, species, *modes], if the diffusion matrices do not tell all of it."""
        return None

    def splitting(self, u: Array, t: ArrayLike) -> Splitting:
        """For an exponential step from this state."""
        raise NotImplementedError

    def pullback(self, names: Sequence[str]) -> Pullback | None:
        """The kernel's own pull-back of a stabilised step to these parameters, if it has one."""
        return None

    def unknowns(self, u: Array) -> Any:
        return u.size if self.active is None else len(u) * jnp.maximum(self.active.sum(), 1)

    def _largest(self, columns: Sequence[Sequence[Any]], dtype: DTypeLike) -> Array:
        """The largest magnitude over the cells of each entry, given as columns[j][i].

        An infinite slope, such as that of √u at zero, says nothing about the step that can be taken.
        """

        def largest(entry: Any) -> Array:
            size = jnp.abs(jnp.asarray(0 if entry is None else entry, dtype))
            keep = size < jnp.inf
            return jnp.where(
                keep if self.active is None or not size.ndim else keep & self.active, size, 0
            ).max()

        return jnp.array([[largest(entry) for entry in column] for column in columns]).T

    def spectral_bounds(self, u: Array, t: ArrayLike) -> tuple[SpectralBounds, Array]:
        """Block Gershgorin bounds, and the blocks' own [whole or diffusion, species, species].

        Unlike power iteration they need no extra evaluations and no history.
        """
        blocks = self.jacobian_bounds(u, t)
        return SpectralBounds(*perron_root(blocks)), blocks[:2]

    def jacobian_bounds(self, u: Array, t: ArrayLike) -> Array:
        """[part, species, species], for the parts that `SpectralBounds` has."""
        linear, fused = cache(partial(self.linearise, u, t)), self.kernel.largest_jacobian_entries(u, t)
        if fused is None:
            reaction = self._largest([slope.reaction for slope in linear().derivatives], u.dtype)
            entries = self._largest(linear().diffusion, u.dtype)
        else:
            reaction, entries = fused.reshape(2, len(u), len(u)).mT
        diffusion, drift, walls = self._transport_bounds(u, t, linear, entries)
        return jnp.stack([diffusion + drift + walls + reaction, diffusion, drift, reaction])

    def _drift_bounds(
        self,
        linear: Callable[[], Linearised],
        steepness: Callable[[Array], Any],
        reach: Sequence[Any],
        dtype: DTypeLike,
    ) -> Array:
        """`steepness(g)` bounds the size of ∇·(c ∇g) per unit of c; `reach[axis]` that of ∂b per unit of b."""

        def entry(value: Any, slope: Any) -> Any:
            pairs = zip(value.taxis, slope.taxis, strict=True)
            parts = [jnp.abs(c) * steepness(g) for (_, g), (c, _) in pairs if jnp.ndim(g)]
            return sum(parts) + sum(
                jnp.abs(b) * k for b, k in zip(slope.drift, reach, strict=False) if b is not None
            )

        if not carries(self.model, self.parameter_names):
            return jnp.zeros((len(self.model.species),) * 2, dtype)
        columns = [
            list(map(entry, linear().terms.transport, slope.transport)) for slope in linear().derivatives
        ]
        return self._largest(columns, dtype)


class Operator(ABC):
    """A model on a domain. A pytree: its arrays are traced, and the rest decides what is compiled."""

    model: AbstractModel
    densities: tuple[bool, ...]
    backend: str
    turns: tuple[int, ...] = CPU_TURNS  # A turn of a loop takes so many stages.
    mesh: Any = None  # The first axis is divided among these devices.

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    def size(self) -> int:
        return len(self.model.species) * math.prod(self.shape)

    @abstractmethod
    def bind(self, parameters: Parameters, dtype: DTypeLike) -> System:
        """`parameters` are the scalars and maps of `Case.values`."""

    def place(
        self, device: jax.Device, state: Any, values: Parameters
    ) -> tuple[Array, "Operator", Parameters]:
        """A copy of the state, this operator and the parameters, moved to where they are computed."""
        return jax.device_put(state, device, may_alias=False), *jax.device_put((self, values), device)

    @property
    def corner(self) -> tuple:
        """The index of the cells in use, in the arrays that `place` gives. Some operators have room for more."""
        return (...,)

    def differentiable(self) -> "Operator":
        """The same operator on the XLA back end."""
        return self

    def on_xla(self) -> "Operator":
        """With its stencil on the XLA back end. Its transforms stay, and may only be differentiable forwards."""
        return self

    @property
    def plain(self) -> "Operator":
        """The discretisation itself, without any fields around it."""
        return self


def as_values(parameters: Parameters, centres: Mapping[str, Any], dtype: DTypeLike) -> dict[str, Array]:
    return {name: jnp.asarray(value, dtype) for name, value in {**parameters, **centres}.items()}
