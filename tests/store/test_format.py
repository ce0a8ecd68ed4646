"""Stores of every released format version keep opening. The fixtures are never written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import rdsim

VERSION_1 = Path(__file__).parent / "fixtures/version-1"


def test_a_run_opens_and_resumes(tmp_path):
    stored = rdsim.open_result(VERSION_1 / "run.zarr")
    assert stored.u.dims == ("time", "x") and stored.attrs["format_version"] == 1
    shutil.copytree(VERSION_1 / "run.zarr", tmp_path / "run.zarr")
    longer = {"time.end": 2, "time.frames": 5}
    resumed = rdsim.run(stored.attrs["case"], tmp_path / "run.zarr", overrides=longer, resume=True)
    assert resumed.time.values.tolist() == [0, 0.5, 1, 1.5, 2]
    np.testing.assert_allclose(resumed.u, np.outer(1 / (1 + np.exp(-resumed.time)), [1, 1, 1]), rtol=1e-4)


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


def test_a_sweep_goes_on_from_its_checkpoints(tmp_path):
    store = shutil.copytree(VERSION_1 / "sweep-with-checkpoints.zarr", tmp_path / "sweep.zarr")
    case, longer = rdsim.open_result(store).attrs["case"], {"time.end": 2, "time.frames": 5}
    extended = rdsim.sweep(case, {"r": [1]}, store, overrides=longer, resume=True)
    np.testing.assert_allclose(extended.u[0, :, 0], 1 / (1 + np.exp(-extended.time)), rtol=1e-4)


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
    content["metadata"][".zattrs"]["format_version"] = 3
    (tmp_path / "run.zarr/.zmetadata").write_text(json.dumps(content))
    with pytest.raises(rdsim.InputError, match="Upgrade rdsim"):
        rdsim.open_result(tmp_path / "run.zarr")
