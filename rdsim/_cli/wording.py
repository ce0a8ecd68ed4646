"""Puts the library's messages in the words of the command line.

The library names its own arguments: at the head of a message (`vary: …`), or as Python in backquotes
(`overwrite=True`, `overrides={"a": 1}`). A user of the command line reads the flag instead.
"""

import re
from collections.abc import Mapping
from typing import Any

_FLAGS = {
    name: f"--{name}"
    for name in (
        *("at", "bounds", "data", "distributed", "eps", "every", "free", "modes", "overwrite", "patterns"),
        *("loss", "period", "xlim", "ylim", "scale", "limits", "cmap", "mean", "port"),
        *(
            "resume",
            "rtol",
            "samples",
            "seeds",
            "select",
            "species",
            "start",
            "starts",
            "steady",
            "steps",
            "vary",
        ),
    )
} | {"overrides": "--set", "time_unit": "--time-unit"}
# At the head of a message, these two may be keys of the case.
_NO_HEADS = ("at", "species")
# What has no flag of the same name.
_PHRASES = {
    r"`to_dict\(\)`": "--json",
    r"`rdsim\.front_speed`": "`rdsim wave RUN.zarr`",
    r"`rdsim\.continuation`": "`rdsim continue`",
    r"`rdsim\.linear_sweep`": "`rdsim sweep --linear`",
    r'`rdsim\.load_case\("([\w-]+)"\)\.to_toml\(\)`': r"`rdsim models \1 --toml`",
    r"`rdsim\.(\w+)`": r"`rdsim \1`",
    r"for (\S+), as in `within=\((\w+), (\w+)\)`": r"for \1, as in --critical \1=\2:\3",
    r"`vary`, or a number in `seeds`": "--vary NAME=LO:HI:N, or a number in --seeds",
}


def _flag(match: re.Match[str]) -> str:
    name, value = match.groups()
    if name not in _FLAGS:
        return match[0]
    if value in (None, "True"):
        return _FLAGS[name]
    if pairs := re.findall(r'"([^"]+)": ([^,}]+)', value):
        settings = (f"{key}={entry}".replace('"', "") for key, entry in pairs)
        return " ".join(f"{_FLAGS[name]} " + (f"'{text}'" if "[" in text else text) for text in settings)
    return f"{_FLAGS[name]} {value}"


def with_flags(message: str) -> str:
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    head = re.match(r"(\w+)(?: [^\s:]+)?: ", message)
    if head and head[1] in _FLAGS and head[1] not in _NO_HEADS:
        message = _FLAGS[head[1]] + message[head.end(1) :]
    return re.sub(r"`(\w+)(?:=([^`]+))?`", _flag, message)


def messages_with_flags(data: Mapping[str, Any]) -> dict[str, Any]:
    """A command's JSON, with its notes and warnings reworded."""
    return {
        key: [with_flags(text) for text in value] if key in ("notes", "warnings") else value
        for key, value in data.items()
    }
