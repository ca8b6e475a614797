"""The probability of each number of peaks."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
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
_MOST_EXPECTED = 0.95
_REACH = 8  # the number of Poisson terms for hidden peaks, and for false ones


def doubts_from_noise(problem: Problem, refined: Refined) -> Float[Array, " 2"]:
    """The expected numbers of peaks that the noise hides, and of false ones. A peak counts if it changes χ² by 1."""
    z, peaks, missed = problem.significance, refined.state.peaks, refined.runner_up >= 1
    score, found = jnp.append(peaks.scores.wald, z * refined.runner_up), jnp.append(peaks.present, missed)
    faint = found & (score < _FAINT * z)
    first = jnp.min(score / z, where=found & ~faint, initial=jnp.inf)
    rate = (_PRIOR_PEAKS + faint.sum()) / (_PRIOR_FOLDS + jnp.log(jnp.where(jnp.isfinite(first), first, _FAINT)))

    def odds(score: Array) -> Array:
        """The odds that a maximum is a real peak. Maxima of noise become rarer as ``exp(-score**2 / 2)``."""
        return rate * jnp.exp(jnp.minimum((score**2 - z**2) / 2, 30)) / (score**2 * problem.settings.false_alarm)

    hidden = rate * jnp.log(z) + odds(z * jnp.where(missed, _USUAL, jnp.maximum(refined.runner_up, _USUAL)))
    return jnp.stack([hidden, jnp.sum(found / odds(jnp.maximum(score, z)))])


def counts(found: Array, doubts: Float[Array, " 2"], most: int) -> Float[Array, " counts"]:
    """The probability of 0 to ``most`` peaks: those ``found``, plus Poisson counts of missed, less false ones."""
    some, means = np.arange(_REACH), _MOST_EXPECTED * jnp.tanh(doubts / _MOST_EXPECTED)
    more, fewer = jnp.stack([means**k / math.factorial(k) for k in range(_REACH)], -1)
    return tally(more[:, None] * fewer, jnp.minimum(found, most) + some[:, None] - some, most)


def tally(chances: Array, counts: Array, most: int) -> Float[Array, " counts"]:
    """Sum ``chances`` by count. The last entry is the probability of ``most`` or more."""
    found = jnp.sum(chances.ravel() * (jnp.minimum(counts, most).ravel() == jnp.arange(most + 1)[:, None]), -1)
    return found / found.sum()
