"""Linear algebra on the curvature of χ², for one spectrum or for a group that shares some parameters.

With sharing, arrays have a leading axis over the group and ``shared`` marks the common parameters. The joint matrix is
a block arrowhead, solved by eliminating each spectrum's own parameters, at a cost linear in the group's size.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve

from spectrajax._core.numerics import cholesky, flushed, matmul
from spectrajax._runtime.batching import repeat
from spectrajax._runtime.dispatch import cores
from spectrajax._runtime.tracing import on_cpu

Shared = np.ndarray | None


def diagonal(matrix: Array) -> Array:
    size = matrix.shape[-1]
    return lax.slice_in_dim(matrix.reshape(*matrix.shape[:-2], size**2), 0, size**2, size + 1, -1)


def embed(values: Array) -> Array:
    return values[..., None] * np.eye(values.shape[-1], dtype=values.dtype)


def apply(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[..., None, :], -1)


def pool(values: Array, shared: Shared) -> Array:
    """Replace the shared entries by their mean over the group."""
    return values if shared is None else jnp.where(shared, values.mean(0), values)


def _ridge(matrix: Array) -> float:
    """The smallest ridge, relative to the diagonal, with which a rounded Gram matrix has a Cholesky factor."""
    return (8 + matrix.shape[-1] / 2) * float(jnp.finfo(matrix.dtype).eps)


def _in_turn(function: Callable[..., Array], signature: str) -> Callable[..., Array]:
    """Call LAPACK for one matrix at a time on a CPU.

    Given a batch, jaxlib 0.10 makes one of XLA's threads wait for the others. Such calls can take them all, and hang.
    """
    return jnp.vectorize(sequential_vmap(function), signature=signature) if on_cpu() else function


@jax.custom_jvp
def _pivots(unit: Array, factor: Array) -> Array:
    return diagonal(factor) ** 2


@_pivots.defjvp
def _slope_of_pivots(primals: tuple, tangents: tuple) -> tuple:
    """LAPACK's own derivative would call it on batches, so this one uses the loop."""
    looped = jnp.vectorize(lambda unit: diagonal(cholesky(unit)) ** 2, signature="(n,n)->(n)")
    return _pivots(*primals), jax.jvp(looped, primals[:1], tangents[:1])[1]


def _by_lapack(unit: Array) -> tuple[Callable[[Array], Array], Array]:
    root = _in_turn(lambda one: lax.linalg.cholesky(one, symmetrize_input=False), "(n,n)->(n,n)")
    substitute = _in_turn(lambda factor, right: cho_solve((factor, True), right), "(n,n),(n,k)->(n,k)")
    factor = root(lax.stop_gradient(unit))

    def solve(right: Array) -> Array:
        product = functools.partial(matmul, unit)
        return lax.custom_linear_solve(product, right, lambda _, right: substitute(factor, right), symmetric=True)

    return solve, _pivots(unit, factor)


@functools.partial(jax.jit, static_argnums=2)
def _eliminated(unit: Array, free: Array, most: int | None = None) -> tuple[Array, Array]:
    """The inverse and the pivots, by Gauss–Jordan elimination of the rows that are ``free`` in any of the matrices."""
    index, free = jnp.arange(unit.shape[-1]), free.reshape(-1, unit.shape[-1]).any(0)
    order = jnp.sum(jnp.cumsum(free) <= index[:, None], -1)

    def sweep(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (matrix, pivots), k = state, order[turn].astype(np.uint32)
        row = lax.dynamic_index_in_dim(matrix, k, -2)
        pivot = jnp.maximum(lax.dynamic_index_in_dim(row, k, -1), jnp.finfo(matrix.dtype).eps)
        # Less 1 at the pivot, one outer product updates the whole matrix. The pivot's entry comes out 2 too high.
        row = (row - (index == k)) * lax.rsqrt(pivot)
        # XLA vectorises the update only if the row is stored first, and if the matrix is not overwritten in place.
        row = lax.optimization_barrier(jnp.concatenate([row, 0 * row], -2))[..., :1, :]
        return matrix - row.mT * row + 0 * matrix[..., :1, :1], jnp.where(index == k, pivot[..., 0], pivots)

    swept, pivots = repeat(sweep, (unit, diagonal(unit)), free.sum(), most)
    return 2 * np.eye(len(index), dtype=unit.dtype) - swept, pivots


@jax.custom_jvp
def _swept(unit: Array, free: Array) -> tuple[Array, Array]:
    return _eliminated(unit, free)


@_swept.defjvp
def _slope_of_swept(primals: tuple, tangents: tuple) -> tuple:
    """Reverse mode needs a loop of fixed length. That costs more, so only the derivative uses one."""
    return jax.jvp(lambda unit: _eliminated(unit, primals[1], unit.shape[-1]), primals[:1], tangents[:1])


def _by_sweeps(unit: Array, free: Array) -> tuple[Callable[[Array], Array], Array]:
    whole, pivots = _swept(unit, free)
    return functools.partial(matmul, whole), pivots


@jax.jit
def _equilibrated(matrix: Array, free: Array) -> tuple[Array, Array, Array]:
    """The ``free`` rows that have any curvature, the scale that gives them a unit diagonal, and the scaled matrix."""
    free &= diagonal(matrix) > 0
    scale = jnp.where(free, lax.rsqrt(jnp.where(free, diagonal(matrix), 1)), 0)[..., None]
    on_diagonal = np.eye(matrix.shape[-1], dtype=bool)
    return free, scale, jnp.where(on_diagonal, 1 + _ridge(matrix), flushed(matrix * scale * scale.mT))


def _factor(matrix: Array, free: Array) -> tuple[Array, Callable[[Array], Array], Array]:
    """Scale the ``free`` rows to a unit diagonal. Return the scale, and that matrix's solver and pivots."""
    free, scale, unit = _equilibrated(matrix, free)
    # On a single core, jaxlib 0.10 cannot compile a call of LAPACK in some long programs.
    return scale, *(_by_lapack(unit) if cores() > 1 else _by_sweeps(unit, free))


def _inverse_on(matrix: Array, free: Array) -> Callable[[Array], Array]:
    """Multiplication by the inverse of the ``free`` part of ``matrix``, with zeros elsewhere."""
    scale, solve, _ = _factor(matrix, free)
    return lambda right: scale * solve(scale * right)


def inverse(matrix: Array, free: Array) -> Array:
    """Invert the ``free`` part of a positive definite matrix, leaving zeros elsewhere."""
    return _inverse_on(matrix, free)(jnp.eye(matrix.shape[-1], dtype=matrix.dtype))


def log_pivots(matrix: Array) -> Array:
    """The log pivots of a positive definite matrix, one for each row. They add up to its log determinant."""
    scale, _, pivots = _factor(matrix, jnp.ones(matrix.shape[:-1], bool))
    return jnp.log(jnp.fmax(pivots, jnp.finfo(matrix.dtype).eps ** 2)) - 2 * jnp.log(scale[..., 0])


def _eliminate(matrix: Array, free: Array, shared: np.ndarray) -> tuple[Callable, Array, Array]:
    """Return the inverse on unshared parameters, the response of all to the shared ones, and the Schur complement."""
    own = _inverse_on(matrix, free & ~shared)
    common = (free & shared).astype(matrix.dtype)
    follow = embed(common) - own(matrix * common[..., None, :])
    return own, follow, matmul(follow.mT, matmul(matrix, follow)).sum(0)


def on_shared(matrix: Array, free: Array, shared: np.ndarray) -> Array:
    """The curvature in the shared parameters, with each spectrum's own parameters profiled out."""
    return _eliminate(matrix, free, shared)[2]


def solver(matrix: Array, free: Array, shared: Shared) -> Callable[[Array], Array]:
    """Solves ``matrix @ step = right`` for a step that is zero where not ``free`` and equal where shared."""
    if shared is None:
        inverse = _inverse_on(matrix, free)
        return lambda right: inverse(right[..., None])[..., 0]
    own, follow, reduced = _eliminate(matrix, free, shared)
    common = _inverse_on(reduced, (free & shared)[0])
    return lambda right: (
        own(right[..., None])[..., 0] + apply(follow, common(apply(follow.mT, right).sum(0)[:, None])[:, 0])
    )


def sandwich(curvature: Array, scatter: Array, free: Array, shared: Shared) -> Array:
    """The covariance of a least-squares estimate whose gradient has the covariance ``scatter``."""
    # Add the ridge here too, so that a direction which the data do not determine gets a large error, not zero.
    scatter += embed(_ridge(curvature) * diagonal(curvature))
    if shared is None:
        whole = inverse(curvature, free)
        return matmul(whole, matmul(scatter, whole))
    own, follow, reduced = _eliminate(curvature, free, shared)
    identity = embed(jnp.ones_like(diagonal(curvature)))
    through = matmul(follow, _inverse_on(reduced, (free & shared)[0])(identity[0]))
    direct = own(identity) + matmul(through, follow.mT)
    parts = matmul(follow.mT, matmul(scatter, follow))
    return matmul(direct, matmul(scatter, direct.mT)) + matmul(through, matmul(parts.sum(0) - parts, through.mT))
