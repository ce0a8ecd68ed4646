import jax
import numpy as np
import pytest
import xarray as xr

import rdsim
from rdsim import ComputationError, InputError, RdsimWarning

GROWTH = {
    "equations": {"x": "status*x + q*x^2"},
    "parameters": {"status": -1, "q": 0, "amplitude": 1},
    "initial": {"x": "1/amplitude"},
    "time": {"end": 20, "frames": 41},
    "solver": {"rtol": 1e-8, "method": "rk45"},
}


def test_a_member_is_the_run_with_its_values(case_file, reference):
    assert reference.u.dims == ("d", "b", "seed", "time", "x")
    for d, b, seed in [(20, 1.1, 5), (2, 0.9, 0)]:
        alone = rdsim.run(case_file, overrides={"d": d, "b": b, "solver.seed": seed})
        member = reference.sel(d=d, b=b, seed=seed)
        np.testing.assert_allclose(member.u, alone.u, rtol=1e-9)
        np.testing.assert_allclose(member.v, alone.v, rtol=1e-9)
        assert member.steps == alone.attrs["statistics"]["steps"]
        assert abs(member.u[0].mean() - (0.1 + b)) < 0.005


def test_outcomes_follow_the_linear_prediction(reference):
    assert (reference.status == "complete").all()
    assert (reference.outcome.sel(d=2) == "uniform").all()
    assert reference.wavelength.sel(d=2).isnull().all()
    patterned = reference.sel(d=20, b=0.9)
    assert (patterned.outcome == "stripes").all()
    # With linear diffusion the unstable band is 0.68 < k² < 7.3.
    assert (
        ((2 * np.pi / patterned.wavelength) ** 2)
        .clip(0.68, 7.3)
        .equals((2 * np.pi / patterned.wavelength) ** 2)
    )
    np.testing.assert_allclose(patterned.amplitude, np.ptp(patterned.u.values[:, -1], axis=-1))
    assert len(np.unique(reference.steps)) > 6


def test_new_values_compile_nothing(case_file, reference):
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        rdsim.sweep(case_file, {"d": [7.0, 9.0, 11.0], "L": [5.0, 8.0]}, workers=2)
        assert not [event for event in events if "backend_compile" in event]
        jax.jit(lambda x: x + 1)(0.0)
        assert [event for event in events if "backend_compile" in event]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_the_store_equals_the_result_in_memory(cli, case_file, reference):
    vary = ["--vary", "d=2,20,40", "--vary", "b=0.9:1.1:2", "--vary", "seed=0,5"]
    answer = cli("sweep", case_file, *vary, "-o", "out.zarr", "--json").json
    assert answer["status"] == {"complete": 12}
    assert answer["outcomes"]["uniform"] == 4
    xr.testing.assert_equal(xr.open_zarr("out.zarr").load(), reference)
    assert cli("sweep", case_file, *vary, "-o", "out.zarr").code == 2


def test_positions_follow_a_swept_domain(case_file, tmp_path):
    result = rdsim.sweep(case_file, {"d": [20], "L": [5, 10]}, tmp_path / "out.zarr")
    alone = rdsim.run(case_file, overrides={"L": 5})
    assert "x" not in result.coords
    assert result.u.x_position.dims == ("L", "x")
    np.testing.assert_allclose(result.x_position.sel(L=5), alone.x)
    np.testing.assert_allclose(result.u.sel(L=5, d=20), alone.u, rtol=1e-9)


@pytest.mark.slow
def test_masks_and_walls_follow_their_parameters():
    case = {
        "equations": {"c": "laplace(c)"},
        "parameters": {"edge": 1, "level": 1},
        "domain": {"x": [0, 1], "cells": 10, "mask": "x < edge"},
        "boundary": {"c": {"x_min": {"value": "level"}}},
        "initial": {"c": 0},
        "time": {"end": 10, "frames": 2},
        "solver": {"method": "rkc"},
    }
    with pytest.warns(RdsimWarning, match="2 of 6 members failed.*mask is empty"):
        result = rdsim.sweep(case, {"edge": [0, 0.3, 0.8], "level": [2, 3]})
    final = result.c.isel(time=-1)
    assert final.count("x").values.tolist() == [[0, 0], [3, 3], [8, 8]]
    np.testing.assert_allclose(final[1:].max("x"), [[2, 3], [2, 3]], rtol=1e-4)


def test_users_names_come_first_and_failures_are_recorded(tmp_path):
    with pytest.warns(RdsimWarning, match="members failed"):
        result = rdsim.sweep(
            GROWTH, {"status": [-1, 0.1], "q": [0, 0.25], "amplitude": [1, 0]}, tmp_path / "o.zarr"
        )
    assert result.status_.sel(amplitude=1).values.tolist() == [
        ["complete", "complete"],
        ["complete", "failed"],
    ]
    np.testing.assert_allclose(
        result.x.sel(status=0.1, q=0, amplitude=1), np.exp(0.1 * result.time), rtol=1e-6
    )
    assert result.outcome.sel(status=-1, q=0, amplitude=1) == "extinct"
    blown = result.sel(status=0.1, q=0.25, amplitude=1)
    assert "x blew up" in blown.message.item()
    assert blown.reached == pytest.approx(10 * np.log(1.4), rel=1e-5)
    assert blown.x.count() == blown.saved == 7
    assert "not finite" in result.message.sel(status=-1, q=0, amplitude=0).item()


def test_a_sweep_whose_members_all_fail_is_an_error():
    with pytest.raises(ComputationError, match="2 of 2 members failed") as caught:
        rdsim.sweep(GROWTH, {"q": [5, 6]})
    assert (caught.value.result.status == "failed").all()


def test_members_at_rest_stop_and_slow_invaders_do_not():
    overrides = {"status": 1, "q": -1, "time.end": 100, "time.frames": 101}
    vary = {"amplitude": [2, 1e20]}
    full, early = (rdsim.sweep(GROWTH, vary, overrides=overrides, steady=steady) for steady in (False, True))
    assert (early.status == "steady").all()
    assert early.reached[0] < 30 < 46 < early.reached[1] < 100
    np.testing.assert_allclose(early.x, full.x, rtol=1e-6)
    assert (early.outcome == "uniform").all()


@pytest.mark.slow
@pytest.mark.parametrize("frames", [2, 41])
def test_oscillation_is_seen_whichever_frames_are_saved(frames):
    # The Hopf point is at b = 1 + a² = 2.
    case = {
        "equations": {"u": "1 - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"},
        "parameters": {"b": 2},
        "initial": {"u": 1.3, "v": "b"},
        "time": {"end": 120, "frames": frames},
        "solver": {"method": "rk45"},
    }
    result = rdsim.sweep(case, {"b": [1, 1.9, 2.2, 3]})
    assert result.outcome.values.tolist() == ["uniform", "uniform", "oscillating", "oscillating"]
    assert result.amplitude[3] == pytest.approx(3.38, rel=0.02)  # u runs from 0.37 to 3.75


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ([], "nothing is varied"),
        (["--vary", "dd=1,2"], "Did you mean 'd'"),
        (["--vary", "d=1,1"], "given twice"),
        (["--vary", "d=1:2"], "LO:HI:N"),
        (["--vary", "seed=0.5"], "whole numbers"),
        (["--vary", "seed=1,2", "--seeds", "2"], "given twice"),
        (["--vary", "d=1:2:2000", "--vary", "a=1:2:2000"], "the limit is"),
        (["--seeds", "2", "--workers", "0"], "workers"),
        (["--seeds", "2", "--species", "w"], "no species 'w'"),
        (["--seeds", "2", "--samples", "9"], "--samples"),
        (["--seeds", "2", "--linear"], "--seeds"),
        (["--seeds", "2", "--set", "initial.u=1/0 + noise()"], "initial.u"),
        (["--seeds", "2", "--set", "solver.method=euler"], "solver.dt"),
        (["--seeds", "2", "--steady", "--set", "a=0.1*t"], "depends on t"),
        (["--seeds", "2", "--scheduler", "nonsense://"], "cannot connect"),
    ],
)
def test_bad_input_writes_nothing(cli, case_file, tmp_path, arguments, complaint):
    outcome = cli("sweep", case_file, *arguments)
    assert (outcome.code, list(tmp_path.iterdir())) == (2, [])
    assert complaint in outcome.err


def test_a_result_too_large_for_memory_asks_for_a_store(case_file):
    with pytest.raises(InputError, match="Give an output store"):
        rdsim.sweep(case_file, {"d": np.arange(1e6)}, overrides={"time.frames": 100_000})


def test_linear_maps_from_the_command_line(cli):
    # Turing patterns need D1 below 0.0218893.
    answer = cli("sweep", "bd-cross", "--linear", "--vary", "D1=0.01,0.0218,0.022", "--json").json
    assert answer["regimes"] == {"stable": 1, "turing": 2}
    assert xr.open_zarr(answer["output"]).turing.values.tolist() == [True, True, False]
    sampled = cli(
        "sweep", "bd-cross", "--linear", "--vary", "D1=0.01:0.02", "--samples", 16, "--overwrite", "--json"
    )
    assert sampled.json["regimes"] == {"turing": 16}
