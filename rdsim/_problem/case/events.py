"""The [[events]] tables: harvests, releases and resets at given times."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rdsim._base import input_limits
from rdsim._base.errors import InputError, nearest
from rdsim._problem.case.schema import EventSection, convert
from rdsim._problem.case.values import formula
from rdsim._problem.expression import Node, Scope, evaluate, normalise

EVENTS_LEFT_OUT = (
    "[[events]] are left out: these are the states of the equations alone, as they hold between events."
)


class Event(NamedTuple):
    """Sets species at each of the times `at`, or after each `period`. Both may follow the parameters."""

    key: str
    at: tuple[Node, ...]
    period: Node | None
    assignments: tuple[tuple[int, Node], ...]  # Each has a species' index and its new value.

    @property
    def nodes(self) -> list[Node]:
        """Every expression of the event."""
        return [*self.at, *([self.period] if self.period else []), *(node for _, node in self.assignments)]


def _build_event(
    key: str,
    table: object,
    species: tuple[str, ...],
    scope: Scope,
    scalars: Collection[str],
    names: Collection[str],
) -> Event:
    if isinstance(table, Mapping) and isinstance(table.get("at"), np.ndarray | range):
        table = {**table, "at": np.asarray(table["at"]).tolist()}
    section = convert(key, table, EventSection)
    if (section.at is None) == (section.every is None) or section.at == []:
        raise InputError(f"{key}: give either at = [times] or every = period.")
    if not section.set:
        raise InputError(
            f'{key}.set: say what changes, such as set = {{ {species[0]} = "0.5*{species[0]}" }}.'
        )
    assignments = []
    for given, text in section.set.items():
        name, place = normalise(given).strip(), f"{key}.set.{given:.80}"
        if name not in species:
            advice = (
                f'To change a parameter in time, make it an expression in t: {name} = "where(t < 5, 1, 2)".'
                if name in names
                else nearest(name, species)
            )
            raise InputError(f"{place}: no such species. {advice}")
        assignments.append((species.index(name), scope.pointwise(place, formula(place, text), names)))
    listed = [] if section.at is None else section.at if isinstance(section.at, list) else [section.at]
    if len(listed) > input_limits.EVENT_TIMES:
        raise InputError(f"{key}.at: found {len(listed):,} times; the limit is {input_limits.EVENT_TIMES:,}.")
    at = tuple(scope.pointwise(f"{key}.at", formula(f"{key}.at", time), scalars) for time in listed)
    period = None if section.every is None else scope.pointwise(f"{key}.every", section.every, scalars)
    return Event(key, at, period, tuple(assignments))


def build_events(
    tables: Sequence[Any],
    species: tuple[str, ...],
    scope: Scope,
    scalars: Collection[str],
    names: Collection[str],
) -> tuple[Event, ...]:
    """Times may depend on the `scalars`, and new values on any of the `names`."""
    if len(tables) > input_limits.EVENTS:
        raise InputError(
            f"events: found {len(tables):,}; the limit is {input_limits.EVENTS}. List several times in one event."
        )
    return tuple(
        _build_event(f"events[{index}]", table, species, scope, scalars, names)
        for index, table in enumerate(tables)
    )


def check_event_times(events: Sequence[Event], parameters: Mapping[str, float], times: np.ndarray) -> None:
    """Refuses times that make no sense. Those after the end are kept, since a run can be extended."""
    for event in events:
        if event.period is not None:
            period = float(evaluate(event.period, parameters))
            if not (times[-1] - times[0]) / input_limits.FRAMES <= period < math.inf:
                raise InputError(
                    f"{event.key}.every: expected a positive period that fits at most {input_limits.FRAMES:,} times "
                    f"into the run; found {period:g}."
                )
        at = [float(evaluate(node, parameters)) for node in event.at]
        for time in at:
            if not times[0] <= time < math.inf:
                raise InputError(f"{event.key}.at: expected times from t = {times[0]:g} on; found {time:g}.")
        if len(set(at)) < len(at):
            raise InputError(f"{event.key}.at: a time is given twice. Give each once.")


def event_times(
    events: Sequence[Event], parameters: Mapping[str, float], start: float, end: float
) -> list[float]:
    """The times of all events up to `end`, in no order."""
    times = [float(evaluate(node, parameters)) for event in events for node in event.at]
    for period in (float(evaluate(event.period, parameters)) for event in events if event.period):
        times += (start + period * np.arange(1, (end - start) // period + 1)).tolist()
    return [time for time in times if time <= end]
