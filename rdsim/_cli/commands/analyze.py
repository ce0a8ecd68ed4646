from typing import Any

import click

from rdsim._base.errors import InputError
from rdsim._cli.options import common, emit, plot_options


def _place(options: tuple[str, ...]) -> dict[str, Any]:
    place = {}
    for pair in (pair for option in options for pair in option.split(",")):
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not (name and equals) or name in place:
            raise InputError(f"--at: expected NAME=VALUE, each name once, such as x=0; found '{pair:.80}'.")
        place[name] = value
    return place


@click.command("analyze")
@click.argument("case")
@click.option(
    "--critical", multiple=True, metavar="NAME[=LO:HI]", help="Find where stability changes with a parameter."
)
@click.option(
    "--at", multiple=True, metavar="NAME=VALUE", help="Freeze x, y, z or t; or, by species, choose a state."
)
@plot_options("the dispersion relation")
@click.option("--compare", multiple=True, metavar="CASE", help="Another case for the same plot.")
@common
def command(
    case: str,
    critical: tuple[str, ...],
    at: tuple[str, ...],
    plot: str | None,
    compare: tuple[str, ...],
    overwrite: bool,
    overrides: dict[str, Any],
    as_json: bool,
) -> None:
    """Find the homogeneous equilibria and their linear stability."""
    from rdsim._cli.ranges import parse_ranges
    from rdsim._problem.case import load_case
    from rdsim._studies import stability

    if compare and not plot:
        raise InputError("--compare: it adds a curve to a plot. Give --plot FILE too.")
    if critical and at:
        raise InputError("--critical: it follows the coexistence state of a uniform model. Leave out --at.")
    ranges: dict[str, Any] = {name.strip(): None for name in critical if "=" not in name}
    ranges |= parse_ranges((option for option in critical if "=" in option), "--critical")
    loaded = load_case(case, overrides)
    analysis = stability.analyze(loaded, at=_place(at))
    thresholds = {name: stability.critical_value(loaded, name, within=span) for name, span in ranges.items()}
    lines = [
        repr(analysis),
        *(f"Stability changes at {name} = {value:.10g}." for name, value in thresholds.items()),
    ]
    if plot:
        from rdsim._output.figures.dispersion import plot_dispersion

        others = {other: stability.analyze(other, overrides=overrides) for other in compare}
        plot_dispersion({case: analysis, **others}, plot, overwrite=overwrite)
        lines.append(f"Wrote {plot}.")
    data = {**analysis.to_dict(), **({"critical": thresholds} if thresholds else {})} if as_json else {}
    emit(as_json, data, "\n".join(lines))
