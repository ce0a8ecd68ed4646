"""What `plot` and `animate` can be asked to show."""

import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image

import rdsim
from rdsim._base import progress
from rdsim._output import typesetting
from rdsim._problem import catalogue

DECAY = {
    "equations": {"u": "-k*u", "v": "0"},
    "definitions": {"total": "u + v"},
    "parameters": {"k": 1},
    "domain": {"x": [0, 1], "y": [0, 2], "cells": [6, 4], "mask": "x > 0.2 or y > 0.5"},
    "initial": {"u": "x", "v": "max(y - 1, 0)"},
    "time": {"save": [0, 0.1, 0.2, 0.5, 1]},
    "solver": {"backend": "xla"},
}


@pytest.fixture(scope="module")
def decay():
    return rdsim.run(DECAY)


def images(figure):
    return [axes.images[0] for axes in figure.axes if axes.images]


def test_an_expression_uses_definitions_parameters_places_and_time(decay):
    first, second = images(rdsim.plot(decay, species=["total - v + k", "u*exp(t) > x/2"]))
    np.testing.assert_allclose(first.get_array().filled(np.nan).T, decay.u[-1] + 1)
    assert second.get_array().mask.sum() == 1 and second.get_array().min() == 1


def test_a_row_of_times_shares_one_scale(decay):
    row = images(rdsim.plot(decay, species="u", time=[0, 1, 0.5]))
    assert [image.axes.get_title() for image in row] == ["u, t = 0", "u, t = 1", "u, t = 0.5"]
    assert {image.get_clim() for image in row} == {(float(decay.u.min()), float(decay.u.max()))}


def test_zero_on_a_logarithmic_scale_lies_below_it_and_is_not_masked(decay):
    u, v = images(rdsim.plot(decay, scale="log", limits={"u": (0.1, 0.2)}, cmap="magma"))
    assert (u.get_clim(), v.get_clim(), v.get_cmap().name) == ((0.1, 0.2), (0.25, 0.75), "magma")
    assert v.norm(v.get_array()).mask.sum() == 1 and v.norm(v.get_array()).min() < 0


def test_means_over_space_and_time(decay):
    (line,) = rdsim.plot(decay, species="u", mean="space").axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), decay.u.mean(["x", "y"]))
    (image,) = images(rdsim.plot(decay, species="u", mean="time"))
    np.testing.assert_allclose(image.get_array().filled(np.nan).T, decay.u.integrate("time"))


def test_the_mean_in_a_ball_weighs_its_shells():
    domain = {"x": [0, 1], "cells": 100, "symmetry": "spherical"}
    result = rdsim.run({"equations": {"u": "0"}, "domain": domain, "initial": {"u": "x"}})
    assert rdsim.plot(result, mean="space").axes[0].lines[0].get_ydata()[0] == pytest.approx(0.75, abs=1e-4)


def test_drawing_into_the_users_axes(decay):
    figure = Figure()
    (a, b), (c, d) = figure.subplots(2, 2)
    assert rdsim.plot(decay, ax=[a, b]) is figure and a.images and b.images
    assert rdsim.plot_dispersion("brusselator", ax=c) is figure and c.get_xlabel() == "wavenumber k"
    rdsim.plot(rdsim.linear_sweep("bd-cross", {"D1": [0.01, 1], "D3": [0.1, 0.5]}), ax=d)
    assert d.get_xlabel() == "D1" and len(figure.axes) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"species": "u + w"}, "unknown name 'w'"),
        ({"species": "laplace(u)"}, "only be used in"),
        ({"species": "-u", "scale": "log"}, "nowhere positive"),
        ({"scale": "log", "limits": (0, 1)}, "positive limits"),
        ({"limits": {"w": (0, 1)}}, "'w' is not shown"),
        ({"cmap": "virdis"}, "Did you mean 'viridis'"),
        ({"mean": "space", "time": 1}, "over all frames"),
        ({"ax": Figure().subplots()}, "which makes 2; found 1"),
        ({"time": [0, 7]}, "runs from 0 to 1"),
        ({"log": "y"}, "use `scale=log`"),
    ],
)
def test_what_cannot_be_shown(decay, options, message):
    with pytest.raises(rdsim.InputError, match=message):
        rdsim.plot(decay, **options)


def test_the_flags(cli):
    with open("decay.toml", "w") as file:
        file.write(rdsim.load_case(DECAY).to_toml())
    assert cli("run", "decay.toml", "--plot", "last.png", "--json").json["plot"] == "last.png"
    assert cli("run", "decay.toml", "-o", "other.zarr", "--plot", "last.png").code == 2
    assert cli("plot", "decay.zarr", "--time", "0,1", "--limits", "u=0:2", "-o", "row.png").code == 0
    assert cli("plot", "decay.zarr", "--mean", "-o", "mean.png").code == 0
    options = "--species", "0*u + 10", "--scale", "log", "--limits", "1:100", "--cmap", "plasma"
    assert cli("animate", "decay.zarr", *options).code == 0
    with Image.open("decay.gif") as film:
        commonest = [colour for _, colour in sorted(film.convert("RGB").getcolors())[-2:]]
    assert np.abs(np.array(commonest) - [colormaps["plasma"](0.5, bytes=True)[:3]]).max(axis=1).min() < 4


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_gets_a_bar(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0)
    with progress.progress_bar("t =", 4, True) as show:
        show(1)
    text = capsys.readouterr().err
    assert "\r" in text and "remaining" in text if terminal else text == "t = 1 of 4\n"


def read(markup):
    """MathML as a line of text, with fractions, powers and subscripts marked."""

    def line(element):
        parts = [line(child) for child in element]
        sign = {"mfrac": "/", "msup": "^", "msub": "_"}.get(element.tag)
        return f"[{sign.join(parts)}]" if sign else (element.text or "") + "".join(parts)

    return line(ElementTree.fromstring(f"<p>{markup.replace('<wbr>', '')}</p>"))


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("div(D1*grad(u)) - (a - u)", "∇·([D_1]∇u)−(a−u)"),
        ("laplace(u^2)*a*2", "Δ([u^2])·a·2"),
        ("u*(1 - u(t - tau))/(a + u)", "[u(1−u(t−τ))/a+u]"),
        ("(-u)^2 - -a*(u < 1e-7)", "[(−u)^2]−(−a)(u<[10^−7])"),
        ("point(1)*exp(-radius()) + (a/u)^a", "point(1)exp(−radius())+[([a/u])^a]"),
        ("<b>&", "<b>&"),
    ],
)
def test_typesetting_keeps_the_meaning(typed, expected):
    assert (
        read(typesetting.equation("definitions", "f", typed, {"u", "a", "D1", "t", "tau"})) == f"f={expected}"
    )


def test_the_whole_catalogue_is_typeset():
    for name in catalogue.names():
        assert "<code>" not in (markup := typesetting.model(catalogue.entry(name))) and "∂" in read(markup)
