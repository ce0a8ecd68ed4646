from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import rdsim
from tests.support import last

W1 = Path(__file__).parents[2] / "experiments/benchmarks/w1.toml"


@pytest.mark.slow
@pytest.mark.optimised
def test_w1_matches_its_reference_values():
    end = rdsim.run(W1, overrides={"solver.rtol": 1e-8}).isel(time=-1)
    found = [end.N.mean(), end.P.mean(), end.N.min(), end.N.max(), end.N[100, 37]]
    np.testing.assert_allclose(found, [39.398637, 17.572807, 5.198247, 92.059810, 61.833027], rtol=2e-6)
    assert end.attrs["backend"] == "native" and not jax.config.jax_enable_x64


DECAY = {"equations": {"u": "-k*u"}, "parameters": {"k": 1}, "initial": {"u": 1}}


@pytest.mark.slow
@pytest.mark.parametrize("solver", [{"rtol": 1e-9}, {"method": "rk4", "dt": 0.007}], ids=str)
def test_saved_times_are_hit_exactly(solver):
    result = rdsim.run({**DECAY, "time": {"end": "pi", "frames": 1500}, "solver": solver})
    assert result.time[-1] == np.pi and result.u.dims == ("time",)
    np.testing.assert_allclose(result.time, np.linspace(0, np.pi, 1500), rtol=1e-15)
    np.testing.assert_allclose(result.u, np.exp(-result.time), rtol=1e-9)


def test_euler_takes_exactly_the_steps_asked_for():
    result = rdsim.run({**DECAY, "time": {"end": 3, "frames": 4}, "solver": {"method": "euler", "dt": 0.001}})
    assert result.attrs["statistics"]["steps"] == 3000
    assert result.u[-1] == pytest.approx(0.999**3000, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "solver", "message", "frames"),
    [
        ("v^2", {}, r"v blew up at t = (0\.99|1\.00).* at x = .*saturating", 3),
        ("sqrt(v - 0.1) - 2", {}, r"rate of v is not finite .* at t = 0\.6", 2),
        ("log(v - 2)", {}, "rate of v is not finite .* at t = 0", 1),
        ("-sign(v - 0.5)", {"rtol": 1e-11}, r"step collapsed .* t = 0\.5.* v changes fastest", 2),
        ("1e300*v", {"method": "euler", "dt": 0.01}, r"v blew up at t = 0\.01.*lower it", 1),
    ],
)
def test_failures_name_time_species_and_remedy_and_keep_the_frames(
    tmp_path, equation, solver, message, frames
):
    case = {
        "equations": {"u": "laplace(u)", "v": equation},
        "domain": {"x": [0, 1], "cells": 3},
        "initial": {"u": 1, "v": 1},
        "time": {"end": 2, "frames": 6},
        "solver": solver or {"method": "rkc"},
    }
    with pytest.raises(rdsim.ComputationError, match=message) as failure:
        rdsim.run(case, tmp_path / "out.zarr")
    for kept in (xr.open_zarr(tmp_path / "out.zarr"), failure.value.result):
        assert kept.sizes["time"] == frames and np.isfinite(kept.v).all()
        assert kept.attrs["status"] == "failed" and kept.attrs["message"] == str(failure.value)


def test_an_unstable_fixed_step_gets_a_warning():
    overrides = {"solver.method": "euler", "solver.dt": 0.03, "time.end": 0.06, "time.frames": 2}
    with pytest.warns(rdsim.RdsimWarning, match=r"beyond the stability limit of euler, about 0\.0198"):
        rdsim.run("fisher-kpp", overrides=overrides)


@pytest.mark.slow
def test_ill_posed_diffusion_gets_a_warning():
    case = {"equations": {"u": "laplace(u + 2*v)", "v": "laplace(2*u + v)"}, "initial": {"u": 1, "v": 1}}
    with pytest.warns(rdsim.RdsimWarning, match="ill-posed"):
        rdsim.run({**case, "domain": {"x": [0, 9], "cells": 4}, "time": {"end": 0.1, "frames": 2}})


def test_a_grid_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(rdsim.InputError, match=r"domain.cells: this needs about 128,000\.0 GB"):
        rdsim.run("bd-cross", overrides={"domain.cells": [10**6, 10**6]})


@pytest.mark.slow
def test_a_run_starts_from_an_earlier_result(tmp_path):
    case = rdsim.load_case("searching-handling-limit", {"solver.method": "rkc"})
    first = rdsim.run(case, tmp_path / "first.zarr")
    second = rdsim.run(case, overrides={"initial": str(tmp_path / "first.zarr")})
    assert (second.isel(time=0).to_dataarray().values == last(first)).all()


def test_a_state_too_large_for_one_step_per_call_still_advances(monkeypatch):
    monkeypatch.setattr("rdsim._solve.integrator.integrator._WORK_CPU", 0.1)
    result = rdsim.run({**DECAY, "time": {"end": 1, "frames": 2}, "solver": {"rtol": 1e-9}})
    assert float(result.u[-1]) == pytest.approx(np.exp(-1), rel=1e-8)


def test_the_finest_tolerance_that_is_advised_is_accepted():
    with pytest.raises(rdsim.InputError, match="use 1e-06 or more"):
        rdsim.run({**DECAY, "solver": {"dtype": "float32", "rtol": 5e-7}})
    result = rdsim.run({**DECAY, "solver": {"dtype": "float32", "rtol": 1e-6}})
    np.testing.assert_allclose(result.u, np.exp(-result.time), rtol=1e-4)
