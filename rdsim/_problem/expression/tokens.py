"""Text, as typed or pasted from a paper, to tokens."""

import re
import unicodedata
from typing import NamedTuple

from rdsim._base import input_limits
from rdsim._base.errors import InputError

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_SIGNS = str.maketrans(
    {
        **dict.fromkeys("−–‐‑‒", "-"),
        **dict.fromkeys("⋅∙•", "·"),
        **dict.fromkeys("×∗", "*"),
        **dict.fromkeys("÷∕", "/"),
        **dict.fromkeys("\u200b\u2060\ufeff\u00ad"),
        "\u2062": "*",
        "∆": "Δ",
        "≤": "<=",
        "≥": ">=",
        "≠": "!=",
    }
)
_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
       | (?P<name>{_NAME})
       | (?P<sign>∇\s*·|∇\s*\^\s*(?:\(2\)|2)|\*\*|<=|>=|==|!=|[-+*/^<>(),\[\]&|·∇√])
       | (?P<space>\s+)""",
    re.VERBOSE,
)
_ALIASES = {"**": "^", "·": "*", "&": "and", "|": "or"}


class Token(NamedTuple):
    kind: str
    text: str
    position: int


def normalise(text: str) -> str:
    """One spelling for each sign and letter: µ and μ, d₁ and d1, u² and u^(2)."""
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", lambda run: f"^({run[0].translate(_SUPERSCRIPTS)})", text)
    # Other raised characters would fold into the name before them: uⁿ would become `un`.
    return "".join(
        letter if "<super>" in unicodedata.decomposition(letter) else unicodedata.normalize("NFKC", letter)
        for letter in unicodedata.normalize("NFC", text)
    ).translate(_SIGNS)


def check_name(key: str, text: str) -> None:
    if not re.fullmatch(_NAME, text) or len(text) > input_limits.NAME_LENGTH:
        raise InputError(
            f"{key}: {text[:80]!r} is not a valid name. Use up to {input_limits.NAME_LENGTH} letters, digits and "
            "underscores, starting with a letter."
        )


def tokenise(text: str) -> list[Token]:
    """Tokens of normalised text. A character outside the language becomes a token of kind "stray"."""
    tokens, position = [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            tokens.append(Token("stray", text[position], position))
            break
        found = match[0]
        if len(found) > 1 and found[0] == "∇":
            found = "∇·" if "·" in found else "∇²"
        if match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), _ALIASES.get(found, found), position))
        position = match.end()
    return [*tokens, Token("end", "", len(text))]
