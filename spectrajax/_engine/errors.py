"""The covariance of a fit, due to the noise, the uncertain baseline and the priors.

The weights allow for misfit of the line shape, but misfit is the same in every repeat of a measurement. So the
covariance is a sandwich estimator, with only the noise in its middle term.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from spectrajax._core.numerics import cell_widths, divide, matmul, root
from spectrajax._engine.linear import diagonal, embed, log_pivots
from spectrajax._engine.model import BASELINE, SMOOTH, Data, Marginal, Model, by_row, pack
from spectrajax._engine.screening import Screened
from spectrajax.clean._noise import Noise
from spectrajax.lineshapes._shape import FWHM

# Where misfit outweighs the noise, most of a prior's effect is also the same in every repeat. So the prior's variance
# is scaled by the noise's share of the variance, to this power: 0 would count all of it, and 1 almost none.
_SYSTEMATIC = 0.3
_UNKNOWN = 1e6  # the prior error of a variable, relative to its size, in case the signal does not determine it


def baseline_freedom(model: Model, data: Data) -> Array:
    """The effective number of parameters in the part of the baseline that is integrated out."""
    if model.kind != SMOOTH:
        return jnp.asarray(model.terms, data.x.dtype)
    return jnp.maximum(1 + jnp.sum(data.freedom), 2)


def variance_ratio(
    model: Model, screened: Screened, data: Data, noise: Noise, residual: Array, parameters: Array, plain: Array
) -> Array:
    """The residual's variance divided by the estimated noise variance, by which to correct that estimate.

    The residual is the better estimate only for white, unstated noise and a ``plain`` fit. Otherwise this returns 1.
    """
    fresh = screened.used & ~screened.samples.repeated
    freedom = jnp.sum(fresh) - parameters - baseline_freedom(model, data)
    ratio = jnp.maximum(jnp.sum(fresh * data.weights * residual**2) / freedom, 1e-4)
    plain &= (noise.colour[-1] == 1) & (screened.signal.noise is None)
    return jnp.where(plain & (freedom >= 1) & jnp.isfinite(ratio), ratio, 1)


def rescaled(data: Data, ratio: Array) -> Data:
    """The same problem for noise of ``ratio`` times the variance."""
    return data._replace(weights=data.weights / ratio, compliance=data.compliance * ratio)


def of_prior(share: Array) -> Array:
    """The fraction of a prior's variance that enters the errors, where noise is this ``share`` of the variance."""
    return jnp.where(share > 0, jnp.where(share > 0, share, 1) ** _SYSTEMATIC, 0)  # avoids an infinite gradient at 0


def influences(
    marginal: Marginal, weights: Array, share: Array, rows: Float[Array, "rows n"]
) -> tuple[Float[Array, "rows sources"], Float[Array, "rows sources"]]:
    """Two matrices, whose Gram matrices are the curvature of χ²/2 along ``rows`` and the covariance of its gradient.

    ``share`` is the part of each sample's variance that is noise.
    """
    smooth, bends = marginal.split(rows)
    rough = (rows - smooth) * root(weights)
    noisy = [rough * root(share), bends * root(of_prior(share[: bends.shape[-1]]))]
    return jnp.concatenate([rough, bends], -1), jnp.concatenate(noisy, -1)


def least_precision(model: Model, theta: Array, span: Array, of_form: bool) -> Array:
    """A weak prior precision: peaks are on the signal's scale and, if ``of_form``, shape parameters are in range."""
    table, extra = model.unpack(theta)
    common = jnp.stack([10 * span, jnp.full_like(span, 1e3), 10 * span])[:, None] * np.ones(table.shape[1], theta.dtype)
    own = of_form * jnp.asarray(model.shape.facts("spread", table.shape[1]), theta.dtype) ** -2
    return pack(
        jnp.concatenate([common**-2, own]), (model.extra_names != BASELINE) * (_UNKNOWN * (jnp.abs(extra) + 1)) ** -2
    )


def prior_ranges(model: Model, theta: Array, span: Array) -> Array:
    """The width of each parameter's prior, for computing the evidence.

    A peak may be anywhere on the axis, of either sign and as tall as the signal, and within a factor of 20 in width. An
    extra parameter may be anywhere within five times its size.
    """
    table, extra = model.unpack(theta)
    ones, own = jnp.ones_like(table[FWHM]), jnp.asarray(model.shape.facts("spread", table.shape[1]), theta.dtype)
    ranges = jnp.concatenate([jnp.stack([span * ones, 2 * ones, 3 * jnp.abs(table[FWHM])]), 2 * own])
    return pack(ranges, 10 * jnp.maximum(jnp.abs(extra), jnp.abs(model.first_extra())))


def occam_factors(curvature: Array, ranges: Array, free: Array) -> Array:
    """Each parameter's log Occam factor: its posterior width over its prior range, given the parameters before it."""
    scale = jnp.where(free, ranges, 0) / np.sqrt(2 * np.pi).item()
    return -log_pivots(curvature * scale[..., None] * scale[..., None, :] + embed(jnp.ones_like(scale))) / 2


def of_fields(model: Model, ends: tuple[Array, Array], table: Array, covariance: Array) -> Array:
    """Propagate the parameters' covariance to the peaks' fields, which have the area as a row after the FWHM."""
    slopes = by_row(lambda table: model.shape.areas(table, ends), table)[1]

    def lift(matrix: Array) -> Array:
        blocks = matrix[: table.size].reshape(*table.shape, -1)
        area = jnp.sum(slopes[..., None] * blocks, 0, keepdims=True)
        return jnp.concatenate([blocks[:3], area, blocks[3:]]).reshape(table.size + table.shape[1], -1)

    return lift(lift(covariance).T)


def standard_errors(covariance: Array) -> Array:
    return root(jnp.nan_to_num(diagonal(covariance), nan=1e30, posinf=1e30))


def correlation(covariance: Array) -> Array:
    inverse = divide(1.0, standard_errors(covariance))
    return jnp.nan_to_num(covariance * inverse * inverse[:, None])


def carry(transform: Array, matrix: Array) -> Array:
    return matmul(transform, matmul(matrix, transform.mT))


def cells_between(x: Array, first: Array, last: Array) -> Float[Array, "peaks n"]:
    """The weights of the samples in the integrals from ``first`` to ``last``."""
    index = jnp.arange(len(x))
    return cell_widths(x) * ((index >= first[:, None]) & (index <= last[:, None]))
