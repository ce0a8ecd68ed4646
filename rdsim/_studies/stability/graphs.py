"""The modes of a network: eigenvalues Λ of its Laplacian, which take the place of k².

Patches that are held fixed cannot be disturbed, so their rows and columns are left out.
"""

from functools import cached_property
from typing import Any

import numpy as np

from rdsim._base.errors import ComputationError, InputError
from rdsim._problem.geometry import Network

# All eigenvalues are computed for a Laplacian with up to this many rows.
_DENSE = 2000
# For a larger one, the Lanczos iteration takes at most this many steps.
_LANCZOS_STEPS = 1500
# A matrix is factorised only if its band, after reordering, has at most this many entries.
_FACTORISABLE = 1.5e8
# Lanczos' method ends with a coupling below the first. A Ritz value with less than the second weight is spurious.
_BREAKDOWN, _SEEN = 1e-12, 1e-8
# An eigenvalue below the first fraction of the largest is zero, and weights that agree to the second are
# proportional.
_ZERO, _PROPORTIONAL = 1e-13, 1e-12
# The eigenvalues near a shift converge quickly, and the rightmost ones slowly.
_NEAREST_ERROR, _RIGHTMOST_ERROR = 1e-8, 1e-4


def _free_laplacian(network: Network, species: int) -> Any:
    free = np.flatnonzero(~network.fixed)
    if not len(free):
        raise InputError("network.fixed: every patch is held, so there is nothing to analyse.")
    return network.laplacian(species).tocsr()[free][:, free]


def _ritz_values(matrix: Any) -> np.ndarray:
    """Lanczos' summary of a spectrum: exact at its ends and at isolated values, a fine sample elsewhere."""
    from scipy.linalg import eigh_tridiagonal

    size = matrix.shape[0]
    vector, previous = np.random.default_rng(0).normal(size=size), np.zeros(size)
    vector /= np.linalg.norm(vector)
    diagonal, beside = [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        image = matrix @ vector - beside[-1] * previous
        diagonal.append(np.einsum("i,i", image, vector))
        image -= diagonal[-1] * vector
        beside.append(np.sqrt(np.einsum("i,i", image, image)))
        if beside[-1] <= _BREAKDOWN * abs(diagonal[0]):
            break
        previous, vector = vector, image / beside[-1]
    values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))
    # A value that strays into a gap of the spectrum has next to no weight in the starting vector.
    return values[vectors[0] ** 2 > _SEEN / size]


class Graph:
    """Each species' Laplacian is its entry of `factors` times `laplacian`."""

    def __init__(self, laplacian: Any, factors: np.ndarray, anchored: bool) -> None:
        self.laplacian, self.factors, self._anchored = laplacian, factors, anchored
        self.complete = laplacian.shape[0] <= _DENSE

    @cached_property
    def wavenumbers(self) -> np.ndarray:
        """√Λ, rising: all of them if `complete`, and otherwise a sample."""
        values = (
            np.linalg.eigvalsh(self.laplacian.toarray()) if self.complete else _ritz_values(self.laplacian)
        )
        values = np.where(values > _ZERO * values.max(), values, 0)
        return np.sqrt(values if self._anchored or values[0] == 0 else np.append(0, values))

    def nearest(self, k: float) -> np.ndarray | None:
        """The true wavenumbers on either side of k; None if the graph is too entangled to factorise."""
        from scipy import sparse
        from scipy.sparse import csgraph, linalg

        size = self.laplacian.shape[0]
        place = np.argsort(csgraph.reverse_cuthill_mckee(sparse.csr_matrix(self.laplacian), True))
        rows, columns = self.laplacian.nonzero()
        if size * np.abs(place[rows] - place[columns]).max(initial=0) > _FACTORISABLE:
            return None
        start = np.random.default_rng(0).normal(size=size)
        try:
            values = linalg.eigsh(
                self.laplacian.tocsc(), 2, sigma=k**2, which="BE", v0=start, maxiter=20, tol=_NEAREST_ERROR
            )[0]
        except RuntimeError:  # It may not converge beyond a gap, or k² may itself be an eigenvalue.
            return None
        return np.sqrt(values.clip(0))


def common_graph(network: Network, transported: tuple[bool, ...]) -> Graph | None:
    """None unless the weights of the species that move are proportional. Λ is for the first of them."""
    weights = network.weights * np.array(transported)[:, None]
    totals = weights.sum(axis=1)
    first = int(np.argmax(totals > 0))
    factors = totals / (totals[first] or 1)
    if not np.allclose(weights, factors[:, None] * weights[first], rtol=_PROPORTIONAL, atol=0):
        return None
    return Graph(_free_laplacian(network, first), factors, bool(network.fixed.any()))


def rightmost_eigenvalue(network: Network, jacobian: np.ndarray, diffusion: np.ndarray) -> complex:
    """The leading eigenvalue of the whole linearised network, for species with no Laplacian in common."""
    from scipy import sparse
    from scipy.sparse import linalg

    laplacians = [_free_laplacian(network, species) for species in range(len(jacobian))]
    identity = sparse.eye_array(laplacians[0].shape[0])
    matrix = sparse.kron(jacobian, identity) - sparse.block_diag(laplacians) @ sparse.kron(
        diffusion, identity
    )
    if matrix.shape[0] <= _DENSE:
        values = np.linalg.eigvals(matrix.toarray())
    else:
        start = np.random.default_rng(0).normal(size=matrix.shape[0])
        try:
            values = linalg.eigs(
                matrix.tocsr(), 1, which="LR", v0=start, ncv=40, tol=_RIGHTMOST_ERROR, maxiter=150
            )[0]
        except linalg.ArpackError:
            raise ComputationError(
                "the leading eigenvalue of the network did not converge. Give the species proportional "
                "weights, for which the modes separate, or analyse a part of the network."
            ) from None
        if not network.fixed.any():
            values = np.append(values, np.linalg.eigvals(jacobian))
    return complex(values[values.real.argmax()])
