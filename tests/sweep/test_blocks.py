"""Many small members are computed in blocks. Each must be what it is when computed alone."""

import warnings

import numpy as np
import pytest
import xarray as xr

import rdsim
from rdsim._studies.sweep import blocks
from rdsim._studies.sweep.blocks import choice
from rdsim._studies.sweep.results import Results

PREDATION = {
    "equations": {"n": "n*(1 - n/K) - n*p/(1 + n)", "p": "n*p/(1 + n) - m*p"},
    "parameters": {"K": 3, "m": 0.3},
    "initial": {"n": 1, "p": 0.5},
    "time": {"end": 200, "frames": 5},
}
GRID = {"K": np.linspace(0.5, 5, 5), "m": [0.21, 0.33, 0.62]}
LINE = {
    "equations": {"u": "laplace(u) + 10*(0.1 - u + u^2*v)", "v": "laplace(d*v) + 10*(b - u^2*v)"},
    "parameters": {"b": 0.9, "d": 20, "L": 10},
    "domain": {"x": [0, "L"], "cells": 32},
    "time": {"end": 12, "frames": 3},
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(choice, "_FEWEST_MEMBERS", 2)
    monkeypatch.setattr(choice, "_LARGEST_BLOCK", 10)


def both_ways(monkeypatch, case, vary, **options):
    """The sweep in blocks, checked against the one that takes member after member."""
    calls, work = [], blocks.BlockLane.work
    monkeypatch.setattr(blocks.BlockLane, "work", lambda *given: calls.append(work(*given)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rdsim.RdsimWarning)
        together = rdsim.sweep(case, vary, **options)
        assert calls
        monkeypatch.setattr(choice, "_MOST_UNKNOWNS", 0)
        apart = rdsim.sweep(case, vary, **options)
    assert together.attrs["warnings"] == apart.attrs["warnings"]
    # A step more or less, by round-off in the controller, moves the result within the tolerance.
    for name in together.attrs["species"]:
        np.testing.assert_allclose(together[name], apart[name], rtol=1e-4, atol=1e-7)
        np.testing.assert_allclose(together[f"least_{name}"], apart[f"least_{name}"], rtol=1e-2, atol=1e-7)
    for name in ("status", "outcome", "message", "survivors", "saved", "reached"):
        np.testing.assert_array_equal(together[name], apart[name])
    for name in ("amplitude", "wavelength"):
        np.testing.assert_allclose(together[name], apart[name], rtol=1e-2, atol=1e-6)
    return together


def test_odes(monkeypatch):
    result = both_ways(monkeypatch, PREDATION, GRID)
    assert set(result.outcome.values.flat) == {"extinct", "uniform", "oscillating"}
    assert result.attrs["backend"] == "native"


CASES = {
    "line": (LINE, {"d": [2, 20, 40], "L": [8, 10]}, {"seeds": 2}),
    "network": (
        {
            **PREDATION,
            "equations": {"n": "laplace(n) + n*(1 - n/K) - n*p", "p": "laplace(m*p) + n*p - m*p"},
            "network": {"edges": [[0, 1], [1, 2]]},
            "initial": {"n": "1 + 0.1*noise()", "p": 0.5},
        },
        GRID,
        {"batch": 4},
    ),
    "steady": ({**PREDATION, "time": {"end": 2000, "frames": 41}}, {"K": [1, 1.5, 4]}, {"steady": True}),
    "events and forcing": (
        {
            **PREDATION,
            "equations": {"n": "n*(1 + 0.5*(sin(t) > 0) - n/K)", "p": "-m*p"},
            "events": [{"at": [0, "10*K"], "set": {"n": "m*n"}}],
            "time": {"end": 30, "frames": 4},
        },
        GRID,
        {},
    ),
    "equilibria": ({**PREDATION, "initial": {"n": "1.1*n_eq", "p": "p_eq"}}, GRID, {}),
    "two stable states": (
        {
            "equations": {"u": "u*(1 - u/K) - u^2/(m*(1 + u^2))"},
            "parameters": {"K": 10, "m": 0.5},
            "initial": {"u": "u_eq"},
            "time": {"end": 1, "frames": 2},
        },
        {"K": [4, 10, 15], "m": [0.2, 0.4, 0.5, 0.7]},
        {},
    ),
    "stiff, failing and negative": (
        {
            "equations": {"u": "k*(v - u)", "v": "c*v^2 - h"},
            "densities": ["u", "v"],
            "parameters": {"k": 1, "c": 1, "h": 0},
            "initial": {"u": 0, "v": 1},
            "time": {"end": 2, "frames": 4},
        },
        {"k": [1, 1e7], "c": [0.1, 1], "h": [0, 0.9]},
        {},
    ),
    "float32": ({**PREDATION, "solver": {"dtype": "float32"}, "time": {"end": 2, "frames": 2}}, GRID, {}),
    "coded": (
        {
            "model": rdsim.Model(["u"], reaction=lambda u, p: p["r"] * u * (1 - u)),
            "parameters": {"r": 1},
            "initial": {"u": 0.1},
            "time": {"end": 3, "frames": 2},
        },
        {"r": [-1, 1, 2]},
        {},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.sampled(3)
def test_every_kind_of_small_member(monkeypatch, name):
    case, vary, options = CASES[name]
    both_ways(monkeypatch, case, vary, **options)


@pytest.mark.slow
def test_without_a_compiler(monkeypatch):
    expected = rdsim.sweep(PREDATION, GRID)
    monkeypatch.setenv("CC", "no-such-compiler")
    blocks.stepping._in_c.cache_clear()
    result = rdsim.sweep(PREDATION, GRID)
    blocks.stepping._in_c.cache_clear()
    assert result.attrs["backend"] == "xla"
    np.testing.assert_allclose(result.n, expected.n, rtol=1e-6)


def test_an_interrupted_store_holds_whole_blocks_and_resumes(monkeypatch, tmp_path):
    store, expected, deliver = tmp_path / "out.zarr", rdsim.sweep(PREDATION, GRID), Results.deliver

    def only_once(results, block):
        if results.delivered:
            raise KeyboardInterrupt
        deliver(results, block)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Results, "deliver", only_once)
        rdsim.sweep(PREDATION, GRID, store, workers=1)
    partial = xr.open_zarr(store).load()
    assert 0 < (partial.status == "pending").sum() < 15
    np.testing.assert_array_equal(partial.n.notnull().all("time"), partial.status == "complete")
    xr.testing.assert_equal(rdsim.sweep(PREDATION, GRID, store, resume=True).load(), expected)

    longer = {"time.end": 300, "time.frames": 7}
    extended = rdsim.sweep(PREDATION, GRID, store, overrides=longer, resume=True)
    xr.testing.assert_equal(extended.load(), rdsim.sweep(PREDATION, GRID, overrides=longer))


@pytest.mark.slow
def test_on_a_cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        result = rdsim.sweep(PREDATION, GRID, scheduler=client)
    xr.testing.assert_equal(result, rdsim.sweep(PREDATION, GRID))
