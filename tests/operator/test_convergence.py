"""Orders in space, against manufactured and exact solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsim
from rdsim._solve.initial import initial_state
from tests.support import last, orders

LENGTHS, PERIODIC = [1.0, 2.0, 1.5], [False, True, False]


def exact(x, t):
    wave = jnp.cos(jnp.pi * x[0])
    for axis in range(1, len(x)):
        wave *= jnp.cos((1 + PERIODIC[axis]) * jnp.pi * x[axis] / LENGTHS[axis] + PERIODIC[axis])
    return jnp.stack([1 + 0.3 * wave * jnp.cos(t), 1 + 0.2 * wave**2 * jnp.exp(-t)])


def potential(u, p):
    return jnp.stack([0.1 * u[0] * (1 + u[1]), 0 * u[1]])


def diffusion(u, p, x, t):
    return jnp.array([[0.0, 0.05 * u[0]], [0.02 * u[1], 0.1 * u[1] * (2 + t + jnp.cos(jnp.pi * x[0]))]])


def reaction(u, p, x, t):
    """Whatever makes `exact` a solution, by differentiating it."""

    def flux(x):
        gradient = jax.jacfwd(exact)(x, t)
        return jax.jacfwd(lambda x: potential(exact(x, t), p))(x) + diffusion(exact(x, t), p, x, t) @ gradient

    slopes = jax.jacfwd(flux)(x)
    return jax.jacfwd(exact, 1)(x, t) - sum(slopes[:, i, i] for i in range(len(x))) + (exact(x, t) - u) * u


MODEL = rdsim.Model(["u", "v"], reaction=reaction, potential=potential, diffusion=diffusion)


def error(cells, **solver):
    axes = "xyz"[: len(cells)]
    centres = [(np.arange(n) + 0.5) * length / n for n, length in zip(cells, LENGTHS, strict=False)]
    with jax.enable_x64():
        start, end = (np.asarray(exact(np.meshgrid(*centres, indexing="ij"), t)) for t in (0.0, 0.25))
    result = rdsim.run(
        {
            "model": MODEL,
            "domain": {
                **{a: [0, n] for a, n in zip(axes, LENGTHS, strict=False)},
                "cells": cells,
                "periodic": list(axes[1:2]),
            },
            "initial": dict(zip("uv", start, strict=True)),
            "time": {"end": 0.25, "frames": 2},
            "solver": {"method": "rkc", "rtol": 1e-8, **solver},
        }
    )
    return np.sqrt(np.mean((last(result) - end) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("cells", [[13], [12, 17], [9, 13, 8]], ids=str)
@pytest.mark.sampled(3)
def test_finite_volumes_are_second_order(cells):
    assert orders([error([n * k for n in cells]) for k in (1, 2)]) == pytest.approx(2, rel=0.05)


@pytest.mark.slow
def test_spectral_accuracy_with_mixed_axes():
    assert error([14, 25], space="spectral", method="rk45", rtol=1e-12) < 1e-10


SMOOTH = {
    "equations": {
        "u": "laplace((0.1 + 0.2*v)*u) + u*(1 - u)",
        "v": "div(0.1*(1 + u)*grad(v) - 0.1*v*grad(u)) - u*v",
    },
    "domain": {"x": [0, 2]},
    "initial": {"u": "1 + 0.5*cos(pi*x/2)", "v": "1/(2 + cos(pi*x))"},
    "time": {"end": 0.2, "frames": 2},
    "solver": {"rtol": 1e-12, "method": "rk45"},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid is too coarse")
@pytest.mark.exhaustive
def test_both_discretisations_converge_to_one_answer():
    def solve(cells, **solver):
        overrides = {"domain.cells": cells, **{f"solver.{key}": value for key, value in solver.items()}}
        return last(rdsim.run(SMOOTH, overrides=overrides))

    # Cell centres coincide when one count is an odd multiple of the other.
    reference = solve(144, space="spectral")
    assert np.abs(solve(16, space="spectral") - reference[:, 4::9]).max() > 1e-9
    assert np.abs(solve(48, space="spectral") - reference[:, 1::3]).max() < 1e-10
    assert np.abs(solve(48, space="spectral", dealias=True) - reference[:, 1::3]).max() < 1e-10
    coarse, fine = np.abs(solve(48) - reference[:, 1::3]).max(), np.abs(solve(144) - reference).max()
    assert np.log(coarse / fine) / np.log(3) == pytest.approx(2, rel=0.05)


def wall_errors(equations, solutions, boundary, counts, domain):
    """The largest error on each grid, against solutions typed in x, y and t."""
    errors = []
    for count in counts:
        case = rdsim.Case(
            equations=equations,
            definitions={f"{name}_exact": text for name, text in solutions.items()},
            domain={**domain, "cells": count},
            boundary=boundary,
            initial={name: f"{name}_exact" for name in solutions},
            time={"end": 1, "frames": 2},
            solver={"rtol": 1e-9, "method": "rkc"},
        )
        at_end = {f"initial.{name}": text.replace("*t", "*1") for name, text in solutions.items()}
        errors.append(np.abs(last(rdsim.run(case)) - initial_state(case.changed(at_end))).max())
    return errors


@pytest.mark.slow
def test_the_fisher_front_with_moving_wall_values():
    front, walls = {"u": "(1 + exp(x/sqrt(6) - 5*t/6))^-2"}, {"u": {"all": {"value": "u_exact"}}}
    errors = wall_errors({"u": "laplace(u) + u*(1 - u)"}, front, walls, [20, 40], {"x": [-3, 4]})
    assert orders(errors) == pytest.approx(2, rel=0.05)


@pytest.mark.slow
def test_every_kind_of_wall_under_cross_diffusion():
    # With u = exp(x + y/2 - t) and v = 2 + x², Δ(u v) = u (5v/4 + 4x + 2).
    equations = {"u": "laplace(u*v) - u_exact*(3 + 1.25*v_exact + 4*x)", "v": "div(v*grad(v)) - 4 - 6*x^2"}
    boundary = {
        "u": {
            "x_min": {"value": "u_exact"},
            "x_max": {"flux": "3*(u - u_exact) - u*(v + 2*x)"},
            "y_min": {"flux": "u_exact*v_exact/2"},
            "y_max": {"value": "u_exact"},
        },
        "v": {"x_max": {"value": "v_exact"}},
    }
    solutions = {"u": "exp(x + y/2 - 1*t)", "v": "2 + x^2"}
    errors = wall_errors(equations, solutions, boundary, [[12, 10], [24, 20]], {"x": [0, 1], "y": [0, 0.7]})
    assert orders(errors) == pytest.approx(2, rel=0.1)
