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
from rdsim._problem.geometry import Network
from rdsim._solve.densities import Ranges, find_densities
from rdsim._studies.stability import graphs
from rdsim._studies.stability.dispersion import Dispersion


def _has_uniform_drift(case: Case) -> bool:
    """A drift typed as v*u*grad(x) mentions x without depending on it."""
    centres = np.broadcast_arrays(*case.domain.centres(case.parameters))
    x = [along.ravel()[:: 1 + along.size // 100_000] for along in centres]
    u = [np.full(len(x[0]), 0.7 + 0.1 * index) for index in range(len(case.species))]
    with jax.enable_x64():
        transport = case.model.terms(u, case.parameters, x, 0.0).transport
        return all(np.ptp(np.asarray(b)) == 0 for b in jax.tree.leaves([part.drift for part in transport]))


class HomogeneousModel:
    """`at` freezes the coordinates and `t` of a model that depends on them."""

    def __init__(self, case: Case, at: Mapping[str, float] | None = None, remedy: str = "") -> None:
        self.case, self.model, self.species = case, case.model, case.species
        self.values: dict[str, Any] = {**case.parameters, **dict.fromkeys(case.maps, 1.0), **(at or {})}
        terms = self.model.dependencies(case.values)
        self.inputs = self.model.inputs(case.values)
        self.kinetic_inputs = frozenset().union(*terms.reaction)
        self.drifts = any(transport.drift for transport in terms.transport)
        self._ranges: Ranges = {}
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
        return ~np.array(find_densities(self.case, ranges=self._ranges))

    def over(self, values: Mapping[str, Any]) -> "HomogeneousModel":
        """The setting of a study in which each of these parameters spans the given values."""
        study = copy.copy(self)
        study._ranges = {name: (float(np.min(span)), float(np.max(span))) for name, span in values.items()}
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
        return [EVENTS_LEFT_OUT] * bool(self.case.events) + [
            "[boundary] is left out: this is the analysis of the interior, as on an unbounded domain. The "
            "walls may not admit these states, and they change which modes exist."
        ] * bool(self.case.walls)

    @cached_property
    def graph(self) -> "graphs.Graph | None":
        """The network's common Laplacian; None off a network, or if the species have none in common."""
        return graphs.common_graph(self.network, self.model.transported) if self.network else None

    def relation(self, jacobian: np.ndarray, diffusion: np.ndarray, drift: np.ndarray) -> Dispersion:
        """The dispersion relation of matrices from `linearisation.matrices`, on this case's domain."""
        if self.graph:
            diffusion = self.graph.factors[None, :, None] * diffusion
        if self.case.domain.dimension > 0 and drift.shape[1]:
            missing = len(self.case.domain.shape) - drift.shape[1]
            drift = np.pad(drift, [(0, 0), (0, missing), (0, 0), (0, 0)])
        return Dispersion(jacobian, diffusion, drift)
