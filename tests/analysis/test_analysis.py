import math
import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import rdsim


def first(case, **options):
    return rdsim.analyze(case, **options).equilibria[0]


def test_bd_cross_has_the_reference_values():
    found, prey_only, origin = rdsim.analyze("bd-cross").equilibria
    assert found.state == pytest.approx({"N": 28.0624847487, "P": 15.0781059358}, rel=1e-10)
    assert (found.k_max, found.growth_max) == pytest.approx((3.205205, 0.10263734), rel=1e-7)
    np.testing.assert_allclose(found.jacobian, [[0.457325, -1.390360], [0.655125, -0.524100]], atol=1e-6)
    np.testing.assert_allclose(found.diffusion, [[0.01, 0], [-0.065512, 0.652410]], atol=1e-6)
    assert found.stable and found.turing
    assert prey_only.regime == origin.regime == "unstable-kinetics"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "overrides", "squares", "critical"),
    [
        ("bd-cross", {}, [3.78455843, 27.18317512], 0.02188934),
        ("bd-linear", {"DP": 0.6}, [2.65021878, 42.20880167], 0.03989049),
        ("bd-linear", {"DP": 1}, [1.53687094, 43.67154944], 0.06648415),
    ],
)
def test_the_three_bands_and_their_thresholds(name, overrides, squares, critical):
    np.testing.assert_allclose(np.square(first(name, overrides=overrides).unstable_k), [squares], rtol=1e-8)
    assert rdsim.critical_value(name, "D1", overrides=overrides) == pytest.approx(critical, abs=5e-9)


def test_a_very_narrow_band_is_found():
    onset = rdsim.critical_value("bd-cross", "D1")
    ((low, high),) = first("bd-cross", overrides={"D1": onset * (1 - 1e-9)}).unstable_k
    assert 0 < high / low - 1 < 1e-4
    assert first("bd-cross", overrides={"D1": onset * (1 + 1e-9)}).regime == "stable"


@pytest.mark.slow
def test_sensitivities_agree_with_differences():
    case = rdsim.load_case("bd-cross")
    slopes = first(case).sensitivity
    assert slopes.keys() == case.parameters.keys()
    for name in ("mu", "nu", "D1", "D3"):
        value = case.parameters[name]
        down, up = (first(case.at({name: value * (1 + step)})).growth_max for step in (-1e-5, 1e-5))
        assert slopes[name] == pytest.approx((up - down) / (2e-5 * value), rel=1e-6)


@pytest.mark.slow
def test_unstable_kinetics_are_never_turing():
    found = first("holling-protection", overrides={"q": 0.4, "d2": 1})
    assert found.unstable_k and not found.turing and not found.stable
    assert found.regime == "unstable-kinetics"
    with pytest.warns(rdsim.RdsimWarning, match="also changes at q = 0.770156"):
        hopf = rdsim.critical_value("holling-protection", "q", within=(0.05, 0.85))
    assert hopf == pytest.approx(0.12984379, abs=5e-9)


def test_a_centre_is_neutral():
    found = first("holling-protection", overrides={"q": 0, "b1": 0, "a1": 0.7, "b2": 0.3})
    assert (found.regime, found.stable, found.unstable_k) == ("neutral", False, [])


def linear(jacobian, diffusion):
    """A coded model with these matrices about u = 1. Models of one size share their compiled programs."""
    entries = {
        f"{letter}{i}": value
        for letter, m in (("j", jacobian), ("d", diffusion))
        for i, value in enumerate(np.ravel(m))
    }
    model = rdsim.Model([f"u{i}" for i in range(len(jacobian))], reaction=_reaction, diffusion=_diffusion)
    return rdsim.Case(model=model, parameters=entries)


def _matrix(letter, u, p):
    return jnp.array([p[f"{letter}{i}"] for i in range(len(u) ** 2)]).reshape(len(u), -1)


def _reaction(u, p):
    return _matrix("j", u, p) @ (u - 1)


def _diffusion(u, p):
    return _matrix("d", u, p)


ACTIVATOR = np.array([[1.0, -2], [2, -3]])  # with D = diag(d, 20 d), unstable where 20 (dq)² − 17 dq + 1 < 0
EDGES = np.sqrt(np.sort(np.roots([20, -17, 1])))


@pytest.mark.slow
def test_two_bands_far_apart():
    found = first(linear(block_diag(ACTIVATOR, 2 * ACTIVATOR), np.diag([1, 20, 2e-6, 4e-5])))
    np.testing.assert_allclose(found.unstable_k, [EDGES, 1000 * EDGES], rtol=1e-10)
    assert found.turing and found.k_max > 100


def test_a_species_that_does_not_diffuse_has_no_shortest_wave():
    found = first(linear(block_diag(ACTIVATOR, -np.eye(2)), np.diag([0, 1, 1, 0])))
    assert found.unstable_k == [(pytest.approx(1), math.inf)]
    assert (found.k_max, found.growth_max) == (math.inf, pytest.approx(1, rel=1e-6))


def test_a_wave_instability():
    jacobian = block_diag([[0.5, -2, -1], [2, -0.1, 0], [3, 0, -1.5]], -1)
    diffusion = np.diag([0.01, 0.01, 5, 1])
    found = first(linear(jacobian, diffusion))
    k = np.linspace(0, 6, 6001)
    values = np.linalg.eigvals(jacobian - k[:, None, None] ** 2 * diffusion)
    growth = values.real.max(axis=1)
    assert (found.regime, found.turing, found.stable) == ("wave", False, True)
    assert (found.k_max, found.growth_max) == pytest.approx((k[growth.argmax()], growth.max()), rel=1e-3)
    np.testing.assert_allclose(found.unstable_k, [k[growth > 0][[0, -1]]], atol=1e-3)
    assert found.frequency == pytest.approx(values[growth.argmax()].imag.max(), rel=1e-3)


@pytest.mark.slow
def test_ill_posed_diffusion():
    found = first(linear(-np.eye(4), block_diag([[1, 3], [1, 1]], np.eye(2))))
    assert (found.regime, found.turing, found.growth_max) == ("ill-posed", False, math.inf)


DRIFT = {
    "equations": {"w": "2 - w - w*n^2 + div(w*[vx, vy])", "n": "w*n^2 - 0.7*n + laplace(n)"},
    "parameters": {"vx": 50, "vy": 0},
    "domain": {"x": [0, 100], "y": [0, 50], "periodic": True},
}


@pytest.mark.slow
def test_drift_is_judged_in_its_fastest_direction():
    def vegetated(**overrides):
        return next(e for e in rdsim.analyze(DRIFT, overrides=overrides).equilibria if e.stable)

    straight, oblique = vegetated(), vegetated(vx=30, vy=-40)
    assert straight.regime == oblique.regime == "wave"
    assert (oblique.k_max, oblique.growth_max) == pytest.approx(
        (straight.k_max, straight.growth_max), rel=1e-6
    )
    m, n = oblique.modes.fastest[0]["index"]
    kx, ky = 2 * np.pi * m / 100, 2 * np.pi * n / 50
    matrix = oblique.jacobian + np.diag([1j * (30 * kx - 40 * ky), -(kx**2) - ky**2])
    assert oblique.modes.fastest[0]["growth"] == pytest.approx(np.linalg.eigvals(matrix).real.max())
    with pytest.warns(rdsim.RdsimWarning, match="against a wall"):
        assert vegetated(**{"domain.periodic": False}).modes is None


@pytest.mark.slow
@pytest.mark.parametrize(("periodic", "modes"), [(False, [2, 3, 4, 5]), (True, [1, 2])])
def test_modes_of_the_domain(periodic, modes):
    case = {"model": "keller-segel", "domain": {"x": [0, 10], "periodic": periodic}}
    found = first(case)  # k⁴ − 3 k² + 1 < 0 between 0.618 and 1.618
    assert sorted(mode["index"][0] for mode in found.modes.fastest) == modes
    assert "no pattern will grow" in rdsim.analyze(case, overrides={"domain.x": [0, 1]}).notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "length", "end"), [("bd-cross", 1.0, 20), ("keller-segel", 3.0, 12)])
def test_a_small_mode_grows_at_the_predicted_rate(name, length, end):
    species = rdsim.load_case(name).species
    case = rdsim.Case(
        model=name,
        domain={"x": [0, length], "cells": 128},
        initial={s: f"{s}_eq*(1 + 1e-6*cos(pi*x/{length}))" for s in species},
        time={"end": end, "frames": 3},
        solver={"rtol": 1e-13, "atol": 1e-13, "dt": 0.01, "method": "rkc"},
    )
    result = rdsim.run(case)
    amplitude = (result[species[0]] * np.cos(np.pi * result.x / length)).sum("x").values
    (mode,) = first(case).modes.fastest
    assert np.log(amplitude[2] / amplitude[1]) / (end / 2) == pytest.approx(mode["growth"], rel=1e-3)


def test_a_conserved_total_comes_from_the_start_or_the_user():
    case = {"model": "keller-segel", "domain": {"x": [0, 10]}, "parameters": {"r": 0, "chi": 1}}
    found = first({**case, "initial": {"n": "2 + 0.1*cos(pi*x)", "c": 0}})
    assert found.state == pytest.approx({"n": 2, "c": 2})
    assert found.turing and found.unstable_k == [(0, pytest.approx(1))]
    assert first(case, at={"n": 0.5, "c": 0}).regime == "stable"
    with pytest.warns(rdsim.RdsimWarning, match="continuum"):
        assert rdsim.analyze(case).equilibria == []


def test_what_varies_is_refused_or_frozen():
    with pytest.raises(rdsim.InputError, match=re.escape('at={"x": 0}')):
        rdsim.analyze("gurney-nisbet")
    frozen = rdsim.analyze("gurney-nisbet", at={"x": 1})
    assert frozen.equilibria[0].growth_max == pytest.approx(1 - 7 / 4) and "x = 1" in frozen.notes[0]
    with pytest.raises(rdsim.InputError, match="depend on t"):
        rdsim.analyze("bd-cross", overrides={"r": "1 + sin(t)"})
    with pytest.raises(rdsim.InputError, match=re.escape('overrides={"r": 2')):
        rdsim.analyze("bd-cross", overrides={"r": np.full((256, 256), 2.0)})
    with pytest.warns(rdsim.RdsimWarning, match=r"\[boundary\] is left out"):
        assert first("bd-cross", overrides={"boundary.N.x_min": {"value": 0}}).modes is None
    masked = rdsim.analyze("bd-cross", overrides={"domain.mask": "x < 5"})
    assert masked.equilibria[0].modes is None and "masked" in masked.notes[0]


def test_a_singular_origin_has_no_stability():
    equations = {"u": "u*(1 - u) - 1.2*u*v/(u + v)", "v": "v*(u/(u + v) - 0.5)"}
    analysis = rdsim.analyze({"equations": equations, "name": "<b>"})
    assert [(e.regime, e.stable) for e in analysis.equilibria[::2]] == [("stable", True), ("undefined", None)]
    assert "<td>undefined</td>" in analysis._repr_html_()


def test_the_command(cli, tmp_path):
    data = cli("analyze", "bd-cross", "--set", "D1=0", "--critical", "D1=0.001:1", "--json").json
    found = data["equilibria"][0]
    assert {"state", "stable", "turing", "unstable_k", "k_max", "growth_max"} <= found.keys()
    assert found["turing"] and found["k_max"] is None and found["unstable_k"][0][1] is None
    assert data["critical"] == {"D1": pytest.approx(0.02188934)}
    shown = cli("analyze", "bd-cross", "--plot", "k.png", "--compare", "bd-linear")
    assert "turing" in shown.out and (tmp_path / "k.png").stat().st_size


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        (["--critical", "d1"], 2, "Did you mean 'D1'"),
        (["--critical", "D1=2:1"], 2, "--critical D1"),
        (["--critical", "D1=1:2"], 1, "does not pass zero"),
        (["--at", "N=1"], 2, "every species"),
        (["--at", "x=far"], 2, "at.x"),
        (["--plot", "k.txt"], 2, ".png"),
        (["--compare", "bd-linear"], 2, "--plot"),
    ],
)
def test_bad_requests(cli, options, code, words):
    outcome = cli("analyze", "bd-cross", *options)
    assert (outcome.code, outcome.out) == (code, "") and words in outcome.err


def test_the_plot_shows_each_case():
    (axes,) = rdsim.plot_dispersion({"cross": "bd-cross", "$linear": "bd-linear"}).axes
    assert [text.get_text() for text in axes.get_legend().texts] == ["cross (turing)", r"\$linear (turing)"]
    assert axes.lines[1].get_ydata().max() == pytest.approx(0.10263734)
