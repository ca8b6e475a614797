"""Weighted least squares on polynomials."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from spectrajax._core.numerics import divide, matmul, root


class Span(NamedTuple):
    """A baseline that is a linear combination of a few basis curves. It has the same methods as ``Smoother``."""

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
    """Powers of ``x``, orthonormalised one at a time, which is stable for any degree and any weights."""
    along = 2 * (x - x[0]) / (x[-1] - x[0]) - 1
    basis, zero = jnp.zeros((terms, len(weights)), weights.dtype), jnp.zeros((), weights.dtype)
    if not terms:
        return Span(weights, basis, zero)

    def add(state: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], Array]:
        basis, curve = state
        for _ in range(2):
            curve -= matmul(matmul(basis, curve * weights), basis)
        norm = root(jnp.sum(weights * curve**2))
        curve = divide(curve, norm)
        return (basis.at[term].set(curve), along * curve), jnp.log(jnp.where(norm > 0, norm, 1))

    (basis, _), log_norms = lax.scan(add, (basis, jnp.ones_like(along * weights)), jnp.arange(terms))
    return Span(weights, basis, jnp.sum(jnp.cumsum(log_norms)))
