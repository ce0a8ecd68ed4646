from typing import Any

import click

from rdsim._cli.options import common, emit, view_options
from rdsim._cli.results import look_options, output_name, result_options


def _times(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> list[float] | None:
    from rdsim._cli.ranges import parse_list

    return parse_list("--time", ",".join(given)) if given else None


@click.command("plot")
@result_options("FILE.png|pdf|svg")
@look_options
@click.option(
    "--time",
    metavar="T[,T…]",
    multiple=True,
    callback=_times,
    help="Show the saved frames nearest to these.  [default: the last]",
)
@click.option(
    "--mean",
    type=click.Choice(["space", "time"]),
    is_flag=False,
    flag_value="space",
    help="Show the means over space against time, or the fields' means over time.",
)
@view_options
@common
def command(
    result: str, output: str | None, overrides: dict[str, Any], as_json: bool, **options: Any
) -> None:
    """Draw a run, a sweep, a stability map or branches."""
    from rdsim._output.figures import plot

    output = output_name(result, output, ".png", overrides)
    plot(result, output, **options)
    emit(as_json, {"output": output}, f"Wrote {output}.")
