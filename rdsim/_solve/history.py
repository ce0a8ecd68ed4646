"""The state before the start, which delays look back to: the formulas of [initial], at earlier times."""

from typing import Any

from rdsim._problem.case import Case
from rdsim._problem.case.values import read_data
from rdsim._problem.expression import Node, name
from rdsim._problem.expression.nodes import substitution
from rdsim._solve.equilibria import reference_equilibrium
from rdsim._solve.initial import cell_noise, equilibrium_names, typical_parameters

# A formula's own inputs are renamed, so that they are told from the state.
_GIVEN = "history of "


def _spelled_out(case: Case, species: str) -> Node:
    if not isinstance(formula := case.initial[species], Node):
        return name(_GIVEN + species)
    own = formula.names - {*case.values, *case.domain.axes, "t"}
    parts = {used: _spelled_out(case, used) if used in case.species else name(_GIVEN + used) for used in own}
    return substitution(parts)(formula)


def history_formulas(case: Case) -> tuple[Node | None, ...]:
    """For each species that is delayed and whose history depends on time, that formula. None for the others."""
    delayed = {field.operand.value for field in case.fields("delay")}
    formulas = (_spelled_out(case, species) if species in delayed else None for species in case.species)
    return tuple(formula if formula and "t" in formula.names else None for formula in formulas)


def equilibrium_inputs(case: Case, equilibrium: Any) -> dict[str, Any]:
    """Those values of NAME_eq that the formulas use."""
    used = frozenset().union(*(formula.names for formula in history_formulas(case) if formula))
    named = zip((f"{_GIVEN}{species}_eq" for species in case.species), equilibrium, strict=True)
    return {key: value for key, value in named if key in used}


def history_inputs(case: Case) -> dict[str, Any]:
    """What the formulas use besides the parameters, the coordinates and `t`."""
    inputs: dict[str, Any] = {}
    for key in frozenset().union(*(formula.names for formula in history_formulas(case) if formula)):
        used = key.removeprefix(_GIVEN)
        if used == key or key in inputs:
            continue
        if used in equilibrium_names(case):
            inputs |= equilibrium_inputs(case, reference_equilibrium(case.model, typical_parameters(case)))
        elif used in case.species:
            inputs[key] = read_data(f"initial.{used}", case.initial[used], case.domain)
        else:
            inputs[key] = cell_noise(
                case, used, range(max(case.domain.shape[:1], default=1)), case.solver.seed
            )
    return inputs
