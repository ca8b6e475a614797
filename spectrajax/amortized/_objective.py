"""The ELBO of the sequence "propose a peak, subtract it, and go on until a stop"."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid
from jaxtyping import Float

from spectrajax._engine.conclusion import conclude
from spectrajax._engine.model import Data
from spectrajax._engine.problem import Problem
from spectrajax._engine.report import log_likelihood
from spectrajax._engine.search import search
from spectrajax._engine.windows import total
from spectrajax.amortized._guide import Guide
from spectrajax.amortized._observation import Observation, between
from spectrajax.amortized._proposals import AUXILIARY, log_counts
from spectrajax.amortized._refinement import observed
from spectrajax.amortized._view import Taken, look, nothing_taken

# The prior is a Poisson process along the axis. A peak's strength is its height in units of the noise, times the square
# root of its FWHM in samples. Strength and FWHM are log-uniform, and the form is uniform.
_SPACING = 256.0  # the prior's mean number of samples per peak
_STRENGTHS = (5.0, 1e7)
_NARROWEST = 2.0


class TrainingExample(NamedTuple):
    """A spectrum, with the likelihood that ``analyze`` arrives at for it."""

    observation: Observation
    data: Data
    known: Float[Array, " n"]  # what that fit has and a guide's peaks cannot: lean, wings, dips and humps


def training_example(problem: Problem) -> TrainingExample:
    found = search(problem)
    done, rows = conclude(problem.less(found.state.now.trend), found), len(problem.model.shape.exact().names)
    x, table = done.data.x, done.fit.table
    known = total(problem, x, table, done.fit.present) - total(problem, x, table.at[rows:].set(0), done.bands)
    return TrainingExample(observed(problem), done.data, known)


def _log_uniform(value: Array, low: float, high: Array | float) -> Array:
    """A log-uniform log density with soft edges, 0.1 wide in the logarithm, whose gradient leads back inside."""
    along = jnp.log(value)
    inside = log_sigmoid(20 * (along - math.log(low))) + log_sigmoid(20 * (jnp.log(high) - along))
    return inside - along - jnp.log(jnp.log(high / low))


def _log_prior(observation: Observation, peak: Float[Array, " 4"], noise: Array) -> Array:
    position, height, fwhm, _ = peak
    on_axis = log_sigmoid(position - observation.ends[0] + 2) + log_sigmoid(observation.ends[1] + 2 - position)
    gain = jnp.sqrt(fwhm) / between(noise, lax.stop_gradient(position))
    sizes = (
        _log_uniform(height * gain, *_STRENGTHS) + jnp.log(gain) + _log_uniform(fwhm, _NARROWEST, observation.broadest)
    )
    # A hump in the baseline fits so well as a peak that the upper limit on the width must be far steeper.
    return on_axis - math.log(_SPACING) + sizes - 500 * jax.nn.relu(jnp.log(fwhm / observation.broadest))


def _running(values: Array) -> Array:
    """The sums of the first 0, 1, … rows."""
    nothing = jnp.zeros_like(values[:1])
    return lax.scan(lambda total, row: (total + row, total), nothing[0], jnp.concatenate([values, nothing]))[1]


def log_likelihoods(example: TrainingExample, curves: Float[Array, "peaks n"]) -> tuple[Array, Array]:
    """The log likelihoods of the first 0, 1, … peaks, and that of a perfect fit."""
    observation, data, known = example
    means, marginal = jnp.concatenate([known + _running(curves), data.measured[None]]), observation.model.marginal(data)
    values = jax.vmap(lambda mean: log_likelihood(data, marginal, mean, observation.signal.frame, 0))(means)
    return values[:-1], values[-1]


def log_elbo_gap(
    guide: Guide, example: TrainingExample, key: Array, most: int, inverse_temperature: float | None
) -> Array:
    """The training loss: the log of the gap between one draw's ELBO and a perfect fit's log likelihood.

    The log keeps badly fitted spectra from dominating. The ELBO is summed exactly over the stopping step or, if
    ``inverse_temperature`` is given, with the paper's Gumbel-softmax weights.
    """
    observation = example.observation

    def step(taken: Taken, key: Array) -> tuple[Taken, tuple]:
        view, sign = look(observation, taken, training=True)
        proposal = guide.propose(view)
        peak, density = proposal._draw(key)
        curve, odds = sign * observation.curve(peak), _log_prior(observation, peak, view.noise) - density
        return lax.stop_gradient(taken.plus(observation, peak, curve)), (curve, odds, proposal.stop, proposal.loss)

    for_peaks, for_stops = jax.random.split(key)
    curves, odds, stops, lag = lax.scan(step, nothing_taken(observation), jax.random.split(for_peaks, most))[1]
    counts = shares = log_counts(stops)
    if inverse_temperature is not None:
        shares = log_counts(inverse_temperature * (stops + jax.random.logistic(for_stops, stops.shape, stops.dtype)))

    likelihood, perfect = log_likelihoods(example, curves)
    backward = -jnp.log(jnp.arange(1, most + 1))  # any of k peaks may have been the last
    gap = jnp.sum(jnp.exp(shares) * (perfect - likelihood - _running(odds + backward) + counts))
    return jnp.log(jnp.maximum(gap, 0) + 10) + AUXILIARY * jnp.sum(lax.stop_gradient(jnp.exp(counts)) * _running(lag))
