"""The keys of a case as types, so that editors complete them. `schema.py` checks their values."""

import os
from collections.abc import Mapping, Sequence
from typing import TypedDict

from numpy.typing import ArrayLike

from rdsim._problem.case.schema import Backend, Device, Formula, Method, Precision, Space
from rdsim._problem.model import Model

Data = Formula | ArrayLike | Mapping[str, object]
"""A number, an expression, an array, or a table that names a file."""


class DomainKeys(TypedDict, total=False):
    x: Sequence[Formula]
    y: Sequence[Formula]
    z: Sequence[Formula]
    cells: int | Sequence[int]
    periodic: bool | str | Sequence[str]
    mask: Data
    refine: int
    symmetry: str


class NetworkKeys(TypedDict, total=False):
    edges: ArrayLike
    file: str | os.PathLike
    patches: int
    weights: Data
    fixed: Sequence[int]


class ConditionKeys(TypedDict, total=False):
    value: Formula
    flux: Formula
    gradient: Formula
    outflow: bool


class TimeKeys(TypedDict, total=False):
    start: Formula
    end: Formula
    frames: int
    save: Sequence[Formula] | ArrayLike


class EventKeys(TypedDict, total=False):
    at: Formula | Sequence[Formula]
    every: Formula
    set: Mapping[str, Formula]


class SolverKeys(TypedDict, total=False):
    method: Method
    space: Space
    rtol: float
    atol: float | None
    dt: float | None
    dtype: Precision
    seed: int
    dealias: bool
    backend: Backend
    device: Device
    shards: int
    substeps: int | None


class LimitKeys(TypedDict, total=False):
    parameter: str
    model: str
    equations: Mapping[str, Formula]
    constraints: Mapping[str, Formula]
    definitions: Mapping[str, Formula]
    parameters: Mapping[str, Formula]
    boundary: Mapping[str, Mapping[str, ConditionKeys]]
    events: Sequence[EventKeys]
    map: Mapping[str, Formula]
    residual: str | Sequence[str]
    manifold: Mapping[str, Formula]


class CaseKeys(TypedDict, total=False):
    name: str
    description: str
    source: str
    model: str | Model
    densities: Sequence[str]
    equations: Mapping[str, Formula]
    constraints: Mapping[str, Formula]
    definitions: Mapping[str, Formula]
    parameters: Mapping[str, Data]
    domain: DomainKeys
    network: NetworkKeys
    boundary: Mapping[str, Mapping[str, ConditionKeys]]
    initial: str | Mapping[str, Data]
    time: TimeKeys
    events: Sequence[EventKeys]
    solver: SolverKeys
    limit: LimitKeys
