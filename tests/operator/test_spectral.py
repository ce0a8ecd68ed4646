import numpy as np
import pytest

import rdsim
from tests.support import rate


def test_derivatives_in_three_dimensions():
    case = {
        "equations": {"u": "laplace(u) + div((2 + cos(x))*grad(u))"},
        "domain": {"x": [0, "pi"], "y": [0, "2*pi"], "z": [0, 1], "cells": [9, 8, 50], "periodic": ["y"]},
    }
    x, y, z = rdsim.load_case(case).domain.centres({})
    u = np.cos(2 * x) * np.sin(y + 1) * np.cos(np.pi * z)
    expected = -(5 + np.pi**2) * (3 + np.cos(x)) * u + 2 * np.sin(x) * np.sin(2 * x) * np.sin(y + 1) * np.cos(
        np.pi * z
    )
    np.testing.assert_allclose(rate(case, u[None], space="spectral")[0], expected, atol=1e-9)


def test_the_alternating_mode_diffuses():
    case = {
        "equations": {"u": "div((1 + 0*u)*grad(u))"},
        "domain": {"x": [0, "2*pi"], "cells": 8, "periodic": True},
    }
    zigzag = (-1.0) ** np.arange(8)[None]
    np.testing.assert_allclose(rate(case, zigzag, space="spectral"), -16 * zigzag, atol=1e-12)


def test_dealiasing_drops_what_would_fold_back():
    case = {"equations": {"u": "u^2"}, "domain": {"x": [0, "pi"], "cells": 8}}
    u = np.cos(6 * rdsim.load_case(case).domain.centres({})[0])[None]
    np.testing.assert_allclose(rate(case, u, space="spectral", dealias=True), 0.5, atol=1e-13)
    assert np.ptp(rate(case, u, space="spectral")) > 0.5


def test_a_coarse_grid_gets_a_warning():
    overrides = {
        "solver.space": "spectral",
        "domain.cells": 24,
        "time.end": 0.01,
        "time.frames": 2,
        "densities": [],
    }
    with pytest.warns(rdsim.RdsimWarning, match="too coarse for u"):
        rdsim.run("fisher-kpp", overrides=overrides)


@pytest.mark.parametrize(
    ("overrides", "alternative"),
    [
        ({"domain.mask": "x > 1"}, "finite-volume"),
        ({"boundary.u.x_min": {"value": 1}}, "finite-volume"),
        ({"network.edges": [[0, 1]], "initial.u": 1}, "finite-volume"),
        ({"solver.backend": "native"}, "finite-volume"),
        ({"solver.method": "stiff", "solver.dealias": True}, "imex"),
        ({"solver.space": "finite-volume", "solver.method": "imex"}, "rkc"),
        ({"solver.space": "finite-volume", "solver.dealias": True}, "spectral"),
    ],
    ids=str,
)
def test_what_cannot_work_names_the_alternative(overrides, alternative):
    with pytest.raises(rdsim.InputError, match=alternative):
        rdsim.run("fisher-kpp", overrides={"solver.space": "spectral", **overrides})


@pytest.mark.slow
@pytest.mark.parametrize("solver", [{"method": "stiff"}, {"dealias": True}], ids=str)
def test_transforms_in_c_give_the_run_that_xla_gives(solver):
    case = {
        "equations": {"u": "div(grad(u) - u*grad(v))", "v": "laplace(v) + u - v"},
        "domain": {"x": [0, "2*pi"], "y": [0, "pi"], "cells": [50, 54], "periodic": ["x"]},
        "initial": {"u": "2 + sin(x)*cos(y)", "v": "2 + cos(2*y)"},
        "time": {"end": 0.5, "frames": 2},
        "solver": {"space": "spectral", **solver},
    }
    found, expected = (rdsim.run(case, overrides={"solver.backend": backend}) for backend in ("auto", "xla"))
    np.testing.assert_allclose(found.u, expected.u, rtol=1e-6)
