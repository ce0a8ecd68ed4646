import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import rdsim
from rdsim._output.figures import maps
from rdsim._studies.stability.linearisation import matrices
from rdsim._studies.stability.points import verdicts
from rdsim._studies.stability.regimes import Regime, judge_all
from rdsim._studies.stability.setting import HomogeneousModel

CROSS, LINEAR = rdsim.load_case("bd-cross"), rdsim.load_case("bd-linear")


def exact_prey(r=1, nu=200, gamma=4, Gamma=10, mu=4):
    with np.errstate(all="ignore"):
        root = np.sqrt((r - gamma / 2) ** 2 + 4 * r * gamma**2 * mu / (nu * (Gamma - 2 * mu)))
    return xr.where(Gamma - 2 * mu > 2 * gamma * mu / nu, nu / (2 * r) * (r - gamma / 2 + root), np.nan)


def test_a_grid_has_the_exact_states_and_agrees_with_analyze(tmp_path):
    vary = {"mu": np.linspace(5.2, 3, 150), "D1": [0.01, 0.03], "r": np.linspace(0.5, 2, 120)}
    rdsim.linear_sweep(CROSS, vary, tmp_path / "map.zarr")
    result = xr.open_zarr(tmp_path / "map.zarr").load()
    assert (
        result.attrs["kind"] == "map" and result.turing.dtype == bool and result.N.dims == ("mu", "D1", "r")
    )
    exact = exact_prey(mu=result.mu, r=result.r).broadcast_like(result.N)
    np.testing.assert_allclose(result.N, exact, rtol=1e-11)
    np.testing.assert_array_equal(result.coexistence_states, exact.notnull())
    labels = result.regime.attrs["flag_meanings"].split()
    for code in (1, 2, 4):
        places = np.argwhere(result.regime.values == code)
        point = result.isel(dict(zip(vary, places[len(places) // 2], strict=True)))
        found = rdsim.analyze(CROSS.at({name: point[name] for name in vary})).equilibria[0]
        assert found.regime == labels[code]
        assert (found.growth_max, found.k_max) == pytest.approx((point.growth_max.item(), point.k_max.item()))


def test_samples_over_wide_ranges():
    ranges = {"mu": (1, 6), "r": (0.01, 10, "log"), "nu": (0.1, 1e6, "log")}
    result = rdsim.linear_sweep(CROSS, ranges, samples=1000)
    assert 0.45 < (result.r < np.sqrt(0.1)).mean() < 0.55
    np.testing.assert_allclose(result.N, exact_prey(r=result.r, nu=result.nu, mu=result.mu), rtol=1e-7)


@pytest.mark.slow
def test_states_are_counted_up_to_a_fold():
    result = rdsim.linear_sweep(
        "gray-scott", {"F": np.linspace(0.001, 0.1, 90), "k": np.linspace(0.03, 0.07, 80)}
    )
    np.testing.assert_array_equal(result.coexistence_states, 2 * (4 * (result.F + result.k) ** 2 < result.F))
    assert result.turing.any() and result.growth_max.where(result.regime == 0).isnull().all()


@pytest.mark.slow
def test_signed_species_pass_through_zero():
    case = {"equations": {"u": "laplace(u) + a - u - u^3"}, "parameters": {"a": 1}}
    result = rdsim.linear_sweep({**case, "densities": []}, {"a": np.linspace(-2, 2, 41)})
    np.testing.assert_allclose(result.u + result.u**3, result.a, atol=1e-12)
    # From a positive start, a forcing of both signs makes u signed, and a drain leaves it a density.
    case["initial"] = {"u": 1}
    np.testing.assert_array_equal(rdsim.linear_sweep(case, {"a": result.a.values}).u, result.u)
    with pytest.warns(rdsim.RdsimWarning, match="densities"):
        rdsim.linear_sweep(case, {"a": [-1, -2]})


def test_three_fast_species_approach_their_limit():
    vary = {"d1": np.geomspace(0.005, 0.1, 12), "mu": [7.5, 8, 8.5, 9.9]}
    shared = {"r0": 2, "eta": 0.005, "gamma": 4, "Gamma": 10, "xi": 0.25, "d2": 2, "d3": 1}
    fast = rdsim.linear_sweep("searching-handling", vary, overrides={**shared, "eps": 1e-7})
    limit = rdsim.linear_sweep(CROSS, {"D1": vary["d1"] / 2, "mu": np.array(vary["mu"]) / 2})
    assert limit.turing.any()
    np.testing.assert_array_equal(fast.regime, limit.regime)
    np.testing.assert_allclose(fast.growth_max, 2 * limit.growth_max, atol=1e-5)


def test_the_closed_form_agrees_with_the_general_scan():
    equations = {"u": "laplace(p*u + q*v) + a*u + b*v", "v": "laplace(r*u + s*v) + c*u + d*v"}
    setting = HomogeneousModel(rdsim.Case(equations=equations, parameters=dict.fromkeys("abcdpqrs", 1)))
    generator, count = np.random.default_rng(0), 8000
    values = {
        name: generator.normal(size=count) * 10 ** generator.uniform(-2, 2, count) for name in "abcdpqrs"
    }
    for name, share in zip("pqrs", (0.2, 0.6, 0.6, 0.1), strict=True):
        values[name] = (np.abs if name in "ps" else np.array)(values[name]) * (
            generator.random(count) > share
        )
    states = np.ones((2, count))
    closed = verdicts(setting, states, values, None)
    general = judge_all(setting.relation(*matrices(setting.model, states, values)[1:]), None)
    assert (closed.regime == Regime.TURING).sum() > 200
    np.testing.assert_array_equal(closed.regime, general.regime)
    np.testing.assert_allclose(closed.growth_max, general.growth_max, rtol=1e-4, atol=1e-7)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.floats(0.8, 1.3), st.floats(100, 400), st.floats(3.9, 4.4), st.floats(-4, -2), st.floats(0.3, 0.99))
@pytest.mark.exhaustive
def test_the_three_bands_are_nested(r, nu, mu, log_d1, d3):
    shared = {"r": r, "nu": nu, "mu": mu, "D1": 10**log_d1}
    cross = rdsim.analyze(CROSS.at({**shared, "D3": d3})).equilibria[0]
    assume(cross.turing)
    handling = 2 * mu / 10
    mean, searching = (
        rdsim.analyze(LINEAR.at({**shared, "DP": dp})).equilibria[0]
        for dp in (1 - handling + d3 * handling, 1)
    )
    lows, highs = np.concatenate([found.unstable_k for found in (searching, mean, cross)]).T
    assert lows[0] < lows[1] < lows[2] < highs[2] < highs[1] < highs[0]


@pytest.mark.parametrize(
    ("vary", "samples", "words"),
    [
        ({}, None, "at least one"),
        ({"d1": [1]}, None, "Did you mean 'D1'"),
        ({"D1": (0, 1)}, None, "needs `samples`"),
        ({"D1": [1, np.nan]}, None, "finite"),
        ({"D1": [1, 1]}, None, "twice"),
        ({"D1": (1, 0)}, 10, "low < high"),
        ({"D1": (0, 1, "log")}, 10, "0 < low"),
        ({"D1": (0, 1)}, 0, "samples"),
        (dict.fromkeys(["D1", "D2", "D3"], np.arange(1000)), None, "limit"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, vary, samples, words):
    with pytest.raises(rdsim.InputError, match=words):
        rdsim.linear_sweep(CROSS, vary, tmp_path / "map.zarr", samples=samples)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("count", "samples", "panels"), [(1, None, 2), (2, None, 3), (3, None, 3), (2, 50, 1)]
)
def test_figures_name_the_parameters_and_regimes(count, samples, panels):
    ranges = dict([("D1", (0.005, 0.05)), ("D2", (0.5, 2)), ("D3", (0.4, 1))][:count])
    vary = ranges if samples else {name: np.linspace(*ends, 4) for name, ends in ranges.items()}
    figure = maps.draw(rdsim.linear_sweep(CROSS, vary, samples=samples))
    assert sum(axes.get_xlabel() in ranges for axes in figure.axes) == panels
    assert [text.get_text() for text in figure.legends[0].texts] == ["stable", "turing"]


def test_a_name_that_the_map_uses_itself_gives_way():
    case = {"equations": {"stable": "k_max - stable"}, "parameters": {"k_max": 1}}
    found = rdsim.linear_sweep(case, {"k_max": [1, 2]})
    assert found.attrs["variables"] == {"stable": "stable_", "k_max": "k_max_"}
    assert found.stable.all()
    np.testing.assert_allclose(found.stable_, found.k_max_)
    assert maps.draw(found).axes
