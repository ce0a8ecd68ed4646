"""Nothing in space falls between the cells unnoticed."""

import jax.numpy as jnp
import numpy as np
import pytest

import rdsim
from rdsim import InputError, RdsimWarning
from rdsim._solve.initial import initial_state
from rdsim._solve.integrator.sampling import check_inputs

NARROW = {
    "equations": {"u": "laplace(u) + 500/d*(abs(x) < d/2)"},
    "parameters": {"d": 1e-5},
    "domain": {"x": [-1.005e-3, 1.005e-3]},
    "initial": {"u": 0},
    "time": {"end": 1e-4, "frames": 3},
    "boundary": {"u": {"x_max": {"value": 0}}},
}
SQUARE = {"x": [0, 10], "y": [0, 8], "cells": [50, 40]}


def warnings_of(**keys):
    case = {"equations": {"u": "laplace(u)"}, "domain": {"x": [0, 10], "cells": 50}, "initial": {"u": 1}}
    return list(check_inputs(rdsim.load_case({**case, **keys})))


@pytest.mark.slow
@pytest.mark.parametrize(("cells", "sampled"), [(256, "785.2"), (200, "0")])
def test_a_source_narrower_than_a_cell(cells, sampled):
    with pytest.warns(
        RdsimWarning, match=rf"equations\.u: .* total of {sampled}, and its true total is (500|499\.9)"
    ):
        rdsim.run(NARROW, overrides={"domain.cells": cells})


@pytest.mark.slow
@pytest.mark.parametrize("cells", [128, 201])
@pytest.mark.sampled(2)
def test_a_point_source_is_right_on_any_grid(cells):
    result = rdsim.run(
        NARROW, overrides={"domain.cells": cells, "equations.u": "laplace(u) + 500*point(0*d)"}
    )
    assert float(result.u[-1, 0]) == pytest.approx(0.5025, rel=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": {"u": "exp(-((x - 3.03)/1e-4)^2)"}},
        {"initial": {"u": "(abs(x - 3) < 0.01)*(1 + 0.1*noise())"}},
        {"initial": {"u": "cos(10*pi*x)"}},
        {"equations": {"u": "div((1 - 0.999*(abs(x - 5) < 0.01))*grad(u))"}},
        {"equations": {"u": "laplace(u) + (2 < t < 3)*(abs(x - 5) < 0.01) - u"}},
        {"equations": {"u": "laplace(u) - u*exp(-((x - 1 - t/2)/0.01)^2)"}},
        {"equations": {"u": "laplace(u) + (hypot(x - 5, y - 4) < 0.05)"}, "domain": SQUARE},
        {"boundary": {"u": {"x_max": {"flux": "-x*(abs(y - 4) < 0.03)"}}}, "domain": SQUARE},
        {"events": [{"at": 1, "set": {"u": "u + (abs(x - 5) < 0.01)"}}]},
        {
            "equations": {},
            "model": rdsim.Model(["u"], reaction=lambda u, p, x, t: u * (jnp.abs(x[0] - 5) < 0.01)),
        },
    ],
    ids=lambda keys: str(keys)[:70],
)
def test_what_the_cells_miss_is_reported(keys):
    (message,) = warnings_of(**keys)
    assert "is not resolved by the grid" in message and "true total" in message


@pytest.mark.parametrize(
    "keys",
    [
        {"initial": {"u": "x < 3.07"}},
        {"initial": {"u": "exp(-((x - 3.03)/0.3)^2) + 0.5*(1 - erf(x - 1))"}},
        {"initial": {"u": "hypot(x - 5, y - 4) < 1.5"}, "domain": SQUARE},
        {"equations": {"u": "div(where(x < 5, 1, 0.01)*grad(u)) + u*max(0, 1 - abs(x - 5.03)/2)"}},
        {"equations": {"u": "laplace(u) + point(3.33) + 1/(1 + x^2) + sqrt(x)"}},
        {"equations": {"u": "laplace(u) + (abs(x - 9) < 0.01)"}, "domain": {**SQUARE, "mask": "x < 8"}},
    ],
    ids=lambda keys: str(keys)[:70],
)
def test_what_the_cells_resolve_is_not(keys):
    assert warnings_of(**keys) == []


def test_a_map_that_is_finer_than_the_grid(tmp_path):
    np.save(tmp_path / "source.npy", np.arange(1000) == 333)
    with pytest.warns(RdsimWarning, match=r"Its mean is 0\.001, and that of the values at the cells is 0"):
        warnings_of(
            equations={"u": "s"},
            parameters={"s": {"file": str(tmp_path / "source.npy"), "resample": "nearest"}},
        )


@pytest.mark.parametrize("place", [(3.33, 2.71), (0, 8), (9.97, 0.01)])
@pytest.mark.parametrize("periodic", [False, True])
def test_a_point_has_unit_mass_and_stays_in_its_place(place, periodic):
    domain = {**SQUARE, "x": [0, "L"], "periodic": periodic}
    case = rdsim.Case(
        equations={"u": "0"}, parameters={"L": 10}, domain=domain, initial={"u": f"point{place}"}
    )
    mass = initial_state(case)[0] * 0.04
    assert mass.sum() == pytest.approx(1, rel=1e-12) and mass.min() >= 0
    if place[0] == 3.33:
        assert [np.sum(mass * along) for along in case.domain.centres(case.parameters)] == pytest.approx(
            place
        )


def test_a_point_on_a_network_or_out_of_place():
    case = rdsim.Case(equations={"u": "0"}, network={"edges": [[0, 1], [1, 2]]}, initial={"u": "point(2)"})
    assert initial_state(case).tolist() == [[0, 0, 1]]
    assert "puts a mass of 0 into the habitat" in warnings_of(initial={"u": "point(12)"})[0]
    with pytest.raises(InputError, match="Give a value for each of: x"):
        warnings_of(initial={"u": "point(1, 2)"})
    assert warnings_of(equations={"u": "point*u"}, parameters={"point": 2}) == []


@pytest.mark.slow
def test_a_boundary_that_touches_no_cell():
    case = {
        "equations": {"u": "laplace(u)"},
        "domain": {"x": [-5, 5], "y": [-5, 5], "cells": 24, "mask": "radius() < 4"},
        "boundary": {"u": {"all": {"value": 0}}},
        "initial": {"u": 1},
    }
    with pytest.warns(RdsimWarning, match=r"boundary\.u\.all: this condition touches no cell"):
        rdsim.run({**case, "time": {"end": 20, "frames": 3}})
    assert warnings_of(**{**case, "domain": {**case["domain"], "mask": "radius() < 4 or x > 0"}}) == []


@pytest.mark.slow
@pytest.mark.parametrize(("model", "cells"), [("schnakenberg", 24), ("bd-classic", 100)])
def test_a_pattern_that_outgrows_the_grid(model, cells):
    with pytest.warns(RdsimWarning, match="too coarse .* about one cell wide"):
        rdsim.run({"model": model, "domain": {"x": [0, 80], "cells": cells}})


@pytest.mark.slow
def test_a_front_that_the_grid_holds_back():
    case = {"equations": {"u": "0.01*laplace(u) + u*(1 - u)*(u - 0.4)"}, "initial": {"u": "x < 20"}}
    with pytest.warns(RdsimWarning, match="too coarse"):
        rdsim.run({**case, "domain": {"x": [0, 100], "cells": 100}, "time": {"end": 300}})
