"""Each format is read back with a standard reader."""

import base64
import csv
import json
from xml.etree import ElementTree

import meshio
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rdsim
from rdsim._output.export.tables import cell
from rdsim._store import provenance, save_dataset
from tests.results import TURING, made_up, small_sweep

DOMAINS = [{}, {"patch": 3}, {"x": 5}, {"x": 4, "y": 3}, {"x": 4, "y": 3, "z": 2}]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("rdsim._output.export.blocks._BLOCK_VALUES", 40)


def table(path):
    return pd.read_csv(path)


@pytest.mark.parametrize("cells", DOMAINS)
def test_runs_as_netcdf_and_csv(tmp_path, cells):
    result = made_up(cells, species=["u", "Γ"], case={"parameters": {"α": 1}})
    result["u"][1] = np.nan
    with xr.open_dataset(rdsim.export(result, tmp_path / "a.nc")) as back:
        xr.testing.assert_equal(back, result)
        assert json.loads(back.attrs["case"]) == result.attrs["case"]
    rows = table(rdsim.export(result, tmp_path / "a.csv"))
    assert list(rows) == ["time", *cells, "species", "value"]
    xr.testing.assert_equal(rows.set_index(list(rows)[:-1]).value.to_xarray().to_dataset("species"), result)


def test_sweeps(tmp_path):
    result = small_sweep().isel(x=slice(3), y=slice(2))
    with xr.open_dataset(rdsim.export(result, tmp_path / "a.nc")) as back:
        xr.testing.assert_equal(back, result)
    rows = table(rdsim.export(result, tmp_path / "a.csv"))
    assert list(rows) == ["d", "b", "seed", "time", "x", "y", "species", "value"]
    xr.testing.assert_equal(
        rows.set_index(list(rows)[:-1]).value.to_xarray().to_dataset("species"), result[["u", "v"]]
    )
    members = table(rdsim.export(result, tmp_path / "b.csv", summary=True)).set_index(["d", "b", "seed"])
    xr.testing.assert_equal(members.to_xarray()[["outcome", "wavelength"]], result[["outcome", "wavelength"]])
    one = {"d": 20, "b": 0.9, "seed": 1}
    with xr.open_dataset(rdsim.export(result, tmp_path / "c.nc", select=one, time=5)) as back:
        xr.testing.assert_equal(back, result.sel(one).sel(time=[5]))
    assert table(rdsim.export(result, tmp_path / "c.csv", select=one, summary=True)).d.tolist() == [20]


@pytest.mark.slow
def test_a_swept_domain_exports_each_members_positions(tmp_path):
    case = {
        "equations": {"value": "0"},
        "parameters": {"species": 1},
        "domain": {"x": [0, "species"], "cells": 2},
        "initial": {"value": "10*x"},
        "time": {"frames": 2},
        "solver": {"method": "euler", "dt": 10},
    }
    result = rdsim.sweep(case, {"species": [4, 8]}, tmp_path / "a.zarr")
    with xr.open_dataset(rdsim.export(result, tmp_path / "a.nc")) as back:
        xr.testing.assert_equal(back, result)
    rows = table(rdsim.export(result, tmp_path / "a.csv"))
    assert list(rows) == ["species", "time", "x", "species_", "value"]
    assert rows.x.tolist() == (rows.value / 10).tolist() == [1, 3, 1, 3, 2, 6, 2, 6]
    assert meshio.read(rdsim.export(result, tmp_path / "a.vtk", select={"species": 8})).points[
        :, 0
    ].tolist() == [0, 4, 8]


def test_maps(tmp_path):
    result = rdsim.linear_sweep(TURING, {"d": [2, 20], "b": [0.9, 1.0, 1.1]})
    with xr.open_dataset(rdsim.export(result, tmp_path / "a.nc")) as back:
        xr.testing.assert_equal(back, result)
        assert back.turing.dtype == bool
    rows = table(rdsim.export(result, tmp_path / "a.csv"))
    assert rows.regime.tolist() == ["stable"] * 3 + ["turing"] * 3
    np.testing.assert_allclose(rows.u, rows.b + 0.1)
    with pytest.raises(rdsim.InputError, match=r"Use \.nc or \.csv"):
        rdsim.export(result, tmp_path / "a.vtk")


@pytest.mark.parametrize("cells", DOMAINS[2:])
def test_vtk_puts_each_value_in_its_cell(tmp_path, cells):
    result = made_up(cells, species=["u", "Γ"]).assign_coords(x=lambda data: data.x - 7)
    mesh = meshio.read(rdsim.export(result, tmp_path / "a.vtk", time=2))
    centres = mesh.points[mesh.cells[0].data].mean(axis=1)
    there = result.sel(time=2).sel({axis: xr.DataArray(centres[:, k]) for k, axis in enumerate(cells)})
    assert len(centres) == result.u[0].size
    np.testing.assert_array_equal(mesh.cell_data["Γ"][0].ravel(), there["Γ"])


def test_a_vtk_time_series(tmp_path):
    result = made_up({"x": 4, "y": 3})
    for overwrite in (False, True):
        listed = ElementTree.parse(rdsim.export(result, tmp_path / "a&b.pvd", overwrite=overwrite)).findall(
            ".//DataSet"
        )
    assert [float(entry.get("timestep")) for entry in listed] == [0, 1, 2, 3]
    image = ElementTree.parse(tmp_path / listed[2].get("file")).find("ImageData")
    assert image.attrib == {"WholeExtent": "0 4 0 3 0 0", "Origin": "0.0 0.0 0.0", "Spacing": "0.5 0.5 1.0"}
    data = base64.b64decode(image.find(".//DataArray[@Name='v']").text)
    np.testing.assert_array_equal(np.frombuffer(data[8:]).reshape(3, 4), result.v[2].T)
    (tmp_path / "a&b_frames" / "notes.txt").write_text("mine")
    with pytest.raises(rdsim.InputError, match="more than exported frames"):
        rdsim.export(result, tmp_path / "a&b.pvd", overwrite=True)


@pytest.mark.parametrize("text", ["=1+1", "+x", "-x", "@SUM(A1)", "\t=1", ' =A1,"b"\n'])
def test_text_stays_text_in_a_spreadsheet(text):
    assert next(csv.reader([f"{cell(text)},{cell(-1.5)}"])) == ["'" + text, "-1.5"]


def test_the_command_line(cli, tmp_path):
    save_dataset(made_up({"patch": 3}).assign_attrs(provenance("run", {}, ("u", "v"))), "r.zarr")
    assert cli("export", "r.zarr", "--json").json == {"output": "r.nc"}
    for arguments, complaint in {
        "": "already exists",
        "-o r.xls": ".nc, .csv",
        "-o r.pvd": "needs a [domain]",
        "-o r.csv --summary": "a sweep's members",
        "-o r.csv --time 9": "runs from 0 to 3",
    }.items():
        outcome = cli("export", "r.zarr", *arguments.split())
        assert outcome.code == 2
        assert complaint in outcome.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.nc", "r.zarr"]
