from typing import Any

import click

from rdsim._cli.options import common, emit
from rdsim._cli.results import output_name, result_options


@click.command("export")
@result_options("FILE.nc|csv|pvd|vtk|vti")
@click.option("--time", type=float, help="Only the saved frame nearest to this.")
@click.option("--summary", is_flag=True, help="Of a sweep, only each member's status, outcome and measures.")
@common
def command(
    result: str, output: str | None, overrides: dict[str, Any], as_json: bool, **options: Any
) -> None:
    """Write a result as NetCDF, CSV or VTK."""
    from rdsim._output.export import export

    output = output_name(result, output, ".nc", overrides)
    single = export(result, output, **options).suffix.lower() in (".vtk", ".vti") and options["time"] is None
    note = " It holds the last frame; a name that ends in .pvd gives them all." * single
    emit(as_json, {"output": output}, f"Wrote {output}.{note}")
