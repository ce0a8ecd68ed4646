import pytest

import rdsim

# The equilibrium is (a + b, b/(a + b)²). Without the cross term, Turing patterns need d above about 8.6.
CASE = """
[equations]
u = "laplace(u) + g*(a - u + u^2*v)"
v = "laplace(d*v + 0.1*u*v) + g*(b - u^2*v)"
[parameters]
a = 0.1
b = 0.9
d = 20
g = 10
L = 10
[domain]
x = [0, "L"]
cells = 48
[time]
end = 12
frames = 7
[solver]
method = "rkc"
"""


@pytest.fixture(scope="session")
def case_file(tmp_path_factory):
    """One case for most tests, so that they share its compiled loop."""
    path = tmp_path_factory.mktemp("sweep") / "case.toml"
    path.write_text(CASE)
    return str(path)


@pytest.fixture(scope="session")
def vary():
    return {"d": [2.0, 20.0, 40.0], "b": [0.9, 1.1], "seed": [0, 5]}


@pytest.fixture(scope="session")
def reference(case_file, vary):
    return rdsim.sweep(case_file, vary, workers=1)
