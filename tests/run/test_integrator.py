"""The seams that every study builds on: the integrator, the geometry and declared capabilities."""

import numpy as np
import pytest

import rdsim
from rdsim._problem.geometry import Boundary
from rdsim._solve.capabilities import BASIC, Capabilities, Need, require
from rdsim._solve.integrator import Integrator

DECAY = {
    "equations": {"u": "-k*u"},
    "parameters": {"k": 1},
    "initial": {"u": 1},
    "time": {"end": 1, "frames": 3},
}


def test_parameters_and_state_can_change_between_two_times():
    integrator = Integrator.start(rdsim.load_case(DECAY))
    assert integrator.advance(0.25) == pytest.approx([np.exp(-0.25)], rel=1e-4)
    integrator.change({"k": 8})
    assert integrator.advance(0.5) == pytest.approx([np.exp(-2.25)], rel=1e-3)
    integrator.change(state=np.array([1e-20]))
    assert integrator.advance(1) == pytest.approx([1e-20 * np.exp(-4)], rel=1e-3, abs=0)


def test_a_change_enters_the_history_of_a_delay():
    """With u′ = −k u(t − τ) and a history of 1, the solution is a polynomial between breakpoints."""
    keys = {"equations": {"u": "-k*u(t - tau)"}, "parameters": {"k": 0, "tau": 1}, "solver": {"rtol": 1e-8}}
    integrator = Integrator.start(rdsim.load_case({**DECAY, **keys}))
    integrator.advance(0.5)
    integrator.change(state=np.array([2.0]))
    integrator.change({"k": 1}, np.array([3.0]))
    assert integrator.advance(2) == pytest.approx([3 - 1 - (3 * 0.5 - 0.5**2 / 2)], rel=1e-6)
    integrator.advance(3000)
    with pytest.raises(rdsim.InputError, match="history that was kept"):
        integrator.change({"tau": 2900})
    assert integrator.case.parameters["tau"] == 1


def test_a_grid_knows_its_volumes_faces_and_boundaries():
    domain = {"x": [0, 1], "y": [0, 6], "cells": [2, 3], "periodic": ["y"], "mask": "x < 0.5 or y < 2"}
    case = rdsim.load_case({**DECAY, "domain": domain})
    assert case.domain.volumes(case.parameters) == 1
    across, around = [{0, 3}, {1, 4}, {2, 5}], [{0, 1}, {1, 2}, {2, 0}, {3, 4}, {4, 5}, {5, 3}]
    assert sorted(map(sorted, case.domain.faces().T.tolist())) == sorted(map(sorted, across + around))
    sides = {side: cells.tolist() for side, cells in case.domain.boundary_cells().items()}
    assert sides == {Boundary(0, False): [0, 1, 2], Boundary(0, True): [3]}


def test_a_need_that_is_not_declared_is_refused_with_the_alternative():
    case = rdsim.load_case({**DECAY, "events": [{"at": 0.5, "set": {"u": 1}}]})
    require(case, Capabilities("case: a study", BASIC & ~Need.MASK, ""))
    with pytest.raises(
        rdsim.InputError, match=r"^case: a study cannot work with \[\[events\]\]\. Use run\.$"
    ):
        require(case, Capabilities("case: a study", BASIC & ~Need.EVENTS, "Use run."))


def test_a_change_can_bring_a_new_warning():
    case = {"equations": {"u": "D*laplace(u)"}, "parameters": {"D": 1}, "domain": {"x": [0, 1], "cells": 8}}
    said = []
    integrator = Integrator.start(rdsim.load_case({**DECAY, **case}), report=said.append)
    assert not said
    integrator.change({"D": -1})
    assert "ill-posed" in said[0]
