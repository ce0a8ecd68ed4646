"""Null vectors and normal-form coefficients. Linear algebra is done in units of `scale`."""

import numpy as np

from rdsim._studies.continuation.field import Field

# A sum below this fraction of its terms is rounding.
_CANCELLED = 1e-11


def balanced(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """A Jacobian [unknown, z], for unknowns and parameters in units of their scales."""
    return matrix * scale[: matrix.shape[1]] / scale[: len(matrix), None]


def null_vectors(matrix: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The left singular vector, the value and the right vector of the smallest singular value."""
    left, values, right = np.linalg.svd(matrix)
    return left[:, -1], values[-1], right[-1].conj()


def eigenvector(matrix: np.ndarray, value: complex, scale: np.ndarray) -> np.ndarray:
    """Of unit length in units of `scale`, and real if the matrix and the value are."""
    shift = value if value.imag else value.real
    return null_vectors(balanced(matrix, scale) - shift * np.eye(len(matrix)))[2] * scale[: len(matrix)]


def lyapunov(field: Field, z: np.ndarray, frequency: float, scale: np.ndarray) -> float:
    """The first Lyapunov coefficient, for J q = iωq, Jᵀp = −iωp and ⟨q, q⟩ = ⟨p, q⟩ = 1:

        Re ⟨p, C(q, q, q̄) − 2 B(q, J⁻¹ B(q, q̄)) + B(q̄, (2iω − J)⁻¹ B(q, q))⟩ / 2ω

    It is zero where its terms cancel to rounding, and NaN where J is singular.
    """
    n = field.size
    size = scale[:n]
    matrix, identity = balanced(field.jacobian(z), scale), np.eye(n)
    left, _, right = null_vectors(matrix - 1j * frequency * identity)
    q = right * size / np.linalg.norm(right * size)
    p = left.conj() / size
    p /= p @ q
    along = field.second(z)[:, :n, :n] @ q
    try:
        steady = size * np.linalg.solve(matrix, along @ q.conj() / size)
        doubled = size * np.linalg.solve(2j * frequency * identity - matrix, along @ q / size)
    except np.linalg.LinAlgError:
        return np.nan
    cubic = (field.third(z, q.real) + field.third(z, q.imag)) @ q
    terms = np.array([p @ cubic, -2 * p @ along @ steady, p @ along.conj() @ doubled])
    total = terms.sum().real
    return 0.0 if abs(total) < _CANCELLED * np.abs(terms).sum() else float(total / (2 * frequency))


def criticality(coefficient: float) -> str:
    return "supercritical" if coefficient < 0 else "subcritical" if coefficient > 0 else "degenerate"
