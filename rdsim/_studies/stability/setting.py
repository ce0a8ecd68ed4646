"""What a linear analysis needs of a case, and what it must refuse or leave out."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import numpy as np

from rdsim._base.errors import InputError
from rdsim._problem.case import Case
from rdsim._problem.case.events import EVENTS_LEFT_OUT
from rdsim._problem.case.extension import masses, settings_of_fields
from rdsim._problem.expression import evaluate
from rdsim._problem.geometry import Network
from rdsim._solve.capabilities import BASIC, FIELDS, SHAPES, Capabilities, require
from rdsim._solve.densities import Ranges, find_densities
from rdsim._studies.stability import graphs
from rdsim._studies.stability.dispersion import Dispersion
from rdsim._studies.stability.general import GeneralDispersion
from rdsim._studies.stability.linearisation import matrices

_CAPABILITIES = Capabilities("case: linear analysis", BASIC | FIELDS | SHAPES, "")
NOISE_LEFT_OUT = "white_noise() is left out: this is the analysis of the equations without it."


def _has_uniform_drift(case: Case) -> bool:
    """A drift typed as v*u*grad(x) mentions x without depending on it."""
    centres = np.broadcast_arrays(*case.domain.centres(case.parameters))
    x = [along.ravel()[:: 1 + along.size // 100_000] for along in centres]
    u = [np.full(len(x[0]), 0.7 + 0.1 * index) for index in range(len(case.species))]
    with jax.enable_x64():
        transport = case.all_terms.terms(u, case.parameters, x, 0.0).transport
        return all(np.ptp(np.asarray(b)) == 0 for b in jax.tree.leaves([part.drift for part in transport]))


class HomogeneousModel:
    """`at` freezes the coordinates and `t` of a model that depends on them."""

    def __init__(self, case: Case, at: Mapping[str, float] | None = None, remedy: str = "") -> None:
        require(case, _CAPABILITIES)
        self.case, self.species, whole = case, case.species, case.extended
        self.model = whole.uniform() if whole else case.model
        # This is None if the matrices of `model` tell all.
        self.extended = (
            quiet if whole and ((quiet := whole.without_noise).fields or any(quiet.constrained)) else None
        )
        self.values: dict[str, Any] = {**case.parameters, **dict.fromkeys(case.maps, 1.0), **(at or {})}
        self.values |= masses(whole, case.domain, self.values) if whole else {}
        moving = whole.without_noise.collapsed if whole else self.model
        terms = moving.dependencies(case.values)
        self.inputs = moving.inputs(case.values) | settings_of_fields(self.extended)
        self.inputs |= case.domain.bound_names if case.fields("integral") else frozenset()
        self.kinetic_inputs = frozenset().union(
            *self.model.dependencies([*self.values.keys() - {*case.domain.axes, "t"}]).reaction
        )
        self._setting_masses = frozenset().union(
            case.domain.bound_names, *(f.kernel.names for f in case.fields("convolve"))
        )
        if any(field.mass_name in self.kinetic_inputs for field in case.fields("integral", "convolve")):
            self.kinetic_inputs |= self._setting_masses
        self.drifts = any(transport.drift for transport in terms.transport)
        self.ranges: Ranges = {}
        self.network = case.domain if isinstance(case.domain, Network) else None

        for name in sorted(self.inputs & case.maps.keys()):
            raise InputError(
                f"parameters.{name}: it is a map, so the case has no homogeneous state. Analyse one value "
                f'of it, such as its mean: `overrides={{"{name}": {np.mean(case.maps[name]):.6g}}}`.'
            )
        varying = self.inputs - self.values.keys()
        besides_drift = jax.tree.leaves([terms.reaction, [part[:3] for part in terms.transport]])
        in_drift_alone = not varying & {"t"}.union(*besides_drift)
        if varying and not (in_drift_alone and not case.maps and _has_uniform_drift(case)):
            frozen = ", ".join(f'"{name}": 0' for name in sorted(varying))
            raise InputError(
                f"case: the equations depend on {' and '.join(sorted(varying))}, so there is no homogeneous "
                f"steady state. {remedy or 'Replace what varies by a number with `overrides`, or use'}"
                f"{'' if remedy else ' `rdsim.analyze` with'} `at={{{frozen}}}`."
            )

    @cached_property
    def signed(self) -> np.ndarray:
        """[species], true for those that are not densities."""
        return ~np.array(find_densities(self.case, ranges=self.ranges))

    def completed(self, varied: Mapping[str, Any]) -> dict[str, Any]:
        """`values` with some replaced by numbers or by arrays over points, and with the masses that follow."""
        values, case = {**self.values, **varied}, self.case
        for field in case.fields("delay"):
            if (lag := np.min(evaluate(field.lag, values))) < 0:
                raise InputError(
                    f"{field.key}: the delay of {field.operand.value} would be {lag:g}. It cannot be negative."
                )
        if not (
            case.fields("integral", "convolve") and (names := sorted(self._setting_masses & varied.keys()))
        ):
            return values
        table = np.array(np.broadcast_arrays(*(varied[name] for name in names)), float)
        distinct, places = np.unique(table.reshape(len(names), -1), axis=1, return_inverse=True)
        assert case.extended is not None
        found = [
            masses(case.extended, case.domain, self.values | dict(zip(names, row, strict=True)))
            for row in distinct.T
        ]
        return values | {
            key: np.array([own[key] for own in found])[places.ravel()].reshape(table.shape[1:])[()]
            for key in found[0]
        }

    def over(self, values: Mapping[str, Any]) -> "HomogeneousModel":
        """The setting of a study in which each of these parameters spans the given values."""
        study = copy.copy(self)
        study.ranges = {name: (float(np.min(span)), float(np.max(span))) for name, span in values.items()}
        vars(study).pop("signed", None)
        return study

    def at(self, parameters: Mapping[str, float]) -> "HomogeneousModel":
        """The setting of one point of this study, with the same densities."""
        point = HomogeneousModel(self.case.changed(parameters))
        point.signed = self.signed
        return point

    @property
    def ignored_walls(self) -> list[str]:
        """Notes on [boundary] and [[events]], which a dispersion relation knows nothing of."""
        opened = not all(self.case.domain.periodic) and any(
            field.outside for field in self.case.fields("convolve")
        )
        return (
            [EVENTS_LEFT_OUT] * bool(self.case.events)
            + ["The value outside in convolve() is left out: this is the analysis of the interior."] * opened
            + [
                "[boundary] is left out: this is the analysis of the interior, as on an unbounded domain. The "
                "walls may not admit these states, and they change which modes exist."
            ]
            * bool(self.case.walls)
        )

    @cached_property
    def graph(self) -> "graphs.Graph | None":
        """The network's common Laplacian; None off a network, or if the species have none in common."""
        return graphs.common_graph(self.network, self.case.transported) if self.network else None

    def relation(self, jacobian: np.ndarray, diffusion: np.ndarray, drift: np.ndarray) -> Dispersion:
        """The dispersion relation of matrices from `linearisation.matrices`, on this case's domain."""
        if self.graph:
            diffusion = self.graph.factors[None, :, None] * diffusion
        if self.case.domain.dimension > 0 and drift.shape[1]:
            missing = len(self.case.domain.shape) - drift.shape[1]
            drift = np.pad(drift, [(0, 0), (0, missing), (0, 0), (0, 0)])
        return Dispersion(jacobian, diffusion, drift)

    def relation_at(self, states: np.ndarray, values: Mapping[str, Any]) -> Dispersion:
        """That of states [species, point], where it is defined. `values` are `completed`."""
        if self.extended is None:
            return self.relation(*matrices(self.model, states, values)[1:])
        if self.network and not self.graph:
            raise InputError(
                "network.weights: with such terms, the analysis needs the species' weights to be proportional."
            )
        return GeneralDispersion(
            self.extended, self.case.domain, states, values, self.graph.factors if self.graph else None
        )

    def has_relation(self, states: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """For each state, whether the equations have derivatives there."""
        if self.extended is not None:
            return self.relation_at(states, values).defined  # type: ignore[attr-defined,no-any-return]
        found = matrices(self.model, states, values)[1:]
        return np.all([np.isfinite(array).all(axis=tuple(range(1, array.ndim))) for array in found], axis=0)  # type: ignore[no-any-return]
