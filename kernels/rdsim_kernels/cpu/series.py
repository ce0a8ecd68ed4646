"""Cosine and Fourier series in C, for arrays of many lines.

XLA's FFT needs complex arrays and gathers around it, which its CPU code does not vectorise. Together they take several
times as long as this.
"""

import functools
import math

import jax
import numpy as np
from jax import Array

from rdsim_kernels.cpu.build import build

# The work grows with the prime factors of the length. With larger ones than these, XLA's FFT is quicker.
_PRIMES = (2, 3, 5, 7, 11, 13)
# A complex vector takes this many bytes.
_COMPLEX_BYTES = 128


def suits(count: int) -> bool:
    return pow(math.prod(_PRIMES), count.bit_length(), count) == 0


@functools.cache
def load(dtype: str) -> str:
    """Registers the transform with XLA, and gives its name. Raises `Unavailable`."""
    real = {"float32": "float", "float64": "double"}[dtype]
    lanes = _COMPLEX_BYTES // 2 // np.dtype(dtype).itemsize
    lower, upper = (
        str(half.T.ravel().tolist())[1:-1] for half in np.hsplit(np.arange(2 * lanes).reshape(2, -1), 2)
    )
    defines = f"#define LANES {lanes}L\n#define LOWER_HALVES {lower}\n#define UPPER_HALVES {upper}\n"
    defines += f"#define INTEGER int{dtype[-2:]}_t\n"
    library = build(f"typedef {real} real;\n{defines}", ["calls.c", "series.c"])[1]
    jax.ffi.register_ffi_target(f"rdsim_{real}_series", jax.ffi.pycapsule(library.transform))
    return f"rdsim_{real}_series"


def transform(
    x: Array, axis: int, order: np.ndarray, frequencies: np.ndarray, weights: np.ndarray, summing: bool
) -> Array:
    """Sums a series along an axis, which counts from the last, or applies the transpose of that.

    Term m at point j is the real part of weights[m]·exp(−2πi·frequencies[m]·order[j]/n).
    """
    n = x.shape[axis]
    orders = (np.arange(n), order) if summing else (order, np.arange(n))
    numbers = np.array([np.exp(-2j * np.pi * np.arange(n) / n), weights / 2]).view(float)
    plan = np.array([math.prod(x.shape[x.ndim + axis + 1 :]), summing], np.int32)
    tables = plan, np.array([*orders, frequencies], np.int32), numbers.astype(x.dtype)
    work = jax.ShapeDtypeStruct(((2 * n + 1) * _COMPLEX_BYTES,), np.uint8)
    results = jax.ShapeDtypeStruct(x.shape, x.dtype), work
    call = jax.ffi.ffi_call(load(x.dtype.name), results, vmap_method="sequential")
    linear = jax.custom_jvp(lambda x: call(x, *tables)[0])
    linear.defjvps(lambda change, *_: linear(change))
    return linear(x)  # type: ignore[no-any-return]
