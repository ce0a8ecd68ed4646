"""The rules of docs/sweeps.md, on fields whose kind is known by construction."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rdsim._studies.sweep.outcome import judge
from rdsim._studies.sweep.patterns import describe_patterns
from rdsim._studies.sweep.trace import observe, start_trace

SPACING = (0.25, 0.2)
X, Y = np.meshgrid((np.arange(96) + 0.5) * SPACING[0], (np.arange(80) + 0.5) * SPACING[1], indexing="ij")


def describe_pattern(field, spacing, periodic):
    return tuple(each.item() for each in describe_patterns(field[None], spacing, periodic))


def waves(wavelength, angles, phase=0.0):
    return sum(np.cos(2 * np.pi / wavelength * ((X + phase) * np.cos(a) + Y * np.sin(a))) for a in angles)


def hexagons(wavelength, angle=0.2, phase=0.0):
    return waves(wavelength, angle + np.array([0, 1, 2]) * np.pi / 3, phase)


def filtered_noise(weight):
    k = 2 * np.pi * np.hypot(*np.meshgrid(*map(np.fft.fftfreq, X.shape, SPACING), indexing="ij"))
    return np.fft.ifft2(np.fft.fft2(np.random.default_rng(1).normal(size=X.shape)) * weight(k)).real


@given(
    st.floats(2, 5),
    st.floats(0, np.pi),
    st.floats(0, 5),
    st.sampled_from([1e-12, 1.0, 1e9]),
    st.booleans(),
)
def test_lattices_at_any_angle_and_scale(wavelength, angle, phase, scale, masked):
    spots = hexagons(wavelength, angle, phase)
    for kind, field in {
        "spots": spots,
        "holes": -spots,
        "stripes": waves(wavelength, [angle], phase),
    }.items():
        field = np.where(masked & (np.hypot((X - 12) / 1.5, Y - 8) > 7.5), np.nan, scale * (5 + field))
        found = describe_pattern(field, [h / scale for h in SPACING], [False] * 2)
        assert found == (kind, pytest.approx(wavelength / scale, rel=0.06))


@pytest.mark.parametrize(
    ("kind", "field"),
    [
        (
            "stripes",
            np.tanh(30 * filtered_noise(lambda k: np.exp(-(((k - 2.5) / 0.25) ** 2)))),
        ),  # a labyrinth
        ("stripes", np.cos(2.5 * np.hypot(X - 12, Y - 8))),  # rings
        ("stripes", np.cos(np.pi * X / 24)),
        ("spots", np.exp(3 * hexagons(4))),
        ("spots", np.exp(-((X - 5) ** 2) - (Y - 9) ** 2)),
        ("spots", np.cos(np.pi * X / 2) * np.cos(np.pi * Y / 2)),
        ("irregular", filtered_noise(lambda k: 1)),
        ("irregular", filtered_noise(lambda k: np.exp(-((k / 3) ** 2)))),
    ],
)
def test_other_fields(kind, field):
    assert describe_pattern(field, SPACING, [False, False])[0] == kind


@given(st.integers(2, 10), st.integers(-8, 8), st.floats(0, 6))
def test_waves_that_fit_a_periodic_box_are_measured_exactly(m, n, phase):
    field = np.cos(2 * np.pi * (m * X / 24 + n * Y / 16) + phase)
    assert describe_pattern(field, SPACING, [True, True]) == (
        "stripes",
        pytest.approx(1 / np.hypot(m / 24, n / 16)),
    )


def test_one_and_three_dimensions():
    x = (np.arange(200) + 0.5) / 20
    wave = np.cos(np.pi * x)
    assert describe_pattern(wave, [0.05], [False]) == ("stripes", pytest.approx(2))
    assert describe_pattern(wave[:, None], [0.05, 7], [True, False]) == ("stripes", pytest.approx(2))
    assert describe_pattern(np.exp(8 * wave), [0.05], [False])[0] == "spots"
    assert describe_pattern(-np.exp(8 * wave), [0.05], [False])[0] == "holes"
    assert describe_pattern(np.random.default_rng(0).normal(size=200), [0.05], [False])[0] == "irregular"
    a, b, c = np.meshgrid(*[wave[2::5]] * 3, indexing="ij")
    for kind, field in {"spots": np.exp(a + b + c), "holes": -np.exp(a + b + c), "stripes": b}.items():
        assert describe_pattern(field, [0.25] * 3, [False] * 3)[0] == kind


def verdict(*histories):
    """Each history is a field, or a number, as a function of time from 0 to 1."""

    def state(t):
        return np.stack([history(t) + 0 * X for history in histories])

    trace, peaks = start_trace(len(histories), 31), 0
    for t in np.linspace(0, 1, 201):
        flat = state(t).reshape(len(histories), -1)
        trace, peaks = observe(trace, t, flat[:, ::251]), np.maximum(peaks, np.abs(flat).max(axis=1))
    return judge(state(1), peaks, trace, np.full(len(histories), 1e-7), (SPACING, (False, False)))


SPOTS = 3 + hexagons(3)


@pytest.mark.parametrize(
    ("outcome", "survivors", "histories"),
    [
        ("uniform", 1, [lambda t: 2 + 1e-4 * SPOTS]),
        ("uniform", 1, [lambda t: 1 + 1e5 * np.exp(-60 * t)]),  # far below its peak, but settled
        ("uniform", 1, [lambda t: 2 + np.exp(-5 * t) * np.sin(90 * t)]),  # damped
        ("uniform", 1, [lambda t: 2 + t]),
        ("extinct", 1, [lambda t: 2, lambda t: 0]),
        ("extinct", 0, [lambda t: np.exp(-9 * t) * SPOTS]),
        ("extinct", 1, [lambda t: 2, lambda t: np.exp(-40 * t)]),
        ("oscillating", 1, [lambda t: 2 + np.sin(40 * t)]),
        ("oscillating", 1, [lambda t: np.exp(-12 * (1 + np.cos(40 * (t - 1))))]),  # ends in a deep trough
        ("oscillating", 1, [lambda t: 2 + np.sin(X - 40 * t)]),
        ("spots", 1, [lambda t: 1 + t * SPOTS]),
        (
            "spots",
            1,
            [lambda t: SPOTS * (1 + 0.08 * t) + 4e-3 * np.cos(200 * np.pi * t)],
        ),  # a solver's jitter
        ("spots", 1, [lambda t: SPOTS, lambda t: np.exp(-40 * t)]),
        ("holes", 2, [lambda t: 1, lambda t: 9 - SPOTS]),
    ],
)
def test_histories(outcome, survivors, histories):
    found = verdict(*histories)
    assert (found.outcome, found.survivors) == (outcome, survivors)


def test_change_tells_a_transient_from_a_settled_state():
    assert verdict(lambda t: 1 + t).change == pytest.approx(0.25 / 2)
    assert verdict(lambda t: SPOTS, lambda t: np.exp(-40 * t)).change < 1e-6


def test_amplitude_is_the_range_in_space_and_for_oscillations_in_time():
    assert verdict(lambda t: SPOTS).amplitude == pytest.approx(np.ptp(SPOTS))
    assert verdict(lambda t: 2 + np.sin(40 * t)).amplitude == pytest.approx(2, rel=0.01)
