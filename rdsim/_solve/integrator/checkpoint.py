"""Checkpoints as they are stored: named entries under a version number, whatever the loop's own structures are.

An entry that a stored checkpoint lacks takes its starting value, so adding one needs no migration. A change of
meaning does: raise `VERSION`, and add a step to `_MIGRATIONS`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsim._base.errors import InputError
from rdsim._problem.case import Case
from rdsim._solve.integrator.near_zero import near_zero
from rdsim._solve.integrator.plan import Plan
from rdsim._solve.stepper import Control, start_control

VERSION = 2

Entries = dict[str, np.ndarray]
"""The controller's numbers, by names such as "step" and "magnitudes.peak"."""


class Extremes(NamedTuple):
    """Of each species over the stored frames, which is all that an old checkpoint can be completed from."""

    least: np.ndarray
    peak: np.ndarray


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def control_entries(control: Control) -> Entries:
    return {
        _name(path): np.atleast_1d(np.asarray(value, float))
        for path, value in jax.tree.leaves_with_path(control)
    }


def _control(entries: Entries, species: int) -> Control:
    def filled(path: Any, default: Any) -> Any:
        return entries[_name(path)].reshape(np.shape(default))[()] if _name(path) in entries else default

    return jax.tree.map_with_path(filled, start_control(0.0, species))


def _from_version_1(
    plan: dict[str, Any], entries: Entries, case: Case, extremes: Callable[[], Extremes]
) -> tuple[dict[str, Any], Entries]:
    """Version 1 had a fixed atol, and kept no record of magnitudes. Its bounds are simply estimated again."""
    least, peak = extremes()
    # Values below that atol were not followed, so a warning is due if they grow back.
    unfollowed = np.where(np.array(plan["densities"]) & (least < plan["atol"]) & (peak > 0), plan["atol"], 0)
    magnitudes = {"least": least, "peak": peak, "uncertainty": unfollowed, "lost_below": unfollowed}
    kept = ("t", "step", "last_step", "last_error", "patience", "accepted", "rejected", "evaluations")
    entries = {name: entries[name] for name in kept} | {"reviewed_at": entries["t"]}
    plan = {name: plan[name] for name in ("method", "alternatives", "densities", "dense")}
    plan |= {"sizes": peak.tolist(), "limited": False, **near_zero(case, peak, plan["densities"])._asdict()}
    return plan, entries | {f"magnitudes.{name}": value for name, value in magnitudes.items()}


_MIGRATIONS = {1: _from_version_1}


class Checkpoint(NamedTuple):
    """With the state, all that is needed to go on bit for bit."""

    plan: Plan
    control: Control

    @classmethod
    def restore(
        cls,
        version: int,
        plan: dict[str, Any],
        entries: Entries,
        case: Case,
        extremes: Callable[[], Extremes],
    ) -> "Checkpoint":
        if version > VERSION:
            raise InputError(
                f"output: its checkpoints have version {version}; this rdsim knows {VERSION}. Upgrade rdsim."
            )
        for older in range(version, VERSION):
            plan, entries = _MIGRATIONS[older](plan, entries, case, extremes)
        fields: Any = {
            name: tuple(value) if isinstance(value, list) else value for name, value in plan.items()
        }
        return cls(Plan(**fields), _control(entries, len(case.species)))

    @classmethod
    def from_plain(
        cls, plain: Mapping[str, Any], case: Case, extremes: Callable[[], Extremes]
    ) -> "Checkpoint":
        entries = {
            name: np.array(list(map(float.fromhex, texts))) for name, texts in plain["control"].items()
        }
        return cls.restore(plain.get("version", 1), plain["plan"], entries, case, extremes)

    def plain(self) -> dict[str, Any]:
        """For JSON. Hexadecimal floats keep every bit, and can be infinite."""
        control = {
            name: list(map(float.hex, values.tolist()))
            for name, values in control_entries(self.control).items()
        }
        return {"version": VERSION, "plan": self.plan._asdict(), "control": control}

    @property
    def statistics(self) -> dict[str, Any]:
        control = self.control
        counts = {"steps": control.accepted, "rejected": control.rejected, "evaluations": control.evaluations}
        return {"method": self.plan.method, **{name: int(count) for name, count in counts.items()}}
