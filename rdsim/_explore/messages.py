"""All that a page can ask for. Anything else is refused before it reaches the solver."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from rdsim._base import input_limits

Name = Annotated[str, Meta(max_length=4 * input_limits.NAME_LENGTH)]
Share = Annotated[float, Meta(ge=0, le=1)]
Place = tuple[Share, Share]
"""Shares of a panel's width and height, from its lower left corner."""
Index = Annotated[int, Meta(ge=0)]
ColourMap = Literal["viridis", "magma", "cividis", "turbo", "RdBu_r", "YlGn", "gray"]
# A page shows this many species at a time.
MOST_SHOWN = 6


class Message(Struct, tag_field="do", tag=str.lower, forbid_unknown_fields=True):
    pass


class Seen(Message):
    """The page has drawn a frame, and may be sent another."""


class Open(Message):
    name: Name


class Set(Message):
    parameters: dict[Name, float]


class Paint(Message):
    """`amount` is a share of the species' size, and removes if it is negative."""

    species: Index
    at: Place
    radius: Annotated[float, Meta(gt=0, le=1)]
    amount: Annotated[float, Meta(ge=-1, le=1)]


class Pause(Message):
    paused: bool


class Step(Message):
    pass


class Speed(Message):
    """The model's time that passes in a second, if the solver can keep up."""

    value: Annotated[float, Meta(gt=1e-100, lt=1e100)]


class Restart(Message):
    pass


class Restore(Message):
    pass


class Probe(Message):
    at: Place


class Slice(Message):
    axis: Annotated[int, Meta(ge=0, le=2)]
    at: Share


class Show(Message):
    species: Annotated[list[Index], Meta(min_length=1, max_length=MOST_SHOWN)]


class Scales(Message):
    logarithmic: bool
    held: bool


class Limits(Message):
    species: Index
    low: float
    high: float


class Edit(Message):
    """Whole tables of the case. An entry of None keeps an array or a file, which a page can neither see nor name."""

    tables: dict[
        Literal["equations", "constraints", "definitions", "parameters", "initial"], dict[Name, str | None]
    ]


class Axis(Struct, frozen=True):
    name: Name
    low: float
    high: float
    logarithmic: bool


class Map(Message):
    axes: tuple[Axis, Axis] | None


class Save(Message):
    what: Literal["case", "picture", "film"]
    colours: ColourMap = "viridis"


class Dismiss(Message):
    """Clears the notices."""


decode = msgspec.json.Decoder(
    Seen
    | Open
    | Set
    | Paint
    | Pause
    | Step
    | Speed
    | Restart
    | Restore
    | Probe
    | Slice
    | Show
    | Scales
    | Limits
    | Edit
    | Map
    | Save
    | Dismiss
).decode
