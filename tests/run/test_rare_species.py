"""Small populations are followed in relative terms wherever they can grow back, in any units."""

import contextlib

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import gammainc

import rdsim
from rdsim import RdsimWarning
from tests.support import last

CYCLE = {
    "equations": {"N": "laplace(N) + N*(1 - N) - N*P/(N + h)", "P": "laplace(P) + N*P/(N + h) - m*P"},
    "parameters": {"h": 0.1, "m": 0.1},
    "domain": {"x": [0, 50], "cells": 64},
    "initial": {"N": 0.5, "P": 0.2},
}
FRONT = {
    "equations": {"u": "laplace(u) + u*(1 - u)"},
    "domain": {"x": [0, 300], "cells": 1024},
    "initial": {"u": "0.5*(1 - erf(x - 10))"},
    "time": {"end": 100},
}
REGROWTH = {
    "equations": {"u": "laplace(u) - a*sin(2*pi*t/100)*u*(1 - u)"},
    "parameters": {"a": 1},
    "domain": {"x": [0, 10], "cells": 32},
    "initial": {"u": 0.5},
    "time": {"end": 100, "frames": 11},
}


def front_position(result):
    return np.interp(-0.5, -result.u[-1], result.x)


@pytest.mark.slow
def test_a_cycle_with_deep_troughs_keeps_its_period():
    result = rdsim.run({**CYCLE, "time": {"end": 500, "frames": 2001}})
    logit, t = np.log(result.N[:, 0].values / 0.5), result.time.values
    rising = np.flatnonzero((logit[:-1] < 0) & (logit[1:] >= 0) & (t[1:] > 50))
    times = [np.interp(0, logit[i : i + 2], t[i : i + 2]) for i in rising]
    np.testing.assert_allclose(times, [116.38, 270.55, 270.55 + 157.40], rtol=3e-4)
    assert np.log10(result.attrs["least"]["N"]) == pytest.approx(-46, abs=0.1)


def test_the_least_value_is_that_of_all_steps():
    result = rdsim.run({**CYCLE, "time": {"end": 430, "frames": 2}})
    assert result.N.min() > 1e-3 and 0 < result.attrs["least"]["N"] < 1e-45


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [{}, {"backend": "xla"}, {"method": "stiff"}, {"space": "spectral"}, {"dtype": "float32"}],
    ids=str,
)
def test_regrowth(solver):
    result = rdsim.run({**REGROWTH, "solver": solver})
    np.testing.assert_allclose(result.u[-1], 0.5, rtol=5e-3)
    assert result.attrs["least"]["u"] == pytest.approx(np.exp(-100 / np.pi), rel=5e-3, abs=0)


@pytest.mark.slow
def test_regrowth_in_a_sweep_and_a_simulator(x64):
    swept = rdsim.sweep(REGROWTH, {"a": [1, 2]})
    np.testing.assert_allclose(swept.u[:, -1], 0.5, rtol=5e-3)
    np.testing.assert_allclose(swept.least_u, np.exp(-100 / np.pi * swept.a), rtol=1e-2)
    np.testing.assert_allclose(rdsim.simulator(REGROWTH)({"a": 3.0})[-1], 0.5, rtol=1e-2)


@pytest.mark.slow
def test_a_local_trough_recovers_while_the_species_thrives_elsewhere():
    case = {
        "equations": {"u": "1e-6*laplace(u) + where(x < 1, 1, -2*sin(2*pi*t/100))*u*(1 - u)"},
        "domain": {"x": [0, 20], "cells": 20},
        "initial": {"u": "where(x < 1, 1, 0.5)"},
        "time": {"end": 100, "frames": 3},
    }
    result = rdsim.run(case)
    np.testing.assert_allclose(result.u[-1, 12:], 0.5, rtol=5e-3)


@pytest.mark.slow
def test_two_stages_of_life_recover_together():
    equations = {"J": "b*A - (1 + d)*J", "A": "J - (1 + d)*A - A^2"}
    case = {"equations": equations, "parameters": {"b": 4, "d": "2*(t < 40)"}, "initial": {"J": 1, "A": 1}}
    result = rdsim.run({**case, "time": {"end": 78, "frames": 2}})

    def in_logarithms(t, y, d):
        juveniles, adults = np.exp(y)
        return [4 * adults / juveniles - 1 - d, juveniles / adults - 1 - d - adults]

    y = [0, 0]
    for span, d in (((0, 40), 2), ((40, 78), 0)):
        y = solve_ivp(in_logarithms, span, y, args=(d,), rtol=1e-10, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(last(result), np.exp(y), rtol=2e-3)


@pytest.mark.slow
def test_a_front_with_fast_switching():
    equations = {"u": "laplace(u) + u*(1 - u) + (v - u)/eps", "v": "laplace(v) + v*(1 - v) + (u - v)/eps"}
    initial = {**FRONT["initial"], "v": "u"}
    result = rdsim.run({**FRONT, "equations": equations, "parameters": {"eps": 1e-3}, "initial": initial})
    assert front_position(result) == pytest.approx(201.99, abs=0.05)
    assert result.u.min() > -1e-12 and result.u.max() < 1 + 1e-6


@pytest.mark.slow
def test_a_front_with_the_stiff_method():
    assert front_position(rdsim.run({**FRONT, "solver": {"method": "stiff"}})) == pytest.approx(
        201.99, abs=0.05
    )


@pytest.mark.slow
def test_round_off_ahead_of_a_spectral_front_is_reported():
    case = {**FRONT, "time": {"end": 50}, "solver": {"space": "spectral", "method": "rk45"}}
    with pytest.warns(RdsimWarning) as said, contextlib.suppress(rdsim.ComputationError):
        rdsim.run(case)
    assert "round-off" in str(said[0].message)
    assert not any("equation" in str(each.message) for each in said)


@pytest.mark.slow
def test_a_blow_up_from_spectral_round_off_is_not_blamed_on_the_model():
    with pytest.warns(RdsimWarning, match="round-off"), pytest.raises(rdsim.ComputationError) as failure:
        rdsim.run({**FRONT, "solver": {"space": "spectral"}})
    assert "solver's doing: round-off" in str(failure.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"a": 30}, "float64 underflows"),
        ({"a": 4, "solver.dtype": "float32"}, "float32 underflows"),
        ({"solver.atol": 1e-9, "solver.method": "stiff"}, "solver.atol"),
    ],
    ids=str,
)
def test_a_recovery_from_below_the_precision_is_reported(overrides, cause):
    with pytest.warns(RdsimWarning) as said, contextlib.suppress(rdsim.ComputationError):
        rdsim.run(REGROWTH, overrides=overrides)
    assert "Precision has run out: u was below" in str(said[0].message) and cause in str(said[0].message)


@pytest.mark.slow
def test_ivlevs_response_keeps_its_digits():
    typed = {"equations": {"u": "u - 2*(t < 60)*(1 - exp(-u))"}, "initial": {"u": 1e-3}, "time": {"end": 120}}
    assert float(rdsim.run(typed).u[-1]) == pytest.approx(1e-3, rel=5e-3)
    coded = rdsim.Model(["u"], reaction=lambda u, p, x, t: u - 2 * (t < 60) * (1 - jnp.exp(-u)))
    with pytest.warns(RdsimWarning, match="cancel to round-off"), contextlib.suppress(rdsim.ComputationError):
        rdsim.run({"model": coded, "initial": typed["initial"], "time": typed["time"]})


@pytest.mark.slow
@pytest.mark.parametrize("mortality", [1.5, 10])
def test_an_extinction_is_not_followed_for_ever(mortality):
    case = {**CYCLE, "parameters": {"h": 0.1, "m": mortality}, "time": {"end": 2000, "frames": 11}}
    result, coarse = rdsim.run(case), rdsim.run({**case, "solver": {"atol": 1e-8}})
    assert result.attrs["statistics"]["evaluations"] < 2 * coarse.attrs["statistics"]["evaluations"]
    assert abs(result.P[-1]).max() < 1e-10


BRUSSELATOR = {
    "equations": {
        "u": "D*laplace(u) + (U - 4*u + u^2*v/(U*V))/T",
        "v": "D*laplace(v) + (3*u*V/U - u^2*v/U^2)/T",
    },
    "parameters": {"U": 1, "V": 1, "T": 1, "L": 1, "D": "L^2/T", "start": 0},
    "domain": {"x": [0, "10*L"], "cells": 64},
    "initial": {"u": "start*U*exp(-(x/L)^2)", "v": 0},
}


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_small_units_from_zero(unit):
    result = rdsim.run(BRUSSELATOR, overrides={"U": unit, "V": unit, "time.end": 100})
    np.testing.assert_allclose(result.u[-1] / unit, 0.446621, rtol=1e-3)


@settings(max_examples=12)
@given(st.tuples(*[st.floats(-12, 12)] * 4), st.sampled_from([0, 1]))
def test_units_never_matter(exponents, start):
    def frames(U, V, T, L):
        result = rdsim.run(
            BRUSSELATOR, overrides={"U": U, "V": V, "T": T, "L": L, "start": start, "time.end": 20 * T}
        )
        return np.array([result.u / U, result.v / V])

    np.testing.assert_allclose(frames(*10 ** np.array(exponents)), frames(1, 1, 1, 1), atol=1e-3, rtol=0)


@pytest.mark.slow
def test_a_chain_that_starts_from_zero():
    equations = {
        "a": "(t > 3) - a",
        **{now: f"{before} - {now}" for before, now in zip("abcdef", "bcdefg", strict=True)},
    }
    result = rdsim.run(
        {"equations": equations, "initial": dict.fromkeys(equations, 0), "time": {"end": 9, "frames": 2}}
    )
    np.testing.assert_allclose(last(result), gammainc(np.arange(1, 8), 6), rtol=1e-3)


def test_a_species_that_is_nothing_but_round_off_does_not_stall_the_run():
    equations = {"a": "sin(t) - a", "b": "(3*sin(t) - 3*b)/3", "c": "a - b - c"}
    result = rdsim.run(
        {"equations": equations, "initial": {"a": 1, "b": 1, "c": 0}, "time": {"end": 20, "frames": 2}}
    )
    assert abs(result.c[-1]) < 1e-12 and result.attrs["statistics"]["steps"] < 500


def incidence(u, p):
    infections = 0.001 * u[0] ** 0.9 * u[1] ** 0.7
    return [-infections, infections - 0.001 * u[1]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        {"definitions": {"f": "0.001*max(S, 0)^0.9*max(I, 0)^0.7"}},
        {"definitions": {"f": "0.001*S^0.9*I^0.7"}},
        {"definitions": {"f": "0.001*S^0.9*I^0.7"}, "solver": {"method": "stiff"}},
        {
            "equations": {},
            "model": rdsim.Model(["S", "I"], reaction=incidence, diffusion=lambda u, p: [1, 1]),
        },
    ],
    ids=["guarded", "plain", "stiff", "coded"],
)
def test_fractional_powers_of_a_species_that_reaches_zero(model):
    case = {
        "equations": {"S": "laplace(S) - f", "I": "laplace(I) + f - 0.001*I"},
        "domain": {"x": [0, 100], "cells": 100},
        "initial": {"S": 99, "I": "x < 10"},
        "time": {"end": 1000},
    }
    assert float(rdsim.run({**case, **model}).I[-1].mean()) == pytest.approx(44.59, rel=1e-2)


@pytest.mark.slow
def test_extinction_in_finite_time_and_a_dead_core():
    result = rdsim.run(
        {"equations": {"u": "-sqrt(u)"}, "initial": {"u": 1}, "time": {"end": 5, "frames": 11}}
    )
    np.testing.assert_allclose(result.u, np.maximum(1 - result.time / 2, 0) ** 2, atol=1e-5)
    case = {
        "equations": {"u": "laplace(u) - sqrt(u)"},
        "domain": {"x": [0, 6], "cells": 120},
        "initial": {"u": 0},
    }
    result = rdsim.run({**case, "boundary": {"u": {"x_min": {"value": 1}}}, "time": {"end": 40, "frames": 3}})
    np.testing.assert_allclose(result.u[-1], np.maximum(1 - result.x / 12**0.5, 0) ** 4, atol=1e-3)
    assert result.attrs["statistics"]["steps"] < 20_000


def test_a_root_of_a_species_that_truly_goes_negative_is_reported():
    case = {"equations": {"u": "-1", "v": "sqrt(u)"}, "initial": {"u": 1, "v": 0}, "densities": []}
    with pytest.warns(RdsimWarning, match="fractional powers are taken as zero"):
        rdsim.run({**case, "time": {"end": 2}})


@pytest.mark.slow
def test_a_long_oscillation_with_two_frames():
    converged = rdsim.run("allee-holling", overrides={"solver.rtol": 1e-8})
    found = rdsim.run("allee-holling", overrides={"time.frames": 2})
    np.testing.assert_allclose(last(found), last(converged), rtol=0.02)
