"""The fastest mode of two species without drift, in closed form, fused with the autodiff that feeds it.

With q = k², an eigenvalue λ of J − q·D satisfies λ² − (tr J − q tr D) λ + a q² − b q + c = 0. The real
part of a complex pair falls with q, so a peak lies on a real branch, where λ tr D + 2 a q − b = 0 too.
Together these give a quadratic in q.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from rdsim._problem.model import AbstractModel, Parameters
from rdsim._studies.stability.dispersion import ROUNDING
from rdsim._studies.stability.linearisation import entries
from rdsim._studies.stability.regimes import Regime, classify

# A determinant below this fraction of its terms is zero.
_SINGULAR = 1e-14


def _growth(a: Array, b: Array, c: Array, d: Array) -> Array:
    half, discriminant = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
    root = jnp.sqrt(jnp.maximum(discriminant, 0))
    return jnp.where((discriminant > 0) & (half < 0), (a * d - b * c) / (half - root), half + root)


@partial(jax.jit, static_argnums=0)
def two_species_verdict(model: AbstractModel, u: Array, values: Parameters) -> tuple[Array, ...]:
    """The fields of a `Verdict` for states [2, point]. What the formulas don't cover is left undefined."""
    found = entries(model, list(u), values)
    # Without the barrier, XLA repeats the model's square roots and divisions for every output.
    jacobian, diffusion = jax.lax.optimization_barrier((found.jacobian, found.diffusion))
    (j11, j12), (j21, j22) = jacobian
    (d11, d12), (d21, d22) = diffusion
    a, b, c = d11 * d22 - d12 * d21, j11 * d22 + j22 * d11 - j12 * d21 - j21 * d12, j11 * j22 - j12 * j21
    a = jnp.where(jnp.abs(a) > _SINGULAR * jnp.abs(d11 * d22), a, 0)
    trace, spread = j11 + j22, d11 + d22
    alpha, beta = 2 * a / spread, b / spread
    square, linear, constant = alpha**2 - a, alpha * (trace - 2 * beta), beta**2 - trace * beta + c
    half = -(linear + jnp.copysign(jnp.sqrt(linear**2 - 4 * square * constant), linear)) / 2

    noise = ROUNDING * (jnp.maximum(jnp.abs(j11), jnp.abs(j22)) + jnp.sqrt(jnp.abs(j12 * j21)))
    kinetic = growth = _growth(j11, j12, j21, j22)
    best = jnp.zeros_like(growth)
    peaks = [
        (q, _growth(j11 - q * d11, j12 - q * d12, j21 - q * d21, j22 - q * d22))
        for q in (half / square, constant / half)
    ]
    # If one species does not diffuse, the growth tends to β at short waves.
    for q, value in [*peaks, (jnp.where(a == 0, jnp.inf, jnp.nan), beta)]:
        better = (q > 0) & (value > growth + noise)
        best, growth = jnp.where(better, q, best), jnp.where(better, value, growth)

    ill_posed = (a < 0) | (spread < 0)
    regime = classify(jnp, kinetic, noise, growth > noise, False, ill_posed)
    covered = jnp.isfinite(a + b + c) & ((spread != 0) | ((a == 0) & (b == 0)))
    return (
        jnp.where(covered, regime, int(Regime.UNDEFINED)),
        kinetic < -noise,
        jnp.where(ill_posed, jnp.inf, growth),
        jnp.where(ill_posed, jnp.inf, jnp.sqrt(best)),
        kinetic,
    )
