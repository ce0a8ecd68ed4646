"""The generated kernels against XLA, on random fields."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsim
from rdsim._solve.operator import build_operator
from rdsim._solve.stepper import METHODS
from rdsim._solve.stepper.base import Step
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
    """The rate, Euler steps and one stage of a recurrence."""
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


def assert_same(results, expected):
    """A bound in float64 is no more precise than the entries that it comes from, which have the state's type."""
    eps = max(np.finfo(found.dtype).eps for found in results)
    for found, wanted in zip(results, expected, strict=True):
        assert found.dtype == wanted.dtype
        atol = 200 * eps * max(np.abs(wanted).max(), 1)
        np.testing.assert_allclose(found, wanted, atol=atol, rtol=0)


def random_state(case):
    shape = (len(case.species), *case.domain.shape)
    return np.random.default_rng(2).uniform(0.1, 2, shape).astype(case.solver.dtype)


@pytest.mark.slow
@pytest.mark.parametrize(("grid", "dtype"), [*((grid, "float64") for grid in GRIDS), ("2D-walls", "float32")])
@pytest.mark.sampled(2)
def test_back_ends_agree(x64, grid, dtype):
    case = make_case(GRIDS[grid], dtype)
    operator, u = build_operator(case), random_state(case)
    expected = exercise(operator, case.values, u)
    assert_same(exercise(replace(operator, backend="native"), case.values, u), expected)


@pytest.mark.slow
def test_the_stages_for_a_gpu_agree(x64):
    """The turns are short, since a CPU takes minutes to compile long ones. The count needs a spare stage."""
    case = make_case(GRIDS["2D-walls"])
    case = rdsim.load_case(case, {"equations.b": "laplace(b/(1 + a + t))"})
    operator, u = build_operator(case), random_state(case)
    stages = (
        METHODS["rkc"].recurrence(u, Step(jnp.array(0.3), jnp.array(1e-3), jnp.array(2e4)))._replace(length=6)
    )

    @jax.jit
    def increments(operator, stages):
        return operator.bind(case.values, u.dtype).kernel.last_stages(u, u - 1, stages)

    assert_same(increments(replace(operator, turns=(2, 2)), stages), increments(operator, stages))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "method"), [("1D", "rkc"), ("2D-periodic", "rkc3"), ("2D-walls", "rkc3"), ("3D", "rkc3")]
)
@pytest.mark.sampled(2)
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
@pytest.mark.sampled(3)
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
@pytest.mark.sampled(2)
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


def test_pallas_is_still_accepted(monkeypatch):
    monkeypatch.setattr("rdsim._solve.operator.build._announced", set())
    case = {"model": "fisher-kpp", "domain": {"cells": 50}, "time": {"end": 1, "frames": 2}}
    with pytest.warns(rdsim.RdsimWarning, match='"pallas" now means "auto"'):
        result = rdsim.run(case, overrides={"solver.backend": "pallas"})
    np.testing.assert_array_equal(result.u, rdsim.run(case).u)
    with pytest.raises(rdsim.InputError, match='"cuda" is for NVIDIA GPUs'):
        rdsim.run(case, overrides={"solver.backend": "cuda"})
