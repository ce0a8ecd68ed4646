import numpy as np
import pytest

import rdsim

CASE = {
    "equations": {"u": "laplace(u) - v*dx(u) + u*(1 - u)*(c + a*u)"},
    "parameters": {"a": 1, "c": -0.3, "v": 0},
    "domain": {"x": [-20, 60], "cells": 200},
    "boundary": {"u": {"all": {"gradient": 0}}},
    "initial": {"u": "x < 0"},
}


@pytest.mark.parametrize("threshold", [0.3, 0.7])
def test_a_bistable_front(threshold):
    found = rdsim.wave(CASE, overrides={"c": -threshold})
    assert (found.kind, found.speed) == ("bistable", pytest.approx((1 - 2 * threshold) / 2**0.5, abs=1e-7))
    x, u = map(np.array, found.profile.values())
    np.testing.assert_allclose(u, 1 / (1 + np.exp((x - np.interp(-0.5, -u, x)) / 2**0.5)), atol=1e-4)


def test_a_pulled_front_turns_pushed(tmp_path):
    found = rdsim.wave(CASE, {"a": [1, 2.5]}, overrides={"c": 1, "a": 4})
    assert (found.kind, found.speed, found.linear_speed) == (
        "pushed",
        pytest.approx(6 / 8**0.5, abs=1e-6),
        pytest.approx(2),
    )
    assert found.curve["kind"] == ["pulled", "pushed"] and found.curve["speed"] == pytest.approx(
        [2, 4.5 / 5**0.5], abs=1e-6
    )
    assert found.measured_speed == pytest.approx(found.speed, rel=0.02)
    found.plot(tmp_path / "front.png")


def test_a_front_that_faces_left_against_a_drift():
    found = rdsim.wave(CASE, overrides={"c": 1, "a": 0, "v": 0.5, "initial.u": "x > 40"})
    assert (found.kind, found.speed, found.left, found.right) == (
        "pulled",
        pytest.approx(-1.5),
        {"u": 0},
        {"u": 1},
    )


@pytest.mark.slow
def test_a_slow_invader_of_a_quick_resident():
    case = {
        "equations": {"n": "10*laplace(n) + n*(1 - n - p)", "p": "laplace(p) + p*(n - 0.75)"},
        "domain": {"x": [0, 100], "cells": 200},
        "initial": {"n": 1, "p": "0.2*(x < 5)"},
        "time": {"end": 60},
    }
    found = rdsim.wave(case)
    assert (found.kind, found.speed, found.left) == (
        "pulled",
        pytest.approx(1),
        pytest.approx({"n": 0.75, "p": 0.25}),
    )


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 2])
def test_a_sharp_front(power):
    equations = {"u": f"div(u^{power}*grad(u)) + u*(1 - u^{power})"}
    found = rdsim.wave({"equations": equations, "domain": CASE["domain"], "initial": CASE["initial"]})
    assert (found.kind, found.speed) == ("pushed", pytest.approx((power + 1) ** -0.5, abs=1e-7))


@pytest.mark.slow
def test_an_epidemic_selects_its_final_size():
    case = {
        "equations": {"S": "-2*S*I", "I": "laplace(I) + 2*S*I - I"},
        "domain": CASE["domain"],
        "initial": {"S": 1, "I": "0.1*(x < 0)"},
        "time": {"end": 25},
    }
    found = rdsim.wave(case)
    assert (found.kind, found.speed) == ("pulled", pytest.approx(2))
    assert (
        np.log(found.left["S"]) == pytest.approx(2 * (found.left["S"] - 1), abs=1e-6)
        and found.left["S"] < 0.5
    )


def test_what_has_no_front():
    with pytest.raises(rdsim.ComputationError, match="dies out"):
        rdsim.wave(CASE, overrides={"initial.u": "abs(x) < 0.4"})
    with pytest.raises(rdsim.InputError, match="along a line"):
        rdsim.wave("bd-cross")
