"""One self-contained web page about a result."""

from rdsim._output.report.api import report

__all__ = ["report"]
