"""Drift at any Péclet number, and the walls that it leaves through."""

import numpy as np
import pytest

import rdsim
from rdsim import RdsimWarning
from tests.support import last, orders, rate

pytestmark = pytest.mark.filterwarnings("ignore:.*cell Péclet number")

STREAM = {
    "equations": {"u": "D*laplace(u) - v*dx(u)"},
    "parameters": {"D": 0, "v": 1, "L": 100},
    "domain": {"x": [0, "L"], "cells": 200},
    "boundary": {"u": {"x_min": {"value": 1}, "x_max": {"flux": "v*u"}}},
    "initial": {"u": 0},
    "time": {"end": 60, "frames": 4},
}
RING = {
    "equations": {"u": "-v*dx(u)"},
    "parameters": {"v": 1},
    "domain": {"x": [0, 1], "cells": 100, "periodic": True},
    "time": {"end": 3, "frames": 61},
}


def assert_within(result, low, high, slack=1e-4):
    """The slack is the default tolerance of the time steps."""
    assert low - slack <= result.u.min() and result.u.max() <= high + slack


@pytest.mark.slow
@pytest.mark.parametrize("solver", [{}, {"backend": "xla", "dtype": "float32"}, {"method": "stiff"}], ids=str)
@pytest.mark.sampled(3)
def test_a_front_does_not_overshoot(solver):
    with pytest.warns(RdsimWarning, match="Péclet"):
        result = rdsim.run({**STREAM, "solver": solver})
    assert_within(result, 0, 1, 1e-3 if solver else 1e-6)
    assert np.interp(-0.5, -result.u[-1], result.x) == pytest.approx(60, abs=0.5)


@pytest.mark.parametrize("peclet", [2.5, 10, 1000])
def test_an_open_wall_does_not_hide_the_peclet_number(peclet):
    overrides = {"v": 0.1, "L": 0.2, "D": 1e-4 / peclet, "time.end": 3, "time.frames": 301}
    with pytest.warns(RdsimWarning, match="Péclet") if peclet > 5 else np.errstate():
        assert_within(rdsim.run(STREAM, overrides=overrides), 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.01, 0.03, 0.06, 0.1, 0.25])
@pytest.mark.parametrize(("v", "base"), [(1, 0), (-1, 1)])
def test_square_pulses_keep_their_range_and_mass(width, v, base):
    result = rdsim.run({**RING, "initial": {"u": f"{base} + (abs(x - 0.5) < {width})"}}, overrides={"v": v})
    assert_within(result, base, base + 1)
    np.testing.assert_allclose(result.u.mean("x"), base + 2 * width, rtol=1e-12)


@pytest.mark.slow
def test_smooth_waves_converge_at_second_order_with_no_warning():
    errors = []
    for cells in (64, 128):
        overrides = {
            "domain.cells": cells,
            "time.end": 1,
            "solver.rtol": 1e-7,
            "initial.u": "exp(sin(2*pi*x))",
        }
        result = rdsim.run(RING, overrides=overrides)
        errors.append(float(abs(result.u[-1] - result.u[0]).max()))
    assert orders(errors) == pytest.approx(2, rel=0.05) and not result.attrs["warnings"]


def test_resolved_solutions_keep_the_central_flux():
    case = {**RING, "equations": {"u": "D*laplace(u) - v*dx(u)"}, "parameters": {"v": 1, "D": 0.0051}}
    rough, smooth = (
        np.random.default_rng(0).random((1, 100)),
        2 + np.sin(np.arange(100) * np.pi / 50 + 0.3)[None],
    )
    for u, diffusivity in ((rough, 0.0051), (smooth, 0)):
        ahead, behind = np.roll(u, -1), np.roll(u, 1)
        central = diffusivity * 1e4 * (ahead - 2 * u + behind) - 50 * (ahead - behind)
        found = rate(rdsim.load_case(case, {"D": diffusivity}), u, limited=True)
        np.testing.assert_allclose(found, central, atol=1e-11)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:u is negative")
@pytest.mark.parametrize("densities", [None, ["u"]])
@pytest.mark.sampled(2)
def test_a_signal_that_changes_sign_is_not_clipped(densities):
    overrides = {
        "L": 4,
        "domain.cells": 256,
        "time.end": 10,
        "boundary.u.x_min.value": "sin(t)",
        "densities": densities,
    }
    result = rdsim.run(STREAM, overrides=overrides)
    np.testing.assert_allclose(result.u[-1], np.sin(10 - result.x), atol=1e-3)
    assert bool(result.attrs["warnings"]) == bool(densities)


@pytest.mark.slow
def test_the_limiter_comes_in_when_the_flow_does():
    result = rdsim.run(STREAM, overrides={"v": "t > 10", "D": 0.01})
    assert_within(result, 0, 1)
    assert result.attrs["checkpoint"]["plan"]["limited"] and result.attrs["backend"] == "native"


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_patch_in_a_swirling_flow_keeps_its_range():
    case = {
        "equations": {"u": "-div(u*[sin(x)*cos(y), -cos(x)*sin(y)])"},
        "domain": {"x": [0, "pi"], "y": [0, "pi"], "cells": 32},
        "initial": {"u": "x < pi/2"},
        "time": {"end": 6, "frames": 13},
    }
    assert_within(rdsim.run(case), 0, 1)


@pytest.mark.slow
def test_a_nonlinear_flux_opens_its_fans_and_keeps_its_shocks():
    case = {"equations": {"u": "-dx(u*(1 - u))"}, "domain": {"x": [-3, 3], "cells": 300, "periodic": True}}
    result = rdsim.run({**case, "initial": {"u": "-2 < x < 0"}, "time": {"end": 1, "frames": 5}})
    assert_within(result, 0, 1)
    assert abs(result.u[-1] - np.clip((1 - result.x) / 2, 0, 1) * (result.x > -2)).mean() < 5e-3


COLUMN = {
    "equations": {"c": "(D*laplace(c) - v*dx(c))/R"},
    "parameters": {"D": 0.4, "v": 1, "R": 5},
    "domain": {"x": [0, 15], "cells": 100},
    "initial": {"c": 0},
    "time": {"end": 156.5},
    "boundary": {"c": {"x_min": {"value": "10*(t < 50)"}}},
}


@pytest.mark.slow
def test_a_closed_outlet_is_reported_unless_it_is_asked_for():
    with pytest.warns(RdsimWarning, match=r"piles c up against the closed wall x_max.*outflow = true"):
        rdsim.run(COLUMN)
    rdsim.run(COLUMN, overrides={"time.end": 5})
    assert rdsim.run(COLUMN, overrides={"boundary.c.x_max": {"flux": 0}}).c.max() > 200


@pytest.mark.slow
@pytest.mark.parametrize("wall", [{"outflow": True}, {"gradient": 0}], ids=str)
def test_an_open_column(wall):
    result = rdsim.run(COLUMN, overrides={"boundary.c.x_max": wall})
    assert float(result.c[:, -1].max()) == pytest.approx(8.809, rel=2e-3)


@pytest.mark.slow
def test_nothing_enters_through_an_outflow():
    case = {**STREAM, "boundary": {"u": {"all": {"outflow": True}}}, "initial": {"u": 1}}
    assert float(rdsim.run(case).u[-1].mean()) == pytest.approx(0.4, rel=1e-6)


@pytest.mark.slow
def test_a_given_gradient_keeps_second_order():
    """With u = exp(x + y/2 − t) and D = 2 + x, the terms Δ(D u²) and −∂(x u)/∂x are cancelled by the source."""
    errors = []
    for cells in ([12, 10], [24, 20]):
        gradients = {"x_min": "-e", "x_max": "u", "y_min": "-e/2", "y_max": "e/2"}
        case = {
            "equations": {"u": "laplace((2 + x)*u^2) - dx(x*u) + x*e - (14 + 5*x)*e^2"},
            "definitions": {"e": "exp(x + y/2 - t)"},
            "domain": {"x": [0, 0.5], "y": [0, 0.4], "cells": cells},
            "boundary": {"u": {side: {"gradient": text} for side, text in gradients.items()}},
            "initial": {"u": "e"},
            "time": {"end": 0.02, "frames": 2},
            "solver": {"rtol": 1e-9},
        }
        result = rdsim.run(case)
        errors.append(np.abs(last(result) - np.exp(-0.02) * result.u[0].values).max())
    assert orders(errors) == pytest.approx(2, rel=0.1)
