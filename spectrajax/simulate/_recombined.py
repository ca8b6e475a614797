"""New spectra from the peaks and baselines of measured ones."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.windows import running_minimum, three_point_mean
from spectrajax._runtime.sharding import per_shard
from spectrajax.simulate._common import Batch, Draws, leading_axes

_DONORS = 3  # the number of measured spectra whose peaks go into each new one
_CLEAR = 3.0  # standard deviations that a peak's smoothed top must reach
_FOOT = 8  # samples kept on either side of those that reach it


def recombined(
    key: Array, y: ArrayLike, baseline: ArrayLike, batch: Batch = ()
) -> tuple[Float[Array, "... n"], Float[Array, "... n"]]:
    """New spectra from the peaks and the baselines of measured ones, to train on.

    Each run of samples that is clearly above its baseline counts as a peak. A new spectrum is the sum of three parts.
    Its baseline is a blend of two measured baselines, scaled by 0.5 to 2. Its peaks are about half of those of three
    measured spectra, shifted along the axis and scaled by 0.3 to 1.5. Its noise is white, at 0.7 to 2 times that of a
    measured spectrum. The new spectrum's baseline is known exactly, even if the measured ones are only rough estimates.

    Args:
        key: A JAX random key.
        y: The library of measured spectra, ``[..., n]``.
        baseline: Estimates of their baselines, in the same shape.
        batch: The leading axes: a number of spectra, or a shape (static).

    Returns:
        ``(y, baseline)`` of the new spectra, each ``[*batch, n]``, as ``baseline.train_resunet`` takes them.

    Raises:
        ValueError: If ``y`` and ``baseline`` differ in shape, or are not finite.

    Examples:
        From a library of one spectrum with one peak, some new spectra get peaks and some none:

        >>> import jax
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> library = 5 + sj.lineshapes.gaussian(np.arange(200.0), 100, 10, 8)
        >>> library += np.random.default_rng(0).normal(0, 0.1, 200)
        >>> y, baseline = sj.simulate.recombined(jax.random.key(0), library, np.full(200, 5.0), 64)
        >>> print(y.shape, np.unique(np.max(y - baseline, -1) > 2))
        (64, 200) [False  True]
    """
    y, baseline = arguments.finite("y", y), arguments.finite("baseline", baseline)
    if y.shape != baseline.shape or y.ndim == 0 or y.shape[-1] < 3 or y.size == 0:
        raise ValueError(f"y and baseline must be spectra of one shape, not {y.shape} and {baseline.shape}")
    n = y.shape[-1]
    return _recombined(key, (y - baseline).reshape(-1, n), baseline.reshape(-1, n), leading_axes(batch))


def _noise(residual: Array) -> Array:
    return jnp.median(jnp.abs(jnp.diff(residual)), -1) / 0.954  # 0.954 is that median for white noise of unit variance


def _some_peaks(residual: Array, chance: Array, shift: Array) -> Array:
    smooth = three_point_mean(residual)
    inside = running_minimum(1.0 * (smooth < _CLEAR * _noise(residual)), _FOOT, _FOOT) == 0
    peak = jnp.cumsum(inside & ~jnp.roll(inside, 1))
    return jnp.roll(jnp.where(inside & (chance[peak] < 0.5), jnp.maximum(smooth, 0), 0), shift)


@per_shard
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
