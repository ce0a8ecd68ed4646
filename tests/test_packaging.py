"""The wheel and the git URL, each installed in a clean environment outside the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from PIL import Image

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_rdsim_runs_and_animates_the_main_job(tmp_path, source):
    environment = {key: value for key, value in os.environ.items() if key not in ("PYTHONPATH", "XLA_FLAGS")}

    def call(*command):
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    uv = [sys.executable, "-m", "uv"]
    if source == "wheel":
        call(*uv, "build", "--wheel", "--out-dir", "dist", ROOT)
        (requirement,) = tmp_path.glob("dist/*.whl")
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    call(*uv, "venv", "--python", sys.executable, "env")
    call(*uv, "pip", "install", "--python", "env", requirement)
    call(
        "env/bin/rdsim",
        "run",
        "bd-cross",
        "-o",
        "out.zarr",
        "--animate",
        "out.gif",
        "--set",
        "time.frames=11",
    )

    result = xr.open_zarr(tmp_path / "out.zarr")
    assert result.attrs["backend"] == "native" and result.N[-1].min() < 10 < 90 < result.N[-1].max()
    with Image.open(tmp_path / "out.gif") as animation:
        assert animation.n_frames == 11
