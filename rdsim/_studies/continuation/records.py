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
    state: np.ndarray  # [species] if uniform, else [species, *cells]; one point of a cycle
    summary: np.ndarray  # [(mean, minimum, maximum), species], over space and time
    unstable: int = -1  # the number of growing directions, or −1 if it is not known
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
