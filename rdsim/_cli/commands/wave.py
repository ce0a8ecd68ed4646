from pathlib import Path
from typing import Any

import click

from rdsim._base.errors import InputError
from rdsim._cli.options import common, emit, plot_options


@click.command("wave")
@click.argument("case")
@click.option("--vary", multiple=True, metavar="NAME=LO:HI:N", help="Follow the front over one parameter.")
@plot_options("the profile and the speeds")
@common
def command(
    case: str,
    vary: tuple[str, ...],
    plot: str | None,
    overwrite: bool,
    overrides: dict[str, Any],
    as_json: bool,
) -> None:
    """Find the speed and the profile of a front. Given a stored run in place of CASE, measure its speed."""
    from rdsim._cli.ranges import parse_grids
    from rdsim._studies.wave import front_speed, wave

    if Path(case).suffix == ".zarr":
        if vary or plot or overrides:
            raise InputError("--vary, --plot, --set: these need a case. A stored run is only measured.")
        speed = front_speed(case)
        emit(as_json, {"measured_speed": speed}, f"The front moves at {speed:.6g}.")
        return
    found = wave(case, parse_grids(vary) or None, overrides=overrides)
    if plot:
        found.plot(plot, overwrite=overwrite)
    emit(as_json, found.to_dict(), repr(found) + f"\nWrote {plot}." * bool(plot))
