"""Coordinates for the chains, in which the posterior is nearly a standard normal even along a curved ridge.

Overlapping peaks trade height against position and width, along a ridge that no linear map straightens.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import softplus
from jaxtyping import Float

from spectrajax._core.numerics import gram, matmul
from spectrajax._engine.linear import apply, embed, solver
from spectrajax.bayes._laplace import whitening_of
from spectrajax.bayes._target import Target

_LONG = 5  # the number of longest principal axes, whose products model the curvature
_SOFTNESS = 0.4  # the width over which a bound is smoothed, in its parameter's standard deviations
_REACH = 4.0  # in standard deviations; the curvature levels off beyond this
_RIDGE = 0.01


class SoftBounds(NamedTuple):
    """A map from the real line into the bounds. It is the identity except near a bound, so it adds no curvature."""

    low: Array
    high: Array
    width: Array

    def constrain(self, real: Array) -> tuple[Array, Array]:
        """The point, and the log determinant up to a constant."""
        below, above = softplus((self.low - real) / self.width), softplus((real - self.high) / self.width)
        return jnp.clip(real + self.width * (below - above), self.low, self.high), -jnp.sum(below + above)

    def unconstrain(self, vector: Array) -> Array:
        below, above = (jnp.maximum(gap / self.width, 1e-4) for gap in (vector - self.low, self.high - vector))
        return vector + self.width * jnp.log(jnp.expm1(-below) / jnp.expm1(-above))


def soft_bounds(target: Target, draws: Array) -> SoftBounds:
    width = _SOFTNESS * draws.std(0) + jnp.finfo(draws.dtype).eps * (jnp.abs(draws[0]) + 1e-3)
    low, high = target.inner
    return SoftBounds(jnp.maximum(low, draws[0] - 1e12 * width), jnp.minimum(high, draws[0] + 1e12 * width), width)


def _terms(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.triu_indices(min(size, _LONG))


def _features(z: Array) -> Array:
    """The coordinates, and the products of the first few."""
    long = _REACH * jnp.tanh(z[..., :_LONG] / _REACH)
    first, second = _terms(z.shape[-1])
    return jnp.concatenate([z, long[..., first] * long[..., second], long[..., :1] ** 3], -1)


def feature_count(size: int) -> int:
    return size + len(_terms(size)[0]) + 1


class TransportMap(NamedTuple):
    """The unconstrained point is ``centre + matrix @ features(z)``.

    This is a triangular map and a rotation, so its Jacobian determinant is constant.
    """

    centre: Float[Array, " dimensions"]
    matrix: Float[Array, "dimensions features"]

    def real(self, z: Array) -> Array:
        return self.centre + apply(self.matrix, _features(z))


def flat(real: Array, count: int) -> tuple[TransportMap, Array]:
    """Fit a linear map to the points ``real``. Return it, and the coordinates of ``count`` of the points."""
    whitening, size = whitening_of(real), real.shape[1]
    matrix = jnp.pad(whitening.root, ((0, 0), (0, feature_count(size) - size)))
    return TransportMap(whitening.centre, matrix), whitening.whiten(real[jnp.arange(count) % len(real)])


def bent(real: Array, weights: Array) -> tuple[TransportMap, Array]:
    """Fit a curved map to weighted points, by regressing each principal axis on the longer ones.

    Return the map, and the points' coordinates.
    """
    size, weights = real.shape[1], weights / weights.sum()
    centre = matmul(weights, real)
    scale = jnp.sqrt(matmul(weights, (real - centre) ** 2)) + 1e-20
    unit, share = (real - centre) / scale, jnp.sqrt(weights)
    axes = jnp.linalg.eigh(gram(unit.T * share))[1][:, ::-1]
    along = matmul(unit, axes)
    needs = np.concatenate([np.arange(size), _terms(size)[1], [0]])  # the last coordinate in each feature

    def regress(z: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        features = _features(z)
        means = matmul(weights, features)
        rows = (features - means).T * share
        ridge = _RIDGE * jnp.asarray(np.arange(len(needs)) >= size, z.dtype)
        inverse = solver(gram(rows) + embed(ridge), jnp.asarray(needs) < k, None)
        slopes = inverse(matmul(rows, along[:, k] * share))
        rest = along[:, k] - matmul(features - means, slopes)
        spread = jnp.sqrt(matmul(weights, rest**2)) + 1e-5
        return z.at[:, k].set(rest / spread), (slopes.at[k].set(spread), -jnp.sum(means * slopes))

    z, fitted = lax.scan(regress, jnp.zeros_like(real), jnp.arange(size))
    matrix, offset = fitted
    return TransportMap(centre + scale * apply(axes, offset), scale[:, None] * matmul(axes, matrix)), z
