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


def output_name(result: str, output: str | None, suffix: str, overrides: Mapping[str, Any]) -> str:
    """The file to write. Refuses `--set`, which every command has and these cannot honour."""
    for key in overrides:
        raise InputError(
            f"--set {key}: a stored result cannot be changed. Run the case again with this setting, or pick a "
            "sweep's member with --select."
        )
    return output or Path(result).stem + suffix
