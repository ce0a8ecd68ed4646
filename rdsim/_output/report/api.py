"""`report`: puts the page together."""

import base64
import hashlib
import json
import os
from collections.abc import Mapping
from html import escape
from importlib import resources
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Any

from rdsim._base.atomic_files import check_output, writing
from rdsim._output.figures import plot
from rdsim._output.results.selection import select_members
from rdsim._output.results.series import Series, swept_dims
from rdsim._store import open_result

if TYPE_CHECKING:
    import xarray as xr


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def report(
    result: "str | os.PathLike | xr.Dataset",
    output: str | os.PathLike,
    *,
    select: Mapping[str, float] | None = None,
    overwrite: bool = False,
) -> Path:
    """Writes one HTML page of a result, which works offline.

    It has the equations, the parameters, the dispersion relation and the case. A run gets a time slider, and a
    sweep a map on which a click shows that member.

    Args:
        result: A dataset, or the path of a store.
        output: The HTML file.
        select: The members of a sweep to keep, by their parameter values.
        overwrite: Whether to replace an existing output.

    Returns:
        The path of the page.

    Example:
        >>> case = rdsim.Case(equations={"u": "u*(1 - u)"}, initial={"u": 0.5}, time={"end": 1, "frames": 3})
        >>> rdsim.report(rdsim.run(case), "growth.html").name
        'growth.html'
    """
    from rdsim._output.report import sections, viewers

    path = check_output(output, (".html", ".htm"), overwrite)
    dataset = select_members(open_result(result), select)
    kind = dataset.attrs.get("kind", "run")
    data: dict[str, Any] = {}
    if kind not in ("run", "sweep"):
        view = sections.figure(plot(dataset), f"The result, of kind {kind}")
    elif swept_dims(dataset):
        view, data["sweep"] = viewers.member_map(dataset)
        view += "<h2>Overview</h2>" + sections.figure(
            plot(dataset), "Final patterns over the linear prediction"
        )
    else:
        view, data["run"] = viewers.time_slider(Series(dataset))
    script = _asset("page.js")
    page = Template(_asset("page.html")).substitute(
        title=escape(dataset.attrs.get("case", {}).get("name") or path.stem),
        introduction=sections.introduction(dataset),
        view=view,
        details=sections.details(dataset),
        style=_asset("page.css"),
        # With no "<", nothing in the data can end its element.
        data=json.dumps(data, allow_nan=False).replace("<", "\\u003c"),
        script=script,
        checksum=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    with writing(path) as partial:
        partial.write_text(page, encoding="utf-8", newline="\n")
    return path
