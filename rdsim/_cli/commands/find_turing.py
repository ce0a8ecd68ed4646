from typing import Any

import click

from rdsim._cli.options import common, emit


@click.command("find-turing")
@click.argument("case")
@click.option("--vary", multiple=True, required=True, metavar="NAME=LO:HI", help="A range to search.")
@click.option(
    "--samples", type=int, default=8192, show_default=True, help="Points of the first, even search."
)
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("-o", "--output", metavar="OUT.zarr", help="Store all the Turing points found, as a map.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier result.")
@common
def command(
    case: str,
    vary: tuple[str, ...],
    samples: int,
    seed: int,
    output: str | None,
    overwrite: bool,
    overrides: dict[str, Any],
    as_json: bool,
) -> None:
    """Search ranges of parameters for a Turing instability."""
    from pathlib import Path

    from rdsim._cli.ranges import parse_ranges
    from rdsim._store import check_target, save_dataset
    from rdsim._studies.stability import find_turing

    if output:
        check_target(Path(output), overwrite)
    found = find_turing(case, parse_ranges(vary), samples=samples, seed=seed, overrides=overrides)
    if output:
        save_dataset(found.hits, output, overwrite)
    emit(as_json, found.to_dict() if as_json else {}, repr(found) + f"\nWrote {output}." * bool(output))
