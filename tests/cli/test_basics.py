import json

import pytest
import xarray as xr

import rdsim
from tests.support import python

HEAT = '[equations]\nu = "D*laplace(u)"\n[parameters]\nD = 1\n[domain]\nx = [0, 1]\ncells = [8]\n[initial]\nu = "x"\n'


@pytest.mark.slow
def test_help_loads_no_jax_and_a_run_no_xarray(tmp_path):
    (tmp_path / "case.toml").write_text(HEAT)
    script = """
import sys
from rdsim._cli import execute
execute(["--help"]); assert not {"jax", "numpy"} & set(sys.modules)
assert execute(["run", "case.toml"]) == 0; assert not {"xarray", "matplotlib", "zarr"} & set(sys.modules)
"""
    done = python("-c", script, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def test_the_public_names_resolve():
    assert all(getattr(rdsim, name).__doc__ for name in rdsim.__all__)


def test_run_prints_only_json_and_records_how_it_ran(cli, tmp_path):
    (tmp_path / "case.toml").write_text(HEAT)
    done = cli("run", "case.toml", "-o", "out.zarr", "--set", "D=0.5", "--set", "time.end=2", "--json")
    assert done.json["status"] == "complete" and not done.err
    result = xr.open_zarr("out.zarr")
    assert result.u.dims == ("time", "x") and result.time[-1] == 2
    assert (
        result.attrs["case"]["parameters"] == {"D": 0.5}
        and result.attrs["versions"]["rdsim"] == rdsim.__version__
    )
    assert (result.attrs["format_version"], result.attrs["device"], result.attrs["backend"]) == (
        3,
        "cpu",
        "native",
    )


@pytest.mark.parametrize(
    ("old", "new", "arguments", "message"),
    [
        ("D*lap", "DD*lap", [], "equations.u: unknown name 'DD'"),
        ("D = 1", "", [], "needs a value in [parameters]"),
        ("(u)", "(u", [], "equations.u: the expression ends"),
        ('"x"', '"log(x - 0.5)"', [], "initial.u: the value is not finite"),
        ("[8]", "[8", [], "not valid TOML"),
        ("", "", ["--set", "d=2"], "Did you mean 'D'"),
        ("", "", ["--set", "D"], "expected KEY=VALUE"),
        ("", "", ["--set", "solver.method=euler"], "solver.dt"),
        ("", "", ["--device", "gpu"], "cuda extra"),
        ("", "", ["--animate", "out.avi"], "must end in"),
        ("", "", ["-o", "case.toml"], "already exists"),
        ("", "", ["-o", "case.toml/out.zarr"], "not a writable folder"),
        ("", "", ["--resum"], "No such option"),
    ],
)
def test_bad_input_exits_2_before_anything_is_written(cli, tmp_path, old, new, arguments, message):
    (tmp_path / "case.toml").write_text(HEAT.replace(old, new))
    done = cli("run", "case.toml", "-o", "out.zarr", *arguments)
    assert (done.code, done.out) == (2, "") and message in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["case.toml"]


def test_a_failed_computation_exits_1(cli, tmp_path):
    (tmp_path / "case.toml").write_text('[equations]\nu = "u^2"\n[initial]\nu = 1')
    done = cli("run", "case.toml")
    assert done.code == 1 and "u blew up" in done.err
    assert cli("run", "case.toml").code == 2


def test_models(cli, tmp_path):
    assert "bd-cross" in cli("models").out and "Did you mean 'bd-cross'" in cli("models", "bd-cros").err
    assert "∂P/∂t = laplace(" in cli("models", "bd-cross").out
    (tmp_path / "own.toml").write_text(cli("models", "skt", "--toml", "--set", "d=0.03").out)
    assert rdsim.load_case("own.toml").parameters["d"] == 0.03


def test_doctor(cli):
    found = json.loads(cli("doctor", "--json", "--set", "domain.cells=[40, 30]").out)
    assert found["compiler"] and [check["agrees"] for check in found["checks"]] == [True, True]


@pytest.mark.slow
def test_a_truncated_xla_cache_entry_is_replaced_quietly(tmp_path):
    (tmp_path / "case.toml").write_text('[equations]\nu = "-u"\n[initial]\nu = 1')
    for _ in range(2):
        for entry in [*tmp_path.glob("cache/xla-*/*"), *tmp_path.glob("cache/programs/*")]:
            entry.write_bytes(entry.read_bytes()[:40])
        done = python("-m", "rdsim", "run", "case.toml", "--overwrite", cwd=tmp_path, RDSIM_CACHE_DIR="cache")
        assert done.returncode == 0 and "warning" not in done.stderr.lower()
    assert min(entry.stat().st_size for entry in tmp_path.glob("cache/xla-*/jit_advance*")) > 40
