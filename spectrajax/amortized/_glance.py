"""A quick estimate of a raw signal's noise and spikes, for a guide. It is smooth in the signal, and so has a gradient.

The engine's own estimates know more kinds of signal, but they take longer than a guide's whole pass.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import divide, matmul, ramp, shifted, unbinned
from spectrajax._core.pyramid import reaches
from spectrajax._core.signal import Signal
from spectrajax.amortized._filters import BLOCK, TAPS, filtered, in_blocks
from spectrajax.clean._noise import Noise

_TYPICAL = 0.28  # the geometric mean of the square of a standard normal
_TOLERATED = 1.7  # in σ: the width of the Gaussian weights that keep peaks out of the estimate
_TRIMS = 3  # each leaves about a quarter of the previous estimate's error
# The ranges of the logarithm of a ratio of noises, over which it goes from being chance to being real. The first is for
# a contrast against the fourth differences, and the second for 64 samples against the whole signal.
_COLOURED, _LOUDER = (0.12, 0.3), (0.3, 0.6)
_SPIKE = 6.0  # a spike exceeds the median of five samples by this many σ, and by this many times a line's flank would


class Glance(NamedTuple):
    sigma: Float[Array, " n"]
    colour: Float[Array, " 2"]  # the noise in the two contrasts, relative to white noise of size sigma

    def in_full(self) -> Noise:
        """The same as the engine's ``Noise``. The colour rises evenly up to the two contrasts, and is level beyond."""
        level, zero = np.arange(len(reaches(len(self.sigma)))), jnp.zeros_like(self.colour[0])
        colour = jnp.where(level < 2, self.colour[0] ** jnp.where(level == 0, 0.5, 1), self.colour[1])
        return Noise(self.sigma, self.sigma, colour, 0 * colour, zero)


def _if_shown(log_ratio: Array, chance: tuple[float, float]) -> Array:
    return jnp.exp(log_ratio * ramp(log_ratio, *chance))


def noise_of(signal: Signal, raw: Array, margin: Array) -> Glance:
    """Estimate the noise of ``raw``, which has no gaps. ``margin`` is each sample's distance from the nearer end."""
    if signal.noise is not None:
        return Glance(signal.noise, jnp.ones(2, raw.dtype))
    squares, floor = filtered(raw, len(TAPS)) ** 2, (8 * signal.resolution) ** 2
    clear = in_blocks(jnp.where(signal.valid, margin, 0)) >= np.array([[len(taps) // 2] for taps in TAPS])
    counted = (clear & (squares[:, :1] > floor)).astype(raw.dtype)  # a repeated value says nothing about the noise

    def by_block(values: Array) -> Array:
        return matmul(values, jnp.ones(BLOCK, raw.dtype))

    logs, counts = by_block(counted * jnp.log(squares + floor)), by_block(counted)
    typical = divide(logs.sum(0), counts.sum(0))

    def trim(_: int, variance: Array) -> Array:
        weights = counted * jnp.exp(-jnp.minimum(squares / (2 * _TOLERATED**2 * variance[:, None]), 30))
        return divide(by_block(weights * squares).sum(0), by_block(weights).sum(0)) * (1 + _TOLERATED**-2) + floor

    size = jnp.log(lax.fori_loop(0, _TRIMS, trim, jnp.exp(typical) / _TYPICAL)) / 2
    excess, nearby = (shifted(v, -1, 0, 0) + 2 * v + shifted(v, 1, 0, 0) for v in (logs - counts * typical, counts))
    louder = jnp.min((excess / (nearby + BLOCK / 2))[:, :2], -1) / 2  # noise shows in both filters, unlike chance
    sigma = unbinned(jnp.exp(size[0]) * _if_shown(louder, _LOUDER), BLOCK, len(raw))
    return Glance(sigma, _if_shown(size[1:] - size[0], _COLOURED))


def despiked(raw: Array, noise: Array) -> tuple[Array, Bool[Array, " n"]]:
    """Replace each spike of one or two samples by the median around it. Return the signal and the spikes."""
    a, b, c, d = (shifted(raw, k) for k in (-2, -1, 1, 2))
    lows, highs = (jnp.minimum(a, b), jnp.minimum(c, d)), (jnp.maximum(a, b), jnp.maximum(c, d))
    one, other = jnp.maximum(*lows), jnp.minimum(*highs)
    median = jnp.clip(raw, jnp.minimum(one, other), jnp.maximum(one, other))
    flank = jnp.where(raw > median, median - jnp.minimum(*lows), jnp.maximum(*highs) - median)
    spikes = jnp.abs(raw - median) > _SPIKE * jnp.maximum(noise, flank)
    return jnp.where(spikes, median, raw), spikes
