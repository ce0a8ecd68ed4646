"""Cases on which continuation can miss a point, invent one or repeat a branch, against independent values."""

import signal

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import root

import rdsim
from rdsim._studies.continuation import cycles

BRUSSELATOR = {
    "equations": {"u": "laplace(u) + a - (b + 1)*u + u^2*v", "v": "D*laplace(v) + b*u - u^2*v"},
    "parameters": {"a": 1, "b": 2, "D": 8},
}

GINZBURG_LANDAU = {
    "equations": {
        "p": "laplace(p + 2*q) + mu*p - 5*q - (p^2 + q^2)*(p - q)",
        "q": "laplace(q - 2*p) + mu*q + 5*p - (p^2 + q^2)*(q + p)",
    },
    "parameters": {"mu": 1},
    "densities": [],
}


def values(diagram, kind):
    return [
        next(iter(p["parameters"].values()))
        for p in diagram.points + diagram.other_points
        if p["kind"] == kind
    ]


def families(diagram):
    return [index for index, branch in enumerate(diagram.branches) if branch["kind"] == "cycle"]


def assert_among(found, expected, tolerance):
    assert np.abs(np.subtract.outer(found, expected)).min(axis=0).max() < tolerance, found


def test_a_large_total_makes_no_fold(expect):
    case = {
        "equations": {"S": "0.01*N - beta*S*I/N - 0.01*S", "I": "beta*S*I/N - 0.11*I", "R": "0.1*I - 0.01*R"},
        "definitions": {"N": "S + I + R"},
        "parameters": {"beta": 0.3},
        "initial": {"S": 999990, "I": 10, "R": 0},
    }
    expect(rdsim.continuation(case, {"beta": (0.01, 0.5)}, cycles=False).points, [("branch", 0.11)])


def test_a_canard_is_no_loop(ode, expect):
    case = ode({"alpha": 0.95}, x="x - x*y/(1 + alpha*x) - 0.01*x^2", y="-y + x*y/(1 + alpha*x)")
    diagram = rdsim.continuation(case, {"alpha": (0.9, 1)})
    expect(diagram.points, [("hopf", 0.979794), ("branch", 0.99)])
    assert len(families(diagram)) == 1


def tor_by_shooting(cycle):
    """The parameter at which a symmetric cycle near this one has its period."""

    def rates(_, u, nu):
        x, y, z = u
        coupling = 0.933578 * (y - x) ** 3
        return [
            (-(0.5 + nu) * x + 0.5 * y - 0.328578 * x**3 + coupling) / 0.6,
            0.5 * x + 0.1 * y - z - coupling,
            y,
        ]

    def mismatch(q):
        half = solve_ivp(
            rates, (0, float(cycle.period) / 2), q[:3], "DOP853", args=q[3:], rtol=1e-12, atol=1e-14
        )
        return [*(half.y[:, -1] + q[:3]), rates(0, start[:3], start[3]) @ (q - start)[:3]]

    start = np.append(cycle.state, cycle.nu)
    return root(mismatch, start).x[3]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_folds_and_offspring_of_strongly_unstable_cycles(ode):
    """The values are those of AUTO's demo tor."""
    x = "(-(0.5 + nu)*x + 0.5*y - 0.328578*x^3 + 0.933578*(y - x)^3)/0.6"
    diagram = rdsim.continuation(
        ode({"nu": -0.9}, x=x, y="0.5*x + 0.1*y - z - 0.933578*(y - x)^3", z="y"), {"nu": (-0.9, -0.4)}
    )
    assert_among(values(diagram, "cycle-fold"), [-0.584335, -0.832514, -0.787590, -0.799899], 1e-6)
    # AUTO prints -0.796906 for the next fold. Shooting over half a period of this symmetric cycle gives -0.796909.
    fold = diagram.branch(families(diagram)[0])
    fold = fold.isel(sample=np.nanargmin(np.abs(fold.period.values - 49.3567)))
    assert (float(fold.nu), tor_by_shooting(fold)) == pytest.approx((-0.796909, -0.796909), abs=1e-7)
    for kind, expected in {
        "cycle-branch": [-0.587029, -0.832438],
        "torus": [-0.591650],
        "period-doubling": [-0.614955],
    }.items():
        assert_among(values(diagram, kind), expected, 1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_food_chain_has_a_cascade_and_one_cycle_without_its_top():
    case = {
        "equations": {"x": "x*(1 - x) - f*y", "y": "f*y - g*z - 0.4*y", "z": "g*z - 0.01*z"},
        "definitions": {"f": "5*x/(1 + b1*x)", "g": "0.1*y/(1 + 2*y)"},
        "parameters": {"b1": 3},
    }
    diagram = rdsim.continuation(case, {"b1": (2, 3.2)})
    assert sum(diagram.branch(index).z.max() < 1e-9 for index in families(diagram)) == 1
    assert sum(branch["ends"][0]["reason"] == "a period doubling" for branch in diagram.branches) >= 2


def test_seasonal_forcing_doubles_the_annual_cycle():
    case = {
        "equations": {"S": "0.02 - 0.02*S - beta*S*I", "E": "beta*S*I - 35.86*E", "I": "35.84*E - 100.02*I"},
        "definitions": {"beta": "1800*(1 + b1*cos(2*pi*t))"},
        "parameters": {"b1": 0.05},
    }
    diagram = rdsim.continuation(case, {"b1": (0, 0.1)})
    assert values(diagram, "period-doubling") == pytest.approx([0.0541726], abs=1e-7)
    assert "No special point" not in repr(diagram)
    assert sorted(diagram.branch(index).period.values[-1] for index in families(diagram)) == pytest.approx(
        [1, 1, 2]
    )
    with pytest.raises(rdsim.InputError, match=r"do not repeat after 0\.7"):
        rdsim.continuation(case, {"b1": (0, 0.1)}, period=0.7)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_stiff_relaxation_cycles_finish(ode):
    rates = {
        "X": "0.0804*Y - 1.6e9*X*Y + 480*X - 8e7*X^2",
        "Y": "-0.0804*Y - 1.6e9*X*Y + f*Z",
        "Z": "480*X - Z",
    }
    diagram = rdsim.continuation(ode({"f": 1}, **rates), {"f": (0.3, 3)})
    assert values(diagram, "hopf") == pytest.approx([0.501069387, 1.526775707], abs=1e-8)
    stable = diagram.dataset.f[diagram.dataset.stable & diagram.dataset.period.notnull()]
    assert stable.min() < 0.51 and stable.max() > 1.52


@pytest.mark.slow
def test_a_conserved_total_can_be_varied():
    case = {
        "equations": {"a": "0.1*laplace(a) + f", "b": "10*laplace(b) - f"},
        "definitions": {"f": "b*(0.067 + a^2/(1 + a^2)) - a"},
        "parameters": {"M": 2.2683},
        "domain": {"x": [0, 10], "cells": 32},
        "initial": {"a": "0.1*M", "b": "0.9*M"},
    }
    diagram = rdsim.continuation(case, {"M": (2, 3)}, patterns=1)
    np.testing.assert_allclose(diagram.branch(0).a[[0, -1]], [0.17806, 1.18133], atol=1e-5)
    np.testing.assert_allclose(diagram.dataset.a + diagram.dataset.b, diagram.dataset.M, rtol=1e-5)
    assert diagram.branches[1]["kind"] == "pattern"
    assert rdsim.critical_value(case, "M", k=np.pi / 10) == pytest.approx(
        values(diagram, "branch")[0], rel=1e-7
    )
    found = rdsim.linear_sweep(case, {"M": [2, 2.45, 3]})
    np.testing.assert_allclose(found.a[[0, 2]], [0.17806, 1.18133], atol=1e-5)
    assert found.turing.values.tolist() == [False, True, False]


@pytest.mark.slow
def test_scales_from_tiny_to_huge():
    k = [
        2.8384448207706775e-9,
        2.276606366932523e-10,
        1.0000091094346868,
        29473.54319518398,
        0.01816749288551057,
    ]
    k += [0.002345143593835089, 2.499174147678733e-5, 1.6010576150026472e9, 0.0005160737862267585]
    start = [
        1.6563516576558746,
        3.5232975392793924e8,
        1.0,
        0.0038843824790898043,
        3.7708607296986027e-10,
        0.08021161610521155,
    ]
    case = {
        "parameters": {f"k{i}": value for i, value in enumerate(k, 1)},
        "initial": {f"X{i}": value for i, value in enumerate(start, 1)},
        "equations": {
            "X1": "k1*X2 - k2*X1 - k8*X1*X5 - k9*X1*X6",
            "X2": "-k1*X2 + k2*X1 + k8*X1*X5 + k9*X1*X6",
            "X3": "-k3*X3 + k6*X4 + k8*X1*X5",
            "X4": "k4*X5 - (k5 + k6)*X4 + k9*X1*X6",
            "X5": "k3*X3 - k4*X5 + k7*X6 - k8*X1*X5",
            "X6": "k5*X4 - k7*X6 - k9*X1*X6",
        },
    }
    (hopf,) = rdsim.continuation(case, {"k8": (1e8, 1e10)}, cycles=False).points
    assert (hopf["parameters"]["k8"], hopf["frequency"]) == pytest.approx((1.6010576e9, 0.00322988), rel=1e-6)


@pytest.mark.slow
def test_walls_with_values(expect):
    walls = {"boundary": {"u": {"all": {"value": 0}}}, "parameters": {"p": 5}}
    patch = {**walls, "equations": {"u": "laplace(u) + u*(1 - u)"}, "domain": {"x": [0, "p"], "cells": 128}}
    expect(rdsim.continuation(patch, {"p": (1, 8)}).points, [("branch", np.pi), ("branch", 2 * np.pi)], 1e-3)
    bratu = {**walls, "equations": {"u": "laplace(u) + p*exp(u)"}, "domain": {"x": [0, 1]}}
    expect(rdsim.continuation(bratu, {"p": (0, 4)}).points, [("fold", 3.513830719)], 1e-4)


@pytest.mark.slow
def test_cycles_between_walls():
    case = {
        "equations": {"u": "0.008*laplace(u) + u^2*v - 6.45*u + 2", "v": "0.004*laplace(v) - u^2*v + 5.45*u"},
        "parameters": {"L": 0.4},
        "domain": {"x": [0, "L"], "cells": 24},
        "boundary": {"u": {"all": {"value": 2}}, "v": {"all": {"value": 2.725}}},
    }
    diagram = rdsim.continuation(case, {"L": (0.4, 0.7)})
    assert values(diagram, "hopf") == pytest.approx([0.513020], rel=1e-3)
    assert [branch["kind"] for branch in diagram.branches] == ["equilibrium", "cycle"]
    last = diagram.dataset.isel(sample=-1)
    start = diagram.case_at(diagram.dataset.sizes["sample"] - 1)
    turn = rdsim.run(start, overrides={"time.end": float(last.period), "solver.rtol": 1e-8}).u
    np.testing.assert_allclose(turn[-1], turn[0], atol=1e-3)
    assert last.stable and turn.max() == pytest.approx(float(last.maximum[0]), rel=1e-3) and turn.max() > 2.2


@pytest.mark.slow
def test_zero_hopf_and_double_hopf_points(ode):
    case = ode(
        {"F": 3, "T": 0.04},
        X="-Y^2 - Z^2 - 0.25*X + 0.25*F - 0.987*U^2",
        Y="X*Y - X*Z - Y + 0.25",
        Z="X*Y + X*Z - Z",
        U="-1.04*U + 0.987*U*X + T",
    )
    diagram = rdsim.continuation(case, {"F": (1, 3.2), "T": (-0.06, 0.06)})
    for kind, critical in (("zero-hopf", 3), ("double-hopf", 4)):
        points = [point for point in diagram.points if point["kind"] == kind]
        assert len(points) == 2
        (state,) = rdsim.analyze(case, overrides=points[0]["parameters"], at=points[0]["state"]).equilibria
        assert (np.abs(np.linalg.eigvals(state.jacobian).real) < 1e-6).sum() == critical


def test_the_turing_hopf_point(expect):
    diagram = rdsim.continuation(
        {**BRUSSELATOR, "domain": {"x": [0, 10]}}, {"a": (0.5, 2), "b": (1, 4)}, modes=0, cycles=False
    )
    expect(diagram.points, [("turing-hopf", 2 * 8**0.5 / 7, 81 / 49)])


@pytest.mark.slow
def test_waves_on_a_uniform_cycle_and_the_coefficients_of_modes():
    """In the Ginzburg–Landau equation, waves with k² < −2μ(1 + bc)/(1 + b²) grow on the cycle. Here b = −2 and
    c = 1.
    """
    diagram = rdsim.continuation(
        {**GINZBURG_LANDAU, "domain": {"x": [0, "2*pi"], "periodic": True, "cells": 8}}, {"mu": (-1, 3)}
    )
    assert values(diagram, "cycle-wave") == pytest.approx([2.5], rel=1e-3)
    assert diagram.dataset.k_high[-1] == pytest.approx(1.2**0.5, rel=1e-3)
    (wave,) = (point for point in diagram.points if point.get("mode") == 1)
    assert (wave["lyapunov"], wave["lyapunov_travelling"]) == pytest.approx((-3 / 7, -2 / 7))


@pytest.mark.slow
def test_a_uniform_cycle_counts_the_waves_that_grow_on_it():
    """At μ = 3 those have k² < 1.2, and the ring's wavenumbers are the multiples of 1/3."""
    domain = {"x": [0, "6*pi"], "periodic": True, "cells": 16}
    diagram = rdsim.continuation({**GINZBURG_LANDAU, "domain": domain}, {"mu": (-1, 3)})
    assert diagram.dataset.unstable[-1] == 3 and not diagram.warnings


def test_a_branch_that_misses_a_point_says_so(ode, monkeypatch):
    monkeypatch.setattr(cycles, "cycle_events", lambda *_: [])
    growth = "(mu + r - r^2)"
    case = {**ode({"mu": 0}, x=f"{growth}*x - y", y=f"{growth}*y + x"), "definitions": {"r": "x^2 + y^2"}}
    with pytest.warns(rdsim.RdsimWarning, match="no point was located"):
        diagram = rdsim.continuation(case, {"mu": (-1, 0.5)})
    assert any("turns" in text for text in diagram.warnings) and any(
        "from 1 to 0" in text for text in diagram.warnings
    )


def test_an_interruption_keeps_what_was_found(ode, monkeypatch, tmp_path):
    check = cycles.check_cycle

    def interrupting(problem, a, b, smallest):
        if b.x[-1] > 2.3:
            signal.raise_signal(signal.SIGINT)
        check(problem, a, b, smallest)

    monkeypatch.setattr(cycles, "check_cycle", interrupting)
    case = ode({"b": 1}, u="1 - (b + 1)*u + u^2*v", v="b*u - u^2*v")
    with pytest.warns(rdsim.RdsimWarning, match="interrupted"), pytest.raises(KeyboardInterrupt) as stopped:
        rdsim.continuation(case, {"b": (1, 4)}, tmp_path / "b.zarr")
    assert stopped.value.result.branches[-1]["ends"][1]["reason"] == "interrupted"
    assert [point["kind"] for point in rdsim.open_result(tmp_path / "b.zarr").attrs["points"]] == ["hopf"]


def test_a_diagram_takes_species_limits_and_logarithmic_axes(ode):
    diagram = rdsim.continuation(ode({"b": 1}, u="1 - (b + 1)*u + u^2*v", v="b*u - u^2*v"), {"b": (1, 3)})
    (axes,) = diagram.plot(species="v", xlim=(1.5, 2.5), ylim=(0.5, 8), log="y").axes
    assert (axes.get_ylabel(), axes.get_xlim(), axes.get_ylim(), axes.get_yscale()) == (
        "v",
        (1.5, 2.5),
        (0.5, 8),
        "log",
    )
    with pytest.raises(rdsim.InputError, match="positive limits"):
        rdsim.plot(diagram.dataset, ylim=(0, 1), log="y")
