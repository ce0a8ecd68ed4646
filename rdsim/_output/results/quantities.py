"""What a figure shows: species, or expressions of them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._base.errors import InputError, nearest
from rdsim._output.results.stored import stored_case, stored_document
from rdsim._problem.expression import Node, Scope, evaluate
from rdsim._problem.expression.scope import check_pointwise

if TYPE_CHECKING:
    import xarray as xr


def stored_species(dataset: "xr.Dataset") -> list[str]:
    return [name for name in dataset.attrs.get("species", dataset.data_vars) if name in dataset.data_vars]


def as_list(wanted: str | Sequence[str]) -> list[str]:
    return [wanted] if isinstance(wanted, str) else list(dict.fromkeys(wanted))


def check_species(present: Sequence[str], wanted: str | Sequence[str] | None) -> list[str]:
    """Those that are wanted, and by default all."""
    chosen = as_list(wanted or present)
    for name in chosen:
        if name not in present:
            raise InputError(f"species: the result has no species '{name}'. {nearest(name, present)}")
    return chosen


def choose_species(dataset: "xr.Dataset", wanted: str | Sequence[str] | None = None) -> list[str]:
    if not (present := stored_species(dataset)) and not wanted:
        raise InputError("result: the dataset holds no species.")
    return check_species(present, wanted)


def _names(dataset: "xr.Dataset", species: list[str], axes: tuple[str, ...]) -> tuple[Scope, dict[str, Any]]:
    """The case's own names and values. If it cannot be rebuilt, its plain numbers remain."""
    try:
        case = stored_case(dataset)
    except InputError:
        given = stored_document(dataset).get("parameters", {})
        numbers = {name: float(value) for name, value in given.items() if isinstance(value, int | float)}
        return Scope([*species, *numbers, "t"], axes), numbers
    return case.scope, case.values


class Quantities:
    """`names` are as the user typed them, and `species` are those that must be read."""

    def __init__(
        self, dataset: "xr.Dataset", wanted: str | Sequence[str] | None, axes: tuple[str, ...]
    ) -> None:
        present = stored_species(dataset)
        self.names = as_list(wanted or present)
        self.species, self._nodes = self.names, list[Node]()
        if set(self.names) <= set(present):
            return
        scope, self._values = _names(dataset, present, axes)
        check_species(
            [*present, *scope.declared],
            [n for n in self.names if n.isidentifier() and n not in scope.declared],
        )
        self._nodes = [scope.parse("species", text) for text in self.names]
        shape = tuple(dataset.sizes[axis] for axis in axes)
        for text, node in zip(self.names, self._nodes, strict=True):
            check_pointwise("species", node)
            for name in sorted(node.names - {*present, *axes, "t"}):
                if name not in self._values or np.shape(self._values[name]) not in ((), shape):
                    raise InputError(
                        f"species: '{text:.80}' needs {name.split()[0]}, which this result does not hold."
                    )
        used = frozenset().union(*(node.names for node in self._nodes))
        self.species = [name for name in present if name in used] or present[:1]

    @property
    def are_species(self) -> bool:
        return not self._nodes

    def of(self, frames: np.ndarray, places: Mapping[str, np.ndarray]) -> np.ndarray:
        """From [frame, species, *cells] to [frame, name, *cells]. `places` are `t` and the coordinates."""
        known = {**self._values, **places, **dict(zip(self.species, frames.swapaxes(0, 1), strict=True))}
        # A masked cell stays masked, whatever the expression makes of NaN.
        inside = ~np.isnan(frames[:, 0])
        return np.stack([np.where(inside, evaluate(node, known), np.nan) for node in self._nodes], axis=1)
