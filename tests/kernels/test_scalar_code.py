"""Small functions run as tapes or as C, and must give what JAX gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from rdsim_kernels.cpu import HostFunction, ScalarProgram

SHARED, POINTS = np.array([0.7, -1.3]), np.linspace(0.1, 3, 3 * 77).reshape(3, 77)


def kinetics(p, u):
    return jnp.stack(
        [p[0] * u[0] ** 2.5 / (1 + u[1]), jnp.where(u[2] > 2.5, jnp.tanh(p[1] * u[0]), jnp.exp(-u[1]))]
    )


@pytest.mark.parametrize(
    "function",
    [kinetics, jax.jacfwd(kinetics, 1), lambda p, u: jax.scipy.special.gammaln(u) * p[0]],
    ids=["values", "derivatives", "no C form"],
)
def test_a_tape_agrees_with_jax(x64, request, function):
    on_host = HostFunction(function, (2, 3), request.node.nodeid)
    expected = np.asarray(jax.vmap(function, (None, 1), -1)(SHARED, POINTS))
    np.testing.assert_allclose(on_host(SHARED, POINTS), expected, rtol=1e-12)
    np.testing.assert_allclose(on_host(SHARED, POINTS[:, 5].copy()), expected[..., 5], rtol=1e-12)


def test_each_point_takes_its_own_branches_and_turns(x64, request):
    def halvings(p, u):
        def turn(carry):
            x, y, count = carry
            return y, lax.cond(count < 3, lambda: x / 2, lambda: x * p[0]), count + 1

        x, y, count = lax.while_loop(lambda carry: carry[0] > 0.05, turn, (u[0], u[1], 0))
        return jnp.stack([x, y, count + lax.fori_loop(0, 3, lambda _, total: total * u[2] + 1, 0.0)])

    found = ScalarProgram(halvings, (2, 3), request.node.nodeid)(SHARED, POINTS.T)
    np.testing.assert_allclose(found, jax.vmap(halvings, (None, 1))(SHARED, POINTS), rtol=1e-13)
