"""Whole programs are compiled to machine code for cards that are not there. Nothing is run."""

import os
import re
import subprocess
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import rdsim
from rdsim._solve.capabilities import is_basic
from rdsim._solve.integrator import make_plan, survey
from rdsim._solve.integrator.compiled import compiled_advance, graph_advance
from rdsim._solve.operator import build_operator
from rdsim._solve.operator.build import for_gpu
from rdsim._solve.stepper import METHODS, start_control
from rdsim._solve.stepper.state import pack
from rdsim._studies.sweep import blocks
from rdsim._studies.sweep.compiled import Request, advance_batch
from rdsim._studies.sweep.trace import PROBES, start_trace
from rdsim_kernels.cuda import driver, nvrtc
from rdsim_kernels.cuda.emit import source_for
from tests.cuda.cards import CARDS, absent_devices, compile_for, innermost_loops
from tests.kernels.test_backends import GRIDS, make_case

pytestmark = [pytest.mark.cuda, pytest.mark.optimised, pytest.mark.usefixtures("x64")]

SPECTRAL = {"solver.space": "spectral"}
PROGRAMS = {
    **{
        name: {"solver.method": name, **SPECTRAL} if name in ("imex", "etdrk4") else {"solver.method": name}
        for name in METHODS
    },
    **{
        space: {"solver.space": space, "solver.backend": "cuda"} for space in ("fourth-order", "eighth-order")
    },
    "twelfth-order": {"solver.space": "twelfth-order", "solver.backend": "cuda"},
    "line": {"solver.method": "stiff", "domain": {"x": [0, 9], "cells": 600}},
    "network": {"network.edges": [[0, 1], [1, 2]]},
}


def for_cards(names):
    """Compiling is slow. Unless all are asked for, the cards take turns, and so do the two versions of JAX."""
    pairs = [(name, card) for name in names for card in CARDS]
    if not os.getenv("RDSIM_ALL_CARDS"):
        oldest = jax.__version__.startswith("0.10.")
        pairs = [pairs[3 * i + (i + 1) % 3] for i in range(not oldest, len(names), 2)]
    return pytest.mark.parametrize(("name", "card"), pairs)


def cuda_source(case):
    operator = build_operator(case, [True] * len(case.species))
    return source_for(
        operator.stencil(case.values), {**case.values, **operator.inputs(case.values)}, case.solver.dtype
    )


def arguments_of_run(card, overrides):
    method = METHODS.get(overrides.get("solver.method"))
    fixed = {"solver.dt": 1e-3} if method and method.estimate_order is None else {}
    case = rdsim.load_case("bd-cross", {"domain.cells": [60, 54], **fixed, **overrides})
    corner = np.random.default_rng(0).uniform(0.2, 0.8, (2, *np.minimum(case.domain.shape, 4)))
    plan, operator = make_plan(case, survey(case, corner), None), for_gpu(build_operator(case))
    if case.solver.backend == "cuda":
        driver.launcher()
        assert nvrtc.compile_source(cuda_source(case).text, CARDS[card].architecture).image.startswith(
            b"\x7fELF"
        )
        operator = replace(operator, backend="cuda", library=CARDS[card].architecture)
    u = jax.ShapeDtypeStruct((2, *case.domain.shape), case.solver.dtype)
    return [
        operator,
        case.values,
        plan.settings(case),
        u,
        pack(start_control(0.0, 2)),
        np.array([0.0, 1.0]),
        1e3,
    ]


def compile_program(card, program, *arguments):
    compiled = compile_for(
        NamedSharding(Mesh(np.array(absent_devices(card)), ("x",)), PartitionSpec()),
        program.jitted,
        *arguments,
    )
    assert "callback" not in compiled.as_text() and " while(" in compiled.as_text()
    return compiled


def assert_lean_stages(compiled, state_bytes, backend, card):
    """The loop with the most launches is the long turn of 16 stages. Small arrays add a little to the states moved."""
    launches = innermost_loops(compiled, state_bytes)[-1]
    # A T4 is so slow in float64 that XLA rightly stores a value in a launch of its own, rather than find it five times.
    most_launches, most_states = (1, 5) if backend == "cuda" else (2, 8) if card == "T4" else (1, 6)
    assert len(launches) in (16, 16 * most_launches) and not any("copy" in launch.name for launch in launches)
    assert sum(launch.states for launch in launches) / 16 < most_states + 0.05


@for_cards([name for name in PROGRAMS if name != "rkc3"])
def test_every_stepper_and_discretisation_compiles(name, card):
    compile_program(card, compiled_advance, *arguments_of_run(card, PROGRAMS[name]))


@for_cards(["xla", "cuda"])
def test_a_stage_is_one_launch_and_moves_few_states(name, card):
    arguments = arguments_of_run(card, {"domain.cells": 2048, "solver.backend": name})
    program = graph_advance if name == "cuda" else compiled_advance
    assert_lean_stages(compile_program(card, program, *arguments), 16 * 2048**2, name, card)


@for_cards(["xla", "cuda"])
def test_so_it_is_in_a_batched_sweep(name, card):
    *run, times, budget = arguments_of_run(card, {"domain.cells": 256, "solver.backend": name})
    request = Request(*run, start_trace(2, PROBES), np.arange(PROBES), times, 1.0, budget, None)
    batch = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((8, *np.shape(leaf)), getattr(leaf, "dtype", float)), request
    )
    assert_lean_stages(compile_program(card, advance_batch, batch), 8 * 16 * 256**2, name, card)


@for_cards(["shards"])
def test_and_on_shards(name, card):
    arguments, mesh = (
        arguments_of_run(card, {"domain.cells": 2048}),
        Mesh(np.array(absent_devices(card, 4)), ("x",)),
    )
    arguments[0] = replace(arguments[0], mesh=mesh)
    arguments[3] = arguments[3].update(sharding=NamedSharding(mesh, PartitionSpec(None, "x")))
    compiled = compile_for(NamedSharding(mesh, PartitionSpec()), compiled_advance.jitted, *arguments)
    assert_lean_stages(compiled, 16 * 2048**2 / 4, "xla", card)


@for_cards(["blocks"])
def test_a_block_of_small_members_compiles(monkeypatch, name, card):
    def compile_instead(stepping, program, shared, table):
        compile_program(card, program, replace(shared, operator=for_gpu(shared.operator)), table)
        raise KeyboardInterrupt

    monkeypatch.setattr(blocks.stepping.Stepping, "_by_xla", compile_instead)
    case = {
        "equations": {"u": "r*u*(1 - u)"},
        "parameters": {"r": 1},
        "initial": {"u": 0.1},
        "solver": {"backend": "xla"},
    }
    with pytest.raises(KeyboardInterrupt):
        rdsim.sweep(case, {"r": np.linspace(1, 2, 64)}, workers=1)


def assert_no_spills(case, card):
    log = nvrtc.compile_source(cuda_source(case).text, CARDS[card].architecture).log
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}


@for_cards(list(rdsim.models()))
def test_no_catalogue_model_spills_registers(name, card):
    if not is_basic(case := rdsim.load_case(name)):
        pytest.skip("the CUDA kernel does not take this model")
    if case.domain.dimension:
        assert_no_spills(case, card)
    plane = {"x": [0, 1], "y": [0, 1], "cells": 2048}
    if not case.maps:
        assert_no_spills(rdsim.load_case(name, {"domain": plane}), card)


@for_cards(GRIDS)
def test_nor_do_walls_masks_and_maps(name, card):
    assert_no_spills(make_case(GRIDS[name], "float32" if name == "2D-periodic" else "float64"), card)


def test_a_cell_is_evaluated_about_once():
    assert cuda_source(rdsim.load_case("bd-cross", {"domain.cells": 2048})).tiling.evaluations < 1.15


def test_the_launcher_declares_the_driver_as_nvidia_s_header_does():
    (header,) = Path(find_spec("nvidia").submodule_search_locations[0]).glob("*/include/cuda.h")
    kernels = Path(driver.__file__).parents[1]
    text = f'#include "{header}"\ntypedef char real;\n#include "cpu/calls.c"\n#include "cuda/launcher.c"\n'
    text += f"Driver real_one = {{{', '.join(driver.FUNCTIONS)}}};\n"
    command = ["cc", "-fsyntax-only", "-Werror", "-I", kernels, "-I", jax.ffi.include_dir(), "-xc", "-"]
    done = subprocess.run(command, input=text, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
