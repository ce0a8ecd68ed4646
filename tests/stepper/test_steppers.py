import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rdsim
from rdsim._problem.case.schema import Method
from rdsim._solve.adjoint.pullback import repeat_step
from rdsim._solve.initial import initial_state
from rdsim._solve.operator import build_operator
from rdsim._solve.stepper import METHODS
from rdsim._solve.stepper.base import Step
from rdsim._solve.stepper.schemes import third_order
from rdsim_kernels.ir.stages import RateStages
from scripts import derive_rkc3
from tests.support import last, orders


def manufactured(dimension, method):
    """Cross-diffusion on a grid, forced so that `exact` solves the discrete equations exactly."""
    axes, cells = "xyz"[:dimension], [5, 4, 3][:dimension]
    case = rdsim.Case(
        equations={"u": "laplace(0.2*u*(1 + v)) + u*(1 - v)", "v": "div(0.1*v*grad(u) + 0.2*grad(v)) - u*v"},
        domain={**{axis: [0, 6] for axis in axes}, "cells": cells},
        solver={"space": "spectral" if method in ("imex", "etdrk4") else "finite-volume"},
    )
    phase = np.random.default_rng(0).uniform(0, 6, (2, *cells))
    system = build_operator(case).bind({}, float)

    def exact(t):
        return 1 + 0.4 * jnp.sin(phase + t)

    def forcing(t):
        return 0.4 * jnp.cos(phase + t) - reaction(exact(t), t) - system.transport(exact(t), t)

    unforced = build_operator(case).bind({}, float)
    rate, reaction = unforced.rate, unforced.reaction
    system.kernel = RateStages(lambda u, t: rate(u, t) + forcing(t))
    system.reaction = lambda u, t: reaction(u, t) + forcing(t)
    system.rate = lambda u, t: rate(u, t) + forcing(t)
    return system, exact


@pytest.mark.slow
@pytest.mark.parametrize(("method", "dimension"), [*((name, 1) for name in METHODS), ("rkc", 2), ("rkc3", 3)])
def test_every_stepper_has_its_declared_order(x64, method, dimension):
    system, exact = manufactured(dimension, method)

    @jax.jit
    def error(count):
        h = 1 / count

        def step(i, u):  # The radius fixes the stage count.
            return repeat_step(method, system, u, Step(i * h, h, 50 / h))

        return jnp.abs(jax.lax.fori_loop(0, count, step, exact(0.0)) - exact(1.0)).max()

    assert orders([error(32), error(64)]) == pytest.approx(METHODS[method].order, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("reach", [0.1, 5, 300, 2600])
def test_chebyshev_stages_are_stable_over_their_whole_reach(x64, reach):
    z = -np.linspace(0, reach, 5000)[None]
    stages = METHODS["rkc"].recurrence(
        jnp.ones((1, 64)), Step(jnp.array(0.0), jnp.array(1.0), jnp.array(reach))
    )
    growth = 1 + RateStages(lambda u, t: z * u).last_stages(jnp.ones_like(z), z, stages)[0]
    assert np.abs(growth).max() <= 1 and stages.length <= 2 + np.sqrt(reach / 0.65)


@pytest.mark.parametrize("counts", [range(4, 65), [65, 128, 301, 1024]])
def test_every_third_order_stage_count_is_stable_and_meets_the_order_conditions(x64, counts):
    stepper, like = METHODS["rkc3"], jnp.ones((1, counts[-1]))

    @jax.jit
    def one_step(reach):
        stages = stepper.recurrence(like, Step(jnp.array(0.0), jnp.array(1.0), reach))
        z = -reach * np.sin(np.linspace(0, np.pi / 2, 16 * counts[-1])) ** 2
        growth = 1 + RateStages(lambda u, t: z * u).last_stages(jnp.ones_like(z), z, stages)[0]
        # Each rate is one rooted tree: t, t²/2, t³/6 and t³/3.
        trees = RateStages(lambda u, t: jnp.array([1, u[0], u[1], u[0] ** 2, t**2]))
        return stages, z, growth, trees.last_stages(jnp.zeros(5), jnp.eye(5)[0], stages)[0]

    for count in counts:
        stages, z, growth, trees = jax.tree.map(
            np.asarray, one_step(stepper.stability_interval(count) * (1 - 1e-9))
        )
        assert stages.length == count and 0 < stages.rows[:, 0].min() < stages.rows[:, 0].max() <= 1
        assert np.abs(growth).max() <= 1 and np.abs(growth[z < -2]).max() < 0.77
        np.testing.assert_allclose(trees, [1, 1 / 2, 1 / 6, 1 / 3, 1 / 3], rtol=1e-10)


@pytest.mark.slow
def test_long_steps_keep_up_with_a_growing_radius():
    """A stale bound would let round-off grow to the tolerance, which shows as a loss of symmetry."""
    case = {
        "equations": {"u": "laplace(a*u) + cos(x) - u", "a": "0.05*a"},
        "domain": {"x": [0, "2*pi"], "cells": 128},
        "initial": {"u": "0.5*cos(x)", "a": 1},
        "time": {"end": 20, "frames": 2},
    }
    result = rdsim.run(case)
    assert result.attrs["statistics"]["method"] == "rkc3" and result.attrs["statistics"]["rejected"] == 0
    np.testing.assert_allclose(result.u[-1], result.u[-1, ::-1], atol=1e-13, rtol=0)


FAST = {"model": "searching-handling", "domain": {"cells": 16}, "time": {"end": 1, "frames": 2}}


@pytest.mark.slow
@pytest.mark.parametrize("space", ["finite-volume", "spectral"])
def test_the_stiff_method_keeps_its_order_in_the_limit(space):
    limit = {
        **FAST,
        "model": "searching-handling-limit",
        "solver": {"space": space, "method": "rk45", "rtol": 1e-12},
    }
    n, p = initial_state(rdsim.load_case(limit))
    b = 1 + n + p / 2
    h = 2 * n * p / (b + np.sqrt(b**2 - 2 * n * p))
    expected, errors = last(rdsim.run(limit)), []
    for dt in (1 / 16, 1 / 32):
        solver = {"space": space, "method": "stiff", "dt": dt}
        found = last(
            rdsim.run({**FAST, "initial": {"ps": p - h, "ph": h}, "solver": solver}, overrides={"eps": 1e-8})
        )
        errors.append(np.abs([found[0], found[1] + found[2]] - expected).max())
    assert orders(errors) == pytest.approx(3, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("space", ["finite-volume", "spectral"])
def test_auto_turns_stiff_and_small_eps_costs_no_more(space):
    runs = [rdsim.run({**FAST, "solver": {"space": space}}, overrides={"eps": eps}) for eps in (1e-6, 1e-10)]
    costs = [run.attrs["statistics"] for run in runs]
    assert [cost["method"] for cost in costs] == ["stiff"] * 2
    assert costs[1]["evaluations"] < 1.5 * costs[0]["evaluations"] < 10_000
    np.testing.assert_allclose(*map(last, runs), rtol=1e-3)


@pytest.mark.slow
def test_auto_does_not_switch_to_a_method_that_cannot_fit(monkeypatch):
    monkeypatch.setattr(
        "rdsim._solve.integrator.integrator.device_memory", lambda device: 20 * 3 * 16 * 8
    )  # 20 states
    with pytest.warns(rdsim.RdsimWarning, match='"stiff" would be quicker, but it needs') as said:
        result = rdsim.run(FAST, overrides={"eps": 1e-5})
    assert len(said) == 1 and result.attrs["statistics"]["method"] != "stiff"
    expected = rdsim.run(FAST, overrides={"eps": 1e-5, "solver.method": "stiff"})
    np.testing.assert_allclose(last(result), last(expected), rtol=1e-3)


@pytest.mark.slow
def test_robertson_kinetics_agree_with_scipy():
    equations = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    case = {"equations": equations, "initial": {"a": 1, "b": 0, "c": 0}, "time": {"end": 1e4, "frames": 2}}
    result = rdsim.run({**case, "solver": {"rtol": 1e-7, "atol": 1e-13}})

    def derivative(_, y):
        decay, pairing = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-decay, decay - pairing, pairing]

    expected = solve_ivp(derivative, (0, 1e4), [1, 0, 0], "Radau", rtol=1e-10, atol=1e-16).y[:, -1]
    np.testing.assert_allclose(last(result), expected, rtol=1e-5)
    assert result.attrs["statistics"]["steps"] < 5000


@pytest.mark.slow
def test_imex_steps_are_not_bound_by_the_grid():
    case = {
        "equations": {"u": "laplace((0.1 + 2*v)*u)", "v": "laplace((0.2 + u)*v) + u - v"},
        "initial": {"u": "1 + 0.8*cos(x)", "v": "1 + 0.7*cos(2*x)"},
        "time": {"end": 1, "frames": 2},
        "solver": {"space": "spectral", "rtol": 1e-5},
    }
    coarse, fine = (
        rdsim.run({**case, "domain": {"x": [0, "pi"], "cells": cells}}) for cells in (45, 45 * 27)
    )
    assert fine.attrs["statistics"]["method"] == "imex"
    assert fine.attrs["statistics"]["steps"] < 1.2 * coarse.attrs["statistics"]["steps"]
    np.testing.assert_allclose(last(fine)[:, 13::27], last(coarse), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("space", "method"), [("finite-volume", "rk45"), ("spectral", "etdrk4")])
def test_diffusion_with_complex_eigenvalues(space, method):
    result = rdsim.run(
        {
            "equations": {"a": "laplace(0.1*a - b)", "b": "laplace(a + 0.1*b)"},
            "densities": [],
            "domain": {"x": [0, "pi"], "cells": 40},
            "initial": {"a": "1 + cos(2*x)", "b": 0},
            "time": {"end": 1, "frames": 2},
            "solver": {"space": space, "rtol": 1e-8},
        }
    )
    squared = 4 if space == "spectral" else (2 * np.sin(np.pi / 40) * 40 / np.pi) ** 2
    expected = 1 + np.exp(-squared * (0.1 + 1j)) * np.cos(2 * result.x)
    np.testing.assert_allclose(result.a[-1] + 1j * result.b[-1], expected, atol=1e-6)
    assert result.attrs["statistics"]["method"] == method


@pytest.mark.slow
def test_auto_notices_pure_drift():
    case = {"equations": {"u": "-dx(u)"}, "domain": {"x": [0, "2*pi"], "cells": 400, "periodic": True}}
    result = rdsim.run({**case, "initial": {"u": "2 + sin(x)"}, "time": {"end": 20, "frames": 2}})
    speed = np.sin(2 * np.pi / 400) / (2 * np.pi / 400)
    np.testing.assert_allclose(result.u[-1], 2 + np.sin(result.x - 20 * speed), atol=1e-3)
    assert result.attrs["statistics"]["method"] == "rk45"


@pytest.mark.slow
def test_auto_follows_an_explosion_that_makes_diffusion_ever_faster():
    result = rdsim.run(
        "gurney-nisbet", overrides={"L": 1, "domain.cells": 40, "time.end": 50, "time.frames": 6}
    )
    growth = np.log(result.u[-1].sum() / result.u[-2].sum()) / 10
    assert (
        float(growth) == pytest.approx(1 - 1.75 / 3, rel=1e-2)
        and result.attrs["statistics"]["method"] == "stiff"
    )


def test_the_stiff_method_does_not_damp_a_tiny_invader():
    case = {"equations": {"a": "1e6*(1 - a)", "b": "a*b*(1 - b)"}, "initial": {"a": 1, "b": 1e-30}}
    result = rdsim.run(
        {**case, "time": {"end": 1000, "frames": 2}, "solver": {"method": "stiff", "atol": 1e-8}}
    )
    assert float(result.b[-1]) == pytest.approx(1)


def test_the_weights_of_rkc3_solve_their_linear_programme():
    terms, best = derive_rkc3.derive()
    np.testing.assert_allclose(terms[0], third_order._HIGH_TERMS[0], atol=3e-3)
    for stages in (4, 5, 7, 19, 64, 200):
        constant, matrix = derive_rkc3.growth_factors(stages, samples_per_stage=40)
        assert np.abs(constant + matrix @ third_order._HIGH_TERMS.ravel()).max() < best + 2e-3 < 0.77


def test_every_scheme_can_be_named_in_a_case():
    assert {"auto", *METHODS} == set(typing.get_args(Method))
