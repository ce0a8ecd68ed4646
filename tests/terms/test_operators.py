"""Rates against exact ones. No time is stepped, so these show each term's order in space alone."""

import jax
import numpy as np
import pytest
from scipy import integrate

import rdsim
from rdsim._solve.initial import initial_state
from rdsim._solve.integrator.extras import consistent
from tests.support import last, orders, rate

SIN, COS = "sin(x + 0.3)", "cos(x + 0.3)"
# Each has the term and its exact value, for u = 2 + sin(x + 0.3) cos 2y.
TERMS = [
    ("laplace(laplace(u))", f"25*{SIN}*cos(2*y)"),
    ("dx(dx(u)) + 3*dy(dy(u))", f"-13*{SIN}*cos(2*y)"),
    ("dx(dy(u))", f"-2*{COS}*sin(2*y)"),
    ("dx(dx(dx(u)))", f"-{COS}*cos(2*y)"),
    ("abs(grad(u))^2", f"({COS}*cos(2*y))^2 + (2*{SIN}*sin(2*y))^2"),
    ("cos(x)*laplace(u) + u*dx(u)", f"(-5*cos(x)*{SIN} + (2 + {SIN}*cos(2*y))*{COS})*cos(2*y)"),
    ("div([u*dx(u), 0])", f"({COS}*cos(2*y))^2 - (2 + {SIN}*cos(2*y))*{SIN}*cos(2*y)"),
    ("convolve(exp(-2*(x - 0.3)^2 - 2*y^2)*2/pi, u)", "2 + exp(-5/8)*sin(x)*cos(2*y)"),
    (
        "convolve(exp(-2*radius()^2)*2/pi, u) + integral(u) + mean(u^2)",
        f"2 + exp(-5/8)*{SIN}*cos(2*y) + 4*pi^2 + 4.25",
    ),
]


def errors_of_terms(cells, space):
    """Each term is the rate of a species of its own."""
    names = [f"a{index}" for index in range(len(TERMS))]
    case = rdsim.Case(
        equations={"u": "0", **{name: term for name, (term, _) in zip(names, TERMS, strict=True)}},
        domain={"x": [0, "2*pi"], "y": [0, "pi"], "cells": [cells, cells * 3 // 4], "periodic": True},
        initial={
            "u": f"2 + {SIN}*cos(2*y)",
            **{name: exact for name, (_, exact) in zip(names, TERMS, strict=True)},
        },
        solver={"space": space},
    )
    state = initial_state(case)
    return np.abs(rate(case, state) - state).max(axis=(1, 2))[1:]


@pytest.mark.parametrize(
    ("space", "order"), [("finite-volume", 2), pytest.param("fourth-order", 4, marks=pytest.mark.slow)]
)
def test_the_order_of_each_term(space, order):
    coarse, fine = (errors_of_terms(cells, space) for cells in (32, 64))
    exact = fine < 1e-8
    assert exact.sum() == (order > 2) * 2
    np.testing.assert_allclose(orders([coarse[~exact], fine[~exact]]), order, atol=0.1)


@pytest.mark.slow
def test_each_term_is_exact_on_a_spectral_grid():
    assert errors_of_terms(16, "spectral").max() < 1e-8


def test_a_kernel_sees_mirror_images_or_a_value_outside():
    case = rdsim.Case(
        equations={"u": "convolve(K, u)", "v": "convolve(K, u, 0.5)"},
        definitions={"K": "exp(-abs(x - 0.2))"},
        domain={"x": [0, 2], "cells": 50},
        initial={"u": "1 + x^2", "v": 0},
    )
    found, x = rate(case, initial_state(case))[:, 3], 0.14

    def total(field):
        return integrate.quad(
            lambda s: np.exp(-abs(x - s - 0.2)) * field(s),
            -30,
            30,
            points=[-0.06, *range(-28, 30, 2)],
            limit=200,
        )[0]

    expected = total(lambda s: 1 + ((s + 2) % 4 - 2) ** 2), total(lambda s: 1 + s**2 if 0 < s < 2 else 0.5)
    np.testing.assert_allclose(found, expected, rtol=5e-4)


def test_in_a_mask_a_uniform_state_stays_so():
    domain = {"x": [-1, 1], "y": [-1, 1], "cells": [14, 12], "mask": "radius() < 0.9"}
    case = rdsim.Case(
        equations={"u": "convolve((radius() < 0.5)*4/pi, u) + mean(u)"}, domain=domain, initial={"u": 3}
    )
    np.testing.assert_allclose(rate(case, initial_state(case))[0][case.mask], 6, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_round_off_does_not_ignite_the_land_ahead_of_a_dispersing_front():
    """The speed tends to the least of exp(λ²/2)/λ, which is √e."""
    case = {
        "equations": {"u": "convolve(exp(-x^2/2)/sqrt(2*pi), u) - u + u*(1 - u)"},
        "domain": {"x": [0, 200], "cells": 800},
        "initial": {"u": "x < 2"},
        "time": {"save": [60, 80]},
    }
    fronts = rdsim.run(case).u.sum("x").values / 4
    assert (fronts[2] - fronts[1]) / 20 == pytest.approx(np.sqrt(np.e), rel=0.02)


SQUARE, DISC = {"x": [0, 1], "y": [0, 1.3]}, {"x": [-1, 1.1], "y": [-1.05, 1], "mask": "radius() < 0.93"}
CONSTRAINTS = {
    "closed, with no level of its own": ("laplace(c) + pi^2*u", "cos(pi*x)", SQUARE, {}),
    "values on all walls": ("laplace(c)", "exp(x)*sin(y)", SQUARE, {"all": {"value": "exp(x)*sin(y)"}}),
    "nonlinear, with one value": (
        "div(c*grad(c)) - 1 - 3*x^2/2 - c^3 + u^3",
        "1 + x^2/2",
        {"x": [0, 1]},
        {"x_max": {"value": 1.5}},
    ),
    "a value on an edge": ("laplace(c)", "exp(x)*sin(y)", DISC, {"edge": {"value": "exp(x)*sin(y)"}}),
}


@pytest.mark.slow
@pytest.mark.parametrize(("constraint", "exact", "domain", "walls"), CONSTRAINTS.values(), ids=CONSTRAINTS)
@pytest.mark.sampled(2)
def test_constraints_are_solved_to_second_order(constraint, exact, domain, walls):
    errors = []
    for cells in (20, 80):
        case = rdsim.Case(
            equations={"u": "0"},
            constraints={"c": constraint},
            domain={**domain, "cells": cells},
            boundary={"c": walls},
            initial={"u": exact},
        )
        u, c = consistent(case, initial_state(case), 0)
        errors.append(np.sqrt(np.mean((c - u) ** 2, where=case.mask is None or case.mask)))
    assert orders(errors)[0] / 2 > 1.8


@pytest.mark.slow
def test_a_constraint_that_loses_its_solution_stops_the_run_there():
    case = {
        "equations": {"u": "-1"},
        "constraints": {"c": "c^2 - u"},
        "initial": {"u": 1},
        "time": {"end": 2, "frames": 8},
    }
    with pytest.raises(
        rdsim.ComputationError, match=r"constraints.c: no solution was found .*t = (1|0.9999)"
    ) as failure:
        rdsim.run(case)
    np.testing.assert_allclose(failure.value.result.c, np.sqrt(1 - failure.value.result.time), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "walls", "start", "decay"),
    [
        ({"x": [0, "pi"]}, {"all": {"value": 0}}, "sin(x)", 1),
        ({"x": [0, "pi"], "y": [0, "pi/2"]}, {}, "cos(x)*cos(2*y)", 25),
        ({"x": [0, "pi"], "y": [0, "pi"]}, {"x": {"value": 0}}, "sin(x)*cos(y)", 4),
    ],
    ids=["a simply supported line", "a closed box", "a box with values"],
)
@pytest.mark.sampled(2)
def test_fourth_order_steps_are_not_bound_by_the_grid(domain, walls, start, decay):
    case = {
        "equations": {"u": "-laplace(laplace(u))"},
        "domain": {**domain, "cells": 64},
        "boundary": {"u": walls},
        "initial": {"u": start},
        "time": {"end": 1 / decay, "frames": 2},
    }
    result = rdsim.run(case)
    np.testing.assert_allclose(last(result)[0], result.u[0] / np.e, atol=3e-4)
    assert result.attrs["statistics"]["steps"] < 100


def test_only_the_highest_derivatives_decide_whether_a_problem_is_ill_posed():
    from rdsim._solve.integrator.survey import survey

    def ill_posed(equation):
        case = rdsim.Case(equations={"u": equation}, domain={"x": [0, 9], "cells": 16}, initial={"u": 1})
        with jax.enable_x64():
            return bool(survey(case, initial_state(case)).ill_posed)

    equations = [
        "-laplace(u + laplace(u))",
        "laplace(u + laplace(u))",
        "-u*laplace(u)",
        "laplace(u) - div(u*grad(convolve(5*exp(-x^2), u)))",
    ]
    assert list(map(ill_posed, equations)) == [False, True, True, False]
