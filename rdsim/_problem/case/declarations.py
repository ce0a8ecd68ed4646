"""The names that a case declares, sorted into species, scalar parameters, maps and definitions."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from rdsim._base import input_limits
from rdsim._base.errors import InputError, nearest, warn
from rdsim._problem.case.grid import bound_texts, grid_axes, grid_cells
from rdsim._problem.case.schema import GridSection
from rdsim._problem.case.values import formula, is_data
from rdsim._problem.expression import Node, Scope, check_name, evaluate, normalise
from rdsim._problem.expression.nodes import walk
from rdsim._problem.expression.scope import check_names, check_pointwise
from rdsim._problem.model import AbstractModel, CodedModel, Model, TypedModel
from rdsim._problem.model.coded import coded_node
from rdsim._problem.model.fields import Field
from rdsim._problem.model.lowering import Lowering
from rdsim._problem.readers.text import as_number


@dataclass
class Declarations:
    species: tuple[str, ...]
    scalars: dict[str, float]
    maps: list[str]
    derived: dict[str, Node]  # These parameters are expressions in other parameters, space or time.
    scope: Scope
    model: AbstractModel  # It takes the fields as maps.
    fields: tuple[Field, ...]
    constrained: tuple[bool, ...]


def _check_names(groups: Mapping[str, Any], coordinates: tuple[str, ...]) -> None:
    seen: dict[str, str] = {}
    for section, names in groups.items():
        for name in names:
            key = f"{section}.{name[:80]}"
            check_name(key, name)
            stored = section in ("equations", "constraints") and name in ("time", "file")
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


def _directions(nodes: Iterable[Node]) -> int:
    """The number of axes that equations speak of."""
    counts = {"dy": 2, "dz": 3}
    return max(
        (len(node.arguments) if node.kind == "vector" else counts.get(node.kind, 1) for node in walk(nodes)),
        default=1,
    )


def declare(document: Mapping[str, Any], section: GridSection | None) -> Declarations:
    """`section` is the [domain], if there is one."""
    coordinates = grid_axes(section) if section else ("patch",) * bool(document.get("network"))
    cells, bounds = (grid_cells(section), bound_texts(section)) if section else ((), {})
    functions, equations = document.get("model"), document.get("equations", {})
    if functions is not None and not isinstance(functions, Model):
        raise InputError(f"model: expected a catalogue name or an rdsim.Model; found {functions!r:.80}.")
    constraints, coded_fields = document.get("constraints", {}), functions.fields if functions else {}
    if functions and constraints:
        raise InputError(
            "constraints: with an rdsim.Model, list the constrained species in its own `constraints`."
        )
    species = tuple(functions.species if functions else (*equations, *constraints))
    parameters, definitions = document.get("parameters", {}), document.get("definitions", {})
    if not 0 < len(species) <= input_limits.SPECIES:
        raise InputError(f"equations: found {len(species)} species; the limit is {input_limits.SPECIES}.")
    typed = map(
        document.get,
        ("equations", "constraints", "definitions", "parameters", "initial", "boundary", "events"),
    )
    if (length := sum(len(text) for table in typed for text in _texts(table))) > input_limits.EXPRESSION_TEXT:
        raise InputError(
            f"case: expressions total {length:,} characters; the limit is {input_limits.EXPRESSION_TEXT:,}."
        )
    groups = {
        "equations": species if functions else equations,
        "constraints": constraints,
        "Model.fields": coded_fields,
    }
    _check_names({**groups, "parameters": parameters, "definitions": definitions}, coordinates)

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

    ready: dict[str, Node] = {}
    for name, field in coded_fields.items():
        if callable(field):
            ready[name] = coded_node(field, f"fields.{name}", species, (*scalars, *maps), coordinates)
        else:
            sources[name] = (f"Model.fields.{name}", formula(f"Model.fields.{name}", field))
    scope = Scope([*scalars, *maps, *builtin], coordinates, {**sources, **bounds}, cells, species, ready)
    given = {*scalars, *maps, *coordinates, "t"}
    derived = {name: scope.defined[name] for name in sources if name in parameters}
    for name, node in derived.items():
        check_pointwise(f"parameters.{name}", node)
        check_names(f"parameters.{name}", node, given)
    typed_nodes = {
        name: (sources[name][0], scope.defined[name]) for name in coded_fields if name not in ready
    }
    for table, texts in (("equations", equations), ("constraints", constraints)):
        for name, text in texts.items():
            typed_nodes[name] = (key := f"{table}.{name}", scope.parse(key, formula(key, text)))
    for key, node in typed_nodes.values():
        check_names(key, node, {*given, *species})
    directions = len(coordinates) or _directions(node for _, node in typed_nodes.values())
    lowering = Lowering(species, maps, coordinates, directions, cells[0].curved if cells else 0)
    model: AbstractModel
    if functions:
        lowered = ((name, lowering.pointwise(*source)) for name, source in typed_nodes.items())
        model = CodedModel(functions, species, coordinates, (*derived.items(), *lowered))
    else:
        model = TypedModel.lower(lowering, typed_nodes, coordinates)
    constrained = tuple(name in (functions.constraints if functions else constraints) for name in species)
    return Declarations(species, scalars, maps, derived, scope, model, lowering.fields, constrained)


def warn_of_unused(
    declared: Declarations, document: Mapping[str, Any], given: Mapping[str, Any], inputs: frozenset[str]
) -> None:
    """`given` are the parameters that the user wrote, as opposed to the catalogue. The equations use the `inputs`."""
    used = declared.scope.mentioned | inputs
    used |= set(re.findall(r"\w+", normalise(" ".join(_texts(document.get("limit"))))))
    if isinstance(declared.model, CodedModel):
        used |= declared.derived.keys()
    parameters = document.get("parameters", {})
    for name in (name for name in map(normalise, given) if name in parameters and name not in used):
        advice = nearest(name, [other for other in parameters if other in used])
        warn(f"parameters.{name} is not used anywhere. {advice if advice.startswith('Did') else ''}".rstrip())
