"""The keys of a case, and their types and defaults."""

import math
import re
import typing
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

import msgspec
import numpy as np
from msgspec import Meta, Struct, field

from rdsim._base import input_limits
from rdsim._base.errors import InputError, nearest

Formula = str | float
Positive = Annotated[float, Meta(gt=0)]
Count = Annotated[int, Meta(ge=1, le=2**31 - 1)]
Method = Literal["auto", "rkc", "rkc3", "rk45", "stiff", "rodas5", "imex", "etdrk4", "heun", "euler", "rk4"]
Space = Literal["finite-volume", "fourth-order", "eighth-order", "twelfth-order", "spectral"]
# These are the discretisations by stencils, with their orders.
STENCIL_ORDERS = {"finite-volume": 2, "fourth-order": 4, "eighth-order": 8, "twelfth-order": 12}
Precision = Literal["float64", "float32"]
Backend = Literal["auto", "native", "xla", "cuda", "pallas"]
Device = Literal["auto", "cpu", "gpu"]
Section = TypeVar("Section", bound=Struct)


class Time(Struct):
    start: Formula = 0.0
    end: Formula | None = None
    frames: Annotated[int, Meta(ge=2, le=input_limits.FRAMES)] | None = None
    save: list[Formula] | None = None


class EventSection(Struct):
    at: Formula | list[Formula] | None = None
    every: Formula | None = None
    set: dict[str, Any] = field(default_factory=dict)


class Solver(Struct, frozen=True):
    method: Method = "auto"
    space: Space = "finite-volume"
    rtol: Annotated[float, Meta(gt=0, lt=1)] = 1e-4
    atol: Positive | None = None
    dt: Positive | None = None
    dtype: Precision = "float64"
    seed: Annotated[int, Meta(ge=0)] = 0
    dealias: bool = False
    backend: Backend = "auto"
    device: Device = "auto"
    shards: Count = 1
    substeps: Annotated[int, Meta(ge=1, le=2**16)] | None = None


class GridSection(Struct):
    x: tuple[Formula, Formula] | None = None
    y: tuple[Formula, Formula] | None = None
    z: tuple[Formula, Formula] | None = None
    cells: Count | list[Count] | None = None
    periodic: bool | str | list[str] = False
    mask: Any = None
    refine: Count = 1
    symmetry: Literal["none", "cylindrical", "spherical"] = "none"


class NetworkSection(Struct):
    edges: Any = None
    file: str | None = None
    patches: Annotated[int, Meta(ge=1, le=input_limits.PATCHES)] | None = None
    weights: Any = None
    fixed: list[int] = field(default_factory=list)


class Condition(Struct):
    value: Formula | None = None
    flux: Formula | None = None
    gradient: Formula | None = None
    outflow: bool = False


class Limit(Struct):
    """A fast system's limit: another model, and how the two are compared."""

    parameter: str = "eps"
    model: str | None = None
    equations: dict[str, Formula] = field(default_factory=dict)
    constraints: dict[str, Formula] = field(default_factory=dict)
    definitions: dict[str, Formula] = field(default_factory=dict)
    parameters: dict[str, Formula] = field(default_factory=dict)
    boundary: dict[str, Any] = field(default_factory=dict)
    events: list[Any] = field(default_factory=list)
    map: dict[str, Formula] = field(default_factory=dict)
    residual: str | list[str] | None = None
    manifold: dict[str, Formula] = field(default_factory=dict)


class Document(Struct):
    name: str = ""
    description: str = ""
    source: str = ""
    model: Any = None
    densities: list[str] | None = None
    equations: dict[str, Any] = field(default_factory=dict)
    constraints: dict[str, Any] = field(default_factory=dict)
    definitions: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    domain: dict[str, Any] = field(default_factory=dict)
    network: dict[str, Any] = field(default_factory=dict)
    boundary: dict[str, dict[str, Any]] = field(default_factory=dict)
    initial: str | dict[str, Any] = field(default_factory=dict)
    time: dict[str, Any] = field(default_factory=dict)
    events: list[Any] = field(default_factory=list)
    solver: dict[str, Any] = field(default_factory=dict)
    limit: dict[str, Any] = field(default_factory=dict)


HOMES = {
    key: section
    for section, schema in [("domain", GridSection), ("time", Time), ("solver", Solver)]
    for key in schema.__struct_fields__
}


def _unquote(value: Any) -> Any:
    """Python and NumPy numbers alike, and no space around a quoted number."""
    if isinstance(value, list | tuple) and (len(value) <= 3 or isinstance(value[0], np.generic)):
        return [_unquote(item) for item in value]
    if getattr(value, "shape", None) == ():
        return value.item()
    return value.strip() if isinstance(value, str) else value


def convert(section: str, table: object, schema: type[Section]) -> Section:
    """A checked section. Errors name the key, the value found and what is allowed."""
    prefix = f"{section}." if section else ""
    fields = schema.__struct_fields__
    if not isinstance(table, Mapping):
        raise InputError(
            f"{section}: expected a table with keys from {', '.join(fields)}; found {table!r:.80}."
        )
    for key in table:
        if key not in fields:
            advice = f"It belongs in [{HOMES[key]}]." if key in HOMES else nearest(str(key), fields)
            raise InputError(f"{prefix}{key!s:.80}: unknown key. {advice}")
    try:
        checked = msgspec.convert(
            {key: _unquote(value) for key, value in table.items()}, schema, strict=False
        )
    except msgspec.ValidationError as error:
        problem, _, path = str(error).partition(" - at ")
        located = re.search(r"\$\.(\w+)", path)
        if located is None:
            raise InputError(f"{section}: {problem}.") from None
        key = located[1]
        annotation = typing.get_type_hints(schema)[key]
        if typing.get_origin(annotation) is Literal:
            problem = f"expected one of {', '.join(typing.get_args(annotation))}"
        problem = problem[0].lower() + problem[1:].replace(" | null", "").replace("`object`", "a table")
        raise InputError(f"{prefix}{key}: found {table[key]!r:.80}; {problem}.") from None
    for key in fields:
        if isinstance(value := getattr(checked, key), float) and not math.isfinite(value):
            raise InputError(f"{prefix}{key}: expected a finite number; found {value}.")
    return checked
