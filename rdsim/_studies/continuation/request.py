"""Checks what the user asked for."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from rdsim._base.errors import InputError, warn
from rdsim._base.ranges import read_range
from rdsim._problem.case import Case
from rdsim._problem.case.events import EVENTS_LEFT_OUT
from rdsim._problem.case.values import fill_outside, read_data
from rdsim._problem.expression import normalise
from rdsim._solve.capabilities import EVERYTHING, Capabilities, Need, require
from rdsim._solve.densities import find_densities
from rdsim._solve.initial import initial_inputs
from rdsim._store import open_result
from rdsim._studies.continuation.setting import ContinuationContext
from rdsim._studies.continuation.uniform import with_moving_masses

# Over a narrower range than this, beside its ends, the parameter's steps would be round-off.
_NARROWEST = 1e-7
_CAPABILITIES = Capabilities(
    "case: continuation",
    EVERYTHING & ~Need.GROWTH,
    "It allows no steady states. Use a constant in place of t.",
)


def _range(name: str, given: object) -> tuple[float, float]:
    low, high, _ = read_range(f"vary {name}", given)
    if high - low < _NARROWEST * abs(high):
        raise InputError(
            f"vary {name}: the range {low!r} to {high!r} is too narrow to be resolved. Widen it."
        )
    return low, high


def make_setting(case: Case, vary: Mapping[str, Any], steps: int | None) -> ContinuationContext:
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        raise InputError(f"vary: expected one or two parameters, each with its range; found {vary!r:.80}.")
    ranges = {normalise(str(name)): _range(name, given) for name, given in vary.items()}
    case = case.freed(ranges, "vary")
    used = case.inputs
    if case.events:
        warn(EVENTS_LEFT_OUT)
    require(case, _CAPABILITIES)
    used |= case.domain.bound_names
    if case.extended is not None and len(ranges) == 1:
        case = with_moving_masses(case, *next(iter(ranges.items())))
    if not case.domain.shape and not case.fields("delay"):
        used = frozenset().union(*case.model.dependencies(case.values).reaction) | (
            used if len(ranges) == 2 else frozenset()
        )
    for name, ends in ranges.items():
        moved = [case.at({name: end}) for end in ends]
        if case.mask is not None and any(np.any(other.mask != case.mask) for other in moved):
            raise InputError(f"vary {name}: the mask changes with it, cell by cell. Use `rdsim.sweep`.")
        if name not in used | initial_inputs(case):
            remedy = (
                "Add a [domain] or a [network]."
                if name in case.model.inputs(case.values)
                else "Vary another parameter."
            )
            raise InputError(f"vary {name}: the steady states of this case do not depend on it. {remedy}")
    count = len(case.species)
    densities = np.array(find_densities(case, ranges=ranges))
    declared = densities & (case.densities is not None)
    return ContinuationContext(
        case,
        tuple(ranges),
        np.array(list(ranges.values())),
        steps,
        np.ones(count),
        declared,
        densities & ~declared,
        only_initial=tuple(name for name in ranges if name not in used),
    )


def read_start(setting: ContinuationContext, start: Any) -> tuple[np.ndarray, np.ndarray]:
    """The state [species, *cells], and the values of the varied parameters at which it was computed."""
    case, stored = setting.case, {}
    if isinstance(start, str | os.PathLike) or hasattr(start, "data_vars"):
        result = open_result(start)
        if result.attrs.get("kind", "run") != "run" or not result.sizes.get("time"):
            raise InputError("start: expected the result of `rdsim.run`, with at least one frame.")
        stored = result.attrs.get("case", {}).get("parameters", {})
        start = {name: result[name].isel(time=-1).values for name in case.species if name in result}
    if not isinstance(start, Mapping) or set(case.species) - set(start):
        raise InputError(
            f"start: expected a run, or a dictionary, with values for {', '.join(case.species)}."
        )
    fields = [
        fill_outside(f"start.{name}", read_data(f"start.{name}", start[name], case.domain), case.mask)
        for name in case.species
    ]
    values = np.array(
        [
            value if isinstance(value := stored.get(name), int | float) else case.parameters[name]
            for name in setting.names
        ],
        float,
    )
    if not setting.inside(values):
        raise InputError(f"start: it belongs to {setting.where(values)}, outside the range. Widen `vary`.")
    return np.array(fields), values
