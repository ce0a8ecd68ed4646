import numpy as np
import pytest


@pytest.fixture(scope="session")
def expect():
    """Asserts that these are all the points, in order. Each is (kind, parameter values…)."""

    def check(points, expected, tolerance=1e-6):
        assert [point["kind"] for point in points] == [kind for kind, *_ in expected]
        for point, (_, *values) in zip(points, expected, strict=True):
            np.testing.assert_allclose(list(point["parameters"].values()), values, rtol=0, atol=tolerance)

    return check


@pytest.fixture(scope="session")
def ode():
    def build(parameters, **equations):
        return {"equations": equations, "parameters": parameters}

    return build


@pytest.fixture(scope="session")
def parts():
    """The datasets of all branches of one kind."""
    return lambda diagram, kind: [
        diagram.branch(i) for i, branch in enumerate(diagram.branches) if branch["kind"] == kind
    ]
