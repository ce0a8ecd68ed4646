"""The wheel and the git URL, each installed in a clean environment outside the checkout.

One goes into the newest Python that is supported and one into the oldest, each with the newest JAX that it has.
"""

import os
import subprocess
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
import xarray as xr
from PIL import Image

from tests.support import find_python

ROOT = Path(__file__).parents[1]


pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("source", "version"), [("wheel", "3.13"), ("git", "3.11")])
@pytest.mark.sampled(2)
def test_an_installed_rdsim_runs_and_animates_the_main_job(tmp_path, source, version):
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
    made = subprocess.run(
        [*uv, "venv", "--python", find_python(version), "env"], cwd=tmp_path, capture_output=True
    )
    if made.returncode:
        pytest.skip(f"Python {version} is not installed, and could not be fetched")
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

    command = ["env/bin/rdsim", "explore", "--no-browser"]
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            address, direct = server.stdout.readline().strip(), build_opener(ProxyHandler({}))
            for path in ("", "static/main.js", "static/page.css", "static/gallery/bd-cross.webp"):
                with direct.open(address.replace("/?", f"/{path}?"), timeout=30) as response:
                    assert len(response.read()) > 1000
        finally:
            server.terminate()
    assert server.returncode == 0
