"""The special points and the branches as plain data, and as text."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rdsim._base.display import text_table
from rdsim._studies.continuation.records import Branch, Mode, Row
from rdsim._studies.continuation.setting import ContinuationContext

OTHER_KINDS = ("period-doubling", "torus", "cycle-branch", "cycle-wave")
# The table lists this many points, and says how many more there are.
SHOWN = 60
# Points are one within these distances, which is how well each kind is located.
_SAME_PATTERN, _SAME_CYCLE, _SAME_EQUILIBRIUM = 3e-5, 1e-6, 1e-7
# States that differ by less than this are listed once.
_SAME_STATE = 1e-4


def _mode(mode: Mode | None) -> dict[str, Any]:
    return {} if mode is None else {"mode": mode[0] if len(mode) == 1 else list(mode)}


def _state(setting: ContinuationContext, state: np.ndarray) -> dict[str, Any]:
    return dict(zip(setting.case.species, state.tolist(), strict=True))


def _point(setting: ContinuationContext, branch: Branch, row: Row) -> dict[str, Any]:
    point = {
        "kind": row.kind,
        "parameters": dict(zip(setting.names, row.parameters.tolist(), strict=True)),
        **_mode(row.mode),
        "on": branch.kind,
        **({"unstable": row.unstable} if row.unstable >= 0 else {}),
    }
    if branch.kind == "pattern":
        point["mean"] = _state(setting, row.summary[0])
    elif branch.kind == "equilibrium" and row.state.ndim > 1 and setting.case.domain.dimension:
        point["mean"] = point["state"] = _state(setting, row.summary[0])
    elif branch.kind != "cycle":
        point["state"] = _state(setting, row.state)
    for name, value in row.details.items():
        if name == "saddles":
            point[name] = [_state(setting, state) for state in value]
        elif name == "multipliers":
            point[name] = np.column_stack([value.real, value.imag]).tolist()
        else:
            point[name] = value.item() if isinstance(value, np.generic) else value
    return point


def numbered_rows(branches: list[Branch]) -> Iterator[tuple[int, int, Row]]:
    """The sample's number, the branch's number and the row."""
    pairs = ((index, row) for index, branch in enumerate(branches) for row in branch.rows)
    return ((sample, index, row) for sample, (index, row) in enumerate(pairs))


def list_points(setting: ContinuationContext) -> dict[str, list[dict[str, Any]]]:
    """Each point once. Those of one kind at the same parameters, such as mirror images, are one point."""
    groups: dict[tuple, list[tuple[dict[str, Any], list[Row]]]] = {}
    for sample, index, row in numbered_rows(setting.branches):
        if not row.kind:
            continue
        branch = setting.branches[index]
        key = "negative_points" if row.negative else "other_points" if row.kind in OTHER_KINDS else "points"
        is_whole = branch.kind == "pattern" or (row.state.ndim > 1 and setting.case.domain.dimension > 0)
        group = groups.setdefault((key, row.kind, row.mode, is_whole), [])
        tolerance = (
            _SAME_PATTERN if is_whole else _SAME_CYCLE if branch.kind == "cycle" else _SAME_EQUILIBRIUM
        )
        radius = tolerance * np.array(
            list(map(setting.parameter_scale, range(len(setting.names)), row.parameters))
        )
        twin = next(
            (item for item in group if (np.abs(item[1][0].parameters - row.parameters) <= radius).all()), None
        )
        if twin is None:
            group.append(({**_point(setting, branch, row), "branch": index, "sample": sample}, [row]))
        elif "state" in twin[0] and not is_whole:
            sizes = np.maximum(np.abs(row.state.T), setting.sizes)
            if all((_SAME_STATE * sizes < np.abs(row.state - other.state).T).any() for other in twin[1]):
                twin[0].setdefault("also_at", []).append(_state(setting, row.state))
                twin[1].append(row)
    listed: dict[str, list[dict[str, Any]]] = {"points": [], "other_points": [], "negative_points": []}
    for (key, *_), group in groups.items():
        listed[key] += [point for point, _ in group]
    for points in listed.values():
        points.sort(key=lambda point: (point["on"] == "pattern", *point["parameters"].values()))
    return listed


def list_branches(setting: ContinuationContext) -> list[dict[str, Any]]:
    listed, first = [], 0
    for branch in setting.branches:
        ends = [
            {
                "parameters": dict(zip(setting.names, row.parameters.tolist(), strict=True)),
                "reason": end.reason,
                "complete": end.complete,
            }
            for row, end in zip((branch.rows[0], branch.rows[-1]), branch.ends, strict=True)
        ]
        columns = np.array([row.parameters for row in branch.rows]).T.tolist()
        entry = {
            "kind": branch.kind,
            **_mode(branch.mode),
            "samples": [first, first + len(branch.rows)],
            "ends": ends,
        }
        entry["parameters"] = dict(zip(setting.names, columns, strict=True))
        if len(setting.names) == 1:
            entry["stable"] = [row.stable for row in branch.rows]
        listed.append(entry)
        first += len(branch.rows)
    return listed


def _numbers(values: dict[str, Any], digits: int = 6) -> str:
    def text(value: object) -> str:
        return f"[{', '.join(map(text, value))}]" if isinstance(value, list) else f"{value:.{digits}g}"

    return ", ".join(f"{name} = {text(value)}" for name, value in values.items())


def point_cells(point: dict[str, Any]) -> tuple[str, str, str]:
    """The kind, the parameters and the remarks, for a table."""
    remarks = [f"mode {point['mode']}"] if "mode" in point else []
    remarks += [f"on pattern branch {point['branch']}"] if point["on"] == "pattern" else []
    remarks += ["single cells"] if "single_cells" in point else []
    remarks += [point["criticality"]] if "criticality" in point else []
    remarks += [
        f"{name} {point[name]:.6g}"
        for name in (
            "frequency",
            "lyapunov",
            "period",
            "multiplicity",
            *["wavenumber"] * (point["kind"] in ("cycle-wave", "turing-hopf")),
        )
        if name in point
    ]
    remarks += [f"at {_numbers(point['state'])}"] if "state" in point else []
    remarks += [f"and at {len(point['also_at'])} more"] if "also_at" in point else []
    remarks += [f"through {_numbers(saddle)}" for saddle in point.get("saddles", [])]
    return point["kind"], _numbers(point["parameters"], 9), "; ".join(remarks)


def branch_cells(index: int, branch: dict[str, Any]) -> tuple[str, str, str]:
    first, last = (f"{_numbers(end['parameters'])} ({end['reason']})" for end in branch["ends"])
    return (
        str(index),
        branch["kind"] + (f", mode {branch['mode']}" if "mode" in branch else ""),
        f"from {first} to {last}",
    )


def tables(data: dict[str, Any]) -> Iterator[tuple[str, list[tuple[str, str, str]], int]]:
    """Titles, rows of cells, and the number of rows left out."""
    for key, title in (("points", "Points"), ("other_points", "Other changes in the stability of cycles")):
        points = data[key]
        if len(points) > SHOWN:
            # Of many modes, those on the stable state's side matter most.
            ranked = sorted(
                points, key=lambda point: point.get("unstable", 0) * bool(np.any(point.get("mode", 0)))
            )
            kept = {id(point) for point in ranked[:SHOWN]}
            points = [point for point in points if id(point) in kept]
        if points or (key == "points" and not data["other_points"]):
            yield (
                title if points else "No special point in the range.",
                list(map(point_cells, points)),
                len(data[key]) - len(points),
            )
    rows = [branch_cells(*pair) for pair in enumerate(data["branches"])]
    if rows:
        yield "Branches", rows[:SHOWN], max(len(rows) - SHOWN, 0)


def as_text(data: dict[str, Any]) -> str:
    lines = []
    for title, rows, more in tables(data):
        lines += [title, *(f"  {line}" for line in text_table(rows).splitlines())]
        lines += [f"  … and {more:,} more, which `to_dict()` lists."] * bool(more)
    return "\n".join([*lines, *(f"Note: {note}" for note in data["notes"])])
