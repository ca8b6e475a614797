"""How much to trust each sample, given the noise and the peaks found so far."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import bend_weights, divide, geometric_mean, moving, shifted
from spectrajax._core.pyramid import blur, pyramid, reaches
from spectrajax._core.signal import Signal
from spectrajax._engine.loss import POISSON, Terms
from spectrajax._engine.model import Data
from spectrajax._engine.screening import Screened
from spectrajax._engine.visible import Candidates
from spectrajax.clean._noise import RUN, Noise, white_noise, with_colour

# No measured band has exactly the shape of a formula. If the residual shows such misfit, this fraction of the peaks'
# envelope counts as noise. Otherwise, at high signal-to-noise, the baseline and extra peaks would fit the difference.
MISFIT = 0.0125
MISFIT_SHOWN = 4.0  # misfit is significant if the residual exceeds the noise by this many standard errors
SETTLED_IMPERFECT = 0.03  # a fall of χ² that ends the rounds; with misfit, the errors are far smaller than χ² implies
MISFITS_PER_FWHM = 6.0  # independent values of the misfit across a peak: more samples do not average it away
# The envelope is flat out to _WINGS FWHM, where a formula is least accurate, and then falls like a Lorentzian. Within
# _CORE FWHM it is lower by the fraction _TRUSTED, since the core should determine the peak's shape. It is flat there
# too, because weights that followed the top would let the peak overshoot.
_WINGS, _CORE, _TRUSTED = 1.0, 0.75, 0.65
WORST_MISFIT = 0.1  # the misfit that a missed shoulder leaves, which must not be taken for correlated noise
UNFITTED = 2.0  # the misfit allowed for a peak that is masked instead of fitted
_NEGLIGIBLE = 2e-4  # the misfit that rounding and incomplete convergence leave in a noiseless signal
BIN = 4  # samples per bin, in calculations that only choose the baseline's stiffness
_NARROW, _VALLEYS = (
    2,
    64,
)  # in samples to each side: a feature that is too narrow to be a band, and the search for valleys
_STRIDE = 8  # of that search


class Envelope(NamedTuple):
    """The size and width of the peaks near each sample."""

    variance: Float[Array, " n"]  # the variance that a misfit of 1 would add
    widest: Float[Array, " n"]  # the greatest FWHM of the visible peaks and bands nearby
    typical: Float[Array, ""]  # the typical FWHM


class Hyperparameters(NamedTuple):
    noise: Noise
    flexibility: Float[Array, " bins"]  # of the baseline, as a fraction of the most that the peaks' widths allow
    corners: Float[Array, " n"]  # the extra variance of its bends at corners and dips
    jumps: Float[Array, " n"]  # its steps, after each sample
    trend: Float[Array, " n"]  # its prior mean
    rounded: Bool[Array, ""]  # whether the stiffness is rounded, so that a small change of the signal leaves it alone

    @property
    def known(self) -> Float[Array, " n"]:
        """The steps and the trend, which could hide a maximum or make one."""
        return jnp.cumsum(self.jumps) - self.jumps + self.trend


def first_guess(like: Array) -> tuple[Hyperparameters, Envelope]:
    zeros = jnp.zeros_like(like)
    levels = zeros[: len(reaches(len(zeros)))]
    noise = Noise(zeros + 1, zeros + 1, levels + 1, levels, zeros[0])
    return Hyperparameters(noise, zeros[::BIN] + 1, zeros, zeros, zeros, jnp.asarray(False)), Envelope(
        zeros, zeros, zeros[0] + 2
    )


def envelope(screened: Screened, peaks: Candidates) -> Envelope:
    """The envelope of the peaks as first seen. If it followed the fit, a peak could lower its weights by growing."""
    x, slots = screened.signal.x, jnp.arange(len(peaks.present))

    def add(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        distance, fwhm = jnp.abs(x - peaks.position[k]), peaks.fwhm[k]
        height = peaks.present[k] * jnp.minimum(jnp.abs(peaks.height[k]), 1)
        core, wings = (jnp.maximum(distance / (reach * fwhm), 1) ** -2 for reach in (_CORE, _WINGS))
        around = height * (wings - _TRUSTED * core)
        variance = state[0] + around**2 * jnp.maximum(fwhm / MISFITS_PER_FWHM, 1)
        return variance, jnp.maximum(state[1], (prominence[k] > 0) * jnp.minimum(fwhm, 2 * fwhm - distance / 1.5))

    # A band with no maximum sets the typical width only if there is no maximum at all.
    prominence, zeros = (peaks.prominence + 1e-12 * peaks.is_band) * peaks.present, jnp.zeros_like(x)
    variance, widest = lax.fori_loop(0, jnp.max(peaks.present * (slots + 1)), add, (zeros, zeros))
    typical = jnp.where(prominence.any(), geometric_mean(peaks.fwhm, jnp.sqrt(prominence)), screened.span / 100)
    return Envelope(variance, widest, jnp.maximum(typical, 2))


def _bands(screened: Screened) -> Array:
    """A stand-in for the peaks' curve before any is known: the signal's height above its valleys, less narrow lines."""
    upright = screened.sign * screened.raw
    level = functools.reduce(jnp.minimum, (shifted(upright, k) for k in range(-_NARROW, _NARROW + 1)))
    known, size = jnp.where(screened.inside, level, jnp.inf), 2 * _VALLEYS // _STRIDE + 1
    valleys = lax.reduce_window(known, jnp.inf, lax.min, (size,), (1,), "SAME", None, (_STRIDE,))
    return jnp.where(screened.inside, level - valleys, 0)


def measure_noise(
    screened: Screened,
    before: Noise,
    peaks: Envelope,
    curve: Array,
    residual: Array,
    raw: Array | bool,
    crowded: Array | bool = False,
) -> Noise:
    """The noise in a residual or in the ``raw`` signal. A ``crowded`` residual has peaks that found no slot."""
    signal, samples = screened.signal, screened.samples
    noise = white_noise(signal, screened.used, samples, curve, raw, functools.partial(_bands, screened))
    levels, counted = pyramid(residual, False, ends=screened.outermost), screened.used & ~samples.repeated
    if signal.noise is None:
        variance = (before.colour_at(peaks.typical) * noise.sigma) ** 2
        share = counted * variance / (variance + WORST_MISFIT**2 * peaks.variance)
        share = divide(share, jnp.max(share))  # however tall the peaks, the samples furthest from them count in full
        noise = with_colour(noise, levels.contrast, share, samples.quantum, raw | crowded)
    return noise


def shown_misfit(screened: Screened, noise: Noise, peaks: Envelope, residual: Array) -> Array:
    """A score test for the misfit's variance, on the residual averaged over a quarter of a peak."""
    counted = screened.used & ~screened.samples.repeated
    level = jnp.clip(jnp.log2(peaks.typical).astype(int) - 2, 0, len(noise.colour) - 2)
    averaged = jnp.where(level > 0, 2.0 ** (level + 1), 1).astype(residual.dtype)
    smooth = blur(residual, level, screened.inside)
    variance = (noise.colour[level + 1] * noise.sigma) ** 2 / averaged + _NEGLIGIBLE**2 * peaks.variance
    odds = MISFIT**2 * peaks.variance / jnp.maximum(peaks.typical / MISFITS_PER_FWHM, 1) / variance
    leverage = counted * odds / (4 + odds) / (4 + odds)
    leverage = divide(leverage, jnp.sum(leverage))
    chance = jnp.sqrt(2 * averaged * jnp.sum(leverage**2) + (2 * noise.relative_error[level]) ** 2)
    return divide(jnp.sum(leverage * (jnp.minimum(smooth**2 / variance, 1e12) - 1)), chance)


def noise_variance(screened: Screened, noise: Noise, peaks: Envelope, curve: Array) -> Array:
    """The variance of white noise that would disturb a typical peak as much as the real noise does."""
    variance = (noise.colour_at(peaks.typical) * noise.sigma) ** 2
    # A repeated value is not an independent measurement, and a detector's threshold may have hidden the peaks there.
    stale = screened.samples.repeated & (screened.samples.quantum < noise.sigma) & (screened.signal.noise is None)
    return jnp.where(stale, RUN * (variance + curve**2), variance)


def with_gradient(data: Data, signal: Signal, lam: Array | None, terms: Terms | None) -> Data:
    """Return ``data`` with its derivative in the signal, the axis, the loss, and any stated noise and ``lam``."""
    weights, compliance, level = data.weights, data.compliance * moving(bend_weights(signal.x)), jnp.ones(())
    if signal.noise is not None:
        weights /= 1 + weights * (signal.noise**2 - lax.stop_gradient(signal.noise**2))
        level = moving(geometric_mean(signal.noise, data.weights > 0)) ** 2
    compliance *= level if lam is None else level / moving(lam)
    if terms is None or data.terms is None:
        return Data(signal.x, signal.y, weights, compliance)
    terms = dataclasses.replace(terms, scale=data.terms.scale * moving(terms.scale))
    factor = 1 if terms.loss.kind == POISSON else moving(terms.typical_variance()) / level
    terms = dataclasses.replace(terms, power=data.terms.power * factor, strength=data.terms.strength * factor)
    return Data(signal.x, data.y, data.weights, compliance, terms)
