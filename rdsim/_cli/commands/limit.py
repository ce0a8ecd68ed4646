from typing import Any

import click

from rdsim._cli.options import common, emit, plot_options


@click.command("limit")
@click.argument("case")
@click.option("--eps", default="1e-2,1e-3,1e-4", show_default=True, help="The values of the small parameter.")
@click.option("--on-manifold", is_flag=True, help="First project the initial state onto the slow manifold.")
@click.option("--rtol", type=float, help="The solver's tolerance.  [default: ε/1000]")
@plot_options("the orders")
@common
def command(
    case: str,
    eps: str,
    on_manifold: bool,
    rtol: float | None,
    plot: str | None,
    overwrite: bool,
    overrides: dict[str, Any],
    as_json: bool,
) -> None:
    """Compare a fast-reaction system with its limit as ε → 0."""
    from rdsim._cli.ranges import parse_list
    from rdsim._studies.limit import limit

    study = limit(
        case, parse_list("--eps", eps), overrides=overrides, on_manifold=on_manifold, rtol=rtol, progress=True
    )
    if plot:
        study.plot(plot, overwrite=overwrite)
    lines = ["".join(f"{heading:>16}" for heading in ("ε", "error", "residual", "solver's error"))]
    for row in zip(study.eps, study.error, study.residual, study.solver_error, strict=True):
        lines.append("".join(f"{value:16.3e}" for value in row))
    lines.append(f"{'order':>16}{study.error_order:16.3f}{study.residual_order:16.3f}")
    emit(as_json, study.to_dict(), "\n".join(lines))
