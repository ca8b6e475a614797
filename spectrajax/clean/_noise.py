"""Estimate noise that may vary along the axis, grow with the signal, and be correlated, skewed or quantised.

The variance of a sample is ``background**2 + gain * |peaks|**power``. The power is 1 for shot noise, and 2 for noise
that is a share of the signal. Both terms are estimated from fourth differences, to which even crowded peaks contribute
little.

The noise's *colour* is its size at each coarser scale, relative to white noise of that variance. It is estimated from
the quietest parts of each level of the pyramid, because noise is present everywhere and peaks are not.

Modelling a departure from constant white noise makes the estimate less precise. Each departure is therefore blended in
gradually, as it becomes statistically significant.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import (
    binned,
    divide,
    geometric_mean,
    matmul,
    mean,
    nearest,
    ramp,
    shifted,
    unbinned,
)
from spectrajax._core.pyramid import blur, reaches, white_response
from spectrajax._core.signal import Signal

# The range of significance, in standard errors, over which a departure from white noise is blended in.
_SHOWN = (3.0, 5.0)
_PER_COUNT = (0.7, 5.0)  # the plausible range of photons or electrons per detector count
_WINDOW = 64  # samples, over which the size of the noise is taken to be constant
_OVERLAP = 2.63  # neighbouring fourth differences share samples, so this many count as one independent value
# At the original samples of interpolated noise, the finest contrast exceeds its mean size by this fraction.
_AT_KNOTS = 0.6
_SCATTER = 1.3  # the scatter of the windows' variances, relative to white noise, that correlation alone can cause
_TRIMMED = 0.98  # the fraction of a variance that remains when squares are capped at eight times their geometric mean
_MOST_SKEWED = 3.5  # the skewness of Poisson counts of mean 0.08; sparser counts are long runs of zeros
_CUT, _CUT_VARIANCE = 2.5, 0.911  # where outliers are cut, in σ, and the variance of a normal variable inside that
_QUIET, _QUIET_SIZE = 0.08, 0.12  # the fraction of samples that is sure to be free of peaks, and its quantile in σ
_FILTERED = 40.0  # above this colour, fourth differences hold so little noise that large ones must be signal
_FELT = (0.25, 0.35, 0.4)  # the fractions of a fitted peak's variance that come from its own scale and the next two
_BIN = 4  # samples whose squares are pooled, since interpolation leaves some differences at 0
_REGRESSIONS = 5  # passes of the regression of the squares on the peaks, each weighted by the previous gain
_SHARE_SHOWN = 20.0  # the fall of the deviance by which noise that is a share of the signal must beat shot noise
_CLEAR, _MOSTLY_HIDDEN = 6.0, 0.15  # a comb is hidden if under this fraction of the samples stand this many σ clear
_THIRD_MOMENT = 10.0  # the variance of the summed cubes of filtered noise of unit size, per sample
_FEWEST = 64  # with fewer samples than this, the noise is taken to be constant and white
# How far the rise in log colour over an octave may exceed the previous octave's. A running mean's colour rises most in
# the second octave.
_STEEPER = 0.6
_STEEPEST = 0.75  # the largest rise in log colour over an octave, unless the previous rise shows a steeper filter
# In a raw signal, the log colour may rise over an octave by this plus twice its value so far. Filtered noise is
# already coloured at the finest scales, so a sudden rise at a coarser one is more likely due to faint bands.
_ONSET = 0.15
RUN = 16  # so many equal values in a row are not noise: they were repeated, or cut off by a threshold


class Noise(NamedTuple):
    background: Float[Array, " n"]
    sigma: Float[Array, " n"]  # with shot noise
    colour: Float[Array, " levels"]  # the noise at each level of the pyramid, relative to white noise of size sigma
    relative_error: Float[Array, " levels"]  # the relative error of sigma * colour
    skewness: Float[Array, ""]

    @jax.jit
    def colour_at(self, fwhm: Array) -> Array:
        """The effective colour for fitting a peak of this FWHM in samples: a mix of its own scale and the next two."""
        levels = np.arange(len(self.colour), dtype=self.colour.dtype)
        at = jnp.clip(jnp.log2(fwhm)[..., None, None] + np.array([[-1], [0], [1]], levels.dtype), 0, levels[-1])
        colours = jnp.sum(jnp.maximum(1 - jnp.abs(at - levels), 0) * self.colour, -1)  # linear interpolation
        return jnp.sqrt(jnp.sum(np.array(_FELT, levels.dtype) * colours**2, -1))

    def derivative_variance_ratio(self, fwhm: Array) -> Array:
        """The noise variance that affects a peak's parameters, relative to that which affects the peak itself.

        The two differ because the peak's derivatives are half as wide as the peak.
        """
        return (self.colour_at(fwhm / 2) / self.colour_at(fwhm)) ** 2

    @jax.jit
    def quantile(self, z: Array) -> Float[Array, " levels"]:
        """The score at each level that is as rare as ``z`` is for a normal variable.

        It corrects ``z`` for skewness (Cornish–Fisher) and for the uncertainty of the noise (as Student's t does).
        """
        averaged = jnp.asarray(np.maximum(0.8 * reaches(len(self.sigma)), 1.5), self.sigma.dtype)
        return (z + self.skewness * (z**2 - 1) / (6 * jnp.sqrt(averaged))) * jnp.exp((z * self.relative_error) ** 2 / 2)

    def at_levels(self, z: Array) -> Float[Array, "levels n"]:
        """The contrast that noise exceeds as rarely as a normal variable exceeds ``z``."""
        size = jnp.asarray(white_response(len(self.sigma)), self.sigma.dtype) * self.colour
        size = size.at[0].multiply(1 + _AT_KNOTS * ramp(self.colour[0], 1, 2))
        return (self.quantile(z) * size)[:, None] * self.sigma

    def total(self) -> Float[Array, " n"]:
        """The total standard deviation of each sample.

        Each octave of frequency is weighted half as much as the one above it.
        """
        shares = jnp.asarray(0.65 * 0.5 ** np.arange(1, len(self.colour) + 1), self.sigma.dtype)
        return self.sigma * jnp.sqrt(1 + jnp.sum(shares * (self.colour**2 - 1)))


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
    repeated: Bool[Array, " n"]  # in a long run of one value
    quantum: Float[Array, ""]  # the step of a quantised signal, or 0
    floor: Float[Array, ""]  # the noise that quantisation and rounding alone make

    def roughness(self, y: Array) -> Array:
        """Second differences, scaled to the standard deviation of white noise."""
        return jnp.where(self.inner, y[self.before] - 2 * y + y[self.after], 0) / np.sqrt(6).item()

    def fourth(self, y: Array) -> Array:
        """Fourth differences, scaled to the standard deviation of white noise."""
        return self.roughness(self.roughness(y)) * np.sqrt(36 / 70).item()

    @property
    def informative(self) -> Array:
        """The samples whose fourth differences can be used to estimate the noise."""
        fresh = self.inner & ~self.repeated
        return fresh & fresh[self.before] & fresh[self.after]


def sampling(signal: Signal, used: Array) -> Sampling:
    n, (before, after) = len(used), nearest(used)
    before, after = shifted(before, -1, -1), shifted(after, 1, n)
    inner = used & (before >= 0) & (after < n)
    before, after = jnp.where(before < 0, jnp.arange(n), before), jnp.where(after < n, after, jnp.arange(n))
    step = jnp.abs(signal.y - signal.y[before])
    began, ended = nearest((step > 0) | (before == jnp.arange(n)) | (~used & (after == jnp.arange(n))))
    repeated = used & (shifted(ended, 1, n) - began >= RUN)
    quantum = jnp.min(step, where=inner & (step > 8 * signal.resolution), initial=jnp.inf)
    multiple = step / quantum
    small = inner & (multiple > 0.5) & (multiple < 8.5)
    whole = (mean(jnp.abs(multiple - jnp.round(multiple)), small) < 0.1) & (jnp.sum(small) >= 6)
    # A range of fewer than ten steps may be real levels, not quantisation, unless the signal takes such steps often.
    quantum = jnp.where(whole & ((quantum < 0.1) | (jnp.sum(small) >= RUN)), quantum, 0)
    floor = jnp.maximum(quantum / np.sqrt(12).item(), jnp.maximum(8 * signal.resolution, 1e-10))
    return Sampling(before, after, inner, repeated, quantum, floor)


def white_noise(
    signal: Signal,
    used: Array,
    samples: Sampling,
    curve: Array,
    raw: Array | bool = False,
    bands: Callable | None = None,
) -> Noise:
    """The noise of ``signal.y`` about the peaks' ``curve``, assumed white. Noise that the user stated is kept.

    A ``raw`` signal has no curve yet, and ``bands()`` stands in for it. That is too rough for shot noise, but shows
    noise that is a share of the signal, each of whose jags would otherwise look like a peak.
    """
    ones, zero = jnp.ones(len(reaches(len(used))), curve.dtype), jnp.zeros((), curve.dtype)
    if signal.noise is not None:
        return Noise(jnp.full_like(curve, geometric_mean(signal.noise, used)), signal.noise, ones, 0 * ones, zero)
    informative, squares = samples.informative, samples.fourth(signal.y - curve) ** 2
    variance, relative_error = _background(squares, informative, jnp.abs(curve), samples.floor**2)

    def with_signal() -> Array:
        peaks = jnp.abs(curve if bands is None else lax.cond(raw, bands, lambda: curve))
        # On a peak that is a few samples wide, a slight misfit also adds roughness.
        slack = (0.1 * samples.roughness(curve)) ** 2
        slack = jnp.maximum(slack, jnp.maximum(shifted(slack, -1), shifted(slack, 1)))
        counts = signal.y - curve + signal.frame.y_origin / signal.frame.y_unit
        # A few samples on one peak determine the gain poorly. If the noise is pure shot noise, the baseline's variance
        # divided by its level determines it well.
        shot = jnp.maximum(divide(*mean(jnp.stack([variance, counts]), used)), 0) * (np.arange(2) == 0)
        powers = jnp.stack([peaks, peaks**2])
        gains = jax.vmap(functools.partial(_gain, squares, variance, slack, samples.quantum))(
            powers * informative, shot
        )
        totals = variance + gains[:, None] * powers
        deviances = matmul(jnp.log(totals + slack) + jnp.minimum(squares / (totals + slack), 8), informative * ones[0])
        is_share = deviances[0] - deviances[1] > _OVERLAP * _SHARE_SHOWN
        return jnp.where(is_share, totals[1], jnp.where(raw, variance, totals[0]))

    grows = jnp.where(raw, jnp.any(variance != variance[0]), curve.any())
    total = lax.cond(grows & (jnp.sum(used) >= _FEWEST), with_signal, lambda: variance)
    return Noise(jnp.sqrt(variance), jnp.sqrt(total), ones, relative_error * ones, zero)


def _background(squares: Array, informative: Array, peaks: Array, floor: Array) -> tuple[Array, Array]:
    """The background variance along the axis, and the relative error of its square root."""
    weights, power, peaks = binned(informative * jnp.stack([jnp.ones_like(squares), squares, peaks]), _BIN)
    power, peaks = jnp.maximum(divide(power, weights), 0.1 * floor), divide(peaks, weights)
    usual = jnp.where(weights.any(), geometric_mean(power, weights), floor)
    weights /= _BIN * (1 + (peaks / 20) ** 2 / usual)  # shot noise on the peaks is not background
    levels, count = (_WINDOW // _BIN).bit_length() - 2, _BIN * jnp.sum(weights)

    def local(values: Array) -> tuple[Array, Array, Array]:
        overall, sums = (
            _BIN * divide(jnp.sum(values * weights), count),
            blur(jnp.stack([values * weights, weights]), levels, 1),
        )
        return (sums[0] + 0.02 * overall) / (sums[1] + 0.02), sums[1], overall

    rough = local(jnp.log(power / usual))[0]
    profile, density, overall = local(
        jnp.minimum(power / usual, 8 * jnp.exp(rough))
    )  # a narrow peak is an outlier here
    logs = jnp.log(jnp.maximum(divide(profile, overall), 1e-20))
    scatter = mean(logs**2 * density, weights) * _WINDOW / (2 * _OVERLAP)
    varies = ramp((scatter - _SCATTER) * jnp.sqrt(count / _WINDOW / 1.4), *_SHOWN) * (count >= _FEWEST)
    relative_error = jnp.sqrt(_OVERLAP / 2 * (varies / _WINDOW + (1 - varies) / (count + 1)))
    variance = jnp.maximum(usual * overall * jnp.exp(varies * logs) / _TRIMMED, floor)
    return unbinned(variance, _BIN, len(squares)), jnp.minimum(relative_error, 0.12)


def with_gradient(noise: Noise, signal: Signal) -> Noise:
    """Give ``noise.sigma`` the gradient in ``signal.y`` that the background's estimate has. No value changes."""
    samples = sampling(lax.stop_gradient(signal), signal.valid)
    squares = samples.fourth(signal.y) ** 2
    size = jnp.log(_background(squares, samples.informative, jnp.zeros_like(squares), samples.floor**2)[0]) / 2
    return noise._replace(sigma=noise.sigma * jnp.exp(size - lax.stop_gradient(size)))


def _gain(squares: Array, variance: Array, slack: Array, quantum: Array, peaks: Array, shot: Array) -> Array:
    """Estimate the variance that one unit of ``peaks`` adds, which is ``shot`` for pure shot noise.

    ``slack`` is each square's possible error.
    """
    counted = (quantum > _PER_COUNT[0] * shot) & (quantum < _PER_COUNT[1] * shot)  # then shot noise is expected
    zero = jnp.zeros_like(shot)

    def regress(state: tuple) -> tuple:
        """One weighted regression of the squares on the peaks.

        The first pass assumes zero gain, to test whether there is any. Later passes use the previous estimate, and the
        last assumes pure shot noise.
        """
        k, gain, error, z = state
        total = variance + jnp.where(k == _REGRESSIONS, shot, gain) * peaks
        leverage = peaks / (total + slack)
        excess = (jnp.minimum(squares, jnp.where(k == 0, 100, 8) * total) - variance) / (total + slack)
        information, along = matmul(jnp.stack([leverage, excess]), leverage)
        estimate, own = jnp.maximum(divide(along, information), 0), jnp.sqrt(2 * _OVERLAP / (information + 1e-30))
        gain, error = (
            jnp.where(k == _REGRESSIONS, gain, estimate),
            jnp.where(k == _REGRESSIONS, jnp.maximum(error, own), own),
        )
        return (
            k + 1,
            gain,
            error,
            jnp.where(k == 0, estimate / own / 2, z),
        )  # halved, as a few squares make a long-tailed estimate

    def unfinished(state: tuple) -> Array:
        return (state[0] == 0) | ((state[0] <= _REGRESSIONS) & (counted | (2 * state[3] > _SHOWN[0])))

    _, gain, error, z = lax.while_loop(unfinished, regress, (0, zero, zero, zero))
    consistent = 1 - ramp(jnp.abs(shot - gain) / error, 2.5, 3.5)
    consistent *= jnp.where(counted, 1, ramp(2 * z, *_SHOWN) * (1 - ramp(divide(shot, gain), 3, 4)))
    return consistent * shot + (1 - consistent) * ramp(z, *_SHOWN) * gain


def with_colour(
    noise: Noise, contrast: Float[Array, "levels n"], weights: Array, quantum: Array, raw: Array | bool
) -> Noise:
    """Add to ``noise`` the colour and skewness that are estimated from the pyramid of a signal or a residual.

    Crowded peaks can be mistaken for coloured noise. For a ``raw`` signal the estimate is therefore biased low. Too low
    an estimate leads to too many peaks, whose residual then corrects it. Too high an estimate leaves peaks in the
    residual, and is never corrected.
    """
    n, dtype = len(weights), contrast.dtype
    scaled = contrast / noise.sigma / white_response(n).astype(dtype)[:, None]
    weights, squares = weights.astype(dtype), jnp.minimum(scaled**2, 1e24) + 0.01
    count, logs = jnp.sum(weights), jnp.zeros_like(noise.colour)
    independent = count / (0.6 * reaches(n)).astype(dtype)
    error = jnp.sqrt(0.8 / (independent + 1e-3))

    def shown_by(measured: Array) -> Array:
        """How significant each level's colour is, from 0 to 1.

        It is 0 at a scale with few independent values, where one broad peak could be mistaken for noise.
        """
        return (
            ramp(measured / jnp.sqrt(error**2 + noise.relative_error**2), *_SHOWN)
            * ramp(independent, 20, 40)
            * (count >= _FEWEST)
        )

    def trim(_: int, variance: Array) -> Array:
        kept = weights * ramp(-squares / (_CUT**2 * variance[:, None]), -1.3, -0.7)
        return jnp.maximum(divide(jnp.sum(squares * kept, -1), jnp.sum(kept, -1)) / (_CUT_VARIANCE - 0.01), 0.5)

    def coloured(measured: Array) -> tuple[Array, Array]:
        shown, usable = lax.cummax(shown_by(measured)), ramp(independent, 10, 20)
        shown = jnp.append(shown[1:], shown[-1])
        power = divide(*blur(jnp.stack([squares[0] * weights, weights]), 2, weights > 0))

        def bisect(k: Array, log: Array) -> Array:
            below = jnp.sum(ramp(-power / jnp.exp(2 * log), -1.5 * _QUIET_SIZE, -0.5 * _QUIET_SIZE) * weights) / count
            return log + jnp.clip(20 * (_QUIET - below), -1, 1) * 0.7**k

        def climb(state: tuple[Array, Array], wanted: Array) -> tuple[tuple[Array, Array], Array]:
            log, most = state
            rise = jnp.clip(wanted - log, 0, most)
            of_raw = jnp.minimum(_ONSET + 2 * (log + rise), _STEEPEST)
            return (log + rise, jnp.where(raw, of_raw, jnp.maximum(rise + _STEEPER, _STEEPEST))), log + rise

        # Filtered noise is symmetric. A comb of lines leaves no quiet part to measure, but is skewed.
        finest = scaled[0] * jnp.exp(-measured[0])
        lopsided = jnp.abs(mean(finest**3 * (jnp.abs(finest) < 3), weights)) * jnp.sqrt(count / _THIRD_MOMENT)
        measured = measured.at[0].min(lax.fori_loop(0, 6 * raw, bisect, measured[0]))
        hidden = mean((squares[0] > _CLEAR**2 * jnp.exp(2 * measured[0])).astype(dtype), weights) < _MOSTLY_HIDDEN
        shown *= 1 - raw * hidden * ramp(lopsided, *_SHOWN) * ramp(measured[0], 0.2, 0.5)
        logs = lax.scan(climb, (0 * count, 0 * count + 10), shown * usable * measured)[1]
        return logs, jnp.hypot(noise.relative_error * (1 - shown), lax.cummax(shown * usable * error))

    def trimmed() -> Array:
        start = 3.56 * jnp.exp(divide(matmul(jnp.log(squares), weights), count))  # exact for normal noise
        return 0.5 * jnp.log(lax.fori_loop(0, 4, trim, start))

    # Trimming can only lower an estimate, so it is needed only if the untrimmed one shows colour.
    measured = 0.5 * jnp.log(divide(matmul(squares, weights), count) + 1e-30)
    measured = lax.cond(shown_by(measured).any(), trimmed, lambda: measured)
    logs, relative_error = lax.cond(
        shown_by(measured).any(), coloured, lambda _: (logs, noise.relative_error), measured
    )

    typical, power, third = divide(
        matmul(
            jnp.stack(
                [jnp.log(noise.background), noise.background**2, jnp.clip(scaled[0] * jnp.exp(-logs[0]), -4, 4) ** 3]
            ),
            weights,
        ),
        count,
    )
    most = jnp.where(logs[:4][-1] > 0, jnp.maximum(_FILTERED * jnp.exp(-logs[:4][-1]), 1.5) * jnp.exp(typical), jnp.inf)
    counted = quantum / (jnp.sqrt(power) * jnp.exp(logs[1]))  # the skewness of Poisson counts
    # The finest contrast keeps 0.3 of the samples' skewness. Skewness in a smooth signal comes from peaks, not noise.
    skewness = ramp(third * jnp.sqrt(count / 4), *_SHOWN) * third / 0.3 * (1 - ramp(logs[0], 0.2, 0.5))
    skewness = jnp.minimum(jnp.fmax(skewness, jnp.where(power > 0, counted, 0)), _MOST_SKEWED)
    return Noise(
        jnp.minimum(noise.background, most),
        jnp.minimum(noise.sigma, most),
        jnp.exp(logs),
        jnp.minimum(relative_error, 0.2),
        skewness,
    )
