import numpy as np
import pytest

import rdsim
from rdsim._solve.initial import initial_state

CLEAN = """# Densité des proies
[equations]
u = "D*laplace(u) + µ*u*(1 - u²)"

[parameters]
D = 0.5
"µ" = -2

[domain]
x = [0, "2*pi"]
cells = [8]

[initial]
u = "1 + cos(x)"

[time]
end = 3
frames = 4
"""


def load(tmp_path, data):
    (tmp_path / "case.toml").write_bytes(data)
    case = rdsim.load_case(tmp_path / "case.toml")
    return case.model, case.parameters, case.domain, case.initial, case.times.tolist()


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("0.5", '"0.5"')
        .replace("[8]", '["8"]')
        .replace("= 4", '= " 4 "')
        .replace("= 3", '= "3"')
        .encode(),
        CLEAN.replace('"µ" = -2', "μ\u00a0= −2").encode(),
        CLEAN.replace('"D*laplace(u) + µ*u*(1 - u²)"', '"""\nD·Δu\n  + μ×u·(1 − u^2)"""').encode(),
    ],
    ids=["bom", "utf-16", "utf-16-no-bom", "crlf", "cr", "quoted", "bare-greek", "pasted"],
)
def test_files_as_people_save_them(tmp_path, data):
    assert load(tmp_path, data) == load(tmp_path, CLEAN.encode())


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(rdsim.RdsimWarning, match="Windows-1252"):
        legacy = load(tmp_path, CLEAN.encode("cp1252"))
    assert legacy == load(tmp_path, CLEAN.encode())


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"gama": 1}, "no parameter 'gama'. Did you mean 'gamma'"),
        ({"rtol": 1}, r"Did you mean 'solver\.rtol'"),
        ({"time.ned": 1}, "time.ned: unknown key. Did you mean 'end'"),
        ({"solvr.rtol": 1}, "Did you mean 'solver'"),
        ({"time.rtol": 1}, r"belongs in \[solver\]"),
        ({"time.end": -1}, "time.end: expected a positive"),
        ({"time.frames": 1}, "time.frames: found 1"),
        ({"solver.method": "rk5"}, "expected one of auto, rkc"),
        ({"solver.dt": float("inf")}, "solver.dt: expected a finite"),
        ({"D1": float("nan")}, "parameters.D1: expected a finite"),
        ({"D1": True}, "parameters.D1: expected a number"),
        ({"D1": "1/0"}, "parameters.D1: .* not finite"),
        ({"D1": "N"}, "parameters.D1: .*cannot depend on 'N'"),
        ({"domain.cells": [4]}, "domain.cells"),
        ({"domain.cells": [4, 0]}, "domain.cells"),
        ({"domain.x": [1, 0]}, "domain.x: .*lower first"),
        ({"domain.periodic": ["z"]}, "no axis 'z'"),
        ({"domain.mask": "x < -1"}, "mask is empty"),
        ({"domain.mask": "25 - x^2"}, "expected a condition"),
        ({"domain.mask": "x > 1", "domain.cells": [10**6, 10**6]}, "GB of memory"),
        ({"initial.Q": 1}, "initial.Q: no such species"),
        ({"densities": ["n"]}, "Did you mean 'N'"),
        ({"boundary.N.x_min": {"value": 1}, "domain.periodic": ["x"]}, "periodic axis has no boundary"),
        ({"boundary.N.left": {"value": 1}}, "no such side"),
        ({"boundary.N.x_min": {"value": 1, "flux": 0}}, "either"),
        ({"network.edges": [[0, 1], [1, 5]], "network.patches": 3}, "patch 5, which does not exist"),
        ({"network.edges": [[0, -1]]}, "patch -1, which does not exist"),
        ({"network.edges": [[1, 2], [2, 3]]}, "patch 0 has no edge"),
        ({"network.edges": [[0, 1, -2]]}, "weight -2"),
        ({"network.edges": [[0, 1], [1, 0]]}, "more than once"),
        ({"network.edges": [[0, 1]], "network.weights": {"N": [1, 2]}}, "each of the 1 edges"),
        ({"network.edges": [[0, 1]], "network.fixed": [2]}, "network.fixed: patch 2"),
    ],
    ids=str,
)
def test_bad_keys_and_values(overrides, cause):
    with pytest.raises(rdsim.InputError, match=cause):
        rdsim.load_case("bd-cross", overrides)


def test_limits_on_size(tmp_path):
    with pytest.raises(rdsim.InputError, match="129 species"):
        rdsim.Case(equations={f"u{i}": "0" for i in range(129)})
    with pytest.raises(rdsim.InputError, match="the limit is"):
        load(tmp_path, b"#" * 9_000_000)
    with pytest.raises(rdsim.InputError, match="not valid TOML"):
        load(tmp_path, b"a = " + b"[" * 5000)


def test_an_unused_parameter_gets_a_warning():
    with pytest.warns(rdsim.RdsimWarning, match="D_1 is not used anywhere. Did you mean 'D1'"):
        rdsim.Case(model="bd-cross", parameters={"D_1": 0.02})


def test_a_catalogue_model_takes_any_domain():
    assert rdsim.Case(model="bd-cross", domain={"x": [0, 1], "cells": 9}).domain.shape == (9,)
    assert rdsim.Case(model="bd-cross", domain={"cells": [3, 4]}).domain.shape == (3, 4)
    assert rdsim.Case(model="competition", domain={}).walls == ()
    on_grid = rdsim.Case(model="rosenzweig-macarthur", domain={"x": [0, 1], "cells": 5})
    assert "prey_eq" in on_grid.document["initial"]["prey"]


def test_the_resolved_case_stands_by_itself(tmp_path):
    case = rdsim.load_case("competition", {"a": 1.5, "time.end": 7})
    assert load(tmp_path, case.to_toml().encode())[:4] == (
        case.model,
        case.parameters,
        case.domain,
        case.initial,
    )
    assert rdsim.load_case(case.document).document == case.document


def test_derived_parameters_follow():
    case = rdsim.Case(equations={"u": "-b*u"}, parameters={"a": "ln(4)/ln(2)", "b": "3*a"})
    assert case.parameters == {"a": 2}
    assert case.changed({"a": 5}).freed(["b"], "key").parameters == {"a": 5, "b": 15}


def test_noise_is_seeded_independent_and_the_same_in_parts():
    initial = {"u": "noise()", "v": "noise() - noise()", "w": "1 - u"}
    case = rdsim.Case(equations=dict.fromkeys("uvw", "0"), domain={"x": [0, 1], "y": [0, 1]}, initial=initial)
    u, v, w = state = initial_state(case)
    assert u.std() == pytest.approx(3**-0.5, rel=0.02) and v.std() == pytest.approx((2 / 3) ** 0.5, rel=0.02)
    assert abs(np.corrcoef(u.ravel(), v.ravel())[0, 1]) < 0.03 and (w == 1 - u).all()
    assert (initial_state(case, range(30, 70)) == state[:, 30:70]).all()
    assert (initial_state(case.at({}, seed=1)) != state).all()


def test_text_stays_text_in_a_notebook():
    shown = rdsim.Case(name="<script>", equations={"u": "(u<1)"})._repr_html_()
    assert "&lt;script&gt;" in shown and "(u&lt;1)" in shown
