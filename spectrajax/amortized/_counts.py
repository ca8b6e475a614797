"""The probability of each number of peaks, after a fit."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import poisson
from jaxtyping import Float

from spectrajax._engine.problem import Problem
from spectrajax.amortized._refinement import Refined

# Near the detection limit, the scores of real peaks are log-uniform. The number of peaks per e-fold of score has a
# gamma prior with this shape and rate. It is updated by the faint peaks that were found, over the range of scores up to
# the first peak that is not faint.
_PRIOR_PEAKS, _PRIOR_FOLDS = 0.2, 1.0
_FAINT = 2.0  # a peak is faint below this many times the significance threshold
_USUAL = 0.65  # the best score that noise alone usually reaches, as a fraction of the threshold
# A cap on the expected number of hidden or false peaks, which keeps the reported count the likeliest.
_MOST_EXPECTED = math.log(2)
_REACH = 8  # the number of Poisson terms for hidden peaks, and for false ones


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
