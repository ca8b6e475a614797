"""How much to trust each sample, and how stiff to make the baseline, given the peaks found so far."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import (
    bend_weights,
    binned,
    divide,
    geometric_mean,
    mean,
    moving,
    ramp,
    shifted,
    unbinned,
)
from spectrajax._core.pyramid import blur, pyramid, reaches
from spectrajax._core.signal import Signal
from spectrajax._core.smoother import smoother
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
_LEAST_LENGTH = 1.5  # the baseline's shortest bending length, in FWHM; any softer, it would climb into the peaks
_LEAST_FLEXIBILITY = 8.0**-4  # at eight times that length, the baseline is straight on the scale of a peak
_WINDOW = 12.0  # the baseline's flexibility is taken to be constant over this many typical FWHM
BIN = 4  # samples per bin, in calculations that only choose the baseline's stiffness
_RUNG, _STRETCH = 4.0, 64  # exact shapes round the stiffness to powers of the first, over stretches of the second
_FLEXIBILITY_STEPS = 3  # MacKay's steps per update; each can change the bending length by half an octave
_PRIOR_BENDS = 2.0  # the weight, in bends, that the whole signal's flexibility has as a prior in each window
_BENDS_SHOWN = (2.0, 4.0)  # as the χ² of all its bends goes over this range, the baseline stops being straight


class Envelope(NamedTuple):
    """The size and width of the peaks near each sample."""

    variance: Float[Array, " n"]  # the variance that a misfit of 1 would add
    widest: Float[Array, " n"]  # the greatest FWHM of the visible peaks nearby
    typical: Float[Array, ""]  # the typical FWHM


class Hyperparameters(NamedTuple):
    noise: Noise
    flexibility: Float[Array, " bins"]  # of the baseline, as a fraction of the most that the peaks' widths allow
    corners: Float[Array, " n"]  # the extra variance of its bends at corners and dips
    jumps: Float[Array, " n"]  # its steps, after each sample
    rounded: Bool[Array, ""]  # whether the stiffness is rounded, so that a small change of the signal leaves it alone


def first_guess(like: Array) -> tuple[Hyperparameters, Envelope]:
    zeros = jnp.zeros_like(like)
    levels = zeros[: len(reaches(len(zeros)))]
    noise = Noise(zeros + 1, zeros + 1, levels + 1, levels, zeros[0])
    return Hyperparameters(noise, zeros[::BIN] + 1, zeros, zeros, jnp.asarray(False)), Envelope(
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

    prominence, zeros = peaks.prominence * peaks.present, jnp.zeros_like(x)
    variance, widest = lax.fori_loop(0, jnp.max(peaks.present * (slots + 1)), add, (zeros, zeros))
    typical = jnp.where(prominence.any(), geometric_mean(peaks.fwhm, jnp.sqrt(prominence)), screened.span / 100)
    return Envelope(variance, widest, jnp.maximum(typical, 2))


def measure_noise(
    screened: Screened, before: Noise, peaks: Envelope, curve: Array, residual: Array, raw: Array | bool
) -> Noise:
    """The noise in a residual or in the ``raw`` signal."""
    signal, samples = screened.signal, screened.samples
    noise = white_noise(signal, screened.used, samples, curve)
    levels, counted = pyramid(residual, False, ends=screened.outermost), screened.used & ~samples.repeated
    if signal.noise is None:
        variance = (before.colour_at(peaks.typical) * noise.sigma) ** 2
        share = counted * variance / (variance + WORST_MISFIT**2 * peaks.variance)
        share = divide(share, jnp.max(share))  # however tall the peaks, the samples furthest from them count in full
        noise = with_colour(noise, levels.contrast, share, samples.quantum, raw)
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


def raw_noise(screened: Screened) -> Noise:
    """Estimate the noise before any peak is known."""
    now, nothing = first_guess(screened.raw)
    return measure_noise(screened, now.noise, nothing, nothing.variance, screened.raw, True)


def noise_variance(screened: Screened, noise: Noise, peaks: Envelope, curve: Array) -> Array:
    """The variance of white noise that would disturb a typical peak as much as the real noise does."""
    variance = (noise.colour_at(peaks.typical) * noise.sigma) ** 2
    # A repeated value is not an independent measurement, and a detector's threshold may have hidden the peaks there.
    stale = screened.samples.repeated & (screened.samples.quantum < noise.sigma) & (screened.signal.noise is None)
    return jnp.where(stale, RUN * (variance + curve**2), variance)


def _softest(screened: Screened, noise: Noise, peaks: Envelope) -> tuple[Array, Array]:
    """The greatest variance of the baseline's bends, as a numerator and a denominator, a width to the fourth power.

    Shot noise under the peaks does not raise it.
    """
    quiet = jnp.minimum(noise.background, geometric_mean(noise.background, screened.used))
    scale = screened.cells * (noise.colour_at(peaks.typical) * quiet) ** 2 / _LEAST_LENGTH**4
    return scale, jnp.maximum(peaks.typical, peaks.widest) ** 4


def _on_ladder(screened: Screened, flexibility: Array, fourth: Array, typical: Array) -> Array:
    """Round ``flexibility / fourth`` to a power of ``_RUNG`` in each stretch, so that small changes leave it alone.

    A stretch keeps the value of the whole signal unless it differs from that by a full power.
    """
    (first, last), n = screened.outermost, len(fourth)
    at = jnp.minimum(first + _STRETCH // 2 + np.arange(0, n, _STRETCH), last)
    rungs, widths, usual_width = (jnp.log(value) / math.log(_RUNG) for value in (flexibility, fourth[at], typical**4))
    usual = mean(rungs, screened.inside[::BIN])
    rungs = jnp.round(usual - usual_width) + jnp.trunc(rungs[at // BIN] - usual) - jnp.trunc(widths - usual_width)
    return (_RUNG**rungs)[jnp.maximum(np.arange(n) - first, 0) // _STRETCH]


def stiffness(screened: Screened, now: Hyperparameters, peaks: Envelope) -> Array:
    """The ``lam`` of the baseline away from broad peaks, corners and steps."""
    return (_LEAST_LENGTH * peaks.typical) ** 4 / geometric_mean(now.flexibility, screened.inside[::BIN])


def _breaks(screened: Screened, now: Hyperparameters, peaks: Envelope) -> tuple[Array, Array]:
    """What corners and steps add to the variance of the bends."""
    sharpest = screened.cells * now.noise.background**2 / (peaks.widest + 1) ** 4
    # Ignore a step smaller than the misfit.
    jumps = jnp.where(now.jumps**2 > MISFIT**2 * peaks.variance, now.jumps**2, 0)
    return jnp.minimum(now.corners, sharpest), 100 * (jumps + shifted(jumps, -1, 0))  # a step is two almost free bends


def weigh(screened: Screened, now: Hyperparameters, peaks: Envelope, variance: Array, lam: Array | None) -> Data:
    """The data to fit, with this ``variance`` at each sample. A stated ``lam`` replaces the chosen stiffness."""
    if lam is None:
        scale, fourth = _softest(screened, now.noise, peaks)
        chosen = lax.cond(
            now.rounded,
            lambda: _on_ladder(screened, now.flexibility, fourth, peaks.typical),
            lambda: unbinned(now.flexibility, BIN, len(fourth)) / fourth,
        )
        compliance = scale * chosen + sum(_breaks(screened, now, peaks))
    else:
        compliance = screened.cells * (now.noise.colour_at(peaks.typical) * now.noise.background) ** 2 / lam
    return Data(screened.signal.x, screened.signal.y, jnp.where(screened.used, 1 / variance, 0), compliance)


def in_bins(data: Data) -> Data:
    """Merge each bin into one sample at its weighted centre."""
    x, weights = data.x, data.weights
    total, along, y, compliance = binned(
        jnp.stack([weights, weights * (x - unbinned(x[::BIN], BIN, len(x))), weights * data.y, data.compliance]), BIN
    )
    return Data(x[::BIN] + divide(along, total), divide(y, total), total, compliance)


def likelier_flexibility(
    screened: Screened, now: Hyperparameters, peaks: Envelope, variance: Array, rest: Array
) -> Array:
    """Update the local flexibility by MacKay's fixed point, to raise the marginal likelihood of ``rest``."""
    softest, inside = jnp.divide(*_softest(screened, now.noise, peaks)), screened.inside[::BIN].astype(rest.dtype)
    bins = in_bins(Data(screened.signal.x, rest, jnp.where(screened.used, 1 / variance, 0), softest))
    corners, steps = binned(jnp.stack(_breaks(screened, now, peaks)), BIN)
    breaks = corners + steps + shifted(steps, -1, 0) + shifted(steps, 1, 0)  # a bin may straddle its step
    levels = jnp.log2(_WINDOW * peaks.typical / BIN).astype(int) - 1

    def step(_: int, flexibility: Array) -> Array:
        data = bins._replace(compliance=flexibility * bins.compliance + breaks)
        bends = smoother(data.x, data.weights, data.compliance).split(data.y)[1]
        own = inside * flexibility * bins.compliance / data.compliance
        seen, expected = blur(own * jnp.stack([flexibility * bends**2, data.freedom]), levels, inside)
        least, whole, shown = jnp.sum(jnp.stack([jnp.minimum(seen, expected), expected, own * bends**2]), -1)
        overall, prior = divide(least, whole) * ramp(shown, *_BENDS_SHOWN), _PRIOR_BENDS / 2.0 ** (levels + 1)
        return jnp.clip((seen + prior * overall) / (expected + prior), _LEAST_FLEXIBILITY, 1).astype(rest.dtype)

    return lax.fori_loop(0, _FLEXIBILITY_STEPS, step, now.flexibility)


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
