import json

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from scipy import sparse

import rdsim
from rdsim._solve.initial import initial_state

MAP = np.array([[1.5, 2.25], [3.0, 4.5], [5.0, 6.0]])  # [x, y]


def read(source, cells=(3, 2), **domain):
    domain = {"x": [0, 3], "y": [0, 2], "cells": list(cells), **domain}
    return rdsim.Case(equations={"u": "K"}, parameters={"K": source}, domain=domain).maps["K"]


@pytest.mark.parametrize(
    "text",
    [
        "2.25,4.5,6\n1.5,3,5\n",
        "2,25;4,5;6\r\n1,5;3;5\r\n",
        "2.25\t4.5\t6\n\n1.5\t3\t5\n\t\t\n",
        "Capacity in 2024, by cell\n\n2.25, 4.5, 6\n1.5, 3, 5",
        "# comment\n 2.25  4.5  6\n 1.5   3    5\n",
        'sep=;\n"2,25";"4,5";"6";\n"1,5";"3";"5";\n',
        "a,b,c\n2.25,4.5,6\n1.5,3,5\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_are_read_as_they_look(tmp_path, text, encoding):
    (tmp_path / "K.csv").write_bytes(text.encode(encoding))
    assert (read(tmp_path / "K.csv") == MAP).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2,25;4.5;6\n1;3;5\n", "one decimal mark"),
        ("2,250\t4\t6\n1\t3\t5\n", "decimals or thousands"),
        ("2,4,6\n1,3\n1,2,3\n", "line 2: found 2 cells"),
        ("2,4,6\n1,x,5\n", "line 2: column 2 holds 'x'"),
        ("2,4,6\n1,,5\n", "not finite"),
        ("1,2\n3,4\n5,6\n", r"shape \(2, 3\) in \(x, y\), but the domain has shape \(3, 2\)"),
        ("", "no rows"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, cause):
    (tmp_path / "K.csv").write_text(text)
    with pytest.raises(rdsim.InputError, match=f"parameters.K: .*{cause}"):
        read(tmp_path / "K.csv")


def test_arrays_images_and_netcdf_agree(tmp_path):
    np.save(tmp_path / "K.npy", MAP)
    Image.fromarray((MAP.T[::-1] * 40).astype(np.uint8)).save(tmp_path / "K.png")
    flipped = xr.DataArray(MAP.T[::-1], {"lat": [1.5, 0.5], "lon": [0.5, 1.5, 2.5]}, name="capacity")
    flipped.to_netcdf(tmp_path / "K.nc")
    for source in (
        tmp_path / "K.npy",
        {"file": tmp_path / "K.png", "range": [0, 255 / 40]},
        tmp_path / "K.nc",
    ):
        np.testing.assert_allclose(read(source), MAP)


def test_resampling_is_asked_for(tmp_path):
    np.save(tmp_path / "K.npy", MAP)
    with pytest.raises(rdsim.InputError, match="resample"):
        read(tmp_path / "K.npy", (6, 4))
    assert (
        read({"file": tmp_path / "K.npy", "resample": "nearest"}, (6, 4)) == np.kron(MAP, np.ones((2, 2)))
    ).all()
    linear = read({"file": tmp_path / "K.npy", "resample": "linear"}, (6, 2))
    assert linear[:, 0].tolist() == [1.5, 1.875, 2.625, 3.5, 4.5, 5]


def test_files_are_found_beside_the_case(tmp_path):
    Image.fromarray(np.array([[255, 0, 255], [255, 255, 255]], np.uint8)).save(tmp_path / "island.png")
    np.save(tmp_path / "u.npy", np.where([[1, 1], [1, 0], [1, 1]], MAP, np.nan))
    text = '[equations]\nu = "0"\n[domain]\nx = [0, 3]\ny = [0, 2]\ncells = [3, 2]\nmask = "island.png"\n'
    (tmp_path / "case.toml").write_text(text + '[initial]\nu = "u.npy"')
    case = rdsim.load_case(tmp_path / "case.toml")
    assert case.mask.tolist() == [[True, True], [True, False], [True, True]]
    assert (initial_state(case)[0][case.mask] == MAP[case.mask]).all()


def test_pickles_are_never_read(tmp_path):
    np.save(tmp_path / "K.npy", np.array([{}], object))
    with pytest.raises(rdsim.InputError, match="Pickles"):
        read(tmp_path / "K.npy")
    (tmp_path / "K.zarr/K").mkdir(parents=True)
    (tmp_path / "K.zarr/.zgroup").write_text('{"zarr_format": 2}')
    (tmp_path / "K.zarr/K/.zarray").write_text(json.dumps({"filters": [{"id": "pickle"}]}))
    with pytest.raises(rdsim.InputError, match="pickled"):
        read(tmp_path / "K.zarr")


def network(edges):
    found = rdsim.Case(model="lotka-volterra", network={"edges": edges}).domain
    return found.edges.tolist(), found.weights.tolist()


def test_edges_from_rows_files_and_matrices(tmp_path):
    expected = network([[0, 1, 0.5], [1, 2]])
    matrix = sparse.csr_array([[0, 0.5, 0], [0.5, 0, 1], [0, 1, 0]])
    sparse.save_npz(tmp_path / "edges.npz", matrix)
    (tmp_path / "edges.csv").write_text("Corridors\nWEIGHT;From;To\n0,5;0;1\n\n1;1;2\n")
    assert network(matrix) == network(tmp_path / "edges.npz") == network(tmp_path / "edges.csv") == expected
    (tmp_path / "own.csv").write_text("source,target,V\n0,1,0\n1,2,3\n")
    assert network(tmp_path / "own.csv")[1] == [[1, 1], [0, 3]]
    with pytest.raises(rdsim.InputError, match="not symmetric"):
        network(sparse.triu(matrix))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("source,target,weight\n0,1,\n1,2,\n", "line 2: column 3 holds ''"),
        ("source,target,weight\n0,1,1\n#REF!,2,1\n", "line 3: column 1 holds '#REF!'"),
        ("source,target,wieght\n0,1,2\n", "unknown column 'wieght'. Did you mean 'weight'"),
    ],
)
def test_doubtful_edge_lists_are_refused(tmp_path, text, cause):
    (tmp_path / "edges.csv").write_text(text)
    with pytest.raises(rdsim.InputError, match=cause):
        network(tmp_path / "edges.csv")
