"""One explicit step, in million cells a second: beside Devito and py-pde, across sizes, with a mask or a map,
and against this machine's roofline. About five minutes.
"""

import math
import platform
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.benchmarks import _peers
from experiments.benchmarks._timing import interleaved, relative_error, table
from rdsim._solve.operator.build import thread_count
from rdsim_kernels.cpu import find_compiler

DT = 5e-4
STEPS_A_PASS = 32  # over memory, on a large 2D grid
SHAPES = [(256, 256), (1024, 1024), (2048, 2048), (128, 128, 128)]
# Per cell in 2D, counted by hand with each face taken once. Checking that a bound is idle counts as nothing.
FLOPS = {"bd-cross": 41, "Keller–Segel, typed, central": 34, "Keller–Segel, typed, bounded": 34}


def random_state(model: str, shape: tuple[int, ...]) -> np.ndarray:
    return (20 if model.startswith("bd") else 1) * np.random.default_rng(0).uniform(0.95, 1.05, (2, *shape))


def rates(
    contenders: dict[str, Any], shape: tuple[int, ...], work: float = 2e8, alike: bool = True
) -> dict[str, float]:
    answers = [np.array(advance(10)) for advance in contenders.values()]
    assert not alike or max(relative_error(answer, answers[0]) for answer in answers) < 1e-12
    steps = max(int(work / math.prod(shape)), 128 if work > 1e8 else 8)
    seconds = interleaved(
        {name: partial(advance, steps) for name, advance in contenders.items()}, 7 if work > 1e8 else 3
    )
    return {name: steps * math.prod(shape) / t / 1e6 for name, t in seconds.items()}


def beside_devito() -> dict[tuple, float]:
    rows, ours = [], {}
    for model, case in _peers.TYPED.items():
        for shape in SHAPES[:2] if model == "bd-cross, typed" else SHAPES:
            state, ways = random_state(model, shape), ["H", "potential"] if model.startswith("bd") else ["H"]
            peers = {way: _peers.devito(model, state, DT, way) for way in ways}
            found = rates({"rdsim": _peers.ours(case, state, DT), **peers}, shape)
            own, peer = found.pop("rdsim"), max(found.values())
            ours[model, shape] = own
            rows.append(
                (model, " × ".join(map(str, shape)), f"{own:.0f}", f"{peer:.0f}", f"{own / peer:.2f}")
            )
    table(["model", "grid", "rdsim", "Devito", "ratio"], rows)
    return ours


def beside_py_pde() -> None:
    rows = []
    for shape in SHAPES[:2]:
        state = random_state("bd-cross", shape)
        contenders = {
            "xla": _peers.ours({"model": "bd-cross"}, state, DT, "xla"),
            "jax": _peers.py_pde(state, DT, "jax"),
            "numba": _peers.py_pde(state, DT, "numba"),
            "threaded": _peers.py_pde(state, DT, "numba", threaded=True),
        }
        xla, on_jax, *on_numba = rates(contenders, shape, 1e8).values()
        rows.append(
            (
                f"{shape[0]}²",
                *(f"{rate:.0f}" for rate in (xla, on_jax, max(on_numba))),
                f"{xla / max(on_jax, *on_numba):.2f}",
            )
        )
    table(["grid", "rdsim on XLA", "py-pde, JAX", "py-pde, numba", "ratio"], rows)


def across_sizes() -> None:
    shapes = {256: 32768, 4096: 128}
    advances = {n: _peers.ours({"model": "bd-cross"}, random_state("bd", (n, n)), DT) for n in shapes}
    for advance in advances.values():
        advance(2)
    seconds = interleaved({n: partial(advances[n], steps) for n, steps in shapes.items()}, 3)
    print(f"Time per cell at 4096² is {seconds[4096] / seconds[256]:.2f} times that at 256².\n")


def habitats() -> None:
    shape = SHAPES[0]
    state, field = random_state("bd", shape), np.random.default_rng(1).uniform(0.9, 1, shape)
    cases: dict[str, Any] = {
        "plain": {},
        "a mask": {"domain": {"mask": "(x - 10)^2 + (y - 10)^2 < 90"}},
        "a map of the capacity nu": {"parameters": {"nu": 200 * field}},
        "a map of the diffusivity D1": {"parameters": {"D1": 0.01 * field}},
        "a map of D3, inside the Laplacian": {"parameters": {"D3": 0.5 * field}},
    }
    found = rates(
        {name: _peers.ours({"model": "bd-cross", **case}, state, DT) for name, case in cases.items()},
        shape,
        alike=False,
    )
    table(
        ["bd-cross, 256²", "cost of a step"],
        [(name, f"{found['plain'] / rate:.2f}") for name, rate in found.items()],
    )


def steep_fields() -> None:
    """The steps are so short that the field stays steep."""
    case, shape = _peers.TYPED["Keller–Segel, typed, bounded"], SHAPES[0]
    smooth = random_state("", shape)
    states = {"smooth": smooth, "steep": smooth * (1 + 9 * (np.arange(shape[1]) % 2))}
    found = rates(
        {name: _peers.ours(case, state, 1e-12) for name, state in states.items()}, shape, alike=False
    )
    print(
        f"A bounded step costs {found['smooth'] / found['steep']:.2f} times as much if it is steep everywhere.\n"
    )


def machine_limits(*options: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-fno-math-errno", *options, "-o", f"{folder}/roofline", "-lm"]
        subprocess.run([*find_compiler(), Path(__file__).with_name("roofline.c"), *flags], check=True)
        cores = [
            subprocess.Popen(f"{folder}/roofline", stdout=subprocess.PIPE) for _ in range(thread_count())
        ]
        return np.sum([np.array(core.communicate()[0].split(), float) for core in cores], axis=0)


def roofline(ours: dict[tuple, float]) -> None:
    """Each limit is the best over the widths of vector, with enough chains of multiply–adds to fill the pipes."""
    widths = [["-DCHAINS=48"]]
    if platform.machine() == "x86_64":
        widths.append(["-DCHAINS=96", "-mprefer-vector-width=512"])
    flops, roots, bandwidth = np.max([machine_limits(*options) for options in widths], axis=0)
    print(
        f"All cores: {flops / 1e9:.0f} GFLOP/s, {roots / 1e6:.0f} million roots with a division a second, "
        f"{bandwidth / 1e9:.0f} GB/s.\n"
    )
    rows = []
    for model, count in FLOPS.items():
        for shape in SHAPES[0], SHAPES[2]:
            limits = {"arithmetic": flops / count, **({"divider": roots} if model == "bd-cross" else {})}
            limits["memory"] = bandwidth / 32 * STEPS_A_PASS
            binding = min(limits, key=limits.__getitem__)
            limit = limits[binding] / 1e6
            rows.append((model, f"{shape[0]}²", binding, f"{limit:.0f}", f"{ours[model, shape] / limit:.0%}"))
    table(["model", "grid", "binding limit", "million cells/s", "rdsim's share"], rows)


def main() -> None:
    with jax.enable_x64():
        roofline(beside_devito())
        beside_py_pde()
        across_sizes()
        habitats()
        steep_fields()


if __name__ == "__main__":
    main()
