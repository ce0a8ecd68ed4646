"""The catalogue: one ready-made case file per model, in `cases`."""

import tomllib
from pathlib import Path
from typing import Any

from rdsim._base.errors import InputError, nearest

_FOLDER = Path(__file__).parent / "cases"


def names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def entry(name: str) -> dict[str, Any]:
    """A model's case file. A variant, which names another `model`, replaces single keys of that one."""
    if name not in names():
        raise InputError(f"model: '{name[:80]}' is not in the catalogue. {nearest(name, names())}")
    document = tomllib.loads((_FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    merged = entry(document.pop("model")) if "model" in document else {}
    for key, value in document.items():
        merged[key] = {**merged.get(key, {}), **value} if isinstance(value, dict) else value
    return {**merged, "name": name}


def models() -> dict[str, str]:
    """Lists the catalogue.

    Returns:
        The names of the ready-made cases, each with a one-line description.

    Example:
        >>> "bd-cross" in rdsim.models()
        True
    """
    return {name: entry(name)["description"] for name in names()}
