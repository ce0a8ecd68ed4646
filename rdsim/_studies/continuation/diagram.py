"""The result of a continuation."""

import html
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._base.display import html_table
from rdsim._base.errors import InputError
from rdsim._problem.case import Case
from rdsim._studies.continuation import listing
from rdsim._studies.continuation.dataset import build_dataset
from rdsim._studies.continuation.setting import ContinuationContext

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


class Diagram:
    """Branches and their special points.

    `points`, `other_points`, `negative_points`, `branches` and `notes` are the lists that `--json` prints.
    """

    def __init__(self, setting: ContinuationContext) -> None:
        self._setting = setting
        listed = listing.list_points(setting)
        self.points, self.other_points = listed["points"], listed["other_points"]
        self.negative_points = listed["negative_points"]
        self.branches = listing.list_branches(setting)
        self.notes, self.warnings = setting.notes, setting.warnings
        if any(row.negative for branch in setting.branches for row in branch.rows) or self.negative_points:
            names = [
                name for name, density in zip(setting.case.species, setting.presumed, strict=True) if density
            ]
            setting.note(
                f"Taken as {'a density' if len(names) == 1 else 'densities'}: {', '.join(names)}. "
                "Negative states are not drawn, and points among them "
                f"({len(self.negative_points)}) are listed apart. Declare densities = [] to treat them like any other."
            )

    def to_dict(self) -> dict[str, Any]:
        """The object that `rdsim continue --json` prints."""
        keys = ("points", "other_points", "negative_points", "branches", "notes", "warnings")
        return {key: getattr(self, key) for key in keys}

    @cached_property
    def dataset(self) -> "xr.Dataset":
        """Every computed solution, as it is stored."""
        return build_dataset(self._setting, self.to_dict())

    def branch(self, index: int) -> "xr.Dataset":
        """The samples of one branch."""
        if not 0 <= index < len(self.branches):
            raise InputError(f"branch: expected 0 to {len(self.branches) - 1}; found {index}.")
        return self.dataset.isel(sample=slice(*self.branches[index]["samples"]))

    def case_at(self, sample: int | Mapping[str, Any], noise: float = 0) -> Case:
        """The case with the parameters of a sample or of a point, and its state as the initial state.

        Each value is multiplied by 1 + noise · (a random number in [−1, 1]).
        """
        rows = [row for branch in self._setting.branches for row in branch.rows]
        index = sample["sample"] if isinstance(sample, Mapping) else int(sample)
        if not 0 <= index < len(rows):
            raise InputError(f"sample: expected 0 to {len(rows) - 1}; found {index}.")
        row, case = rows[index], self._setting.case
        shape = (len(case.species), *case.domain.shape)
        state = np.broadcast_to(row.state.T, shape[::-1]).T
        state = state * (1 + noise * np.random.default_rng(case.solver.seed).uniform(-1, 1, shape))
        # Rounding must not make a declared density negative.
        state = np.where(self._setting.declared, np.maximum(state.T, 0), state.T).T
        initial = {
            f"initial.{name}": field if field.ndim else float(field)
            for name, field in zip(case.species, state, strict=True)
        }
        return case.changed(
            {**dict(zip(self._setting.names, row.parameters.tolist(), strict=True)), **initial}
        )

    def plot(
        self,
        output: str | os.PathLike | None = None,
        *,
        species: str | Sequence[str] | None = None,
        xlim: tuple[float, float] | None = None,
        ylim: tuple[float, float] | None = None,
        log: str | None = None,
        overwrite: bool = False,
    ) -> "Figure":
        """The bifurcation diagram, also saved if `output` is given. The keywords are those of `rdsim.plot`."""
        from rdsim._output.figures.branches import View, draw
        from rdsim._output.figures.canvas import save_figure

        return save_figure(draw(self.dataset, species, View(xlim, ylim, log)), output, overwrite)

    def __repr__(self) -> str:
        return listing.as_text(self.to_dict())

    def _repr_html_(self) -> str:
        import base64
        import io

        image = io.BytesIO()
        self.plot().savefig(image, format="png", dpi=90)
        parts = [
            f'<img alt="Bifurcation diagram" src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'
        ]
        for title, rows, more in listing.tables(self.to_dict()):
            parts += [f"<p><b>{title}</b></p>", html_table(rows, header=False)]
            parts += [f"<p>… and {more:,} more.</p>"] * bool(more)
        return "".join([*parts, *(f"<p>{html.escape(note)}</p>" for note in self.notes)])
