"""What the commands of a page do to the running simulation."""

import shlex

import numpy as np
import pytest
from PIL import Image

import rdsim
from rdsim._base.compiling import Program
from rdsim._explore import editing

ODE = {"equations": {"u": "-k*u"}, "parameters": {"k": 0}, "initial": {"u": 1}, "time": {"end": 15}}
STILL = {
    "equations": {"u": "D*laplace(u)"},
    "parameters": {"D": 0},
    "initial": {"u": 1},
    "solver": {"backend": "xla"},
}


def test_a_parameter_acts_on_the_running_state_with_no_compiling(drive, monkeypatch):
    driver = drive({**ODE, "parameters": {"k": 0.1}})
    driver.until(lambda frame: frame["t"] > 0.1)
    driver.until(lambda theory: theory["regimes"] == [["stable", None]], "theory")
    changed = driver.settle()["t"]
    monkeypatch.setattr(Program, "_load", None)
    driver.send("set", parameters={"k": 2})
    driver.send("pause", paused=False)
    t, mean, _ = driver.until(lambda frame: frame["t"] > changed + 0.5)["series"][-1]
    assert mean == pytest.approx(np.exp(-0.1 * changed - 2 * (t - changed)), rel=1e-4)


def test_a_blow_up_pauses_and_can_be_taken_back(drive):
    driver = drive({**ODE, "equations": {"u": "k*u^2"}})
    driver.until(lambda frame: frame["t"] > 1.2)
    driver.send("set", parameters={"k": 50})
    failed = driver.until(lambda frame: frame["failure"])
    assert failed["paused"] and "u" in failed["failure"] and np.isfinite(failed["series"][:, 1]).all()
    driver.send("restore")
    restored = driver.until(lambda frame: not frame["failure"])
    assert restored["parameters"] == {"k": 0} and 0.3 < restored["t"] < failed["t"] and driver.state == 1
    driver.send("step")
    assert driver.until(lambda frame: frame["t"] > restored["t"])["paused"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("habitat", "hit", "spared"),
    [
        ({"domain": {"x": [0, 1], "cells": 20, "periodic": True}}, [(0,), (19,)], (10,)),
        ({"domain": {"x": [0, 1], "y": [0, 1], "cells": 20, "mask": "y < 0.55"}}, [(0, 10), (0, 9)], (0, 11)),
        ({"domain": {"x": [0, 1], "y": [0, 1], "z": [0, 1], "cells": 10}}, [(0, 5, 5), (0, 5, 6)], (0, 5, 0)),
        ({"network": {"edges": [[0, 1]]}}, [(0,)], (1,)),
    ],
    ids=["ring", "masked", "3D", "network"],
)
def test_the_brush_and_the_probe(drive, habitat, hit, spared):
    driver = drive({**STILL, **habitat})
    driver.settle()
    driver.send("paint", species=0, at=[0, 0.5], radius=0.2, amount=0.5)
    driver.send("probe", at=[0, 0.5])
    frame = driver.settle()
    (u,) = driver.state
    assert frame["series"][-1, 2] == u[hit[0]] == 1.5 and u[hit[-1]] > 1 == u[spared]
    assert 1 < frame["series"][-1, 1] < 1.5 == frame["panels"][0]["high"]
    driver.send("paint", species=0, at=[0, 0.5], radius=0.2, amount=-1)
    driver.settle()
    assert driver.state[0][hit[0]] == driver.state.min() == 0


@pytest.mark.slow
def test_an_edit_keeps_the_state_and_a_bad_one_changes_nothing(drive):
    driver = drive({**ODE, "parameters": {"k": 1}})
    driver.until(lambda frame: frame["t"] > 0.2)
    before = driver.settle()
    driver.send("edit", tables={"equations": {"u": "-k*w"}})
    assert driver.until(bool, "edit")["error"].startswith("equations.u: unknown name 'w'")
    driver.send("edit", tables={"equations": {"u": None, "w": "u"}, "initial": {"u": None, "w": "7"}})
    after = driver.until(lambda frame: frame["model"] == 2)
    assert after["t"] == before["t"] and driver.state.tolist() == [before["series"][-1, 1], 7]
    driver.send("restart")
    assert driver.until(lambda frame: frame["t"] == 0) and driver.state.tolist() == [1, 7]


@pytest.mark.parametrize(
    "tables",
    [
        {"parameters": {"k": "map.npy"}},
        {"initial": {"u": " ../start.ZARR/ "}},
        {"initial": {"file": "start"}},
        {"initial": {" ｆile": "1"}},
        {"parameters": {"k": "1", "edges": "~/list"}},
    ],
)
def test_a_page_cannot_name_files(tables):
    with pytest.raises(rdsim.InputError, match="cannot name files"):
        editing.edited(rdsim.load_case(ODE), tables)


def test_an_edit_has_the_limits_of_a_case_file_and_keeps_its_arrays():
    case = rdsim.load_case(
        {**STILL, "domain": {"x": [0, 1], "cells": 3}, "parameters": {"D": np.arange(3.0)}}
    )
    with pytest.raises(rdsim.InputError, match="the limit is 20,000"):
        editing.edited(case, {"equations": {"u": "u+" * 10_001}})
    assert [entry["text"] for entry in editing.entries(case) if entry["name"] == "D"] == [None]
    assert editing.edited(case, {"parameters": {"D": None}}).maps["D"].tolist() == [0, 1, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"equations": {"u": "laplace(u) - k*K*u"}, "parameters": {"k": 1, "K": np.linspace(1, 2, 8)}},
        {"equations": {"u": "laplace(u) - k*u(t - 0.4) + 1"}},
        {"equations": {"u": "laplace(u) - k*u"}, "events": [{"every": 0.37, "set": {"u": "u + 1"}}]},
    ],
    ids=["map", "delay", "events"],
)
def test_a_saved_case_goes_on_as_the_explorer_does(drive, cli, keys):
    rest = {"domain": {"x": [0, 4], "cells": 8}, "initial": {"u": "1 + x"}, "time": {"end": 1.5, "frames": 4}}
    driver = drive({"name": "../a b", "parameters": {"k": 1}, **keys, **rest, "solver": {"rtol": 1e-7}})
    driver.send("speed", value=2)
    driver.until(lambda frame: frame["t"] > 0.5)
    driver.send("set", parameters={"k": 1.5})
    driver.send("paint", species=0, at=[0.5, 0.5], radius=0.3, amount=0.5)
    t = driver.settle()["t"]
    driver.send("save", what="case")
    words = shlex.split(driver.notice("Saved")["command"])
    assert words[2] == "a-b-1/case.toml" and cli(*words[1:]).code == 0
    result, integrator = rdsim.open_result("a-b-1/run.zarr"), driver.session._simulation.integrator
    assert result.time.values[[0, -1]].tolist() == [t, t + 1.5] and (result.u[0] == driver.state[0]).all()
    np.testing.assert_allclose(result.u[-1], integrator.advance(t + 1.5)[0], rtol=1e-5)


@pytest.mark.slow
def test_pictures_and_films_replace_nothing(drive, tmp_path):
    (tmp_path / "explored-1.png").write_text("mine")
    driver = drive({**STILL, "domain": {"x": [0, 1], "y": [0, 1], "cells": 8}, "initial": {"u": "x"}})
    driver.until(lambda frame: frame["points"] > 6)
    driver.send("save", what="picture", colours="gray")
    assert (
        driver.notice(".png")["download"] == "explored-2.png"
        and (tmp_path / "explored-1.png").read_text() == "mine"
    )
    with Image.open(tmp_path / "explored-2.png") as picture:
        assert np.ptp(np.asarray(picture)[..., :3], axis=-1).max() == 0
    driver.send("save", what="film")
    assert (tmp_path / driver.notice(".mp4")["download"]).read_bytes()[4:8] == b"ftyp"


def test_a_command_that_cannot_be_obeyed_is_explained(drive):
    driver = drive(ODE)
    for action, fields, words in [
        ("set", {"parameters": {"K": 1}}, "Did you mean 'k'"),
        ("limits", {"species": 0, "low": 2, "high": 1}, "low < high"),
        ("show", {"species": [3]}, "has only 1"),
        ("open", {"name": "../case.toml"}, "not in the catalogue"),
    ]:
        driver.send(action, **fields)
        assert driver.notice(words)["kind"] == "error"
    assert driver.settle()["parameters"] == {"k": 0}
