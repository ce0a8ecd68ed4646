"""`wave` and its result."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rdsim._base.display import text_table
from rdsim._base.errors import InputError, warn
from rdsim._problem.case import Case, CaseSource, load_case
from rdsim._problem.expression import normalise
from rdsim._solve.capabilities import BASIC, Capabilities, Need, require
from rdsim._studies.stability.maps import grid_axis
from rdsim._studies.wave.growing import first_front, grown
from rdsim._studies.wave.line import Front, Line
from rdsim._studies.wave.profile import NoFront

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CAPABILITIES = Capabilities(
    "case: wave",
    BASIC & ~(Need.MASK | Need.NETWORK | Need.NO_GRID | Need.FORCING | Need.EVENTS),
    "Run the case, and measure its front with `rdsim.front_speed`.",
)
# An error above this share of the speed is reported.
_ROUGH = 1e-5
# A change of a parameter is halved this often before the front counts as lost.
_HALVINGS = 4


@dataclass(frozen=True, repr=False)
class Wave:
    """A front on the infinite line. Speeds are towards +x, and NaN where there is none.

    `left` and `right` are the states on its two sides, and `profile` has `x` and each species. With `vary`, `curve` has
    that parameter's values, and `speed`, `linear_speed` and `kind` at each.
    """

    speed: float
    kind: str
    linear_speed: float
    measured_speed: float
    error: float
    left: dict[str, float] | None
    right: dict[str, float] | None
    profile: dict[str, list[float]]
    curve: dict[str, Any] | None
    warnings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """What `rdsim wave --json` prints, but with NaN where JSON has null."""
        return dict(vars(self))

    def plot(self, output: str | os.PathLike | None = None, *, overwrite: bool = False) -> "Figure":
        """The profile, and the speed over the varied parameter."""
        from rdsim._output.figures.canvas import save_figure
        from rdsim._output.figures.wave import draw

        return save_figure(draw(self.to_dict()), output, overwrite)

    def __repr__(self) -> str:
        lines = [f"A {self.kind}{' front' * (self.kind != 'pulse')} of speed {self.speed:.8g}."]
        for side, state in (("left", self.left), ("right", self.right)):
            lines += (
                [f"On its {side}: {', '.join(f'{name} = {value:.6g}' for name, value in state.items())}."]
                if state
                else []
            )
        lines += [f"The linear spreading speed is {self.linear_speed:.8g}."] * (
            not np.isnan(self.linear_speed)
        )
        lines += [f"In the case's own run it moves at {self.measured_speed:.4g}."] * (
            not np.isnan(self.measured_speed)
        )
        if self.curve:
            rows = zip(*(self.curve[key] for key in ("values", "speed", "linear_speed", "kind")), strict=True)
            cells = [[*(f"{number:.8g}".replace("nan", "–") for number in row[:3]), row[3]] for row in rows]
            lines += ["", text_table([[self.curve["parameter"], "speed", "linear speed", "kind"], *cells])]
        return "\n".join(lines)


def _towards(
    case: Case, line: Line, name: str, start: float, front: Front, value: float, depth: int = 0
) -> Front:
    assert front.profile is not None
    there = Line(case.at({name: value}), line.sign, line.present)
    try:
        return there.front(there.moved(front.profile))
    except NoFront:
        if depth == _HALVINGS:
            raise
    middle = (start + value) / 2
    return _towards(
        case,
        line,
        name,
        middle,
        _towards(case, line, name, start, front, middle, depth + 1),
        value,
        depth + 1,
    )


def _curve(
    case: Case, line: Line, name: str, values: np.ndarray, own: Front, warnings: list[str]
) -> dict[str, Any]:
    """Follows the front from the case's own value, upwards and downwards."""
    now, found = case.parameters[name], {}
    for side in (np.sort(values[values >= now]), np.sort(values[values < now])[::-1]) if own.profile else ():
        start, front = now, own
        for value in side.tolist():
            try:
                start, front = value, _towards(case, line, name, start, front, value)
            except NoFront:
                break
            found[value] = front
    if missing := [f"{value:g}" for value in values if value not in found]:
        warnings.append(f"The front could not be followed to {name} = {', '.join(missing)}.")
    fronts = [found.get(value, Front("", np.nan, None, None)) for value in values.tolist()]
    return {
        "parameter": name,
        "values": values.tolist(),
        "speed": [line.sign * front.speed for front in fronts],
        "linear_speed": [line.sign * front.linear.speed if front.linear else np.nan for front in fronts],
        "kind": [front.kind for front in fronts],
    }


def wave(
    case: CaseSource,
    vary: Mapping[str, ArrayLike] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
) -> Wave:
    """Finds the speed and the profile of the front that grows from a case's initial state, on the infinite line.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys. Its domain is a line.
        vary: The values of one parameter, over which the front is followed.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.

    Returns:
        A `Wave`. Of several fronts, it is the rightmost.

    Example:
        >>> front = rdsim.wave("fisher-kpp")
        >>> front.kind, round(front.speed, 6)
        ('pulled', 2.0)
    """
    case = load_case(case, overrides)
    if case.domain.dimension != 1:
        raise InputError(
            "domain: a front is sought along a line. Give the case a [domain] with x alone, and an "
            "[initial] step or bump."
        )
    require(case, _CAPABILITIES)
    if vary is not None and not (isinstance(vary, Mapping) and len(vary) == 1):
        raise InputError(f"vary: expected one parameter with its values; found {vary!r:.80}.")
    varied = {normalise(str(name)): grid_axis(name, values) for name, values in (vary or {}).items()}
    case, warnings = case.freed(varied, "vary"), list[str]()
    Line(case, 1, np.zeros(0))  # This refuses equations that vary in space, before anything is run.
    line, track, ahead, guesses = grown(case)
    with np.errstate(all="ignore"):
        front = first_front(line, track, ahead, guesses, warnings)
        curve = next(
            (_curve(case, line, name, values, front, warnings) for name, values in varied.items()), None
        )
    profile, sign, columns, states = front.profile, line.sign, {}, [None, ahead]
    if profile is not None:
        columns = {"x": sign * profile.x[::sign], **dict(zip(case.species, profile.u[::sign].T, strict=True))}
        states[0] = profile.behind
        if profile.error > _ROUGH * line.fronts.speed_scale(profile):
            warnings.append(
                f"The front has a sharp edge or many scales, so its speed is known only to about {profile.error:.1g}."
            )
    for message in warnings:
        warn(message)
    left, right = (
        None if u is None else dict(zip(case.species, u.tolist(), strict=True)) for u in states[::sign]
    )
    linear, error = (
        sign * front.linear.speed if front.linear else np.nan,
        profile.error if profile else np.nan,
    )
    return Wave(
        sign * front.speed,
        front.kind,
        linear,
        track.speed,
        error,
        left,
        right,
        {k: v.tolist() for k, v in columns.items()},
        curve,
        warnings,
    )
