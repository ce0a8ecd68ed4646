"""One small case for each kind of term, which the tests put through every study."""

LINE = {"x": [0, 3], "cells": 24}
START = {"u": "1 + 0.3*cos(pi*x/3)"}
SHORT = {"end": 2, "frames": 5}


def _case(equation, parameters, **keys):
    return {
        "equations": {"u": equation},
        "parameters": parameters,
        "domain": LINE,
        "initial": START,
        "time": SHORT,
        **keys,
    }


# In each, `p` is a parameter of the term itself.
KINDS = {
    "delay": _case(
        "0.1*laplace(u) + 0.03*div(u*grad(u(t - p))) + u*(1 - u(t - p))",
        {"p": 0.7},
        initial={"u": "1 + 0.3*cos(pi*x/3 + t)"},
    ),
    "kernel": _case("0.1*laplace(u) + u*(1 - convolve(abs(x) < p, u)) - 0.1*mean(u^2)", {"p": 0.4}),
    "noise": _case(
        "0.1*laplace(u) + u*(1 - u) + p*sqrt(u)*white_noise()", {"p": 0.1}, solver={"dt": 0.01, "seed": 3}
    ),
    "constraint": _case(
        "0.3*laplace(u) - 0.5*div(u*grad(c))", {"p": 1.5}, constraints={"c": "laplace(c) + p*u - c^3"}
    ),
    "fourth order": _case("-p*laplace(laplace(u)) - u*dx(u) + u - u^3", {"p": 0.2}),
    "growth": _case("0.1*laplace(u) + u*(1 - u)", {"p": 0.3}, domain={"x": [0, "3*exp(p*t)"], "cells": 24}),
    "edge": _case(
        "0.1*laplace(u) + u*(1 - u)",
        {"p": 0.2},
        domain={"x": [-1, 1.1], "y": [-1.1, 1], "cells": [14, 12], "mask": "radius() < 0.9"},
        boundary={"u": {"edge": {"flux": "p*u"}}},
    ),
}
