"""How far to believe a table: whether the guide and the engine agree on it, and the odds of its count."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import poisson
from jaxtyping import Bool, Float

from spectrajax._inference.search import significance
from spectrajax._inference.state import Settings
from spectrajax._model.screening import Screened
from spectrajax._results.peaks import Peaks
from spectrajax._results.status import Status
from spectrajax.amortized._forward import Pass
from spectrajax.amortized._observation import Observation, between
from spectrajax.amortized._refinement import Refined
from spectrajax.lineshapes._shape import FWHM, HEIGHT, POSITION, to_user

# A peak is strong if it has this share of the tallest one's height, and is so many standard errors high. Under that
# share, a guide's patches on lopsided bands are as common as the shoulders that the engine merges.
_STRONG, _PLAIN = 0.25, 10.0
_ERROR = 2.0  # of a height, in units of the noise over the root of the FWHM in samples
_NEAR, _AS_TALL = 0.35, 0.5  # in FWHM and in height, for one peak to bear out another

# Near the limit of detection, peaks are log-uniform in their scores. Their rate for each e-fold has a gamma prior, of
# this shape and rate, and the faint peaks that were found update it.
_PRIOR_PEAKS, _PRIOR_FOLDS = 0.2, 1.0
_FAINT = 2.0  # times the significant score
_USUAL = 0.65  # of that score: the best that noise alone usually reaches
_MOST_EXPECTED = math.log(2)  # of hidden or of false peaks, up to which the table's count is the likeliest
_REACH = 8  # hidden peaks, or false ones


class Opinion(NamedTuple):
    """Peaks in the user's units. An absent one has no height."""

    position: Float[Array, " slots"]
    height: Float[Array, " slots"]
    fwhm: Float[Array, " slots"]
    plain: Bool[Array, " slots"]


def opinion(observation: Observation, found: Pass) -> Opinion:
    position, height, fwhm = to_user(observation.table(found.peaks), observation.model.shape)[:3]
    noise, peaks = observation.noise, found.peaks.T
    error = _ERROR * between(noise.sigma, peaks[POSITION]) * noise.colour_at(peaks[FWHM]) / jnp.sqrt(peaks[FWHM])
    return Opinion(position, height, fwhm, jnp.abs(peaks[HEIGHT]) > _PLAIN * error)


def is_sound(status: Array) -> Array:
    return (status & ~int(Status.SATURATED)) == 0


def agrees(guide: Opinion, peaks: Peaks, stderr: Peaks) -> Array:
    """Whether each bears out the other's strong peaks."""
    engine = Opinion(peaks.position, peaks.height, peaks.fwhm, jnp.abs(peaks.height) > _PLAIN * stderr.height)
    tallest = jnp.maximum(jnp.abs(guide.height).max(), jnp.abs(engine.height).max())

    def borne_out(one: Opinion, other: Opinion) -> Array:
        near = jnp.abs(one.position - other.position[:, None]) < _NEAR * jnp.maximum(one.fwhm, other.fwhm[:, None])
        as_tall = other.height[:, None] * jnp.sign(one.height) > _AS_TALL * jnp.abs(one.height)
        return jnp.all(jnp.any(near & as_tall, 0) | ~one.plain | (jnp.abs(one.height) < _STRONG * tallest))

    return borne_out(guide, engine) & borne_out(engine, guide)


def counts(screened: Screened, settings: Settings, refined: Refined, most: int) -> Float[Array, " counts"]:
    """The probability of 0 to ``most`` peaks: those that were found, less some that are noise, plus some that it hides.

    A peak counts if it changes χ² by 1 or more. The numbers of the false and of the hidden are Poisson.
    """
    z, peaks, missed = significance(screened, settings), refined.state.peaks, refined.runner_up >= 1
    score, found = jnp.append(peaks.score, z * refined.runner_up), jnp.append(peaks.present, missed)
    rate = (_PRIOR_PEAKS + jnp.sum(found & (score < _FAINT * z))) / (_PRIOR_FOLDS + math.log(_FAINT))

    def odds(score: Array) -> Array:
        """That a maximum is a peak. Those of noise grow rarer as ``exp(-score**2 / 2)``."""
        return rate * jnp.exp(jnp.minimum((score**2 - z**2) / 2, 30)) / (score**2 * settings.false_alarm)

    hidden = rate * jnp.log(z) + odds(z * jnp.where(missed, _USUAL, jnp.maximum(refined.runner_up, _USUAL)))
    false, some = jnp.sum(found / odds(jnp.maximum(score, z))), jnp.arange(_REACH, dtype=z.dtype)
    more, fewer = (poisson.pmf(some, jnp.minimum(mean, _MOST_EXPECTED)) for mean in (hidden, false))
    return tally(more[:, None] * fewer, jnp.minimum(peaks.present.sum(), most) + some[:, None] - some, most)


def tally(chances: Array, counts: Array, most: int) -> Float[Array, " counts"]:
    """The probability of each count. The last is that of ``most`` or more."""
    found = jnp.sum(chances.ravel() * (jnp.minimum(counts, most).ravel() == jnp.arange(most + 1)[:, None]), -1)
    return found / found.sum()
