"""Models given as JAX functions."""

import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rdsim._base.errors import InputError
from rdsim._problem.expression import Node, check_name, nodes, normalise
from rdsim._problem.model.base import AbstractModel, Parameters, Terms, Transport, stack
from rdsim._problem.model.sources import sources

_ROLES = ("reaction", "potential", "diffusion", "drift")
# No other term would notice an undershoot of this fraction of the species' size.
_JUST_BELOW = 1e-12


@dataclass(frozen=True)
class Model:
    """A model as JAX functions of one point, for `Case(model=…)`.

        ∂u_i/∂t = Δφ_i + ∇·(Σ_j D_ij ∇u_j − b_i) + f_i

    Each function takes `(u, p)` or `(u, p, x, t)`: the state [species], a dictionary of parameters, the
    position [axis] and the time. It returns an array or nested sequences:

    - `reaction`: f, [species]
    - `potential`: φ, [species]
    - `diffusion`: D, [species, species], or [species] for a diagonal
    - `drift`: b, [species, axis]

    `fields` gives the functions what is not local, as further entries of `p`. Each is typed, such as `"u(t - tau)"`,
    `"convolve(K, food)"`, `"white_noise()"` or `"laplace(u)"`, or is a function as above that returns one number and
    that the typed ones can use. The right-hand side of a species listed in `constraints` is zero at all times.

    Example:
        >>> logistic = rdsim.Model(["u"], reaction=lambda u, p: p["r"] * u * (1 - u))
        >>> rdsim.Case(model=logistic, parameters={"r": 2}).species
        ('u',)
    """

    species: Sequence[str]
    reaction: Callable[..., Any] | None = field(default=None, kw_only=True)
    potential: Callable[..., Any] | None = field(default=None, kw_only=True)
    diffusion: Callable[..., Any] | None = field(default=None, kw_only=True)
    drift: Callable[..., Any] | None = field(default=None, kw_only=True)
    fields: Mapping[str, str | Callable[..., Any]] = field(default_factory=dict, kw_only=True, hash=False)
    constraints: Sequence[str] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        names = tuple(normalise(str(name)) for name in self.species)
        if isinstance(self.species, str) or not 0 < len(set(names)) == len(names):
            raise InputError(f"Model: species must be a list of distinct names; found {self.species!r}.")
        object.__setattr__(self, "species", names)
        for species in self.species:
            check_name("Model", species)
        if not isinstance(self.fields, Mapping):
            raise InputError(
                f"Model: fields must be a dictionary of texts and functions; found {self.fields!r:.80}."
            )
        object.__setattr__(
            self, "fields", {normalise(str(name)): value for name, value in self.fields.items()}
        )
        object.__setattr__(self, "constraints", tuple(normalise(str(name)) for name in self.constraints))
        if not set(self.constraints) < set(names):
            raise InputError(
                f"Model: constraints must list some of the species, not all; found {self.constraints!r:.80}."
            )
        if all(getattr(self, role) is None for role in _ROLES):
            raise InputError(f"Model: give at least one of {', '.join(_ROLES)}.")


def _called(function: Callable[..., Any], role: str, arguments: tuple) -> Array:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        arguments = arguments[:2]
    try:
        return jnp.asarray(function(*arguments), arguments[0].dtype)
    except KeyError as error:
        raise InputError(f"Model.{role}: the parameter {error} has no value in the case.") from error


@dataclass(frozen=True)
class _CodedField:
    """A user's function as an operation on its `used` arguments, elementwise. The others are given as ones."""

    function: Callable[..., Any]
    role: str
    groups: tuple[tuple[str, ...], ...]  # These name the species, the parameters and the coordinates.
    used: tuple[str, ...]

    def at_point(self, *values: Any) -> Array:
        named, dtype = dict(zip(self.used, values, strict=True)), jnp.result_type(*values, 1.0)
        u, p, x, (t,) = ([named.get(name, 1.0) for name in group] for group in (*self.groups, ("t",)))
        arguments = jnp.array(u, dtype), dict(zip(self.groups[1], p, strict=True)), jnp.array(x, dtype), t
        if (value := _called(self.function, self.role, arguments)).size != 1:
            raise InputError(f"Model.{self.role} returns shape {value.shape}; expected one number.")
        return value.reshape(())

    def __call__(self, xp: ModuleType, *values: Any) -> Any:
        with jax.enable_x64() if xp is np else nullcontext():
            return xp.asarray(jnp.vectorize(self.at_point)(*jnp.broadcast_arrays(*values)))


def coded_node(function: Callable[..., Any], role: str, *groups: tuple[str, ...]) -> Node:
    """A function among a model's `fields`, as an expression in the species, the parameters and the coordinates."""
    everything = _CodedField(function, role, groups, (*itertools.chain(*groups), "t"))
    with jax.enable_x64():
        used = tuple(sorted(sources(everything.at_point, everything.used)))
        if not used:
            return nodes.number(float(everything.at_point(*[1.0] * len(everything.used))))
    return nodes.make("coded", replace(everything, used=used), tuple(map(nodes.name, used)))


@dataclass(frozen=True)
class CodedModel(AbstractModel):
    """A `Model` on a domain. `derived` are its fields, and the parameters that the case gives as expressions."""

    functions: Model
    species: tuple[str, ...]
    coordinates: tuple[str, ...]
    derived: tuple[tuple[str, Node], ...]
    clamped: tuple[bool, ...] = ()  # The functions see these species as zero where they are negative.
    thinning: tuple[Node, ...] = ()  # A growing domain dilutes each species at this rate.

    def substituted(self, values: Mapping[str, Node]) -> "CodedModel":
        replaced = nodes.substitution(values)
        return replace(self, derived=tuple((name, replaced(node)) for name, node in self.derived))

    def diluted(self, rate: Node, which: Sequence[bool]) -> "CodedModel":
        return replace(self, thinning=tuple(rate if thins else nodes.ZERO for thins in which))

    def terms(self, u: Sequence[Any], parameters: Parameters, x: Sequence[Any], t: ArrayLike) -> Terms:
        if any(self.clamped):
            u = [
                jnp.where(own <= 0, 0, own) if clamp else own
                for own, clamp in zip(u, self.clamped, strict=True)
            ]
        evaluate = self.evaluator(u, parameters, x, t)
        values = {**parameters, **{name: evaluate(node) for name, node in self.derived}}
        arguments = (tuple(u), values, tuple(x), t)
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(arguments)))
        axes = jax.tree.map(lambda leaf: 0 if jnp.ndim(leaf) else None, arguments)
        at_points = self._at_point
        for _ in shape:
            at_points = jax.vmap(at_points, axes)
        terms = at_points(
            *jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape) if jnp.ndim(leaf) else leaf, arguments)
        )
        if not self.thinning:
            return terms
        parts = zip(terms.reaction, self.thinning, u, strict=True)
        return terms._replace(reaction=tuple(f - evaluate(rate) * own for f, rate, own in parts))

    def _call(self, role: str, shapes: Sequence[tuple[int, ...]], arguments: tuple) -> Array | None:
        function = getattr(self.functions, role)
        if function is None:
            return None
        value = _called(function, role, arguments)
        if value.shape == () and shapes[0] == (1,):
            value = value[None]
        if value.shape not in shapes:
            raise InputError(f"Model.{role} returns shape {value.shape}; expected {shapes[0]}.")
        return value

    def _at_point(self, u: tuple, parameters: Parameters, x: tuple, t: ArrayLike) -> Terms:
        state, count = jnp.stack(u), len(u)
        arguments = (state, parameters, jnp.array(x, state.dtype), t)
        drift_shapes = [(count, axes) for axes in ([len(x)] if x else [1, 2, 3])]
        f = self._call("reaction", [(count,)], arguments)
        phi = self._call("potential", [(count,)], arguments)
        matrix = self._call("diffusion", [(count,), (count, count)], arguments)
        b = self._call("drift", drift_shapes, arguments)

        def transport(i: int) -> Transport:
            own: Array | None = None
            taxis: tuple = ()
            if matrix is not None and matrix.ndim == 1:
                own = matrix[i]
            elif matrix is not None:
                own, taxis = matrix[i, i], tuple((matrix[i, j], u[j]) for j in range(count) if j != i)
            return Transport(None if phi is None else phi[i], own, taxis, () if b is None else tuple(b[i]))

        return Terms(tuple(jnp.zeros_like(state) if f is None else f), tuple(map(transport, range(count))))

    def sample_reactions(self, u: np.ndarray, values: Parameters) -> np.ndarray:
        with jax.enable_x64():
            return np.asarray(_sample(self, u, values)[0])

    def under_roots(self, typical: np.ndarray, values: Parameters) -> tuple[bool, ...]:
        """Code shows a root by being defined where a species is zero, and not just below."""
        others = 1 - np.eye(len(typical))
        states = typical[:, None] * np.hstack([others, others - _JUST_BELOW * (1 - others)])
        with jax.enable_x64():
            at_zero, below = np.asarray(_sample(self, states, values)[1]).reshape(2, -1)
        return tuple((at_zero & ~below).tolist())

    def continued(self, under_roots: tuple[bool, ...]) -> "CodedModel":
        return replace(self, clamped=under_roots) if any(under_roots) else self

    @property
    def transported(self) -> tuple[bool, ...]:
        return (any(getattr(self.functions, role) for role in _ROLES[1:]),) * len(self.species)

    def dependencies(self, parameters: Iterable[str]) -> Terms:
        keys = list(parameters)
        names = [*self.species, *keys, *self.coordinates, "t"]

        def terms(*values: Any) -> Terms:
            named = dict(zip(names, values, strict=True))
            u, x = ([named[name] for name in group] for group in (self.species, self.coordinates))
            return self.terms(u, {key: named[key] for key in keys}, x, named["t"])

        return sources(terms, names)


@partial(jax.jit, static_argnums=0)
def _sample(model: CodedModel, u: Array, values: Parameters) -> tuple[Array, Array]:
    """The reactions at states [species, sample], and whether all terms are finite there."""
    terms = model.terms(*model.uniform(u, values))
    return stack(terms.reaction, u[0]), jnp.isfinite(stack(jax.tree.leaves(terms), u[0])).all(axis=0)
