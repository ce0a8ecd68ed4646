from typing import Any

import click

from rdsim._cli.options import common, emit, plot_options, view_options


@click.command("continue")
@click.argument("case")
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="NAME=LO:HI",
    help="A parameter and its range; once or twice.",
)
@click.option("-o", "--output", metavar="OUT.zarr", help="Store the branches.")
@plot_options("the diagram")
@click.option("--cycles/--no-cycles", default=True, help="Follow cycles and loops.  [default: on]")
@click.option(
    "--patterns",
    type=int,
    metavar="N",
    help="Follow at most N branches of patterns.  [default: 0 to 8, by the grid's size]",
)
@click.option(
    "--modes",
    type=int,
    metavar="N",
    help="Test the N longest waves.  [default: 2000, or 8 with two parameters]",
)
@click.option("--steps", type=int, metavar="N", help="Take at most N steps each way along a branch.")
@click.option("--start", metavar="RUN.zarr", help="Follow the steady state near a run's last frame.")
@click.option("--period", type=float, help="That of the forcing.  [default: read off the equations]")
@click.option("--species", multiple=True, metavar="NAME", help="Draw only these.  [default: the first six]")
@view_options
@common
def command(case: str, vary: tuple[str, ...], plot: str | None, as_json: bool, **options: Any) -> None:
    """Follow equilibria, cycles and patterns, and locate their bifurcations."""
    from rdsim._cli.ranges import parse_ranges
    from rdsim._output.results.quantities import check_species
    from rdsim._problem.case import load_case
    from rdsim._studies.continuation import continuation

    view = {name: options.pop(name) for name in ("species", "xlim", "ylim", "log")}
    loaded = load_case(case, options.pop("overrides"))
    check_species(loaded.species, view["species"])

    def show(diagram: Any) -> None:
        if plot:
            diagram.plot(plot, overwrite=options["overwrite"], **view)
        written = " and ".join(filter(None, (options["output"], plot)))
        emit(as_json, diagram.to_dict(), repr(diagram) + f"\nWrote {written}." * bool(written))

    try:
        show(continuation(loaded, parse_ranges(vary), progress=True, **options))
    except KeyboardInterrupt as interruption:
        if hasattr(interruption, "result"):
            show(interruption.result)
        raise
