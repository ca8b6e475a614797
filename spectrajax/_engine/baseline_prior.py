"""The prior of a smooth baseline: the variance of its bends along the axis, and their mean."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spectrajax._core.numerics import (
    binned,
    divide,
    geometric_mean,
    mean,
    quotient,
    ramp,
    running_integral,
    shifted,
    unbinned,
)
from spectrajax._core.pyramid import blur
from spectrajax._core.smoother import smoother
from spectrajax._engine.model import Data
from spectrajax._engine.screening import Screened
from spectrajax._engine.weights import BIN, MISFIT, Envelope, Hyperparameters
from spectrajax._runtime.batching import when
from spectrajax.clean._noise import Noise

_LEAST_LENGTH = 1.5  # the baseline's shortest bending length, in FWHM; any softer, it would climb into the peaks
_LEAST_FLEXIBILITY = 8.0**-4  # at eight times that length, the baseline is straight on the scale of a peak
_WINDOW = 12.0  # the baseline's flexibility is taken to be constant over this many typical FWHM
_RUNG, _STRETCH = 4.0, 64  # exact shapes round the stiffness to powers of the first, over stretches of the second
_FLEXIBILITY_STEPS = 3  # MacKay's steps per update; each can change the bending length by half an octave
_PRIOR_BENDS = 2.0  # the weight, in bends, that the whole signal's flexibility has as a prior in each window
_BENDS_SHOWN = (2.0, 4.0)  # as the χ² of all its bends goes over this range, the baseline stops being straight
_SUSTAINED = 9.0  # the χ² of a window's mean bend, above which that curvature goes into the trend
_ABOUT_TREND = 2.0  # the variance of the bends about the trend's, relative to its square; a window blurs the curvature
_MOST_ABOUT_TREND = 30.0  # as a flexibility, which more than halves the bending length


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
    usual, own = mean(rungs, screened.inside[::BIN]), rungs[quotient(at, BIN)]
    rungs = jnp.round(usual - usual_width) + jnp.trunc(own - usual) - jnp.trunc(widths - usual_width)
    return (_RUNG**rungs)[quotient(jnp.maximum(np.arange(n) - first, 0), _STRETCH)]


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
    return Data(screened.signal.x, screened.signal.y - now.trend, jnp.where(screened.used, 1 / variance, 0), compliance)


def in_bins(data: Data) -> Data:
    """Merge each bin into one sample at its weighted centre."""
    x, weights = data.x, data.weights
    total, along, y, compliance = binned(
        jnp.stack([weights, weights * (x - unbinned(x[::BIN], BIN, len(x))), weights * data.y, data.compliance]), BIN
    )
    return Data(x[::BIN] + divide(along, total), divide(y, total), total, compliance)


def likelier(
    screened: Screened, now: Hyperparameters, peaks: Envelope, variance: Array, rest: Array
) -> Hyperparameters:
    """Choose the flexibility and the trend under which ``rest`` is likelier.

    The flexibility follows MacKay's fixed point. At its limit, bends of zero mean cannot keep up the curvature of a
    tall hump, and the peaks would widen to help. So a significant local mean of the bends becomes their prior mean.
    """
    x, softest = screened.signal.x, jnp.divide(*_softest(screened, now.noise, peaks))
    bins = in_bins(Data(x, rest, jnp.where(screened.used, 1 / variance, 0), softest))
    corners, steps = binned(jnp.stack(_breaks(screened, now, peaks)), BIN)
    breaks = corners + steps + shifted(steps, -1, 0) + shifted(steps, 1, 0)  # a bin may straddle its step
    levels, inside = jnp.log2(_WINDOW * peaks.typical / BIN).astype(int) - 1, screened.inside[::BIN].astype(x.dtype)
    unit, window = jnp.max(bins.compliance * inside), 2.0 ** (levels + 1)

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        flexibility = state[0]
        data = bins._replace(compliance=flexibility * bins.compliance + breaks)
        bends = smoother(data.x, data.weights, data.compliance).split(data.y)[1]
        own, firm = inside * flexibility * bins.compliance / data.compliance, inside * jnp.sqrt(unit / data.compliance)
        rows = [own * flexibility * bends**2, own * data.freedom, firm * bends, firm**2]
        seen, expected, pull, firmness = blur(jnp.stack(rows), levels, inside)
        least, whole, shown = jnp.sum(jnp.stack([jnp.minimum(seen, expected), expected, own * bends**2]), -1)
        overall, prior = divide(least, whole) * ramp(shown, *_BENDS_SHOWN), _PRIOR_BENDS / window
        flexibility = jnp.clip((seen + prior * overall) / (expected + prior), _LEAST_FLEXIBILITY, 1)
        curvature = divide(pull, firmness) * jnp.maximum(1 - divide(_SUSTAINED * firmness, window * pull**2), 0)
        return flexibility.astype(x.dtype), (curvature * jnp.sqrt(unit)).astype(x.dtype)

    flexibility, curvature = lax.fori_loop(0, _FLEXIBILITY_STEPS, step, (now.flexibility, 0 * inside))

    def with_trend(now: Hyperparameters) -> Hyperparameters:
        trend = running_integral(jnp.cumsum(unbinned(curvature, BIN, len(x)) / BIN), x)
        trend -= trend[screened.outermost[1]] * (x - screened.ends[0]) / screened.span
        more = _ABOUT_TREND * divide(curvature**2, BIN * bins.compliance)
        return now._replace(
            flexibility=flexibility + jnp.minimum(more, _MOST_ABOUT_TREND), trend=screened.inside * trend
        )

    return when(curvature.any(), with_trend, now._replace(flexibility=flexibility, trend=0 * x))
