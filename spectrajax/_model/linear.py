"""Linear algebra on the curvature of χ², for one spectrum or for a group that shares some parameters.

With sharing, arrays have a leading axis over the group and ``shared`` marks the common parameters. The joint matrix is
an arrow, and is solved by eliminating each spectrum's own parameters, at a cost linear in the group's size.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from spectrajax._core.numerics import matmul

Shared = np.ndarray | None
# LAPACK's threads spin while they wait for each other. On a busy machine that makes small solves ten times slower.
_SMALL = 100


def diagonal(matrix: Array) -> Array:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def embed(values: Array) -> Array:
    return values[..., None] * jnp.eye(values.shape[-1], dtype=values.dtype)


def apply(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[..., None, :], -1)


def pool(values: Array, shared: Shared) -> Array:
    """Shared entries, replaced by their mean over the group."""
    return values if shared is None else jnp.where(shared, values.mean(0), values)


def _ridge(matrix: Array) -> Array:
    """The least that keeps a Cholesky factorisation of a rounded Gram matrix from failing."""
    return (4 + matrix.shape[-1] / 8) * jnp.finfo(matrix.dtype).eps * diagonal(matrix)


def _swept(matrix: Array) -> Array:
    """The inverse of a positive definite matrix with a unit diagonal, by Gauss–Jordan elimination."""
    index = jnp.arange(matrix.shape[-1])

    def sweep(k: Array, matrix: Array) -> Array:
        row = lax.dynamic_index_in_dim(matrix, k, -2)
        pivot = jnp.maximum(lax.dynamic_index_in_dim(row, k, -1), jnp.finfo(matrix.dtype).eps)
        row = jnp.where(index == k, -1, row)
        return jnp.where((index == k) | (index[:, None] == k), 0, matrix) - row.mT * row / pivot

    return -lax.fori_loop(0, len(index), sweep, matrix)


def _inverse_on(matrix: Array, free: Array) -> Callable[[Array], Array]:
    """Multiplication by the inverse of the ``free`` part of ``matrix``, with zeros elsewhere."""
    free &= diagonal(matrix) > 0
    scale = jnp.where(free, 1 / jnp.sqrt(jnp.where(free, diagonal(matrix), 1)), 0)[..., None]
    unit = (matrix + embed(_ridge(matrix))) * scale * scale.mT + embed(1 - free.astype(matrix.dtype))
    if matrix.shape[-1] <= _SMALL:
        inverse = scale * _swept(unit) * scale.mT
        return lambda right: (
            apply(inverse, right[..., 0])[..., None] if right.shape[-1] == 1 else matmul(inverse, right)
        )
    factor = jnp.linalg.cholesky(unit, symmetrize_input=False)
    return lambda right: scale * cho_solve((factor, True), scale * right)


def _eliminate(matrix: Array, free: Array, shared: np.ndarray) -> tuple[Callable, Array, Callable]:
    """The inverse on own parameters, how all parameters follow the shared ones, and the inverse on those."""
    own = _inverse_on(matrix, free & ~shared)
    common = (free & shared).astype(matrix.dtype)
    follow = embed(common) - own(matrix * common[..., None, :])
    reduced = matmul(follow.mT, matmul(matrix, follow)).sum(0)
    return own, follow, _inverse_on(reduced, (free & shared)[0])


def solver(matrix: Array, free: Array, shared: Shared) -> Callable[[Array], Array]:
    """Solves ``matrix @ step = right`` for a step that is zero where not ``free`` and equal where shared."""
    if shared is None:
        inverse = _inverse_on(matrix, free)
        return lambda right: inverse(right[..., None])[..., 0]
    own, follow, common = _eliminate(matrix, free, shared)
    return lambda right: (
        own(right[..., None])[..., 0] + apply(follow, common(apply(follow.mT, right).sum(0)[:, None])[:, 0])
    )


def sandwich(curvature: Array, scatter: Array, free: Array, shared: Shared) -> Array:
    """The covariance of a least-squares estimate whose gradient has the covariance ``scatter``."""
    scatter += embed(_ridge(curvature))  # a direction that only the ridge holds is unknown, not exact
    if shared is None:
        inverse = _inverse_on(curvature, free)
        return inverse(inverse(scatter).mT)
    own, follow, common = _eliminate(curvature, free, shared)
    identity = embed(jnp.ones_like(diagonal(curvature)))
    through = matmul(follow, common(identity[0]))
    direct = own(identity) + matmul(through, follow.mT)
    parts = matmul(follow.mT, matmul(scatter, follow))
    return matmul(direct, matmul(scatter, direct.mT)) + matmul(through, matmul(parts.sum(0) - parts, through.mT))
