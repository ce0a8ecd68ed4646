"""Fine lines are stepped implicitly, with a direct solve."""

import jax
import numpy as np
import pytest

import rdsim
from rdsim._solve.operator.band import band_of_line, load_band
from tests.support import last


@pytest.mark.parametrize("native", [False, True])
@pytest.mark.parametrize(
    ("cells", "halo", "periodic"), [(11, 1, False), (9, 1, True), (14, 2, True), (1, 1, False)]
)
def test_the_direct_solve_and_its_transpose(x64, cells, halo, periodic, native):
    generator, apart = np.random.default_rng(0), np.abs(np.subtract.outer(range(cells), range(cells)))
    near = (np.minimum(apart, cells - apart) if periodic else apart) <= halo
    matrix = (generator.normal(size=(2, cells, 2, cells)) * near[:, None]).reshape(2 * cells, -1)
    b, band = generator.normal(size=(2, cells)), band_of_line(2, cells, halo, periodic, native)
    assert load_band(2, halo, periodic, "float64")

    def solve(b):
        return band.solver(lambda x: (matrix @ x.ravel()).reshape(x.shape), b, 0.4, True)(b)

    found, transposed = jax.jit(lambda b: (solve(b), *jax.vjp(solve, b)[1](b)))(b)
    shifted = np.eye(2 * cells) - 0.4 * matrix
    np.testing.assert_allclose(shifted @ found.ravel(), b.ravel(), atol=1e-9)
    np.testing.assert_allclose(shifted.T @ transposed.ravel(), b.ravel(), atol=1e-9)


CROSS = {
    "equations": {"u": "laplace((0.1 + 2*v)*u) + u*(1 - v)", "v": "div(0.2*grad(v) - 0.1*v*grad(u)) + u - v"},
    "initial": {"u": "1 + 0.8*cos(x)", "v": "1 + 0.7*cos(2*x)"},
    "time": {"end": 3, "frames": 2},
    "solver": {"rtol": 1e-6},
}


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.exhaustive
def test_auto_takes_no_more_steps_on_a_finer_line(periodic):
    def run(cells, **solver):
        domain = {"x": [0, "2*pi"], "cells": cells, "periodic": periodic}
        return rdsim.run({**CROSS, "domain": domain, "solver": CROSS["solver"] | solver})

    coarse, fine = run(64 * 27), run(64 * 243)
    costs = [each.attrs["statistics"] for each in (coarse, fine)]
    assert (
        costs[0]["method"] == costs[1]["method"] == "rodas5" and costs[1]["steps"] < 1.2 * costs[0]["steps"]
    )
    np.testing.assert_allclose(last(fine)[:, 121::243], last(run(64, space="spectral", rtol=1e-8)), rtol=1e-5)


def test_exponential_steps_are_exact_for_linear_diffusion():
    case = {
        "equations": {"a": "laplace(a + 0.5*b)", "b": "2*laplace(b)"},
        "initial": {"a": 2, "b": "2 + cos(x)"},
        "domain": {"x": [0, "pi"], "cells": 200},
        "time": {"end": 1, "frames": 2},
    }
    result = rdsim.run({**case, "solver": {"space": "spectral", "method": "etdrk4", "dt": 0.5}})
    np.testing.assert_allclose(result.a[-1], 2 + (np.exp(-2) - np.exp(-1)) / 2 * np.cos(result.x), atol=1e-12)
