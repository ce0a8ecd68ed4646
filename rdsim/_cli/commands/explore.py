from contextlib import suppress
from typing import Any

import click

from rdsim._cli.options import device_option, set_option


@click.command("explore")
@click.argument("case", required=False)
@click.option(
    "--port", type=int, default=0, metavar="N", help="The port on 127.0.0.1.  [default: any free one]"
)
@click.option("--browser/--no-browser", default=True, help="Whether to open the page.  [default: open it]")
@click.option("--folder", default=".", metavar="DIR", help="Where the page saves files.  [default: here]")
@device_option
@set_option
def command(case: str | None, device: str | None, overrides: dict[str, Any], **options: Any) -> None:
    """Run a case live in the browser, with sliders and a brush. Without CASE, choose from the catalogue."""
    from rdsim._explore import explore

    overrides |= {"solver.device": device} if device else {}
    with explore(case, overrides=overrides, **options) as explorer, suppress(KeyboardInterrupt):
        click.echo(explorer.url)
        click.echo("Open that address in a browser. Ctrl-C stops the explorer.", err=True)
        explorer.wait()
