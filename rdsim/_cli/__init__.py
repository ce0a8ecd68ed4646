"""The command line: a thin layer on the Python API. Exit codes: 0 done, 1 failed, 2 bad input."""

import importlib
import pkgutil
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click

from rdsim import __version__
from rdsim._base.errors import ComputationError, InputError
from rdsim._cli import commands, startup
from rdsim._cli.wording import with_flags


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def group() -> None:
    """Simulate and analyse reaction-cross-diffusion systems. CASE is a TOML file or a catalogue name."""


for _module in pkgutil.iter_modules(commands.__path__):
    group.add_command(importlib.import_module(f"{commands.__name__}.{_module.name}").command)


class _Terminated(KeyboardInterrupt):
    """SIGTERM unwinds like Ctrl-C, so that stores are closed in order."""


def _terminate(*_: Any) -> NoReturn:
    raise _Terminated


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not startup.repair_cache(str(message)):
        click.echo(f"warning: {with_flags(str(message))}", err=True)


def execute(arguments: Sequence[str] | None = None) -> int:
    """Runs one command line and returns its exit code."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            return group.main(arguments, prog_name="rdsim", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return 2
    except InputError as error:
        click.echo(f"error: {with_flags(str(error))}", err=True)
        return 2
    except (ComputationError, OSError, MemoryError) as error:
        click.echo(f"error: {with_flags(str(error)) or 'out of memory.'}", err=True)
        return 1
    except click.Abort as error:
        resumable = (arguments or sys.argv[1:] or [""])[0] in ("run", "sweep")
        click.echo(
            "Interrupted." + " A run or sweep goes on from what was saved with --resume." * resumable,
            err=True,
        )
        return 128 + (signal.SIGTERM if isinstance(error.__cause__, _Terminated) else signal.SIGINT)


def main() -> NoReturn:
    signal.signal(signal.SIGTERM, _terminate)
    startup.configure(sys.argv[1:])
    sys.exit(execute())
