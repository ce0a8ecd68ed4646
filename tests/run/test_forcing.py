"""Nothing in time is stepped over: switches, pulses and events. And runs start and save when they are told to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import rdsim
from rdsim import InputError, RdsimWarning
from rdsim._numerics.intervals import Enclosure, Interval
from rdsim._problem.expression import Scope, evaluate
from rdsim._problem.expression.traced import trace_expressions
from tests.support import last

PULSE = {
    "equations": {"u": "laplace(u) + (t0 < t < t0 + w)/w"},
    "parameters": {"t0": 30.2, "w": 0.05},
    "domain": {"x": [0, 10], "cells": 64},
    "initial": {"u": 0},
    "time": {"end": 100},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [
        ({}, 1e-9),
        ({"method": "stiff"}, 1e-9),
        ({"space": "spectral"}, 1e-9),
        ({"method": "euler", "dt": 0.011}, 1e-9),
        ({"dtype": "float32", "backend": "xla"}, 2e-3),
    ],
    ids=str,
)
def test_a_short_pulse(solver, tolerance):
    for overrides in ({}, {"w": 0.5}, {"t0": 30, "w": 1}, {"t0": 0}):
        result = rdsim.run({**PULSE, "solver": solver}, overrides=overrides)
        np.testing.assert_allclose(result.u[-1], 1, rtol=tolerance)


SOURCES = {
    "(mod(t, 7) < 0.01)/0.01": 15,
    "heaviside(t - 40) - heaviside(t - 40.001)": 0.001,
    "max(0, 1 - abs(t - 51.3)/0.01)": 0.01,
    "exp(-((t - 61.7)/0.002)^2)": 0.002 * np.sqrt(np.pi),
    "tanh((t - 20)/1e-4) - tanh((t - 20.01)/1e-4)": 0.02,
    "sech((t - 77.7)/0.001)^2": 0.002,
    "1e-8/(1e-8 + (t - 33.3)^2)": 1e-4 * np.pi,
    "sin(pi*t/50 + 0.1)^1000": 100 * 0.025225018178,
    "(floor(100*t) == 4321)": 0.01,
}


@pytest.mark.slow
@pytest.mark.parametrize("source", SOURCES)
def test_pulses_of_every_shape(source):
    case = {"equations": {"u": source}, "initial": {"u": 0}, "time": {"end": 100, "frames": 2}}
    assert float(rdsim.run(case).u[-1]) == pytest.approx(SOURCES[source], rel=1e-3)


@pytest.mark.slow
def test_pulses_in_parameters_walls_and_with_the_state():
    case = {
        "equations": {"u": "laplace(u)", "v": "-k*v", "w": "exp(-((t - 9.3)/0.001)^2 - w)"},
        "parameters": {"k": "1000*(abs(t - 15.5) < 0.0005)"},
        "domain": {"x": [0, 1], "cells": 8},
        "boundary": {"u": {"x_max": {"flux": "-x*(3.3 < t < 3.301)/0.001"}}},
        "initial": {"u": 0, "v": 1, "w": 0},
        "time": {"end": 20, "frames": 2},
    }
    expected = [1, np.exp(-1), np.log1p(0.001 * np.sqrt(np.pi))]
    np.testing.assert_allclose(last(rdsim.run(case)).mean(axis=1), expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_pulse_that_travels_through_many_cells():
    case = {
        "equations": {"u": "(0 < t - 10 - x - 0.37*y < 0.02)/0.02"},
        "domain": {"x": [0, 1], "y": [0, 1], "cells": [70, 65]},
        "initial": {"u": 0},
        "time": {"end": 20, "frames": 2},
    }
    assert np.sqrt(((rdsim.run(case).u[-1] - 1) ** 2).mean()) < 0.01


@pytest.mark.slow
def test_pulses_in_code():
    knots, table = jnp.array([0, 40, 40.01, 40.02, 100]), np.arange(1000) == 777

    def reaction(u, p, x, t):
        branch = jax.lax.cond((t > 3) & (t < 3.01), lambda: 100.0, lambda: 0.0)
        return [
            branch,
            jnp.interp(t, knots, jnp.array([0, 0, 100, 0, 0])),
            10.0 * jnp.asarray(table)[(10 * t).astype(int)],
        ]

    case = {"model": rdsim.Model(["a", "b", "c"], reaction=reaction), "initial": dict.fromkeys("abc", 0)}
    np.testing.assert_allclose(last(rdsim.run({**case, "time": {"end": 99, "frames": 2}})), 1, rtol=1e-3)


@pytest.mark.slow
def test_code_that_cannot_be_bounded_is_reported():
    model = rdsim.Model(["u"], reaction=lambda u, p, x, t: jax.scipy.special.gammaln(1 + t) - u)
    with pytest.warns(RdsimWarning, match="passes t through lgamma"):
        rdsim.run({"model": model, "initial": {"u": 1}, "time": {"end": 1}})


@pytest.mark.slow
def test_equal_branches_do_not_stall_the_search_for_switches():
    case = {"equations": {"u": "max(a*sin(t), b*sin(t)) + (5 < t < 5.01)"}, "parameters": {"a": 1, "b": 1}}
    result = rdsim.run({**case, "initial": {"u": 0}, "time": {"end": 10, "frames": 2}})
    assert float(result.u[-1]) == pytest.approx(1.01 - np.cos(10), rel=1e-4)


@pytest.mark.slow
def test_forcing_too_quick_for_a_fixed_step_or_the_precision_is_reported():
    case = {"equations": {"u": "exp(-((t - 3.3)/0.01)^2)"}, "initial": {"u": 0}, "time": {"frames": 2}}
    with pytest.warns(RdsimWarning, match=r"faster than a step of dt = 0\.5"):
        rdsim.run({**case, "solver": {"method": "rk4", "dt": 0.5}})
    with pytest.warns(RdsimWarning, match="faster than float64 can resolve"):
        rdsim.run(PULSE, overrides={"w": 1e-12})


EXPRESSIONS = [
    "sin(3*t)*cos(t - 1) + tan(t/4)",
    "abs(t - 1)^1.5/(1 + t^2) - cosh(t) + atan2(t - 1, t)",
    "mod(t, 1.3) + floor(t)*sign(t - 2) + min(t, 2 - t)",
    "where(0 < t < 2, exp(-t), sqrt(abs(t))) + erf(t)*(t != 1) + 2^t",
]


@pytest.mark.slow
@given(st.sampled_from(EXPRESSIONS), st.floats(-5, 5), st.floats(0, 4))
def test_intervals_hold_every_value(text, start, width):
    node = Scope(["t"]).parse("source", text)
    traced = trace_expressions((("source", node),), (), ())
    low, high = Enclosure(traced.graph, {"t": Interval(np.float64(start), start + width)})[
        traced.outputs["source"][0]
    ]
    values = evaluate(node, {"t": np.linspace(start, start + width, 200)})
    assert low - 1e-9 <= values.min() and values.max() <= high + 1e-9


@pytest.mark.slow
def test_switches_in_a_sweep():
    swept = rdsim.sweep(
        PULSE, {"t0": [3.21, 50, 77.7], "w": [1e-4, 2]}, overrides={"time.frames": 2}, batch=3
    )
    np.testing.assert_allclose(swept.u.isel(time=-1), 1, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rk45", "rkc3"])
@pytest.mark.sampled(2)
def test_derivatives_know_when_switches_and_events_come(x64, method):
    case = {
        "equations": {"u": "laplace(u) - u + (t0 < t < t0 + w)"},
        "parameters": {"t0": 0.3, "w": 0.05, "T": 0.8, "share": 0.5, "gift": 0.1},
        "domain": {"x": [0, 3], "cells": 3},
        "events": [{"every": "T", "set": {"u": "share*u + gift"}}],
        "initial": {"u": 0},
        "time": {"end": 2, "frames": 3},
        "solver": {"method": method, "rtol": 1e-9},
    }
    simulate = rdsim.simulator(case)

    def exact(p):
        first = p["share"] * jnp.exp(p["t0"] - p["T"]) * jnp.expm1(p["w"]) + p["gift"]
        return (p["share"] * first * jnp.exp(-p["T"]) + p["gift"]) * jnp.exp(2 * p["T"] - 2)

    def computed(p):
        return simulate(p)[-1, 0, 1]

    expected = jax.grad(exact)(simulate.parameters)
    for found in (jax.grad(computed)(simulate.parameters), jax.jacfwd(computed)(simulate.parameters)):
        assert {name: float(value) for name, value in found.items()} == pytest.approx(
            {name: float(value) for name, value in expected.items()}, rel=1e-5
        )


HARVEST = {
    "equations": {"u": "r*u", "v": "0"},
    "parameters": {"r": 0.1, "T": 0.1},
    "initial": {"u": 1, "v": 0},
    "events": [
        {"every": "T", "set": {"u": "0.9*u", "v": "v + 0.1*u"}},
        {"at": [0, 0.55], "set": {"u": "2*u"}},
    ],
    "time": {"end": 1, "frames": 11},
}


@pytest.mark.slow
@pytest.mark.parametrize("solver", [{"rtol": 1e-9}, {"method": "rk4", "dt": 0.03}], ids=str)
def test_a_frame_shows_the_state_after_its_events(solver):
    result = rdsim.run({**HARVEST, "solver": solver})
    u = 2 * np.exp(0.1 * result.time) * 0.9 ** np.arange(11) * np.where(result.time > 0.55, 2, 1)
    np.testing.assert_allclose(result.u, u, rtol=1e-8)
    np.testing.assert_allclose(result.v, np.cumsum(u / 9) - u[0] / 9, rtol=1e-8, atol=1e-15)


def test_events_resume_and_sweep(tmp_path):
    longer = {"time.end": 2, "time.frames": 21}
    rdsim.run(HARVEST, tmp_path / "out.zarr")
    resumed = rdsim.run(HARVEST, tmp_path / "out.zarr", overrides=longer, resume=True)
    xr.testing.assert_equal(resumed, rdsim.run(HARVEST, overrides=longer))
    with pytest.raises(InputError, match="events was 2, and is now 1"):
        rdsim.run(
            HARVEST, tmp_path / "out.zarr", overrides={**longer, "events": HARVEST["events"][:1]}, resume=True
        )
    swept = rdsim.sweep(HARVEST, {"T": [0.1, 0.3]})
    np.testing.assert_allclose(swept.u[:, -1], 4 * np.exp(0.1) * 0.9 ** np.array([10, 3]), rtol=1e-6)


@pytest.mark.slow
def test_a_release_at_a_point_inside_a_mask():
    case = {
        "equations": {"u": "laplace(u)"},
        "domain": {"x": [0, 4], "y": [0, 3], "cells": [16, 13], "mask": "x > 1"},
        "initial": {"u": 0},
        "events": [{"at": 5, "set": {"u": "u + 3*point(2.2, 1.3)"}}],
    }
    result = rdsim.run({**case, "time": {"save": [4, 10]}})
    np.testing.assert_allclose(result.u.sum(["x", "y"]) * 12 / (16 * 13), [0, 0, 3], rtol=1e-12)


@pytest.mark.slow
def test_an_event_that_sets_nan_fails_with_its_time():
    with pytest.raises(rdsim.ComputationError, match=r"an event at t = 0\.25"):
        rdsim.run({**HARVEST, "events": [{"at": 0.25, "set": {"u": "log(-T*u)"}}]})


def test_a_later_start_and_listed_times(tmp_path):
    case = {"equations": {"u": "cos(t)"}, "initial": {"u": "sin(t)"}, "solver": {"rtol": 1e-9}}
    result = rdsim.run({**case, "time": {"start": 1900, "save": [1901, 1903.5]}}, tmp_path / "out.zarr")
    assert result.time.values.tolist() == [1900, 1901, 1903.5]
    result = rdsim.run(result.attrs["case"], tmp_path / "out.zarr", overrides={"time.end": 1910}, resume=True)
    np.testing.assert_allclose(result.u, np.sin([1900, 1901, 1903.5, 1910]), atol=1e-6)
    with pytest.raises(InputError, match=r"time\.start was 1900, and is now 0"):
        rdsim.run({**case, "time": {"end": 2000}}, tmp_path / "out.zarr", resume=True)
    early = rdsim.run({**case, "time": {"start": -3, "end": -1, "frames": 5}})
    np.testing.assert_allclose(early.u, np.sin(np.linspace(-3, -1, 5)), atol=1e-7)


def test_listed_times_replace_the_frames_and_the_end_of_a_ready_made_case():
    assert rdsim.load_case("bd-cross", {"time.save": [0, 1, 10]}).times.tolist() == [0, 1, 10]
    case = rdsim.Case(model="allee-holling", time={"save": np.array([1.0, 2000])})
    assert (
        case.times.tolist() == [0, 1, 2000]
        and len(case.changed({"time.frames": 7, "time.end": 3}).times) == 7
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time": {"save": [1, 3, 2]}}, "must increase; found 2 after 3"),
        ({"time": {"save": [1, 3], "frames": 5}}, "takes the place of time.frames"),
        ({"time": {"save": [1, 3], "end": 2}}, "not within"),
        ({"time": {"start": 20}}, "a time after time.start = 20"),
        ({"events": [{"set": {"u": 1}}]}, "either at"),
        ({"events": [{"every": 0, "set": {"u": 1}}]}, "positive period"),
        ({"events": [{"at": -1, "set": {"u": 1}}]}, "from t = 0 on"),
        ({"events": [{"at": "u", "set": {"u": 1}}]}, "cannot depend on 'u'"),
        ({"events": [{"at": 1, "set": {"r": 1}}]}, "make it an expression in t"),
        ({"events": [{"at": 1, "sets": {"u": 1}}]}, "Did you mean 'set'"),
    ],
    ids=str,
)
def test_bad_times_and_events(keys, message):
    with pytest.raises(InputError, match=message):
        rdsim.load_case({**HARVEST, **keys})


def test_studies_of_steady_states_say_that_they_leave_events_out():
    case = {
        "equations": {"u": "r*u*(1 - u)"},
        "parameters": {"r": 1},
        "events": [{"every": 1, "set": {"u": "u/2"}}],
    }
    with pytest.warns(RdsimWarning, match="events.. are left out"):
        rdsim.analyze(case)
    with pytest.raises(InputError, match="may move again"):
        rdsim.sweep(case, {"r": [1]}, steady=True)
