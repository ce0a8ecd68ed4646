"""The plain dictionary behind a case: read from a file, filled in from the catalogue, changed by overrides."""

import hashlib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from rdsim._base import input_limits
from rdsim._base.errors import InputError, nearest
from rdsim._problem import catalogue
from rdsim._problem.case.schema import HOMES, Document, convert
from rdsim._problem.expression import normalise
from rdsim._problem.readers.maps import names_file
from rdsim._problem.readers.text import read_text

# The keys of these tables are users' names.
_NAMED = ("equations", "constraints", "definitions", "parameters", "initial", "boundary")
_WITH_FILES = ("parameters", "initial", "domain", "network")
# Arrays up to this size are written out in a stored case. Larger ones are only described.
_INLINE_SIZE = 4096
# Outside strings and comments, TOML allows only ASCII; but α = −1 can mean just one thing.
_TOML_PARTS = re.compile(
    "|".join(
        [
            r'"""[\s\S]*?"""',
            r"'''[\s\S]*?'''",
            r'"(?:[^"\\\n]|\\.)*"',
            r"'[^'\n]*'",
            r"#.*",
            r"(?P<word>\w+)",
            r"(?P<space>[^\S\n\t ])",
            r"(?P<minus>−)",
        ]
    )
)


def _as_toml(match: re.Match) -> str:
    if match.lastgroup == "word" and not match[0].isascii():
        return f'"{match[0]}"'
    return {"space": " ", "minus": "-"}.get(match.lastgroup or "", match[0])


def read(path: Path) -> dict[str, Any]:
    text = read_text("case", path, input_limits.CASE_BYTES)
    try:
        document = tomllib.loads(text if text.isascii() else _TOML_PARTS.sub(_as_toml, text))
    except (ValueError, RecursionError) as error:
        located = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(located[1]) - 1].strip() if located else ""
        raise InputError(
            f"case: '{path}' is not valid TOML: {error!s:.200}{f': {line!r:.120}' if line else ''}. "
            'Expressions need straight quotes ("…", or """…""" over several lines) and decimals a point.'
        ) from None
    return anchor(document, path.parent)


def anchor(document: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A copy with every file name made absolute."""

    def visit(key: str, value: Any, depth: int) -> Any:
        if isinstance(value, Mapping) and depth < 3:
            return {inner: visit(inner, item, depth + 1) for inner, item in value.items()}
        is_file = isinstance(value, str) and (key in ("file", "edges") or names_file(value))
        if isinstance(value, os.PathLike) or is_file:
            return os.path.abspath(folder / os.path.expanduser(os.fspath(value).strip()))
        return value

    return {key: visit(key, value, 0) if key in _WITH_FILES else value for key, value in document.items()}


def _checked(document: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that were given, with the right types and users' names in one spelling."""
    checked = msgspec.structs.asdict(convert("", document, Document))
    if isinstance(checked["initial"], str):
        checked["initial"] = {"file": checked["initial"]}
    for section in _NAMED:
        table = checked[section]
        if len(table) > input_limits.NAMES:
            raise InputError(f"{section}: found {len(table):,} names; the limit is {input_limits.NAMES:,}.")
        checked[section] = {normalise(name).strip(): value for name, value in table.items()}
        if len(checked[section]) < len(table):
            raise InputError(f"{section}: two names are spellings of the same one, as d1 and d₁ are.")
    return {key: checked[key] for key in checked if key in document}


def _inherit(base: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    if "network" in given or given.get("domain") == {} or {"x", "y", "z"} & given.get("domain", {}).keys():
        merged.pop("domain", None)
    if "domain" in given or {"edges", "file"} & given.get("network", {}).keys():
        merged.pop("network", None)
    if "file" in given.get("initial", {}):
        merged.pop("initial", None)
    if {"model", "equations"} & given.get("limit", {}).keys():
        merged.pop("limit", None)
    if "save" in given.get("time", {}):
        merged.pop("time", None)
    for key, value in given.items():
        merged[key] = {**merged.get(key, {}), **value} if isinstance(value, dict) else value
    # A name that the user declares is theirs, even where the catalogue used it for something else.
    for section, other in (("parameters", "definitions"), ("definitions", "parameters")):
        taken = given.get(other, {}).keys() - given.get(section, {}).keys()
        merged[section] = {
            name: value for name, value in merged.get(section, {}).items() if name not in taken
        }
    return merged


def _override(document: dict[str, Any], key: str, value: object) -> None:
    path = normalise(key).split(".")
    parameters = document.get("parameters", {})
    if len(path) == 1 and (path[0] in parameters or key not in Document.__struct_fields__):
        path = ["parameters", *path]
    if path[0] in ("parameters", "definitions", "equations", "constraints") and len(path) > 1:
        known = document.get(path[0], {})
        if path[1] not in known:
            dotted = [f"{section}.{name}" for section in document for name in _keys(document[section])]
            dotted += [f"{section}.{name}" for name, section in HOMES.items()]
            elsewhere = [name for name in dotted if name.endswith(f".{path[1]}")]
            advice = f"Did you mean '{elsewhere[0]}'?" if elsewhere else nearest(path[1], known)
            raise InputError(f"overrides {key}: the case has no {path[0][:-1]} '{path[1]}'. {advice}")
    if path[0] in ("domain", "network"):
        document.pop("network" if path[0] == "domain" else "domain", None)
    if path == ["initial", "file"]:
        document.pop("initial", None)
    table = document
    for part in path[:-1]:
        inner = table.get(part, {})
        table[part] = inner = dict(inner) if isinstance(inner, Mapping) else {}
        table = inner
    table[path[-1]] = value


def _keys(value: object) -> list[str]:
    return list(value) if isinstance(value, Mapping) else []


def _drop_misfits(document: dict[str, Any], base: dict[str, Any]) -> None:
    """Where the user changed the kind of domain, a ready-made start or wall may no longer apply."""

    def fits(section: str, value: object) -> bool:
        if isinstance(value, list):
            return plain(document.get("network", {}).get("edges")) == base["network"]["edges"]
        needs_grid = section == "boundary" or re.search(r"\b(x|radius)\b", str(value))
        return bool(document.get("domain")) or not needs_grid

    for section in ("initial", "boundary"):
        inherited = base.get(section, {})
        document[section] = {
            name: value
            for name, value in document.get(section, {}).items()
            if name not in inherited or plain(value) != inherited[name] or fits(section, value)
        }


def resolve(given: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The whole document. A catalogue model is spelled out, so that a stored case stands by itself."""
    document = _checked({**given, **({"model": overrides["model"]} if "model" in overrides else {})})
    if ("model" in document) == bool(document.get("equations")):
        raise InputError(
            'case: give exactly one of model = "…" and [equations]. `rdsim.models` lists models.'
        )
    if document.get("domain") and document.get("network"):
        raise InputError("network: [network] takes the place of [domain]. Remove one of them.")
    base: dict[str, Any] = {}
    if isinstance(document.get("model"), str):
        base = catalogue.entry(document.pop("model"))
        document = _inherit(base, document)
    replaced = {"time.save": ("frames", "end"), "time.frames": ("save",)}
    for key in replaced.keys() & overrides.keys():
        time = document.get("time", {})
        document["time"] = {name: value for name, value in time.items() if name not in replaced[key]}
    for key, value in overrides.items():
        if key != "model":
            _override(document, key, value)
    document = anchor(_checked(document), Path.cwd())
    _drop_misfits(document, base)
    return document


def digest(array: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(array, float).data).hexdigest()[:32]


def plain(value: object) -> Any:
    """What JSON and TOML can hold. Large arrays and code passed through Python are only described."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        inline = array.size <= _INLINE_SIZE and np.isfinite(array).all()
        return array.tolist() if inline else {"python": f"array of shape {array.shape}, {digest(array)}"}
    return value if isinstance(value, str | int | float) else {"python": type(value).__name__}
