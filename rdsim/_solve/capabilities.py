"""What a case needs, and the one place where it is refused by a stepper, a back end or a study that lacks it."""

from collections.abc import Callable
from enum import Flag, auto
from typing import NamedTuple

from rdsim._base.errors import InputError
from rdsim._problem.case import Case
from rdsim._problem.geometry import EDGE, Network
from rdsim._problem.model.fields import DERIVATIVES, TOTALS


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
    DELAY = auto()
    TOTALS = auto()
    CONVOLUTION = auto()
    OPEN_KERNEL = auto()
    NOISE = auto()
    CONSTRAINTS = auto()
    DERIVATIVES = auto()
    GROWTH = auto()
    SYMMETRY = auto()
    EDGE = auto()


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

FIELDS = (
    Need.DELAY
    | Need.TOTALS
    | Need.CONVOLUTION
    | Need.OPEN_KERNEL
    | Need.NOISE
    | Need.CONSTRAINTS
    | Need.DERIVATIVES
)
SHAPES = Need.GROWTH | Need.SYMMETRY | Need.EDGE
EVERYTHING = BASIC | FIELDS | SHAPES

# For each need: whether a case has it, and how the sentence "… cannot work" ends.
_NEEDS: dict[Need, tuple[Callable[[Case], bool], str]] = {
    Need.MASK: (lambda case: case.mask is not None, "with a mask"),
    Need.WALLS: (lambda case: bool(case.walls), "with a [boundary] section"),
    Need.NETWORK: (lambda case: isinstance(case.domain, Network), "with a network"),
    Need.NO_GRID: (lambda case: not case.domain.dimension, "with networks and ODEs"),
    Need.NO_TRANSFORMS: (lambda case: not has_transforms(case), 'without a [domain] and space = "spectral"'),
    Need.FORCING: (lambda case: "t" in case.inputs, "with terms that depend on t"),
    Need.EVENTS: (lambda case: bool(case.events), "with [[events]]"),
    Need.STEP_CONTROL: (lambda case: case.solver.dt is None, "without a fixed step"),
    Need.DEALIASING: (lambda case: case.solver.dealias, "with dealias = true"),
    Need.FUSED_KERNEL: (
        lambda case: case.solver.backend in ("native", "cuda", "pallas"),
        "with the {solver.backend} back end",
    ),
    Need.SHARDS: (lambda case: case.solver.shards > 1, "with more than one shard"),
    Need.DELAY: (lambda case: bool(case.fields("delay")), "with delays"),
    Need.TOTALS: (lambda case: bool(case.fields(*TOTALS)), "with integral() or mean()"),
    Need.CONVOLUTION: (lambda case: bool(case.fields("convolve")), "with convolve()"),
    Need.OPEN_KERNEL: (
        lambda case: (
            not all(case.domain.periodic) and any(field.outside for field in case.fields("convolve"))
        ),
        "with a value outside the walls in convolve()",
    ),
    Need.NOISE: (lambda case: bool(case.fields("white_noise")), "with white_noise()"),
    Need.CONSTRAINTS: (lambda case: any(case.constrained), "with [constraints]"),
    Need.DERIVATIVES: (
        lambda case: bool(case.fields(*DERIVATIVES)),
        "with derivatives that are not in divergence form, or above second order",
    ),
    Need.GROWTH: (lambda case: case.domain.grows, "with a growing domain"),
    Need.SYMMETRY: (lambda case: bool(case.domain.curved), "with domain.symmetry"),
    Need.EDGE: (
        lambda case: any(wall.axis == EDGE for wall in case.walls),
        "with conditions on the edge of a mask",
    ),
}


def is_spectral(case: Case) -> bool:
    return case.solver.space == "spectral" and case.domain.dimension > 0


def has_transforms(case: Case) -> bool:
    """Whether exponential steps apply. Stencils have them only for inner derivatives, which are too stiff without."""
    box = case.domain.dimension > 0 and not (case.walls or case.mask is not None or case.domain.curved)
    return is_spectral(case) or (box and case.solver.shards == 1 and bool(case.fields(*DERIVATIVES)))


def is_basic(case: Case) -> bool:
    return not any(present(case) for need, (present, _) in _NEEDS.items() if need not in BASIC)


class Capabilities(NamedTuple):
    """What one component can do. The texts may hold fields such as `{solver.method}`."""

    subject: str  # It starts with the key that the user would change.
    can: Need
    alternative: str


def one_device(subject: str) -> Capabilities:
    return Capabilities(
        f"solver.shards: {subject}", EVERYTHING & ~Need.SHARDS, "It runs on one device. Leave this key out."
    )


def require(case: Case, *components: Capabilities) -> None:
    """Raises `InputError` for the first need of the case that one of the components does not meet."""
    for component in components:
        for need, (present, ending) in _NEEDS.items():
            if need not in component.can and present(case):
                message = f"{component.subject} cannot work {ending}. {component.alternative}"
                raise InputError(message.format(solver=case.solver))
