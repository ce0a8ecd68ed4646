"""Options and output that all commands share."""

import json
import tomllib
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, TypeVar

import click

from rdsim._base.atomic_files import FIGURE_SUFFIXES, check_output
from rdsim._base.display import strict_json
from rdsim._base.errors import InputError
from rdsim._cli.wording import messages_with_flags, with_flags

Command = TypeVar("Command", bound=Callable[..., Any])


def _parse_value(text: str) -> Any:
    """A TOML value where the text is one; otherwise the text itself, such as an expression."""
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text
    return parsed["value"] if len(parsed) == 1 else text


def _parse_overrides(_context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]) -> dict:
    overrides = {}
    for pair in pairs:
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (key and equals and value):
            raise InputError(f"--set: expected KEY=VALUE, such as D1=0.02 or time.end=50; found '{pair}'.")
        overrides[key] = _parse_value(value)
    return overrides


set_option = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_parse_overrides,
    help="Change a parameter (D1=0.02) or a key (time.end=50).",
)


def common(command: Command) -> Command:
    """Adds `--set` (passed as `overrides`) and `--json` (passed as `as_json`)."""
    return set_option(click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")(command))


device_option = click.option(
    "--device", type=click.Choice(["cpu", "gpu"]), help="Where to compute.  [default: a GPU if there is one]"
)


def together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """One decorator for several options."""
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


def plot_options(subject: str) -> Callable[[Command], Command]:
    """Adds `--plot` and `--overwrite`, and checks the file's name before the work starts."""

    def check(context: click.Context, _option: click.Parameter, path: str | None) -> str | None:
        if path is not None:
            check_output(path, FIGURE_SUFFIXES, context.params["overwrite"])
        return path

    return together(
        click.option("--plot", metavar="FILE", callback=check, help=f"Draw {subject}, as PNG, PDF or SVG."),
        click.option("--overwrite", is_flag=True, is_eager=True, help="Replace existing outputs."),
    )


def _limits(_context: click.Context, option: click.Parameter, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    from rdsim._cli.ranges import parse_ranges

    return parse_ranges([f"limits={text}"], option.opts[0])["limits"]


view_options: Callable[[Any], Any] = together(
    click.option("--xlim", metavar="LO:HI", callback=_limits, help="Limits of a diagram's horizontal axis."),
    click.option("--ylim", metavar="LO:HI", callback=_limits, help="Limits of its vertical axis."),
    click.option(
        "--log",
        type=click.Choice(["x", "y", "xy", "none"]),
        help="Its logarithmic axes.  [default: by range]",
    ),
)


def emit(as_json: bool, data: Mapping[str, Any], summary: str) -> None:
    """Prints a command's result on standard output."""
    if as_json:
        click.echo(json.dumps(strict_json(messages_with_flags(data)), allow_nan=False))
    else:
        click.echo(with_flags(summary))
