"""The interactive parts of a report: their markup, and the data that page.js shows in it."""

import math
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._output.figures.atlas import leading_dims, member_outcomes
from rdsim._output.figures.dispatch import build_scene
from rdsim._output.figures.painter import Painter
from rdsim._output.figures.thumbnails import OUTCOME_COLOURS, shown_in_thumbnail, thumbnails
from rdsim._output.report.sections import embedded, note
from rdsim._output.results.quantities import choose_species
from rdsim._output.results.series import Series, spread

if TYPE_CHECKING:
    import xarray as xr

# These keep the file small enough to send.
_MOST_FRAMES, _MOST_MEMBERS, _PATTERN_PIXELS = 201, 1024, 1e7


def time_slider(series: Series) -> tuple[str, dict[str, Any]]:
    indices, painter = spread(len(series.times), _MOST_FRAMES), Painter(build_scene(series, None))
    times = series.times[indices]
    frames = [
        embedded(painter.picture(frame, t).convert("RGB"), "webp", quality=82, method=1)
        for frame, t in zip(series.frames(indices), times, strict=True)
    ]
    last = len(frames) - 1
    markup = (
        '<img id="frame" alt="The state at the chosen time"><div class="controls"><button id="play">Play</button>'
        f'<input id="slider" type="range" min="0" max="{last}" value="{last}" aria-label="time">'
        '<span id="clock"></span></div>'
    )
    if len(frames) < len(series.times):
        markup += note(f"The slider has {len(frames)} of the {len(series.times):,} saved frames.")
    return markup, {"frames": frames, "times": [f"{t:.8g}" for t in times]}


def _member(dataset: "xr.Dataset", outcome: str, pixels: int) -> dict[str, Any]:
    about = {role: dataset[name].values for role, name in dataset.attrs["variables"].items()}
    measures = [
        f"{role} {about[role]:.4g}"
        for role in ("amplitude", "wavelength", "change")
        if np.isfinite(about[role])
    ]
    measures += [f"{about['status']} at t = {about['reached']:.6g}"] * bool(np.isfinite(about["reached"]))
    patterns = []
    if about["saved"]:
        series = Series(dataset)
        for name, (picture, (low, high), aspect) in zip(
            series.species, thumbnails(series, pixels), strict=True
        ):
            scale = {"low": f"{low:.4g}", "high": f"{high:.4g}"}
            patterns.append({"species": name, "image": embedded(picture, "png"), "aspect": aspect, **scale})
    return {
        "outcome": outcome,
        "measures": ", ".join(measures),
        "message": str(about["message"]),
        "patterns": patterns,
    }


def member_map(dataset: "xr.Dataset") -> tuple[str, dict[str, Any]]:
    dims, species = leading_dims(dataset), choose_species(dataset)
    counts = {dim: dataset.sizes[dim] for dim in dims}
    total = math.prod(counts.values())
    while math.prod(counts.values()) > _MOST_MEMBERS:
        longest = max(counts, key=counts.__getitem__)
        counts[longest] = counts[longest] * 15 // 16
    dataset = dataset.sortby(dims).isel(
        {dim: spread(dataset.sizes[dim], count) for dim, count in counts.items()}
    )
    dataset = dataset.assign(
        {n: dataset[n].compute() for n in dataset.attrs["variables"].values() if n in dataset.data_vars}
    )
    outcomes = member_outcomes(dataset).transpose(*dims).values
    pixels = int(np.clip(math.sqrt(_PATTERN_PIXELS / outcomes.size / len(species)), 32, 256))
    members = [
        _member(dataset.isel(dict(zip(dims, index, strict=True))), str(outcomes[index]), pixels)
        for index in np.ndindex(outcomes.shape)
    ]
    keys = "".join(
        f'<span class="key"><i style="background:{colour}"></i>{name}</span> '
        for name, colour in OUTCOME_COLOURS.items()
        if (outcomes == name).any()
    )
    space = tuple(str(dim) for dim in dataset[species[0]].dims if dim not in (*dims, "time"))
    directions = ", ".join(f"{name} {way}" for name, way in zip(dims, ("across", "upwards"), strict=False))
    thinned = f" It has {outcomes.size:,} of the {total:,} members, evenly spread." * (outcomes.size < total)
    markup = (
        f'<div class="columns"><div><h2>Members: {escape(directions)}</h2><div id="others" class="controls"></div>'
        f'<div id="map"></div><p>{keys}</p>{note(f"Click the map to see a member.{thinned}")}</div>'
        '<div><h2 id="member"></h2><p id="measures"></p><p id="message" class="warning"></p><div id="patterns"></div>'
        f"{note(f'Shown: {shown_in_thumbnail(space)}.')}</div></div>"
    )
    axes = [{"name": dim, "values": [f"{value:.6g}" for value in dataset[dim].values]} for dim in dims]
    return markup, {"axes": axes, "members": members, "colours": OUTCOME_COLOURS, "curves": not space}
