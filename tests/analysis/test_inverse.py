import numpy as np
import pytest

import rdsim

BOUNDS = {"D1": (0.001, 0.1), "D2": (0.2, 20), "D3": (0.1, 10), "mu": (3, 4.5)}
OPTIONS = [f"--vary={name}={low}:{high}" for name, (low, high) in BOUNDS.items()]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_designed_pattern_has_its_wavelength_when_simulated():
    found = rdsim.design("bd-cross", BOUNDS, wavelength=3, growth_rate=0.1)
    assert all(low <= found.parameters[name] <= high for name, (low, high) in BOUNDS.items())
    assert (found.equilibrium.wavelength, found.equilibrium.growth_max) == pytest.approx((3, 0.1), rel=1e-5)
    case = {"model": "bd-cross", "parameters": found.parameters, "domain": {"x": [0, 150], "cells": 1200}}
    prey = rdsim.run(case, overrides={"time.end": 150, "time.frames": 2}).N[-1].values
    assert prey.std() > 0.2 * prey.mean()
    crossings = np.count_nonzero(np.diff(prey > prey.mean()))
    assert 2 * 150 / crossings == pytest.approx(3, rel=0.1)


def test_the_design_command(cli):
    data = cli("design", "bd-cross", *OPTIONS, "--wavelength", 1, "--growth-rate", 0.2, "--json").json
    found = rdsim.analyze("bd-cross", overrides=data["parameters"]).equilibria[0]
    assert found.turing and (found.wavelength, found.growth_max) == pytest.approx((1, 0.2), rel=1e-3)
    beyond = cli("design", "bd-cross", *OPTIONS, "--wavelength", 100, "--growth-rate", 0.2, "--starts", 2)
    assert beyond.code == 1 and "closest" in beyond.err
    assert cli("design", "bd-cross", *OPTIONS, "--wavelength", -1, "--growth-rate", 0.2).code == 2


@pytest.mark.slow
def test_a_region_that_the_even_samples_miss_is_found():
    ranges = {"D1": (0.05, 10), "D2": (0.01, 1.2), "D3": (0.01, 1.2), "mu": (0.1, 9), "r": (0.01, 100)}
    found = rdsim.find_turing("bd-cross", ranges, samples=512)
    assert found.fraction == 0 and found.hits.turing.all()
    assert all(low <= found.parameters[name] <= high for name, (low, high) in ranges.items())
    assert rdsim.analyze("bd-cross", overrides=found.parameters).equilibria[0].turing


def test_the_search_command(cli):
    data = cli("find-turing", "bd-cross", "--vary", "D1=0.02:0.03", "-o", "hits.zarr", "--json").json
    assert data["fraction"] == pytest.approx(0.188934, abs=1e-3)
    assert data["extent"]["D1"] == pytest.approx([0.02, 0.02188934], rel=1e-3)
    assert rdsim.open_result("hits.zarr").sizes["sample"] == data["hits"]
    nothing = cli("find-turing", "bd-cross", "--vary", "D1=0.03:1", "--samples", 100)
    assert nothing.code == 1 and "100 stable" in nothing.err


def test_the_defaults_of_bd_classic_give_a_pattern():
    assert rdsim.analyze("bd-classic").equilibria[0].turing
