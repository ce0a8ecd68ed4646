import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

import rdsim
from rdsim._solve.operator.fields.brownian import threefry
from tests.support import last, python, with_host_devices
from tests.terms.cases import KINDS


def patches(count, equations, initial, end, **solver):
    """So many independent copies of an ODE."""
    network = {"edges": [[0, 1]], "patches": count}
    return {
        "equations": equations,
        "network": network,
        "initial": initial,
        "time": {"end": end, "frames": 2},
        "solver": solver,
    }


def test_the_hash_is_threefry():
    key, counters = np.array([7, 2**31 + 5], np.uint32), np.arange(12, dtype=np.uint32) * 123456789
    ours = jax.jit(threefry)(tuple(key), (counters[:6], counters[6:]))
    assert (np.concatenate(ours) == threefry_2x32(tuple(key), counters)).all()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("cells", "dt"), [(8, None), (16, 0.1)])
@pytest.mark.sampled(2)
def test_the_stationary_variance_depends_on_neither_grid_nor_step(cells, dt):
    """Along y nothing moves, so its cells of size one are independent copies of a ring of length 2."""
    case = {
        "equations": {"u": "dx(dx(u)) - u + white_noise()"},
        "domain": {"x": [0, 2], "y": [0, 1000], "cells": [cells, 1000], "periodic": True},
        "initial": {"u": 0},
        "time": {"save": list(range(3, 13))},
        "solver": {"dt": dt},
    }
    assert float((rdsim.run(case).u[1:] ** 2).mean()) == pytest.approx(1 / (4 * np.tanh(1)), rel=0.035)


def test_demographic_noise_keeps_the_mean_and_dies_out_as_it_should():
    """Feller's diffusion has the variance σ²u₀t, and has died out with the probability exp(−2u₀/σ²t)."""
    u = last(rdsim.run(patches(20_000, {"u": "sqrt(u)*white_noise()"}, {"u": 1}, 2)))
    assert u.min() == 0
    assert (u.mean(), u.var(), (u == 0).mean()) == pytest.approx((1, 2, np.exp(-1)), rel=0.04)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_shared_noise_conserves_and_separate_noises_are_independent():
    case = patches(
        5000,
        {"a": "w", "b": "-w", "c": "white_noise()", "d": "white_noise()"},
        {"a": 0.1, "b": 1, "c": 0, "d": 0},
        1,
    )
    a, b, c, d = last(rdsim.run({**case, "definitions": {"w": "sqrt(a*b)*white_noise()"}}))
    np.testing.assert_allclose(a + b, 1.1, rtol=1e-13)
    assert min(a.min(), b.min()) == 0
    np.testing.assert_allclose(np.cov([c, d]), np.eye(2), atol=0.06)


@pytest.mark.slow
def test_strong_orders_on_one_path():
    """Geometric Brownian motion is exp((1 − σ²/2) t + σW) in Itô's sense. The last two species have additive noise."""
    equations = {"g": "g + 0.5*g*xi", "W": "xi", "a": "-a - sin(a) + xi"}
    case = {
        **patches(400, equations, {"g": 1, "W": 0, "a": 1}, 1, dt=0.04, method="heun"),
        "definitions": {"xi": "white_noise()"},
    }
    runs = [last(rdsim.run(case, overrides={"solver.substeps": parts})) for parts in (1, 4, 64)]
    np.testing.assert_allclose(runs[0][1], runs[2][1], atol=1e-12)
    multiplicative = [np.abs(g - np.exp(0.875 + 0.5 * w)).mean() for g, w, _ in runs[:2]]
    additive = [np.abs(run[2] - runs[2][2]).mean() for run in runs[:2]]
    assert [
        np.log(coarse / fine) / np.log(4) for coarse, fine in (multiplicative, additive)
    ] == pytest.approx([0.5, 1], abs=0.12)


@pytest.mark.slow
def test_coloured_noise_has_the_covariance_of_its_kernel():
    case = {
        "equations": {"u": "convolve(exp(-x^2), white_noise())"},
        "domain": {"x": [0, 20000], "cells": 100_000, "periodic": True},
        "initial": {"u": 0},
        "time": {"end": 1, "frames": 2},
    }
    (u,) = last(rdsim.run(case))
    np.testing.assert_allclose(
        [np.mean(u * np.roll(u, lag)) for lag in (0, 5)], np.sqrt(np.pi / 2) * np.exp([0, -0.5]), rtol=0.05
    )


@pytest.mark.slow
def test_a_path_depends_on_the_seed_alone(tmp_path):
    case = {
        **KINDS["noise"],
        "equations": {"u": "0.1*laplace(u) + u*(1 - u) + p*sqrt(u)*white_noise()", "W": "white_noise()"},
        "initial": {"u": 1, "W": 0},
    }
    plain = last(rdsim.run(case))
    np.testing.assert_allclose(last(rdsim.run(case, overrides={"time.frames": 8}))[1], plain[1], atol=1e-12)
    members = rdsim.sweep(case, {}, seeds=4, batch=2)
    np.testing.assert_allclose(members.u[0, -1], plain[0], rtol=1e-12)
    assert np.abs(members.u[1, -1] - plain[0]).max() > 0.01
    script = f"import rdsim; rdsim.run({case!r}, 'sharded.zarr', overrides={{'solver.shards': 2}})"
    done = python("-c", script, cwd=tmp_path, XLA_FLAGS=with_host_devices(2))
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(last(rdsim.open_result(tmp_path / "sharded.zarr")), plain, rtol=1e-10)


@pytest.mark.slow
def test_a_step_that_hides_the_variance_is_reported():
    case = {
        "equations": {"u": "laplace(u) - u + white_noise()"},
        "domain": {"x": [0, 4], "cells": 64},
        "initial": {"u": 0},
        "time": {"end": 1, "frames": 2},
        "solver": {"method": "rkc", "dt": 0.1},
    }
    with pytest.warns(rdsim.RdsimWarning, match="variance is missing"):
        rdsim.run(case)


@pytest.mark.slow
def test_ensembles(cli):
    with open("feller.toml", "w") as file:
        file.write(
            rdsim.Case(
                equations={"u": "s*sqrt(u)*white_noise()"},
                parameters={"s": 1},
                initial={"u": 1},
                time={"end": 2, "frames": 5},
            ).to_toml()
        )
    reported = cli(
        "sweep", "feller.toml", "--vary", "s=0.3,1", "--seeds", 40, "-o", "out.zarr", "--json"
    ).json["ensemble"]
    frames, found = rdsim.open_result("out.zarr").u, rdsim.ensemble("out.zarr")
    np.testing.assert_allclose(
        [found.u_mean, found.u_std, found.u_extinct],
        [frames.mean("seed"), frames.std("seed", ddof=1), (frames == 0).mean("seed")],
    )
    assert reported[1]["species"]["u"]["extinct"] == found.u_extinct[1, -1] > 0.15
    assert cli("plot", "out.zarr", "-o", "out.png").code == 0
