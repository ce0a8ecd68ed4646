"""Within one step, a delayed species is a known polynomial in time, whose coefficients are maps.

Every stepper and back end can therefore take the step as it would that of a forced model.
"""

from dataclasses import replace
from functools import lru_cache, reduce

from rdsim._problem.expression import ZERO, Node, call, name
from rdsim._problem.expression.nodes import substitution
from rdsim._problem.model.extended import Extended
from rdsim._problem.model.fields import Field

# The polynomials are in (t − MIDDLE)·PACE, which runs from −1 to 1 over the step.
MIDDLE, PACE = "window middle", "window pace"


def coefficient_names(field: Field, degree: int) -> list[str]:
    return [f"{field.name} power {power}" for power in range(degree + 1)]


def _polynomial(field: Field, degree: int) -> Node:
    progress = call("*", call("-", name("t"), name(MIDDLE)), name(PACE))
    coefficients = map(name, reversed(coefficient_names(field, degree)))
    value = reduce(
        lambda total, coefficient: call("+", call("*", total, progress), coefficient), coefficients
    )
    return call("where", call(">", field.lag, ZERO), value, field.operand)


@lru_cache(maxsize=64)
def with_windows(extended: Extended, degree: int) -> Extended:
    """The model with polynomials in place of its delays. A delay of zero gives the species itself."""
    if not (delays := extended.of("delay")):
        return extended
    polynomials = {field.name: _polynomial(field, degree) for field in delays}
    replaced = substitution(polynomials)
    others = (field for field in extended.fields if field.kind != "delay")
    return replace(
        extended,
        model=extended.model.substituted(polynomials),
        fields=tuple(
            replace(f, operand=replaced(f.operand), coefficient=replaced(f.coefficient)) for f in others
        ),
        parameters=(
            *extended.parameters,
            MIDDLE,
            PACE,
            *(n for f in delays for n in coefficient_names(f, degree)),
        ),
    )
