from typing import Any

import click

from rdsim._base.atomic_files import FIGURE_SUFFIXES, check_output
from rdsim._cli.options import common, device_option, emit


@click.command("run")
@click.argument("case")
@click.option("-o", "--output", metavar="OUT.zarr", help="The store to write.  [default: the case's name]")
@click.option("--animate", metavar="FILE", help="Also write a GIF or MP4.")
@click.option("--plot", metavar="FILE", help="Also draw the last frame, as PNG, PDF or SVG.")
@click.option("--resume", is_flag=True, help="Go on from the store's last frame, also to a later time.end.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier result.")
@click.option("--distributed", is_flag=True, help="Be one process of a run on several hosts.")
@device_option
@common
def command(
    case: str,
    output: str | None,
    animate: str | None,
    plot: str | None,
    resume: bool,
    overwrite: bool,
    distributed: bool,
    device: str | None,
    overrides: dict[str, Any],
    as_json: bool,
) -> None:
    """Simulate a case."""
    from pathlib import Path

    from rdsim._base.devices import join_processes
    from rdsim._problem.case import load_case
    from rdsim._studies.run import simulate

    leads = join_processes() if distributed else True
    animate, plot = (animate, plot) if leads else (None, None)
    loaded = load_case(case, {**overrides, **({"solver.device": device} if device else {})})
    output = output or f"{Path(case).stem}.zarr"
    if animate or plot:
        from rdsim._output import figures
    if plot:
        check_output(plot, FIGURE_SUFFIXES, overwrite or resume)
    if animate:
        figures.check_animation_target(animate, overwrite=overwrite or resume)
    attributes = simulate(loaded, output, overwrite=overwrite, resume=resume, progress=True)
    if animate:
        figures.animate(output, animate, overwrite=overwrite or resume, progress=True)
    if plot:
        figures.plot(output, plot, overwrite=overwrite or resume)
    done = attributes["statistics"]
    summary = (
        f"Reached t = {loaded.times[-1]:g} in {done['seconds']:.2f} s: {done['steps']:,} steps of {done['method']}, "
        f"{done['evaluations']:,} evaluations, {attributes['backend']} back end on {attributes['device']}.\n"
        f"Wrote {' and '.join(filter(None, [output, animate, plot]))}."
    )
    shown = {
        key: attributes[key] for key in ("status", "backend", "device", "statistics", "least", "warnings")
    }
    if leads:
        emit(as_json, {"output": output, "animation": animate, "plot": plot, **shown}, summary)
