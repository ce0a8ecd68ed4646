"""Models typed as on paper."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax

from rdsim._expression import Node
from rdsim._model.base import AbstractModel, Parameters, Terms, Transport
from rdsim._model.lowering import Lowering


@dataclass(frozen=True)
class TypedModel(AbstractModel):
    species: tuple[str, ...]
    coordinates: tuple[str, ...]
    nodes: Terms

    @classmethod
    def lower(
        cls, equations: Mapping[str, Node], maps: Collection[str], coordinates: tuple[str, ...]
    ) -> "TypedModel":
        lowering = Lowering(tuple(equations), maps, coordinates)
        reaction, transport = zip(*(lowering.lower(*item) for item in equations.items()), strict=True)
        return cls(tuple(equations), coordinates, Terms(reaction, transport))

    def terms(self, u: Sequence[Any], parameters: Parameters, x: Sequence[Any], t: Any) -> Terms:
        return jax.tree.map(self.evaluator(u, parameters, x, t), self.nodes)

    @property
    def transported(self) -> tuple[bool, ...]:
        return tuple(transport != Transport() for transport in self.nodes.transport)

    def dependencies(self, parameters: Iterable[str]) -> Terms:
        return jax.tree.map(lambda node: node.names, self.nodes)
