"""What `verify` returns."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Verification:
    """The estimated error of a case's own run. Errors are relative L² distances from the exact solution.

    Attributes:
        error: The error at the last frame, for the worst species.
        time_error: The part that comes from the time steps and the precision, likewise.
        space_error: The part that comes from the grid, likewise.
        time_order: The observed order of the time error: in `solver.dt`, or else in `solver.rtol`.
        space_order: The observed order of the space error in the cell size. An order is NaN where there is no
            error to measure.
        reliable: Whether the estimate holds up to the last frame. If not, the errors only show how far runs differ.
        reliable_until: The last time up to which it holds.
        reason: Why it does not hold beyond that time; empty if it does.
        times: The saved times.
        species: For each species, "error", "time_error", "space_error", "time_order" and "space_order" by frame.
        cost: The run's cells, method, steps, evaluations and seconds.
        warnings: Those of the run, and of the verification.
        overrides: With `to`, the settings that reach that error; None if none were found, or without `to`.
        tuned_error: The error with those settings.
        tuned_cost: The cost with those settings.
    """

    error: float
    time_error: float
    space_error: float
    time_order: float
    space_order: float
    reliable: bool
    reliable_until: float
    reason: str
    times: list[float] = field(repr=False)
    species: dict[str, dict[str, list[float]]] = field(repr=False)
    cost: dict[str, Any]
    warnings: list[str]
    overrides: dict[str, Any] | None = None
    tuned_error: float | None = None
    tuned_cost: dict[str, Any] | None = None

    def to_dict(self) -> dict[str, Any]:
        """What `rdsim verify --json` prints, but with NaN where JSON has null."""
        return dict(vars(self))

    def plot(self, output: str | os.PathLike | None = None, *, overwrite: bool = False) -> "Figure":
        """Each species' errors against time, as a figure that is also saved if `output` names a file."""
        from rdsim._output.figures.canvas import save_figure
        from rdsim._output.figures.verification import draw_errors

        return save_figure(draw_errors(self.to_dict()), output, overwrite)
