"""The stencils of order four and above, against spectral and exact solutions."""

import jax
import numpy as np
import pytest

import rdsim
from rdsim._solve.initial import initial_state
from rdsim._solve.operator import build_operator
from tests.support import last, orders, rate

EVERY_FLUX = {
    "equations": {
        "u": "laplace((1 + v^2)*u) - div(u/(1 + u)*grad(v) + u*grad(sin(y))) + u*v",
        "v": "div((2 + cos(x))*grad(v)) + div(u*grad(v))",
    },
    "domain": {"x": [0, "pi"], "y": [0, "2*pi"], "periodic": ["y"]},
    "initial": {"u": "2 + cos(x)*sin(y + 1)", "v": "exp(cos(2*x)/3 + cos(y)/2)"},
    "solver": {"space": "fourth-order"},
}


SPACES = {"fourth-order": 4, "eighth-order": 8, "twelfth-order": 12}


@pytest.mark.parametrize("space", SPACES)
def test_every_kind_of_flux_has_the_order(space):
    def error(count):
        case = rdsim.load_case(EVERY_FLUX, {"domain.cells": [count, 2 * count], "solver.space": space})
        u = initial_state(case)
        return np.abs(rate(case, u) - rate(case, u, space="spectral")).max()

    # The higher orders meet round-off before their rates have quite settled.
    closeness = 0.03 if SPACES[space] == 4 else 0.07
    assert orders([error(32), error(64)]) == pytest.approx(SPACES[space], rel=closeness)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "space"),
    [
        *((cells, "fourth-order") for cells in ([2, 3], [11, 1], [7, 9])),
        ([3, 13], "eighth-order"),
        ([14, 2], "twelfth-order"),
    ],
    ids=str,
)
def test_back_ends_agree_and_conserve_mass_with_drift_into_walls(cells, space):
    case = rdsim.Case(
        equations={"u": "div(K*grad(u) - u*grad(x^2 + y) - u*grad(v))", "v": "laplace(u*v)"},
        parameters={"K": np.random.default_rng(1).uniform(0.1, 1, cells)},
        domain={"x": [0, 5], "y": [0, 7], "cells": cells},
        solver={"space": space},
    )
    u = np.random.default_rng(2).uniform(0.1, 2, (2, *cells))
    expected = rate(case, u)
    np.testing.assert_allclose(expected.sum(axis=(1, 2)), 0, atol=1e-12)
    np.testing.assert_allclose(rate(case, u, backend="native"), expected, atol=1e-12)


@pytest.mark.slow
def test_drift_into_a_wall_keeps_second_order():
    def error(count):
        case = {
            "equations": {"u": "div(grad(u) - 2*u*grad(x))"},
            "domain": {"x": [0, 1], "cells": count},
            "initial": {"u": 1},
            "time": {"end": 3, "frames": 2},
            "solver": {"space": "fourth-order", "rtol": 1e-7},
        }
        result = rdsim.run(case)
        return np.abs(last(result)[0] - 2 * np.exp(2 * result.x.values) / np.expm1(2)).max()

    assert orders([error(20), error(40)]) > 1.9


@pytest.mark.parametrize("space", SPACES)
def test_the_bound_on_the_spectrum_holds_and_is_tight(x64, space):
    case = rdsim.load_case("fisher-kpp", {"domain.cells": 200, "parameters.r": 0, "solver.space": space})
    system, u = build_operator(case).bind(case.values, "float64"), np.ones((1, 200))
    radius = np.abs(np.linalg.eigvals(jax.jit(jax.jacfwd(system.rate))(u, 0.0).reshape(200, 200))).max()
    assert radius <= jax.jit(system.spectral_bounds)(u, 0.0)[0].total < 1.01 * radius


@pytest.mark.slow
@pytest.mark.parametrize("space", SPACES)
def test_a_jump_is_reported(space):
    overrides = {
        "solver.space": space,
        "initial.u": "1 + (x > 5)",
        "time.end": 1e-3,
        "time.frames": 2,
    }
    with pytest.warns(rdsim.RdsimWarning, match=f"too coarse for {space.replace('-', ' ')} in u"):
        rdsim.run("fisher-kpp", overrides=overrides)


@pytest.mark.parametrize(
    "overrides",
    [
        {"domain.mask": "x > 1"},
        {"boundary.u.x_min": {"value": 1}},
        {"network.edges": [[0, 1]], "initial.u": 1},
    ],
    ids=str,
)
def test_what_needs_finite_volumes_is_refused(overrides):
    with pytest.raises(rdsim.InputError, match=r'"fourth-order" cannot work with .* "finite-volume"'):
        rdsim.run("fisher-kpp", overrides={"solver.space": "fourth-order", **overrides})
