"""What a case needs, and the one place where it is refused by a stepper, a back end or a study that lacks it."""

from collections.abc import Callable
from enum import Flag, auto
from typing import NamedTuple

from rdsim._base.errors import InputError
from rdsim._problem.case import Case
from rdsim._problem.geometry import Network


class Need(Flag):
    MASK = auto()
    WALLS = auto()
    NETWORK = auto()
    NO_GRID = auto()
    NO_TRANSFORMS = auto()
    FORCING = auto()
    EVENTS = auto()
    STEP_CONTROL = auto()
    DEALIASING = auto()
    FUSED_KERNEL = auto()
    SHARDS = auto()


BASIC = (
    Need.MASK
    | Need.WALLS
    | Need.NETWORK
    | Need.NO_GRID
    | Need.NO_TRANSFORMS
    | Need.FORCING
    | Need.EVENTS
    | Need.STEP_CONTROL
    | Need.DEALIASING
    | Need.FUSED_KERNEL
    | Need.SHARDS
)
"""Components declare what they can do as this, less what they lack.

A new kind of term gets a `Need` that is left out of it. Every component then refuses the term until it declares
otherwise, so that none can ignore it.
"""

# For each need: whether a case has it, and how the sentence "… cannot work" ends.
_NEEDS: dict[Need, tuple[Callable[[Case], bool], str]] = {
    Need.MASK: (lambda case: case.mask is not None, "with a mask"),
    Need.WALLS: (lambda case: bool(case.walls), "with a [boundary] section"),
    Need.NETWORK: (lambda case: isinstance(case.domain, Network), "with a network"),
    Need.NO_GRID: (lambda case: not case.domain.dimension, "with networks and ODEs"),
    Need.NO_TRANSFORMS: (lambda case: not is_spectral(case), 'without a [domain] and space = "spectral"'),
    Need.FORCING: (lambda case: "t" in case.inputs, "with terms that depend on t"),
    Need.EVENTS: (lambda case: bool(case.events), "with [[events]]"),
    Need.STEP_CONTROL: (lambda case: case.solver.dt is None, "without a fixed step"),
    Need.DEALIASING: (lambda case: case.solver.dealias, "with dealias = true"),
    Need.FUSED_KERNEL: (
        lambda case: case.solver.backend in ("native", "cuda", "pallas"),
        "with the {solver.backend} back end",
    ),
    Need.SHARDS: (lambda case: case.solver.shards > 1, "with more than one shard"),
}


def is_spectral(case: Case) -> bool:
    return case.solver.space == "spectral" and case.domain.dimension > 0


class Capabilities(NamedTuple):
    """What one component can do. The texts may hold fields such as `{solver.method}`."""

    subject: str  # It starts with the key that the user would change.
    can: Need
    alternative: str


def one_device(subject: str) -> Capabilities:
    return Capabilities(
        f"solver.shards: {subject}", BASIC & ~Need.SHARDS, "It runs on one device. Leave this key out."
    )


def require(case: Case, *components: Capabilities) -> None:
    """Raises `InputError` for the first need of the case that one of the components does not meet."""
    for component in components:
        for need, (present, ending) in _NEEDS.items():
            if need not in component.can and present(case):
                message = f"{component.subject} cannot work {ending}. {component.alternative}"
                raise InputError(message.format(solver=case.solver))
