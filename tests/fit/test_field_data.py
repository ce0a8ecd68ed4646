"""Tables as ecologists keep them."""

import datetime

import numpy as np
import openpyxl
import pytest

import rdsim
from rdsim._studies.fit.observations import read_observations

# The Hudson's Bay Company's pelts from 1900 on, in thousands, as tabulated in B. Carpenter's Stan case study.
LYNX = "4.0 6.1 9.8 35.2 59.4 41.7 19.0 13.0 8.3 9.1 7.4 8.0 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6"
HARE = (
    "30.0 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22.0 25.4 27.1 40.3 57.0 76.6 52.3 19.5 11.2 7.6 14.6 16.2 24.7"
)
PELTS = {
    "equations": {"hare": "(alpha - beta*lynx)*hare", "lynx": "(-gamma + delta*hare)*lynx"},
    "parameters": {"alpha": 1, "beta": 0.05, "gamma": 1, "delta": 0.05, "H0": 30, "L0": 4},
    "initial": {"hare": "H0", "lynx": "L0"},
}


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("loss", "expected", "rtol"),
    [
        ("squares", [0.48198, 0.024779, 0.91424, 0.027198, 35.778, 3.9757], 3e-4),
        ("log", [0.55, 0.028, 0.80, 0.024], 0.04),
    ],
)
@pytest.mark.sampled(2)
def test_the_lynx_and_the_hare(loss, expected, rtol, tmp_path):
    rows = (
        f"{1900 + i},{lynx},{hare}"
        for i, (lynx, hare) in enumerate(zip(LYNX.split(), HARE.split(), strict=True))
    )
    (path := tmp_path / "pelts.csv").write_text("\n".join(["year,lynx,hare", *rows]))
    with pytest.warns(rdsim.RdsimWarning, match="The data begin at 1900, so"):
        found = rdsim.fit(PELTS, path, list(PELTS["parameters"]), loss=loss)
    np.testing.assert_allclose(list(found.parameters.values())[: len(expected)], expected, rtol=rtol)
    assert len(found.plot().axes[2].lines[0].get_xdata()) > 200


@pytest.mark.slow
def test_a_first_guess_that_blows_up_and_data_that_begin_late(tmp_path):
    (path := tmp_path / "u.csv").write_text(
        "\n".join(["t,u", *(f"{t},{1 / (1 - 0.2 * t)}" for t in (3.2, 3.5, 4))])
    )
    with pytest.warns(rdsim.RdsimWarning, match="long after the initial state"):
        found = rdsim.fit(
            {
                "equations": {"u": "a*u^2"},
                "parameters": {"a": 1},
                "initial": {"u": 1},
                "solver": {"rtol": 1e-7},
            },
            path,
            ["a"],
        )
    assert found.parameters["a"] == pytest.approx(0.2, rel=1e-5)


def test_a_workbook_with_dates(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Counts"],
        [],
        ["Date", "Hare", "Lynx"],
        [datetime.date(2020, 1, 11), 3, None],
        [datetime.date(2020, 3, 1), 4.5, 2],
    ):
        book.active.append(row)
    book.save(path := tmp_path / "counts.xlsx")
    with pytest.warns(rdsim.RdsimWarning, match="days since 2020-01-01"):
        found, is_calendar = read_observations(path, rdsim.load_case(PELTS), None)
    assert is_calendar and np.array([found.time, found.species, found.value]).T.tolist() == [
        [10, 0, 3],
        [60, 0, 4.5],
        [60, 1, 2],
    ]
    assert read_observations(path, rdsim.load_case(PELTS), "years")[0].time[1] == pytest.approx(
        2020 + 60 / 366
    )
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(rdsim.InputError, match=r"not a readable \.xlsx"):
        read_observations(path, rdsim.load_case(PELTS), None)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("when,hare\n01/02/2020,1\n03/02/2020,2", "day or the month first"),
        ("year,day,hare\n1,2,3\n2,3,4", "could be the time"),
    ],
)
def test_what_could_be_read_two_ways_is_refused(text, cause, tmp_path):
    (path := tmp_path / "counts.csv").write_text(text)
    with pytest.raises(rdsim.InputError, match=cause):
        read_observations(path, rdsim.load_case(PELTS), "days")
