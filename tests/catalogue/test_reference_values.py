"""Simulations against the values that the sources, or their formulas, give."""

import numpy as np
import pytest
from scipy import ndimage

import rdsim
from rdsim._solve.initial import initial_state
from tests.support import last, rate


@pytest.mark.slow
@pytest.mark.parametrize("name", rdsim.models())
def test_every_ready_made_case_starts(name):
    case = rdsim.load_case(name)
    state = initial_state(case)
    densities = [case.densities is None or species in case.densities for species in case.species]
    assert state[densities].min(initial=0) >= 0
    assert np.abs(rate(case, state)).max() > 0 or case.fields("white_noise")
    assert case.document["source"] and case.parameters.keys() <= case.scope.mentioned


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_cases_in_the_plane_show_what_they_say():
    brief = {"time.frames": 2}
    prey = rdsim.run("allee-interference-invasion", overrides=brief).u[-1].values
    assert ndimage.label(prey > 0.22)[1] >= 4 and 0.03 < (prey > 0.22).mean() < 0.4
    mixed = {"model": "allee-interference-invasion", "domain": {}, "initial": {"u": "1.01*u_eq", "v": "v_eq"}}
    assert last(rdsim.run(mixed)).max() < 1e-6

    end, (centre, *_) = (
        rdsim.run("holling-cross-spirals", overrides=brief).isel(time=-1),
        rdsim.analyze("holling-cross-spirals").equilibria,
    )
    phases = np.arctan2(end.P - centre.state["P"], end.N - centre.state["N"]).values[80:240, 80:240]
    around = np.concatenate([phases[0], phases[:, -1], phases[-1, ::-1], phases[::-1, 0]])
    assert abs(np.unwrap(around)[-1] - around[0]) == pytest.approx(2 * np.pi)

    assert rdsim.sweep("searching-handling-spots", {"eps": [1e-3]}, overrides=brief).outcome.item() == "spots"


def test_bd_cross_is_the_limit_model_rescaled():
    state = np.random.default_rng(0).uniform(5, 50, (2, 6))
    domain = {"x": [0, 1], "cells": 6}
    parameters = {"alpha": 1, "gamma": 4, "Gamma": 10, "xi": 0.25, "eta": 0.005, "r0": 2, "mu": 8}
    limit = {"model": "searching-handling-limit", "parameters": {**parameters, "d1": 0.02, "d2": 2, "d3": 1}}
    np.testing.assert_allclose(
        rate({**limit, "domain": domain}, state), 2 * rate({"model": "bd-cross", "domain": domain}, state)
    )


@pytest.mark.slow
def test_the_compact_steady_state_in_one_dimension():
    end = rdsim.run("gurney-nisbet", overrides={"time.end": 100, "time.frames": 2}).isel(time=-1)
    np.testing.assert_allclose(end.u, np.maximum(4 - end.x**2, 0) ** 2 / 16, atol=0.02**2 / 2)
    assert end.u.sum() * 0.02 == pytest.approx(32 / 15, rel=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_compact_steady_state_in_two_dimensions():
    domain = {"x": [-2, 2], "y": [-2, 2], "cells": [96, 90]}
    end = rdsim.run({"model": "gurney-nisbet", "domain": domain, "time": {"end": 100, "frames": 2}}).isel(
        time=-1
    )
    np.testing.assert_allclose(end.u, 1.75 / 32 * np.maximum(16 / 7 - end.x**2 - end.y**2, 0) ** 2, atol=5e-4)
    assert end.u.min() > -1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffusion", "critical"), [({"mu": 1, "d": 0}, 1.3093), ({"mu": 0, "d": 1}, 1.440961)]
)
def test_critical_habitat_sizes(diffusion, critical):
    def late_growth(length):
        overrides = {**diffusion, "L": length, "initial.u": 1000, "time.frames": 3, "solver.method": "stiff"}
        total = rdsim.run("gurney-nisbet", overrides={**overrides, "solver.rtol": 1e-7}).u.sum("x")
        return float(total[-1] / total[-2])

    assert late_growth(critical - 2e-4) > 1 > late_growth(critical + 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "length", "total"), [(1, 5, 0.5885), (1, 10, 0.5896), (1.5, 5, 5.344), (1.5, 10, 12.838)]
)
def test_the_competition_integrals(a, length, total):
    overrides = {"a": a, "L": length, "domain.cells": 100 * length, "time.end": 4000, "time.frames": 2}
    assert last(rdsim.run("competition", overrides=overrides))[0].sum() / 100 == pytest.approx(
        total, rel=2e-3
    )


@pytest.mark.slow
def test_the_lyapunov_function_never_increases_and_patches_fall_into_step():
    overrides = {
        "K": 0,
        "network.weights": {"u": [1, 0, 2, 0, 1, 0], "v": [0, 1, 0, 3, 0, 1]},
        "time.end": 400,
    }
    result = rdsim.run("lotka-volterra", overrides={**overrides, "solver.rtol": 1e-10})
    lyapunov = sum(field - 1 - np.log(field) for field in (result.u, result.v)).sum("patch")
    assert lyapunov.diff("time").max() < 1e-9 and lyapunov[-1] < lyapunov[0]
    assert np.ptp(last(result), axis=1).max() < 1e-5 and np.ptp(result.u[-50:].values) > 0.1


def test_a_held_patch_damps_the_oscillation():
    overrides = {"K": 0, "network.fixed": [0], "initial.u": "1 + patch/4", "initial.v": 1, "time.end": 400}
    np.testing.assert_allclose(last(rdsim.run("lotka-volterra", overrides=overrides)), 1, atol=1e-5)


def test_two_boxes_keep_an_asymmetric_state_that_is_stable():
    state = [[20.928075, 434.080850], [582.053961, 608.434513]]
    assert np.abs(rate(rdsim.load_case("rosenzweig-macarthur", {"ds": 1}), state)).max() < 1e-4
    prey = rdsim.run("rosenzweig-macarthur", overrides={"time.end": 200, "solver.rtol": 1e-8}).prey
    assert np.ptp(prey[-20:].values, axis=0).max() < 1e-3 and np.ptp(prey[-1].values) > 400


@pytest.mark.slow
@pytest.mark.parametrize(
    ("migration", "cycles", "survives"), [(0.45, True, True), (0.5, False, True), (2.3, False, False)]
)
def test_emigration_ends_the_cycle_and_then_the_predator(migration, cycles, survives):
    overrides = {
        "Dv": migration,
        "initial": {"u": 4, "v1": 2, "v2": 0.5},
        "time.end": 3000,
        "solver.rtol": 1e-8,
    }
    late = rdsim.run("emigration", overrides=overrides).v1[-100:].values
    assert (np.ptp(late) > 0.1, late.max() > 1e-3) == (cycles, survives)
