"""Options and output that all commands share."""

import json
import math
import tomllib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import click

from rdsim._errors import InputError
from rdsim._files.output import FIGURE_SUFFIXES, check_output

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


def common(command: Command) -> Command:
    """Adds `--set` (passed as `overrides`) and `--json` (passed as `as_json`)."""
    command = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")(command)
    return click.option(
        "--set",
        "overrides",
        multiple=True,
        metavar="KEY=VALUE",
        callback=_parse_overrides,
        help="Change a parameter (D1=0.02) or a key (time.end=50).",
    )(command)


device_option = click.option(
    "--device", type=click.Choice(["cpu", "gpu"]), help="Where to compute.  [default: a GPU if there is one]"
)


def plot_options(command: Command) -> Command:
    """Adds `--plot` and `--overwrite`, and checks the file's name before the work starts."""

    def check(context: click.Context, _option: click.Parameter, path: str | None) -> str | None:
        if path is not None:
            check_output(path, FIGURE_SUFFIXES, context.params["overwrite"])
        return path

    command = click.option("--overwrite", is_flag=True, is_eager=True, help="Replace existing outputs.")(
        command
    )
    return click.option("--plot", metavar="FILE", callback=check, help="Draw a figure: PNG, PDF or SVG.")(
        command
    )


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN or infinity: they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def emit(as_json: bool, data: Mapping[str, Any], summary: str) -> None:
    """Prints a command's result on standard output."""
    click.echo(json.dumps(_plain(data), allow_nan=False) if as_json else summary)
