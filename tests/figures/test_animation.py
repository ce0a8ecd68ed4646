import subprocess
import sys

import imageio_ffmpeg
import numpy as np
import pytest
import xarray as xr
from matplotlib import colormaps
from PIL import Image, ImageSequence

import rdsim
from rdsim._output.figures.dispatch import build_scene
from rdsim._output.results.series import Series
from tests.results import made_up
from tests.support import python


def pictures(path):
    with Image.open(path) as video:
        return [np.asarray(frame.convert("RGB"), float) for frame in ImageSequence.Iterator(video)]


def colour_at(result, picture, species, x, y):
    column, row = build_scene(Series(result), None).panels[species][0].transData.transform((x, y))
    return picture[len(picture) - round(row), round(column)]


def viridis(fraction):
    return 255 * np.array(colormaps["viridis"](float(fraction))[:3])


@pytest.fixture
def corner():
    """A level that rises with time, doubled where x is high and y low, and masked in the opposite corner."""
    result = made_up({"x": 12, "y": 6}, frames=5)
    result["u"] = (result.time + 0 * result.u) * xr.where((result.x > 3) & (result.y < 1.5), 2, 1)
    result["v"] = 0 * result.v + 7
    return result.where((result.x > 1) | (result.y < 2))


def test_a_gif_shows_each_frame_in_place_on_one_scale(corner, tmp_path):
    shown = pictures(rdsim.animate(corner, tmp_path / "a.gif"))
    assert len(shown) == 5
    for t in (1, 2, 4):
        np.testing.assert_allclose(colour_at(corner, shown[t], 0, 5, 0.5), viridis(t / 4), atol=6)
        np.testing.assert_allclose(colour_at(corner, shown[t], 0, 5, 2.5), viridis(t / 8), atol=6)
        np.testing.assert_allclose(colour_at(corner, shown[t], 0, 0.3, 2.7), 222)
        np.testing.assert_allclose(colour_at(corner, shown[t], 1, 3, 1), viridis(0.5), atol=6)
    box = build_scene(Series(corner), None).panels[0][0].bbox
    assert box.width / box.height == pytest.approx(2)


def test_an_mp4_needs_no_system_ffmpeg(corner, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    video = rdsim.animate(corner, tmp_path / "a b.mp4")
    subprocess.run(
        [imageio_ffmpeg.get_ffmpeg_exe(), "-i", video, tmp_path / "%d.png"], check=True, capture_output=True
    )
    shown = [pictures(path)[0] for path in sorted(tmp_path.glob("*.png"))]
    assert len(shown) == 5
    np.testing.assert_allclose(colour_at(corner, shown[2], 0, 5, 0.5), viridis(0.5), atol=10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "options"),
    [
        ({}, {}),
        ({"x": 30}, {}),
        ({"x": 1, "y": 9}, {"species": list("abcdefghij")}),
        ({"x": 6, "y": 5, "z": 4}, {}),
        ({"patch": 4}, {"edges": [[0, 1], [1, 2]]}),
        ({"patch": 100_000}, {}),
    ],
)
def test_every_kind_of_domain_moves(tmp_path, cells, options):
    first, _, last = pictures(rdsim.animate(made_up(cells, frames=3, **options), tmp_path / "a.gif"))
    assert (first != last)[50:].any(axis=2).sum() > 100  # below the clock


def test_the_command_line(cli):
    assert cli("run", "fisher-kpp", "--set", "time.frames=8", "-o", "f.zarr", "--animate", "f.gif").code == 0
    assert len(pictures("f.gif")) == 8
    assert cli("animate", "f.zarr", "--every", 3, "--overwrite", "--json").json == {"output": "f.gif"}
    assert len(pictures("f.gif")) == 4
    for arguments, complaint in {
        "animate f.zarr": "already exists",
        "animate f.zarr -o f.avi": ".gif, .mp4",
        "animate g.zarr": "does not exist",
        "animate f.zarr -o g.gif --species w": "no species 'w'",
        "animate f.zarr -o g.gif --fps 0": "fps",
        "animate f.zarr -o g.gif --set D=1": "cannot be changed",
        "plot f.zarr --time 1e9": "runs from 0",
        "plot f.zarr --select D=1": "not a swept parameter",
    }.items():
        outcome = cli(*arguments.split())
        assert outcome.code == 2
        assert complaint in outcome.err


PEAKS = """
import re, sys, rdsim
from pathlib import Path

CASE = {"equations": {"u": "laplace(u)"}, "domain": {"x": [0, 99], "y": [0, 99], "cells": 160}, "initial": {"u": "x"}}
store = Path(sys.argv[1])
for job in ("run", "nc", "pvd", "csv", "gif", "mp4"):
    for frames in (30, 300):
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
        result = store / f"{frames}.zarr"
        if job == "run":
            rdsim.run(CASE, result, overrides={"time.frames": frames})
        else:
            # CSV is slow, so it gets a part of each frame.
            source = rdsim.open_result(result).isel(x=slice(32)) if job == "csv" else result
            (rdsim.animate if job in ("gif", "mp4") else rdsim.export)(source, store / f"{frames}.{job}")
        print(job, re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="peak memory is read from /proc")
@pytest.mark.optimised
@pytest.mark.exhaustive
def test_peak_memory_is_flat_when_frames_grow_tenfold(tmp_path):
    """The extra frames are 55 MB of numbers (11 MB for CSV, far more as text), and more as pictures."""
    done = python("-c", PEAKS, tmp_path)
    assert done.returncode == 0, done.stderr
    peaks = [line.split() for line in done.stdout.splitlines()]
    growth = {
        job: (int(many) - int(few)) / 1024
        for (job, few), (_, many) in zip(peaks[::2], peaks[1::2], strict=True)
    }
    print(growth)
    assert len(growth) == 6
    assert max(growth.values()) < 10, growth
