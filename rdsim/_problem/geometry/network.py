"""Patches joined by weighted, undirected edges."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Network:
    """Δu at patch i is Σ_j w_ij (u_j − u_i), with each species' own weights."""

    patches: int
    edges: np.ndarray  # [edge, 2]
    weights: np.ndarray  # [species, edge]
    fixed: np.ndarray  # [patch], true where the state is held at its initial value

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.patches,)

    @property
    def axes(self) -> tuple[str, ...]:
        return ("patch",)

    def centres(self, parameters: Mapping[str, Any], xp: Any = np) -> list[Any]:
        return [xp.arange(self.patches) * 1.0]

    def laplacian(self, species: int) -> Any:
        """−Δ for one species, as a SciPy sparse matrix."""
        from scipy import sparse

        one_way = sparse.csr_array((self.weights[species], tuple(self.edges.T)), (self.patches,) * 2)
        adjacency = one_way + one_way.T
        return sparse.diags_array(adjacency.sum(axis=1)) - adjacency
