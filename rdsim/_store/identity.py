"""Whether a stored result belongs to a case, so that it may be resumed."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import msgspec
import numpy as np

from rdsim._base.errors import InputError, collect_warnings
from rdsim._problem.case import Case
from rdsim._problem.case.document import digest
from rdsim._problem.case.extension import masses
from rdsim._problem.case.schema import Solver
from rdsim._problem.case.values import read_data
from rdsim._problem.expression import Node
from rdsim._problem.model import CodedModel
from rdsim._problem.readers.text import as_number

_FREE = ("name", "description", "source", "limit", "solver.backend", "solver.device")


def input_digests(case: Case) -> dict[str, str]:
    """Checksums of what the case's text only points to: files, arrays and functions."""
    arrays = {f"parameters.{name}": array for name, array in case.maps.items()}
    arrays |= case.domain.arrays()
    digests = {key: digest(array) for key, array in arrays.items()}
    if isinstance(case.model, CodedModel):
        with jax.enable_x64():
            arguments = (
                [1.0] * len(case.species),
                dict.fromkeys(case.values, 1.0),
                [1.0] * len(case.domain.axes),
                1.0,
            )
            traced = jax.make_jaxpr(case.all_terms.terms)(*arguments)
        text = re.sub("0x[0-9a-f]+", "", str(traced)) + "".join(digest(np.asarray(c)) for c in traced.consts)
        if case.extended is not None:
            typed = {
                name: value for name, value in case.model.functions.fields.items() if isinstance(value, str)
            }
            text += repr((typed, case.constrained, masses(case.extended, case.domain, case.parameters)))
        digests["model"] = hashlib.sha256(text.encode()).hexdigest()[:32]
    return digests


def initial_arrays(case: Case) -> dict[str, np.ndarray]:
    """The initial fields that come from files or arrays, by species."""
    given = {name: source for name, source in case.initial.items() if not isinstance(source, Node)}
    with collect_warnings([]):  # Whoever starts from them reports on them.
        return {name: read_data(f"initial.{name}", source, case.domain) for name, source in given.items()}


def initial_digests(case: Case) -> dict[str, str]:
    """A run needs its initial files only once, but a sweep reads them for every member."""
    return {f"initial.{name}": digest(array) for name, array in initial_arrays(case).items()}


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Spacing, quotes around a number and the folder of a file make no difference."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        elif isinstance(value, str):
            text = os.path.basename(value) if os.path.isabs(value) else "".join(value.split())
            yield prefix + key, text if as_number(text) is None else as_number(text)
        else:
            yield prefix + key, value


def _with_defaults(document: Mapping[str, Any]) -> dict[str, Any]:
    """A key that an older rdsim did not know had the value that is now its default."""
    solver = {key: value for key, value in msgspec.structs.asdict(Solver()).items() if value is not None}
    events = {f"events[{index}]": event for index, event in enumerate(document.get("events", ()))}
    defaults = {"solver": solver, "time": {"start": 0.0}, "domain": {"refine": 1, "symmetry": "none"}}
    filled = {section: {**table, **document.get(section, {})} for section, table in defaults.items()}
    return {**document, **filled, "events": len(events), **events}


def check_same_case(attributes: Mapping[str, Any], kind: str, case: Case, free: tuple[str, ...] = ()) -> None:
    """Refuses, with the differences, unless the store holds this case. Keys under `free` may differ."""
    if attributes.get("kind") != kind:
        raise InputError(f"resume: the store holds a {attributes.get('kind')}, not a {kind}.")
    stored, given = (
        dict(_flatten(_with_defaults(document))) for document in (attributes["case"], case.document)
    )
    differences = [
        f"{key} was {stored.get(key, 'absent')!s:.200}, and is now {given.get(key, 'absent')!s:.200}"
        for key in {**stored, **given}
        if stored.get(key) != given.get(key) and not {key, key.split(".")[0]} & {*_FREE, *free}
    ]
    if stored["time.start"] != given["time.start"]:
        differences.append(f"time.start was {stored['time.start']:g}, and is now {given['time.start']:g}")
    if list(attributes["species"]) != list(case.species):
        differences.append(f"the species were {attributes['species']}, and are now {list(case.species)}")
    digests = input_digests(case)
    differences = differences or [
        f"the content of {key} has changed"
        for key in digests
        if digests[key] != attributes["inputs"].get(key)
    ]
    if differences:
        raise InputError(
            f"resume: the case differs from the stored one: {'; '.join(differences[:10])}. "
            "Restore it, or write to another output."
        )
