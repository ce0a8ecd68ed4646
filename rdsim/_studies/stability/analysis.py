"""`analyze`: every homogeneous equilibrium of a case, and its linear stability."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from rdsim._base.checks import number
from rdsim._base.errors import ComputationError, InputError, nearest, warn
from rdsim._problem.case import Case, CaseSource, load_case
from rdsim._problem.expression import normalise
from rdsim._problem.geometry import Grid
from rdsim._solve.equilibria import Equilibria, search_equilibria
from rdsim._solve.equilibria.newton import TRACE
from rdsim._solve.equilibria.search import describe_continuum, describe_state
from rdsim._solve.initial import equilibrium_names, initial_state
from rdsim._solve.integrator.extras import consistent
from rdsim._studies.stability import graphs
from rdsim._studies.stability.bands import Spectrum, spectrum
from rdsim._studies.stability.conserved import conservation_laws, equilibrium_near
from rdsim._studies.stability.general import GeneralDispersion
from rdsim._studies.stability.linearisation import matrices
from rdsim._studies.stability.modes import Modes, graph_modes, graph_wavenumbers, grid_modes
from rdsim._studies.stability.regimes import Regime, fastest_among, judge
from rdsim._studies.stability.results import Analysis, Equilibrium
from rdsim._studies.stability.sensitivity import growth_derivatives
from rdsim._studies.stability.setting import NOISE_LEFT_OUT, HomogeneousModel

# With more equilibria than this, those whose kinetics are unstable get a coarser scan.
_MANY = 32
# A note says so if the fastest mode has fewer cells per wavelength than this.
_CELLS_PER_WAVE = 6
# A search among negative states visits all 2^species sets of present species. It is made for the sake of a
# note only up to this many species, where it takes about as long as the analysis itself.
_MOST_SPECIES_FOR_NOTE = 4
# Limits from two directions agree to the first, and one below the second is zero.
_SAME_LIMIT, _VANISHING = 1e-9, 1e-20
# An eigenvalue below this fraction of the fastest rate is zero.
_SINGULAR = 1e-14
# A multiple root is known only to about this.
_SAME_STATE = 1e-5


def _read_at(case: Case, at: Mapping[str, Any]) -> tuple[dict[str, float], np.ndarray | None]:
    """The frozen coordinates and time, and the state if one is given."""
    given = {normalise(str(name)): number(f"at.{name}", value) for name, value in at.items()}
    known = [*case.species, *case.domain.axes, "t"]
    for name in given.keys() - set(known):
        advice = f'Use `overrides={{"{name}": …}}`' if name in case.values else nearest(name, known)
        raise InputError(f"at.{name}: expected a species, a coordinate or t. {advice}")
    state = [given.pop(name) for name in case.species if name in given]
    if 0 < len(state) < len(case.species):
        raise InputError(f"at: give a value for every species ({', '.join(case.species)}), or for none.")
    return given, np.array(state) if state else None


class _Study:
    """Examines the states of one setting, and keeps what must be said of them."""

    def __init__(self, setting: HomogeneousModel) -> None:
        self.setting, self.case = setting, setting.case
        self.notes: list[str] = []
        self._dropped = False  # The search met equilibria at which a density is negative.

    def note(self, text: str, warning: bool = False) -> None:
        if text not in self.notes:
            self.notes.append(text)
            if warning:
                warn(text)

    def search(self) -> Equilibria:
        setting, signed = self.setting, self.setting.signed
        found = search_equilibria(setting.model, setting.values, signed=bool(signed.any()))
        kept = (found.states[:, ~signed] >= 0).all(axis=1)
        spread = found.continuum[(found.continuum[:, ~signed] >= 0).all(axis=1)]
        self._dropped = not kept.all()
        found = Equilibria(found.states[kept], found.multiple[kept], spread, found.warnings)
        for message in found.warnings:
            self.note(f"{message} Some equilibria may be missing.", warning=True)
        if not len(found.states) and not len(spread):
            advice = ' To admit negative values, list the species that are densities: `overrides={"densities": []}`.'
            self.note(
                f"No {'non-negative ' * (not signed.all())}equilibrium was found.{advice * (not signed.all())}"
            )
        return found

    def note_inferred_densities(self) -> None:
        """After `search`, says which species were taken as densities, if that may have hidden equilibria."""
        setting, signed = self.setting, self.setting.signed
        if self.case.densities is not None or signed.all():
            return
        searched = signed.any() or len(signed) <= _MOST_SPECIES_FOR_NOTE
        if signed.any():
            hidden = self._dropped
        else:
            hidden = not searched or bool(
                (search_equilibria(setting.model, setting.values, signed=True).states < 0).any()
            )
        if hidden:
            names = [name for name, free in zip(setting.species, signed, strict=True) if not free]
            subject = f"{names[0]} is" if len(names) == 1 else "any of them is"
            self.note(
                f"Taken as {'a density' if len(names) == 1 else 'densities'}: {', '.join(names)}. Equilibria "
                f"where {subject} negative {'are left out' if searched else 'were not sought'}. To choose "
                'otherwise, list the densities in the case, or none: `overrides={"densities": []}`.'
            )

    def from_initial(self, found: Equilibria) -> np.ndarray | None:
        """The state on a continuum that the case's own start selects."""
        case, state = self.case, None
        if not equilibrium_names(case):
            mean = case.domain.mean(consistent(case, initial_state(case), case.times[0]), case.parameters)
            if len(conservation_laws(self.setting, mean)):
                state = equilibrium_near(self.setting, mean)
        which = (
            "Only isolated ones are listed. Choose another by giving each species a value in `at`."
            if state is None
            else "Listed first is one with the totals of [initial]; choose another with `at`."
        )
        self.note(f"{describe_continuum(case.model, found)} {which}", warning=state is None)
        return state

    def _linearised(self, states: np.ndarray) -> list[list[np.ndarray] | None]:
        """J, D and B of each state; None where they do not exist.

        Where the formulas are 0/0 they are taken as limits, if two ways of approach agree.
        """
        count, species = states.shape
        approaches = [
            np.where(states == 0, TRACE**0.5 * 3.0 ** (sign * np.arange(species) + sign), states)
            for sign in (1, -1)
        ]
        found = matrices(self.setting.model, np.concatenate([states, *approaches]).T, self.setting.values)[1:]

        def defined(at: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray | None:
            if np.isfinite(at).all():
                return at
            agree = np.isfinite(one).all() and np.allclose(one, other, rtol=_SAME_LIMIT, atol=_VANISHING)
            return np.where(np.abs(one) > _VANISHING, one, 0) if agree else None

        parts = [[defined(*array[index::count]) for array in found] for index in range(count)]
        return [
            None if any(m is None for m in part) else [m for m in part if m is not None] for part in parts
        ]

    def _grid_modes(self, grid: Grid, found: Spectrum, drift: np.ndarray) -> Modes | None:
        general = isinstance(found.relation, GeneralDispersion)
        lopsided = found.relation.lopsided_axes() if general else [matrix.any() for matrix in drift]  # type: ignore[attr-defined]
        if any(odd and not wraps for odd, wraps in zip(lopsided, grid.periodic, strict=False)):
            cause = (
                "The equations tell left from right" if general else "Drift piles species up against a wall"
            )
            self.note(
                f"{cause}, so the homogeneous states hold only in the interior, as "
                "on an unbounded or periodic domain. The domain's own modes are not listed.",
                warning=True,
            )
        elif self.case.mask is not None or grid.curved:
            kind = "symmetric" if grid.curved else "masked"
            self.note(f"The bands hold for any shape, but the {kind} domain's own modes are not listed.")
        elif not self.case.walls:
            modes = grid_modes(self.setting.values, grid, found)
            if modes is None:
                self.note("The domain has too many unstable modes to list.")
            return modes
        return None

    def _check_grid(self, grid: Grid, result: Equilibrium) -> None:
        if result.regime not in ("turing", "wave"):
            return
        if result.modes and result.modes.unstable == 0:
            self.note(
                "No mode of this domain and grid lies in the unstable band, so no pattern will grow on it."
            )
        cells = result.wavelength / max(grid.spacing(self.setting.values))
        if cells == 0:
            self.note("Growth rises up to the shortest waves, so the grid will set the scale of the pattern.")
        elif cells < _CELLS_PER_WAVE:
            self.note(
                f"The grid has only {cells:.2g} cells per wavelength of the fastest mode. Use more cells."
            )

    def _on_network(self, found: Spectrum) -> tuple[np.ndarray, np.ndarray, Modes | None]:
        """k and the eigenvalue of the network's fastest mode, and its modes."""
        network, graph, relation = self.setting.network, self.setting.graph, found.relation
        assert network is not None
        if network.fixed.any():
            self.note("The fixed patches are taken to be held at the equilibrium in question.")
        if graph is None:
            self.note(
                "The species' weights are not proportional, so there are no wavenumbers. growth_max is from the "
                "leading eigenvalue of the whole network."
            )
            value = graphs.rightmost_eigenvalue(network, relation.jacobian[0], relation.diffusion[0])
            return np.array([np.inf]), np.array([value]), None
        k, exact = graph_wavenumbers(graph, found)
        self.note(
            "On this network k² is an eigenvalue of the Laplacian. "
            "The regime and the fastest mode are those of its eigenvalues."
        )
        if not exact:
            self.note("The network is large, so a fine sample of its eigenvalues stands in for all of them.")
        return *fastest_among(relation, k), graph_modes(graph, k, found)

    def _examine(
        self, state: np.ndarray, linear: list[np.ndarray], degenerate: int, conserved: int, many: bool
    ) -> Equilibrium:
        """`degenerate` eigenvalues are zero at a multiple root, and `conserved` ones say nothing of stability."""
        setting, domain = self.setting, self.case.domain
        if setting.extended is None:
            relation = setting.relation(*(matrix[None] for matrix in linear))
        else:
            relation = setting.relation_at(state[:, None], setting.values)
        (eigenvalues,) = relation.uniform_eigenvalues()
        eigenvalues = eigenvalues[np.argsort(np.abs(eigenvalues))[: np.isfinite(eigenvalues).sum()]]
        eigenvalues[: degenerate + conserved] = 0
        kinetic = eigenvalues[min(conserved, len(eigenvalues) - 1) :].real.max(keepdims=True)
        found = spectrum(relation, not (many and kinetic[0] > 0))
        k, value, modes = self._on_network(found) if setting.network else (found.k, found.eigenvalue, None)
        verdict = judge(found.relation, k, value, kinetic, setting.network is not None)
        result = Equilibrium(
            dict(zip(setting.species, state.tolist(), strict=True)),
            Regime(verdict.regime[0]).label,
            bool(verdict.stable[0]),
            found.bands,
            float(verdict.k_max[0]),
            float(verdict.growth_max[0]),
            float(abs(value[0].imag)),
            modes,
            eigenvalues[np.argsort(-eigenvalues.real, kind="stable")],
            relation.jacobian[0],
            None if setting.extended else linear[1],
            _relation=found.relation,
        )
        if setting.network and not setting.graph:
            result.k_max, result.unstable_k, result._relation = math.nan, [], None
        elif math.isfinite(result.k_max) and np.abs(eigenvalues).min() > _SINGULAR * found.relation.rate[0]:
            result._differentiate = partial(growth_derivatives, setting, state, found, result.k_max)
        if isinstance(domain, Grid):
            result.modes = self._grid_modes(domain, found, linear[2])
            self._check_grid(domain, result)
        return result

    def examine(self, states: np.ndarray, multiple: np.ndarray, conserved: np.ndarray) -> list[Equilibrium]:
        results = []
        for index, linear in enumerate(self._linearised(states) if len(states) else []):
            state = states[index]
            if linear is None or (
                self.setting.extended
                and not self.setting.has_relation(state[:, None], self.setting.values)[0]
            ):
                where = describe_state(self.case.model, state)
                self.note(f"The equations have no derivative at {where}, so it has no linear stability.")
                results.append(
                    Equilibrium(dict(zip(self.case.species, state.tolist(), strict=True)), "undefined")
                )
            else:
                results.append(
                    self._examine(state, linear, int(multiple[index]), conserved[index], len(states) > _MANY)
                )
        return results


def analyze(
    case: CaseSource, *, overrides: Mapping[str, Any] | None = None, at: Mapping[str, float] | None = None
) -> Analysis:
    """Finds the homogeneous equilibria, each with its stability, unstable bands and fastest mode.

    Those at which a density is negative are left out. Unless the case lists its `densities`, they are the
    species that do not plainly change sign.

    Args:
        case: A `Case`, a TOML file, a catalogue name or a dictionary of a case's keys.
        overrides: Parameters or keys to replace, such as `{"D1": 0.02, "time.end": 50}`.
        at: Values that freeze the coordinates and `t` of a model that depends on them. With a value for every species,
            it asks for the one equilibrium near that state, with the same conserved totals.

    Returns:
        An `Analysis`, whose `equilibria` start with those at which most species are present.

    Example:
        >>> coexistence = rdsim.analyze("bd-cross").equilibria[0]
        >>> coexistence.regime, round(coexistence.k_max, 3)
        ('turing', 3.205)
    """
    case = load_case(case, overrides)
    frozen, start = _read_at(case, at or {})
    setting = HomogeneousModel(case, frozen, "Analyse one place and moment, as if it held everywhere, with")
    return analyze_setting(setting, frozen, start, explain_densities=start is None)


def analyze_near(setting: HomogeneousModel, starts: np.ndarray) -> Analysis | None:
    """Only the equilibria near these states [state, species], with no search. None if one of them is gone."""
    found = [equilibrium_near(setting, start) for start in starts]
    states = np.array([state for state in found if state is not None])
    if len(states) < len(starts) or (states[:, ~setting.signed] < 0).any():
        return None
    conserved = np.array([len(conservation_laws(setting, state)) for state in states])
    examined = _Study(setting).examine(states, np.zeros(len(states), bool), conserved)
    return Analysis(setting.case.name, setting.species, examined)


def analyze_setting(
    setting: HomogeneousModel,
    frozen: Mapping[str, float] | None = None,
    start: np.ndarray | None = None,
    explain_densities: bool = False,
) -> Analysis:
    """`analyze`, with its arguments read. Only a caller that lists all equilibria needs `explain_densities`."""
    case, study = setting.case, _Study(setting)
    for note in setting.ignored_walls:
        study.note(note, warning=True)
    if case.fields("white_noise"):
        study.note(NOISE_LEFT_OUT)
    if frozen:
        where = ", ".join(f"{name} = {value:g}" for name, value in frozen.items())
        study.note(f"The equations are frozen at {where}, as if those conditions held everywhere and always.")
    found = study.search()
    # Where nothing was found, the search has given this advice already.
    if explain_densities and (len(found.states) or len(found.continuum)):
        study.note_inferred_densities()
    states, multiple, conserved = found.states, found.multiple, np.zeros(len(found.states), int)
    if start is not None:
        chosen = equilibrium_near(setting, start)
        if chosen is None:
            raise ComputationError(
                f"no equilibrium was found near {describe_state(case.model, start)}. Give a closer state in `at`."
            )
        multiple = multiple[np.isclose(states, chosen[None], rtol=_SAME_STATE, atol=0).all(axis=1)].any(
            keepdims=True
        )
        states, conserved = chosen[None], np.array([len(conservation_laws(setting, chosen))])
    elif len(found.continuum) and (chosen := study.from_initial(found)) is not None:
        states, multiple = np.concatenate([chosen[None], states]), np.append(False, multiple)
        conserved = np.append(len(conservation_laws(setting, chosen)), conserved)
    continuum = [dict(zip(case.species, state.tolist(), strict=True)) for state in found.continuum]
    return Analysis(
        case.name, case.species, study.examine(states, multiple, conserved), continuum, study.notes
    )
