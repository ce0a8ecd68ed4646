"""Which species count as densities when a case does not say, and that every command agrees."""

import tracemalloc
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import rdsim
from rdsim._solve.densities import find_densities
from rdsim._solve.initial import initial_state
from rdsim._studies.continuation.request import make_setting

LINE = {"x": [0, 4], "cells": 16}

# Each model has its equations, and its densities from a positive start and from no start of its own.
MODELS = {
    "logistic": ({"u": "u*(1 - u)"}, "u", "u"),
    "gompertz": ({"u": "-u*log(u)"}, "u", "u"),
    "supply": ({"u": "1 - u"}, "u", "u"),
    "gene switch": ({"u": "0.1 + u^2/(1 + u^2) - 0.4*u"}, "u", "u"),
    "square root": ({"u": "sqrt(u) - u"}, "u", "u"),
    "harvest": ({"u": "u*(1 - u) - 0.1"}, "u", ""),
    "seasonal harvest": ({"u": "u*(1 - u) - 0.1*(1 + sin(t))"}, "u", ""),
    "harvested prey": ({"u": "u*(1 - u) - u*v - 0.01", "v": "v*(u - 0.5)"}, "u v", "u v"),
    "harvested adults": ({"j": "2*a - j", "a": "j - a^2 - 0.1"}, "j a", ""),
    "consumed at a fixed rate": ({"c": "1 - c - n", "n": "n*(c - n)"}, "c n", "c n"),
    "sir": ({"S": "-2*S*I/(S + I + R)", "I": "2*S*I/(S + I + R) - I", "R": "I"}, "S I R", "S I R"),
    "reduced sirs": ({"S": "0.1*(1 - S - I) - 2*S*I", "I": "2*S*I - I"}, "S I", "S I"),
    "chemostat": ({"s": "1 - s - 3*s*n/(1 + s)", "n": "3*s*n/(1 + s) - n"}, "s n", "s n"),
    "brusselator": ({"u": "1 - 4*u + u^2*v", "v": "3*u - u^2*v"}, "u v", "u v"),
    "schnakenberg": ({"u": "0.1 - u + u^2*v", "v": "0.9 - u^2*v"}, "u v", "u v"),
    "gray-scott": ({"u": "0.04*(1 - u) - u*v^2", "v": "u*v^2 - 0.1*v"}, "u v", "u v"),
    "gierer-meinhardt": ({"a": "0.1 + a^2/h - a", "h": "a^2 - h"}, "a h", "a h"),
    "ratio-dependent": ({"u": "u*(1 - u) - u*v/(u + v)", "v": "v*(u/(u + v) - 0.5)"}, "u v", "u v"),
    "leslie-gower": ({"u": "u*(1 - u) - u*v", "v": "v*(1 - v/u)"}, "u v", "u v"),
    "repression": ({"m": "0.3 - 0.3*p/(1 + p) - m", "p": "m - p"}, "m p", "m p"),
    "allen-cahn": ({"u": "u - u^3"}, "u", ""),
    "fold": ({"x": "1 - x^2"}, "x", ""),
    "bogdanov-takens": ({"x": "y", "y": "0.5*x + x^2 - x*y"}, "x y", ""),
    "forced": ({"u": "sin(t) - u"}, "", ""),
    "forced growth": ({"u": "u*(sin(t) - u)"}, "u", "u"),
    "oscillator": ({"x": "y", "y": "-x"}, "", ""),
    "fitzhugh-nagumo": ({"u": "u - u^3/3 - v + 0.5", "v": "0.08*(u + 0.7 - 0.8*v)"}, "", ""),
    "nagumo": ({"u": "u*(1 - u)*(u - 0.1) - v", "v": "0.01*u"}, "", ""),
    "van der pol": ({"x": "y", "y": "(1 - x^2)*y - x"}, "", ""),
    "lorenz": ({"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}, "", ""),
    "roessler": ({"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - 5.7)"}, "z", "z"),
    "difference": ({"u": "u*(1 - u)", "v": "v*(2 - v - u)", "w": "u - v - w"}, "u v", "u v"),
    "wave": ({"u": "v", "v": "laplace(u)"}, "", ""),
    "cross-diffusion": ({"u": "laplace(u + v) + u*(1 - v)", "v": "laplace(v) + v*(u - 1)"}, "u v", "u v"),
}


def densities(document, **options):
    case = rdsim.load_case(document)
    return " ".join(np.array(case.species)[list(find_densities(case, **options))])


@pytest.mark.parametrize("name", MODELS)
def test_models(name):
    equations, started, unstarted = MODELS[name]
    assert densities({"equations": equations, "initial": dict.fromkeys(equations, 1)}) == started
    assert densities({"equations": equations}) == unstarted
    # A stored case spells its default start out, which must not change the answer.
    spelled_out = rdsim.Case(equations=equations).document
    assert densities(spelled_out, lowest=np.ones(len(equations))) == unstarted


# Logistic crowding in `refuge` falls on the active prey alone, and with very many hidden ones would take them below
# zero.
@pytest.mark.parametrize("name", [name for name in rdsim.models() if name != "refuge"])
def test_catalogue_models_would_not_need_to_declare(name):
    case = rdsim.load_case(name)
    declared, case.densities = case.densities, None
    found = dict(zip(case.species, find_densities(case, np.zeros(len(case.species))), strict=True))
    assert all(found[species] for species in (case.species if declared is None else declared))


@pytest.mark.parametrize("unit", [1e-20, 1, 1e23])
def test_units_do_not_matter(unit):
    def in_units(**equations):
        return {"equations": equations, "parameters": {"s": unit}, "initial": dict.fromkeys(equations, "s")}

    assert densities(in_units(u="u - u^3/s^2 - v + s", v="u + s - v")) == ""
    assert densities(in_units(x="y", y="x*(x/s - 1)*(x/s - 2)")) == ""
    assert densities(in_units(u="u*(1 - u/s) - u*v/(s + u) - s/9", v="v*(u/s - 1)")) == "u v"


def test_signs_of_parameters_count():
    case = {"equations": {"x": "y", "y": "k*x"}, "initial": {"x": 1, "y": 0}}
    assert [densities(case | {"parameters": {"k": k}}) for k in (1, -1)] == ["x y", ""]
    assert densities(case | {"parameters": {"k": 1}}, ranges={"k": (-1, 1)}) == ""


def test_a_declared_list_wins():
    case = {"equations": {"x": "y", "y": "-x", "n": "n"}, "initial": {"x": -1, "y": 0, "n": 1}}
    assert densities(case) == "n"
    assert densities(case | {"densities": ["x"]}) == "x"
    assert densities(case | {"densities": []}) == ""


@pytest.mark.parametrize(
    ("wall", "expected"),
    [
        ({"value": "sin(t)"}, ""),
        ({"value": "sin(pi*t/100)"}, "u"),
        ({"value": "sin(pi*t)*exp(-t)"}, ""),
        ({"value": -1e-20}, ""),
        ({"value": "y - 0.9"}, ""),
        ({"value": "x - 4"}, "u"),
        ({"value": "3.99 - x"}, ""),
        ({"flux": 1}, "u"),
    ],
)
def test_walls(wall, expected):
    case = {
        "equations": {"u": "laplace(u)"},
        "domain": {"x": [0, 4], "y": [0, 1], "cells": [8, 6]},
        "initial": {"u": 0},
        "time": {"end": 100},
        "boundary": {"u": {"x_max": wall}},
    }
    assert densities(case) == expected


def test_forcing_in_space_and_over_ranges():
    case = {"domain": LINE, "initial": {"u": 1}}
    assert densities(case | {"equations": {"u": "-x"}}) == "u"
    assert densities(case | {"equations": {"u": "cos(x)"}}) == ""
    assert densities(case | {"equations": {"u": "cos(x)"}, "domain": LINE | {"mask": "x < 1.5"}}) == "u"
    case["equations"] = {"u": "a - u"}
    source = np.zeros(5000)
    source[[7, 4001]] = 1, -1
    assert densities(case | {"parameters": {"a": source}, "domain": LINE | {"cells": 5000}}) == ""
    case["parameters"] = {"a": 1}
    spans = [(0, 1), (-1, 0), (-1e-3, 1)]
    assert [densities(case, ranges={"a": span}) for span in spans] == ["u", "u", ""]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((text, (False, True)) for text in ["-1", "-u", "-0.8*u", "1 - v", "cos(t)"]),
        *((text, (True, True)) for text in ["0", "v", "u/2", "u - 5", "u - v", "u*(1 - u)"]),
    ],
)
def test_events(text, expected):
    case = rdsim.Case(equations={"u": "-u", "v": "-v"}, initial={"u": 1, "v": 1}, time={"end": 10})
    node = case.scope.pointwise("event", text, {"u", "v", "t"})
    case.events = (SimpleNamespace(assignments=((0, node),)),)
    assert find_densities(case) == expected


def test_coded_models():
    def reaction(u, p, x, t):
        return [u[0] - u[0] ** 3 - u[1], u[0] - u[1], u[2] * (p["K"] - u[2]) - 0.1, jnp.cos(x[0]) - u[3]]

    model = rdsim.Model(["u", "v", "n", "w"], reaction=reaction)
    case = {"model": model, "domain": LINE, "parameters": {"K": np.linspace(1, 2, 16)}}
    assert densities(case | {"initial": dict.fromkeys("uvnw", 1)}) == "n"
    pitchfork = rdsim.Model(["x"], reaction=lambda u, p: p["r"] * u - u**3)
    assert densities({"model": pitchfork, "parameters": {"r": 1}}, ranges={"r": (-1, 1)}) == ""


def test_initial_state_is_examined_as_a_run_would(tmp_path):
    np.save(tmp_path / "dip.npy", np.where(np.arange(16) == 15, -1.0, 1.0))
    case = {
        "equations": {name: f"{name}*(1 - {name})" for name in "abcde"},
        "domain": LINE,
        "initial": {
            "a": str(tmp_path / "dip.npy"),
            "b": "a + 1",
            "c": "c_eq + 3*noise()",
            "d": "d_eq",
            "e": "3 - x",
        },
    }
    lowest = initial_state(rdsim.load_case(case)).min(axis=1)
    assert densities(case) == densities(case, lowest=lowest) == "b d"
    assert densities(case | {"domain": LINE | {"mask": "x < 3"}}) == "a b d e"


def test_an_initial_state_that_cannot_be_built_is_no_error():
    case = {"equations": {"u": "1", "v": "v"}, "domain": LINE}
    assert densities(case | {"initial": {"u": "missing.npy", "v": -1}}) == "u"
    assert densities(case | {"initial": {"u": "u_eq", "v": -1}}) == "u"
    assert densities(case | {"initial": {"u": "v", "v": "u"}}) == "u v"


def test_a_huge_grid_takes_little_memory():
    case = rdsim.Case(
        equations={"u": "laplace(u) - x*u", "v": "laplace(v)", "w": "-w"},
        domain={"x": [0, 1], "y": [0, 1], "z": [0, 1], "cells": 1000},
        initial={"u": "exp(-x*y*z)", "v": "noise()", "w": "missing.npy"},
    )
    tracemalloc.start()
    found, peak = find_densities(case), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == (True, False, True) and peak < 40e6


@pytest.mark.parametrize(("start", "expected"), [(-0.1, [-1, 0, 1]), (0.1, [0, 1])])
def test_analyze_and_continue_agree(start, expected):
    case = rdsim.Case(equations={"u": "r*u - u^3"}, parameters={"r": 1}, initial={"u": start})
    analysis = rdsim.analyze(case)
    assert sorted(found.state["u"] for found in analysis.equilibria) == pytest.approx(expected)
    assert ["Taken as a density: u." in note for note in analysis.notes] == [True] * (start > 0)
    assert make_setting(case, {"r": (-1, 1)}, None).presumed.tolist() == [start > 0]
    # Nothing needs saying if the list is declared, or if no equilibrium is left out.
    assert not rdsim.analyze(case, overrides={"densities": ["u"]}).notes
    assert not rdsim.analyze(case, overrides={"r": -1}).notes
