import jax.numpy as jnp
import numpy as np
import pytest

import rdsim
from tests.support import rate

DOMAIN = {"x": [0, 2], "y": [-1, 0.5], "cells": [7, 5], "periodic": ["y"]}
STATE = np.random.default_rng(0).uniform(0.5, 1.5, (2, 7, 5))


def typed(u, v="0", **parameters):
    return rdsim.Case(equations={"u": u, "v": v}, parameters=parameters, domain=DOMAIN)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("2*laplace(u) - laplace(u*v)/4", "laplace(2*u - u*v/4)"),
        ("3*Δu + ∇·(v*∇u) − ∇²(v²)", "laplace(3*u - v^2) + div(v*grad(u))"),
        ("-(1 + t)*(div(u*grad(v)) - u)", "div(-(1 + t)*u*grad(v)) + (1 + t)*u"),
        ("div(u*grad(x + 2*y))", "dx(u) + div(u*[0, 2])"),
        ("div(u*grad(3*(v + y)))", "div(3*u*grad(v)) + 3*dy(u)"),
    ],
)
def test_ways_to_write_one_model(one, other):
    np.testing.assert_allclose(rate(typed(one), STATE, 0.3), rate(typed(other), STATE, 0.3), atol=1e-11)


def test_the_two_kinds_of_diffusion_differ_by_a_drift():
    walk, fick = rate(typed("laplace(v*u)"), STATE), rate(typed("div(v*grad(u))"), STATE)
    np.testing.assert_allclose(walk - fick, rate(typed("div(u*grad(v))"), STATE), atol=1e-11)
    assert np.abs(walk - fick).max() > 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("grad(u)", "is a vector"),
        ("div(u)", "takes a vector"),
        ("div(grad(u) + u)", "scalar is added to a vector"),
        ("div(grad(u)*grad(v))", "takes a vector"),
        ("exp(grad(u))", "is a vector"),
        ("div(u*[1, 2, 3])", "domain is 2D"),
        ("z*u", "no such coordinate"),
        ("noise()", r"only be used in \[initial\]"),
    ],
)
def test_what_is_not_of_the_form_is_refused(text, cause):
    with pytest.raises(rdsim.InputError, match=f"equations.u: .*{cause}"):
        typed(text)


CODED = rdsim.Model(
    ["u", "v"],
    reaction=lambda u, p, x, t: (
        jnp.array([[p["a"], -1], [t, x[0]]]) @ u + jnp.zeros(2).at[1].set(jnp.sum(u**2))
    ),
    potential=lambda u, p: [u[0] * jnp.exp(-u[1]), 0],
    diffusion=lambda u, p: [[u[1], p["b"] * u[0]], [0, 1]],
    drift=lambda u, p: [[u[0], 0], [0, jnp.where(u[1] > 1, u[1], 1)]],
)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["xla", "native"])
def test_functions_and_text_give_one_model(backend):
    parameters = {"a": 0.7, "b": "a*x"}
    text = typed(
        "laplace(u*exp(-v)) + div(v*grad(u) + b*u*grad(v)) - dx(u) + a*u - v",
        "laplace(v) - dy(max(v, 1)) + t*u + x*v + u^2 + v^2",
        **parameters,
    )
    coded = rdsim.Case(model=CODED, parameters=parameters, domain=DOMAIN)
    np.testing.assert_allclose(rate(coded, STATE, 0.3, backend=backend), rate(text, STATE, 0.3), atol=1e-11)


def test_mistakes_in_functions():
    with pytest.raises(rdsim.InputError, match="parameter 'a' has no value"):
        rdsim.Case(model=CODED, domain=DOMAIN)
    with pytest.raises(rdsim.InputError, match=r"returns shape \(3,\)"):
        rdsim.Case(model=rdsim.Model(["u", "v"], reaction=lambda u, p: jnp.ones(3)))


def test_the_diffusion_matrix_comes_from_autodiff(x64):
    case = rdsim.load_case("bd-cross")
    matrix = case.model.diffusion_matrix(jnp.array([28.0624847487, 15.0781059358]), case.parameters)
    np.testing.assert_allclose(matrix, [[0.01, 0], [-0.065512, 0.652410]], atol=1e-6)


def test_declared_names_shadow_built_in_ones():
    case = rdsim.Case(
        equations={"x": "pi*y", "y": "sin - gamma*x"}, parameters={"pi": 2, "sin": 3, "gamma": 4}
    )
    assert rate(case, [1.0, 5.0]).tolist() == [10, -1]
    with pytest.raises(rdsim.InputError, match="'x' is built in"):
        rdsim.Case(equations={"x": "-x"}, domain={"x": [0, 1]})


def test_a_coded_species_is_spelled_like_a_typed_one():
    model = rdsim.Model(["u₁"], reaction=lambda u, p: -u)
    assert rdsim.Case(model=model, initial={"u₁": 1}).species == rdsim.Case(equations={"u₁": "-u₁"}).species
