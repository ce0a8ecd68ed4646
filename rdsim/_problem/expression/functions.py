"""The whitelist: every operator and function that an expression can use.

Implementations take the array module first, NumPy or jax.numpy.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

_SAME_NAME = [
    *["exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "abs", "sign", "floor", "ceil"],
    *["sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh", "acosh", "atanh"],
]
_COMPARISONS = {
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
}


def _plain(function: str) -> Callable[..., Any]:
    return lambda xp, *values: getattr(xp, function)(*values)


def _indicator(function: str) -> Callable[..., Any]:
    """True is 1 and false is 0, in the precision of the operands."""

    def indicator(xp: Any, *values: Any) -> Any:
        return getattr(xp, function)(*values).astype(xp.result_type(*values))

    return indicator


def _erf(xp: Any, value: Any) -> Any:
    if xp is np:
        from scipy.special import erf

        return erf(value)
    from jax import lax

    return lax.erf(value)


def _density_power(xp: Any, base: Any, exponent: Any) -> Any:
    """base^exponent, continued by zero where the base is negative and the exponent fractional."""
    undefined = (base <= 0) & (exponent != xp.floor(exponent)) & (exponent > 0)
    return xp.where(undefined, 0, xp.where(undefined, 1, base) ** exponent)


def point_mass(density: Any) -> Any:
    """Changes nothing. A traced model shows this name, which tells a point from a source that is too narrow."""
    return density


def _point(xp: Any, density: Any, *place: Any) -> Any:
    if xp is np:
        return density
    import jax

    return jax.jit(point_mass)(density)


IMPLEMENTATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda xp, a, b: a + b,
    "-": lambda xp, a, b: a - b,
    "*": lambda xp, a, b: a * b,
    "/": _plain("divide"),
    "^": _plain("power"),
    "negate": lambda xp, a: -a,
    "and": _indicator("logical_and"),
    "or": _indicator("logical_or"),
    "not": _indicator("logical_not"),
    **{sign: _indicator(function) for sign, function in _COMPARISONS.items()},
    **{function: _plain(function) for function in [*_SAME_NAME, "atan2", "hypot", "mod"]},
    "sech": lambda xp, a: 2 * xp.exp(-xp.abs(a)) / (1 + xp.exp(-2 * xp.abs(a))),
    "erf": _erf,
    "heaviside": lambda xp, a: (1 + xp.sign(a)) / 2,
    "min": lambda xp, *values: reduce(xp.minimum, values),
    "max": lambda xp, *values: reduce(xp.maximum, values),
    "where": lambda xp, condition, a, b: xp.where(condition != 0, a, b),
    "density_power": _density_power,
    "point": _point,
}

DERIVATIVES = frozenset(["laplace", "div", "grad", "dx", "dy", "dz"])
SPATIAL = DERIVATIVES | {"vector"}
JUMPS = frozenset(
    [*_COMPARISONS, "and", "or", "not", "where", "heaviside", "sign", "floor", "ceil", "mod", "point"]
)
COMPARISONS = frozenset(_COMPARISONS)

# What users may call, with the fewest and the most arguments.
ARITY: dict[str, tuple[int, int]] = {
    **dict.fromkeys([*_SAME_NAME, "sech", "erf", "heaviside", *sorted(DERIVATIVES)], (1, 1)),
    **dict.fromkeys(["atan2", "hypot", "mod", "pow"], (2, 2)),
    **dict.fromkeys(["min", "max"], (2, 64)),
    **dict.fromkeys(["noise", "radius"], (0, 0)),
    "where": (3, 3),
    "point": (1, 3),
}
SYNONYMS = {
    "ln": "log",
    "Δ": "laplace",
    "laplacian": "laplace",
    "step": "heaviside",
    "minimum": "min",
    "maximum": "max",
    **{f"arc{function}": f"a{function}" for function in ("sin", "cos", "tan", "tan2")},
}
