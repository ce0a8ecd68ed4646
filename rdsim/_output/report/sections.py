"""The fixed parts of a report. Everything that comes from a result is escaped here."""

import base64
import io
import shlex
from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import tomli_w
from matplotlib.figure import Figure
from PIL import Image

from rdsim._base.errors import ComputationError, InputError, collect_warnings
from rdsim._output import typesetting
from rdsim._output.results.series import swept_dims
from rdsim._output.results.stored import stored_case, stored_document

if TYPE_CHECKING:
    import xarray as xr


def _address(kind: str, content: io.BytesIO) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"


def embedded(picture: Image.Image, kind: str, **options: Any) -> str:
    picture.save(buffer := io.BytesIO(), kind, **options)
    return _address(kind, buffer)


def figure(drawn: Figure, description: str) -> str:
    drawn.savefig(buffer := io.BytesIO(), format="png", dpi=130)
    width = round(100 * drawn.get_figwidth())
    return f'<img src="{_address("png", buffer)}" width="{width}" alt="{escape(description)}">'


def note(text: object, style: str = "note") -> str:
    return f'<p class="{style}">{escape(str(text))}</p>' if text else ""


def _table(rows: Iterable[tuple[Any, Any]], style: str = "formulas") -> str:
    cells = "".join(
        f"<tr><th>{escape(str(key))}</th><td>{escape(f'{value!s:.4000}')}</td></tr>" for key, value in rows
    )
    return f'<table class="{style}">{cells}</table>'


def introduction(dataset: "xr.Dataset") -> str:
    attributes, document = dataset.attrs, stored_document(dataset)
    warnings, status = list(attributes.get("warnings", ())), attributes.get("status", "complete")
    if dataset.attrs.get("kind") == "sweep" and not swept_dims(dataset):
        status, message = (
            str(dataset[attributes["variables"][role]].values) for role in ("status", "message")
        )
        warnings = [message]
    if status in ("failed", "incomplete"):
        warnings.insert(
            0,
            f"This result is {'from a failed run' if status == 'failed' else status}. {attributes.get('message', '')}",
        )
    return "".join(
        [
            note(document.get("description"), "lead"),
            note(document.get("source")),
            *(note(d, "warning") for d in warnings),
        ]
    )


def _model(dataset: "xr.Dataset", document: dict[str, Any]) -> str:
    parameters = dict(document.get("parameters", {}))
    for name in parameters.keys() & set(dataset.variables):
        values = dataset[name].values
        if values.size and values.dtype.kind == "f":
            parameters[name] = (
                f"varied from {values.min():.6g} to {values.max():.6g}" if values.ndim else values
            )
    shown = typesetting.model(document) or note("The model was given as Python functions, and is not stored.")
    return (
        f'<div class="columns"><div><h2>Equations</h2>{shown}</div>'
        f'<div class="narrow"><h2>Parameters</h2>{_table(parameters.items())}</div></div>'
    )


def _dispersion(dataset: "xr.Dataset") -> str:
    from rdsim._output.figures.dispersion import plot_dispersion

    warnings: list[str] = []
    try:
        case = stored_case(dataset)
        if not ((any(case.transported) or case.fields("convolve")) and case.domain.shape):
            return note("Nothing moves in this case, so growth rates do not depend on a wavenumber.")
        with collect_warnings(warnings):
            drawn = figure(plot_dispersion(case), "Growth rate against wavenumber")
    except (InputError, ComputationError) as error:
        return note(f"Not drawn: {error}")
    varied = [name for name in case.parameters if name in dataset.variables and dataset[name].ndim]
    base = ", ".join(f"{name} = {case.parameters[name]:.6g}" for name in varied)
    return drawn + note(base and f"At the case's own values: {base}.") + "".join(map(note, warnings))


def _command(dataset: "xr.Dataset") -> str:
    """Empty for results that do not record their options."""
    if dataset.attrs.get("kind", "run") not in ("run", "sweep"):
        return ""
    if not (swept := swept_dims(dataset)):
        return "rdsim run case.toml -o result.zarr"
    words = ["rdsim", "sweep", "case.toml", "-o", "result.zarr", "--species", dataset.attrs["judged"]]
    for name in swept:
        key = "solver.seed" if name == dataset.attrs["seed_axis"] else name
        words += ["--vary", f"{key}={','.join(map(repr, dataset[name].values.tolist()))}"]
    return shlex.join(
        words + ["--steady-tolerance", repr(dataset.attrs["steady"])] * bool(dataset.attrs["steady"])
    )


def _reproduction(dataset: "xr.Dataset", document: dict[str, Any]) -> str:
    text, command = tomli_w.dumps(document), _command(dataset)
    link = f'<a download="case.toml" href="data:text/plain;charset=utf-8,{quote(text)}">case.toml</a>'
    lacking = "Entries marked `python` were passed through Python: pass them again." * ("\npython = " in text)
    return (
        f'<p>The whole case is below: {link}.</p><pre id="case">{escape(text)}</pre>{note(lacking, "warning")}'
        + (f'<pre id="command">{escape(command)}</pre>' if command else "")
    )


def _provenance(attributes: dict[Any, Any]) -> str:
    def listed(table: dict[str, Any]) -> str:
        return ", ".join(
            f"{key} {f'{value:.3g}' if isinstance(value, float) else value}" for key, value in table.items()
        )

    rows = {key: attributes.get(key) for key in ("status", "device", "backend", "statistics", "versions")}
    return _table(((key, listed(v) if isinstance(v, dict) else v) for key, v in rows.items() if v), "facts")


def details(dataset: "xr.Dataset") -> str:
    document = stored_document(dataset)
    return (
        f'{_model(dataset, document)}<h2>Dispersion relation</h2><div id="dispersion">{_dispersion(dataset)}</div>'
        f"<h2>To reproduce</h2>{_reproduction(dataset, document)}<h2>Computed with</h2>{_provenance(dataset.attrs)}"
    )
