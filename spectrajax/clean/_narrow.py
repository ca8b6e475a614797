"""Spikes as Qian, Wu and Hao define them: maxima that stand out from the three-point mean, and are narrow."""

import math

import jax.numpy as jnp
from jax import Array, lax

from spectrajax._core.ends import ends_of
from spectrajax._core.numerics import bridge, divide, shifted
from spectrajax._core.signal import Signal
from spectrajax._core.windows import quantile
from spectrajax.clean._noise import sampling

_LEEWAY = 0.3  # samples: with noise, a spike of two samples measures a little over 2


def _spikes(y: Array, valid: Array, floor: Array, max_fwhm: float) -> Array:
    residual, reach = y - ends_of(valid).three_point_mean(y), math.ceil(max_fwhm) + 1
    sigma = jnp.maximum(0.7413 * (quantile(residual, valid, 0.75) - quantile(residual, valid, 0.25)), floor)
    sides = [jnp.stack([shifted(y, side * k) for k in range(reach + 2)]) for side in (-1, 1)]
    slope, base = (sides[1][-2:] - sides[0][-2:]).mean(0) / (2 * reach + 1), (sides[1][-2:] + sides[0][-2:]).mean(0) / 2
    fwhm, runs = jnp.zeros_like(y), []
    for side, values in zip((-1, 1), sides, strict=True):
        over_half = values - side * slope * jnp.arange(reach + 2)[:, None] - (y + base) / 2
        run = jnp.cumsum(over_half <= 0, 0) == 0
        fwhm += jnp.sum(run[:-1] * jnp.where(run[1:], 1, divide(over_half[:-1], over_half[:-1] - over_half[1:])), 0)
        runs.append(run)
    top = (y >= shifted(y, -1)) & (y >= shifted(y, 1)) & (y > base)
    top &= valid & (residual >= 3 * sigma) & (fwhm <= max_fwhm + _LEEWAY)
    parts = [
        shifted(top & run[k], -side * k, False) for side, run in zip((-1, 1), runs, strict=True) for k in range(reach)
    ]
    return jnp.any(jnp.stack(parts), 0) & valid


def without_narrow_maxima(signal: Signal, max_fwhm: float) -> tuple[Array, Array]:
    """The signal with its spikes replaced and its gaps interpolated, and the mask of the spikes."""
    floor = sampling(signal, signal.valid).floor
    spikes = _spikes(*lax.stop_gradient((bridge(signal.y, signal.x, signal.valid), signal.valid, floor)), max_fwhm)
    kept = signal.valid & ~spikes
    y, near = bridge(signal.y, signal.x, kept), sampling(signal, kept)
    four = jnp.stack([y[near.before[near.before]], y[near.before], y[near.after], y[near.after[near.after]]])
    index = jnp.arange(len(y))
    surrounded = (near.before[near.before] < near.before) & (near.before < index)
    surrounded &= (near.after[near.after] > near.after) & (near.after > index)
    return jnp.where(spikes & surrounded, (four.sum(0) - four.min(0) - four.max(0)) / 2, y), spikes
