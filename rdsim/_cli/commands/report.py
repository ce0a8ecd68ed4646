from typing import Any

import click

from rdsim._cli.options import common, emit
from rdsim._cli.results import output_name, result_options


@click.command("report")
@result_options("FILE.html")
@common
def command(
    result: str, output: str | None, overrides: dict[str, Any], as_json: bool, **options: Any
) -> None:
    """Make one web page of a result, which works offline."""
    from rdsim._output.report import report

    output = output_name(result, output, ".html", overrides)
    report(result, output, **options)
    emit(as_json, {"output": output}, f"Wrote {output}.")
