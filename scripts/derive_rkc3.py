"""Derives the free weights of the stepper `rkc3` by a linear programme. It takes a few seconds:

    python -m scripts.derive_rkc3

For u' = λu and z = hλ, the method with s stages multiplies u by R(z) = 1 + y_s, where

    y_0 = 0,   y_1 = μ z g_0 / 2,   y_{j+1} = (2 + μz) y_j − y_{j−1} + μ z g_j,   μ = 4 / (0.46 (s² − 4)).

The weights g_j are a polynomial of degree six in x = 2j/s − 1. Its three lowest terms make R agree with exp(z) to
third order. Each of the other four is a + b (4/s)². R is linear in these eight numbers, which are chosen to make
the largest |R| as small as possible, over all s and all stable z below −2. The optimum fixes the four a, but
is nearly flat in the four b, so other samples of s and z give other b that damp as well.
"""

import numpy as np
from scipy.optimize import linprog

STABILITY_FACTOR = 0.46
# Modes slower than this are left to the order conditions.
SLOWEST_DAMPED = 2.0
# Beyond the last of these, R hardly changes as a function of z / s².
STAGE_COUNTS = (*range(4, 17), 20, 24, 32, 48, 64, 128)
SAMPLES_PER_STAGE = 16


def growth_factors(stages: int, samples_per_stage: int = SAMPLES_PER_STAGE) -> tuple[np.ndarray, np.ndarray]:
    """R at sampled z, as a constant [z] plus a matrix [z, 8] times the eight numbers."""
    bound = STABILITY_FACTOR * (stages**2 - 4)
    mu, j = 4 / bound, np.arange(stages)
    powers = np.polynomial.polynomial.polyvander(2 * j / stages - 1, 6) * np.where(j == 0, 0.5, 1)[:, None]
    # R oscillates like a Chebyshev polynomial, so the samples crowd towards both ends.
    angles = np.linspace(0, np.pi / 2, samples_per_stage * stages)
    z = -(SLOWEST_DAMPED + (bound - SLOWEST_DAMPED) * np.sin(angles) ** 2)[:, None]
    before, y = np.zeros((2, len(z), 7))
    # These are the coefficients of z, z² and z³ in y, for each term of g.
    series_before, series = np.zeros((2, 3, 7))
    for weight in powers:
        before, y = y, (2 + mu * z) * y - before + mu * z * weight
        series_before, series = series, 2 * series - series_before + mu * np.vstack([weight, series[:2]])
    low = y[:, :3] @ np.linalg.inv(series[:, :3])
    high = y[:, 3:] - low @ series[:, 3:]
    return 1 + low @ [1, 1 / 2, 1 / 6], np.hstack([high, (4 / stages) ** 2 * high])


def derive() -> tuple[np.ndarray, float]:
    """The rows a and b, and the largest |R| that they leave."""
    constant, matrix = map(np.concatenate, zip(*map(growth_factors, STAGE_COUNTS), strict=True))
    minus_bound = -np.ones((len(matrix), 1))
    found = linprog(
        np.append(np.zeros(8), 1),
        np.block([[matrix, minus_bound], [-matrix, minus_bound]]),
        np.concatenate([-constant, constant]),
        bounds=(None, None),
    )
    return found.x[:8].reshape(2, 4), found.x[8]


if __name__ == "__main__":
    terms, damping = derive()
    print(f"_HIGH_TERMS = {terms.round(4).tolist()}\nThe largest |R| is {damping:.4f}.")
