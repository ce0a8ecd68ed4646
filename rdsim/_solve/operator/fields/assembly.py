"""Decides how a case's fields are computed, and wraps its plain operator with them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rdsim._problem.case import Case
from rdsim._problem.case.schema import STENCIL_ORDERS
from rdsim._problem.geometry import Grid
from rdsim._problem.model import AbstractModel
from rdsim._problem.model.extended import Extended
from rdsim._problem.model.fields import TOTALS
from rdsim._solve.densities.fields import feeding_fields, noise_vanishes
from rdsim._solve.history import history_formulas, history_inputs
from rdsim._solve.operator.base import Operator
from rdsim._solve.operator.fields.brownian import seed_words
from rdsim._solve.operator.fields.convolution import MOST_DIRECT, stays_even, transformed
from rdsim._solve.operator.fields.operator import WithFields
from rdsim._solve.operator.fields.structure import Structure, structure_of
from rdsim._solve.operator.fields.values import SEED, Layout, placeholders
from rdsim._solve.operator.fields.windows import with_windows


def structure(case: Case) -> Structure:
    assert case.extended is not None
    return structure_of(case.extended.without_noise, tuple(case.maps))


def halo(case: Case) -> int | None:
    """How far a cell's rate reaches, in cells. None if it reaches everywhere."""
    own = STENCIL_ORDERS.get(case.solver.space, 0) // 2
    if case.extended is None:
        return own
    flow = case.extended.without_noise
    if flow.of("convolve", *TOTALS) or any(flow.constrained):
        return None
    return own * max(flow.stencils, 1)


def _can_sum_directly(case: Case) -> bool:
    return (
        case.domain.dimension == 1
        and case.domain.shape[0] <= MOST_DIRECT
        and case.solver.space == "finite-volume"
    )


def spreads_round_off(case: Case) -> bool:
    """Whether a transform's round-off can give rise to a species in cells that are empty."""
    return bool(feeding_fields(case)) and not _can_sum_directly(case)


def _sines(case: Case) -> tuple[int, ...]:
    held = {(wall.species, wall.axis, wall.upper) for wall in case.walls if wall.kind == "value"}
    rows = np.flatnonzero(case.constrained).tolist()
    axes = range(case.domain.dimension if rows and case.mask is None and not case.domain.curved else 0)
    return tuple(
        axis for axis in axes if all((row, axis, upper) in held for row in rows for upper in (False, True))
    )


def kernel_data(case: Case, parameters: Mapping[str, float]) -> dict[str, Any]:
    grid, smooth = case.domain, case.solver.space != "finite-volume"
    if not isinstance(grid, Grid):
        return {}
    return {field.name: transformed(field, grid, parameters, smooth) for field in case.fields("convolve")}


def with_fields(
    case: Case,
    densities: Sequence[bool],
    under_roots: tuple[bool, ...],
    order: int,
    build: Callable[[AbstractModel, Extended, dict[str, Any]], Operator],
) -> WithFields:
    """`order` is the stepper's. `build` makes the plain operator of a model, given stand-ins for its further inputs."""
    assert case.extended is not None
    domain, is_noisy, sines = case.domain, bool(case.fields("white_noise")), _sines(case)
    degree = 1 if is_noisy else 3 if order <= 3 else 5
    whole = with_windows(case.extended.continued(under_roots), degree)
    convolutions = case.fields("convolve") if isinstance(domain, Grid) else ()
    box = domain.dimension > 0 and case.mask is None and not domain.curved
    layout = Layout(
        whole.without_noise,
        whole if is_noisy else None,
        structure(case),
        case.fields("delay"),
        degree,
        history_formulas(case),
        tuple(field.name for field in convolutions if stays_even(field, domain, case.parameters)),  # type: ignore[arg-type]
        feeding_fields(case) if _can_sum_directly(case) else (),
        tuple((np.array(densities) & noise_vanishes(case)).tolist()),
        sines,
        box and all(wall.axis in sines for wall in case.walls if case.constrained[wall.species]),
        halo(case),
    )
    further = placeholders(layout, layout.flow, domain.shape, np, float) | (
        {"t": 0.0} if domain.grows else {}
    )
    data = kernel_data(case, case.parameters) | history_inputs(case)
    data |= {SEED: seed_words(case.solver.seed)} if is_noisy else {}
    return WithFields(build(layout.flow.model, layout.flow, further), layout, data)
