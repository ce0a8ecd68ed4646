import numpy as np
import pytest

import rdsim

BRUSSELATOR = {
    "equations": {"u": "laplace(u) + a - (b + 1)*u + u^2*v", "v": "8*laplace(v) + b*u - u^2*v"},
    "parameters": {"a": 4.5, "b": 6.8},
}


def test_the_brusselator(tmp_path):
    found = rdsim.amplitude(BRUSSELATOR, "b")
    numbers = [getattr(found, name) for name in ("critical", "k", "tau", "q", "g", "h")]
    np.testing.assert_allclose(
        numbers, [6.713231, 1.261345, 0.337709, -0.101375, 0.0437871, 0.126889], atol=6e-7
    )
    assert (found.stripes, found.hexagons) == ("supercritical", {"u": "holes", "v": "spots"})
    values = [6.5, 6.9, 7.5]
    predicted = rdsim.linear_sweep(BRUSSELATOR, {"a": [4.5, 4.6], "b": values}, patterns=True)
    names = predicted.pattern.attrs["flag_meanings"].split()
    assert [names[code] for code in predicted.pattern.values[0]] == ["none", "holes", "stripes-or-holes"]
    rdsim.plot(predicted, tmp_path / "map.png")
    found.plot(tmp_path / "amplitude.png")


@pytest.mark.slow
def test_swift_hohenberg_has_its_closed_forms():
    case = {
        "equations": {"u": "(p - 2)*w - 2*laplace(u) - laplace(laplace(u)) + 0.1*w^2 - w^3"},
        "definitions": {"w": "u - 3"},
        "parameters": {"p": 1.12},
        "densities": [],
        "domain": {"x": [0, 9], "y": [0, 9], "cells": 8},
    }
    found = rdsim.amplitude(case, "p", within=(0.8, 1.3))
    assert (found.tau, found.q, found.g, found.h, found.xi_squared) == pytest.approx(
        (1, 0.2, 3 - 0.38 / 9, 6 - 0.05, 4), rel=1e-6
    )
    assert found.eckhaus(1.12) == pytest.approx((0.9, 1.1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(not small|saturate|subcritical)")
@pytest.mark.parametrize(("name", "parameter"), [("bd-cross", "D1"), ("keller-segel", "chi")])
def test_stripes_agree_with_the_continued_branch(name, parameter):
    found = rdsim.amplitude(name, parameter)
    line = {"domain": {"x": [0, np.pi / found.k], "cells": 128}}
    span = found.critical * 0.99, found.critical * 1.01
    diagram = rdsim.continuation(name, {parameter: span}, overrides=line, patterns=1, cycles=False)
    (onset,) = (point["on_grid"] for point in diagram.points if "on_grid" in point)
    stripes = diagram.branch(len(diagram.branches) - 1).isel(sample=[1, -1], species=0)
    predicted = np.sqrt((stripes[parameter] / onset - 1) / found.g)
    errors = np.abs((stripes.maximum - stripes.minimum) / 4 / predicted - 1).values
    assert errors[0] < 2e-3 and errors[0] < errors[1] < 0.1


def test_a_hopf_onset_is_refused():
    with pytest.raises(rdsim.ComputationError, match="not that of a stationary pattern"):
        rdsim.amplitude(BRUSSELATOR, "b", overrides={"a": 0.5, "b": 1})
