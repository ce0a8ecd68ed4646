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
    "--amplitude", metavar="NAME[=LO:HI]", help="Derive the amplitude equations at its Turing onset."
)
@click.option(
    "--at", multiple=True, metavar="NAME=VALUE", help="Freeze x, y, z or t; or, by species, choose a state."
)
@plot_options("the dispersion relation, or the diagram of --amplitude")
@click.option("--compare", multiple=True, metavar="CASE", help="Another case for the same plot.")
@common
def command(
    case: str,
    critical: tuple[str, ...],
    amplitude: str | None,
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
    if amplitude and compare:
        raise InputError("--compare: it adds a dispersion relation, which --amplitude does not draw.")
    if (critical or amplitude) and at:
        raise InputError(
            f"--{'critical' if critical else 'amplitude'}: it follows the coexistence state of a "
            "uniform model. Leave out --at."
        )
    ranges: dict[str, Any] = {name.strip(): None for name in critical if "=" not in name}
    ranges |= parse_ranges((option for option in critical if "=" in option), "--critical")
    loaded = load_case(case, overrides)
    analysis = stability.analyze(loaded, at=_place(at))
    thresholds = {name: stability.critical_value(loaded, name, within=span) for name, span in ranges.items()}
    lines = [
        repr(analysis),
        *(f"Stability changes at {name} = {value:.10g}." for name, value in thresholds.items()),
    ]
    further: dict[str, Any] = {"critical": thresholds} if thresholds else {}
    if amplitude:
        from rdsim._studies.stability.expansion.amplitude import amplitude as expand

        ((name, span),) = (
            parse_ranges([amplitude], "--amplitude") if "=" in amplitude else {amplitude.strip(): None}
        ).items()
        expansion = expand(loaded, name, within=span)
        further["amplitude"] = expansion.to_dict()
        lines += ["", repr(expansion)]
        if plot:
            expansion.plot(plot, overwrite=overwrite)
    elif plot:
        from rdsim._output.figures.dispersion import plot_dispersion

        others = {other: stability.analyze(other, overrides=overrides) for other in compare}
        plot_dispersion({case: analysis, **others}, plot, overwrite=overwrite)
    lines += [f"Wrote {plot}."] * bool(plot)
    data = {**analysis.to_dict(), **further} if as_json else {}
    emit(as_json, data, "\n".join(lines))
