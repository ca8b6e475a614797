"""A raw signal at every scale, from which its noise and its peaks' width are estimated before any fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.ends import Ends, ends_of
from spectrajax._core.maxima import Maxima, maxima, threshold
from spectrajax._core.numerics import bridge, divide, geometric_mean, mean, nearest, ramp
from spectrajax._core.pyramid import Pyramid, blur, pyramid, reaches, relief, white_response
from spectrajax._core.signal import Signal
from spectrajax.clean._artefacts import find_spikes
from spectrajax.clean._noise import Noise, sampling, white_noise, with_colour

_SAMPLED_PEAKS = 12  # peaks to average, which is enough for a typical width
_FINE_LEVELS = 4  # at coarser levels, a raw signal's apparent noise colour comes mostly from peaks and baseline
_BROADEST = 6  # the largest reach is the signal's length divided by this; anything broader is baseline

# The range of the second level's colour that indicates interpolation: above that of a running mean, and below that of
# knots four samples apart.
_INTERPOLATED = (4.0, 8.0)
_AT_KNOTS = 0.3  # the fraction by which that level's noise is then greater at the knots than on average
# The local power, relative to its mean, that marks a peak. Over eight samples, even interpolated noise reaches it less
# than 1% of the time.
_ON_PEAK = 6.0
_TRIMS = 4  # trimming passes, enough if a twentieth of the samples is free of peaks
_CROWDED = (0.3, 0.6)  # the range of the fraction of samples near peaks over which a trimmed variance breaks down
# The range of significance, in standard errors, over which a rise in colour is blended in. It is low, because a missed
# rise causes false peaks.
_SHOWN = (1.0, 2.5)
_FEWEST = (2.0, 4.0)  # the range of the number of independent values over which a level's variance starts to count
SLOWING = 0.7  # for filtered noise, the rise in log colour over an octave, relative to the previous octave's


class ScaleSpace(NamedTuple):
    """A signal's pyramid and noise. Distances are in samples whatever the axis, and no gradient flows through it."""

    used: Bool[Array, " n"]  # neither missing nor a spike
    noise: Noise
    levels: Pyramid
    ends: Ends

    def total_noise(self) -> Float[Array, " n"]:
        """The standard deviation of each sample, over the scales that fit between the ends."""
        fits = 2 * reaches(len(self.used)) <= jnp.maximum(self.ends.length, 8)
        return self.noise._replace(colour=jnp.where(fits, self.noise.colour, 1)).total()

    def visible(self, sign: Array | float, false_alarm: Array | float, capacity: int) -> Maxima:
        """The maxima that stand above both their sides."""
        index = jnp.arange(len(self.used), dtype=self.noise.sigma.dtype)
        limit = jnp.maximum(self.noise.at_levels(threshold(jnp.sum(self.used), jnp.asarray(false_alarm))), 1e-5)
        limit = limit.at[1].multiply(1 + _AT_KNOTS * ramp(self.noise.colour[1], *_INTERPOLATED))
        allowed = (reaches(len(index))[:, None] <= jnp.maximum(self.ends.length / _BROADEST, 2)) & (
            self.ends.margin > 0
        )
        return maxima(index, self.levels, jnp.asarray(sign), limit, jnp.asarray(allowed), True, capacity, capacity)

    def width(self) -> Float[Array, ""]:
        """The FWHM of the strong peaks, or a hundredth of the signal where there are none."""
        found = self.visible(1.0, 0.01, _SAMPLED_PEAKS)
        weights = jnp.abs(found.height) * found.present
        width = jnp.where(weights.any(), geometric_mean(found.fwhm, weights), self.ends.length / 100)
        # Rounded to eighths of an octave, so that small changes in the data seldom alter it.
        return 2 ** (jnp.round(8 * jnp.log2(jnp.maximum(width, 2))) / 8)


def _on_peaks(finest: Float[Array, " n"], used: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """Mark the peaks: where the squared ``finest`` contrast, in units of white noise, far exceeds its quiet level."""
    weights = used.astype(finest.dtype)
    near = blur(jnp.stack([finest * weights, weights]), 2, weights)
    power = jnp.maximum(divide(near[0], near[1]), 0.5)

    def trim(_: int, kept: Array) -> Array:
        """Keep the quiet samples. They dominate a harmonic mean, even if they are few."""
        return used & (power * mean(1 / power, kept) < _ON_PEAK)

    return used & (power > _ON_PEAK * mean(power, lax.fori_loop(0, _TRIMS, trim, used)))


def _colour_between_peaks(noise: Noise, contrast: Float[Array, "levels n"], used: Array) -> Float[Array, " levels"]:
    """Correct the colour of ``noise`` for crowded peaks.

    At each level where most samples are near a peak, the colour is lowered to what the remaining samples show.
    """
    n, dtype = len(used), contrast.dtype
    reach, response = (jnp.asarray(table(n)[:_FINE_LEVELS], dtype) for table in (reaches, white_response))
    squares = jnp.minimum((contrast[:_FINE_LEVELS] / noise.sigma / response[:, None]) ** 2, 1e24)
    before, after = nearest(_on_peaks(squares[0], used) | _on_peaks(squares[1], used), 4 * n)
    distance = jnp.minimum(jnp.arange(n) - before, after - jnp.arange(n))
    clear = used & (distance > 1.5 * reach[:, None])  # the extent of a level's filter
    count = jnp.sum(clear, -1, dtype=dtype)
    measured, independent = 0.5 * jnp.log(jnp.maximum(mean(squares, clear), 1)), count / reach

    def climb(state: tuple[Array, Array], level: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (log, rise), (wanted, values) = state, level
        expected, excess = SLOWING * rise, jnp.maximum(wanted - log, 0)
        shown = jnp.maximum(ramp(excess * jnp.sqrt(2 * values), *_SHOWN) * excess, jnp.minimum(excess, expected))
        rise = expected + ramp(values, *_FEWEST) * (shown - expected)
        return (log + rise, rise), log + rise

    between = lax.scan(climb, (jnp.zeros((), dtype),) * 2, (measured, independent))[1]
    overall = jnp.log(noise.colour[:_FINE_LEVELS])
    crowded = ramp(1 - divide(count, jnp.sum(used, dtype=dtype)), *_CROWDED)
    logs = lax.cummax(overall - crowded * jnp.maximum(overall - between, 0))
    return jnp.exp(jnp.pad(logs, (0, len(contrast) - len(logs)), mode="edge"))


def scale_space(signal: Signal, *, despiked: bool = False) -> ScaleSpace:
    """Build the scale space. Pass ``despiked=True`` if the signal comes from ``without_spikes``."""
    signal = lax.stop_gradient(signal)
    used = signal.valid if despiked else signal.valid & ~find_spikes(signal)
    ends, samples = ends_of(used), sampling(signal, used)
    levels = pyramid(bridge(signal.y, signal.x, used), False, ends=(ends.first, ends.last))
    noise = white_noise(signal, used, samples, jnp.zeros_like(signal.y))
    noise = with_colour(noise, levels.contrast, used & ~samples.repeated, samples.quantum, False)
    noise = noise._replace(colour=_colour_between_peaks(noise, levels.contrast, used & ~samples.repeated))
    tilt = relief(levels, ends.margin.astype(signal.y.dtype))
    return ScaleSpace(used, noise, levels._replace(contrast=ends.held(levels.contrast), tilt=tilt), ends)
