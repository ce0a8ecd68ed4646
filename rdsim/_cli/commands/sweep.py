from pathlib import Path
from typing import Any

import click

from rdsim._base.errors import InputError
from rdsim._cli.options import common, device_option, emit

_SHOWN_ROWS = 24


def _tally(values: Any) -> dict[str, int]:
    import numpy as np

    names, counts = np.unique(values, return_counts=True)
    return {str(name): int(count) for name, count in zip(names, counts, strict=True) if name != ""}


def _listed(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items())


def _linear(
    case: str, vary: tuple[str, ...], output: str, samples: int | None, **options: Any
) -> tuple[dict, str]:
    from rdsim._cli.ranges import parse_grids, parse_ranges
    from rdsim._studies.stability import linear_sweep

    values: Any = parse_grids(vary) if samples is None else parse_ranges(vary)
    regime = linear_sweep(case, values, output, samples=samples, progress=True, **options)["regime"]
    meanings = dict(
        zip(map(str, regime.attrs["flag_values"]), regime.attrs["flag_meanings"].split(), strict=True)
    )
    counts = {meanings[flag]: count for flag, count in _tally(regime.values).items()}
    return {"points": regime.size, "regimes": counts}, f"{regime.size:,} points: {_listed(counts)}."


def _ensemble(result: Any) -> tuple[list[dict], str]:
    """At the last time, for each combination of the other parameters. Means and spreads are averaged over the cells."""
    import numpy as np

    from rdsim._base.display import text_table
    from rdsim._base.errors import collect_warnings
    from rdsim._studies.sweep import ensemble

    with collect_warnings([]):  # The sweep has told of its failures.
        last = ensemble(result).isel(time=-1)
    swept, entries, rows = last.attrs["swept"], [], []
    for index in np.ndindex(*(last.sizes[name] for name in swept)):
        own = last.isel(dict(zip(swept, index, strict=True)))
        entry: dict[str, Any] = {"parameters": {name: own[name].item() for name in swept}, "species": {}}
        for name in last.attrs["species"]:
            mean, std, extinct = (
                own[last.attrs["variables"][f"{name}_{role}"]] for role in ("mean", "std", "extinct")
            )
            found = entry["species"][name] = {
                "mean": mean.mean().item(),
                "std": (std**2).mean().item() ** 0.5,
                "extinct": extinct.item(),
            }
            rows.append(
                [
                    *(f"{value:.6g}" for value in entry["parameters"].values()),
                    name,
                    *(f"{value:.4g}" for value in found.values()),
                ]
            )
        entries.append(entry)
    table = text_table([[*swept, "species", "mean", "std", "extinct"], *rows[:_SHOWN_ROWS]])
    more = f"\n… and {len(rows) - _SHOWN_ROWS:,} more rows, which --json has." * (len(rows) > _SHOWN_ROWS)
    return entries, f"\nOver {last.attrs['seeds']:,} seeds, at the end:\n{table}{more}"


def _simulated(case: str, vary: tuple[str, ...], output: str, **options: Any) -> tuple[dict, str]:
    from rdsim._cli.ranges import parse_grids
    from rdsim._studies.sweep import sweep

    result = sweep(case, parse_grids(vary), output, progress=True, **options)
    status, outcomes = (
        _tally(result[result.attrs["variables"][role]].values) for role in ("status", "outcome")
    )
    shown = {key: result.attrs[key] for key in ("backend", "device", "statistics", "warnings")}
    members, seconds = shown["statistics"]["members"], shown["statistics"]["seconds"]
    summary = f"{members:,} members in {seconds:.1f} s: {_listed(status)}.\nOutcomes: {_listed(outcomes)}."
    outcome, change = (result[result.attrs["variables"][role]] for role in ("outcome", "change"))
    if result.attrs["seed_axis"]:
        shown["ensemble"], lines = _ensemble(result)
        summary += lines
    if "white_noise" not in str(result.attrs["case"]) and (
        moving := int(((change > 0.1) & ~outcome.isin(["oscillating", "extinct"])).sum())
    ):
        summary += (
            f"\n{moving:,} still changed by over 10% in the last quarter: a later time.end may alter them. "
            "--resume extends the store."
        )
    return {"members": members, "status": status, "outcomes": outcomes, **shown}, summary


@click.command("sweep")
@click.argument("case")
@click.option(
    "--vary", multiple=True, metavar="NAME=LO:HI:N", help="Also NAME=LO:HI:N:log, NAME=1,2,5, seed=0,1,2."
)
@click.option(
    "-o", "--output", metavar="OUT.zarr", help="The store to write.  [default: from the case's name]"
)
@click.option("--linear", is_flag=True, help="Map linear stability, and simulate nothing.")
@click.option("--samples", type=int, metavar="N", help="With --linear: quasi-random points in NAME=LO:HI.")
@click.option("--patterns", is_flag=True, help="With --linear: predict spots, stripes or holes.")
@click.option("--seeds", type=int, metavar="N", help="Repeat every member with N seeds.")
@click.option("--species", metavar="NAME", help="Whose pattern is described.  [default: the first]")
@click.option("--steady", is_flag=True, help="Stop members that have come to rest.")
@click.option(
    "--steady-tolerance", type=float, metavar="TOL", help="The same, at this tolerance.  [default: 1e-6]"
)
@click.option("--workers", type=int, metavar="N", help="Local threads.  [default: one per core or GPU]")
@click.option("--batch", type=int, metavar="N", help="Members per compiled call.  [default: 1 on a CPU]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option("--resume", is_flag=True, help="Compute what the store lacks, also up to a later time.end.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier result.")
@device_option
@common
def command(
    case: str,
    vary: tuple[str, ...],
    output: str | None,
    linear: bool,
    samples: int | None,
    patterns: bool,
    overwrite: bool,
    device: str | None,
    overrides: dict[str, Any],
    as_json: bool,
    **options: Any,
) -> None:
    """Simulate a case, or map its stability, over a grid of parameter values."""
    output = output or f"{Path(case).stem}-{'map' if linear else 'sweep'}.zarr"
    overrides = {**overrides, **({"solver.device": device} if device else {})}
    if linear:
        for name in (name for name, value in options.items() if value is not None and value is not False):
            raise InputError(
                f"--{name.replace('_', '-')}: this is for simulations. Leave it out, or --linear."
            )
        data, summary = _linear(
            case, vary, output, samples, patterns=patterns, overrides=overrides, overwrite=overwrite
        )
    elif patterns:
        raise InputError("--patterns: only --linear predicts patterns. A simulation reports its own.")
    elif samples is not None:
        raise InputError("--samples: only --linear takes samples. For simulations give a grid, NAME=LO:HI:N.")
    else:
        if (tolerance := options.pop("steady_tolerance")) is not None:
            options["steady"] = tolerance
        data, summary = _simulated(case, vary, output, overrides=overrides, overwrite=overwrite, **options)
    emit(as_json, {"output": output, **data}, f"{summary}\nWrote {output}.")
