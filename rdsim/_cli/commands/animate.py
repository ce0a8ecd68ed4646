from typing import Any

import click

from rdsim._cli.options import common, emit
from rdsim._cli.results import look_options, output_name, result_options


@click.command("animate")
@result_options("FILE.gif|mp4")
@look_options
@click.option("--fps", type=float, help="Pictures a second.  [default: about six seconds in all]")
@click.option("--every", type=int, default=1, metavar="N", help="Use every Nth saved frame.")
@common
def command(
    result: str, output: str | None, overrides: dict[str, Any], as_json: bool, **options: Any
) -> None:
    """Make a GIF or an MP4 of a run."""
    from rdsim._output.figures import animate

    output = output_name(result, output, ".gif", overrides)
    animate(result, output, progress=True, **options)
    emit(as_json, {"output": output}, f"Wrote {output}.")
