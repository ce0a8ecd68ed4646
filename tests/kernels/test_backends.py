"""The generated kernels against XLA, on random fields."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsim
from rdsim._solve.integrator import make_plan, survey
from rdsim._solve.integrator.compiled import compiled_advance
from rdsim._solve.operator import build_operator, trial
from rdsim._solve.stepper import METHODS, start_control
from rdsim._solve.stepper.base import Step
from rdsim._solve.stepper.state import pack
from rdsim_kernels.cpu import kernel as native_kernel
from rdsim_kernels.ir.stages import ErrorNorm

EQUATIONS = {
    "a": "laplace((K + b^2)*a) - div(k*a*grad(b) - a*grad(sin(x))) + tanh(a - t*x)",
    "b": "div(K*grad(b)) + exp(-a)*K/(1 + b)",
    "c": "a - c^1.5",
}
GRIDS = {
    "1D": {"x": [0, 9], "cells": [37]},
    "2D-walls": {"x": [0, 9], "y": [1, 8], "cells": [19, 11], "mask": "(x - 4)^2 + (y - 3)^2 > 5"},
    "2D-periodic": {"x": [0, 9], "y": [1, 8], "cells": [6, 1], "periodic": True},
    "3D": {"x": [0, 9], "y": [1, 8], "z": [0, 5], "cells": [5, 6, 9], "periodic": ["y"]},
}


def make_case(grid, dtype="float64"):
    walls = {"a": {"x_min": {"value": "1 + t"}, "all": {"flux": "0.1*k*a*x"}}, "b": {"x_max": {"value": "K"}}}
    return rdsim.Case(
        equations=EQUATIONS,
        densities=["a", "b"],
        parameters={"K": np.random.default_rng(1).uniform(0.1, 1, grid["cells"]), "k": 3},
        domain=grid,
        boundary={} if grid.get("periodic") is True else walls,
        solver={"dtype": dtype},
    )


@jax.jit
def single_stages(operator, values, u):
    """The rate, Euler steps and one stage of a recurrence: all that the Pallas kernel fuses."""
    kernel, t = operator.bind(values, u.dtype).kernel, jnp.array(0.3)
    f, row = kernel.rate(u, t), jnp.array([0.3, 1e-4, 0.7, -0.4, 0.2, 0.5], u.dtype)
    return f, kernel.euler(u, t, jnp.array(1e-3), jnp.int32(21)), kernel.stage(row, u, f, u**2, 1 - u)


@jax.jit
def exercise(operator, values, u):
    """Those, a step of a recurrence and of a tableau with their errors, and the Jacobian's bounds."""
    system, t, h, ones = operator.bind(values, u.dtype), jnp.array(0.3), jnp.array(1e-3), jnp.ones(len(u))
    singles, step = single_stages.__wrapped__(operator, values, u), Step(t, h, 300 / h)
    error_norm = ErrorNorm(1e-3 * ones, ones[0], ones, jnp.array(u.size, u.dtype), jnp.array(1e9, u.dtype))
    stepped = [
        METHODS[name].attempt(system, u, singles[0], step, error_norm, False)[0] for name in ("rkc3", "rk45")
    ]
    return *singles, *stepped[0], *stepped[1], jnp.array(system.spectral_bounds(u, t)[0])


def random_state(case):
    shape = (len(case.species), *case.domain.shape)
    return np.random.default_rng(2).uniform(0.1, 2, shape).astype(case.solver.dtype)


@pytest.mark.slow
@pytest.mark.parametrize(("grid", "dtype"), [*((grid, "float64") for grid in GRIDS), ("2D-walls", "float32")])
def test_back_ends_agree(x64, grid, dtype):
    case = make_case(GRIDS[grid], dtype)
    operator, u = build_operator(case), random_state(case)
    expected = exercise(operator, case.values, u)
    for backend, function, count in [("native", exercise, None), ("pallas", single_stages, 3)]:
        results = function(replace(operator, backend=backend), case.values, u)
        for found, wanted in zip(results, expected[:count], strict=True):
            assert found.dtype == dtype
            np.testing.assert_allclose(
                found, wanted, atol=200 * np.finfo(dtype).eps * max(np.abs(wanted).max(), 1), rtol=0
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "method"), [("1D", "rkc"), ("2D-periodic", "rkc3"), ("2D-walls", "rkc3"), ("3D", "rkc3")]
)
def test_the_native_adjoint_agrees_with_autodiff(x64, monkeypatch, grid, method):
    """`rkc` takes its fewest stages here."""
    case = make_case(GRIDS[grid])
    operator, u = build_operator(case), random_state(case)
    cotangent = np.random.default_rng(3).normal(size=u.shape)
    step = Step(jnp.array(0.3), jnp.array(1e-3), jnp.array(1e4 if method == "rkc3" else 1.0))
    stages = METHODS[method].recurrence(u, step)
    stages = stages._replace(length=int(stages.length))
    monkeypatch.setattr(native_kernel, "_CELLS_PER_THREAD", 1)

    def advanced(values, u):
        kernel = operator.bind(values, u.dtype).kernel
        return u + kernel.last_stages(u, kernel.rate(u, step.t), stages)[0]

    fused = replace(operator, backend="native", threads=3).bind(case.values, u.dtype).pullback(["K", "k"])
    expected = jax.jit(lambda *point: jax.vjp(advanced, *point)[1](cotangent))(case.values, u)
    found = jax.jit(lambda u: fused(u, step.t, stages, cotangent))(u)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-11 * np.abs(b).max(), rtol=0), found, expected
    )


def assert_threads_and_tiles_change_no_bit(monkeypatch, case, u):
    operator = replace(build_operator(case), backend="native")
    expected, closeness = exercise(operator, case.values, u), 1e-11 if u.dtype == np.float64 else 1e-4
    for array, wanted in zip(expected, exercise(operator.differentiable(), case.values, u), strict=True):
        size = max(np.abs(wanted).max(), 1e-4)  # An error estimate can be little more than round-off.
        np.testing.assert_allclose(array, wanted, atol=closeness * size, rtol=0)
    for threads, tile_bytes in [(2, 2**30), (3, 1)]:
        monkeypatch.setattr(native_kernel, "_TILE_BYTES", tile_bytes)
        found = jax.jit(lambda *given: exercise.__wrapped__(*given))(
            replace(operator, threads=threads), case.values, u
        )
        for array, wanted in zip(found, expected, strict=True):
            np.testing.assert_array_equal(array, wanted)
    return expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "space"),
    [
        ({"cells": [131, 129], "periodic": ["y"], "mask": "x + y < 30"}, "finite-volume"),
        ({"z": [0, 90], "cells": [70, 9, 460], "periodic": ["y"]}, "finite-volume"),
        ({"z": [0, 90], "cells": [100, 11, 460], "periodic": ["y"]}, "fourth-order"),
    ],
    ids=str,
)
@pytest.mark.optimised
def test_threads_and_tiles_change_no_bit(x64, monkeypatch, grid, space):
    case = rdsim.Case(model="bd-cross", domain={"x": [0, 20], "y": [0, 20], **grid}, solver={"space": space})
    assert_threads_and_tiles_change_no_bit(monkeypatch, case, random_state(case))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "dtype"),
    [
        ({"cells": [50, 301], "periodic": ["y"]}, "float32"),
        ({"z": [0, 90], "cells": [70, 19, 460], "periodic": ["x"]}, "float64"),
    ],
    ids=str,
)
@pytest.mark.optimised
def test_bounds_are_left_out_only_where_they_are_idle(x64, monkeypatch, grid, dtype):
    """Empty cells lie far apart in a smooth field, some at the ends of the segments that are checked."""
    case = rdsim.Case(
        equations={"a": "div(D*grad(a) - k*a*grad(c))", "b": "-div(b*grad(x - y))", "c": "laplace(c)"},
        densities=["a", "b"],
        parameters={"D": 0.013, "k": 0.7},
        domain={"x": [0, 20], "y": [0, 60], **grid},
        solver={"dtype": dtype},
    )
    u, rng = random_state(case), np.random.default_rng(4)
    u[:2] = 1 + 0.1 * u[:2]
    empty = rng.random(u.shape) < 3e-4
    empty[..., [0, 127, 128, -1]] |= rng.random(empty[..., :4].shape) < 0.03
    empty[0, :3], empty[2] = True, False
    u[empty] = 0
    rate = assert_threads_and_tiles_change_no_bit(monkeypatch, case, u)[0]
    assert rate[empty].min() >= 0


def test_pallas_is_batched(x64):
    case = rdsim.Case(model="bd-cross", domain={"cells": [21, 14]})
    states, mu = np.stack([random_state(case), 2 * random_state(case)]), np.array([3.0, 4.0])

    def rates(backend):
        operator = replace(build_operator(case), backend=backend)
        return jax.jit(jax.vmap(lambda u, mu: operator.bind({**case.values, "mu": mu}, u.dtype).rate(u, 0.0)))

    np.testing.assert_allclose(rates("pallas")(states, mu), rates("xla")(states, mu), atol=1e-12)
    assert "triton" in rates("pallas").trace(states, mu).lower(lowering_platforms=("cuda",)).as_text()


def lowered_for_cuda(case, backend):
    u = random_state(case)
    plan = make_plan(case, survey(case, u), None)
    operator = replace(build_operator(case), backend=backend)
    arguments = (
        case.values,
        plan.settings(case),
        u,
        pack(start_control(0.0, len(u))),
        np.array([0.0, 1.0]),
        1e3,
    )
    return compiled_advance.jitted.trace(operator, *arguments).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
@pytest.mark.parametrize(("grid", "dtype"), [("2D-walls", "float64"), ("3D", "float32")])
def test_the_pallas_solver_lowers_for_cuda(x64, grid, dtype):
    text = lowered_for_cuda(make_case(GRIDS[grid], dtype), "pallas")
    assert "triton" in text and "callback" not in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        *(
            {"solver.method": name, "solver.dt": 0.01}
            for name in METHODS
            if name not in ("imex", "etdrk4", "rodas5")
        ),
        {"solver.space": "spectral", "solver.method": "etdrk4"},
        {"solver.space": "spectral", "solver.dealias": True},
        {"solver.space": "spectral", "solver.method": "stiff"},
        {"network.edges": [[0, 1]]},
    ],
    ids=str,
)
def test_every_xla_solver_lowers_for_cuda_with_no_host_call(x64, overrides):
    text = lowered_for_cuda(rdsim.load_case("bd-cross", {"domain.cells": [60, 6], **overrides}), "xla")
    assert "stablehlo.while" in text and "callback" not in text


def test_auto_tries_pallas_once_and_objects_to_a_wrong_answer(monkeypatch, tmp_path):
    monkeypatch.setenv("RDSIM_CACHE_DIR", str(tmp_path))
    case = rdsim.Case(model="fisher-kpp", domain={"cells": 20})
    arguments = build_operator(case), case.values, "float64", jax.devices()[0]
    measure = trial._measure

    def faulty(operator, *rest):
        result, speed = measure(operator, *rest)
        return result * (1.001 if operator.backend == "pallas" else 1), speed

    monkeypatch.setattr(trial, "_measure", faulty)
    assert trial.pallas_objection(*arguments) == "differs from XLA by 1.0e-03"
    monkeypatch.setattr(trial, "_measure", None)
    assert trial.pallas_objection(*arguments) == "differs from XLA by 1.0e-03"
