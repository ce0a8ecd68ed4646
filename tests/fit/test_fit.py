import jax
import numpy as np
import pytest
import xarray as xr

import rdsim
from rdsim._studies.fit.objective import Coordinates, Objective
from rdsim._studies.fit.observations import read_observations
from rdsim._studies.fit.sampling import sampling
from rdsim._studies.fit.search import Search

BD_CROSS = """
model = "bd-cross"
domain = { x = [0, 4], y = [0, 2], cells = [24, 12] }
initial = { N = "28*(1 + 0.4*cos(pi*x)*cos(pi*y/2))", P = "15*(1 + 0.2*cos(pi*x/2))" }
time = { end = 8, frames = 9 }
solver = { method = "rkc", rtol = 1e-6 }
"""


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_bd_cross_comes_back_from_noisy_data(cli, tmp_path):
    (tmp_path / "case.toml").write_text(BD_CROSS)
    clean, generator = rdsim.run("case.toml"), np.random.default_rng(0)
    clean.map(lambda field: field * generator.normal(1, 0.02, field.shape)).drop_attrs().to_netcdf("data.nc")
    off = ["--set", "D1=0.013", "--set", "D3=0.35", "--set", "mu=2.8"]
    found = cli(
        "fit", "case.toml", "--data", "data.nc", "--free", "D1,D3,mu", "--json", "--plot", "fit.png", *off
    ).json
    assert found["converged"] and not found["unidentifiable"] and (tmp_path / "fit.png").exists()
    for name, true in {"D1": 0.01, "D3": 0.5, "mu": 4}.items():
        assert abs(found["parameters"][name] - true) < 3 * found["standard_errors"][name] < 0.1 * true


LOGISTIC = rdsim.Case(
    equations={"u": "a*b*u*(1 - u/K)"},
    parameters={"a": 1, "b": 1, "K": 2},
    initial={"u": 0.1},
    solver={"method": "rk45", "rtol": 1e-8},
)
TIMES = np.linspace(0.2, 8, 60)


def logistic_data(seed, noise=0.05):
    exact = 2 / (1 + 19 * np.exp(-TIMES))
    return xr.Dataset(
        {"u": ("time", exact * np.random.default_rng(seed).normal(1, noise, 60))}, {"time": TIMES}
    )


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_intervals_cover_at_their_nominal_rate(x64):
    coordinates, covered = Coordinates({"a": 1.0, "K": 2.0}, {}), []
    objective = Objective(
        LOGISTIC, read_observations(logistic_data(0), LOGISTIC, None)[0], coordinates, False
    )
    for seed in range(400):
        objective._data = jax.device_put((objective._data[0], logistic_data(seed).u.values, objective.scales))
        search = Search(objective, coordinates.start, lambda: None)
        errors = search.confirm().errors
        covered.append(np.abs(search.point - coordinates.start) < 1.96 * errors)
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.035)  # three binomial deviations


def test_a_product_is_flagged():
    with pytest.warns(rdsim.RdsimWarning, match=r"cannot identify the combination a\^1 · b\^-1"):
        found = rdsim.fit(LOGISTIC, logistic_data(1), ["a", "b", "K"], overrides={"a": 2}, starts=2)
    assert found.unidentifiable == [{"a": 1, "b": -1}]
    assert found.parameters["a"] * found.parameters["b"] == pytest.approx(1, abs=0.05)
    assert (
        found.standard_errors["a"] == np.inf and found.standard_errors["K"] < 0.05 and len(found.losses) == 2
    )


@pytest.mark.slow
def test_a_bound_holds():
    with pytest.warns(rdsim.RdsimWarning, match="K rests on a bound"):
        found = rdsim.fit(
            LOGISTIC, logistic_data(1), ["a", "K"], overrides={"K": 1.5}, bounds={"K": (1, 1.8)}
        )
    assert found.parameters["K"] == pytest.approx(1.8) and found.converged


@pytest.mark.slow
def test_a_trial_that_blows_up_is_only_rejected():
    case = {
        "equations": {"u": "a*u^2"},
        "parameters": {"a": 0.9},
        "initial": {"u": 1},
        "solver": {"rtol": 1e-8},
    }
    times = np.linspace(0.1, 1, 10)
    found = rdsim.fit(case, xr.Dataset({"u": ("time", 1 / (1 - 0.99 * times))}, {"time": times}), ["a"])
    assert found.rejected_trials > 0 and found.parameters["a"] == pytest.approx(0.99, rel=1e-6)


PLANE = rdsim.Case(model="bd-cross", domain={"x": [0, 4], "y": [1, 2], "cells": [8, 5]})


def test_sparse_points_are_interpolated(tmp_path):
    (tmp_path / "data.csv").write_text(
        "Survey\nSpecies;T;X;Y;Value\np;1,5;0,1;1,33;7\n\nN;3;4;2;8,5\nN;3;1;1;NA\n"
    )
    with pytest.warns(rdsim.RdsimWarning, match="1 of 3 rows have no value"):
        observed = read_observations(tmp_path / "data.csv", PLANE, None)[0]
    times, sample = sampling(PLANE, observed)
    x, y = PLANE.domain.centres({})
    frames = np.array([[t * (x + 10 * y), -t * x * y] for t in times])
    assert observed.value.tolist() == [7, 8.5]
    np.testing.assert_allclose(sample(frames), [-1.5 * 0.1 * 1.33, 3 * 24])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("time,x,species,value\n1,1,N,2\n", "no column 'y'"),
        ("time,x,y,species,value\n1,1,1,prey,2\n", "line 2: unknown species 'prey'"),
        ("time,x,y,species,value\n1,9,1,N,2\n", "x = 9 lies outside"),
        ("time,x,y,species,value\n-1,1,1,N,2\n", "none may be negative"),
    ],
)
def test_bad_observations(tmp_path, rows, cause):
    (tmp_path / "data.csv").write_text(rows)
    with pytest.raises(rdsim.InputError, match=cause):
        sampling(PLANE, read_observations(tmp_path / "data.csv", PLANE, None)[0])


def test_bounds_are_spelled_like_the_free_parameters():
    case = rdsim.Case(equations={"u": "-k₁*u"}, parameters={"k₁": 1}, initial={"u": 1})
    with pytest.raises(rdsim.InputError, match=r"the start 1 is not within \[2, 3\]"):
        rdsim.fit(case, logistic_data(0), ["k₁"], bounds={"k₁": (2, 3)})


def test_counts_are_whole_numbers():
    with pytest.raises(rdsim.InputError, match=r"^steps: expected a whole number"):
        rdsim.fit(LOGISTIC, logistic_data(0), ["a"], steps=2.5)
