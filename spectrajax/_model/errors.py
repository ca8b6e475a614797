"""The covariance of a fit: what the noise and the uncertain baseline cause."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array, lax
from jaxtyping import Bool, Float

from spectrajax._core.numerics import divide, gram, matmul, root
from spectrajax._model.conditions import Conditions, misfit_variance
from spectrajax._model.linear import diagonal
from spectrajax._model.model import SMOOTH, Data, Marginal, Model, by_row, pack
from spectrajax._model.survey import Survey
from spectrajax.clean._noise import Noise


class Trust(NamedTuple):
    """The noise that errors are computed for."""

    noise: Noise
    plain: Bool[Array, ""]  # the weights are the inverse variances of white noise
    jitter: Float[Array, " n"]  # the factor on each sample's noise for what a misfit adds to the scatter of repeats
    doubted: Float[Array, " n"]  # the share of the baseline's freedom that is uncertainty, not room for misfit

    def scaled(self, ratio: Array) -> "Trust":
        return self._replace(noise=self.noise._replace(sigma=self.noise.sigma * jnp.sqrt(ratio)))


def trust(conditions: Conditions, peaks: Survey, lam: Array | None, cluttered: Array | bool = False) -> Trust:
    noise = conditions.noise
    # A colour is measured low, on a residual and with care not to take peaks for it, and only to within its doubt.
    noise = noise._replace(colour=noise.colour * jnp.exp(jnp.where(noise.colour > 1, 0.7 * noise.doubt, 0)))
    # Wander much slower than the peaks is the baseline's, whose uncertainty is counted already.
    noise = noise._replace(colour=jnp.minimum(noise.colour, noise.colour_at(2 * peaks.typical)))
    variance = (noise.colour_at(peaks.typical) * noise.background) ** 2
    doubted = variance / (variance + misfit_variance(conditions, peaks, peaks.apron) * (lam is None))
    # A misfit is the same in every repeat, but the neighbours and the baseline that are chosen around it are not.
    misfit = misfit_variance(conditions, peaks, peaks.loose) / (noise.colour_at(peaks.typical) * noise.sigma) ** 2
    plain = (noise.colour[-1] == 1) & (conditions.misfit == 0) & ~jnp.asarray(cluttered)
    return Trust(noise, plain, jnp.sqrt(1 + jnp.minimum(0.6 * misfit, 5)), doubted)


def baseline_freedom(model: Model, data: Data) -> Array:
    """The effective number of parameters in the part of the baseline that is integrated out."""
    if model.kind != SMOOTH:
        return jnp.asarray(model.terms, data.x.dtype)
    return jnp.maximum(1 + jnp.sum(jnp.minimum(jnp.sqrt(jnp.sqrt(data.weights * data.compliance) / 8), 0.9)), 2)


def variance_ratio(model: Model, data: Data, trusted: Trust, residual: Array, parameters: Array) -> Array:
    """The residual's variance over the estimate's. For white noise and a good fit, the residual tells it best."""
    freedom = jnp.sum(data.weights > 0) - parameters - baseline_freedom(model, data)
    ratio = jnp.maximum(jnp.sum(data.weights * residual**2) / freedom, 1e-4)
    return jnp.where(trusted.plain & (freedom >= 1) & jnp.isfinite(ratio), ratio, 1)


def rescaled(data: Data, ratio: Array) -> Data:
    """The same problem for noise of ``ratio`` times the variance."""
    return data._replace(weights=data.weights / ratio, compliance=data.compliance * ratio)


def gradient_scatter(
    model: Model, data: Data, marginal: Marginal, theta: Array, trusted: Trust, curvature: Array
) -> Float[Array, "parameters parameters"]:
    """The covariance of the gradient of χ²/2. It is the ``curvature`` itself where the weights tell the truth."""

    def in_full() -> Array:
        slopes = model.jacobian(data.x, theta)[1]
        smooth, bends = marginal.split(slopes)
        size = scipy.fft.next_fast_len(len(data.x), real=True)
        influence = jnp.fft.rfft((slopes - smooth) * data.weights * trusted.noise.sigma * trusted.jitter, size)
        frequency = np.fft.rfftfreq(size)
        twice = jnp.asarray(np.where((frequency == 0) | (frequency == 0.5), 1, 2) / size, theta.dtype)
        influence *= jnp.sqrt(trusted.noise.spectrum(frequency) * twice)
        return gram(influence.real) + gram(influence.imag) + gram(bends * jnp.sqrt(trusted.doubted[: bends.shape[-1]]))

    return lax.cond(trusted.plain, lambda: curvature, in_full)


def prior_precision(model: Model, theta: Array, n: int) -> Array:
    """What is known without data: peaks are on the scale of the signal, and a shape's parameters within their range."""
    table, extra = model.unpack(theta)
    common = np.broadcast_to(np.array([[10.0 * n], [1e3], [10.0 * n]]), (3, table.shape[1]))
    spread = np.concatenate([common, model.shape.facts("spread", table.shape[1])])
    return pack(jnp.asarray(spread**-2, theta.dtype), jnp.zeros_like(extra))


def with_areas(model: Model, x: Array, theta: Array, covariance: Array) -> Array:
    """The covariance of the peaks' fields, with area after FWHM, from that of the parameters."""
    table = model.unpack(theta)[0]
    rows, count = table.shape
    slopes = by_row(lambda table: model.shape.areas(table, (x[0], x[-1])), table)[1]

    def lift(matrix: Array) -> Array:
        blocks = matrix[: table.size].reshape(rows, count, -1)
        area = jnp.sum(slopes[..., None] * blocks, 0, keepdims=True)
        return jnp.concatenate([blocks[:3], area, blocks[3:]]).reshape((rows + 1) * count, -1)

    return lift(lift(covariance).T)


def standard_errors(covariance: Array) -> Array:
    return root(jnp.nan_to_num(diagonal(covariance), nan=1e30, posinf=1e30))


def correlation(covariance: Array) -> Array:
    inverse = divide(1.0, standard_errors(covariance))
    return jnp.nan_to_num(covariance * inverse * inverse[:, None])


def carry(transform: Array, matrix: Array) -> Array:
    return matmul(transform, matmul(matrix, transform.mT))
