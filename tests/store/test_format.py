"""Stores of every released format version keep opening. The fixtures are never written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import rdsim
from rdsim._store.format import FORMAT_VERSION

VERSION_1 = Path(__file__).parent / "fixtures/version-1"


VERSIONS = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


def fixture(version, kind):
    return Path(__file__).parent / f"fixtures/version-{version}/{kind}.zarr"


@VERSIONS
def test_a_run_opens_and_resumes(tmp_path, version):
    stored = rdsim.open_result(fixture(version, "run"))
    assert stored.u.dims == ("time", "x") and stored.attrs["format_version"] == version
    shutil.copytree(fixture(version, "run"), tmp_path / "run.zarr")
    longer = {"time.end": 2, "time.frames": 5}
    resumed = rdsim.run(stored.attrs["case"], tmp_path / "run.zarr", overrides=longer, resume=True)
    assert resumed.time.values.tolist() == [0, 0.5, 1, 1.5, 2]
    np.testing.assert_allclose(resumed.u, np.outer(1 / (1 + np.exp(-resumed.time)), [1, 1, 1]), rtol=1e-4)
    assert (resumed.attrs["format_version"], resumed.attrs["least"]) == (FORMAT_VERSION, {"u": 0.5})


def test_a_store_need_not_have_every_solver_key_or_entry_of_the_controller(tmp_path):
    store = shutil.copytree(fixture(2, "run"), tmp_path / "run.zarr")
    content = json.loads((store / ".zmetadata").read_text())
    attributes = content["metadata"][".zattrs"]
    del attributes["case"]["solver"]["dealias"], attributes["checkpoint"]["control"]["magnitudes.turns"]
    (store / ".zmetadata").write_text(json.dumps(content))
    resumed = rdsim.run(attributes["case"], store, overrides={"time.end": 2}, resume=True)
    np.testing.assert_allclose(resumed.u[-1], 1 / (1 + np.exp(-2)), rtol=1e-4)


def test_a_sweep_opens():
    stored = rdsim.open_result(VERSION_1 / "sweep.zarr")
    assert stored.u.dims == ("r", "time", "x") and (stored.status == "complete").all()
    np.testing.assert_allclose(stored.u[:, -1, 0], 1 / (1 + np.exp(-stored.r)), rtol=1e-4)


def test_a_sweep_without_checkpoints_resumes_and_is_extended(tmp_path):
    store = shutil.copytree(VERSION_1 / "sweep.zarr", tmp_path / "sweep.zarr")
    stored = rdsim.open_result(VERSION_1 / "sweep.zarr")
    case, vary, longer = stored.attrs["case"], {"r": stored.r.values}, {"time.end": 2, "time.frames": 5}
    assert rdsim.sweep(case, vary, store, resume=True).equals(stored)
    with pytest.warns(rdsim.RdsimWarning, match="2 of 2 members.*again from t = 0"):
        extended = rdsim.sweep(case, vary, store, overrides=longer, resume=True)
    assert extended.equals(rdsim.sweep(case, vary, overrides=longer))


@VERSIONS
def test_a_sweep_goes_on_from_its_checkpoints(tmp_path, version):
    store = shutil.copytree(fixture(version, "sweep-with-checkpoints"), tmp_path / "sweep.zarr")
    case, longer = rdsim.open_result(store).attrs["case"], {"time.end": 2, "time.frames": 5}
    extended = rdsim.sweep(case, {"r": [1]}, store, overrides=longer, resume=True)
    np.testing.assert_allclose(extended.u[0, :, 0], 1 / (1 + np.exp(-extended.time)), rtol=1e-4)
    assert extended.least_u.item() == 0.5


def test_a_sweep_in_blocks_opens_and_is_extended(tmp_path):
    store = shutil.copytree(fixture(3, "sweep-in-blocks"), tmp_path / "sweep.zarr")
    stored = rdsim.open_result(store)
    case, vary = stored.attrs["case"], {"r": stored.r.values}
    assert rdsim.sweep(case, vary, store, resume=True).equals(stored)
    extended = rdsim.sweep(case, vary, store, overrides={"time.end": 2, "time.frames": 5}, resume=True)
    np.testing.assert_allclose(extended.u[..., 0], 1 / (1 + np.exp(-extended.r * extended.time)), rtol=1e-4)


def test_a_map_opens():
    assert rdsim.open_result(VERSION_1 / "map.zarr").turing.values.tolist() == [True, False]


def test_branches_open():
    (point,) = rdsim.open_result(VERSION_1 / "branches.zarr").attrs["points"]
    assert point["kind"] == "fold" and point["parameters"]["a"] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("kind", ["run", "sweep", "map", "branches"])
def test_each_kind_is_drawn_and_exported(kind, tmp_path):
    assert rdsim.plot(VERSION_1 / f"{kind}.zarr").axes
    assert rdsim.export(VERSION_1 / f"{kind}.zarr", tmp_path / "out.nc").stat().st_size > 0


def test_a_later_version_is_refused(tmp_path):
    shutil.copytree(VERSION_1 / "run.zarr", tmp_path / "run.zarr")
    content = json.loads((tmp_path / "run.zarr/.zmetadata").read_text())
    content["metadata"][".zattrs"]["format_version"] = FORMAT_VERSION + 1
    (tmp_path / "run.zarr/.zmetadata").write_text(json.dumps(content))
    with pytest.raises(rdsim.InputError, match="Upgrade rdsim"):
        rdsim.open_result(tmp_path / "run.zarr")
