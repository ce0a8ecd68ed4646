"""Linear theory with delays, kernels, constraints and inner derivatives, against closed forms and simulations."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j1, lambertw

import rdsim

HUTCHINSON = {
    "equations": {"u": "D*laplace(u) + u*(1 - u(t - tau))"},
    "parameters": {"tau": 1, "D": 0.1},
    "domain": {"x": [0, "pi"], "cells": 16},
}


def test_the_rightmost_roots_of_hutchinsons_equation():
    found, k = rdsim.analyze(HUTCHINSON).equilibria[0], np.array([0, 0.5, 2, 7, 30])
    damping = 0.1 * k**2
    np.testing.assert_allclose(found.growth(k), lambertw(-np.exp(damping)).real - damping, rtol=1e-10)
    assert found.eigenvalues[2].real == pytest.approx(lambertw(-1, 1).real) and found.stable
    assert rdsim.critical_value(HUTCHINSON, "tau") == pytest.approx(np.pi / 2, rel=1e-10)


def test_continuation_lists_the_hopf_points_of_a_delay_by_mode():
    diagram = rdsim.continuation(HUTCHINSON, {"tau": (0.5, 9)})
    found = sorted(
        (point["parameters"]["tau"], point["mode"], point["frequency"])
        for point in diagram.points
        if point["kind"] == "hopf"
    )
    damping = 0.1 * np.arange(4) ** 2
    frequencies = np.sqrt(1 - damping**2)
    expected = sorted(
        (tau, mode, omega)
        for mode, omega in enumerate(frequencies)
        for turns in range(2)
        if (tau := (np.arccos(-damping[mode]) + 2 * np.pi * turns) / omega) < 9
    )
    assert [mode for _, mode, _ in found] == [mode for _, mode, _ in expected]
    np.testing.assert_allclose([row[::2] for row in found], [row[::2] for row in expected], rtol=1e-8)


def test_the_onset_of_non_local_competition():
    onset = rdsim.critical_value("nonlocal-fisher", "D")
    assert onset == pytest.approx(0.00296912, abs=5e-9)
    assert rdsim.analyze("nonlocal-fisher", overrides={"D": onset}).equilibria[0].k_max == pytest.approx(
        8.15630, abs=5e-6
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_maps_and_searches_follow_a_kernels_width_and_mass():
    """With an unnormalised top hat the state is 1/w, and the onset lies at D = 0.00296912 w²."""
    case = {
        "equations": {"u": "D*laplace(u) + u*(1 - convolve(abs(x) < w/2, u))"},
        "parameters": {"D": 0.01, "w": 1},
        "domain": {"x": [0, 10]},
    }
    widths, diffusivities = np.linspace(0.5, 3, 9), np.geomspace(1e-3, 0.03, 11)
    found = rdsim.linear_sweep(case, {"w": widths, "D": diffusivities})
    assert (found.turing.values == (diffusivities[None] < 0.00296912 * widths[:, None] ** 2)).all()
    np.testing.assert_allclose(found.u[:, 0], 1 / widths)
    assert rdsim.find_turing(case, {"D": (0.002, 0.1)}, samples=16).parameters["D"] < 0.00296912
    points = rdsim.continuation(case, {"w": (1, 2.5)}).points
    first = min(points, key=lambda point: point["parameters"]["w"])
    k, w = first["wavenumber"], first["parameters"]["w"]
    assert 0.01 * k**2 == pytest.approx(-np.sinc(k * w / 2 / np.pi), rel=1e-8) and first["state"][
        "u"
    ] == pytest.approx(1 / w)


@pytest.mark.parametrize(
    ("kernel", "axes", "transform"),
    [
        ("exp(-abs(x))/2", "x", lambda k: 1 / (1 + k**2)),
        ("1/pi/(1 + x^2)", "x", lambda k: np.exp(-k)),
        ("(radius() < 1)/pi", "xy", lambda k: 2 * j1(k) / k),
        pytest.param("exp(-x^2 - 4*y^2)*2/pi", "xy", lambda k: np.exp(-(k**2) / 16), marks=pytest.mark.slow),
        ("exp(-radius())/radius()/4/pi", "xyz", lambda k: 1 / (1 + k**2)),
    ],
)
def test_the_transforms_of_kernels(kernel, axes, transform):
    case = {
        "equations": {"u": f"convolve({kernel}, u) - 2*u"},
        "domain": {"cells": 4, **dict.fromkeys(axes, (0, 5))},
    }
    k = np.array([0.3, 1, 4, 9])
    np.testing.assert_allclose(rdsim.analyze(case).equilibria[0].growth(k), transform(k) - 2, atol=1e-8)


def test_a_mean_acts_on_the_uniform_mode_alone():
    case = {"equations": {"u": "laplace(u) + u - u*integral(u)"}, "domain": {"x": [0, 4]}}
    found = rdsim.analyze(case).equilibria[0]
    assert found.state["u"] == pytest.approx(0.25)
    np.testing.assert_allclose(found.growth([0, 1]), [-1, -1])


def test_a_constraint_is_eliminated():
    case = {
        "equations": {"n": "laplace(n) - chi*div(n*grad(c)) + n*(1 - n)"},
        "constraints": {"c": "laplace(c) + n - c"},
        "parameters": {"chi": 5},
    }
    assert rdsim.critical_value(case, "chi") == pytest.approx(4, rel=1e-9)


def test_memory_in_a_flux_gives_waves():
    """The onset solves iω + d₁k² + 1 + d₂k² exp(−iωτ) = 0, which needs d₂k² > d₁k² + 1."""
    case = {
        "equations": {"u": "laplace(u) + 2*div(u*grad(u(t - tau))) + u*(1 - u)"},
        "parameters": {"tau": 0.5},
    }
    omega = np.sqrt(8**2 - 5**2)
    assert rdsim.critical_value(case, "tau", k=2) == pytest.approx(np.arccos(-5 / 8) / omega, rel=1e-9)


RING = {"x": [0, "2*pi"], "periodic": True, "cells": 1024}
PLANE = {"x": [0, "2*pi"], "y": [0, "2*pi"], "periodic": True, "cells": [12, 10]}
MODES = {
    "delay": ({"u": "0.1*laplace(u) + 0.05*div(u*grad(u(t - 0.15))) + u*(1 - u(t - 0.1))"}, {}, RING),
    "aggregation": (
        {"u": "0.2*laplace(u) - dx(u*convolve(-sign(x)*exp(-abs(x)), u)) + u*(1 - u)"},
        {},
        {**RING, "periodic": False},
    ),
    "kernel": ({"u": "0.01*laplace(u) + u*(1 - convolve((abs(x) < 2)/4, u))"}, {}, RING),
    "constraint": ({"u": "laplace(u) - 8*div(u*grad(c)) + u*(1 - u)"}, {"c": "laplace(c) + u - c"}, RING),
    "fourth order": ({"u": "-laplace(u) - 0.1*laplace(laplace(u)) - u*dx(u) + 1 - u"}, {}, RING),
    "anisotropy": (
        {"u": "0.1*u*dx(dx(u)) + 0.2*dx(dy(u)) + dy(dy(u)) + dot(grad(u), grad(u)) + 1 - u"},
        {},
        PLANE,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("equations", "constraints", "domain"), MODES.values(), ids=MODES)
@pytest.mark.sampled(2)
def test_a_small_mode_grows_as_analysis_says(equations, constraints, domain):
    plane = "y" in domain
    case = {
        "equations": equations,
        "constraints": constraints,
        "domain": domain,
        "initial": {"u": f"1 + 1e-6*cos({'2*x - y' if plane else '2*x'})"},
        "time": {"save": [1.5, 2]},
        "solver": {"rtol": 1e-12, "space": "spectral" if plane else "finite-volume"},
    }
    sizes = rdsim.run(case).u.std(["x", "y"][: 1 + plane]).values
    (found,) = (each for each in rdsim.analyze(case).equilibria if each.state["u"] == pytest.approx(1))
    expected = found._relation.at_wavevectors(np.array([[2.0, -1.0][: 1 + plane]]))[0].real
    assert 2 * np.log(sizes[2] / sizes[1]) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_the_hopf_point_of_a_delay_between_hostile_walls():
    """Prony's method reads the growth and the frequency off the last oscillations, and two grids are extrapolated."""
    case = {
        "equations": {"u": "laplace(u) + 2*u*(1 - u(t - tau))"},
        "parameters": {"tau": 1.58},
        "domain": {"x": [0, "pi"]},
        "boundary": {"u": {"all": {"value": 0}}},
        "solver": {"rtol": 1e-11},
    }

    def onset(cells):
        settled = {
            "domain.cells": cells,
            "tau": 0.3,
            "initial.u": "0.6*sin(x)",
            "time.end": 40,
            "time.frames": 2,
        }
        steady = rdsim.run(case, overrides=settled).u.values[-1]

        def root(tau):
            nudged = {
                "domain.cells": cells,
                "tau": tau,
                "initial.u": steady * (1 + 1e-5),
                "time.end": 40,
                "time.frames": 41,
            }
            steps = np.diff(rdsim.run(case, overrides=nudged).u.values[20:, cells // 2])
            factors = np.linalg.lstsq(np.c_[steps[1:-1], steps[:-2]], steps[2:])[0]
            return np.log(np.roots([1, *-factors])[0])

        tau = brentq(lambda tau: root(tau).real, 1.57, 1.6, xtol=1e-7)
        return np.array([tau, abs(root(tau).imag)])

    np.testing.assert_allclose((4 * onset(64) - onset(32)) / 3, [1.582406, 0.995632], atol=3e-6)
