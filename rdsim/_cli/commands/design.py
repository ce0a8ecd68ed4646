from typing import Any

import click

from rdsim._cli.options import common, emit


@click.command("design")
@click.argument("case")
@click.option("--vary", multiple=True, required=True, metavar="NAME=LO:HI", help="A free parameter's bounds.")
@click.option("--wavelength", type=float, required=True, help="Of the fastest mode.")
@click.option("--growth-rate", type=float, required=True, help="Of the fastest mode.")
@click.option("--tolerance", type=float, default=1e-3, show_default=True, help="Relative, on both.")
@click.option("--starts", type=int, default=16, show_default=True, help="The most attempts.")
@click.option("--seed", type=int, default=0, show_default=True)
@common
def command(case: str, vary: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Find parameters that give a requested Turing pattern."""
    from rdsim._cli.ranges import parse_ranges
    from rdsim._studies.stability import design

    found = design(case, parse_ranges(vary), **options)
    emit(as_json, found.to_dict() if as_json else {}, repr(found))
