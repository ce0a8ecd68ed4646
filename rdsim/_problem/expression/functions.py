"""The whitelist: every operator and function that an expression can use.

Implementations take the array module first, NumPy or jax.numpy.
"""

from collections.abc import Callable
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

_SAME_NAME = [
    *["exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "abs"],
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

    def indicator(xp: ModuleType, *values: Any) -> Any:
        return getattr(xp, function)(*values).astype(xp.result_type(*values))

    return indicator


def _erf(xp: ModuleType, value: Any) -> Any:
    if xp is np:
        from scipy.special import erf

        return erf(value)
    from jax import lax

    return lax.erf(value)


def _density_power(xp: ModuleType, base: Any, exponent: Any) -> Any:
    """base^exponent, continued by zero where the base is negative and the exponent fractional."""
    undefined = (base <= 0) & (exponent != xp.floor(exponent)) & (exponent > 0)
    return xp.where(undefined, 0, xp.where(undefined, 1, base) ** exponent)


def point_mass(density: Any) -> Any:
    """Changes nothing. A traced model shows this name, which tells a point from a source that is too narrow."""
    return density


def _point(xp: ModuleType, density: Any, *place: Any) -> Any:
    if xp is np:
        return density
    import jax

    return jax.jit(point_mass)(density)


class Function(NamedTuple):
    implementation: Callable[..., Any]
    arity: tuple[int, int] = (1, 1)  # These are the fewest and the most arguments.
    jumps: bool = False  # Its value can jump as its arguments change smoothly.


# These are the pointwise functions that users may call.
FUNCTIONS = {
    **{name: Function(_plain(name)) for name in _SAME_NAME},
    **{name: Function(_plain(name), jumps=True) for name in ("sign", "floor", "ceil")},
    "sech": Function(lambda xp, a: 2 * xp.exp(-xp.abs(a)) / (1 + xp.exp(-2 * xp.abs(a)))),
    "erf": Function(_erf),
    "heaviside": Function(lambda xp, a: (1 + xp.sign(a)) / 2, jumps=True),
    "atan2": Function(_plain("atan2"), (2, 2)),
    "hypot": Function(_plain("hypot"), (2, 2)),
    "mod": Function(_plain("mod"), (2, 2), jumps=True),
    "min": Function(lambda xp, *values: reduce(xp.minimum, values), (2, 64)),
    "max": Function(lambda xp, *values: reduce(xp.maximum, values), (2, 64)),
    "where": Function(lambda xp, condition, a, b: xp.where(condition != 0, a, b), (3, 3), jumps=True),
    "point": Function(_point, (1, 3), jumps=True),
}
_LOGIC = {**_COMPARISONS, "and": "logical_and", "or": "logical_or", "not": "logical_not"}

IMPLEMENTATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda xp, a, b: a + b,
    "-": lambda xp, a, b: a - b,
    "*": lambda xp, a, b: a * b,
    "/": _plain("divide"),
    "^": _plain("power"),
    "negate": lambda xp, a: -a,
    "density_power": _density_power,
    **{sign: _indicator(function) for sign, function in _LOGIC.items()},
    **{name: function.implementation for name, function in FUNCTIONS.items()},
}

DERIVATIVES = frozenset(["laplace", "div", "grad", "dx", "dy", "dz"])
SPATIAL = DERIVATIVES | {"vector", "dot"}
# These need more than the state here and now. Lowering makes each an auxiliary field.
NONLOCAL = frozenset(["delay", "integral", "mean", "convolve", "white_noise"])
NOT_POINTWISE = SPATIAL | NONLOCAL
JUMPS = frozenset([*_LOGIC, *(name for name, function in FUNCTIONS.items() if function.jumps)])
COMPARISONS = frozenset(_COMPARISONS)

# All but the pointwise functions are rewritten before anything is evaluated, so they need no implementation.
ARITY: dict[str, tuple[int, int]] = {
    **{name: function.arity for name, function in FUNCTIONS.items()},
    **dict.fromkeys(sorted(DERIVATIVES), (1, 1)),
    "pow": (2, 2),
    "noise": (0, 0),
    "radius": (0, 0),
    "dot": (2, 2),
    "integral": (1, 1),
    "mean": (1, 1),
    "convolve": (2, 3),
    "white_noise": (0, 0),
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
