"""Equivalent forms of typed expressions that hold up where a species is tiny, or has undershot zero."""

from collections.abc import Callable, Collection, Set

from rdsim._problem.expression import ONE, ZERO, Node, call, number
from rdsim._problem.expression.nodes import make


def rewriter(kinds: Set[str], rule: Callable[[Node], Node]) -> Callable[[Node], Node]:
    """Applies a rule from the leaves up, within the expressions that contain any of these kinds of node."""
    done: dict[Node, Node] = {}

    def rewrite(node: Node) -> Node:
        if not node.kinds & kinds:
            return node
        if node not in done:
            done[node] = rule(make(node.kind, node.value, tuple(map(rewrite, node.arguments))))
        return done[node]

    return rewrite


def without_cancellation(species: Collection[str]) -> Callable[[Node], Node]:
    """Rewrites 1 − exp(x), as in Ivlev's response, which would round to zero for a rare species."""

    def rule(node: Node) -> Node:
        if node.kind != "-" or ONE not in node.arguments or not node.names.intersection(species):
            return node
        left, right = node.arguments
        if left.kind == "exp":
            return call("expm1", *left.arguments)
        return call("negate", call("expm1", *right.arguments)) if right.kind == "exp" else node

    return rewriter({"exp"}, rule)


def vanishing_with(node: Node, species: Collection[str]) -> frozenset[str]:
    """The species that an expression is a product of, or a sum of such products. Empty for any other form."""
    if node.kind == "name":
        return node.names.intersection(species)
    if node.kind in ("/", "^", "sqrt", "abs", "density_power"):
        return vanishing_with(node.arguments[0], species)
    if node.kind not in ("*", "+") and not (node.kind == "max" and ZERO in node.arguments):
        return frozenset()
    parts = [vanishing_with(argument, species) for argument in node.arguments]
    return frozenset().union(*parts) if node.kind != "+" or all(parts) else frozenset()


def continued_below_zero(species: Collection[str]) -> Callable[[Node], Node]:
    """Rewrites fractional powers of species, so that they are zero, and not NaN, where the base is negative."""

    def rule(node: Node) -> Node:
        if node.kind not in ("^", "sqrt") or not vanishing_with(node.arguments[0], species):
            return node
        exponent = node.arguments[1] if node.kind == "^" else number(0.5)
        whole = exponent.kind == "number" and exponent.value.is_integer()
        return node if whole else call("density_power", node.arguments[0], exponent)

    return rewriter({"^", "sqrt"}, rule)
