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

# No measured band has exactly the shape of a formula. Where the residual shows that, this share of the peaks' envelope
# counts as noise, or at high signal-to-noise the baseline and further peaks would chase the difference.
MISFIT = 0.0125
MISFIT_SHOWN = 4.0  # standard errors of the residual's excess over the noise
SETTLED_IMPERFECT = 0.03  # a fall of χ² too small to go on for. With misfit, the errors are far smaller than χ² says
MISFITS_PER_FWHM = 6.0  # independent values of the misfit across a peak: more samples do not average it away
# The envelope is flat out to where a formula's wings are least right, and then falls as a Lorentzian's do. It is lower
# over the core, from which a peak's form is to come, and flat there too: weights that followed a top let it overshoot.
_WINGS, _CORE, _TRUSTED = 1.0, 0.75, 0.65
WORST_MISFIT = 0.1  # that of an unlisted shoulder, which must not pass for correlated noise
UNFITTED = 2.0  # the misfit of a peak that is only masked
_NEGLIGIBLE = 2e-4  # a misfit that rounding and an unfinished fit leave where there is no noise
_LEAST_LENGTH = 1.5  # FWHM, over which the softest baseline bends. Any softer, it would climb into the peaks
_LEAST_FLEXIBILITY = 8.0**-4  # at eight times that length it is straight, as far as a peak can tell
_WINDOW = 12.0  # typical FWHM, over which the baseline's flexibility is taken to be constant
BIN = 4  # samples that count as one where only the baseline's stiffness is at stake
_RUNG, _STRETCH = 4.0, 64  # exact shapes choose a stiffness from powers of this factor, for so many samples at a time
_FLEXIBILITY_STEPS = 3  # at a time: each can change the length of bending by half an octave
_PRIOR_BENDS = 2.0  # what the flexibility of the whole signal counts for in each window
_BENDS_SHOWN = (2.0, 4.0)  # the χ² of all its bends, between which a baseline ceases to be straight


class Envelope(NamedTuple):
    """The peaks, as each sample sees them."""

    variance: Float[Array, " n"]  # that a misfit of 1 would add
    widest: Float[Array, " n"]  # the greatest FWHM of the visible peaks nearby
    typical: Float[Array, ""]  # FWHM


class Hyperparameters(NamedTuple):
    noise: Noise
    flexibility: Float[Array, " bins"]  # of the baseline, as a share of the most that the peaks' widths allow
    corners: Float[Array, " n"]  # the further variance of its bends at corners and dips
    jumps: Float[Array, " n"]  # its steps, after each sample
    rounded: Bool[Array, ""]  # whether the stiffness keeps to a ladder, on which a small change of the signal leaves it


def first_guess(like: Array) -> tuple[Hyperparameters, Envelope]:
    zeros = jnp.zeros_like(like)
    levels = zeros[: len(reaches(len(zeros)))]
    noise = Noise(zeros + 1, zeros + 1, levels + 1, levels, zeros[0])
    return Hyperparameters(noise, zeros[::BIN] + 1, zeros, zeros, jnp.asarray(False)), Envelope(
        zeros, zeros, zeros[0] + 2
    )


def envelope(screened: Screened, peaks: Candidates) -> Envelope:
    """Of the peaks as they were first seen. One that followed the fit would let a growing peak excuse itself."""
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
    chance = jnp.sqrt(2 * averaged * jnp.sum(leverage**2) + (2 * noise.doubt[level]) ** 2)
    return divide(jnp.sum(leverage * (jnp.minimum(smooth**2 / variance, 1e12) - 1)), chance)


def raw_noise(screened: Screened) -> Noise:
    """Before any peak is known."""
    now, nothing = first_guess(screened.raw)
    return measure_noise(screened, now.noise, nothing, nothing.variance, screened.raw, True)


def noise_variance(screened: Screened, noise: Noise, peaks: Envelope, curve: Array) -> Array:
    """Of white noise that would disturb a typical peak as much as the real noise does."""
    variance = (noise.colour_at(peaks.typical) * noise.sigma) ** 2
    # A repeated value is no fresh measurement, and a threshold may have hidden all that the peaks have there.
    stale = screened.samples.repeated & (screened.samples.quantum < noise.sigma) & (screened.signal.noise is None)
    return jnp.where(stale, RUN * (variance + curve**2), variance)


def _softest(screened: Screened, noise: Noise, peaks: Envelope) -> tuple[Array, Array]:
    """The greatest variance of the baseline's bends is the first result over the second, a width to the fourth power.

    Shot noise under the peaks does not raise it.
    """
    quiet = jnp.minimum(noise.background, geometric_mean(noise.background, screened.used))
    scale = screened.cells * (noise.colour_at(peaks.typical) * quiet) ** 2 / _LEAST_LENGTH**4
    return scale, jnp.maximum(peaks.typical, peaks.widest) ** 4


def _on_ladder(screened: Screened, flexibility: Array, fourth: Array, typical: Array) -> Array:
    """Their ratio, in whole rungs over whole stretches. A small change of the signal then leaves it as it is.

    A stretch leaves the rung of the whole signal only if it differs by a whole one.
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
    jumps = jnp.where(now.jumps**2 > MISFIT**2 * peaks.variance, now.jumps**2, 0)  # a misfit hides a smaller one
    return jnp.minimum(now.corners, sharpest), 100 * (jumps + shifted(jumps, -1, 0))  # two bends, all but free


def weigh(screened: Screened, now: Hyperparameters, peaks: Envelope, variance: Array, lam: Array | None) -> Data:
    """The data to fit, with this ``variance`` of each sample. A stated ``lam`` takes the place of the choice."""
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
    """Each bin as one sample at its centre of weight."""
    x, weights = data.x, data.weights
    total, along, y, compliance = binned(
        jnp.stack([weights, weights * (x - unbinned(x[::BIN], BIN, len(x))), weights * data.y, data.compliance]), BIN
    )
    return Data(x[::BIN] + divide(along, total), divide(y, total), total, compliance)


def likelier_flexibility(
    screened: Screened, now: Hyperparameters, peaks: Envelope, variance: Array, rest: Array
) -> Array:
    """MacKay's steps towards the flexibility that makes ``rest`` likeliest as baseline plus noise, along the axis."""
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


def following(data: Data, signal: Signal, lam: Array | None, terms: Terms | None) -> Data:
    """``data`` as it was fitted, with its derivative in the signal, the axis, the loss, and a stated noise and lam."""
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
