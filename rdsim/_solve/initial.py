"""The initial state of a case."""

import hashlib
import math
from types import ModuleType
from typing import Any

import numpy as np

from rdsim._base.errors import warn
from rdsim._problem.case.case import Case
from rdsim._problem.case.values import fill_outside, read_data
from rdsim._problem.expression import Node, evaluate
from rdsim._problem.expression.scope import in_order
from rdsim._solve.equilibria import reference_equilibrium


def _noise(seed: int, label: str, shape: tuple[int, ...], rows: range) -> np.ndarray:
    """Uniform on [−1, 1]. A cell's value does not depend on which rows are asked for."""
    stream = np.random.PCG64([seed, int.from_bytes(hashlib.sha256(label.encode()).digest()[:8])])
    stream.advance(rows.start * math.prod(shape[1:]))
    return np.random.Generator(stream).uniform(-1, 1, (len(rows), *shape[1:]) if shape else ())


def cell_noise(case: Case, label: str, rows: range, seed: int) -> np.ndarray:
    """The noise belongs to the case's own cells, so that `domain.refine` does not change it."""
    shape = case.domain.given_shape
    if shape == case.domain.shape:
        return _noise(seed, label, shape, rows)
    return case.domain.refined(_noise(seed, label, shape, range(shape[0])))[rows.start : rows.stop]


def typical_parameters(case: Case) -> dict[str, float]:
    """Scalar stand-ins for a heterogeneous case: the maps' means, the middle of the domain and the start."""
    inside = ... if case.mask is None else case.mask
    centres = zip(case.domain.axes, case.domain.centres(case.parameters), strict=True)
    return {
        **case.parameters,
        "t": float(case.times[0]),
        **{name: float(array[inside].mean()) for name, array in case.maps.items()},
        **{axis: float(np.broadcast_to(along, case.domain.shape)[inside].mean()) for axis, along in centres},
    }


def initial_inputs(case: Case) -> frozenset[str]:
    """The names that the initial state uses."""
    return frozenset().union(*(node.names for node in case.initial.values() if isinstance(node, Node)))


def equilibrium_names(case: Case) -> list[str]:
    """The names NAME_eq that the initial state uses and that the user has not declared."""
    used = initial_inputs(case)
    declared = {*case.values, *case.species}
    return [f"{name}_eq" for name in case.species if f"{name}_eq" in used - declared]


def initial_fields(
    case: Case,
    values: dict[str, Any],
    xp: ModuleType = np,
    rows: range | None = None,
    seeds: np.ndarray | None = None,
) -> list[Any]:
    """One unchecked array per species. `values` are the parameters, the maps and any NAME_eq.

    With `seeds` there is a first axis for as many members, and `values` may have that axis too.
    """
    shape = case.domain.shape
    rows = range(shape[0] if shape else 1) if rows is None else rows

    members = () if seeds is None else seeds.shape

    def noise(label: str) -> np.ndarray:
        if seeds is None:
            return cell_noise(case, label, rows, case.solver.seed)
        distinct, places = np.unique(seeds, return_inverse=True)
        return np.array([cell_noise(case, label, rows, seed) for seed in distinct.tolist()])[places]

    def part(array: Any) -> Any:
        return array[rows.start : rows.stop] if np.shape(array)[:1] == shape[:1] != () else array

    centres = dict(zip(case.domain.axes, case.domain.centres(values, xp), strict=True))
    known = {name: part(value) for name, value in {**values, **centres, "t": float(case.times[0])}.items()}
    needs = {
        name: set(case.species).intersection(getattr(node, "names", ()))
        for name, node in case.initial.items()
    }
    for name in in_order(needs, lambda name: f"initial.{name}", " An equilibrium is written NAME_eq."):
        source = case.initial[name]
        if isinstance(source, Node):
            labels = [label for label in source.names if label.startswith("noise ")]
            noises = {label: noise(label) for label in labels}
            field = evaluate(source, {**known, **noises}, xp)
        else:
            field = part(read_data(f"initial.{name}", source, case.domain))
        known[name] = xp.broadcast_to(field, members + ((len(rows), *shape[1:]) if shape else ()))
    return [known[name] for name in case.species]


def warn_of_defaults(case: Case) -> None:
    if 0 < len(case.defaulted) < case.constrained.count(False):
        warn(f"[initial] leaves out {', '.join(case.defaulted)}: starting at the equilibrium, with 1% noise.")


def initial_state(case: Case, rows: range | None = None, equilibrium: np.ndarray | None = None) -> np.ndarray:
    """The checked state [species, *cells] in the case's precision, or only some `rows` of its first axis.

    `equilibrium` gives the values of NAME_eq to a caller that has them already.
    """
    values = case.values
    if needed := equilibrium_names(case):
        warn_of_defaults(case)
        if equilibrium is None:
            equilibrium = reference_equilibrium(case.model, typical_parameters(case))
        named = dict(zip((f"{name}_eq" for name in case.species), equilibrium, strict=True))
        values |= {name: named[name] for name in needed}
    mask = case.mask if case.mask is None or rows is None else case.mask[rows.start : rows.stop]
    fields = initial_fields(case, values, np, rows)
    state = np.empty((len(fields), *fields[0].shape), case.solver.dtype)
    for index, (name, field) in enumerate(zip(case.species, fields, strict=True)):
        with np.errstate(over="ignore"):
            state[index] = fill_outside(f"initial.{name}", field.astype(state.dtype, copy=False), mask)
    return case.domain.with_rim(state)  # type: ignore[no-any-return]
