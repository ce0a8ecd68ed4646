import io

import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image

import rdsim
from rdsim._output.figures.networks import graph_layout
from tests.results import made_up, small_sweep


def texts(figure):
    figure.draw_without_rendering()
    return " | ".join(text.get_text() for text in figure.findobj(Text)).replace("\n", " ")


def images(figure):
    return [image for axes in figure.axes for image in axes.images]


def test_a_map_shows_the_chosen_frame_with_x_across(tmp_path):
    result = made_up({"x": 8, "y": 4})
    figure = rdsim.plot(result, tmp_path / "a.svg", time=1.2, species="v")
    (image,) = images(figure)
    np.testing.assert_array_equal(image.get_array(), result.v[1].T)
    assert (image.origin, list(image.get_extent())) == ("lower", [0, 4, 0, 2])
    assert "t = 1" in texts(figure)
    assert "<svg" in (tmp_path / "a.svg").read_text()
    assert Image.open(io.BytesIO(figure._repr_png_())).width >= 500


def test_slices_go_through_the_middle():
    result = made_up({"x": 6, "y": 5, "z": 3}, species=["u"])
    last = result.u.values[-1]
    for image, plane in zip(images(rdsim.plot(result)), [last[:, :, 1], last[:, 2], last[3]], strict=True):
        np.testing.assert_array_equal(image.get_array(), plane.T)


def test_one_dimension_has_a_curve_and_a_space_time_plot():
    result = made_up({"x": 20}, species=["y"])
    figure = rdsim.plot(result)
    np.testing.assert_array_equal(figure.axes[0].lines[-1].get_ydata(), result["y"][-1])
    np.testing.assert_array_equal(images(figure)[0].get_array(), result["y"])


@pytest.mark.parametrize("cells", [{}, {"x": 5}, {"x": 3, "y": 3}, {"patch": 30}])
def test_a_failed_run_with_one_constant_frame_says_so(cells):
    result = made_up(cells, frames=1, status="failed", case={"name": r"$\nonsense$ & co"})
    result["u"], result["v"] = 0 * result.u, 0 * result.v + 1e300
    assert r"nonsense\$ & co, failed run, saved up to t = 0" in texts(rdsim.plot(result))


def test_nullclines_of_species_called_x_and_y():
    case = {
        "equations": {"x": "x*(1 - y)", "y": "y*(x - 2)/(x - 0.4)"},
        "initial": {"x": 6, "y": 1},
        "solver": {"method": "rk45"},
    }
    portrait = next(axes for axes in rdsim.plot(rdsim.run(case)).axes if axes.get_legend())
    found = {line.get_label(): line.get_xydata() for line in portrait.lines}
    assert portrait.get_xlim()[0] < 0.4  # so the pole is in view, and must not be taken for a nullcline
    for label, distance in {
        "dx/dt = 0": lambda x, y: np.minimum(abs(x), abs(y - 1)),
        "dy/dt = 0": lambda x, y: np.minimum(abs(y), abs(x - 2)),
    }.items():
        distances = distance(*found[label].T)
        assert np.isfinite(distances).sum() > 200
        assert np.nanmax(distances) < 0.02


def test_a_model_that_is_not_stored_gets_no_nullclines():
    result = made_up({}, case={"model": {"python": "Model"}})
    assert "no nullclines: the model was given as Python functions" in texts(rdsim.plot(result))


def test_a_ring_of_patches_is_drawn_as_a_ring():
    edges = np.column_stack([np.arange(12), np.arange(1, 13) % 12])
    places = graph_layout(12, edges)
    np.testing.assert_allclose(np.hypot(*places.T), 1, rtol=0.06)
    np.testing.assert_allclose(
        np.hypot(*(places[edges[:, 0]] - places[edges[:, 1]]).T), 2 * np.sin(np.pi / 12), rtol=0.1
    )
    result = made_up({"patch": 12}, edges=edges.tolist())
    np.testing.assert_array_equal(rdsim.plot(result).axes[0].collections[1].get_array(), result.u[-1])


@pytest.mark.slow
def test_a_sweep_lies_over_its_linear_prediction():
    figure = rdsim.plot(small_sweep())
    *tiles, prediction = figure.axes[0].images
    assert len(tiles) == 6
    assert all(word in texts(figure) for word in ("Turing", "stable", "uniform", "seed = 0"))
    colours = {
        text.get_text(): patch.get_facecolor()
        for text, patch in zip(figure.legends[0].texts, figure.legends[0].get_patches(), strict=True)
    }
    # At b = 0.9, d = 2 is stable and d = 20 is not.
    np.testing.assert_allclose(prediction.get_array()[30, [20, 60]], [colours["stable"], colours["Turing"]])


def test_members_of_a_sweep_are_picked_by_value(tmp_path):
    result = small_sweep()
    figure = rdsim.plot(result, select={"d": 20, "b": 1.2000001, "seed": 1})
    np.testing.assert_array_equal(images(figure)[0].get_array(), result.u[1, 1, 1, -1].T)
    assert "amplitude of u" in texts(rdsim.plot(result, select={"b": 0.9, "seed": 0}))
    with pytest.raises(rdsim.InputError, match="the nearest is 20"):
        rdsim.plot(result, select={"d": 21})
    with pytest.raises(rdsim.InputError, match="Choose a member"):
        rdsim.animate(result, tmp_path / "a.gif")
