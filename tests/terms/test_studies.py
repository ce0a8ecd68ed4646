"""Every kind of term runs, sweeps, resumes, plots, verifies and differentiates like any other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsim
from tests.support import last
from tests.terms.cases import KINDS

every_kind = pytest.mark.parametrize("case", KINDS.values(), ids=KINDS)


@pytest.mark.slow
@every_kind
@pytest.mark.sampled(4)
def test_resuming_and_sweeping_repeat_a_run(case, tmp_path):
    whole, half = rdsim.run(case), {"time.end": 1, "time.frames": 3}
    rdsim.run(case, tmp_path / "run.zarr", overrides=half)
    resumed = rdsim.run(case, tmp_path / "run.zarr", resume=True)
    assert resumed.equals(whole)
    vary = {"p": [case["parameters"]["p"], 0.5]}
    rdsim.sweep(case, vary, tmp_path / "sweep.zarr", overrides=half)
    swept = rdsim.sweep(case, vary, tmp_path / "sweep.zarr", resume=True)
    np.testing.assert_allclose(swept.u[0], whole.u, rtol=1e-9)
    assert np.nanmax(np.abs(swept.u[1].values - whole.u.values)) > 1e-3
    for number, result in enumerate((resumed, swept.isel(p=0))):
        rdsim.plot(result, tmp_path / f"{number}.png")


@pytest.mark.slow
@every_kind
@pytest.mark.sampled(12)
def test_derivatives_agree_with_differences(case, x64):
    simulate, p = (
        rdsim.simulator(case, overrides={"solver.rtol": 1e-9} if "solver" not in case else {}),
        case["parameters"]["p"],
    )

    def loss(p, scale):
        return jnp.sum(simulate({"p": p}, scale * simulate.initial({"p": p}))[-2:] ** 2)

    def difference(dp, ds):
        return (loss(p + dp, 1 + ds) - loss(p - dp, 1 - ds)) / (2 * (dp + ds))

    # With its history a formula in t, a scaled start is a jump, whose return moves with the delay.
    expected = difference(1e-4, 0.0), difference(0.0, 1e-4)
    np.testing.assert_allclose(jax.grad(loss, (0, 1))(p, 1.0), expected, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_derivative_in_a_delay_knows_when_a_jump_returns(x64):
    """With u = 0 before the start and 1 from then on, u(T) = 1 − (T − τ) for τ < T < 2τ."""
    case = {
        "equations": {"u": "-u(t - tau)"},
        "parameters": {"tau": 1},
        "initial": {"u": "t >= 0"},
        "time": {"end": 1.5, "frames": 2},
    }
    simulate = rdsim.simulator(case)
    value, slope = jax.jvp(lambda tau: simulate({"tau": tau})[-1, 0], (1.0,), (1.0,))
    assert (value, slope) == pytest.approx((0.5, 1), rel=1e-6)
    assert jax.grad(lambda tau: simulate({"tau": tau})[-1, 0])(1.0) == pytest.approx(1, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["delay", "kernel", "noise"])
@pytest.mark.sampled(12)
def test_verification_finds_the_error(kind):
    case = KINDS[kind]
    found = rdsim.verify(case)
    assert found.reliable
    if kind == "noise":
        assert found.time_order == pytest.approx(1, abs=0.5)
        return
    assert found.space_order == pytest.approx(2, abs=0.3)
    fine = last(rdsim.run(case, overrides={"domain.cells": 72, "solver.rtol": 1e-7}))[:, 1::3]
    assert found.error == pytest.approx(
        np.linalg.norm(last(rdsim.run(case)) - fine) / np.linalg.norm(fine), rel=0.25
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_coded_model_has_the_same_fields():
    keys = {
        "parameters": {"w": 0.4},
        "domain": {"x": [0, "3 + 0*w"], "cells": 12},
        "initial": {"u": "1 + 0.3*cos(x)"},
        "time": {"end": 0.5, "frames": 2},
        "solver": {"backend": "xla", "dt": 0.002, "method": "heun"},
    }
    typed = rdsim.Case(
        equations={
            "u": "0.1*laplace(u) + u*(c - convolve(exp(-(x/w)^2), u^2)) + 0.1*u(t - 0.3)*white_noise()"
        },
        constraints={"c": "dx(u) + 2 - c"},
        **keys,
    )
    model = rdsim.Model(
        ["u", "c"],
        reaction=lambda u, p: [u[0] * (u[1] - p["crowd"]) + 0.1 * p["late"] * p["xi"], p["slope"] + 2 - u[1]],
        potential=lambda u, p: [0.1 * u[0], 0],
        fields={
            "K": lambda u, p, x, t: jnp.exp(-((x[0] / p["w"]) ** 2)),
            "square": lambda u, p: u[0] ** 2,
            "crowd": "convolve(K, square)",
            "late": "u(t - 0.3)",
            "xi": "white_noise()",
            "slope": "dx(u)",
        },
        constraints=["c"],
    )
    np.testing.assert_allclose(
        last(rdsim.run(rdsim.Case(model=model, **keys))), last(rdsim.run(typed)), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"equations": {"u": "u(t + 1)"}}, "delay of u is -1.*not negative"),
        ({"equations": {"u": "u(t - u)"}}, "a delay depends on 'u'"),
        ({"equations": {"u": "u(t/2)"}}, "not t less a delay"),
        ({"equations": {"u": "convolve(log(x), u)"}}, r"kernel of convolve\(\) is not finite \(nan\)"),
        ({"equations": {"u": "convolve(1/(1 + abs(x)), u)"}}, "no finite mass"),
        ({"equations": {"u": "convolve((abs(x) < 1)/abs(x), u)"}}, "no finite mass"),
        ({"equations": {"u": "convolve(u, exp(-x^2))"}}, "It comes first"),
        ({"equations": {"u": "exp(white_noise())"}}, "must enter linearly"),
        ({"equations": {"u": "u"}, "initial": {"u": "mean(x)"}}, r"mean can only be used in \[equations\]"),
        ({"equations": {"u": "c"}, "constraints": {"c": "u"}}, "must determine c"),
        (
            {"equations": {"u": "c"}, "constraints": {"c": "laplace(c) + u"}},
            "constraints.c: no solution.*average to zero",
        ),
        (
            {"equations": {"u": "c"}, "constraints": {"c": "c^2 + u"}, "domain": {}},
            "constraints.c: no solution",
        ),
        (
            {"equations": {"u": "u(t - 1e9)"}, "time": {"end": 1e9}, "solver": {"dt": 1e-3}},
            "history of the delay.*GB",
        ),
        ({"equations": {"u": "u(t - 1)"}, "solver": {"shards": 2}}, "cannot work with delays"),
        ({"equations": {"u": "laplace(u)"}, "domain": {"x": [0, "1 - t"]}}, "at t = 1 the length is 0"),
        (
            {"equations": {"u": "laplace(u)"}, "domain": {"x": [-1, 1], "symmetry": "spherical"}},
            "x is the radius",
        ),
        (
            {"equations": {"u": "laplace(u)"}, "boundary": {"u": {"edge": {"value": 0}}}},
            "only a domain.mask has an edge",
        ),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(keys, cause, tmp_path):
    with pytest.raises(rdsim.InputError, match=cause):
        rdsim.run({"domain": {"x": [0, 1], "cells": 8}, "initial": {"u": 1}, **keys}, tmp_path / "run.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["delay", "kernel", "constraint", "fourth order"])
def test_studies_that_cannot_take_a_term_say_so(kind):
    with pytest.raises(rdsim.InputError, match=r"design cannot work with.*find_turing"):
        rdsim.design(KINDS[kind], {"p": (0.1, 1)}, wavelength=1, growth_rate=1)
