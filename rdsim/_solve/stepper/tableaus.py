"""The coefficients of Rosenbrock methods. Both are L-stable and stiffly accurate, so that they keep their order as a
fast reaction's time scale goes to zero."""

from typing import NamedTuple

import numpy as np


class RosenbrockTableau(NamedTuple):
    """With J the Jacobian and γ the `diagonal`, stage i solves

        (I − γhJ) k_i = γ (h f(t + nodes_i h, u + Σ arguments_ij k_j) + Σ couplings_ij k_j + h² slopes_i ∂f/∂t).

    In these variables no stage needs a product with the Jacobian.
    """

    diagonal: float
    arguments: np.ndarray
    couplings: np.ndarray
    weights: np.ndarray
    error: np.ndarray

    @property
    def slopes(self) -> np.ndarray:
        return np.linalg.solve(
            np.eye(len(self.weights)) / self.diagonal - self.couplings, np.ones(len(self.weights))
        )

    @property
    def nodes(self) -> np.ndarray:
        return self.arguments @ self.slopes


def _lower_triangle(*rows: list[float]) -> np.ndarray:
    return np.array([row + [0] * (len(rows) + 1 - len(row)) for row in ([], *rows)])


def _ros34pw2() -> RosenbrockTableau:
    """Rang and Angermann's method is of third order with any matrix in place of the Jacobian."""
    diagonal = 0.435866521508459  # This is the root of 6γ³ − 18γ² + 9γ − 1 that makes it L-stable.
    alpha = _lower_triangle([0.87173304301691801], [0.84457060015369423, -0.11299064236484185], [0, 0, 1])
    gamma = diagonal * np.eye(4) + _lower_triangle(
        [-0.87173304301691801],
        [-0.90338057013044082, 0.054180672388095326],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214],
    )
    weights, inverse = alpha[-1] + gamma[-1], np.linalg.inv(gamma)
    error = weights - [0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295]
    return RosenbrockTableau(
        diagonal, alpha @ inverse, -np.tril(inverse, -1), weights @ inverse, error @ inverse
    )


def _rodas5p() -> RosenbrockTableau:
    """Steinebach's method is of fifth order with the exact Jacobian. Its last stages each correct the one before."""
    sixth = [
        -7.502846399306121,
        2.561846144803919,
        -11.627539656261098,
        -0.18268767659942256,
        0.030198172008377946,
    ]
    arguments = _lower_triangle(
        [3.0],
        [2.849394379747939, 0.45842242204463923],
        [-6.954028509809101, 2.489845061869568, -10.358996098473584],
        [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
        sixth,
        [*sixth, 1],
        [*sixth, 1, 1],
    )
    couplings = _lower_triangle(
        [-14.155112264123755],
        [-17.97296035885952, -2.859693295451294],
        [147.12150275711716, -1.41221402718213, 71.68940251302358],
        [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
        [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471],
        [
            30.91273214028599,
            -3.1208243349937974,
            77.79954646070892,
            34.28646028294783,
            -19.097331116725623,
            -28.087943162872662,
        ],
        [
            37.80277123390563,
            -3.2571969029072276,
            112.26918849496327,
            66.9347231244047,
            -40.06618937091002,
            -54.66780262877968,
            -9.48861652309627,
        ],
    )
    return RosenbrockTableau(
        0.21193756319429014, arguments, couplings, np.array([*sixth, 1, 1, 1]), np.eye(8)[-1]
    )


ROS34PW2, RODAS5P = _ros34pw2(), _rodas5p()
