import csv
import sys

import numpy as np
import pytest
from scipy.special import jn_zeros, jnp_zeros

import rdsim
from rdsim._solve.initial import initial_state
from tests.support import last, orders, rate

DISC = {"x": [-1, 1], "y": [-1, 1], "mask": "radius() < 1"}
BALL = {**DISC, "z": [-1, 1]}
HOSTILE = {"edge": {"value": 0}}


def decay_rate(domain, walls, start):
    case = {
        "equations": {"u": "laplace(u)"},
        "domain": domain,
        "boundary": {"u": walls},
        "initial": {"u": start},
        "time": {"save": [0.5, 0.6]},
        "solver": {"rtol": 1e-7},
    }
    sizes = np.nansum(rdsim.run(case).u.values.reshape(3, -1) ** 2, axis=1)
    return 5 * np.log(sizes[1] / sizes[2])


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("domain", "walls", "start", "exact", "cells"),
    [
        (DISC, HOSTILE, "cos(pi*radius()/2)", jn_zeros(0, 1)[0] ** 2, (24, 48, 96)),
        (BALL, HOSTILE, "sin(pi*radius())/radius()", np.pi**2, (16, 32)),
        (DISC, {"edge": {"flux": 0}}, "x*(1 - radius()^2/3)", jnp_zeros(1, 1)[0] ** 2, (16, 64)),
        ({"x": [0, 1], "symmetry": "spherical"}, {"all": {"value": 0}}, "sin(pi*x)/x", np.pi**2, (16, 32)),
    ],
    ids=["hostile disc", "hostile ball", "closed disc", "ball by symmetry"],
)
@pytest.mark.sampled(12)
def test_the_slowest_decay_converges_at_second_order(domain, walls, start, exact, cells):
    errors = [abs(decay_rate({**domain, "cells": count}, walls, start) - exact) for count in cells]
    assert (orders(errors) / np.log2(cells[1] / cells[0])).min() > 1.8


@pytest.mark.parametrize("pixels", [False, True])
def test_a_flux_through_an_edge_brings_in_what_it_says(pixels):
    case = rdsim.Case(
        equations={"u": "laplace(u)"},
        domain={**DISC, "mask": "radius() < 0.8", "cells": [60, 50]},
        boundary={"u": {"edge": {"flux": "-x^2"}}},
        initial={"u": 1},
    )
    case = case.changed({"domain.mask": case.mask}) if pixels else case
    inflow = (rate(case, initial_state(case))[0] * case.domain.cut.volume).sum() * 4 / 3000
    assert inflow == pytest.approx(np.pi * 0.8**3, rel=0.03 if pixels else 2e-3)


def test_derivatives_in_a_cylinder():
    """For u = x² + y, and in the last species the mass of a point on the axis."""
    equations = {
        "u": "laplace(u)",
        "a": "dx(dx(u))",
        "b": "dx(x*u) - div([x*u, 0]) + u",
        "c": "integral(u)",
        "d": "integral(point(0, 0.4))",
    }
    case = rdsim.Case(
        equations=equations,
        domain={"x": [0, 2], "y": [0, 1], "cells": [80, 10], "symmetry": "cylindrical"},
        initial={**dict.fromkeys(equations, 0), "u": "x^2 + y"},
    )
    found = rate(case, initial_state(case))[:, :-1, 1:-1]
    np.testing.assert_allclose(
        found, np.broadcast_to(np.reshape([4, 2, 0, 10 * np.pi, 1], (5, 1, 1)), found.shape), atol=4e-3
    )


def test_a_growing_domain_carries_and_dilutes(tmp_path):
    """In material coordinates the diffusivity falls as exp(−2rt)."""
    case = {
        "equations": {"u": "laplace(u)"},
        "domain": {"x": [0, "pi*exp(t/2)"], "cells": 64},
        "initial": {"u": "1 + cos(x)"},
        "time": {"end": 1, "frames": 2},
    }
    result = rdsim.run(case)
    np.testing.assert_allclose(
        last(result)[0], np.exp(-0.5) * (1 + np.exp(np.exp(-1) - 1) * np.cos(result.x)), atol=3e-4
    )
    np.testing.assert_allclose(result.x_position[-1], result.x * np.exp(0.5))
    with open(rdsim.export(result, tmp_path / "run.csv")) as file:
        assert float(list(csv.DictReader(file))[-1]["x"]) == result.x_position[-1, -1]
    assert rdsim.plot(result).axes[0].get_xlim() == pytest.approx((0, np.pi * np.exp(0.5)))


@pytest.fixture
def raster(tmp_path):
    """Heights in tenths of a metre, with a lake of missing values, on 30 m pixels from the north down."""
    import rasterio

    heights = np.arange(24, dtype=np.int16).reshape(4, 6) - 3
    heights[1, 2] = -999
    layout = {"width": 6, "height": 4, "count": 1, "dtype": "int16", "nodata": -999, "crs": "EPSG:32633"}
    with rasterio.open(
        path := tmp_path / "land.tif",
        "w",
        transform=rasterio.Affine(30, 0, 5000, 0, -30, 920),
        compress="lzw",
        **layout,
    ) as file:
        file.write(heights[None])
        file.scales = [0.1]
    return str(path), np.where(heights == -999, np.nan, heights / 10)[::-1].T


def test_maps_and_masks_from_geotiff(raster):
    path, heights = raster
    keys = {
        "equations": {"u": "h"},
        "parameters": {"h": path},
        "domain": {"x": [0, 1], "y": [0, 1], "cells": [6, 4], "mask": path},
    }
    case = rdsim.Case(**keys)
    assert (case.mask == (np.nan_to_num(heights) != 0)).all()
    np.testing.assert_allclose(case.maps["h"][case.mask], heights[case.mask])
    part = {"x": [5090, 5180], "y": [800, 860], "cells": [3, 2]}
    cropped = {**keys, "parameters": {"h": {"file": path, "crop": True}}}
    np.testing.assert_allclose(rdsim.Case(**{**cropped, "domain": part}).maps["h"], heights[3:, :2])
    with pytest.raises(rdsim.InputError, match=r"reaches beyond.*covers x = \[5000, 5180\]"):
        rdsim.Case(**{**cropped, "domain": {**part, "x": [0, 1]}})
    with pytest.raises(rdsim.InputError, match="not finite"):
        rdsim.Case(**{**keys, "domain": {"x": [0, 1], "y": [0, 1], "cells": [6, 4]}})


def test_without_rasterio_a_geotiff_is_a_picture_and_says_so(raster, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.warns(rdsim.RdsimWarning, match="read as a picture.*geo extra"):
        rdsim.Case(
            equations={"u": "h"},
            parameters={"h": raster[0]},
            domain={"x": [0, 1], "y": [0, 1], "cells": [6, 4]},
        )


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_the_refuge_model_tends_to_its_limit():
    study = rdsim.limit("refuge", [1e-3, 1e-4, 1e-5])
    assert (study.error_order, study.residual_order) == pytest.approx((1, 0.5), abs=0.005)
