"""The language of typed expressions: text to a graph of nodes, and nodes to values.

Text is only ever matched against a whitelist. It never reaches `eval`.
"""

from rdsim._problem.expression.evaluate import Evaluator, evaluate
from rdsim._problem.expression.nodes import ONE, ZERO, Node, call, name, number
from rdsim._problem.expression.scope import Scope
from rdsim._problem.expression.tokens import check_name, normalise

__all__ = [
    "ONE",
    "ZERO",
    "Evaluator",
    "Node",
    "Scope",
    "call",
    "check_name",
    "evaluate",
    "name",
    "normalise",
    "number",
]
