"""What a continuation is asked for, and which requests a case rules out."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from rdsim._base.errors import InputError
from rdsim._problem.case import Case
from rdsim._problem.geometry import Network
from rdsim._studies.continuation.setting import ContinuationContext

FURTHER_TERMS = "delays, kernels, constraints or inner derivatives"


@dataclass
class Options:
    cycles: bool
    patterns: int | None
    modes: int | None
    start: tuple[np.ndarray, np.ndarray] | None  # A state comes with its values of the varied parameters.
    period: float | None
    report: Callable[[str], None]


def unevenness(case: Case) -> str:
    """Why the uniform state and its modes do not describe this case; empty if they do."""
    inputs = case.all_terms.inputs(case.values)
    if inputs & {*case.maps, *case.domain.axes}:
        return "coefficients that vary in space"
    if case.domain.curved:
        return "a symmetric domain"
    return "a [boundary] section" if case.walls else "a mask" if case.mask is not None else ""


def check_forced(
    setting: ContinuationContext, uneven: str, extended: bool, totals: int, options: Options
) -> None:
    case = setting.case
    in_transport = "t" in frozenset().union(*jax.tree.leaves(case.model.dependencies(case.values).transport))
    obstacles = {
        uneven: uneven,
        "two parameters": len(setting.names) == 2,
        "a network": isinstance(case.domain, Network),
        FURTHER_TERMS: extended,
        "transport that depends on t": in_transport and case.domain.shape,
        "a conserved total": totals,
        "`start`": options.start,
        "cycles left out": not options.cycles,
    }
    for obstacle in (text for text, present in obstacles.items() if present):
        remedy = "Eliminate one of its species" if "total" in obstacle else "Use `rdsim.sweep`"
        raise InputError(
            f"case: the equations depend on t, and forced cycles cannot be followed with {obstacle}. "
            f"{remedy}, or use a constant in place of t."
        )


def check_uniform_only(setting: ContinuationContext, uneven: str, options: Options) -> None:
    domain = setting.case.domain
    opened = not all(domain.periodic) and any(field.outside for field in setting.case.fields("convolve"))
    obstacle = uneven or "a network" * isinstance(domain, Network) or "a value outside the walls" * opened
    if obstacle or options.start is not None:
        raise InputError(
            f"case: with {FURTHER_TERMS}, only uniform states are followed, which rules out {obstacle or '`start`'}. "
            "Use `rdsim.sweep`, or `rdsim.analyze` for the interior."
        )
    if len(setting.names) == 2:
        raise InputError(
            f"vary: with {FURTHER_TERMS}, only one parameter can be varied. For a plane, use `rdsim.linear_sweep`."
        )
