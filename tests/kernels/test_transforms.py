import jax
import numpy as np
import pytest
import scipy.fft

from rdsim._solve.operator.native_axis import NativeAxis
from rdsim_kernels import cache
from rdsim_kernels.xla import blocks
from rdsim_kernels.xla.transforms import Axis, prefers_dense

OPERATIONS = ("forward", "inverse", "gradient", "divergence", "second")


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("count", [1, 7, 12])
def test_fast_transforms_match_plain_matrices(x64, count, periodic):
    x = np.random.default_rng(0).normal(size=(2, count, 3))

    def everything(dense):
        axis = Axis(-2, count, periodic, dense)
        return jax.jit(
            lambda x: [axis.inverse(axis.forward(x)), *(getattr(axis, name)(x) for name in OPERATIONS)]
        )(x)

    fast = everything(dense=False)
    np.testing.assert_allclose(fast, everything(dense=True), atol=1e-11)
    np.testing.assert_allclose(fast[0], x, atol=1e-13)
    if not periodic:
        np.testing.assert_allclose(fast[1][:, 1:], scipy.fft.dct(x, axis=1)[:, 1:] / count, atol=1e-13)


def test_the_choice_is_measured_once(monkeypatch, tmp_path):
    monkeypatch.setenv("RDSIM_CACHE_DIR", str(tmp_path))
    arguments = Axis(-1, 60, False), (3, 60), "float32", jax.devices()[0]
    first = prefers_dense(*arguments)
    (entry,) = (tmp_path / "choices").iterdir()
    cache.remember(entry.stem, not first)
    assert prefers_dense(*arguments) is not first


@pytest.mark.parametrize("size", [1, 3, 5])
def test_small_inverses_pivot(x64, size):
    matrices = np.random.default_rng(0).normal(size=(size, size, 20))
    matrices[0, 0] = 0.5 if size > 1 else 3
    inverse = jax.jit(blocks.invert_shifted)(matrices, 2.0)
    expected = np.linalg.inv(np.eye(size) - 2 * np.moveaxis(matrices, -1, 0))
    np.testing.assert_allclose(np.moveaxis(inverse, -1, 0), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    ("count", "dtype"), [(64, "float64"), (105, "float64"), (52, "float32"), (1, "float64")]
)
def test_the_series_in_c_are_the_matrix_products(x64, count, dtype, periodic):
    for index, shape in [(-1, (3, 7, count)), (-2, (2, count, 37))]:
        x = np.random.default_rng(0).normal(size=shape).astype(dtype)
        found, expected = (
            jax.jit(
                lambda x, a=axis: [a.forward(x), a.inverse(x), a.gradient(x), a.divergence(x), a.second(x)]
            )(x)
            for axis in (NativeAxis(index, count, periodic), Axis(index, count, periodic, dense=True))
        )
        for own, wanted in zip(found, expected, strict=True):
            np.testing.assert_allclose(own, wanted, atol=1e3 * np.finfo(dtype).eps * np.abs(wanted).max())
