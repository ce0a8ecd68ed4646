"""The CUDA source and the launcher themselves, through a stand-in driver and an emulator, against XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsim
from rdsim._solve.operator import build_operator
from rdsim._solve.stepper import METHODS
from rdsim._solve.stepper.base import Step
from rdsim_kernels.cuda import emit, tiling
from rdsim_kernels.ir.stages import ErrorNorm
from tests.kernels.test_backends import GRIDS, assert_same, make_case, random_state
from tests.model.test_models import CODED
from tests.support import last

SMOOTH = {
    "equations": {"u": "div(K*grad(u) - u*grad(x^2 + y) - u*grad(v))", "v": "laplace(u*v) + sin(t)"},
    "parameters": {"K": "1 + 0.1*y"},
}
LINE = {"model": "fisher-kpp", "domain": {"cells": 31}, "time": {"end": 1, "frames": 2}}
BOX = {"x": [0, 9], "y": [1, 8], "z": [0, 5]}
CASES = {
    "line": lambda: make_case({"x": [0, 90], "cells": [131]}),
    "plane": lambda: make_case({**GRIDS["2D-walls"], "cells": [17, 35]}),
    "plane in float32": lambda: make_case(GRIDS["2D-walls"], "float32"),
    "plane row by row": lambda: make_case({**GRIDS["2D-walls"], "cells": [35, 13], "periodic": ["y"]}),
    "ring of one cell": lambda: make_case(GRIDS["2D-periodic"]),
    "box": lambda: make_case({**BOX, "cells": [18, 3, 5], "periodic": ["y"]}),
    "eighth order": lambda: rdsim.Case(
        **SMOOTH, domain={**BOX, "cells": [3, 9, 2], "periodic": ["z"]}, solver={"space": "eighth-order"}
    ),
    "coded": lambda: rdsim.Case(
        model=CODED, parameters={"a": 0.7, "b": "a*x"}, domain={"x": [0, 9], "y": [1, 8], "cells": [2, 33]}
    ),
}


def exercise(operator, values, u, reach=20.0):
    """The rate, Euler steps, and a whole step of a recurrence with its error."""
    system, t, h, ones = (
        operator.bind(values, u.dtype),
        jnp.array(0.3),
        jnp.array(1e-3),
        jnp.ones(len(u), u.dtype),
    )
    f, norm = system.rate(u, t), ErrorNorm(1e-3 * ones, ones[0], ones, u.size * ones[0], 1e9 * ones[0])
    stepped = METHODS["rkc3"].attempt(system, u, f, Step(t, h, reach / h), norm, False)[0]
    return f, system.kernel.euler(u, t, h, 2), *stepped


def on_cuda(case):
    operator = build_operator(rdsim.load_case(case, {"solver.backend": "cuda"}), device=jax.devices()[0])
    assert operator.backend == "cuda"
    return operator


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "emulated"),
    [
        *((name, "address") for name in CASES),
        *((name, "thread") for name in ("line", "plane row by row", "box")),
    ],
    indirect=["emulated"],
)
@pytest.mark.sampled(3)
def test_the_kernel_agrees_with_xla(x64, monkeypatch, emulated, name):
    if name == "plane row by row":
        monkeypatch.setattr(tiling, "_MARCHING_CELLS", 1)
    case = CASES[name]()
    found, expected = (
        jax.jit(exercise)(operator, case.values, random_state(case))
        for operator in (on_cuda(case), build_operator(case))
    )
    assert_same(found, expected)


@pytest.mark.slow
def test_members_have_their_own_values_and_stage_counts(x64, emulated):
    case = rdsim.load_case(LINE)
    states = np.random.default_rng(0).uniform(0.1, 1, (2, 3, 1, 31))

    def batch(operator):
        def member(u, r, reach):
            return exercise(operator, {**case.values, "r": r}, u, reach)

        inner = jax.vmap(member, (0, None, 0))
        return jax.jit(jax.vmap(inner, (0, 0, None)))(
            states, np.array([1.0, 2.0]), np.array([1.0, 30.0, 200.0])
        )

    assert_same(batch(on_cuda(case)), batch(build_operator(case)))


@pytest.mark.parametrize(
    "emulated", ["address", pytest.param("thread", marks=pytest.mark.slow)], indirect=True
)
def test_a_whole_run(emulated):
    found, expected = (
        rdsim.run(LINE, overrides={"solver.backend": backend, "solver.method": "rkc3", "solver.rtol": 1e-3})
        for backend in ("cuda", "xla")
    )
    assert found.attrs["backend"] == "cuda"
    assert found.attrs["statistics"]["evaluations"] == expected.attrs["statistics"]["evaluations"]
    np.testing.assert_allclose(last(found), last(expected), rtol=1e-9, atol=1e-14)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_batched_sweep_has_one_trial(emulated, monkeypatch):
    trials = []
    monkeypatch.setattr("rdsim._base.first_contact.in_child", lambda *given: trials.append(given) or "")
    overrides, vary = {"solver.method": "rkc", "solver.rtol": 1e-2}, {"r": [0.5, 1, 2]}
    found = rdsim.sweep(LINE, vary, overrides=overrides, workers=1, batch=3)
    expected = rdsim.sweep(LINE, vary, overrides=overrides | {"solver.backend": "xla"})
    assert found.attrs["backend"] == "cuda" and len(trials) == 1
    np.testing.assert_allclose(found.u, expected.u, rtol=1e-8, atol=1e-14)
    ((trial, device, arguments),) = trials
    assert trial(device, *arguments).startswith("runs at")  # It agrees, but an emulator is slow.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("emulated", "right", "wrong", "report"),
    [
        ("thread", "    __syncthreads();\n\n    if (i1", "    if (i1", "data race"),
        ("address", "i2 < N2) {", "i2 <= N2) {", "heap-buffer-overflow"),
    ],
    indirect=["emulated"],
    ids=["no barrier", "one cell too far"],
)
def test_the_sanitisers_find_a_planted_fault(x64, monkeypatch, emulated, right, wrong, report):
    sound = emit.emit
    monkeypatch.setattr(
        emit, "emit", lambda *given: sound(*given)._replace(text=sound(*given).text.replace(right, wrong))
    )
    case = rdsim.load_case(LINE)
    with pytest.raises(Exception, match="CUDA_ERROR_UNKNOWN"):
        np.asarray(on_cuda(case).bind(case.values, float).rate(random_state(case), 0.0))
    assert report in emulated.complaints.pop()


def test_each_card_loads_the_module_once_and_errors_are_named(x64, monkeypatch, emulated):
    case = rdsim.load_case(LINE)
    system, u = on_cuda(case).bind(case.values, float), random_state(case)
    rate = jax.jit(system.rate)
    expected = np.asarray(rate(u, 0.0))
    monkeypatch.setattr(emulated.stream, "value", 12)
    for name, status, error in [
        ("cuModuleLoadData", 209, "NO_BINARY_FOR_GPU"),
        ("cuLaunchKernel", 2, "OUT_OF_MEMORY"),
    ]:
        monkeypatch.setattr(emulated, "failing", {name: status})
        with pytest.raises(Exception, match=f"could not be launched: CUDA_ERROR_{error}"):
            np.asarray(rate(u, 0.0))
    monkeypatch.setattr(emulated, "failing", {})
    np.testing.assert_array_equal([rate(u, 0.0), rate(u, 0.0)], [expected] * 2)
    assert [context for context, _ in emulated.modules].count(102) == 1
