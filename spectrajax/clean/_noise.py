"""Noise as instruments make it: varying along the axis, growing with the signal, correlated and quantised.

The variance of a sample is ``background**2 + gain * |peaks|``, both measured on second differences. How the noise at
coarser scales compares with that, its colour, is measured on the pyramid. Each departure from constant white noise
enters only where the data show it, since each costs precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import ascending, divide, geometric_mean, mean, nearest_known, products, shifted
from spectrajax._core.pyramid import reaches, white_response
from spectrajax._core.signal import Signal

_BLOCK = 64  # samples that measure a variance to 30%; fewer show no structure in the noise
_MOST_BLOCKS = 32
_STRETCHES = 8
_FILTERED = 60.0  # the colour from which noise is taken to be much the same along the axis
_DRIFT = 0.35  # the log of the growth of a random walk's contrast in an octave
_OVERLAP = 1.94  # neighbouring second differences share samples, so this many count as one
_CUT, _CUT_VARIANCE = 2.5, 0.911  # where outliers are cut, in σ, and the variance of a normal variable inside that


class Noise(NamedTuple):
    background: Float[Array, " n"]
    sigma: Float[Array, " n"]  # with shot noise
    colour: Float[Array, " levels"]  # the noise at each level of the pyramid, over that of white noise of size sigma
    doubt: Float[Array, " levels"]  # the relative error of sigma * colour

    def coloured(self, colour: Array) -> "Noise":
        """Heavy filtering leaves so little noise in second differences that where they are large, they are signal."""
        factor = jnp.where(colour[:4][-1] > 1, jnp.maximum(_FILTERED / colour[:4][-1], 1.5), jnp.inf)
        most = factor * jnp.exp(jnp.mean(jnp.log(self.background)))
        return Noise(jnp.minimum(self.background, most), jnp.minimum(self.sigma, most), colour, self.doubt)

    def colour_at(self, fwhm: Array) -> Array:
        """The colour that a fit of a peak of this width in samples feels: that of its own scale and the next two."""
        level = jnp.clip(jnp.log2(fwhm)[..., None] + np.arange(-1, 2), 0, len(self.colour) - 1)
        low = jnp.minimum(level.astype(int), len(self.colour) - 2)
        colour = self.colour[low] + (level - low) * (self.colour[low + 1] - self.colour[low])
        return jnp.sqrt(0.25 * colour[..., 0] ** 2 + 0.35 * colour[..., 1] ** 2 + 0.4 * colour[..., 2] ** 2)

    def at_levels(self, z: Array) -> Float[Array, "levels n"]:
        """The contrast that noise exceeds as rarely as a normal variable exceeds ``z``, allowing for the doubt."""
        response = jnp.asarray(white_response(len(self.sigma)), self.sigma.dtype)
        return (z * jnp.exp((z * self.doubt) ** 2 / 2) * response * self.colour)[:, None] * self.sigma

    def spectrum(self, frequency: np.ndarray) -> Array:
        """The power at each frequency (cycles a sample), over that of white noise of size sigma."""
        centres = -np.log(np.append(0.38, 0.36 / reaches(len(self.sigma))))  # of the second difference and each level
        at = -np.log(np.maximum(frequency, 1e-9))
        shares = np.stack([np.interp(at, centres, unit) for unit in np.eye(len(centres))[1:]], -1)
        return jnp.exp(2 * jnp.sum(jnp.asarray(shares, self.colour.dtype) * jnp.log(self.colour), -1))

    def total(self) -> Float[Array, " n"]:
        """The standard deviation of each sample."""
        edges = np.append(0, np.geomspace(0.5 / len(self.sigma), 0.5, 64))
        power = self.spectrum((edges[1:] + edges[:-1]) / 2)
        return self.sigma * jnp.sqrt(jnp.sum(power * jnp.asarray(2 * np.diff(edges), power.dtype)))


def robust_rms(values: Array, valid: Array, floor: Array, start: Array | None = None) -> Array:
    """The standard deviation of the noise along the last axis, even where half of the values are signal."""
    size = jnp.maximum(jnp.abs(values), 0.1 * floor)
    scale = 1.887 * geometric_mean(size, valid) if start is None else start  # exact for normal noise
    for _ in range(2):
        scale = jnp.sqrt(mean(size**2, valid & (size < _CUT * scale[..., None])) / _CUT_VARIANCE)
    return scale


class Sampling(NamedTuple):
    """What the noise estimates need to know of a signal's samples."""

    before: Array  # the nearest used sample on each side
    after: Array
    inner: Bool[Array, " n"]  # used, and with a used sample on each side
    quantum: Float[Array, ""]  # the step of a quantised signal, or 0
    floor: Float[Array, ""]  # the noise that quantisation and rounding alone make

    def roughness(self, y: Array) -> Array:
        """Second differences, scaled to the standard deviation of white noise."""
        return jnp.where(self.inner, y[self.before] - 2 * y + y[self.after], 0) / np.sqrt(6).item()


def sampling(signal: Signal, used: Array) -> Sampling:
    n, (before, after) = len(used), nearest_known(used)
    before, after = shifted(before, -1, -1), shifted(after, 1, n)
    inner = used & (before >= 0) & (after < n)
    before, after = jnp.where(before < 0, n - 1, before), jnp.where(after < n, after, 0)
    step = jnp.abs(signal.y - signal.y[before])
    quantum = jnp.min(step, where=inner & (step > 8 * signal.resolution), initial=jnp.inf)
    multiple = step / quantum
    small = inner & (multiple > 0.5) & (multiple < 8.5)
    whole = (mean(jnp.abs(multiple - jnp.round(multiple)), small) < 0.1) & (jnp.sum(small) >= 6)
    quantum = jnp.where(whole & (quantum < 0.1), quantum, 0)  # fewer than ten steps are the signal's own
    floor = jnp.maximum(quantum / np.sqrt(12).item(), jnp.maximum(8 * signal.resolution, 1e-10))
    return Sampling(before, after, inner, quantum, floor)


def white_noise(signal: Signal, used: Array, samples: Sampling, curve: Array) -> Noise:
    """The noise of ``signal.y`` about the peaks' ``curve``, taken to be white. Stated noise is taken as it is."""
    ones = jnp.ones(len(reaches(len(used))), curve.dtype)
    if signal.noise is not None:
        return Noise(jnp.full_like(curve, geometric_mean(signal.noise, used)), signal.noise, ones, 0 * ones)
    rough, peaks = samples.roughness(signal.y - curve), jnp.abs(curve)
    # Shot noise on the peaks is no part of the background. At least the lower samples are left to measure it.
    low = jnp.maximum(
        20 * geometric_mean(jnp.abs(rough) + samples.floor, samples.inner),
        2 * geometric_mean(peaks + samples.floor, used),
    )
    background, doubt = _background(
        rough, samples._replace(inner=samples.inner & ((peaks <= low) | (len(used) < _BLOCK)))
    )
    if len(used) < _BLOCK:
        return Noise(background, background, ones, doubt * ones)
    counts = signal.y - curve + signal.frame.y_origin / signal.frame.y_unit
    # On a peak a few samples wide, a slight misfit is rough too.
    sharp = jnp.abs(samples.roughness(curve))
    sharp = 0.07 * jnp.maximum(sharp, jnp.maximum(shifted(sharp, -1), shifted(sharp, 1)))
    gain = _gain(rough**2, background**2, sharp**2, peaks, counts, samples)
    return Noise(background, jnp.sqrt(background**2 + gain * peaks), ones, doubt * ones)


def _background(rough: Array, samples: Sampling) -> tuple[Array, Array]:
    """The noise along the axis, and its relative error."""
    n = len(rough)
    blocks = int(np.clip(n // _BLOCK, 1, _MOST_BLOCKS))
    size = -(-n // blocks)
    values, valid = (jnp.pad(a, (0, blocks * size - n)).reshape(blocks, size) for a in (rough, samples.inner))
    count = jnp.sum(valid, -1, dtype=rough.dtype)
    logs = jnp.log(jnp.maximum(robust_rms(values, valid, samples.floor), samples.floor))
    information = count / (0.5 * _OVERLAP * 1.9)  # of each log; cutting outliers costs a factor of 1.9
    overall = mean(logs, count)
    spare = jnp.sum(count > 0) - 1
    varies = (jnp.sum(information * (logs - overall) ** 2) > spare + 4 * jnp.sqrt(2.0 * spare) + 4) & (spare > 0)

    weighted = jnp.convolve(jnp.pad(count * (logs - overall), 1), jnp.array([1.0, 1, 1]), "valid")
    nearby = overall + divide(weighted, jnp.convolve(jnp.pad(count, 1), jnp.array([1.0, 1, 1]), "valid"))
    excess = logs - nearby  # a block keeps only what its own error cannot explain
    logs = nearby + jnp.sign(excess) * jnp.maximum(jnp.abs(excess) - 2 * lax.rsqrt(information + 1e-6), 0)
    at = np.clip((np.arange(n) + 0.5) / size - 0.5, 0, blocks - 1)
    low, share = at.astype(int), jnp.asarray(at % 1, rough.dtype)
    profile = jnp.exp(logs[low] * (1 - share) + logs[np.minimum(low + 1, blocks - 1)] * share)

    inside = samples.inner & (jnp.abs(rough) < 4 * jnp.exp(overall))
    constant = jnp.maximum(jnp.sqrt(mean(rough**2, inside)), samples.floor)
    doubt = lax.rsqrt(jnp.where(varies, 3 * jnp.max(information), 1.9 * jnp.sum(information)) + 1)
    return jnp.where(varies, profile, constant), jnp.minimum(doubt, 0.2)


def _gain(squares: Array, variance: Array, slack: Array, peaks: Array, counts: Array, samples: Sampling) -> Array:
    """The variance that a unit of peak adds. Each square may be off by its ``slack``."""

    def regress(gain: Array, cut: float = 8.0) -> tuple[Array, Array]:
        total = variance + gain * peaks
        leverage = jnp.where(samples.inner, peaks / (total + slack), 0)
        information = jnp.sum(leverage**2)
        excess = (jnp.minimum(squares, cut * total) - variance) / (total + slack)
        estimate = divide(jnp.sum(leverage * excess), information)
        return jnp.maximum(estimate, 0), jnp.sqrt(2 * _OVERLAP / (information + 1e-30))

    first, error_without = regress(jnp.zeros_like(variance[0]), 100.0)
    gain, error = lax.fori_loop(0, 4, lambda _, state: regress(state[0]), (first, error_without))
    shown = first > 8 * error_without  # high, as a few squares make a long-tailed estimate
    # A few samples on one peak fix the gain poorly. Pure shot noise fixes it well, through the baseline's own noise.
    shot = jnp.maximum(divide(mean(variance, samples.inner), mean(counts, samples.inner)), 0)
    consistent = jnp.abs(shot - gain) < 3 * jnp.maximum(error, regress(shot)[1])
    counted = jnp.abs(shot - samples.quantum) < 0.4 * samples.quantum
    return jnp.where(
        consistent & (((first > 4 * error_without) & (shot < 3 * gain)) | counted), shot, jnp.where(shown, gain, 0)
    )


def _quiet_level(scaled: Float[Array, "levels m"], used: Array, final: bool) -> Float[Array, " levels"]:
    """The size of each row in its quieter stretches. Noise is everywhere, and peaks are not."""
    rank, count = jnp.cumsum(used) - 1, jnp.maximum(jnp.sum(used), 1)
    member = (used & (rank * _STRETCHES // count == jnp.arange(_STRETCHES)[:, None])).astype(scaled.dtype)
    power = divide(products(jnp.minimum(scaled**2, 1e20), member), member.sum(-1))
    start = jnp.sqrt(jnp.maximum(jnp.take_along_axis(power, ascending(power)[:, 2:3], -1)[:, 0], 1))
    if final:  # peaks in every stretch still leave quiet samples between them
        start = jnp.minimum(start, jnp.maximum(robust_rms(scaled, used, jnp.ones(())), 1))
        finest = lax.fori_loop(0, 3, lambda _, size: robust_rms(scaled[:2], used, jnp.ones(()), size), start[:2])
        start = start.at[:2].min(jnp.maximum(finest, 1))
    return robust_rms(scaled, used, jnp.ones(()), start)


def with_colour(
    noise: Noise, contrast: Float[Array, "levels n"], used: Array, most: Array | float = np.inf, final: bool = False
) -> Noise:
    """``noise`` with the colour that the pyramid of a signal or a residual shows.

    Peaks inflate it. ``final`` says that no fit will take them off for a second look, and so presses it harder.
    """
    n, dtype = len(used), contrast.dtype
    stride, response = 2 if n >= 512 else 1, white_response(n)
    scaled = (contrast / noise.sigma)[:, ::stride] / jnp.asarray(response, dtype)[:, None]
    measured = jnp.log(jnp.maximum(_quiet_level(scaled, used[::stride], final), 0.1))
    independent = jnp.sum(used) / jnp.asarray(np.maximum(0.75 * reaches(n), stride), dtype)
    error = jnp.sqrt(0.8 / (independent + 1e-3))
    usable = (independent >= 10) & (jnp.sum(used) >= _BLOCK)
    # Where a signal holds few stretches of a scale, one broad peak would pass for noise of that scale.
    shown = jnp.cumsum(usable & (independent >= 25) & (measured > 3.5 * jnp.hypot(error, noise.doubt))) > 0

    def climb(state: tuple, level: tuple) -> tuple[tuple, tuple]:
        # The contrast of filtered noise grows fastest at the finest scales, and that of drift grows slowly. A late
        # steep rise is peaks. White noise loses `fade` from level to level, which its colour does not.
        (log_colour, growth, doubt), (value, error, usable, fade) = state, level
        rise = jnp.where(usable, jnp.clip(value - 0.5 * error - log_colour, 0, growth + fade), 0)
        doubt = jnp.where(rise > 0, error, doubt)
        return (log_colour + rise, jnp.maximum(rise - fade, _DRIFT), doubt), (log_colour + rise, doubt)

    zero = jnp.zeros((), dtype)
    fades = jnp.asarray(-np.diff(np.log(response), prepend=np.log(response[0])), dtype)
    logs, doubt = lax.scan(climb, (zero, zero + 2, zero), (measured, error, usable & shown[-1], fades))[1]
    shown |= shown[-1] & (logs > 2 * error)
    doubt = jnp.where(shown, jnp.minimum(doubt + noise.doubt, 0.2), noise.doubt)
    return noise._replace(doubt=doubt).coloured(jnp.minimum(jnp.exp(jnp.where(shown, logs, 0)), most))
