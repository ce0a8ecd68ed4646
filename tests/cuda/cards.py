"""Compiles programs for NVIDIA cards that are not there, and counts what their loops do."""

import math
import re
from importlib.util import find_spec
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies


class Card(NamedTuple):
    major: int
    minor: int
    multiprocessors: int
    threads: int  # This and the next two are for each multiprocessor.
    float_units: int
    shared_kib: int
    gigabytes_per_second: int
    cache_mib: int
    gigahertz: float
    gigabytes: int

    @property
    def architecture(self):
        return f"sm_{self.major}{self.minor}"


CARDS = {
    "T4": Card(7, 5, 40, 1024, 64, 64, 320, 4, 1.59, 15),
    "A100": Card(8, 0, 108, 2048, 64, 164, 2039, 40, 1.41, 85),
    "H100": Card(9, 0, 132, 2048, 128, 228, 3352, 50, 1.98, 85),
}


def absent_devices(name, count=1):
    card, toolkit = CARDS[name], '"13.0.0"' if find_spec("jax_cuda13_plugin") else '"12.9.0"'
    entries = {
        "core_count": card.multiprocessors,
        "fpus_per_core": card.float_units,
        "threads_per_core_limit": card.threads,
        "threads_per_block_limit": 1024,
        "threads_per_warp": 32,
        "shared_memory_per_block": 48 * 1024,
        "shared_memory_per_block_optin": (card.shared_kib - 1) * 1024,
        "shared_memory_per_core": card.shared_kib * 1024,
        **dict.fromkeys(["registers_per_core_limit", "registers_per_block_limit"], 2**16),
        "block_dim_limit_x": 2**31 - 1,
        **dict.fromkeys(["block_dim_limit_y", "block_dim_limit_z"], 2**16 - 1),
        "memory_bandwidth": card.gigabytes_per_second * 10**9,
        "device_memory_size": card.gigabytes * 10**9,
        "l2_cache_size": card.cache_mib * 2**20,
        "clock_rate_ghz": card.gigahertz,
        # Without these, XLA silently makes no CUDA graphs.
        **dict.fromkeys(["driver_version", "runtime_version", "compile_time_toolkit_version"], toolkit),
        "cuda_compute_capability": f"{{major: {card.major} minor: {card.minor} "
        f"feature_extension: {'ACCELERATED_FEATURES' if card.major >= 9 else 'NONE'}}}",
    }
    listed = " ".join(f"{key}: {value}" for key, value in entries.items())
    target = f'platform_name: "CUDA" device_description_str: "{name}" gpu_device_info {{{listed}}}'
    target += " dnn_version_info {major: 9 minor: 10}"
    return topologies.get_topology_desc(
        platform="cuda", target_config=target, topology=f"1x1x{count}"
    ).devices


def compile_for(sharding, jitted, *arguments):
    """Arguments that have no sharding of their own get this one."""

    def described(leaf):
        leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        own = leaf.sharding if isinstance(leaf, jax.ShapeDtypeStruct) else None
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=own or sharding)

    return jitted.lower(*jax.tree.map(described, arguments)).compile()


class Launch(NamedTuple):
    """Each operand counts as read once, unless only slices of it are used, and each result as written once."""

    name: str
    states: float


def _bytes(types):
    found = re.findall(r"\b(?:pred|[a-z]+?(\d+))\[([\d,]*)\]", types)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape))) for bits, shape in found)


def _computations(text):
    """For each, its instructions by name: the type, the operation, the operands, and the whole line."""
    found = {}
    for name, body in re.findall(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)", text, re.MULTILINE):
        lines = re.finditer(r"%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\).*", re.sub(r"/\*.*?\*/", "", body))
        found[name] = {
            line[1]: (line[2], line[3], re.findall(r"%([^\s,]+)", line[4]), line[0]) for line in lines
        }
    return found


def _read(instructions, operands, fused):
    sizes = {}
    for number, operand in enumerate(operands):
        size = _bytes(instructions[operand][0])
        inner = next((name for name, each in fused.items() if f" parameter({number})" in each[3]), None)
        users = [each for each in fused.values() if inner in each[2]]
        if users and all(each[1] in ("slice", "dynamic-slice") for each in users):
            size = min(size, sum(_bytes(each[0]) for each in users))
        sizes[operand] = max(size, sizes.get(operand, 0))
    return sum(sizes.values())


def innermost_loops(compiled, state_bytes):
    """For each loop that holds no other, the launches of one turn that move over an eighth of a state."""
    text, loops = compiled.as_text(), []
    computations, no_launch = (
        _computations(text),
        ("parameter", "get-tuple-element", "tuple", "bitcast", "constant"),
    )
    for body in re.findall(r"\bbody=%([^\s,]+)", text):
        instructions, launches = computations[body], []
        if any(each[1] == "while" for each in instructions.values()):
            continue
        for name, (types, operation, operands, line) in instructions.items():
            fused = computations[re.search(r"calls=%([^\s,]+)", line)[1]] if operation == "fusion" else {}
            states = (_read(instructions, operands, fused) + _bytes(types)) / state_bytes
            if "kind=kLoop" in line and not any("reduce" in each[1] for each in fused.values()):
                # Such a fusion reads only what its results need, which for a layer of cells is little.
                states = min(states, 64 * _bytes(types) / state_bytes)
            if operation not in no_launch and states > 1 / 8:
                launches.append(Launch(name, states))
        loops += [launches] * bool(launches)
    return sorted(loops, key=len)
