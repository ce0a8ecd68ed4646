"""The published bifurcations of the catalogue's models."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import rdsim

TRANSCRITICAL = 1.24020888


def interference(h, p):
    def rates(_, state):
        u, v = state
        response = p * u / (1 + h * v + p * u)
        return [
            0.11 * u * 4 * (u - 0.2) * (1 - u) / 0.64 - 0.88 * v * response,
            v * (0.39 * 0.88 * response - 0.19),
        ]

    return rates


def overshoot(h, p):
    """Positive if predators that invade the prey's carrying capacity drive it below its threshold."""
    path = solve_ivp(
        interference(h, p), (0, 2500), [1, 1e-7], "DOP853", rtol=1e-10, atol=1e-14, events=_below
    )
    return 1 if path.status else -1


def _below(_, state):
    return state[0] - 0.19


_below.terminal = True


@pytest.mark.slow
@pytest.mark.parametrize(("h", "hopf"), [(0, 1.865362), (1, 2.169791), (4, 3.067887), (8, 4.239275)])
def test_interference_in_p(expect, h, hopf):
    diagram = rdsim.continuation("allee-interference", {"p": (1, 7)}, overrides={"h": h}, cycles=False)
    expect(diagram.points, [("branch", TRANSCRITICAL), ("hopf", hopf), ("branch", TRANSCRITICAL / 0.2)])
    assert diagram.points[1]["criticality"] == ("supercritical" if h < 5.355 else "subcritical")


@pytest.mark.slow
def test_loop_agrees_with_shooting_and_cycles_close(parts):
    diagram = rdsim.continuation("allee-interference", {"p": (2, 2.5)})
    assert [point["kind"] for point in diagram.points] == ["hopf", "heteroclinic"]
    loop = diagram.points[1]["parameters"]["p"]
    assert (overshoot(1, loop - 1e-5), overshoot(1, loop + 1e-5)) == (-1, 1)
    cycle = parts(diagram, "cycle")[0].isel(sample=15)
    path = solve_ivp(
        interference(1, float(cycle.p)), (0, float(cycle.period)), cycle.state, rtol=1e-11, atol=1e-13
    )
    np.testing.assert_allclose(path.y[:, -1], cycle.state, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("h", "ends", "kinds"),
    [(6, (3.6, 3.7), ["cycle-fold", "heteroclinic", "hopf"]), (20, (7, 8), ["homoclinic", "hopf", "fold"])],
)
def test_how_subcritical_cycles_end(h, ends, kinds):
    diagram = rdsim.continuation("allee-interference", {"p": ends}, overrides={"h": h})
    assert [point["kind"] for point in diagram.points] == kinds


@pytest.mark.slow
@pytest.mark.exhaustive
def test_portrait(expect, parts):
    diagram = rdsim.continuation("allee-interference", {"h": (0, 70), "p": (1, 25)})
    expected = [("generalized-hopf", 5.355492, 3.467509), ("cusp", 11.072261, 5.425914)]
    expect(diagram.points, [*expected, ("bogdanov-takens", 58.615768, 18.511653)])
    kinds = ["branch", "branch", "cycle-fold", "fold", "heteroclinic", "homoclinic", "hopf"]
    assert sorted(branch["kind"] for branch in diagram.branches) == kinds
    sample = parts(diagram, "heteroclinic")[0].isel(sample=12)
    h, p = float(sample.h), float(sample.p)
    assert (overshoot(h, p - 1e-4), overshoot(h, p + 1e-4)) == (-1, 1)
    assert {"CP", "GH", "BT"} == {text.get_text() for text in diagram.plot().axes[0].texts}


@pytest.mark.slow
def test_no_bogdanov_takens_for_faster_growth():
    ranges = {"h": (0, 70), "p": (1, 35)}
    diagram = rdsim.continuation("allee-interference", ranges, overrides={"rx": 0.16}, cycles=False)
    assert [point["kind"] for point in diagram.points] == ["generalized-hopf", "cusp"]


@pytest.mark.slow
def test_allee_example_5_7(expect):
    points = rdsim.continuation("allee-holling", {"lam": (0.5, 0.99)}, patterns=0).points
    by_mode = sorted(points, key=lambda point: (point["kind"], point.get("mode")))
    steady = [0.584671, 0.698474, 0.713498, 0.698398, 0.665976, 0.613066, 0.512640]
    hopf = [("hopf", value) for value in (0.769783, 0.760131, 0.729150)]
    expect(by_mode, [*(("branch", value) for value in steady), ("heteroclinic", 0.767013), *hopf])
    assert [point.get("mode") for point in by_mode] == [*range(1, 8), None, 0, 1, 2]


@pytest.mark.slow
def test_allee_example_5_8(expect):
    points = rdsim.continuation(
        "allee-holling", {"lam": (0.1, 0.99)}, overrides={"b": 0.1}, patterns=0
    ).points
    assert [sum(point["kind"] == kind for point in points) for kind in ("hopf", "branch")] == [5, 17]
    expect([point for point in points if "mode" not in point], [("heteroclinic", 0.616404)])


@pytest.mark.slow
def test_loop_in_a_range_without_its_hopf_point(expect):
    expect(rdsim.continuation("allee-holling", {"lam": (0.765, 0.769)}).points, [("heteroclinic", 0.767013)])


@pytest.mark.slow
def test_prey_only_patterns_are_unstable(expect, parts):
    overrides = {"domain.cells": [32]}
    diagram = rdsim.continuation(
        "allee-holling", {"d1": (0.05, 0.6)}, overrides=overrides, cycles=False, patterns=3
    )
    expect(
        [point for point in diagram.points if "mode" in point],
        [("branch", 0.5 / n**2) for n in (3, 2, 1)],
        1e-10,
    )
    assert len(parts(diagram, "pattern")) == 4
    assert all((part.unstable > 0).all() and (part.v == 0).all() for part in parts(diagram, "pattern"))


@pytest.mark.slow
def test_protection_has_two_hopf_points_and_no_turing_point(expect):
    points = rdsim.continuation("holling-protection", {"q": (0.02, 0.88)}, cycles=False).points
    expect(
        [point for point in points if point["mode"] == 0], [("hopf", 0.12984379), ("hopf", 0.77015621)], 1e-8
    )
    assert {point["kind"] for point in points} == {"hopf"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "vary", "expected"),
    [
        ("holling-iii", {"k": (2, 5)}, [("hopf", 3)]),
        ("holling-cross", {"nu": (2, 4)}, [("hopf", 3)]),
        ("emigration", {"Dv": (0, 3)}, [("hopf", 0.47276978), ("branch", 2)]),
        ("rosenzweig-macarthur", {"K": (150, 340)}, [("hopf", 300)]),
    ],
)
def test_single_values(expect, case, vary, expected):
    expect(rdsim.continuation(case, vary, cycles=False, modes=0).points, expected, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("dx", "hopf"), [(5, 0.762684), (20, 0.869568)])
def test_two_boxes(expect, dx, hopf):
    diagram = rdsim.continuation("rosenzweig-macarthur", {"ds": (0.1, 3)}, overrides={"dx": dx}, cycles=False)
    expect(diagram.points, [("hopf", hopf), ("branch", 5.19860385 / 2 - 2.20207631 / (4 * dx))])


@pytest.mark.slow
def test_asymmetric_state_is_found_without_its_branch_point():
    data = rdsim.continuation("rosenzweig-macarthur", {"ds": (1, 1.1)}, cycles=False).dataset
    (sample, _) = np.flatnonzero((data.ds == 1) & (data.maximum - data.minimum > 1).all("species"))
    expected = [[20.928075, 434.080850], [582.053961, 608.434513]]
    np.testing.assert_allclose(np.sort(data.field.sel(profile=sample)), expected, atol=1e-6)
    assert data.unstable[sample] == 2


@pytest.mark.slow
def test_turing_curve_of_bd_cross(parts):
    diagram = rdsim.continuation("bd-cross", {"D1": (0.005, 0.1), "D3": (0.5, 1)}, cycles=False, modes=0)
    (curve,) = parts(diagram, "turing")
    np.testing.assert_allclose(np.sort(curve.D1[[0, -1]]), [0.02188934, 0.06648415], atol=1e-8)


@pytest.mark.slow
def test_critical_habitat_converges_at_second_order():
    def slope_at_wall(size):
        path = solve_ivp(
            lambda x, u: [u[1], (1.75 * x**2 - 1) * u[0]], (0, size), [1, 0], rtol=1e-11, atol=1e-13
        )
        return path.y[1, -1]

    exact = brentq(slope_at_wall, 1, 2)
    assert exact == pytest.approx(1.440961, abs=1e-6)
    errors = []
    for cells in (24, 48):
        overrides = {"mu": 0, "d": 1, "domain.cells": [cells]}
        (point,) = rdsim.continuation("gurney-nisbet", {"L": (1, 2)}, overrides=overrides).points
        errors.append(point["parameters"]["L"] - exact)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["allee-holling", *(f"allee-interference-{n}" for n in ("exp", "ivlev", "exp-ivlev"))]
)
def test_ready_made_case_reaches_a_limit_cycle(name):
    prey = rdsim.run(name).u.values
    late, later = np.array_split(prey[-len(prey) // 4 :], 2)
    assert np.ptp(later) > 0.1 and np.ptp(later) == pytest.approx(np.ptp(late), rel=0.05)


def test_ready_made_interference_narrowly_survives():
    prey = rdsim.run("allee-interference").u
    assert 0.2 < prey.min() < 0.4 and prey[-1] > 0.7
