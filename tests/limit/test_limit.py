from pathlib import Path

import numpy as np
import pytest

import rdsim


@pytest.mark.slow
@pytest.mark.parametrize("xi", [0, 0.5])
@pytest.mark.parametrize(("flags", "residual_order"), [([], 0.5), (["--on-manifold"], 1)], ids=["off", "on"])
@pytest.mark.sampled(2)
def test_the_orders_of_searching_and_handling(cli, xi, flags, residual_order):
    study = cli(
        "limit", "searching-handling", "--eps", "1e-3,1e-4", "--set", f"xi={xi}", "--json", *flags
    ).json
    assert study["eps"] == [1e-3, 1e-4] and study["reliable"]
    assert (study["error_order"], study["residual_order"]) == pytest.approx((1, residual_order), abs=0.01)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_fast_switching_tends_to_skt(tmp_path):
    study = rdsim.limit("skt-switching", [1e-4, 1e-5], on_manifold=True, rtol=1e-7)
    assert study.error_order == pytest.approx(1, abs=0.05)
    assert (
        "error, order" in study.plot(tmp_path / "orders.png").axes[0].get_legend().get_texts()[0].get_text()
    )


OWN = {
    "equations": {"a": "-a - (a - b)/delta", "b": "(a - b)/delta"},
    "parameters": {"delta": 0.1},
    "initial": {"a": 1, "b": 0},
    "time": {"end": 1},
    "limit": {"parameter": "delta", "equations": {"s": "-s/2"}, "map": {"s": "a + b"}, "residual": "a - b"},
}


def test_a_users_own_pair_against_its_exact_solution():
    eps = np.array([1e-3, 1e-4])
    study = rdsim.limit(OWN, eps)
    # The slow eigenvalue is −1/2 + ε/8 and the layer removes ε/4 of the total; a − b starts as exp(−2t/ε).
    np.testing.assert_allclose(study.error, eps / 8 * np.exp(-0.5), rtol=0.01)
    np.testing.assert_allclose(study.residual, np.sqrt(eps / 4), rtol=0.01)


def test_it_says_when_the_solver_is_too_coarse():
    with pytest.warns(rdsim.RdsimWarning, match="At ε = 1e-09 the solver's error is not well below"):
        assert not rdsim.limit(OWN, [1e-1, 1e-9], rtol=1e-4).reliable


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"limit": {}}, r"needs a \[limit\] section"),
        ({"limit.map": {}}, "limit.map: give an expression in a, b for s"),
        ({"limit.parameter": "eps"}, "no parameter 'eps'"),
        ({"limit.equations.s": "-delta*s"}, "cannot depend on 'delta'"),
        ({"limit.equations.s": "-ss"}, "limit.equations.s: unknown name"),
        ({"limit.manifold": {"a": "s", "b": "s"}}, "does not take this state back"),
    ],
)
def test_bad_pairs(change, cause):
    with pytest.raises(rdsim.InputError, match=cause):
        rdsim.limit(OWN, [0.1], overrides=change, on_manifold=True)


@pytest.mark.parametrize("eps", ["1e-2,1e-3", [0.1, None], None, -0.1])
def test_eps_must_be_positive_numbers(eps):
    with pytest.raises(rdsim.InputError, match=r"^eps"):
        rdsim.limit(OWN, eps)


@pytest.mark.slow
def test_warnings_that_start_alike_are_all_given_and_headers_stand_apart(cli):
    names = ["a_species_with_a_long_name_1", "a_species_with_a_long_name_2"]
    case = {
        "equations": {"a": "(1 - a)/eps", **dict.fromkeys(names, "-a")},
        "parameters": {"eps": 0.1},
        "initial": {"a": 0, **dict.fromkeys(names, 0.5)},
        "time": {"end": 1},
        "limit": {"equations": dict.fromkeys(names, "-1"), "residual": "1 - a"},
    }
    Path("pair.toml").write_text(rdsim.load_case(case).to_toml())
    done = cli("limit", "pair.toml", "--eps", "0.1,0.01")
    assert [done.err.count(f"{name} is negative") for name in names] == [1, 1]
    assert done.out.split()[:5] == ["ε", "error", "residual", "solver's", "error"]
