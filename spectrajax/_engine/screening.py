"""Choose which samples of a signal to fit, and prepare them for least squares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from spectrajax._core.numerics import bridge, cell_widths, divide, outermost, shifted
from spectrajax._core.pyramid import blur
from spectrajax._core.signal import LEAST_SAMPLES, Signal
from spectrajax._engine.loss import Terms
from spectrajax.clean._artefacts import find_saturated
from spectrajax.clean._noise import Sampling, robust_rms, sampling

_LOCAL = (2, 4)  # levels of blur: 8 samples follow a peak, and 32 bridge the zeros between sparse counts
_APART = 2.5  # standard deviations; normal noise exceeds this so seldom that winsorising it adds no correlation
_RISES = 3.0  # standard deviations; noise seldom rises by this much on both sides of a sample
_SHARPEST = 1.5  # the top of a peak under two samples wide exceeds its neighbours by this multiple of the rise to them


class Screened(NamedTuple):
    """A signal, and which of its samples to fit."""

    signal: Signal
    used: Bool[Array, " n"]
    spikes: Bool[Array, " n"]
    saturated: Bool[Array, " n"]
    samples: Sampling
    raw: Array  # the signal without spikes or gaps. Clipped tops stay, as they show where peaks are
    outermost: tuple[Array, Array]  # the first and the last sample that is not missing
    ends: tuple[Array, Array]  # their values of x
    inside: Bool[Array, " n"]  # the samples from the first to the last
    cells: Array  # the stretch of the axis that each sample stands for
    sign: Array  # of the peaks, or 1 if they may have either
    span: Array  # the distance between the ends


def screen(signal: Signal, spikes: Array, sign: Array | None) -> Screened:
    """Leave out spikes and clipped tops. ``sign`` is that of the peaks, or None for both signs."""
    kept = signal.valid & ~spikes
    up = jnp.ones(()) if sign is None else sign
    saturated = find_saturated(signal, kept, up, sign is None)
    saturated &= jnp.sum(kept & ~saturated) >= LEAST_SAMPLES
    used, top = kept & ~saturated, saturated & shifted(saturated, -1, False) & shifted(saturated, 1, False)
    raw = bridge(signal.y, signal.x, kept & ~top)
    (first, last), index = outermost(signal.valid), jnp.arange(len(used))
    ends = (first, last), (signal.x[first], signal.x[last]), (index >= first) & (index <= last)
    span = jnp.maximum(signal.x[last] - signal.x[first], 1)
    return Screened(
        signal, used, spikes, saturated, sampling(signal, used), raw, *ends, cell_widths(signal.x), up, span
    )


def screen_for(terms: Terms | None, signal: Signal, spikes: Array, sign: Array | None) -> Screened:
    """Screen a signal for the least squares that precede another loss, so that its noise is not taken for peaks.

    Counts get their local mean as their variance. Under a robust loss, outliers are winsorised towards their
    neighbours. In ``raw``, where maxima are looked for, so is every sample that stands out by more than the noise.
    """
    if terms is None:
        return screen(signal, spikes, sign)
    if not terms.loss.is_robust:
        sums = jnp.stack([jnp.maximum(terms.measured, 0) * terms.valid, signal.valid])
        near, wide = (divide(*blur(sums, levels, jnp.ones_like(signal.y))) for levels in _LOCAL)
        noise = jnp.sqrt(jnp.maximum(jnp.maximum(near, wide), 1 / jnp.sum(signal.valid))) / terms.unit
        return screen(signal._replace(noise=noise if signal.noise is None else signal.noise), spikes, sign)
    screened = screen(signal, spikes, sign)
    y = screened.raw
    sigma = robust_rms((shifted(y, -1) - 2 * y + shifted(y, 1)) / 6**0.5, screened.used, signal.resolution)
    excess = _above_neighbours(y, sigma) - _above_neighbours(-y, sigma)
    beyond = excess - jnp.clip(excess, -sigma, sigma)
    tamed = signal._replace(y=signal.y - beyond * (screened.used & (jnp.abs(excess) > _APART * sigma)))
    return screened._replace(signal=tamed, raw=y - beyond)


def _above_neighbours(y: Array, sigma: Array) -> Array:
    """How far each sample exceeds both its neighbours, beyond what the slopes up to them account for."""
    rise = jnp.minimum(shifted(y, -1) - shifted(y, -2), shifted(y, 1) - shifted(y, 2))
    highest = jnp.maximum(shifted(y, -1), shifted(y, 1)) + _SHARPEST * jnp.maximum(rise - _RISES * sigma, 0)
    return jnp.maximum(y - highest, 0)
