"""`rdsim continue`, its stored result and its diagram."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr

import rdsim

CASE = """
[equations]
x = "a - x^2"
branch = "-branch"
[parameters]
a = 5
"""


@pytest.fixture
def fold(cli, tmp_path):
    (tmp_path / "fold.toml").write_text(CASE)
    return "fold.toml"


@pytest.mark.slow
def test_json_store_and_plots(cli, fold, tmp_path):
    data = cli("continue", fold, "--vary", "a=-1:4", "-o", "out.zarr", "--plot", "a.png", "--json").json
    (point,) = data["points"]
    assert (point["kind"], point["parameters"]) == ("fold", {"a": pytest.approx(0, abs=1e-12)})
    stored = xr.open_zarr(tmp_path / "out.zarr")
    assert stored.attrs["kind"] == "branches" and stored.attrs["points"] == data["points"]
    np.testing.assert_allclose(stored.x**2, stored.a, atol=1e-12)
    assert stored.point[point["sample"]] == "fold"
    assert stored.attrs["variables"]["branch"] == "branch_"
    assert cli("plot", "out.zarr", "-o", "b.png").code == 0
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()
    again = cli("continue", fold, "--vary", "a=-1:4", "-o", "out.zarr")
    assert again.code == 2 and "already exists" in again.err
    assert "fold  a = 0" in cli("continue", fold, "--vary", "a=-1:4", "-o", "out.zarr", "--overwrite").out


def test_stable_is_solid_and_unstable_dashed(fold):
    diagram = rdsim.continuation(fold, {"a": (-1, 4)})
    axes = diagram.plot().axes[0]
    styles = {
        float(np.sign(np.mean(line.get_ydata()))): line.get_linestyle()
        for line in axes.lines
        if len(line.get_ydata()) > 1
    }
    assert styles == {1: "-", -1: "--"}
    assert [text.get_text() for text in axes.texts] == ["LP"]
    assert "<img" in diagram._repr_html_() and "fold" in diagram._repr_html_()
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["skt", "--vary", "dd=0:1"], "Did you mean 'd'"),
        (["skt", "--vary", "d=1:0"], "LO below HI"),
        (["skt", "--vary", "d=0:1", "--vary", "r1=0:1", "--vary", "r2=0:1"], "one or two"),
        (["skt", "--vary", "d=0:1", "--patterns", "-1"], "0 or more"),
        (["skt", "--vary", "d=0:1", "--plot", "a.txt"], "must end in"),
        (["skt", "--vary", "d=0:1", "--start", "none.zarr"], "does not exist"),
        (["skt", "--vary", "d=0:1", "--set", "r1=5 + t"], "depend on t"),
        (["allee-interference", "--vary", "du=0:1"], "Add a [domain]"),
        (["competition", "--vary", "L=-1:1"], "domain.x"),
        (["competition", "--vary", "a=1:2", "--vary", "b1=1:2"], "only one parameter"),
    ],
)
def test_bad_input(cli, tmp_path, arguments, message):
    outcome = cli("continue", *arguments, "-o", "out.zarr")
    assert outcome.code == 2 and message in outcome.err
    assert not list(tmp_path.iterdir())


def test_no_equilibrium_is_a_failure(cli, fold):
    outcome = cli("continue", fold, "--vary", "a=-2:-1")
    assert outcome.code == 1 and "No equilibrium" in outcome.err


def test_a_branch_that_stops_is_returned_with_its_reason(ode):
    with pytest.warns(rdsim.RdsimWarning, match="Newton's method fails"):
        diagram = rdsim.continuation(ode({"a": 0}, x="1 + sqrt(1 - a) - x"), {"a": (0, 2)})
    (branch,) = diagram.branches
    assert [end["complete"] for end in branch["ends"]] == [True, False]
    assert branch["ends"][1]["parameters"]["a"] == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
def test_model_given_as_functions(expect):
    model = rdsim.Model(
        species=["u", "v"],
        reaction=lambda u, p: [1 - (p["b"] + 1) * u[0] + u[0] ** 2 * u[1], p["b"] * u[0] - u[0] ** 2 * u[1]],
    )
    diagram = rdsim.continuation({"model": model, "parameters": {"b": 1}}, {"b": (1, 3)}, cycles=False)
    expect(diagram.points, [("hopf", 2)], 1e-10)
    assert diagram.points[0]["lyapunov"] == pytest.approx(-0.5)


def test_figure_needs_no_continuation_code():
    check = (
        "import sys, rdsim._output.figures.branches; assert 'rdsim._studies.continuation' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
