"""New spectra from the peaks and baselines of measured ones."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from spectrajax._core import arguments
from spectrajax._core.windows import running_minimum, three_point_mean
from spectrajax.simulate._common import Batch, Draws, leading_axes

_DONORS = 3  # spectra that lend peaks to each new one
_CLEAR = 3.0  # standard deviations that a peak's smoothed top must reach
_FOOT = 8  # samples kept on either side of those that do


def recombined(
    key: Array, y: Any, baseline: Any, batch: Batch = ()
) -> tuple[Float[Array, "... n"], Float[Array, "... n"]]:
    """``(y, baseline)`` of new spectra, from a library of measured ``y`` and their rough ``baseline``, ``[..., n]``.

    Each run of samples clearly above its baseline is a peak of the library. A new spectrum has a blend of two
    baselines, about half the peaks of three spectra, moved along the axis and scaled by 0.3 to 1.5, and white noise
    at 0.7 to 2 times a spectrum's own. Its baseline is exact, however rough the library's are. ``batch`` is static.
    """
    y, baseline = arguments.finite("y", y), arguments.finite("baseline", baseline)
    if y.shape != baseline.shape or y.ndim == 0 or y.shape[-1] < 3 or y.size == 0:
        raise ValueError(f"y and baseline must be spectra of one shape, not {y.shape} and {baseline.shape}")
    n = y.shape[-1]
    return _recombined(key, (y - baseline).reshape(-1, n), baseline.reshape(-1, n), leading_axes(batch))


def _noise(residual: Array) -> Array:
    return jnp.median(jnp.abs(jnp.diff(residual)), -1) / 0.954  # its value for white noise of unit variance


def _some_peaks(residual: Array, chance: Array, shift: Array) -> Array:
    smooth = three_point_mean(residual)
    inside = running_minimum(1.0 * (smooth < _CLEAR * _noise(residual)), _FOOT, _FOOT) == 0
    peak = jnp.cumsum(inside & ~jnp.roll(inside, 1))
    return jnp.roll(jnp.where(inside & (chance[peak] < 0.5), jnp.maximum(smooth, 0), 0), shift)


@functools.partial(jax.jit, static_argnums=3)
def _recombined(key: Array, residual: Array, baselines: Array, batch: tuple[int, ...]) -> tuple[Array, Array]:
    draw, (count, n) = Draws(key, batch), residual.shape
    donors, share = residual[draw.integer(0, count - 1, _DONORS)], draw.uniform(0, 1)
    first, second = (baselines[draw.integer(0, count - 1)[..., 0]] for _ in range(2))
    baseline = draw.log_uniform(0.5, 2) * (share * first + (1 - share) * second)
    chance = draw.uniform(0, 1, _DONORS * n).reshape(donors.shape)
    peaks = jnp.vectorize(_some_peaks, signature="(n),(n),()->(n)")(donors, chance, draw.integer(0, n - 1, _DONORS))
    noise = draw.log_uniform(0.7, 2) * _noise(donors[..., :1, :]) * draw.normal(n)
    return baseline + jnp.sum(draw.log_uniform(0.3, 1.5, _DONORS)[..., None] * peaks, -2) + noise, baseline
