"""Results for the tests of figures, exports and reports."""

import functools

import numpy as np
import xarray as xr

import rdsim

TURING = {
    "equations": {"u": "laplace(u) + g*(a - u + u^2*v)", "v": "d*laplace(v) + g*(b - u^2*v)"},
    "parameters": {"a": 0.1, "b": 0.9, "d": 20, "g": 10},
    "domain": {"x": [0, 12], "y": [0, 8], "cells": [36, 24]},
    "time": {"end": 10, "frames": 5},
    "solver": {"method": "rkc"},
}


def made_up(cells, frames=4, species=("u", "v"), **attributes):
    """Random values on cells of side ½, at times 0, 1, 2, …"""
    random, dims = np.random.default_rng(0), ("time", *cells)
    positions = {
        axis: np.arange(n) if axis == "patch" else (np.arange(n) + 0.5) / 2 for axis, n in cells.items()
    }
    return xr.Dataset(
        {name: (dims, random.uniform(1, 2, (frames, *cells.values()))) for name in species},
        {"time": np.arange(float(frames)), **positions},
        {
            "kind": "run",
            "species": list(species),
            "bounds": [[0, n / 2] for n in cells.values()],
            **attributes,
        },
    )


@functools.cache
def small_sweep():
    return rdsim.sweep(TURING, {"d": [2, 20, 40], "b": [0.9, 1.2]}, seeds=2)
