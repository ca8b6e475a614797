"""Weighted least squares on polynomials."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from spectrajax._core.numerics import divide, matmul, root


class Span(NamedTuple):
    """A baseline that is any sum of a few given curves. It has the methods of ``Smoother``."""

    weights: Float[Array, " n"]
    basis: Float[Array, "terms n"]  # orthonormal under the weights
    log_volume: Float[Array, ""]

    def smooth(self, y: Array) -> Array:
        return matmul(matmul(y * self.weights, self.basis.T), self.basis)

    def whiten(self, y: Array) -> Array:
        return (y - self.smooth(y)) * root(self.weights)

    def split(self, y: Array) -> tuple[Array, Array]:
        return self.smooth(y), y[..., :0]

    def log_normaliser(self) -> Array:
        samples = jnp.sum(jnp.log(jnp.where(self.weights > 0, self.weights / (2 * jnp.pi), 1)))
        return 0.5 * (samples + len(self.basis) * jnp.log(2 * jnp.pi)) - self.log_volume


def polynomials(x: Array, weights: Array, terms: int) -> Span:
    """Powers of ``x``, orthonormalised as they are made: stable at any degree and any weights."""
    along = 2 * (x - x[0]) / (x[-1] - x[0]) - 1
    basis, log_volume = jnp.zeros((terms, len(weights)), weights.dtype), jnp.zeros((), weights.dtype)
    curve, log_lead = jnp.ones_like(weights), log_volume
    for term in range(terms):
        for _ in range(2):
            curve -= matmul(matmul(curve * weights, basis[:term].T), basis[:term])
        norm = root(jnp.sum(weights * curve**2))
        basis = basis.at[term].set(divide(curve, norm))
        log_lead += jnp.log(jnp.where(norm > 0, norm, 1))
        log_volume += log_lead
        curve = along * basis[term]
    return Span(weights, basis, log_volume)
