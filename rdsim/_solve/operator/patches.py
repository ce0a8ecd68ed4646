"""Networks of patches, and the single patch of an ODE."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from rdsim._base.pytrees import STATIC
from rdsim._problem.expression import Evaluator
from rdsim._problem.model import AbstractModel, Parameters
from rdsim._problem.model.base import Linearised
from rdsim._problem.model.fields import Field
from rdsim._solve.operator.base import Operator, System, TransportBounds, as_values
from rdsim._solve.operator.fluxes import flux, flux_rules, side
from rdsim_kernels.ir.stages import RateStages
from rdsim_kernels.ir.turns import CPU_TURNS
from rdsim_kernels.xla.ordered_sums import ordered_sums


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kinetics(Operator):
    model: AbstractModel = field(metadata=STATIC)
    densities: tuple[bool, ...] = field(metadata=STATIC)
    backend: str = field(default="xla", metadata=STATIC)
    turns: tuple[int, ...] = field(default=CPU_TURNS, metadata=STATIC)

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def bind(self, parameters: Parameters, dtype: DTypeLike) -> System:
        return _KineticsSystem(self.model, as_values(parameters, {}, dtype), self.turns)


class _KineticsSystem(System):
    def __init__(self, model: AbstractModel, values: dict[str, Array], turns: tuple[int, ...]) -> None:
        super().__init__(model, values)
        self.kernel = RateStages(self.reaction, turns)

    def transport(self, u: Array, t: ArrayLike) -> Array:
        return jnp.zeros_like(u)

    def _transport_bounds(
        self, u: Array, t: ArrayLike, linear: Callable[[], Linearised], entries: Array
    ) -> TransportBounds:
        return TransportBounds(*jnp.zeros((2, len(u), len(u)), u.dtype))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Patches(Operator):
    model: AbstractModel = field(metadata=STATIC)
    densities: tuple[bool, ...] = field(metadata=STATIC)
    edges: Any  # [edge, 2]
    weights: Any  # [species, edge]
    free: Any  # [patch]. It is false where the state is held.
    sums: tuple = ()  # With these tables of `summing_tables`, each patch adds up its edges in a fixed order.
    backend: str = field(default="xla", metadata=STATIC)
    turns: tuple[int, ...] = field(default=CPU_TURNS, metadata=STATIC)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.free.shape

    def bind(self, parameters: Parameters, dtype: DTypeLike) -> System:
        return _PatchSystem(self, parameters, dtype)


class _PatchSystem(System):
    def __init__(self, operator: Patches, parameters: Parameters, dtype: DTypeLike) -> None:
        super().__init__(
            operator.model, as_values(parameters, {"patch": jnp.arange(len(operator.free))}, dtype)
        )
        maps = [name for name in parameters if jnp.ndim(parameters[name])]
        self._rules = flux_rules(self.model, operator.densities, parameters.keys() - set(maps), maps)
        self._ends = tuple(jnp.asarray(operator.edges).T)
        self._weights = jnp.asarray(operator.weights, dtype)
        self._free = self.active = jnp.asarray(operator.free)
        self.kernel = RateStages(lambda u, t: self.reaction(u, t) + self.transport(u, t), operator.turns)
        self._sums = operator.sums

    def _at(self, end: int) -> Callable[[Any], Any]:
        return lambda array: array[self._ends[end]] if jnp.ndim(array) else array

    def _collect(self, at_first: Array, at_second: Array) -> Array:
        if self._sums:
            return ordered_sums(jnp.concatenate([at_first, at_second]), self._sums)
        zero = jnp.zeros(self._free.shape, self._weights.dtype)
        return zero.at[self._ends[0]].add(at_first).at[self._ends[1]].add(at_second)

    def transport(self, u: Array, t: ArrayLike) -> Array:
        transports = self.model.terms(*self._arguments(u, t)).transport
        rates = []
        for rule, weights, own, transport in zip(self._rules, self._weights, u, transports, strict=True):
            patches = side(rule, own, transport, ())
            along = flux(rule, 0, jax.tree.map(self._at(0), patches), jax.tree.map(self._at(1), patches))
            rates.append(
                jnp.zeros_like(own) if along is None else self._collect(-weights * along, weights * along)
            )
        return self.where_active(jnp.stack(rates))

    def differentiate(self, field: Field, species: Sequence[int], known: Mapping[str, Any]) -> Any:
        """With the weights of the first of the species."""
        g, c = (
            jnp.broadcast_to(Evaluator(known, jnp)(node), self._free.shape)
            for node in (field.operand, field.coefficient)
        )
        along = (
            self._weights[min(species, default=0)]
            * (self._at(0)(c) + self._at(1)(c))
            / 2
            * (self._at(0)(g) - self._at(1)(g))
        )
        return self._collect(-along, along)

    def _degrees(self) -> Array:
        return jnp.stack([self._collect(weights, weights).max() for weights in self._weights])

    def shortest_waves(self) -> tuple[list[Any], list[Any]]:
        return [2 * self._degrees().max()], []

    def _transport_bounds(
        self, u: Array, t: ArrayLike, linear: Callable[[], Linearised], entries: Array
    ) -> TransportBounds:
        def steepness(g: Array) -> Array:
            jump = self._weights.max(axis=0) * jnp.abs(self._at(1)(g) - self._at(0)(g))
            return self._collect(jump, jump) / 2

        diffusion = 2 * self._degrees()[:, None] * entries
        return TransportBounds(diffusion, self._drift_bounds(linear, steepness, (), u.dtype))
