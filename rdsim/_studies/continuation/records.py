"""What a continuation collects."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rdsim._numerics.arclength import Ended

Mode = tuple[int, ...]


@dataclass(eq=False)
class Row:
    """One computed solution. `kind` is set if it is a special point."""

    parameters: np.ndarray
    state: np.ndarray  # [species] if uniform, or else [species, *cells]. A cycle gives one of its points.
    summary: np.ndarray  # [(mean, minimum, maximum), species]. They are taken over space and time.
    unstable: int = -1  # This counts the growing directions, or is −1 if they are not known.
    stable: bool = False
    negative: bool = False
    kind: str = ""
    mode: Mode | None = None
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False)
class Branch:
    kind: str
    rows: list[Row]
    ends: tuple[Ended, Ended]
    mode: Mode | None = None
