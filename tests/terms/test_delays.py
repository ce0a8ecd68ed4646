import math

import numpy as np
import pytest

import rdsim
from rdsim._solve.integrator import Integrator
from tests.support import orders

STEPS = {
    "equations": {"u": "-u(t - tau)"},
    "parameters": {"tau": 1},
    "initial": {"u": 1},
    "time": {"end": 5, "frames": 8},
}


def by_steps(t, tau=1):
    return sum((-1) ** k * (t - (k - 1) * tau) ** k / math.factorial(k) for k in range(int(t / tau) + 2))


def test_breakpoints_are_hit_so_that_polynomial_pieces_are_exact():
    result = rdsim.run(STEPS, overrides={"time.end": 4})
    np.testing.assert_allclose(result.u, [by_steps(t) for t in result.time.values], atol=1e-13)


def test_a_delay_of_zero_is_no_delay():
    assert rdsim.run(STEPS, overrides={"tau": 0}).u[-1] == pytest.approx(math.exp(-5), rel=1e-3)


def test_memory_follows_the_delay_and_not_the_run():
    integrator = Integrator.start(rdsim.load_case(STEPS, {"tau": 1.5, "time.end": 3000, "solver.rtol": 1e-7}))
    integrator.advance(3000)
    assert integrator.statistics["steps"] > 5 * integrator.past.capacity


@pytest.mark.slow
@pytest.mark.parametrize(("method", "order"), [("heun", 2), ("stiff", 3), ("rk45", 5)])
@pytest.mark.sampled(2)
def test_two_delays_keep_the_order_of_the_method(method, order):
    """The solution is 2 + sin t, which is also its history."""
    forcing = "cos(t) + (2 + sin(t - 1))*(2 + sin(t - 0.73)) + 2 + sin(t)"
    case = {
        "equations": {"u": f"{forcing} - u(t - 1)*u(t - 0.73) - u"},
        "initial": {"u": "2 + sin(t)"},
        "time": {"end": 4, "frames": 2},
    }
    errors = [
        abs(
            rdsim.run(case, overrides={"solver.method": method, "solver.dt": dt}).u[-1].item()
            - 2
            - math.sin(4)
        )
        for dt in (0.02, 0.01, 0.005)
    ]
    assert orders(errors)[0] > order - 0.3


@pytest.mark.slow
def test_a_ring_that_fills_grows_or_stops_with_its_frames(monkeypatch):
    case = {
        **STEPS,
        "equations": {"u": "-u(t - tau) + cos(300*t)"},
        "solver": {"rtol": 1e-9},
        "time": {"end": 2, "frames": 21},
    }
    exact = by_steps(2) + math.sin(600) / 300 + (math.cos(300) - 1) / 300**2
    assert rdsim.run(case).u[-1] == pytest.approx(exact, abs=1e-7)
    monkeypatch.setattr("rdsim._solve.integrator.extras.device_memory", lambda device: 3e4)
    with pytest.raises(rdsim.ComputationError, match=r"history of the delay 1 has grown.*memory") as failure:
        rdsim.run(case)
    assert failure.value.result.sizes["time"] > 1


@pytest.mark.slow
def test_events_and_switches_return_after_a_delay():
    """u′ = −u(t − 1) + 1 from t = 0.3, from rest, with 2 added at t = 0.5."""
    case = {
        "equations": {"u": "(t > 0.3) - u(t - 1)"},
        "initial": {"u": 0},
        "events": [{"at": 0.5, "set": {"u": "u + 2"}}],
        "time": {"end": 2.2, "frames": 2},
    }
    assert rdsim.run(case).u[-1] == pytest.approx(1.9 + 2 - 0.9**2 / 2 - 2 * 0.7, abs=1e-11)


@pytest.mark.slow
def test_deep_troughs_keep_their_timing():
    """In w = log u the same equation has no small values."""
    time = {"end": 45, "frames": 10}
    direct = rdsim.run({"equations": {"u": "u*(1 - u(t - 4))"}, "initial": {"u": 0.5}, "time": time})
    logarithm = rdsim.run(
        {
            "equations": {"w": "1 - exp(w(t - 4))"},
            "initial": {"w": "log(0.5)"},
            "time": time,
            "solver": {"rtol": 1e-9},
        }
    )
    assert direct.u.min() < 1e-12
    np.testing.assert_allclose(np.log(direct.u), logarithm.w, atol=0.05)
