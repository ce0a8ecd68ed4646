"""The stored form of a continuation. docs/continuation.md describes the layout."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rdsim._base.display import strict_json
from rdsim._base.names import free_name
from rdsim._store import provenance
from rdsim._studies.continuation.listing import numbered_rows
from rdsim._studies.continuation.setting import ContinuationContext

if TYPE_CHECKING:
    import xarray as xr


def build_dataset(setting: ContinuationContext, data: dict[str, Any]) -> "xr.Dataset":
    import xarray as xr

    case, branches = setting.case, setting.branches
    numbered = list(numbered_rows(branches))
    rows, count = [row for *_, row in numbered], len(case.species)
    summary = np.reshape([row.summary for row in rows], (-1, 3, count))
    whole = np.array([row.state.ndim > 1 for row in rows], bool)
    states = [np.full(count, np.nan) if row.state.ndim > 1 else row.state for row in rows]
    variables: dict[str, Any] = {
        "branch": ("sample", np.array([index for _, index, _ in numbered], int)),
        "point": ("sample", np.array([row.kind for row in rows], "U20")),
        "stable": ("sample", np.array([row.stable for row in rows], bool)),
        "unstable": ("sample", np.array([row.unstable for row in rows], int)),
        "negative": ("sample", np.array([row.negative for row in rows], bool)),
        "minimum": (("sample", "species"), summary[:, 1]),
        "maximum": (("sample", "species"), summary[:, 2]),
        "state": (("sample", "species"), np.reshape(states, (-1, count))),
    }
    coordinates: dict[str, Any] = {"species": list(case.species)}
    for name in ("period", "frequency", "lyapunov", "wavenumber", "k_low", "k_high"):
        variables[name] = "sample", np.array([row.details.get(name, np.nan) for row in rows], float)
    if width := max((len(row.details.get("multipliers", ())) for row in rows), default=0):
        blank = np.full(width, np.nan + 1j * np.nan)
        values = np.array([np.append(row.details.get("multipliers", ()), blank)[:width] for row in rows])
        variables["multiplier_real"] = ("sample", "multiplier"), values.real
        variables["multiplier_imag"] = ("sample", "multiplier"), values.imag
    if whole.any():
        fields = np.array([row.state for row in rows if row.state.ndim > 1])
        if case.mask is not None:
            fields[:, :, ~case.mask] = np.nan
        variables["field"] = ("profile", "species", *case.domain.axes), fields
        coordinates["profile"] = np.flatnonzero(whole)
        centres = case.domain.centres(case.parameters)
        coordinates |= {axis: along.ravel() for axis, along in zip(case.domain.axes, centres, strict=True)}

    stored = {}
    for name in (*case.species, *setting.names):
        # Some file systems take no notice of case.
        stored[name] = free_name(name, (*variables, *coordinates, "sample", "multiplier"), ignore_case=True)
        if name in case.species:
            variables[stored[name]] = "sample", summary[:, 0, case.species.index(name)]
        else:
            coordinates[stored[name]] = (
                "sample",
                np.array([row.parameters[setting.names.index(name)] for row in rows], float),
            )
    brief = [
        {key: item for key, item in entry.items() if key not in ("parameters", "stable")}
        for entry in data["branches"]
    ]
    attributes = {
        **provenance("branches", case.document, case.species),
        "varied": list(setting.names),
        "ranges": setting.ranges.tolist(),
        "variables": stored,
        **strict_json({**data, "branches": brief}),
    }
    return xr.Dataset(variables, coordinates, attributes)
