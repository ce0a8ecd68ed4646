"""The `Case` class, and the ways to get one."""

import copy
import html
import itertools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Unpack

import msgspec
import numpy as np

from rdsim._base.errors import InputError, nearest
from rdsim._problem import catalogue
from rdsim._problem.case import document as documents
from rdsim._problem.case.declarations import declare, warn_of_unused
from rdsim._problem.case.events import build_events, check_event_times
from rdsim._problem.case.extension import check_values, extend, masses, settings_of_fields
from rdsim._problem.case.grid import build_grid
from rdsim._problem.case.keys import CaseKeys
from rdsim._problem.case.network import build_network
from rdsim._problem.case.schema import GridSection, Limit, NetworkSection, Solver, convert
from rdsim._problem.case.times import read_times
from rdsim._problem.case.values import fill_outside, formula, is_data, read_data
from rdsim._problem.case.walls import build_walls, with_edge
from rdsim._problem.expression import evaluate
from rdsim._problem.geometry import Geometry, Point
from rdsim._problem.model import AbstractModel
from rdsim._problem.model.fields import Field


class Case:
    """One study. Keywords are the keys of a case file, with dictionaries for its tables.

    `model` is a catalogue name or an `rdsim.Model`. Arrays may stand wherever a file may.

    The public members are `species`, `parameters`, `times`, `document`, `changed` and `to_toml`. The others
    serve the solvers, and may change in any release.

    Example:
        >>> case = rdsim.Case(equations={"u": "D*laplace(u) + u*(1 - u)"}, parameters={"D": 1}, domain={"x": [0, 9]})
        >>> case.changed({"D": 2}).parameters
        {'D': 2.0}
    """

    def __init__(self, **document: Unpack[CaseKeys]) -> None:
        self._build(documents.anchor(document, Path.cwd()), {})

    def _build(self, given: Mapping[str, Any], overrides: Mapping[str, Any], quiet: bool = False) -> None:
        self._given, self._overrides = given, overrides
        document = self._document = documents.resolve(given, overrides)
        section = convert("domain", document["domain"], GridSection) if document.get("domain") else None
        declared = declare(document, section)
        self.species, self.parameters = declared.species, declared.scalars
        self.model, self.scope, self.derived = declared.model, declared.scope, declared.derived
        self.name: str = document.get("name", "")
        self._read_settings()

        self.domain: Geometry = Point()
        if section:
            self.domain = build_grid(
                section,
                self.scope,
                self.parameters,
                self.solver.space != "finite-volume",
                float(self.times[0]),
            )
            document["domain"] = {**document["domain"], "cells": list(self.domain.given_shape)}
        elif document.get("network"):
            network = convert("network", document["network"], NetworkSection)
            self.domain = build_network(network, self.species)
        self._raw_maps = {
            name: read_data(f"parameters.{name}", document["parameters"][name], self.domain)
            for name in declared.maps
        }
        names = [*self.parameters, *self._raw_maps]
        in_events = {*names, *self.species, *self.domain.axes, "t"}
        self.events = build_events(
            document.get("events", ()), self.species, self.scope, self.parameters, in_events
        )
        # With fields or constraints, `model` holds only for uniform steady states, and `extended` is the whole truth.
        self.extended = extend(declared, self.domain)
        self.transported = (self.extended or self.model).transported
        moving = dict(zip(self.species, self.transported, strict=True))
        self.walls = build_walls(document["boundary"], self.domain, moving, self.scope, names)
        self.domain = with_edge(self.domain, self.walls, self.transported)
        self._apply_parameters()
        # These are the parameters, coordinates and `t` that the equations or the walls depend on.
        self.inputs = self.all_terms.inputs(names).union(
            *(wall.expression.names for wall in self.walls), settings_of_fields(self.extended)
        )
        self._read_initial(names)
        if not quiet:
            warn_of_unused(declared, document, given.get("parameters", {}), self.inputs)

    def _apply_parameters(self) -> None:
        """Everything on the host that follows the parameters' values."""
        check_event_times(self.events, self.parameters, self.times)
        self.domain = self.domain.at(self.parameters)
        self.maps = {
            name: self.domain.with_rim(fill_outside(f"parameters.{name}", array, self.mask))
            for name, array in self._raw_maps.items()
        }
        if self.extended:
            check_values(self.extended, self.domain, self.parameters, self.times)
            self.model = self.extended.uniform(masses(self.extended, self.domain, self.parameters))

    @property
    def all_terms(self) -> AbstractModel:
        """A pointwise model that depends on everything that the equations do."""
        return self.extended.collapsed if self.extended else self.model

    @property
    def constrained(self) -> tuple[bool, ...]:
        return self.extended.constrained if self.extended else (False,) * len(self.species)

    def fields(self, *kinds: str) -> tuple[Field, ...]:
        return self.extended.of(*kinds) if self.extended else ()

    def _read_initial(self, parameters: list[str]) -> None:
        given = dict(self._document["initial"])
        shared = {key: given.pop(key) for key in ("file",) if key in given}
        for name in given.keys() - set(self.species):
            raise InputError(f"initial.{name}: no such species. {nearest(name, self.species)}")
        # Solving a constraint starts from its entry, so that only matters if there are several solutions.
        guessed = itertools.compress(self.species, self.constrained)
        given = {**dict.fromkeys(guessed, shared or 1), **given}
        self.defaulted = [name for name in self.species if name not in given and not shared]
        allowed = {*parameters, *self.domain.axes, "t", *self.species, *(f"{s}_eq" for s in self.species)}
        self._document["initial"] = {
            name: given.get(name, shared or f"{name}_eq*(1 + 0.01*noise())") for name in self.species
        }
        # Files are read when a run starts: an analysis has no use for them.
        self.initial: dict[str, Any] = {
            name: value
            if is_data(value)
            else self.scope.pointwise(
                f"initial.{name}", formula(f"initial.{name}", value), allowed, noise=True
            )
            for name, value in self._document["initial"].items()
        }

    def _read_settings(self) -> None:
        document = self._document
        self.times, document["time"] = read_times(document.get("time", {}), self.scope)
        self.solver = convert("solver", document.get("solver", {}), Solver)
        self.limit = convert("limit", document["limit"], Limit) if document.get("limit") else None
        self.densities: list[str] | None = document.get("densities")
        for name in set(self.densities or ()) - set(self.species):
            raise InputError(f"densities: '{name}' is not a species. {nearest(name, self.species)}")
        document["solver"] = msgspec.structs.asdict(self.solver)

    @property
    def document(self) -> dict[str, Any]:
        """The resolved case as plain data, with every default and the catalogue's equations spelled out."""
        return {key: value for key, value in documents.plain(self._document).items() if value not in ({}, "")}

    @property
    def values(self) -> dict[str, Any]:
        """The run-time arguments of the model: scalar parameters and maps."""
        return {**self.parameters, **self.maps}

    def to_toml(self) -> str:
        """A case file for this case."""
        import tomli_w

        return tomli_w.dumps(self.document)

    def changed(self, overrides: Mapping[str, Any]) -> "Case":
        """A copy with parameters (`{"D1": 0.02}`) or keys (`{"time.end": 50}`) replaced."""
        kept = {key: value for key, value in self._overrides.items() if key not in overrides}
        changed = Case.__new__(Case)
        changed._build(self._given, {**kept, **overrides}, quiet=True)
        return changed

    @property
    def sections(self) -> dict[str, Any]:
        """Like `document`, but with arrays and functions themselves."""
        return {key: value for key, value in self._document.items() if value is not None}

    @property
    def mask(self) -> np.ndarray | None:
        return self.domain.mask

    def sibling(self, **sections: Any) -> "Case":
        """Another model with this case's parameters, domain, times and solver settings."""
        habitat_key = "network" if self._document.get("network") else "domain"
        kept = {key: self._document.get(key, {}) for key in (habitat_key, "time", "solver")}
        parameters = {**self._document.get("parameters", {}), **sections.pop("parameters", {})}
        other = Case.__new__(Case)
        other._build({**kept, **sections, "parameters": parameters}, {}, quiet=True)
        return other

    def freed(self, names: Iterable[str], key: str) -> "Case":
        """A copy in which these parameters are plain numbers that can be varied. `key` heads any error."""
        fixed = {}
        for name in names:
            node = self.derived.get(name)
            if node is not None and node.names <= self.parameters.keys():
                fixed[name] = float(evaluate(node, self.parameters))
            elif node is not None or name in self.maps:
                raise InputError(f"{key}: '{name}' varies in space or time. Vary a number in its expression.")
            elif name not in self.parameters:
                raise InputError(
                    f"{key}: the case has no parameter '{name}'. {nearest(name, self.parameters)}"
                )
        return self.changed(fixed) if fixed else self

    def at(self, values: Mapping[str, float], seed: int | None = None) -> "Case":
        """`changed` for members of `parameters` and the seed alone, with nothing parsed or read again."""
        moved = copy.copy(self)
        numbers = {name: float(value) for name, value in values.items()}
        moved.parameters = {**self.parameters, **numbers}
        moved._overrides = {**self._overrides, **numbers}
        moved._document = {
            **self._document,
            "parameters": {**self._document.get("parameters", {}), **numbers},
        }
        if seed is not None:
            moved.solver = msgspec.structs.replace(self.solver, seed=int(seed))
            moved._overrides["solver.seed"] = int(seed)
            moved._document["solver"] = msgspec.structs.asdict(moved.solver)
        moved._apply_parameters()
        return moved

    def __repr__(self) -> str:
        shape = " × ".join(map(str, self.domain.shape)) or "ODE"
        return f"<rdsim.Case {self.name or 'of'} ({', '.join(self.species)}), {shape}, to t = {self.times[-1]:g}>"

    def _repr_html_(self) -> str:
        document = self.document
        rows = [(f"∂{name}/∂t", text) for name, text in document.get("equations", {}).items()]
        rows += [(f"0, for {name}", text) for name, text in document.get("constraints", {}).items()]
        rows += [*document.get("definitions", {}).items(), *document.get("parameters", {}).items()]
        cells = "".join(
            f"<tr><th>{html.escape(name)}</th><td style='text-align:left'><code>"
            f"{html.escape(f'{value!s:.2000}')}</code></td></tr>"
            for name, value in rows
        )
        return f"<p><b>{html.escape(repr(self)[1:-1])}</b></p><table>{cells}</table>"


CaseSource = Case | Mapping[str, Any] | str | os.PathLike


def load_case(source: CaseSource, overrides: Mapping[str, Any] | None = None) -> Case:
    """Reads and checks a case.

    Args:
        source: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.

    Returns:
        The `Case`.

    Example:
        >>> rdsim.load_case("bd-cross", {"D1": 0.02}).parameters["D1"]
        0.02
    """
    if isinstance(source, Case):
        return source.changed(overrides) if overrides else source
    if isinstance(source, Mapping):
        given = documents.anchor(source, Path.cwd())
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"case: expected a file, a catalogue name or a Case; found {source!r:.80}.")
    elif not os.path.isfile(source) and source in catalogue.names():
        given = {"model": source}
    elif os.path.exists(source) or Path(source).suffix:
        given = documents.read(Path(source))
    else:
        advice = nearest(str(source), catalogue.names())
        raise InputError(f"case: '{source}' is neither a file nor a catalogue model. {advice}")
    case = Case.__new__(Case)
    case._build(given, dict(overrides or {}))
    return case
