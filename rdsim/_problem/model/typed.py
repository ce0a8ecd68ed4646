"""Models typed as on paper."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from rdsim._problem.expression import Evaluator, Node, call, name
from rdsim._problem.expression.nodes import substitution, walk
from rdsim._problem.model.base import AbstractModel, Parameters, Terms, Transport
from rdsim._problem.model.lowering import Lowering
from rdsim._problem.model.rewriting import continued_below_zero, vanishing_with


@dataclass(frozen=True)
class TypedModel(AbstractModel):
    species: tuple[str, ...]
    coordinates: tuple[str, ...]
    nodes: Terms

    @classmethod
    def lower(
        cls, lowering: Lowering, equations: Mapping[str, tuple[str, Node]], coordinates: tuple[str, ...]
    ) -> "TypedModel":
        """`equations` has the key and the right-hand side of each species."""
        lowered = (lowering.lower(key, species, node) for species, (key, node) in equations.items())
        return cls(tuple(equations), coordinates, Terms(*zip(*lowered, strict=True)))

    def substituted(self, values: Mapping[str, Node]) -> "TypedModel":
        return replace(self, nodes=jax.tree.map(substitution(values), self.nodes))

    def diluted(self, rate: Node, which: Sequence[bool]) -> "TypedModel":
        terms = zip(self.species, self.nodes.reaction, which, strict=True)
        reaction = tuple(
            call("-", own, call("*", rate, name(species))) if thins else own for species, own, thins in terms
        )
        return replace(self, nodes=self.nodes._replace(reaction=reaction))

    def terms(self, u: Sequence[Any], parameters: Parameters, x: Sequence[Any], t: ArrayLike) -> Terms:
        return jax.tree.map(self.evaluator(u, parameters, x, t), self.nodes)

    def sample_reactions(self, u: np.ndarray, values: Parameters) -> np.ndarray:
        evaluate = Evaluator({**values, **dict(zip(self.species, u, strict=True))})
        return np.array([np.broadcast_to(evaluate(node), u.shape[1:]) for node in self.nodes.reaction])

    def under_roots(self, typical: np.ndarray, values: Parameters) -> tuple[bool, ...]:
        nodes = walk(jax.tree.leaves(self.continued(()).nodes))
        bases = (node.arguments[0] for node in nodes if node.kind == "density_power")
        found = frozenset().union(*(vanishing_with(base, self.species) for base in bases))
        return tuple(species in found for species in self.species)

    def continued(self, under_roots: tuple[bool, ...]) -> "TypedModel":
        reaction = tuple(map(continued_below_zero(self.species), self.nodes.reaction))
        return replace(self, nodes=self.nodes._replace(reaction=reaction))

    @property
    def transported(self) -> tuple[bool, ...]:
        return tuple(transport != Transport() for transport in self.nodes.transport)

    def dependencies(self, parameters: Iterable[str]) -> Terms:
        return jax.tree.map(lambda node: node.names, self.nodes)
