"""The initial states and the plans of a block's members."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from rdsim._base.errors import InputError, collect_warnings
from rdsim._solve.densities import find_densities
from rdsim._solve.equilibria.many import reference_equilibria
from rdsim._solve.equilibria.reference import warn_of_absence
from rdsim._solve.initial import equilibrium_names, initial_fields, typical_parameters, warn_of_defaults
from rdsim._solve.integrator.near_zero import near_zero_of_members
from rdsim._solve.integrator.plan import Plan, make_plan, objections
from rdsim._solve.integrator.sampling import checked_names
from rdsim._solve.integrator.survey import Survey, survey_members
from rdsim._studies.sweep.member import kinetic_names, member_equilibrium
from rdsim._studies.sweep.study import Study

# Up to this many different kinetics each get a full search for their equilibrium.
_FEW_KINETICS = 8


def _groups(keys: np.ndarray) -> list[np.ndarray]:
    """The places of the rows that are equal."""
    if (keys == keys[:1]).all():
        return [np.arange(len(keys))] * bool(len(keys))
    labels = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


class Start:
    """Arrays have the member as their first axis.

    Attributes:
        varied: The values of the swept parameters.
        alone: True for the members that need a run of their own.
        messages: The warnings so far, each followed by a space.
        plans: Each plan with the places of its members. Their `sizes` and `resolution` are given apart.
    """

    def __init__(self, study: Study, members: np.ndarray, device: jax.Device) -> None:
        self._study, self._members, case = study, members, study.case
        places = zip(study.axes.items(), np.unravel_index(members, study.shape), strict=True)
        self.varied = {name: along[index] for (name, along), index in places}
        seeds = self.varied.pop(study.seed_axis or "", np.full(len(members), case.solver.seed))
        self.alone, self.messages = np.zeros(len(members), bool), np.full(len(members), "", object)
        self.plans: list[tuple[Plan, np.ndarray]] = []
        self._typical: dict[str, Any] = typical_parameters(case) | self.varied
        with np.errstate(all="ignore"):
            ends = zip(case.domain.axes, case.domain.extent(self._typical), strict=False)
            self._typical |= {axis: (low + high) / 2 for axis, (low, high) in ends}
            own = {**self.varied, **self._equilibria()}
            values = case.values | {
                name: each.reshape(-1, *[1] * len(case.domain.shape)) for name, each in own.items()
            }
            self.u = np.stack(initial_fields(case, values, seeds=seeds), axis=1).astype(case.solver.dtype)
            self.alone |= ~np.isfinite(self.u).reshape(len(members), -1).all(axis=1)
            self.u[self.alone] = 1
            self._check_inputs()
            self._plan(survey_members(case, self.u, case.parameters | self.varied), device)

    def _alike(self, names: Collection[str]) -> list[np.ndarray]:
        """The places of the members that have the same values of these parameters."""
        columns = [values for name, values in self.varied.items() if name in names]
        return _groups(np.reshape(columns, (-1, len(self._members))).T)

    def _once_for(self, groups: list[np.ndarray]) -> Iterator[tuple[np.ndarray, Any, list[str]]]:
        """Each group with the case of one of its members, and a list whose warnings then go to all of them."""
        for group in groups:
            warnings: list[str] = []
            try:
                yield group, self._study.member_case(self._members[group[0]]), warnings
            except InputError:
                self.alone[group] = True
            if warnings:
                self.messages[group] += "".join(f"{message} " for message in warnings)

    def _equilibria(self) -> dict[str, np.ndarray]:
        case, count = self._study.case, len(self._members)
        if not (names := equilibrium_names(case)):
            return {}
        for _, _, warnings in self._once_for([np.arange(count)]):
            with collect_warnings(warnings):
                warn_of_defaults(case)
        relevant = kinetic_names(case)
        groups = self._alike(
            relevant | case.domain.bound_names if relevant & {*case.domain.axes} else relevant
        )
        states = np.full((count, len(case.species)), np.nan)
        if len(groups) > _FEW_KINETICS:
            firsts, hints = np.array([group[0] for group in groups]), np.array(list(case.parameters.values()))
            values = {
                name: value[firsts] if np.ndim(value) else value for name, value in self._typical.items()
            }
            found = reference_equilibria(case.model, values, len(groups), hints)
            states[np.concatenate(groups)] = found.repeat(list(map(len, groups)), axis=0)
            for place in np.flatnonzero((states == 0).any(axis=1)).tolist():
                with collect_warnings(warnings := []):
                    warn_of_absence(case.model, states[place])
                self.messages[place] += f"{warnings[0]} "
        undecided = np.isnan(states[:, 0]).tolist()
        for group, own, warnings in self._once_for([group for group in groups if undecided[group[0]]]):
            with collect_warnings(warnings), suppress(InputError):
                states[group] = member_equilibrium(own)
        self.alone |= np.isnan(states[:, 0])
        return {
            name: column
            for species, column in zip(case.species, states.T, strict=True)
            if (name := f"{species}_eq") in names
        }

    def _check_inputs(self) -> None:
        """The checks of a case depend on few of its parameters, and mostly on none."""
        case = self._study.case
        times = (node.names for event in case.events for node in (*event.at, event.period) if node)
        for _, own, warnings in self._once_for(self._alike(checked_names(case).union(*times))):
            warnings += objections(own, Survey(np.zeros(0), np.zeros(0)))

    def _plan(self, found: Survey, device: jax.Device) -> None:
        """Which species are densities follows from signs, so three members of each pattern of signs decide it."""
        study = self._study
        self.alone |= found.ill_posed | found.skew | found.strong_drift
        self.sizes = np.maximum(found.highest, found.negated_lowest).astype(float)
        self.resolution, usual = np.zeros_like(self.sizes), np.flatnonzero(~self.alone)
        signs = np.column_stack([found.negated_lowest > 0, *map(np.sign, self.varied.values())])
        for group in (usual[places] for places in _groups(signs[usual])):
            chosen = [(study.member_case(self._members[i]), i) for i in group[[0, len(group) // 2, -1]]]
            plan = make_plan(chosen[0][0], Survey._make(entry[group[0]] for entry in found), device)
            if any(
                find_densities(case, -found.negated_lowest[i]) != plan.densities
                or tuple(case.model.under_roots(self.sizes[i] + 1, typical_parameters(case)))
                != plan.under_roots
                for case, i in chosen[1:]
            ):
                self.alone[group] = True
                continue
            values = {
                name: value[group] if np.ndim(value) else value for name, value in self._typical.items()
            }
            _, singular, self.resolution[group], recovers = near_zero_of_members(
                study.case, self.sizes[group], plan.densities, values
            )
            for places in _groups(np.hstack([singular, recovers])):
                own: dict[str, Any] = {
                    "singular": tuple(singular[places[0]].tolist()),
                    "recovers": tuple(recovers[places[0]].tolist()),
                }
                self.plans.append((plan._replace(**own), group[places]))
