"""`wave` and its result."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rdsim._base.display import text_table
from rdsim._base.errors import ComputationError, InputError, warn
from rdsim._problem.case import Case, CaseSource, load_case
from rdsim._problem.expression import normalise
from rdsim._solve.capabilities import BASIC, Capabilities, Need, require
from rdsim._solve.equilibria import search_equilibria
from rdsim._studies.run import run
from rdsim._studies.stability.conserved import equilibrium_near
from rdsim._studies.stability.linearisation import matrices
from rdsim._studies.stability.maps import grid_axis
from rdsim._studies.stability.setting import HomogeneousModel
from rdsim._studies.wave.measuring import Track, resting_side
from rdsim._studies.wave.profile import Fronts, NoFront, Profile
from rdsim._studies.wave.spreading import Spreading, linear_spreading

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_CAPABILITIES = Capabilities(
    "case: wave",
    BASIC & ~(Need.MASK | Need.NETWORK | Need.NO_GRID | Need.FORCING | Need.EVENTS),
    "Run the case, and measure its front with `rdsim.front_speed`.",
)
# In units of each species' range: how near the end must be to an equilibrium, and the front to the state behind it.
_AT_REST, _FORMED = 0.05, 0.2
# A disturbance has died out below this. The run is lengthened fourfold, so many times, until it has or a front has
# formed.
_DIED, _LONGER_RUNS = 0.02, 3
# So many equilibria are tried as the state behind. A run has this many frames.
_CANDIDATES, _FRAMES = 3, 41
# A front is pushed if it beats the linear speed by the first share. An error above the second is reported.
_PUSHED, _ROUGH = 1e-7, 1e-5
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


class _Front(NamedTuple):
    """As seen with the resting state on the right."""

    kind: str
    speed: float
    linear: Spreading | None
    profile: Profile | None


class _Line:
    """The case at one value of its parameters, on the infinite line."""

    def __init__(self, case: Case, sign: int, present: np.ndarray) -> None:
        self.setting = HomogeneousModel(
            case,
            remedy="Replace what varies by a number, or see `rdsim.analyze` with",
        )
        self.fronts, self.sign, self.present = Fronts(case.model, self.setting.values, sign), sign, present

    def _linearised(self, state: np.ndarray) -> list[np.ndarray]:
        _, jacobian, diffusion, drift = (
            part[0] for part in matrices(self.setting.model, state[:, None], self.setting.values)
        )
        if not np.isfinite(jacobian + diffusion).all():
            raise ComputationError(
                "the equations have no derivative in the state that is invaded. Use `rdsim.front_speed` on a run."
            )
        return [jacobian, diffusion, self.sign * drift[0] if len(drift) else 0 * diffusion]

    def spreading(self, state: np.ndarray) -> Spreading | None:
        jacobian, diffusion, drift = self._linearised(state)
        return linear_spreading(jacobian, diffusion, drift, self.present | (state != 0))

    def front(self, guess: Profile) -> _Front:
        linear = self.spreading(guess.ahead)
        profile = self.fronts.solved(guess, linear.speed if linear else None)
        if linear is None:
            is_pulse = np.allclose(profile.behind / profile.units, profile.ahead / profile.units)
            return _Front("pulse" if is_pulse else "bistable", profile.speed, None, profile)
        if profile.speed > linear.speed + _PUSHED * self.fronts.speed_scale(profile):
            return _Front("pushed", profile.speed, linear, profile)
        if not linear.is_steady:
            raise NoFront
        jacobian, diffusion, drift = self._linearised(guess.ahead)
        values, vectors = np.linalg.eig(jacobian + linear.decay**2 * diffusion + linear.decay * drift)
        vector = vectors[:, np.abs(values - linear.speed * linear.decay).argmin()].real
        return _Front(
            "pulled", linear.speed, linear, self.fronts.pulled(profile, linear.speed, linear.decay, vector)
        )

    def moved(self, profile: Profile) -> Profile:
        """A front of nearby parameters, stretched to join the equilibria of these."""
        behind, ahead = (equilibrium_near(self.setting, state) for state in (profile.behind, profile.ahead))
        if behind is None or ahead is None or np.abs((behind - profile.behind) / profile.units).max() > 0.5:
            raise NoFront
        jump = (profile.behind - profile.ahead) / profile.units
        share = ((profile.u - profile.ahead) / profile.units @ jump / (jump @ jump or 1))[:, None]
        u = profile.u + share * (behind - profile.behind) + (1 - share) * (ahead - profile.ahead)
        return replace(profile, u=u, behind=behind, ahead=ahead, error=np.nan)


def _guesses(line: _Line, track: Track, ahead: np.ndarray) -> Iterator[tuple[float, Profile]]:
    """The last frame that is clear of the walls, cut off where it rests nearest to each equilibrium. Lower
    ranks first.
    """
    index = max(int(np.isfinite(positions := track.positions).sum()) - 1, 0)
    if np.isnan(positions[index]):
        return
    frame, x, speed = track.frames[index], track.x - positions[index], np.nan_to_num(track.sign * track.speed)
    slopes = np.abs(np.gradient(frame / track.units, axis=0)).max(axis=1)
    found = search_equilibria(line.setting.model, line.setting.values, signed=bool(line.setting.signed.any()))
    rear = equilibrium_near(line.setting, frame[0]) if len(found.continuum) else None
    for state in [*found.states, *([] if rear is None else [rear])]:
        # The slope tells a plateau from a state that the front only passes through.
        gaps = np.where(
            x < 0, np.abs((frame - state) / track.units).max(axis=1) + slopes / slopes.max(), np.inf
        )
        if (state[~line.present] == ahead[~line.present]).all() and np.isfinite(gaps).any():
            gap = max(gaps.min(), _FORMED / 4)
            near = np.flatnonzero(gaps <= gap)[-1]
            # Of several plateaus the first counts, and a pulse only if there is no other.
            rank = (
                gap
                - _DIED * x[near] / np.ptp(x)
                + (np.abs((state - ahead) / track.units).max() < _DIED) * _FORMED / 4
            )
            yield rank, Profile(x[near:], frame[near:], speed, state, ahead)


def _oriented(case: Case, result: "xr.Dataset") -> tuple[_Line, Track, np.ndarray]:
    """With the state that is invaded on the right: one at rest, and of two such the unstable one."""
    options, first = [], resting_side(result)
    for track in (Track.of(result, first), Track.of(result, -first)):
        line, end = _Line(case, track.sign, (track.frames != 0).any(axis=(0, 1))), track.frames[0, -1]
        state = equilibrium_near(line.setting, end)
        if (
            state is not None
            and np.isfinite(track.units).any()
            and np.abs((state - end) / track.units).max() < _AT_REST
        ):
            options.append((line, track, state))
    if not options:
        raise InputError(
            "initial: a front needs a state at rest to move into. Start with a step or a bump, beside an equilibrium."
        )
    return min(options, key=lambda option: option[0].spreading(option[2]) is None)


def _grown(case: Case) -> tuple[_Line, Track, np.ndarray, list[Profile]]:
    """Runs the case until a front has formed."""
    start, span = float(case.times[0]), float(np.ptp(case.times))
    for attempt in range(_LONGER_RUNS + 1):
        time = {"start": start, "end": start + span * 4**attempt, "frames": _FRAMES}
        line, track, ahead = _oriented(case, run(case, overrides={"time": time}))
        # A step that retreats also vanishes in the end, but on the infinite line it has more behind it.
        rear = equilibrium_near(line.setting, track.frames[0, 0])
        is_step = (
            rear is not None
            and np.abs((rear - track.frames[0, 0]) / track.units).max() < _AT_REST < track.departures[0, 0]
        )
        if track.departures[-1].max() < _DIED and line.spreading(ahead) is None and not is_step:
            raise ComputationError(
                "the initial disturbance dies out, so no front grows from it. Start with a larger one."
            )
        guesses = sorted(_guesses(line, track, ahead), key=lambda pair: pair[0])
        if (guesses and guesses[0][0] < _FORMED / 2) or np.isnan(track.positions[-1]):
            break
    return line, track, ahead, [guess for _, guess in guesses[:_CANDIDATES]]


def _first_front(
    line: _Line, track: Track, ahead: np.ndarray, guesses: list[Profile], warnings: list[str]
) -> _Front:
    linear = line.spreading(ahead)
    for guess in guesses:
        try:
            if linear is None or np.abs((guess.behind - ahead) / guess.units).max() > _DIED:
                return line.front(guess)
        except NoFront:
            continue
    if linear is None or not np.isfinite(linear.decay):
        raise ComputationError(
            "no smooth front of constant shape was found. In the case's own run, the leading edge "
            f"moves at {track.speed:.4g}."
        )
    warnings.append(
        "No front of constant shape was found; its wake may not settle. The speed is the linear one, and the front "
        "is taken to be pulled: compare the measured speed."
    )
    return _Front("pulled", linear.speed, linear, None)


def _towards(
    case: Case, line: _Line, name: str, start: float, front: _Front, value: float, depth: int = 0
) -> _Front:
    assert front.profile is not None
    there = _Line(case.at({name: value}), line.sign, line.present)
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
    case: Case, line: _Line, name: str, values: np.ndarray, own: _Front, warnings: list[str]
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
    fronts = [found.get(value, _Front("", np.nan, None, None)) for value in values.tolist()]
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
    _Line(case, 1, np.zeros(0))  # This refuses equations that vary in space, before anything is run.
    line, track, ahead, guesses = _grown(case)
    with np.errstate(all="ignore"):
        front = _first_front(line, track, ahead, guesses, warnings)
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
