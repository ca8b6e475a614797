"""The ELBO of the sequence "propose a peak, subtract it, and go on until a stop"."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import log_sigmoid
from jaxtyping import Float

from spectrajax._engine import baseline_prior, reweighting
from spectrajax._engine.model import Data
from spectrajax._engine.problem import Problem
from spectrajax._engine.report import log_likelihood
from spectrajax.amortized._guide import Guide
from spectrajax.amortized._observation import Observation, between, observe
from spectrajax.amortized._view import Taken, look, nothing_taken
from spectrajax.amortized._weights import initial_estimates

# The prior is a Poisson process along the axis. A peak's strength is its height in units of the noise, times the square
# root of its FWHM in samples. Strength and FWHM are log-uniform, and the form is uniform.
_SPACING = 256.0  # the prior's mean number of samples per peak
_STRENGTHS = (5.0, 1e7)
_NARROWEST = 2.0
_LAG = 0.01  # the weight of a guide's auxiliary loss, `Proposal.loss`
# The relative misfit of exact and of imperfect line shapes. A guide's peaks have no lean or wings, so the second is
# large.
_MISFITS = (0.0, 0.12)


class TrainingExample(NamedTuple):
    """A training example: a spectrum, with weights and a baseline prior that the engine sets without the guide."""

    observation: Observation
    data: Data  # with a leading axis over `_MISFITS`


def training_example(problem: Problem) -> TrainingExample:
    screened, terms = problem.screened, problem.posed.terms
    observation = observe(problem.model, screened, problem.settings.sign)
    now, envelope, curve, variance = initial_estimates(problem, observation.noise)

    def allowing(misfit: Array) -> Data:
        data = baseline_prior.weigh(screened, now, envelope, variance + misfit**2 * envelope.variance, None)
        if terms is None:
            return data
        data = reweighting.under_loss(terms, screened, data, variance, now.noise.total())
        return reweighting.about(data, curve + observation.loose.smooth(screened.raw - curve))

    return TrainingExample(observation, jax.vmap(allowing)(jnp.asarray(_MISFITS, curve.dtype)))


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
    return lax.scan(lambda total, row: (total + row, total), jnp.zeros_like(values[0]), _with_zero(values))[1]


def _with_zero(values: Array) -> Array:
    return jnp.concatenate([values, jnp.zeros_like(values[:1])])


def log_counts(stops: Float[Array, " steps"]) -> Float[Array, " counts"]:
    """The log probability of 0, 1, … peaks, from each step's logit of stopping. The last stop is forced."""
    return _running(log_sigmoid(-stops)) + _with_zero(log_sigmoid(stops))


def log_likelihoods(example: TrainingExample, curves: Float[Array, "peaks n"]) -> tuple[Array, Array]:
    """The log likelihoods of the first 0, 1, … peaks, marginalised over the misfit, and that of a perfect fit."""
    model, frame = example.observation.model, example.observation.screened.signal.frame

    def under(data: Data) -> Array:
        means, marginal = jnp.concatenate([_running(curves), data.measured[None]]), model.marginal(data)
        return jax.vmap(lambda mean: log_likelihood(data, marginal, mean, frame, 0))(means)

    values = jax.vmap(under)(example.data)
    return jax.nn.logsumexp(values[:, :-1], 0) - math.log(len(values)), values[:, -1].max()


def log_elbo_gap(
    guide: Guide, example: TrainingExample, key: Array, most: int, inverse_temperature: float | None
) -> Array:
    """The training loss: the log of the gap between one draw's ELBO and a perfect fit's log likelihood.

    The log keeps badly fitted spectra from dominating. The ELBO is summed exactly over the stopping step or, if
    ``inverse_temperature`` is given, with the paper's Gumbel-softmax weights.
    """
    observation = example.observation

    def step(taken: Taken, key: Array) -> tuple[Taken, tuple]:
        view, sign = look(observation, taken)
        proposal = guide.propose(view)
        peak, density = proposal._draw(key)
        curve, odds = sign * observation.curve(peak), _log_prior(observation, peak, view.noise) - density
        return taken.plus(peak, curve), (curve, odds, proposal.stop, proposal.loss)

    for_peaks, for_stops = jax.random.split(key)
    curves, odds, stops, lag = lax.scan(step, nothing_taken(observation), jax.random.split(for_peaks, most))[1]
    counts = shares = log_counts(stops)
    if inverse_temperature is not None:
        shares = log_counts(inverse_temperature * (stops + jax.random.logistic(for_stops, stops.shape, stops.dtype)))

    likelihood, perfect = log_likelihoods(example, curves)
    backward = -jnp.log(jnp.arange(1, most + 1))  # any of k peaks may have been the last
    gap = jnp.sum(jnp.exp(shares) * (perfect - likelihood - _running(odds + backward) + counts))
    return jnp.log(jnp.maximum(gap, 0) + 10) + _LAG * jnp.sum(lax.stop_gradient(jnp.exp(counts)) * _running(lag))
