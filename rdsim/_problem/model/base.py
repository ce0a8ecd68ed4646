"""The form that every model is lowered to, and what autodiff derives from it.

    ∂u_i/∂t = Δφ_i + ∇·(D_i ∇u_i + Σ_k c_ik ∇g_ik − b_i) + f_i

A diffusion matrix is the case c_ij = D_ij, g_ij = u_j. Keeping g general lets a model follow the gradient
of any function of the state, or of a map, without a chain rule on the grid.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rdsim._problem.expression import Evaluator, Node

Parameters = Mapping[str, Any]
"""Values by name: scalars, or for maps arrays that broadcast with the state."""


class Transport(NamedTuple):
    """The transport terms of one species. Absent terms are None or empty."""

    potential: Any = None  # φ_i
    diffusivity: Any = None  # D_i
    taxis: tuple[tuple[Any, Any], ...] = ()  # (c_ik, g_ik)
    drift: tuple[Any, ...] = ()  # b_i, one entry (or None) per axis


class Terms(NamedTuple):
    reaction: tuple[Any, ...]
    transport: tuple[Transport, ...]


class PointwiseModel(ABC):
    """Immutable and hashable by its definition; parameter values are always arguments."""

    species: tuple[str, ...]
    coordinates: tuple[str, ...]

    @abstractmethod
    def terms(self, u: Sequence[Any], parameters: Parameters, x: Sequence[Any], t: ArrayLike) -> Terms:
        """All terms, elementwise. Arguments are scalars, or arrays of one rank that broadcast together."""

    def evaluator(
        self, u: Sequence[Any], parameters: Parameters, x: Sequence[Any], t: ArrayLike
    ) -> Evaluator:
        """Evaluates typed expressions, such as a boundary's, at the same arguments as `terms`."""
        names = zip(self.species + self.coordinates, (*u, *x), strict=True)
        return Evaluator({**parameters, **dict(names), "t": t}, jnp)

    def uniform(self, u: Array | Sequence[Array], parameters: Parameters) -> tuple:
        """The arguments of `terms`, with the coordinates and `t` read from `parameters`, or else zero."""
        *x, t = (jnp.asarray(parameters.get(name, 0), u[0].dtype) for name in (*self.coordinates, "t"))
        return tuple(u), parameters, x, t

    def kinetics(self, u: Array, parameters: Parameters) -> Array:
        """f(u), [species] → [species].

        This and the next two methods read the coordinates and `t` from `parameters`, or else take them as
        zero. `inputs` tells whether they matter.
        """
        return stack(self.terms(*self.uniform(u, parameters)).reaction, u[0])

    def diffusion_matrix(self, u: Array, parameters: Parameters) -> Array:
        """∂φ/∂u + D, [species, species]: a mode k grows as J − k² times this, less i k·`drift_matrices`."""
        columns = self.linearise(*self.uniform(u, parameters)).diffusion
        return jnp.stack([stack(column, u[0]) for column in columns], axis=1)

    def drift_matrices(self, u: Array, parameters: Parameters) -> Array:
        """∂b/∂u, [axis, species, species], with no axes if the model has no drift."""

        def drift(state: Array) -> Array:
            drifts = [transport.drift for transport in self.terms(*self.uniform(state, parameters)).transport]
            axes = max(map(len, drifts))
            rows = [[b[axis] if axis < len(b) else None for b in drifts] for axis in range(axes)]
            return jnp.array([stack(row, u[0]) for row in rows], u.dtype).reshape(axes, len(u))

        return jax.jacfwd(drift)(u)

    def linearise(
        self, u: Sequence[Array], parameters: Parameters, x: Sequence[Any], t: ArrayLike
    ) -> "Linearised":
        """Derivatives with respect to each species, elementwise."""
        terms, push = jax.linearize(
            lambda *state: jax.tree.map(
                lambda leaf: jnp.asarray(leaf, u[0].dtype), self.terms(state, parameters, x, t)
            ),
            *u,
        )
        derivatives, diffusion = [], []
        for j in range(len(u)):
            derivative = push(*(jnp.full_like(field, i == j) for i, field in enumerate(u)))
            derivatives.append(derivative)
            diffusion.append(
                [
                    _diffusion_entry(value, derivative, i == j)
                    for i, (value, derivative) in enumerate(
                        zip(terms.transport, derivative.transport, strict=True)
                    )
                ]
            )
        return Linearised(terms, derivatives, diffusion)


class AbstractModel(PointwiseModel):
    """A model as a case gives it, typed or coded."""

    @abstractmethod
    def dependencies(self, parameters: Iterable[str]) -> Terms:
        """In place of each term, the set of species, parameters, coordinates and `t` that it depends on."""

    def inputs(self, parameters: Iterable[str]) -> frozenset[str]:
        """The parameters, coordinates and `t` that any term depends on."""
        return frozenset().union(*jax.tree.leaves(self.dependencies(parameters))) - set(self.species)

    @property
    @abstractmethod
    def transported(self) -> tuple[bool, ...]:
        """For each species, whether it has a transport term."""

    @abstractmethod
    def sample_reactions(self, u: np.ndarray, values: Parameters) -> np.ndarray:
        """f at states [species, sample], on the host. `values` include the coordinates and `t`."""

    @abstractmethod
    def under_roots(self, typical: np.ndarray, values: Parameters) -> tuple[bool, ...]:
        """For each species, whether the model takes a fractional power of it. `typical` is a positive state."""

    @abstractmethod
    def continued(self, under_roots: tuple[bool, ...]) -> "AbstractModel":
        """The model for time stepping, in which those powers are zero where a species has undershot zero.

        Analyses use the model as it is, since this one has a false slope of zero at the root itself.
        """

    @abstractmethod
    def substituted(self, values: Mapping[str, Node]) -> "AbstractModel":
        """The model with expressions in place of some fields."""

    @abstractmethod
    def diluted(self, rate: Node, which: Sequence[bool]) -> "AbstractModel":
        """The model in which some species also thin out at this rate per head."""


class Linearised(NamedTuple):
    terms: Terms
    derivatives: list[Terms]  # derivatives[j] is ∂terms/∂u_j.
    diffusion: list[list[Any]]  # diffusion[j][i] is entry (i, j) of ∂φ/∂u + D.


def _diffusion_entry(value: Transport, derivative: Transport, diagonal: bool) -> Any:
    parts = [derivative.potential, value.diffusivity if diagonal else None]
    parts += [c * derivative for (c, _), (_, derivative) in zip(value.taxis, derivative.taxis, strict=True)]
    return total(parts)


def total(parts: Sequence[Any]) -> Any:
    """The sum of the parts that are present; None if none is."""
    present = [part for part in parts if part is not None]
    return sum(present[1:], present[0]) if present else None


def stack(values: Sequence[Any], like: Array) -> Array:
    """One array from per-species values, each broadcast to the shape of `like`. None is zero."""
    filled = [jnp.asarray(0 if value is None else value, like.dtype) for value in values]
    return jnp.stack([jnp.broadcast_to(value, like.shape) for value in filled])
