"""Patches joined by weighted, undirected edges."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from rdsim._problem.geometry.base import Geometry, Values

# A result records the edges only of a network that is small enough to be drawn.
_DRAWN_EDGES = 5000


@dataclass(frozen=True, eq=False)
class Network(Geometry):
    """Δu at patch i is Σ_j w_ij (u_j − u_i), with each species' own weights."""

    patches: int
    edges: np.ndarray  # [edge, 2]
    weights: np.ndarray  # [species, edge]
    fixed: np.ndarray  # This marks the patches that are held at their initial values.

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", (self.patches,))

    @property
    def axes(self) -> tuple[str, ...]:
        return ("patch",)

    def centres(self, parameters: Values, xp: ModuleType = np) -> list[Any]:
        return [xp.arange(self.patches) * 1.0]

    @property
    def evolving(self) -> np.ndarray:
        return ~self.fixed

    def conductances(self, parameters: Values, xp: ModuleType = np) -> np.ndarray:
        return self.weights

    def faces(self) -> np.ndarray:
        return self.edges.T

    def attributes(self, parameters: Values) -> dict[str, Any]:
        return {"edges": self.edges.tolist()} if len(self.edges) <= _DRAWN_EDGES else {}

    def arrays(self) -> dict[str, np.ndarray]:
        return {"network.edges": np.vstack([self.edges.T, self.weights])}

    def laplacian(self, species: int) -> Any:
        """−Δ for one species, as a SciPy sparse matrix."""
        from scipy import sparse

        one_way = sparse.csr_array((self.weights[species], tuple(self.edges.T)), (self.patches,) * 2)
        adjacency = one_way + one_way.T
        return sparse.diags_array(adjacency.sum(axis=1)) - adjacency
