"""What this machine offers, and whether its generated kernels agree with XLA."""

import json
from dataclasses import replace
from typing import Any

import jax

from rdsim._base import first_contact
from rdsim._base.devices import devices, is_gpu
from rdsim._problem.case import load_case
from rdsim._solve.operator import build_operator
from rdsim._solve.operator.build import for_gpu, thread_count
from rdsim._solve.operator.finite_volume import FiniteVolume
from rdsim._solve.operator.trial import load_cuda_kernel, try_backend
from rdsim._store import provenance
from rdsim_kernels import cache, cpu
from rdsim_kernels.ir.stencil import Unavailable


def _on_card(device: jax.Device, operator: FiniteVolume, values: dict[str, Any], dtype: str) -> str:
    return json.dumps(
        try_backend(load_cuda_kernel(operator, values, dtype, device), values, dtype, device)._asdict()
    )


def _check(operator: FiniteVolume, values: dict[str, Any], dtype: str, device: jax.Device) -> dict[str, Any]:
    backend = "native" if device.platform == "cpu" else "cuda"
    check = {"device": str(device), "backend": backend, "dtype": dtype}
    try:
        if is_gpu(device):
            outcome = first_contact.in_child(_on_card, device, (for_gpu(operator), values, dtype))
            return check | (
                json.loads(outcome) if outcome.startswith("{") else {"problem": f"the kernel {outcome}"}
            )
        trial = try_backend(replace(operator, backend=backend, threads=thread_count()), values, dtype, device)
    except Exception as error:  # Reporting what fails is this command's job.
        return {**check, "problem": str(error) if isinstance(error, Unavailable) else repr(error)[:300]}
    return {**check, **trial._asdict()}


def examine(kind: str, overrides: dict[str, Any]) -> dict[str, Any]:
    """Checks bd-cross, with these overrides, on the first device of each platform."""
    found = devices(kind) if kind != "auto" else list(dict.fromkeys([*devices("auto"), *devices("cpu")]))
    case = load_case("bd-cross", overrides)
    operator = build_operator(case)
    try:
        compiler = " ".join(cpu.find_compiler())
    except Unavailable:
        compiler = None
    firsts = {device.platform: device for device in reversed(found)}.values()
    checked = [(device, dtype) for device in firsts for dtype in ("float64", "float32")]
    entries = [path for path in cache.location().rglob("*") if path.is_file()]
    return {
        "versions": provenance("", {}, ())["versions"],
        "devices": [f"{device} ({device.device_kind})" for device in found],
        "processes": jax.process_count(),
        "threads": thread_count(),
        "compiler": compiler,
        "cache": {
            "path": str(cache.location()),
            "files": len(entries),
            "bytes": sum(p.stat().st_size for p in entries),
        },
        "checks": [
            _check(operator, case.values, dtype, device)
            for device, dtype in checked
            if isinstance(operator, FiniteVolume)
        ],
    }
