"""The names that a case declares, and expressions parsed against them."""

import graphlib
from collections.abc import Callable, Collection, Iterable, Mapping

from rdsim._base.errors import InputError
from rdsim._problem.expression.functions import NOT_POINTWISE
from rdsim._problem.expression.nodes import Node, name
from rdsim._problem.expression.parser import Parser
from rdsim._problem.expression.point import AxisCells


def in_order(needs: Mapping[str, Iterable[str]], key: Callable[[str], str], advice: str = "") -> list[str]:
    """The names, each after those that it needs. `key` gives a name's key, for the error."""
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise InputError(f"{key(cycle[0])}: circular definition, {' ← '.join(cycle[:12])}.{advice}") from None


class Scope:
    """Parses expressions over `variables`, with `definitions` (name → (key, text)) substituted.

    The `species` can be delayed. `ready` are further definitions, which need no parsing.
    """

    def __init__(
        self,
        variables: Iterable[str],
        coordinates: tuple[str, ...] = (),
        definitions: Mapping[str, tuple[str, str]] | None = None,
        cells: tuple[AxisCells, ...] = (),
        species: Collection[str] = (),
        ready: Mapping[str, Node] | None = None,
    ) -> None:
        definitions = definitions or {}
        self._coordinates, self._cells, self._species = coordinates, cells, species
        self.defined: dict[str, Node] = dict(ready or {})
        self.declared = dict.fromkeys([*variables, *definitions, *self.defined, *coordinates])
        self.mentioned: set[str] = set()
        parsers = {defined: self._parser(*source) for defined, source in definitions.items()}
        needs = {defined: set(parser.mentions()) & parsers.keys() for defined, parser in parsers.items()}
        for defined in in_order(needs, lambda defined: definitions[defined][0]):
            self.defined[defined] = parsers[defined].parse()

    def _parser(self, key: str, text: str) -> Parser:
        return Parser(key, text, self.declared, self._coordinates, self._cells, self._resolve, self._species)

    def _resolve(self, text: str) -> Node:
        self.mentioned.add(text)
        return self.defined.get(text) or name(text)

    def parse(self, key: str, text: str | float) -> Node:
        return self._parser(key, str(text)).parse()

    def pointwise(self, key: str, text: str | float, allowed: Collection[str], noise: bool = False) -> Node:
        """An expression with no spatial derivative that depends on the `allowed` variables alone."""
        node = self.parse(key, text)
        check_pointwise(key, node)
        check_names(key, node, allowed, noise)
        return node


def check_pointwise(key: str, node: Node) -> None:
    if found := node.kinds & NOT_POINTWISE:
        raise InputError(f"{key}: {min(found).replace('delay', 'a delay')} can only be used in [equations].")


def check_names(key: str, node: Node, allowed: Collection[str], noise: bool = False) -> None:
    for used in sorted(node.names):
        if used.startswith("noise "):
            if not noise:
                raise InputError(f"{key}: noise() can only be used in [initial].")
        elif used not in allowed:
            raise InputError(f"{key}: this expression cannot depend on '{used}'.")
