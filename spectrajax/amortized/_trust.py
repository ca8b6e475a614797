"""Decide whether to trust a result, by comparing the guide with the engine, and estimate the count's probabilities."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import poisson
from jaxtyping import Bool, Float

from spectrajax._core.numerics import geometric_mean
from spectrajax._engine.problem import Problem
from spectrajax._results.peaks import Peaks
from spectrajax._results.status import PeakFlag, Status
from spectrajax.amortized._forward import Pass
from spectrajax.amortized._observation import Observation, between
from spectrajax.amortized._refinement import Refined
from spectrajax.lineshapes._shape import FWHM, POSITION, to_user

# A peak is strong if it is clearly significant, and has at least this fraction of the tallest peak's height. Below
# that, extra peaks with which a guide patches an asymmetric band are as common as real shoulders that the engine
# merges.
_STRONG = 0.25
# A clearly significant peak is this many times its standard error, or this many times the noise if that is less. The
# second case covers a broad peak, whose error comes from the baseline.
_PLAIN = 10.0
_ERROR = 2.0  # a height's standard error, in units of the noise divided by the square root of the FWHM in samples
_NEAR, _AS_TALL = 0.35, 0.5  # the largest distance in FWHM, and the least height ratio, for one peak to confirm another

# Near the detection limit, the scores of real peaks are log-uniform. The number of peaks per e-fold of score has a
# gamma prior with this shape and rate. It is updated by the faint peaks that were found, over the range of scores up to
# the first peak that is not faint.
_PRIOR_PEAKS, _PRIOR_FOLDS = 0.2, 1.0
_FAINT = 2.0  # a peak is faint below this many times the significance threshold
_USUAL = 0.65  # the best score that noise alone usually reaches, as a fraction of the threshold
# A cap on the expected number of hidden or false peaks, which keeps the reported count the likeliest.
_MOST_EXPECTED = math.log(2)
_REACH = 8  # the number of Poisson terms for hidden peaks, and for false ones


class PeakEstimates(NamedTuple):
    """Peaks in the user's units. An absent one has no height."""

    position: Float[Array, " slots"]
    height: Float[Array, " slots"]
    fwhm: Float[Array, " slots"]
    error: Float[Array, " slots"]  # the standard error of the height
    noise: Float[Array, ""]
    absorbed_band: Bool[Array, ""]  # as in `Refined`


def peak_estimates(observation: Observation, found: Pass, absorbed_band: Array) -> PeakEstimates:
    position, height, fwhm = to_user(observation.table(found.peaks), observation.model.shape)[:3]
    noise, peaks = observation.noise, found.peaks.T
    error = _ERROR * between(noise.sigma, peaks[POSITION]) * noise.colour_at(peaks[FWHM]) / jnp.sqrt(peaks[FWHM])
    level, unit = geometric_mean(noise.total(), observation.screened.used), observation.model.shape.units[2]
    return PeakEstimates(position, height, fwhm, unit * error, unit * level, absorbed_band)


def is_sound(status: Array) -> Array:
    return (status & ~int(Status.SATURATED)) == 0


def agrees(guide: PeakEstimates, peaks: Peaks, stderr: Peaks, flags: Array) -> Array:
    """Whether the guide and the engine confirm each other's strong peaks, and none of those is at a bound."""
    engine = guide._replace(position=peaks.position, height=peaks.height, fwhm=peaks.fwhm, error=stderr.height)
    tallest = jnp.maximum(jnp.abs(guide.height).max(), jnp.abs(engine.height).max())

    def strong(one: PeakEstimates) -> Array:
        return jnp.abs(one.height) > jnp.maximum(_STRONG * tallest, _PLAIN * jnp.minimum(one.error, one.noise))

    def confirmed(one: PeakEstimates, other: PeakEstimates) -> Array:
        near = jnp.abs(one.position - other.position[:, None]) < _NEAR * jnp.maximum(one.fwhm, other.fwhm[:, None])
        as_tall = other.height[:, None] * jnp.sign(one.height) > _AS_TALL * jnp.abs(one.height)
        return jnp.all(jnp.any(near & as_tall, 0) | ~strong(one))

    held = strong(engine) & (flags & int(PeakFlag.AT_BOUND) > 0)
    return confirmed(guide, engine) & confirmed(engine, guide) & ~held.any() & ~guide.absorbed_band


def counts(problem: Problem, refined: Refined, most: int) -> Float[Array, " counts"]:
    """The probability of 0 to ``most`` peaks: those found, minus any false ones, plus any hidden in the noise.

    A peak counts if it changes χ² by 1 or more. The numbers of false and of hidden peaks are Poisson distributed.
    """
    z, peaks, missed = problem.significance, refined.state.peaks, refined.runner_up >= 1
    score, found = jnp.append(peaks.scores.wald, z * refined.runner_up), jnp.append(peaks.present, missed)
    faint = found & (score < _FAINT * z)
    first = jnp.min(score / z, where=found & ~faint, initial=jnp.inf)
    rate = (_PRIOR_PEAKS + faint.sum()) / (_PRIOR_FOLDS + jnp.log(jnp.where(jnp.isfinite(first), first, _FAINT)))

    def odds(score: Array) -> Array:
        """The odds that a maximum is a real peak. Maxima of noise become rarer as ``exp(-score**2 / 2)``."""
        return rate * jnp.exp(jnp.minimum((score**2 - z**2) / 2, 30)) / (score**2 * problem.settings.false_alarm)

    hidden = rate * jnp.log(z) + odds(z * jnp.where(missed, _USUAL, jnp.maximum(refined.runner_up, _USUAL)))
    false, some = jnp.sum(found / odds(jnp.maximum(score, z))), jnp.arange(_REACH, dtype=z.dtype)
    more, fewer = (poisson.pmf(some, jnp.minimum(mean, _MOST_EXPECTED)) for mean in (hidden, false))
    return tally(more[:, None] * fewer, jnp.minimum(peaks.present.sum(), most) + some[:, None] - some, most)


def tally(chances: Array, counts: Array, most: int) -> Float[Array, " counts"]:
    """Sum ``chances`` by count. The last entry is the probability of ``most`` or more."""
    found = jnp.sum(chances.ravel() * (jnp.minimum(counts, most).ravel() == jnp.arange(most + 1)[:, None]), -1)
    return found / found.sum()
