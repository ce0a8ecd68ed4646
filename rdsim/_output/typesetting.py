"""Typed expressions as MathML, which browsers set with no script and no download. All text in it is escaped."""

import math
import re
import unicodedata
from collections.abc import Collection, Mapping
from html import escape
from typing import Any

from rdsim._base.errors import InputError
from rdsim._problem.expression import Node, normalise
from rdsim._problem.expression.as_typed import as_typed
from rdsim._problem.expression.functions import COMPARISONS, DERIVATIVES

SECTIONS = ("equations", "constraints", "definitions")
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
# Unicode spells lambda without its b.
_LETTERS = {
    spelled: unicodedata.lookup(f"GREEK {size} LETTER {word.replace('lambda', 'lamda')}")
    for word in _GREEK.split()
    for size, spelled in (("SMALL", word), ("CAPITAL", word.title()))
}
_LETTERS |= {"eps": "ε", "lam": "λ"}
_SIGNS = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠", "and": "∧", "or": "∨"}
_OPERATORS = {"laplace": "Δ", "grad": "∇", "div": "∇·"}
_BRACKETS = {"abs": "||", "mean": "⟨⟩", "floor": "⌊⌋", "ceil": "⌈⌉", "vector": "()"}
# How tightly each form binds. A part that binds less tightly than its place demands is put in brackets.
_LOGIC, _RELATION, _SUM, _PRODUCT, _APPLIED, _ATOM = range(6)
_THIN = '<mspace width="0.17em"></mspace>'


def _tag(name: str, *parts: str) -> str:
    return f"<{name}>{''.join(parts)}</{name}>"


def _sign(text: str, form: str = "infix") -> str:
    return f'<mo form="{form}">{escape(_SIGNS.get(text, text))}</mo>'


def _upright(text: str) -> str:
    return f'<mi mathvariant="normal">{escape(text)}</mi>'


def _enclosed(inner: str, pair: str = "()") -> str:
    stretchy = str("<mfrac>" in inner).lower()
    return _tag(
        "mrow",
        f'<mo stretchy="{stretchy}">{pair[0]}</mo>',
        inner,
        f'<mo stretchy="{stretchy}">{pair[1]}</mo>',
    )


def _name(text: str) -> str:
    """What follows an underscore, or digits at the end, become a subscript."""
    parts = re.fullmatch(r"([^_]+)_(.+)|(\D+)(\d+)", text)
    base, index = filter(None, parts.groups()) if parts else (text, "")
    letter = _tag("mi", escape(_LETTERS.get(base, base)))
    return _tag("msub", letter, _tag("mn" if index.isdigit() else "mi", escape(index))) if index else letter


def _number(value: float) -> tuple[str, int]:
    if value == math.pi:
        return _name("pi"), _ATOM
    digits, _, exponent = f"{value:.15g}".partition("e")
    if not exponent:
        return _tag("mn", digits), _ATOM
    power = _tag("msup", _tag("mn", "10"), _tag("mn", str(int(exponent)).replace("-", "−")))
    return (
        (power, _APPLIED)
        if digits == "1"
        else (_tag("mrow", _tag("mn", digits), _sign("×"), power), _PRODUCT)
    )


def _is_ambiguous(left: Node, right: Node) -> bool:
    """Whether two factors need a dot between them: u 2 and 2 ½ read badly, and Δu v reads as Δ(uv)."""
    while left.kind == "*":
        left = left.arguments[1]
    while right.kind in ("*", "^"):
        right = right.arguments[0]
    is_digits = right.kind == "number" and right.value != math.pi
    return is_digits or left.kind in DERIVATIVES or (left.kind, right.kind) == ("number", "/")


def _terms(node: Node) -> list[str]:
    """The terms of a sum, each with its sign. A long sum is deep on its left, so that side is walked in a loop."""
    terms = []
    while node.kind in ("+", "-"):
        sign, (node, last) = node.kind, node.arguments
        terms.append(_sign(sign) + _set(last, _PRODUCT))
    return [_set(node, _SUM), *terms[::-1]]


def _form(node: Node) -> tuple[str, int]:
    kind, parts = node.kind, node.arguments
    if kind == "number":
        return _number(node.value)
    if kind == "name":
        return _name(node.value), _ATOM
    if kind in ("+", "-"):
        return _tag("mrow", *_terms(node)), _SUM
    if kind in ("negate", "not"):
        return _tag("mrow", _sign("-" if kind == "negate" else "¬", "prefix"), _set(parts[0], _PRODUCT)), _SUM
    if kind in COMPARISONS or kind in ("and", "or"):
        level = _RELATION if kind in COMPARISONS else _LOGIC
        return _tag("mrow", _set(parts[0], level + 1), _sign(kind), _set(parts[1], level + 1)), level
    if kind in ("*", "dot"):
        between = _sign("·") if kind == "dot" or _is_ambiguous(*parts) else _THIN
        return _tag("mrow", _set(parts[0], _PRODUCT), between, _set(parts[1], _PRODUCT)), _PRODUCT
    if kind == "/":
        return _tag("mfrac", *map(_set, parts)), _PRODUCT
    if kind == "^":
        return _tag("msup", _set(parts[0], _ATOM), _set(parts[1])), _APPLIED
    if kind in DERIVATIVES:
        operator = (
            _upright(_OPERATORS[kind]) if kind in _OPERATORS else _tag("msub", _upright("∂"), _name(kind[1]))
        )
        inner = parts[0].kind in DERIVATIVES
        return _tag("mrow", operator, _set(parts[0], _APPLIED if inner else _ATOM)), _APPLIED
    if kind == "sqrt":
        return _tag("msqrt", _set(parts[0])), _ATOM
    if kind == "convolve" and len(parts) == 2:
        return _enclosed(_set(parts[0], _APPLIED) + _sign("∗") + _set(parts[1], _APPLIED)), _ATOM
    listed = _sign(",").join(map(_set, parts[kind == "at" :]))
    if kind in _BRACKETS:
        return _enclosed(listed, _BRACKETS[kind]), _ATOM
    return _tag("mrow", _set(parts[0]) if kind == "at" else _upright(kind), _enclosed(listed)), _APPLIED


def _set(node: Node, needed: int = _LOGIC) -> str:
    markup, level = _form(node)
    return markup if level >= needed else _enclosed(markup)


def _line(parts: list[str]) -> str:
    """MathML breaks no lines, so each part is an element of its own, between which the page may."""
    return "<wbr>".join(f'<math displaystyle="true">{part}</math>' for part in parts)


def symbol(name: str) -> str:
    return _line([_name(name)])


def declared_names(document: Mapping[str, Any]) -> set[str]:
    names = {name for section in (*SECTIONS, "parameters") for name in document.get(section, {})}
    species = (*document.get("equations", {}), *document.get("constraints", {}))
    return {*map(normalise, names), *(f"{name}_eq" for name in species), "t", "x", "y", "z", "patch"}


def equation(section: str, name: str, text: object, declared: Collection[str]) -> str:
    """One entry of a case. What cannot be parsed is shown as it is."""
    left = _name(name)
    if section == "equations":
        left = _tag("mfrac", _tag("mrow", _upright("∂"), left), _tag("mrow", _upright("∂"), _name("t")))
    left = (_tag("mn", "0") if section == "constraints" else left) + _sign("=")
    try:
        return _line([left, *_terms(as_typed(str(text), declared))])
    except InputError:
        return f"{_line([left])} <code>{escape(f'{text!s:.4000}')}</code>"


def model(document: Mapping[str, Any]) -> str:
    """All equations, constraints and definitions of a case, each in an element of the class "equation"."""
    declared = declared_names(document)
    return "".join(
        f'<div class="equation" title="{escape(f"{name}: {text!s:.4000}")}">'
        f"{equation(section, name, text, declared)}</div>"
        for section in SECTIONS
        for name, text in document.get(section, {}).items()
    )
