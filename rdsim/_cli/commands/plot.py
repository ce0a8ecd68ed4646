from typing import Any

import click

from rdsim._cli.options import common, emit, view_options
from rdsim._cli.results import output_name, result_options


@click.command("plot")
@result_options("FILE.png|pdf|svg")
@click.option("--species", multiple=True, metavar="NAME", help="Show only these.  [default: all]")
@click.option("--time", type=float, help="Show the saved frame nearest to this.  [default: the last]")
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
