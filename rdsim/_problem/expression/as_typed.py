"""An expression as it was typed, for showing it: no definition, delay or built-in is spelled out."""

from collections.abc import Collection

from rdsim._problem.expression.nodes import Node, call, name
from rdsim._problem.expression.parser import Parser
from rdsim._problem.expression.tokens import Token

_KEPT = ("radius", "point", "noise", "white_noise")


class _Literal(Parser):
    def _earlier(self, token: Token, node: Node) -> Node:
        self._take()
        return call("at", node, *self._list(")"))

    def _function(self, token: Token) -> Node:
        if token.text not in _KEPT:
            return super()._function(token)
        self._take()
        return call(token.text, *self._list(")"))


def as_typed(text: str, declared: Collection[str]) -> Node:
    """A name at an earlier time has the kind "at". Raises `InputError` as parsing does."""
    return _Literal("expression", text, declared, (), (), name, declared).parse()
