"""How the samples would scatter in repeats of a measurement, as the covariance of a fit needs to know it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from spectrajax._core.numerics import moving, root
from spectrajax._core.signal import Signal
from spectrajax._engine.model import Data, Model
from spectrajax.clean._noise import Noise


class Scatter(NamedTuple):
    data: Data  # its weights are the expected curvature of χ²/2, or of the loss, at each sample
    share: Float[Array, " n"]  # the gradient's variance over that curvature: under 1 where misfit is allowed for
    noise: Float[Array, " n"]  # the standard deviation of each sample
    strength: Float[Array, ""] | float = 1.0  # the factor on the loss


def inflation(noise: Noise, fwhm: Array) -> Array:
    """The factor by which correlation raises the noise variance at the scale of a peak of this ``fwhm``."""
    return jnp.where(noise.colour[-1] > 1, (noise.colour_at(fwhm) * noise.sigma[0] / noise.total()[0]) ** 2, 1)


def of_loss(data: Data, fitted: Array, stated: Array | None, excess: Array) -> Scatter:
    """Huber's sandwich. A robust loss measures its gradient's variance, and ``excess`` corrects the underestimate.

    Unless it is ``stated``, the noise is the Gaussian noise in which least squares would be equally precise.
    """
    terms = data.terms
    assert terms is not None
    curvature, variance = terms.information(fitted)
    noise = root(variance / curvature) if stated is None or not terms.loss.is_robust else stated
    excess = excess if terms.loss.is_robust else jnp.ones_like(excess)
    expected = Data(data.x, data.measured, terms.power * curvature, data.compliance)
    return Scatter(expected, terms.power * variance * excess, noise, terms.strength)


def with_gradient(known: Scatter, model: Model, data: Data, signal: Signal, mean: Array) -> Scatter:
    """Return ``known``, with its derivative with respect to ``data`` and the fitted ``mean`` attached.

    An estimated noise keeps its profile along the axis, and its level follows the residual.
    """
    marginal = model.marginal(data)
    fitted = mean + marginal.smooth(data.rest(marginal, mean))
    level = jnp.ones((), fitted.dtype)
    if data.terms is not None:
        now = of_loss(data, fitted, signal.noise, level)
    elif signal.noise is not None:
        now = Scatter(data, 1 - (1 - known.share) * moving(data.weights), signal.noise)
    else:
        level = moving(jnp.sum(data.weights * (data.y - fitted) ** 2))
        now = Scatter(data, known.share, root(level))
    weights = known.data.weights * moving(now.data.weights) / level
    compliance = known.data.compliance * moving(data.compliance) * level
    share, strength = known.share * moving(now.share), known.strength * moving(jnp.asarray(now.strength))
    return Scatter(Data(data.x, data.measured, weights, compliance), share, known.noise * moving(now.noise), strength)
