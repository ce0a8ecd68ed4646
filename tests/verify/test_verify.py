"""The estimates of `verify`, against the true errors of problems with exact solutions."""

import numpy as np
import pytest

import rdsim
from rdsim import RdsimWarning
from rdsim._solve.initial import initial_state
from rdsim._studies.verify.restriction import restrict

HEAT = {
    "equations": {"u": "0.05*laplace(u)"},
    "domain": {"x": [0, "2*pi"], "cells": 16},
    "initial": {"u": "0.75/(1.25 - cos(x))"},
    "time": {"end": 1, "frames": 3},
}
FISHER = {
    "equations": {"u": "laplace(u) + u*(1 - u)"},
    "definitions": {"front": "(1 + exp(x/sqrt(6) - 5*t/6))^-2"},
    "domain": {"x": [-10, 20], "cells": 20},
    "boundary": {"u": {"all": {"value": "front"}}},
    "initial": {"u": "front"},
    "time": {"end": 4, "frames": 3},
}


def heat(result):
    k = np.arange(1, 80)[:, None]
    return 1 + 2 * (0.5**k * np.exp(-0.05 * k**2) * np.cos(k * result.x.values)).sum(axis=0)


def fisher(result):
    return (1 + np.exp(result.x.values / 6**0.5 - 5 * 4 / 6)) ** -2


def true_error(case, exact, overrides):
    result = rdsim.run(case, overrides=overrides)
    return np.linalg.norm(result.u[-1] - exact(result)) / np.linalg.norm(exact(result))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid is too coarse")
@pytest.mark.parametrize(
    ("case", "exact", "overrides", "order"),
    [
        (FISHER, fisher, {}, 2),
        (FISHER, fisher, {"solver.method": "euler", "solver.dt": 0.1}, 2),
        (HEAT, heat, {"solver.space": "fourth-order", "domain.cells": 48, "domain.periodic": True}, 4),
        (HEAT, heat, {"solver.space": "spectral"}, None),
    ],
    ids=["finite-volume", "euler", "fourth-order", "spectral"],
)
def test_the_estimate_is_close_to_the_true_error(case, exact, overrides, order):
    found = rdsim.verify(case, overrides=overrides)
    assert found.reliable and found.error == pytest.approx(true_error(case, exact, overrides), rel=0.1)
    assert order is None or found.space_order == pytest.approx(order, rel=0.1)
    assert "solver.dt" not in overrides or found.time_order == pytest.approx(1, rel=0.15)


@pytest.mark.slow
def test_settings_that_reach_an_error(cli, tmp_path):
    (tmp_path / "front.toml").write_text(rdsim.load_case(FISHER).to_toml())
    found = cli("verify", "front.toml", "--to", "1e-3", "--plot", "errors.png", "--json").json
    assert 1e-4 < true_error(FISHER, fisher, found["overrides"]) < 1e-3 < found["error"]
    assert found["tuned_cost"]["cells"] > found["cost"]["cells"] and (tmp_path / "errors.png").exists()
    assert len(found["species"]["u"]["space_error"]) == len(found["times"]) == 3
    assert "--set 'domain.cells=[" in cli("verify", "front.toml", "--to", "1e-3").out


@pytest.mark.slow
def test_it_is_not_fooled_by_an_atol_that_hides_a_trough():
    equations = {"N": "N*(1 - N) - N*P/(N + 0.1)", "P": "N*P/(N + 0.1) - 0.1*P"}
    case = {"equations": equations, "initial": {"N": 0.5, "P": 0.2}, "time": {"end": 200, "frames": 3}}
    assert rdsim.verify(case).error < 0.01
    with pytest.warns(RdsimWarning):
        found = rdsim.verify({**case, "solver": {"atol": 1e-7}})
    assert found.error > 1 and found.space_error == 0


def test_no_estimate_holds_beyond_the_horizon_of_chaos():
    equations = {"a": "10*(b - a)", "b": "a*(28 - c) - b", "c": "a*b - 8/3*c"}
    with pytest.warns(RdsimWarning, match="No estimate holds after .* chaotic"):
        found = rdsim.verify(
            {"equations": equations, "initial": dict.fromkeys("abc", 1), "time": {"end": 100, "frames": 2}}
        )
    assert not found.reliable and 10 <= found.reliable_until <= 40 and found.plot().axes


@pytest.mark.slow
def test_no_estimate_holds_for_a_source_that_every_grid_misses():
    with pytest.warns(RdsimWarning) as said:
        found = rdsim.verify(HEAT, overrides={"equations.u": "laplace(u) + 1e4*(abs(x - 1) < 1e-4)"}, to=1e-3)
    assert not found.reliable and found.overrides is None and "not resolved" in str(said[-1].message)


@pytest.mark.parametrize("space", ["finite-volume", "spectral"])
def test_noise_and_maps_are_the_same_functions_on_a_refined_grid(space):
    case = rdsim.Case(
        equations={"u": "laplace(u) + K"},
        parameters={"K": np.random.default_rng(0).random((6, 8))},
        domain={"x": [0, 1], "y": [0, 2], "cells": [6, 8], "periodic": "y"},
        initial={"u": "K + noise()"},
        solver={"space": space},
    )
    for factor in (3, 4):
        fine = case.changed({"domain.refine": factor})
        assert fine.domain.shape == (6 * factor, 8 * factor) and fine.document["domain"]["cells"] == [6, 8]
        if space == "spectral" or factor == 3:
            np.testing.assert_allclose(
                restrict(initial_state(fine), fine, case), initial_state(case), atol=1e-12
            )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_random_start_in_a_mask():
    case = {
        "equations": {"u": "laplace(u) + u*(1 - u)"},
        "domain": {"x": [0, 4], "y": [0, 3], "cells": [12, 9], "mask": "x > 1 or y > 1"},
        "initial": {"u": "0.2 + 0.2*noise()"},
        "time": {"end": 1, "frames": 3},
    }
    found = rdsim.verify(case)
    assert found.reliable and found.error < 0.01 and found.space_order > 1.2
