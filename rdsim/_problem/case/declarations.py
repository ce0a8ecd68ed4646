"""The names that a case declares, sorted into species, scalar parameters, maps and definitions."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rdsim._base import input_limits
from rdsim._base.errors import InputError, nearest, warn
from rdsim._problem.case.grid import bound_texts, grid_axes, grid_cells
from rdsim._problem.case.schema import GridSection
from rdsim._problem.case.values import formula, is_data
from rdsim._problem.expression import Node, Scope, check_name, evaluate, normalise
from rdsim._problem.expression.scope import check_names
from rdsim._problem.model import AbstractModel, CodedModel, Model, TypedModel
from rdsim._problem.readers.text import as_number


@dataclass
class Declarations:
    species: tuple[str, ...]
    scalars: dict[str, float]
    maps: list[str]
    derived: dict[str, Node]  # These parameters are expressions in other parameters, space or time.
    scope: Scope
    model: AbstractModel


def _check_names(groups: Mapping[str, Any], coordinates: tuple[str, ...]) -> None:
    seen: dict[str, str] = {}
    for section, names in groups.items():
        for name in names:
            key = f"{section}.{name[:80]}"
            check_name(key, name)
            stored = section == "equations" and name in ("time", "file")
            if name in ("t", "and", "or", *coordinates) or stored:
                raise InputError(f"{key}: '{name}' is built in here. Choose another name.")
            if name in seen:
                raise InputError(f"{key}: '{name}' is already declared in [{seen[name]}].")
            seen[name] = section


def _texts(value: object) -> list[str]:
    if isinstance(value, Mapping):
        return [text for item in value.values() for text in _texts(item)]
    if isinstance(value, list | tuple):
        return [text for item in value if isinstance(item, str | Mapping) for text in _texts(item)]
    return [value] if isinstance(value, str) else []


def declare(document: Mapping[str, Any], section: GridSection | None) -> Declarations:
    """`section` is the [domain], if there is one."""
    coordinates = grid_axes(section) if section else ("patch",) * bool(document.get("network"))
    cells, bounds = (grid_cells(section), bound_texts(section)) if section else ((), {})
    functions, equations = document.get("model"), document.get("equations", {})
    if functions is not None and not isinstance(functions, Model):
        raise InputError(f"model: expected a catalogue name or an rdsim.Model; found {functions!r:.80}.")
    species = tuple(functions.species if functions else equations)
    parameters, definitions = document.get("parameters", {}), document.get("definitions", {})
    if not 0 < len(species) <= input_limits.SPECIES:
        raise InputError(f"equations: found {len(species)} species; the limit is {input_limits.SPECIES}.")
    typed = map(document.get, ("equations", "definitions", "parameters", "initial", "boundary", "events"))
    if (length := sum(len(text) for table in typed for text in _texts(table))) > input_limits.EXPRESSION_TEXT:
        raise InputError(
            f"case: expressions total {length:,} characters; the limit is {input_limits.EXPRESSION_TEXT:,}."
        )
    _check_names({"equations": species, "parameters": parameters, "definitions": definitions}, coordinates)

    maps = [name for name, value in parameters.items() if is_data(value)]
    builtin = [*species, "t", *(f"{name}_eq" for name in species)]
    unresolved = Scope([*parameters, *definitions, *builtin, *bounds], coordinates, cells=cells)
    scalars, sources = {}, {}
    for name in (name for name in parameters if name not in maps):
        key = f"parameters.{name}"
        text = formula(key, parameters[name])
        value = as_number(text)
        if value is None and not (node := unresolved.pointwise(key, text, unresolved.declared)).names:
            value = evaluate(node, {})
        if value is None:
            sources[name] = (key, text)
        elif math.isfinite(value):
            scalars[name] = value
        else:
            raise InputError(f"{key}: {text!r:.80} is not finite.")
    for name, value in definitions.items():
        sources[name] = (f"definitions.{name}", formula(f"definitions.{name}", value))

    scope = Scope([*scalars, *maps, *builtin], coordinates, {**sources, **bounds}, cells)
    given = {*scalars, *maps, *coordinates, "t"}
    derived = {name: scope.defined[name] for name in sources if name in parameters}
    for name, node in derived.items():
        check_names(f"parameters.{name}", node, given)
    model: AbstractModel
    if functions:
        model = CodedModel(functions, species, coordinates, tuple(derived.items()))
    else:
        nodes = {}
        for name, text in equations.items():
            key = f"equations.{name}"
            nodes[name] = scope.parse(key, formula(key, text))
            check_names(key, nodes[name], {*given, *species})
        model = TypedModel.lower(nodes, maps, coordinates)
    return Declarations(species, scalars, maps, derived, scope, model)


def warn_of_unused(declared: Declarations, document: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    """`given` are the parameters that the user wrote, as opposed to the catalogue."""
    used = declared.scope.mentioned | declared.model.inputs([*declared.scalars, *declared.maps])
    used |= set(re.findall(r"\w+", normalise(" ".join(_texts(document.get("limit"))))))
    if isinstance(declared.model, CodedModel):
        used |= declared.derived.keys()
    parameters = document.get("parameters", {})
    for name in (name for name in map(normalise, given) if name in parameters and name not in used):
        advice = nearest(name, [other for other in parameters if other in used])
        warn(f"parameters.{name} is not used anywhere. {advice if advice.startswith('Did') else ''}".rstrip())
