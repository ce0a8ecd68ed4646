import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rdsim
from rdsim._solve.equilibria import reference_equilibrium, search_equilibria


def find_equilibria(model, parameters, signed=False):
    found = search_equilibria(model, parameters, signed=signed)
    assert not found.warnings and not len(found.continuum)
    return found.states


def typed(parameters=None, **equations):
    case = rdsim.Case(equations=equations, parameters=parameters or {})
    return case.model, case.parameters


def catalogue(name, **overrides):
    case = rdsim.load_case(name, overrides)
    return case.model, case.parameters


def test_bd_cross_has_its_three_equilibria():
    expected = [[28.0624847487, 15.0781059358], [200, 0], [0, 0]]
    np.testing.assert_allclose(find_equilibria(*catalogue("bd-cross")), expected, rtol=1e-11)


SCALED = typed(
    {"U": 1, "V": 1, "rate": 1},
    u="rate*(u*(1 - u/U)*(u/U - 0.2) - u*(v/V)/(0.5 + u/U))",
    v="v*(u/(0.5*U + u) - 0.5)",
)[0]


@pytest.mark.slow
@given(*[st.floats(-9, 9)] * 3)
def test_units_do_not_matter(prey, predator, rate):
    found = find_equilibria(SCALED, {"U": 10**prey, "V": 10**predator, "rate": 10**rate})
    expected = np.array([[0.5, 0.15], [1, 0], [0.2, 0], [0, 0]]) * [10**prey, 10**predator]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gap", "offsets"), [(1e-2, [0.1, -0.1]), (1e-10, [1e-5, -1e-5]), (0, [0]), (-1e-10, [])]
)
def test_a_pair_merges_and_vanishes_at_a_fold(gap, offsets):
    found = search_equilibria(*typed({"gap": gap}, u="gap - (u^2 - 2.2*u + 1.21)", v="u - v"))
    np.testing.assert_allclose(found.states[:, 0], 1.1 + np.array(offsets), rtol=1e-10)
    assert list(found.multiple) == [gap == 0] * len(offsets)
    assert not len(found.continuum)


def test_ratio_dependence_is_zero_at_the_origin():
    found = find_equilibria(*typed(u="u*(1 - u) - 1.2*u*v/(u + v)", v="v*(u/(u + v) - 0.5)"))
    np.testing.assert_allclose(found, [[0.4, 0.4], [1, 0], [0, 0]], rtol=1e-13)


def test_a_fast_reaction_is_neither_a_continuum_nor_a_double_root():
    found = search_equilibria(*catalogue("searching-handling", eps=1e-8))
    prey = (np.sqrt(45) - 5) / 2  # N² + 5 N − 5 = 0 in the limit
    np.testing.assert_allclose(found.states[:, 0], [prey, 5, 0], rtol=1e-7)
    assert not found.multiple.any() and not len(found.continuum)


def test_rounding_does_not_make_a_continuum():
    np.testing.assert_array_equal(find_equilibria(*typed(a="(b - a)*1e8 - a^2", b="(a - b)*1e8")), [[0, 0]])


@pytest.mark.slow
def test_ten_species_in_a_cascade_of_unrelated_scales():
    sizes = 10 ** np.random.default_rng(0).uniform(-9, 9, 10)
    sources = ["1", *(f"2*u{i}^2/({size**2} + u{i}^2)" for i, size in enumerate(sizes[:-1]))]
    model = typed(**{f"u{i}": f"{source} - u{i}/{sizes[i]}" for i, source in enumerate(sources)})
    np.testing.assert_allclose(find_equilibria(*model), [sizes], rtol=1e-12)


@pytest.mark.slow
def test_every_community_of_six_weak_competitors():
    matrix = np.eye(6) + 0.05 * np.random.default_rng(0).random((6, 6))
    losses = [" - ".join(f"{a}*u{j}" for j, a in enumerate(row)) for row in matrix]
    found = find_equilibria(*typed(**{f"u{i}": f"u{i}*(1 - {loss})" for i, loss in enumerate(losses)}))
    assert len(found) == len(np.unique(found > 0, axis=0)) == 64
    np.testing.assert_allclose(found[0], np.linalg.solve(matrix, np.ones(6)), rtol=1e-13)


def test_negative_equilibria_only_on_request():
    model = typed(u="v", v="u - u^3 - v")
    np.testing.assert_allclose(find_equilibria(*model), [[1, 0], [0, 0]], rtol=1e-14)
    np.testing.assert_allclose(find_equilibria(*model, signed=True), [[1, 0], [-1, 0], [0, 0]], rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equations", "isolated"),
    [
        ({"u": "v - u^2", "v": "u^2 - v"}, 0),
        ({"u": "laplace(u)"}, 0),
        ({"u": "u*(1 - u - v)", "v": "2*v*(1 - u - v)"}, 1),
    ],
)
def test_a_continuum_is_said_and_not_listed(equations, isolated):
    found = search_equilibria(*typed(**equations))
    assert len(found.continuum) and len(found.states) == isolated and not found.warnings
    with pytest.raises(rdsim.InputError, match=r"continuum.*\[initial\]"):
        reference_equilibrium(*typed(**equations))


@pytest.mark.slow
def test_the_reference_is_stable_and_its_doubts_are_said():
    cubic = {"u": "s*(u - a)*(u - 2)*(u - 3)"}
    assert reference_equilibrium(*typed({"s": 1, "a": 1}, **cubic)) == pytest.approx([2])
    with pytest.warns(rdsim.RdsimWarning, match="ambiguous"):
        assert reference_equilibrium(*typed({"s": -1, "a": 1}, **cubic)) == pytest.approx([3])
    with pytest.warns(rdsim.RdsimWarning, match="introduce P"):
        assert reference_equilibrium(*catalogue("bd-cross", mu=6)) == pytest.approx([200, 0])
    assert reference_equilibrium(*typed({"a": -4}, u="a - (u + 3)^2")[:1], {"a": 1}) == pytest.approx([-2])
    with pytest.raises(rdsim.InputError, match="no equilibrium"):
        reference_equilibrium(*typed({"a": -4}, u="a - (u + 3)^2"))


@pytest.mark.slow
def test_scipy_is_not_imported():
    script = (
        "import sys, rdsim; from rdsim._solve.initial import initial_state; "
        "initial_state(rdsim.load_case('bd-cross')); assert 'scipy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("equations", "expected"),
    [({"u": "(u - 1)^2 - 1"}, [[2], [0]]), ({"u": "v - exp(u)", "v": "1 - v"}, [[0, 1]])],
)
def test_what_rounding_leaves_of_a_zero_is_no_root(equations, expected):
    np.testing.assert_allclose(find_equilibria(*typed(**equations), signed=True), expected, rtol=1e-14)
