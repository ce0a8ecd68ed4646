import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsim
from rdsim._solve.stepper import METHODS

CASE = rdsim.Case(
    equations={"u": "laplace(D*(1 + v)*u) + u*(K - u - v)", "v": "div(0.1*grad(v) - D*v*grad(u)) + u - v"},
    parameters={"D": 0.2, "K": np.random.default_rng(0).uniform(1.5, 2, 9)},
    domain={"x": [0, 3], "cells": 9},
    initial={"u": "1 + 0.3*cos(pi*x/3)", "v": 1},
    time={"end": 0.6, "frames": 4},
)
FIXED = [
    *(
        {"method": name, "dt": 0.1 if name in ("rkc", "rkc3", "stiff", "rodas5") else 0.02}
        for name in METHODS
        if name not in ("imex", "etdrk4")
    ),
    *({"method": name, "dt": 0.05, "space": "spectral"} for name in ("imex", "etdrk4", "stiff")),
    {"method": "rkc3", "dt": 0.1, "space": "fourth-order"},
]


def simulator(**solver):
    return rdsim.simulator(CASE, overrides={f"solver.{key}": value for key, value in solver.items()})


@pytest.mark.slow
@pytest.mark.parametrize("solver", FIXED, ids=str)
@pytest.mark.sampled(4)
def test_gradients_agree_with_central_differences(x64, solver):
    simulate = simulator(**solver)
    generator = np.random.default_rng(1)
    weights = generator.normal(size=(4, 2, 9))
    point = (simulate.parameters, np.asarray(simulate.initial()))

    def loss(point):
        return jnp.sum(weights * simulate(*point) ** 2)

    gradient, value = jax.jit(jax.grad(loss))(point), jax.jit(loss)
    leaves, structure = jax.tree.flatten(point)
    for index, slope in enumerate(jax.tree.leaves(gradient)):  # a parameter, a map and the initial state
        along = structure.unflatten(
            [generator.normal(size=np.shape(x)) * (i == index) for i, x in enumerate(leaves)]
        )
        ahead, behind = (jax.tree.map(lambda x, d, h=h: x + h * d, point, along) for h in (1e-5, -1e-5))
        expected = float(value(ahead) - value(behind)) / 2e-5
        assert float(np.sum(slope * jax.tree.leaves(along)[index])) == pytest.approx(expected, rel=1e-6)
    assert float(jax.jvp(value, (point,), (along,))[1]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_frames_match_run_and_batch_under_vmap(x64):
    simulate = simulator(method="rkc", rtol=1e-10)
    batch = jax.jit(jax.vmap(lambda value: simulate({"D": value})))(jnp.array([0.2, 0.3]))
    expected = (
        rdsim.run(CASE, overrides={"D": 0.3, "solver.rtol": 1e-10}).to_dataarray().transpose("time", ...)
    )
    np.testing.assert_allclose(batch[1], expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_adaptive_gradients_follow_the_precision_of_their_inputs():
    simulate = simulator(method="rkc", rtol=1e-5)
    slope = jax.jit(jax.grad(lambda value: simulate({"D": value})[-1, 0, 0]))
    single = slope(0.2)
    with jax.enable_x64():
        double = slope(0.2)
    ends = [
        rdsim.run(CASE, overrides={"D": value, "solver.rtol": 1e-10}).u[-1, 0] for value in (0.199, 0.201)
    ]
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose([single, double], (ends[1] - ends[0]) / 0.002, rtol=2e-3)


def test_a_closed_barrier_has_the_gradient_of_opening_it(x64):
    barrier = np.array([1.0, 1.0, 0.0, 1.0])
    case = {"equations": {"u": "div(D*grad(u))"}, "parameters": {"D": barrier}, "initial": {"u": "x"}}
    settings = {"domain": {"x": [0, 4], "cells": 4}, "time": {"end": 1, "frames": 2}}
    simulate = rdsim.simulator({**case, **settings, "solver": {"method": "rkc3", "dt": 0.25}})
    beyond = jax.jit(lambda D: simulate({"D": D})[-1, 0, 3])
    assert beyond(barrier) == 3.5
    slope = (beyond(barrier + 1e-8 * (barrier == 0)) - 3.5) / 1e-8
    np.testing.assert_allclose(jax.grad(beyond)(barrier), [0, 0, slope, 0], rtol=1e-6)


GROWTH = {"equations": {"u": "a - b*u^2"}, "parameters": {"a": 4, "b": 1}, "time": {"end": 1, "frames": 3}}


@pytest.mark.slow
def test_the_initial_equilibrium_follows_the_parameters(x64):
    simulate = rdsim.simulator({**GROWTH, "initial": {"u": "u_eq"}})
    values, slopes = jax.vmap(jax.value_and_grad(lambda a: simulate({"a": a})[-1, 0]))(jnp.array([9.0, 1.0]))
    np.testing.assert_allclose([values, slopes], [[3, 1], [1 / 6, 1 / 2]], rtol=1e-4)


@pytest.mark.slow
def test_a_failure_gives_nan_and_never_zero(x64):
    simulate = rdsim.simulator({**GROWTH, "initial": {"u": 1}})
    assert np.isnan(simulate({"b": -1.0})[-1]).all()
    assert np.isnan(jax.grad(lambda b: simulate({"b": b})[-1, 0])(-1.0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The derivative is NaN")
@pytest.mark.exhaustive
def test_memory_grows_with_the_root_of_the_steps(x64):
    def compiled(max_steps):
        overrides = {
            "solver.dt": 0.001,
            "solver.method": "euler",
            "domain.cells": 2000,
            "domain.x": [0, 900],
            "K": 2,
        }
        simulate = rdsim.simulator(CASE, overrides=overrides, max_steps=max_steps)
        return jax.jit(jax.grad(lambda value: simulate({"D": value})[-1, 0, 0])).lower(0.2).compile()

    few, many = compiled(400), compiled(40_000)
    assert many.memory_analysis().temp_size_in_bytes < 11 * few.memory_analysis().temp_size_in_bytes
    assert np.isnan(few(0.2)) and np.isfinite(many(0.2))


def test_a_number_cannot_become_a_map():
    with pytest.raises(rdsim.InputError, match="For a map, give the case an array"):
        simulator(dt=0.1)({"D": np.ones(9)})


@pytest.mark.slow
def test_an_unstable_fixed_step_gives_nan_where_a_run_raises(x64):
    case = {
        "equations": {"u": "laplace(u)"},
        "domain": {"x": [0, 1], "cells": 32},
        "initial": {"u": "1 + 0.5*noise()"},
        "time": {"end": 0.66, "frames": 2},
        "solver": {"method": "rkc", "dt": 0.66},
    }
    with pytest.raises(rdsim.ComputationError, match="too long"):
        rdsim.run(case)
    with pytest.warns(rdsim.RdsimWarning, match="frames are NaN.*too long"):
        assert np.isnan(rdsim.simulator(case)()[-1]).all()
