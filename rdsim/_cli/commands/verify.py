import json
import math
import shlex
from typing import TYPE_CHECKING, Any

import click

from rdsim._base.display import text_table
from rdsim._cli.options import common, emit, plot_options

if TYPE_CHECKING:
    from rdsim._studies.verify import Verification


def _cost(cost: dict[str, Any]) -> str:
    work = f"{cost['evaluations']:,} evaluations of {cost['cells']:,} cell(s)"
    return f"{work}, {cost['seconds']:.2g} s with any compiling"


def _summary(found: "Verification") -> str:
    def cell(value: float, layout: str) -> str:
        return "–" if math.isnan(value) else format(value, layout)

    columns = {
        "error": ".2e",
        "time_error": ".2e",
        "time_order": ".2f",
        "space_error": ".2e",
        "space_order": ".2f",
    }
    rows = [["species", *(name.replace("_", " ") for name in columns)]]
    for name, curves in found.species.items():
        rows.append([name, *(cell(curves[quantity][-1], layout) for quantity, layout in columns.items())])
    end = f"t = {found.times[-1]:g}"
    if not found.reliable:
        return (
            f"No estimate holds at {end}; one does up to t = {found.reliable_until:g}. The runs differ by:\n"
            + text_table(rows)
        )
    lines = [
        f"At {end}, the relative error is about {found.error:.1e}.",
        text_table(rows),
        f"The run takes {_cost(found.cost)}.",
    ]
    if found.overrides is not None and found.tuned_cost is not None:
        flags = " ".join(
            f"--set {shlex.quote(f'{key}={json.dumps(value)}')}" for key, value in found.overrides.items()
        )
        lines.append(
            f"With {flags}, the error is {found.tuned_error:.1e}, for {_cost(found.tuned_cost)}."
            if flags
            else "That already reaches the error asked for."
        )
    return "\n".join(lines)


@click.command("verify")
@click.argument("case")
@click.option("--to", type=float, metavar="ERROR", help="Also find settings that reach this relative error.")
@plot_options("the errors against time")
@common
def command(
    case: str, to: float | None, plot: str | None, overwrite: bool, overrides: dict[str, Any], as_json: bool
) -> None:
    """Estimate the error of a run, from tighter tolerances and finer grids."""
    from rdsim._studies.verify import verify

    found = verify(case, overrides=overrides, to=to, progress=True)
    if plot:
        found.plot(plot, overwrite=overwrite)
    emit(as_json, found.to_dict(), _summary(found))
