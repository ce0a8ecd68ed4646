import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rdsim
from rdsim._problem.expression import Scope, evaluate

VALUES = {"u": 1.5, "v": 0.25, "lambda": 3.0, "Γ": 2.0, "E": 7.0, "μ": 0.5, "d1": 4.0, "exp": 10.0}


def value(text):
    return evaluate(Scope(VALUES).parse("test", text), VALUES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-u^2", -2.25),
        ("2^3^2", 512),
        ("2**-1*u", 0.75),
        ("u/v*2", 12),
        ("1 - u - v", -0.75),
        ("lambda*Γ + E + exp", 23),
        ("2e-1*E", 1.4),
        ("0 < v < 1", 1),
        ("1 < v < 2", 0),
        ("u > 1 and not v > 1", 1),
        ("(u < 1) | (v < 1)", 1),
        ("where(u > v, max(u, v, 3), 0)", 3),
        ("mod(-u, 1) + heaviside(v) + ln(1)", 1.5),
        ("cos(pi) + erf(0) + sech(0)", 0),
        ("u² − µ·v × d₁", 1.75),
        ("u⁻¹\u00a0+\n  √v + π", 1 / 1.5 + 0.5 + math.pi),
        ("𝑢*𝑣", 0.375),
        ("+".join(["u", "-v"] * 400), 500),
        ("u" + "-v" * 40, -8.5),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2u", r"2\*u"),
        ("uv", r"u\*v"),
        ("u(1 - u)", r"u\*\("),
        ("lamda", "Did you mean 'lambda'"),
        ("sine(u)", "Did you mean 'sin"),
        ("u +", "ends where a value"),
        ("(u", "ends where '\\)'"),
        ("0,5*u", "Decimals take a point"),
        ("u = v", "right-hand side only"),
        ("uⁿ", "unknown name"),
        ("__import__('os')", "unknown function"),
        ("u.real", "unexpected character"),
        ("sin(u, v)", "takes 1"),
        ("9^9^9", "exponent"),
        ("1e999", "too large"),
        ("(" * 500 + "u" + ")" * 500, "nesting"),
        ("-" * 500 + "u", "nesting"),
        ("u*" * 500 + "u", "nesting"),
        ("u+" * 20_000 + "u", "characters"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_name_the_cause(text, cause):
    with pytest.raises(rdsim.InputError, match=f"^test: .*{cause}"):
        value(text)


def test_definitions_that_double_do_not_blow_up():
    doubling = {f"a{i}": ("key", f"a{i + 1} + a{i + 1}") for i in range(100)} | {"a100": ("key", "u")}
    assert evaluate(Scope(["u"], (), doubling).parse("test", "a0"), {"u": 1.0}) == 2.0**100


def test_circular_definitions():
    with pytest.raises(rdsim.InputError, match="circular"):
        Scope([], (), {"a": ("key", "b"), "b": ("key", "2*a")})


def _binary(children):
    def join(sign, a, b):
        return f"({a[0]}) {sign} ({b[0]})", {"+": a[1] + b[1], "-": a[1] - b[1], "*": a[1] * b[1]}[sign]

    return st.builds(join, st.sampled_from("+-*"), children, children)


LEAVES = st.sampled_from(list(VALUES.items())) | st.floats(-10, 10).map(lambda x: (repr(x), x))


@given(st.recursive(LEAVES, _binary, max_leaves=20))
def test_random_arithmetic(pair):
    assert value(pair[0]) == pair[1]


@pytest.mark.slow
@given(st.text(max_size=30))
def test_any_text_is_a_number_or_an_input_error(text):
    try:
        node = Scope(VALUES).pointwise("test", text, VALUES)
    except rdsim.InputError as error:
        assert str(error).startswith("test: ")
    else:
        assert np.ndim(evaluate(node, VALUES)) == 0


def test_fuzzed_equations_load_or_are_refused():
    pieces = [
        *"uv()()+-*/^,[]<x12 Δ∇²·",
        "laplace(",
        "div(",
        "grad(",
        "dx(",
        "sqrt(",
        "noise()",
        "1e308",
        "not ",
        "t",
    ]
    generator, loaded = random.Random(0), 0
    for _ in range(4000):
        text = "".join(generator.choices(pieces, k=generator.randint(1, 7)))
        text += ")" * (text.count("(") - text.count(")"))
        try:
            rdsim.Case(equations={"u": text, "v": "u"}, domain={"x": [0, 1]})
            loaded += 1
        except rdsim.InputError as error:
            assert str(error).startswith("equations.u: ")
    assert loaded > 100
