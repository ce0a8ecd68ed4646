"""What a sweep is to compute. Members are numbered in the order of the grid, the last axis fastest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdsim._base import input_limits
from rdsim._base.checks import whole_number
from rdsim._base.errors import InputError, nearest, warn
from rdsim._base.names import free_name
from rdsim._problem.case import Case
from rdsim._problem.expression import normalise
from rdsim._solve.capabilities import EVERYTHING, Capabilities, Need, one_device, require
from rdsim._solve.stepper.tolerance import SMALL

_SEED = "solver.seed"


@dataclass(frozen=True, eq=False)
class Study:
    case: Case
    times: np.ndarray  # These are the case's, unless a store is extended.
    axes: dict[str, np.ndarray]
    seed_axis: str | None
    judged: int  # The pattern of this species is described.
    steady: float | None  # A member stops early at this tolerance.
    block: tuple[int, ...] | None = None  # Small members are computed and stored in blocks of this shape.

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def frame_bytes(self) -> int:
        """Of one species."""
        return math.prod(self.case.domain.shape) * np.dtype(self.case.solver.dtype).itemsize

    @property
    def member_bytes(self) -> int:
        return self.frame_bytes * len(self.case.species) * len(self.times)

    def negligible(self, peaks: np.ndarray) -> np.ndarray:
        """Values below these are nothing beside each species' peak."""
        solver = self.case.solver
        return np.maximum(SMALL * solver.rtol * peaks, solver.atol or np.finfo(float).tiny)

    def block_of(self, most: int) -> tuple[int, ...]:
        """The shape of a block of at most so many members that follow one another."""
        block: list[int] = []
        for count in reversed(self.shape):
            parts = -(-count // max(most // math.prod(block), 1))
            block.insert(0, -(-count // parts))
            most = most if parts == 1 else 1
        return tuple(block)

    def region(self, first: int) -> tuple[slice, ...]:
        """The part of the grid that is the block which starts with this member."""
        sides = zip(self.position(first), self.block or (), self.shape, strict=True)
        return tuple(slice(start, min(start + size, count)) for start, size, count in sides)

    def tasks(self, members: np.ndarray) -> np.ndarray:
        """What stands for these members in a queue: themselves, or the first members of their blocks."""
        if self.block is None:
            return members
        places = zip(np.unravel_index(members, self.shape), self.block, strict=True)
        return np.unique(np.ravel_multi_index([index // size * size for index, size in places], self.shape))

    def position(self, member: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(member, self.shape)))

    def values(self, member: int) -> dict[str, Any]:
        pairs = zip(self.axes.items(), self.position(member), strict=True)
        return {name: along[index].item() for (name, along), index in pairs}

    def label(self, member: int) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self.values(member).items())

    def member_case(self, member: int) -> Case:
        values = self.values(member)
        seed = values.pop(self.seed_axis) if self.seed_axis else None
        return self.case.at(values, seed)


_STOPPING_AT_REST = Capabilities(
    "steady: stopping at rest",
    EVERYTHING & ~(Need.FORCING | Need.EVENTS | Need.NOISE | Need.DELAY | Need.GROWTH),
    "With a past, noise or anything that depends on t, a state at rest may move again. Leave this out.",
)


def _axis(name: str, given: Any) -> np.ndarray:
    try:
        if len(given) > input_limits.SWEEP_MEMBERS:
            raise OverflowError
        values = np.array([]) if np.iscomplexobj(given) else np.array(given, float)
    except (TypeError, ValueError, OverflowError):
        values = np.array([])
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(
            f"vary {name}: expected a list of 1 to {input_limits.SWEEP_MEMBERS:,} finite numbers; found {given!r:.80}."
        )
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"vary {name}: {distinct[counts.argmax()]:g} is given twice. Give each value once.")
    return values


def _seeds(case: Case, values: np.ndarray) -> np.ndarray:
    for value in values[(values < 0) | (values >= 2**53) | (values != np.floor(values))][:1]:
        raise InputError(f"vary seed: expected whole numbers from 0 to 2^53; found {value:g}.")
    names = (name for start in case.initial.values() for name in getattr(start, "names", ()))
    if (
        len(values) > 1
        and not case.fields("white_noise")
        and not any(name.startswith("noise ") for name in names)
    ):
        warn("The initial state has no noise(), so all seeds give the same result.")
    return values.astype(np.int64)


def _check_steady(case: Case, steady: float) -> None:
    if not 0 < steady < 1:
        raise InputError(
            f"steady: expected a relative tolerance between 0 and 1, such as 1e-6; found {steady}."
        )
    require(case, _STOPPING_AT_REST)


def plan_study(
    case: Case, vary: Mapping[str, Any], seeds: int | None, species: str | None, steady: float | None
) -> Study:
    if not isinstance(vary, Mapping):
        raise InputError(
            f'vary: expected values by name, such as {{"D1": [0.01, 0.02]}}; found {vary!r:.80}.'
        )
    declared = {*case.values, *case.derived}
    given = [(normalise(str(name)), values) for name, values in vary.items()]
    given = [(_SEED if name == "seed" and name not in declared else name, values) for name, values in given]
    if seeds is not None:
        whole_number("seeds", seeds, 1, input_limits.SWEEP_MEMBERS)
        given.append((_SEED, range(case.solver.seed, case.solver.seed + seeds)))
    axes = {name: _axis(name, values) for name, values in given}
    if len(axes) < len(given):
        raise InputError("vary: a parameter, or the seed, is given twice. Give each once.")
    if not axes:
        raise InputError("vary: nothing is varied. Give values in `vary`, or a number in `seeds`.")
    if (size := math.prod(map(len, axes.values()))) > input_limits.SWEEP_MEMBERS:
        raise InputError(f"vary: the grid has {size:,} members; the limit is {input_limits.SWEEP_MEMBERS:,}.")
    case = case.freed([name for name in axes if name != _SEED], "vary")
    if "time" in axes:
        raise InputError("vary time: the result has a dimension of this name. Rename the parameter.")
    require(case, one_device("a sweep's member"))
    seed_axis = None
    if _SEED in axes:
        seed_axis, axes[_SEED] = free_name("seed", {*declared, *case.species}), _seeds(case, axes[_SEED])
        axes = {seed_axis if name == _SEED else name: values for name, values in axes.items()}
    judged = case.species[0] if species is None else normalise(species)
    if judged not in case.species:
        raise InputError(f"species: the case has no species '{judged}'. {nearest(judged, case.species)}")
    if steady is not None:
        _check_steady(case, steady)
    return Study(case, case.times, axes, seed_axis, case.species.index(judged), steady)


def moving_axes(study: Study) -> dict[str, list[str]]:
    """The axes of the domain whose bounds follow swept parameters or time, each with those."""
    used, time = study.case.domain.axis_parameters, ["time"] * study.case.domain.grows
    return {
        axis: swept for axis in used if (swept := [name for name in study.axes if name in used[axis]] + time)
    }
