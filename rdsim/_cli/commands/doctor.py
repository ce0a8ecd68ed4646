from typing import Any

import click

from rdsim._base.errors import ComputationError
from rdsim._cli.options import common, device_option, emit


def _verdict(check: dict[str, Any]) -> str:
    if "problem" in check:
        return f"not available, so XLA is used: {check['problem']}"
    return (
        f"{'agrees with' if check['agrees'] else 'DISAGREES with'} XLA to {check['difference']:.0e}; "
        f"{check['speed'] / 1e6:,.0f} million cells/s, against XLA's {check['xla_speed'] / 1e6:,.0f}"
    )


@click.command("doctor")
@device_option
@common
def command(device: str | None, overrides: dict[str, Any], as_json: bool) -> None:
    """Show devices, compiler and cache; check and time the kernels on bd-cross."""
    from rdsim._cli.diagnostics import examine

    found = examine(device or "auto", overrides)
    lines = [
        "Versions: " + ", ".join(f"{name} {version}" for name, version in found["versions"].items()),
        f"Devices:  {', '.join(found['devices'])}; {found['threads']} CPU threads",
        f"Compiler: {found['compiler'] or 'none found; install gcc or clang, or set CC, for the native kernel'}",
        f"Cache:    {found['cache']['path']}, {found['cache']['bytes'] / 1e6:.1f} MB",
        *(
            f"{check['device']}, {check['backend']}, {check['dtype']}: {_verdict(check)}"
            for check in found["checks"]
        ),
    ]
    emit(as_json, found, "\n".join(lines))
    if not all(check.get("agrees", True) for check in found["checks"]):
        raise ComputationError(
            'a kernel disagrees with XLA. Use solver.backend = "xla", and please report this.'
        )
