"""Modes of the uniform state, and branches of non-uniform steady states."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import rdsim
from rdsim._studies.continuation.field import equations
from rdsim._studies.continuation.sparse_field import SparseField

SKT = {"d": (0.01, 0.04)}
COARSE = {"domain.cells": [32]}
ALLEN_CAHN = {"equations": {"u": "laplace(u) + a*u - u^3"}, "parameters": {"a": 1}}
BRUSSELATOR = {
    "equations": {"u": "laplace(u) + 2 - (b + 1)*u + u^2*v", "v": "8*laplace(v) + b*u - u^2*v"},
    "parameters": {"b": 2},
}


def threshold(square):
    return 1 + square + 4 / 8 + 4 / (8 * square)


@pytest.fixture(scope="module")
def skt():
    return rdsim.continuation("skt", SKT, overrides=COARSE)


def first_mode(diagram):
    return next(point for point in diagram.points if point.get("mode") == 1)


@pytest.mark.slow
def test_skt_modes_are_those_of_the_continuous_domain(skt, expect):
    uniform = [point for point in skt.points if point["on"] == "equilibrium"]
    expect(uniform, [("branch", 0.0113834659), ("branch", 0.0204945613), ("branch", 0.0327884176)], 1e-10)
    assert [point["mode"] for point in uniform] == [3, 2, 1]


@pytest.mark.slow
def test_primary_and_secondary_points_converge_at_second_order(skt):
    finer = [rdsim.continuation("skt", SKT, overrides={"domain.cells": [n]}, patterns=1) for n in (64, 128)]
    errors = np.array([first_mode(diagram)["on_grid"] - 0.0327884176 for diagram in (skt, *finer)])
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.1)
    folds = [
        max(p["parameters"]["d"] for p in diagram.points if p["kind"] == "fold") for diagram in (skt, *finer)
    ]
    assert np.log2((folds[0] - folds[1]) / (folds[1] - folds[2])) == pytest.approx(2, abs=0.1)
    assert "2 branches of patterns from the uniform state were not followed" in finer[0].notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["equilibrium", "pattern"])
@pytest.mark.parametrize("stable", [True, False])
def test_stable_states_persist_and_unstable_ones_depart(skt, kind, stable):
    data = skt.dataset
    on_kind = np.isin(data.branch, [i for i, branch in enumerate(skt.branches) if branch["kind"] == kind])
    candidates = np.flatnonzero(
        on_kind & (data.v > 0.01) & (data.u > 1) & (data.stable if stable else data.unstable > 0)
    )
    for sample in candidates[[len(candidates) // 3, len(candidates) // 2]]:
        steady = rdsim.run(skt.case_at(sample), overrides={"time.end": 1e-9, "time.frames": 2}).u[0]
        result = rdsim.run(
            skt.case_at(sample, noise=1e-3),
            overrides={"time.end": 1500, "time.frames": 2, "solver.rtol": 1e-6},
        )
        moved = float(np.abs(result.u[-1] - steady).max())
        assert moved < 1e-3 if stable else moved > 0.03


@pytest.mark.slow
def test_a_run_can_be_the_start(skt, tmp_path):
    rdsim.run(
        "skt", tmp_path / "run.zarr", overrides={**COARSE, "d": 0.025, "time.end": 400, "time.frames": 2}
    )
    diagram = rdsim.continuation("skt", SKT, overrides=COARSE, start=tmp_path / "run.zarr")
    (fold,) = (point["parameters"]["d"] for point in diagram.points if point["kind"] == "fold")
    assert fold == pytest.approx(
        max(p["parameters"]["d"] for p in skt.points if p["kind"] == "fold"), abs=1e-8
    )
    with pytest.raises(rdsim.InputError, match=r"d = 0\.025, outside the range"):
        rdsim.continuation("skt", {"d": (0.03, 0.04)}, overrides=COARSE, start=tmp_path / "run.zarr")


def test_amplitude_matches_the_first_integral(parts):
    case = ALLEN_CAHN | {"domain": {"x": [0, "pi"], "cells": [200]}}
    (branch,) = parts(rdsim.continuation(case, {"a": (0.5, 2)}), "pattern")

    def length(peak):
        return 2 * quad(lambda angle: (2 - peak**2 * (1 + np.sin(angle) ** 2) / 2) ** -0.5, 0, np.pi / 2)[0]

    assert float(branch.maximum[-1, 0]) == pytest.approx(
        brentq(lambda peak: length(peak) - np.pi, 0.1, 1.41), rel=1e-4
    )
    assert (branch.unstable == 1).all()


@pytest.mark.slow
def test_rectangle_modes_and_sparse_eigenvalues(parts):
    case = BRUSSELATOR | {"domain": {"x": [0, 5], "y": [0, 3], "cells": [14, 9]}}
    diagram = rdsim.continuation(case, {"b": (2.5, 4)}, patterns=2)
    exact = {
        (m, n): threshold(np.pi**2 * (m**2 / 25 + n**2 / 9)) for m in range(9) for n in range(9) if m or n
    }
    found = {tuple(point["mode"]): point["parameters"]["b"] for point in diagram.points if "mode" in point}
    assert found == pytest.approx({mode: value for mode, value in exact.items() if value < 4}, abs=1e-9)

    def laplacian(cells, length):
        difference = np.diff(np.eye(cells), axis=0) * cells / length
        return -difference.T @ difference

    spread = np.kron(laplacian(14, 5), np.eye(9)) + np.kron(np.eye(14), laplacian(9, 3))
    assert len(parts(diagram, "pattern")) == 2
    for part in parts(diagram, "pattern"):
        for sample in (
            part.attrs["branches"][int(part.branch[0])]["samples"][0] + np.flatnonzero(part.point == "")[2::4]
        ):
            (u, v), b = part.field.sel(profile=sample).values.reshape(2, -1), float(diagram.dataset.b[sample])
            np.testing.assert_allclose(8 * spread @ v + b * u - u**2 * v, 0, atol=1e-8)
            blocks = [
                [spread + np.diag(2 * u * v - b - 1), np.diag(u**2)],
                [np.diag(b - 2 * u * v), 8 * spread - np.diag(u**2)],
            ]
            assert (np.linalg.eigvals(np.block(blocks)).real > 0).sum() == diagram.dataset.unstable[sample]


@pytest.mark.slow
def test_periodic_pattern_is_stable_although_it_can_slide(expect, parts):
    case = BRUSSELATOR | {"domain": {"x": [0, 8], "cells": [40], "periodic": ["x"]}}
    diagram = rdsim.continuation(case, {"b": (2.5, 3.5)})
    expect(diagram.points, [("branch", threshold((np.pi / 4) ** 2))], 1e-9)
    assert parts(diagram, "pattern")[0].stable[1:].all()


@pytest.mark.slow
def test_size_of_the_domain_and_modes_left_out(expect):
    case = ALLEN_CAHN | {"parameters": {"a": 4, "L": 1}, "domain": {"x": [0, "L"], "cells": [32]}}
    diagram = rdsim.continuation(case, {"L": (1, 10)}, modes=3, patterns=0)
    expect(diagram.points, [("branch", n * np.pi / 2) for n in (1, 2, 3)], 1e-9)
    assert "shorter than mode [3]" in diagram.notes[0]


@pytest.mark.slow
def test_drift_on_a_ring_gives_a_travelling_wave(expect):
    case = {"equations": {"u": "laplace(u) - 3*dx(u) + a*u - u^3"}, "parameters": {"a": 1}}
    case["domain"] = {"x": [0, "pi"], "cells": [16], "periodic": ["x"]}
    diagram = rdsim.continuation(case, {"a": (1, 5)})
    expect(diagram.points, [("hopf", 4)], 1e-9)
    assert (diagram.points[0]["mode"], diagram.points[0]["frequency"]) == (1, pytest.approx(6))


@pytest.mark.parametrize(
    "extra",
    [
        {
            "domain": {"x": [0, 2], "y": [0, 1], "cells": [7, 5], "periodic": ["y"], "mask": "x + y > 0.6"},
            "boundary": {"n": {"x_max": {"flux": "n*c"}}},
        },
        {"network": {"edges": [[0, 1], [1, 2], [2, 0], [2, 3], [3, 4]]}},
    ],
)
def test_coloured_jacobian_equals_the_dense_one(x64, extra):
    case = rdsim.Case(
        equations={"n": "div(grad(n) - k*n*grad(c)) + n*c", "c": "laplace(n*c) - c"},
        parameters={"k": 2},
        **extra,
    )
    system = equations(case, ("k",), whole=True)
    field = SparseField(case, system)
    z = np.random.default_rng(0).uniform(1, 2, field.size + 1)
    _, entries, push = field.first(z)
    matrix = np.zeros((field.size, field.size + 1))
    matrix[field.rows, field.columns], matrix[:, -1] = entries, push
    np.testing.assert_allclose(matrix, jax.jit(jax.jacfwd(system.rate))(z), atol=1e-11)


def test_points_of_single_cells_are_marked():
    """With no diffusion at u = 0, the cell at x turns unstable where a = x."""
    case = {
        "equations": {"u": "div(u*grad(u)) + (a - x)*u"},
        "parameters": {"a": 0.1},
        "densities": ["u"],
        "domain": {"x": [0, 1], "cells": 4},
        "initial": {"u": 0},
    }
    with pytest.warns(rdsim.RdsimWarning, match="does not diffuse"):
        points = rdsim.continuation(case, {"a": (0, 0.5)}, patterns=1).points
    assert [point["parameters"]["a"] for point in points] == pytest.approx([0.125, 0.375])
    assert all(point["single_cells"] for point in points)
