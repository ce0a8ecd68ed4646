"""Expression nodes. Equal expressions are one object, so a shared definition is stored, hashed and
evaluated once, however often it is used."""

import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

_interned: "weakref.WeakValueDictionary[tuple, Node]" = weakref.WeakValueDictionary()
_lock = threading.Lock()


class Node:
    """`kind` is "number", "name", an operator or a function."""

    __slots__ = ("__weakref__", "arguments", "depth", "kind", "kinds", "names", "value")

    def __init__(self, kind: str, value: Any, arguments: tuple["Node", ...]) -> None:
        self.kind, self.value, self.arguments = kind, value, arguments
        self.depth: int = 1 + max((argument.depth for argument in arguments), default=0)
        own = [value] if kind == "name" else []
        self.names: frozenset[str] = frozenset(own).union(*(argument.names for argument in arguments))
        self.kinds: frozenset[str] = frozenset([kind]).union(*(argument.kinds for argument in arguments))

    def identity(self) -> tuple:
        return self.kind, self.value, self.arguments

    def __reduce__(self) -> tuple:
        return make, (self.kind, self.value, self.arguments)


def walk(nodes: Iterable[Node]) -> Iterator[Node]:
    """These nodes and all that they are made of, each once."""
    seen, pending = set(), list(nodes)
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += node.arguments
            yield node


def make(kind: str, value: Any, arguments: tuple[Node, ...] = ()) -> Node:
    key = (kind, value, arguments)
    with _lock:
        node = _interned.get(key)
        if node is None:
            node = _interned[key] = Node(*key)
    return node


def number(value: float) -> Node:
    return make("number", float(value) + 0.0)


def name(text: str) -> Node:
    return make("name", text)


def call(kind: str, *arguments: Node) -> Node:
    return make(kind, None, arguments)


ZERO = number(0)
ONE = number(1)


def _without_zeros(kind: str, value: Any, arguments: tuple[Node, ...]) -> Node:
    if (kind == "*" and ZERO in arguments) or (kind in ("/", "negate") and arguments[0] is ZERO):
        return ZERO
    if kind in ("+", "-") and arguments[1] is ZERO:
        return arguments[0]
    return arguments[1] if kind == "+" and arguments[0] is ZERO else make(kind, value, arguments)


def substitution(values: Mapping[str, Node]) -> Callable[[Node], Node]:
    """Replaces names by nodes. Terms that become zero are dropped."""
    done: dict[Node, Node] = {name(text): node for text, node in values.items()}

    def replaced(node: Node) -> Node:
        if node.names.isdisjoint(values):
            return node
        if node not in done:
            done[node] = _without_zeros(node.kind, node.value, tuple(map(replaced, node.arguments)))
        return done[node]

    return replaced
