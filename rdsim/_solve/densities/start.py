"""The signs of the initial state, for studies that do not build it themselves."""

import copy
import math
from contextlib import suppress

import numpy as np

from rdsim._base.errors import InputError, collect_warnings
from rdsim._problem.case.case import Case
from rdsim._problem.case.values import read_data
from rdsim._problem.expression import Node
from rdsim._solve.equilibria import reference_equilibrium
from rdsim._solve.initial import equilibrium_names, initial_fields, typical_parameters

# On a larger grid, initial formulas are evaluated on a coarser one, so that an array takes at most 2 MB.
_FORMULA_CELLS = 2**18
# A file can only be read whole. On a larger grid, where it would take over 32 MB, it is left unread.
_FILE_CELLS = 2**22


def _least(field: np.ndarray, mask: np.ndarray | None) -> float:
    """The least value inside the mask, if it is negative, and otherwise zero. NaN is passed over."""
    return float(np.fmin.reduce(field, axis=None, initial=0, where=True if mask is None else mask))


def lowest_initial_values(case: Case) -> list[float]:
    """The least initial value of each species where that is known to be negative, and otherwise zero."""
    lowest = dict.fromkeys(case.species, 0.0)
    given = [name for name in case.species if name not in case.defaulted]
    if not given:
        return list(lowest.values())
    coarse = copy.copy(case)
    coarse.domain, index = case.domain.coarsened(_FORMULA_CELLS)
    coarse.maps = {name: array[index] for name, array in case.maps.items()}
    coarse.initial = dict(case.initial)
    # Whatever cannot be found stands as NaN, so that the species which do not need it are still judged.
    unknown = np.full(coarse.domain.shape, np.nan)
    equilibrium = np.full(len(case.species), np.nan)
    # A run reports what is wrong with [initial]. Other studies may have no use for it, and must not fail.
    with collect_warnings([]), np.errstate(all="ignore"):
        for name, source in case.initial.items():
            if not isinstance(source, Node):
                coarse.initial[name] = unknown
                if isinstance(source, np.ndarray) or math.prod(case.domain.shape) <= _FILE_CELLS:
                    with suppress(InputError):
                        field = read_data(f"initial.{name}", source, case.domain)
                        lowest[name], coarse.initial[name] = _least(field, case.mask), field[index]

        names = equilibrium_names(case)
        used = frozenset().union(*(getattr(case.initial[name], "names", ()) for name in given))
        if used & {*names, *case.defaulted}:
            with suppress(InputError):
                equilibrium = reference_equilibrium(case.model, typical_parameters(coarse))
        named = dict(zip((f"{name}_eq" for name in case.species), equilibrium, strict=True))
        with suppress(InputError):
            fields = initial_fields(coarse, coarse.values | {name: named[name] for name in names})
            for name, field in zip(case.species, fields, strict=True):
                lowest[name] = min(lowest[name], _least(field, coarse.mask))
    return list(lowest.values())
