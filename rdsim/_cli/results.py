"""Options of the commands that read a stored result and write a file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from rdsim._base.errors import InputError
from rdsim._cli.options import Command, together


def _parse_selection(_context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]) -> dict:
    selection = {}
    for pair in pairs:
        name, _, value = pair.partition("=")
        try:
            selection[name.strip()] = float(value)
        except ValueError:
            raise InputError(f"--select: expected NAME=NUMBER, such as D1=0.01; found '{pair}'.") from None
    return selection


def result_options(file: str) -> Callable[[Command], Command]:
    """Adds `result`, `output`, `select` and `overwrite`."""
    return together(
        click.argument("result", metavar="RESULT.zarr"),
        click.option(
            "-o", "--output", metavar=file, help="The file to write.  [default: named after the result]"
        ),
        click.option(
            "--select",
            multiple=True,
            metavar="NAME=VALUE",
            callback=_parse_selection,
            help="Pick members of a sweep.",
        ),
        click.option("--overwrite", is_flag=True, help="Replace an existing file."),
    )


def _parse_limits(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> Any:
    if not given:
        return None
    from rdsim._cli.ranges import parse_ranges

    parts = [text.rpartition("=") for text in given]
    limits = {name.strip(): parse_ranges([f"range={ends}"], "--limits")["range"] for name, _, ends in parts}
    if len(limits) < len(given) or ("" in limits and len(given) > 1):
        raise InputError("--limits: give LO:HI once for all species, or NAME=LO:HI once for each.")
    return limits.get("", limits)


look_options: Callable[[Any], Any] = together(
    click.option(
        "--species",
        multiple=True,
        metavar="NAME",
        help="Show only these. Expressions such as N+P work too.  [default: all]",
    ),
    click.option("--scale", type=click.Choice(["linear", "log"]), help="The scale of colours or heights."),
    click.option(
        "--limits", multiple=True, metavar="[NAME=]LO:HI", callback=_parse_limits, help="Fix that scale."
    ),
    click.option("--cmap", metavar="NAME", help="A Matplotlib colour map.  [default: viridis]"),
)


def output_name(result: str, output: str | None, suffix: str, overrides: Mapping[str, Any]) -> str:
    """The file to write. Refuses `--set`, which every command has and these cannot honour."""
    for key in overrides:
        raise InputError(
            f"--set {key}: a stored result cannot be changed. Run the case again with this setting, or pick a "
            "sweep's member with --select."
        )
    return output or Path(result).stem + suffix
