"""Conservation, positivity, masks, maps and networks."""

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import rdsim
from tests.support import last, orders, rate

TRANSPORT = {
    "u": "laplace((0.1 + v)*u) - div(u*[sin(y), 1])",
    "v": "div(0.3*(1 + u)*grad(v) - 0.2*v*grad(u))",
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid is too coarse")
@pytest.mark.parametrize(
    ("domain", "solver"),
    [
        ({"mask": "(x - 1)^2 + (y - 1)^2 > 0.3"}, {"method": "rkc"}),
        ({}, {"method": "rkc", "dtype": "float32"}),
        ({}, {"method": "stiff"}),
        ({}, {"space": "spectral"}),
    ],
    ids=str,
)
def test_mass_is_conserved_to_round_off(domain, solver):
    result = rdsim.run(
        {
            "equations": TRANSPORT,
            "domain": {"x": [0, 2], "y": [0, "2*pi"], "cells": [13, 22], "periodic": "y", **domain},
            "initial": {"u": "1 + 0.5*noise()", "v": "1 + 0.5*noise()"},
            "time": {"end": 2, "frames": 3},
            "solver": solver,
        }
    )
    totals = result.astype(float).sum(["x", "y"]).to_dataarray().values
    assert result.u.dtype == solver.get("dtype", "float64")
    np.testing.assert_allclose(totals / totals[:, :1], 1, atol=20 * np.finfo(result.u.dtype).eps, rtol=0)


@pytest.mark.slow
def test_agreement_with_scipy_on_a_rectangle():
    initial = np.random.default_rng(0).uniform(10, 40, (2, 9, 6))

    def laplace(a):
        padded = np.pad(a, 1, "edge")
        return (
            np.diff(padded, 2, axis=0)[:, 1:-1] / (2 / 9) ** 2
            + np.diff(padded, 2, axis=1)[1:-1] / (1 / 6) ** 2
        )

    def derivative(_, y):
        n, p = y.reshape(initial.shape)
        h = (4 + n + p - np.sqrt((4 + n + p) ** 2 - 4 * n * p)) / 2
        return np.ravel([0.01 * laplace(n) + (1 - n / 200) * n - 2 * h, laplace(p - h / 2) + 5 * h - 4 * p])

    expected = solve_ivp(derivative, (0, 3), initial.ravel(), "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    case = rdsim.Case(
        model="bd-cross",
        domain={"x": [0, 2], "y": [0, 1], "cells": [9, 6]},
        initial=dict(zip("NP", initial, strict=True)),
        time={"end": 3, "frames": 4},
        solver={"rtol": 1e-9},
    )
    np.testing.assert_allclose(last(rdsim.run(case)).ravel(), expected, rtol=1e-6)


def test_a_rectangular_mask_is_a_smaller_domain():
    u = np.random.default_rng(1).uniform(0.5, 1.5, (2, 9, 7))
    whole = {
        "equations": TRANSPORT,
        "domain": {"x": [0, 9], "y": [0, 7], "cells": [9, 7], "mask": "2 < x < 7 and y < 4"},
    }
    part = {"equations": TRANSPORT, "domain": {"x": [2, 7], "y": [0, 4], "cells": [5, 4]}}
    expected = np.zeros_like(u)
    expected[:, 2:7, :4] = rate(part, u[:, 2:7, :4])
    np.testing.assert_allclose(rate(whole, u, backend="native"), expected, atol=1e-13)


@pytest.mark.slow
def test_layers_in_series_and_a_barrier_one_cell_wide():
    case = rdsim.Case(
        equations={"u": "div(D*grad(u))"},
        parameters={"D": np.repeat([1, 0.1], 5)},
        domain={"x": [0, 2], "cells": 10},
        boundary={"u": {"x_min": {"value": 11}, "x_max": {"value": 0}}},
        initial={"u": 0},
        time={"end": 200, "frames": 2},
        solver={"method": "rkc", "rtol": 1e-8},
    )
    result = rdsim.run(case)
    np.testing.assert_allclose(last(result)[0], np.minimum(11 - result.x, 10 * (2 - result.x)), rtol=1e-6)
    assert (last(rdsim.run(case, overrides={"D": np.arange(10) != 4}))[0, 4:] == 0).all()


@pytest.mark.slow
def test_drift_against_walls_settles_to_the_boltzmann_profile():
    case = {
        "equations": {"u": "div(grad(u) + u*grad(3*x + cos(4*x)))"},
        "initial": {"u": 1},
        "time": {"end": 20},
    }
    errors = []
    for cells in (100, 200):
        result = rdsim.run({**case, "domain": {"x": [0, 2], "cells": cells}})
        profile = np.exp(-3 * result.x - np.cos(4 * result.x))
        errors.append(float(abs(result.u[-1] - profile / profile.mean()).max()))
        np.testing.assert_allclose(result.u.mean("x"), 1, rtol=1e-14)
    assert errors[1] < 1e-3 and orders(errors) == pytest.approx(2, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("equation", "m"), [("div(2*u*grad(u))", 2), ("laplace(u^1.5)", 1.5)])
def test_the_barenblatt_profile(equation, m):
    def profile(x, t):
        k = 1 / (m + 1)
        return t**-k * np.maximum(0.2 - k * (m - 1) / (2 * m) * x**2 / t ** (2 * k), 0) ** (1 / (m - 1))

    x = (np.arange(300) + 0.5) / 30 - 5
    case = {
        "equations": {"u": equation},
        "domain": {"x": [-5, 5], "cells": 300},
        "initial": {"u": profile(x, 1)},
    }
    result = rdsim.run({**case, "time": {"end": 3}, "solver": {"atol": 1e-9}})
    assert np.abs(result.u[-1] - profile(x, 4)).sum() < 1e-3 * profile(x, 4).sum()
    assert result.u.min() > -1e-9


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_keller_segel_aggregation_stays_non_negative():
    case = rdsim.Case(
        equations={"n": "div(0.1*grad(n) - 10*n*grad(c))", "c": "laplace(c) + n - c"},
        domain={"x": [0, 4], "y": [0, 3], "cells": [32, 25]},
        initial={"n": "1 + 0.5*noise()", "c": 1},
        time={"end": 4},
        solver={"atol": 1e-8},
    )
    with pytest.warns(rdsim.RdsimWarning, match="Péclet"):
        result = rdsim.run(case)
    assert result.n.max() > 100 and result.n.min() > -1e-8
    np.testing.assert_allclose(result.n.sum(["x", "y"]), result.n[0].sum(), rtol=1e-13)


@pytest.mark.slow
def test_a_model_that_goes_negative_is_reported_and_not_clipped():
    case = {
        "equations": {"u": "1e-9*laplace(u) - x"},
        "domain": {"x": [0, 1], "cells": 5},
        "initial": {"u": 1},
    }
    with pytest.warns(rdsim.RdsimWarning, match=r"u is negative at t = 1\.5: -0\.35, at x = 0\.9"):
        result = rdsim.run({**case, "time": {"end": 2, "frames": 5}})
    np.testing.assert_allclose(result.u[-1], 1 - 2 * result.x, atol=1e-6)
    assert "negative" in result.attrs["warnings"][0]


def test_a_network_with_weights_per_species_and_a_held_patch():
    edges, weights = [[0, 1], [1, 2], [2, 3], [0, 2]], {"u": [1, 2, 0.5, 0], "v": [0, 1, 1, 3]}
    case = rdsim.Case(
        equations={"u": "laplace(u + 0.5*v)", "v": "2*laplace(v) - patch*v"},
        network={"edges": edges, "weights": weights, "fixed": [3]},
        initial={"u": [1, 2, 3, 4], "v": "1 + patch"},
        time={"end": 1, "frames": 2},
        solver={"rtol": 1e-10},
    )
    lu, lv = (-case.domain.laplacian(i).toarray() for i in range(2))
    assert lu[1].tolist() == [1, -3, 2, 0]
    matrix = np.block([[lu, 0.5 * lu], [0 * lu, 2 * lv - np.diag(range(4))]])
    matrix[[3, 7]] = 0
    np.testing.assert_allclose(
        last(rdsim.run(case)).ravel(), expm(matrix) @ [1, 2, 3, 4, 1, 2, 3, 4], rtol=1e-8
    )


@pytest.mark.slow
def test_a_ring_of_100000_patches_is_a_periodic_grid():
    count = 100_000
    ring = sparse.diags_array([1.0] * 4, offsets=[1, -1, count - 1, 1 - count], shape=(count, count))
    case = {
        "model": "keller-segel",
        "time": {"end": 0.5, "frames": 2},
        "solver": {"method": "rk4", "dt": 0.05},
    }
    on_network = rdsim.run({**case, "network": {"edges": ring}})
    on_grid = rdsim.run({**case, "domain": {"x": [0, count], "cells": count, "periodic": True}})
    np.testing.assert_allclose(last(on_network), last(on_grid), rtol=1e-12)
