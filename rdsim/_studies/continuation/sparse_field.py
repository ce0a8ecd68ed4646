"""The rates of a whole grid or large network, with a sparse Jacobian from a few directional derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import splu

from rdsim._numerics.arclength import Solver
from rdsim._problem.case import Case
from rdsim._problem.model.base import stack
from rdsim._studies.continuation.field import Equations

# A diagonal entry is the pivot unless it is below this fraction of its column, which keeps the factors sparse.
_PIVOT_THRESHOLD = 0.01


@jax.jit
def _compressed(system: Equations, z: Array, directions: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda direction: jax.jvp(system.rate, (z,), (direction,)), out_axes=(None, 0))(
        directions
    )


@jax.jit
def _frozen(system: Equations, z: Array) -> tuple[Array, Array]:
    u, values = system.split(z)
    state = system.state(u)
    linear = system.operator.bind(values, z.dtype).linearise(state, 0.0)
    columns = [slope.reaction for slope in linear.derivatives], linear.diffusion
    reaction, diffusion = (
        jnp.stack([stack(column, state[0]) for column in part], axis=1) for part in columns
    )
    return reaction, diffusion


def _neighbours(case: Case) -> sparse.csr_array:
    """Which cells each cell's rate depends on, itself included."""
    (rows, columns), cells = case.domain.faces(), int(np.prod(case.domain.shape))
    graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (cells, cells))
    return (graph + graph.T + sparse.eye_array(cells)).tocsr()


def _colours(graph: sparse.csr_array) -> np.ndarray:
    """Greedy colours, such that no cell has two neighbours of one colour."""
    two_apart, colours = (graph @ graph).tocsr(), [-1] * graph.shape[0]
    starts, indices = two_apart.indptr.tolist(), two_apart.indices.tolist()
    for cell in range(len(colours)):
        taken = {colours[other] for other in indices[starts[cell] : starts[cell + 1]]}
        colours[cell] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return np.array(colours)


class SparseField:
    """The unknowns are [species, free cell], flattened. One parameter varies."""

    def __init__(self, case: Case, system: Equations) -> None:
        self.system, species = system, len(case.species)
        self.size = len(system.free)
        self.cells = np.asarray(system.free)[: self.size // species]
        graph = _neighbours(case)[self.cells][:, self.cells]
        colours = _colours(graph)
        groups = (colours * species + np.arange(species)[:, None]).ravel()
        directions = np.zeros((groups.max() + 2, self.size + 1))
        directions[groups, np.arange(self.size)] = directions[-1, -1] = 1
        self._directions = jax.device_put(directions)
        pattern = sparse.kron(np.ones((species, species)), graph, format="csr").tocoo()
        self.rows, self.columns = pattern.row, pattern.col
        self._entries = groups[self.columns], self.rows
        # One ordering of the cells serves every factorisation, and keeps each cell's species together.
        dominant = (graph + sparse.diags_array(graph.sum(axis=1))).tocsc()
        place = splu(dominant, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c
        self.place = (place * species + np.arange(species)[:, None]).ravel()

    def first(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """f, the Jacobian's entries at `rows` and `columns`, and ∂f/∂parameter."""
        rate, compressed = map(np.asarray, _compressed(self.system, z, self._directions))
        return rate, compressed[self._entries], compressed[-1]

    def frozen(self, z: np.ndarray) -> list[np.ndarray]:
        """The reactions' Jacobian and the diffusion matrix in each free cell, [cell, species, species]."""
        parts = map(np.asarray, _frozen(self.system, z))
        return [np.moveaxis(part.reshape(*part.shape[:2], -1)[:, :, self.cells], 2, 0) for part in parts]

    def solver(
        self, entries: np.ndarray, right: np.ndarray | None = None, below: np.ndarray | None = None
    ) -> Solver:
        """Solves with the matrix of these entries, bordered by the columns `right` and whole rows `below`."""
        extra = 0 if below is None else len(below)
        size = self.size + extra
        place = np.append(self.place, np.arange(self.size, size))
        rows, columns, data = self.rows, self.columns, entries
        if below is not None and right is not None:
            border = np.arange(self.size, size)
            rows = np.concatenate([rows, np.tile(np.arange(self.size), extra), np.repeat(border, size)])
            columns = np.concatenate([columns, np.repeat(border, self.size), np.tile(np.arange(size), extra)])
            data = np.concatenate([data, right.ravel(), below.ravel()])
        if not np.isfinite(data).all():
            raise np.linalg.LinAlgError
        sizes = np.zeros(size)
        np.maximum.at(sizes, self.rows, np.abs(entries))
        if below is not None:
            # Shrinking the full rows keeps them from being pivots, which would fill the factors.
            sizes[self.size :] = 1e6 * np.abs(below).max(axis=1)
        sizes[sizes == 0] = 1
        matrix = sparse.csc_array((data / sizes[rows], (place[rows], place[columns])), (size, size))
        try:
            factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=_PIVOT_THRESHOLD)
        except RuntimeError:
            raise np.linalg.LinAlgError from None
        order = np.argsort(place)
        return lambda b: factors.solve((b / sizes)[order])[place]
