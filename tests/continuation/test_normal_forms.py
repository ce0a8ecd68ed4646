"""Systems whose bifurcations are known in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rdsim

QUINTIC = {"equations": {"x": "a + b*x + c*x^3 - e*x^5"}, "parameters": {"a": 0, "b": 0, "c": 0, "e": 0}}
BAUTIN = {
    "equations": {"x": "g*x - w*y", "y": "w*x + g*y"},
    "definitions": {"g": "a + q*a^2 + s + b*(x^2 + y^2) - c*(x^2 + y^2)^2"},
    "parameters": {"a": 9, "b": 1, "c": 1, "w": 2, "q": 0, "s": 0},
}
TAKENS = {"equations": {"x": "y", "y": "a + b*x + x^2 - x*y"}, "parameters": {"a": 0, "b": -0.5}}


@pytest.mark.slow
def test_subcritical_pitchfork_lists_mirror_folds_once(expect, parts):
    diagram = rdsim.continuation(QUINTIC, {"b": (-1, 1)}, overrides={"c": 1, "e": 1})
    expect(diagram.points, [("fold", -0.25), ("branch", 0)], 1e-10)
    assert diagram.points[0]["also_at"] == [{"x": pytest.approx(-diagram.points[0]["state"]["x"])}]
    for part in parts(diagram, "equilibrium"):
        plain = part.isel(sample=part.point == "")
        np.testing.assert_array_equal(plain.stable, plain.b + 3 * plain.x**2 - 5 * plain.x**4 < 0)


def test_imperfect_pitchfork_has_no_branch_point(expect):
    diagram = rdsim.continuation(QUINTIC, {"b": (-1, 1)}, overrides={"a": 1e-5, "c": -1})
    expect(diagram.points, [("fold", 3 * 0.5e-5 ** (2 / 3))], 1e-10)


def test_cusp(expect, parts):
    diagram = rdsim.continuation(QUINTIC, {"a": (-1, 1), "b": (-1, 1)}, overrides={"c": -1})
    expect(diagram.points, [("cusp", 0, 0)], 1e-10)
    (folds,) = parts(diagram, "fold")
    np.testing.assert_allclose(27 * folds.a**2, 4 * folds.b**3, atol=1e-9)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.floats(-0.8, 0.8), st.floats(0.005, 0.15), st.integers(-6, 6))
def test_isola_of_any_size_and_scale(ode, expect, centre, radius, power):
    case = ode({"a": 5, "m": centre, "r": radius, "s": 10.0**power}, x="r^2 - (x/s - 3)^2 - (a - m)^2")
    case["initial"] = {"x": "s"}
    diagram = rdsim.continuation(case, {"a": (-1, 1)})
    expect(diagram.points, [("fold", centre - radius), ("fold", centre + radius)], 1e-9)
    assert [end["reason"] for branch in diagram.branches for end in branch["ends"]] == [
        "closed on itself"
    ] * 2


@pytest.mark.slow
def test_switches_at_a_second_branch_point(ode, expect):
    diagram = rdsim.continuation(ode({"a": 0}, x="a*x - x^3", y="(x^2 - 0.5)*y - y^3"), {"a": (-1, 1)})
    expect(diagram.points, [("branch", 0), ("branch", 0.5)], 1e-10)
    assert float(diagram.dataset.y.min()) == pytest.approx(-(0.5**0.5))


@pytest.mark.slow
def test_neutral_saddle_is_no_hopf_point(expect):
    # For b > 0 the trace vanishes at a = 0 on the branch of saddles.
    expect(rdsim.continuation(TAKENS, {"a": (-1, 1)}, overrides={"b": 0.5}).points, [("fold", 0.0625)])


@pytest.mark.slow
def test_bogdanov_takens_and_its_loops(expect, parts):
    diagram = rdsim.continuation(TAKENS, {"a": (-0.1, 0.1), "b": (-0.5, 0.5)})
    expect(diagram.points, [("bogdanov-takens", 0, 0)], 1e-9)
    (loops,) = parts(diagram, "homoclinic")
    near = loops.isel(sample=np.abs(loops.b) < 0.03)
    assert near.sizes["sample"] > 2
    np.testing.assert_allclose(near.a / near.b**2, -6 / 25, rtol=5e-3)


@pytest.mark.slow
def test_hopf_fold_of_cycles_and_multipliers(expect, parts):
    diagram = rdsim.continuation(BAUTIN, {"a": (-1, 1)})
    expect(diagram.points, [("cycle-fold", -0.25), ("hopf", 0)], 1e-8)
    hopf = diagram.points[1]
    assert (hopf["frequency"], hopf["lyapunov"], hopf["criticality"]) == (
        pytest.approx(2),
        pytest.approx(1),
        "subcritical",
    )
    (cycles,) = parts(diagram, "cycle")
    cycles = cycles.isel(sample=slice(1, None))
    square = (cycles.state**2).sum("species")
    np.testing.assert_allclose(cycles.a + square - square**2, 0, atol=1e-7)
    np.testing.assert_allclose(cycles.period, np.pi, rtol=1e-8)
    np.testing.assert_allclose(
        np.log(cycles.multiplier_real[:, 0]), np.pi * (2 * square - 4 * square**2), atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("b", [-1e8, -1e-8])
def test_cycles_of_any_size(b):
    diagram = rdsim.continuation(BAUTIN, {"a": (-1, 1)}, overrides={"b": b, "c": 0})
    assert [point["lyapunov"] for point in diagram.points] == [pytest.approx(b)]
    assert float(diagram.dataset.maximum.max()) == pytest.approx((-b) ** -0.5, rel=1e-4)


@pytest.mark.slow
def test_two_hopf_points_within_one_step_share_a_family(expect, parts):
    diagram = rdsim.continuation(BAUTIN, {"a": (-1, 2)}, overrides={"q": -1, "s": -0.25 + 1e-6, "b": -1})
    expect(diagram.points, [("hopf", 0.499), ("hopf", 0.501)], 1e-9)
    assert len(parts(diagram, "cycle")) == 1


@pytest.mark.slow
def test_isola_of_cycles_needs_no_hopf_point(expect):
    diagram = rdsim.continuation(BAUTIN, {"a": (-0.5, 1.5)}, overrides={"q": -1, "s": -1, "b": 2})
    expect(diagram.points, [("cycle-fold", 0), ("cycle-fold", 1)], 1e-7)


@pytest.mark.slow
def test_generalised_hopf_and_its_folds_of_cycles(expect, parts):
    diagram = rdsim.continuation(BAUTIN, {"a": (-1, 1), "b": (-1, 1)})
    expect(diagram.points, [("generalized-hopf", 0, 0)], 1e-9)
    (folds,) = parts(diagram, "cycle-fold")
    np.testing.assert_allclose(folds.a, -(folds.b**2) / 4, atol=1e-7)
    assert float(folds.b.max()) == 1


@pytest.mark.slow
def test_lyapunov_coefficient_and_multipliers_with_a_centre_manifold(ode, expect, parts):
    # On the cycle z = r²/k, so the cubic coefficient is b + 1/k.
    case = ode({"a": 0, "b": -1, "k": 2}, x="g*x - 3*y", y="3*x + g*y", z="x^2 + y^2 - k*z", v="x*z - 5*v")
    case["definitions"] = {"g": "a + b*(x^2 + y^2) + z"}
    diagram = rdsim.continuation(case, {"a": (-0.5, 0.5)})
    expect(diagram.points, [("hopf", 0)])
    assert diagram.points[0]["lyapunov"] == pytest.approx(2 * (-1 + 1 / 2) / 3)
    last = parts(diagram, "cycle")[0].isel(sample=-1)
    rates = [*np.linalg.eigvals([[-2, 1], [2, -2]]), -5]
    np.testing.assert_allclose(np.log(last.multiplier_real), np.sort(rates)[::-1] * 2 * np.pi / 3, rtol=1e-5)
    # The coefficient changes sign at b = −1/k, and through a pole at k = 0, where a third eigenvalue is zero.
    plane = rdsim.continuation(
        case | {"equations": case["equations"] | {"z": "x^2 + y^2 - k*z - z^2"}},
        {"a": (-0.1, 0.1), "k": (-0.5, 2)},
        cycles=False,
    )
    expect(
        [point for point in plane.points if abs(point["state"]["z"]) < 1e-6],
        [("zero-hopf", 0, 0), ("generalized-hopf", 0, 1)],
    )


@pytest.mark.slow
def test_lorenz(ode, expect):
    case = ode({"r": 28}, x="10*(y - x)", y="x*(r - z) - y", z="x*y - 8/3*z")
    diagram = rdsim.continuation(case, {"r": (0, 26)})
    expect(diagram.points, [("branch", 1), ("homoclinic", 13.926557), ("hopf", 470 / 19)])
    assert diagram.points[2]["frequency"] == pytest.approx((8 / 3 * (10 + 470 / 19)) ** 0.5)


@pytest.mark.slow
def test_symmetric_heteroclinic_loop(ode, expect):
    # With damping a − x² and b → 0 the loop lies at a = b/5, by Melnikov's integral.
    diagram = rdsim.continuation(ode({"a": 0}, x="y", y="a*y - 1e-3*x + x^3 - x^2*y"), {"a": (-1e-3, 1e-3)})
    expect(diagram.points, [("hopf", 0), ("heteroclinic", 2e-4)], 1e-8)
    assert sorted(saddle["x"] for saddle in diagram.points[1]["saddles"]) == pytest.approx(
        [-(1e-3**0.5), 1e-3**0.5]
    )


@pytest.mark.slow
def test_saddle_node_on_a_circle(ode, expect):
    case = ode({"m": 0}, x="x*(1 - x^2 - y^2) - y*(m - x)", y="y*(1 - x^2 - y^2) + x*(m - x)")
    diagram = rdsim.continuation(case, {"m": (0.5, 2)})
    expect(diagram.points, [("fold", 1), ("homoclinic", 1)])
    assert diagram.points[1]["saddle_node"]


@pytest.mark.slow
def test_conserved_total(ode, expect):
    case = ode({"b": 1}, S="0.1*R - b*S*I", I="b*S*I - 0.5*I", R="0.5*I - 0.1*R")
    diagram = rdsim.continuation(case | {"initial": {"S": 1.9, "I": 0.1, "R": 0}}, {"b": (0.1, 2)})
    expect(diagram.points, [("branch", 0.25)])
    np.testing.assert_allclose(diagram.dataset.state.sum("species"), 2)
    with pytest.raises(rdsim.InputError, match="conserves a total"):
        rdsim.continuation(case, {"b": (0.1, 2)})


@pytest.mark.slow
def test_badly_scaled_populations_keep_negative_states_apart(ode, expect):
    case = ode(
        {"D": 1e-3}, N="1e-3*N*(1 - N/3e6) - 1e3*N*P/(1e6 + N)", P="2e-3*N*P/(1e6 + N) - D*P - 1e-9*P^2"
    )
    diagram = rdsim.continuation(case, {"D": (6e-4, 3e-3)})
    expect(diagram.points, [("hopf", 1e-3), ("branch", 1.5e-3)], 1e-8)
    assert diagram.dataset.negative.any() and "densities = []" in diagram.notes[-1]
    declared = rdsim.continuation(case | {"densities": ["N", "P"]}, {"D": (6e-4, 3e-3)}, cycles=False)
    assert float(declared.dataset.minimum.min()) > -1e-9


@pytest.mark.slow
def test_double_branch_point_of_a_ring(ode, expect):
    case = ode({"a": 0}, u="laplace(u) + a*u - u^3") | {"network": {"edges": [[0, 1], [1, 2], [2, 0]]}}
    diagram = rdsim.continuation(case, {"a": (2, 4)})
    expect(diagram.points, [("branch", 3)], 1e-9)
    assert diagram.points[0]["multiplicity"] == 2
    # The states (c, −c, 0), with c² = a − 3.
    assert any(np.allclose(np.sort(field[0]), [-1, 0, 1]) for field in diagram.dataset.field.values)


def test_a_single_population_keeps_negative_states_apart(ode, expect):
    diagram = rdsim.continuation(ode({"a": 1}, u="u*(a - u)"), {"a": (-1, 1)})
    expect(diagram.points, [("branch", 0)], 1e-10)
    np.testing.assert_array_equal(diagram.dataset.negative, diagram.dataset.u < -1e-8)
    assert "Taken as a density: u." in diagram.notes[-1]
