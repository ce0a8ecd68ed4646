from typing import Any

import click

from rdsim._cli.options import common, emit, plot_options


@click.command("fit")
@click.argument("case")
@click.option(
    "--data",
    required=True,
    metavar="FILE",
    help="A result, NetCDF, or a table (CSV or .xlsx) with times and species.",
)
@click.option("--free", required=True, multiple=True, metavar="P,Q", help="The parameters to estimate.")
@click.option("--bounds", multiple=True, metavar="P=LO:HI", help="Limits for a free parameter.")
@click.option(
    "--starts", default=1, show_default=True, help="Starting points; the first is the case's values."
)
@click.option("--steps", default=100, show_default=True, help="The most steps from each start.")
@click.option(
    "--loss", type=click.Choice(["squares", "log"]), default="squares", help="`log` is for lognormal errors."
)
@click.option("--time-unit", type=click.Choice(["days", "weeks", "years"]), help="What dates are counted in.")
@plot_options("the fit beside the data")
@common
def command(
    case: str,
    data: str,
    free: tuple[str, ...],
    bounds: tuple[str, ...],
    starts: int,
    steps: int,
    loss: str,
    time_unit: str | None,
    plot: str | None,
    overwrite: bool,
    overrides: dict[str, Any],
    as_json: bool,
) -> None:
    """Estimate parameters from observations."""
    from rdsim._cli.ranges import parse_ranges
    from rdsim._studies.fit import fit

    limits = parse_ranges(bounds, "--bounds")
    found = fit(
        case,
        data,
        ",".join(free),
        overrides=overrides,
        bounds=limits,
        starts=starts,
        steps=steps,
        loss=loss,
        time_unit=time_unit,
        progress=True,
    )
    if plot:
        found.plot(plot, overwrite=overwrite)
    lines = [
        f"{name} = {value:.6g} ± {found.standard_errors[name]:.2g}"
        for name, value in found.parameters.items()
    ]
    lines.append(f"Root-mean-square relative residual: {found.loss**0.5:.3g}")
    emit(as_json, found.to_dict(), "\n".join(lines))
