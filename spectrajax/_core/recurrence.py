"""Recurrences as associative scans of depth log n, for devices on which a sequential scan is slow."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

State = tuple[Array, ...]


def _times(left: Array, right: Array) -> Array:
    """Multiply small matrices. The product is written as a sum, so that it keeps full precision on any device."""
    return jnp.sum(left[..., None] * right[..., None, :, :], -2)


def linear_scan(
    step: Callable, start: State, signal: Array, given: PyTree, reverse: bool = False
) -> tuple[State, PyTree]:
    """As ``lax.scan`` over ``(signal, given)``, for a ``step`` that is linear in its state and the signal together.

    ``signal`` is ``[n]`` or ``[n, lanes]``, and each part of the state is like one of its rows.
    """
    if reverse:
        last, outputs = linear_scan(step, start, *jax.tree.map(lambda a: a[::-1], (signal, given)))
        return last, jax.tree.map(lambda a: a[::-1], outputs)
    size, zero = len(start), jnp.zeros((), signal.dtype)

    def moved(state: Array, value: Array, given: PyTree) -> Array:
        return jnp.stack(step(tuple(state), (value, given))[0])

    matrices = jax.vmap(lambda given: moved(jnp.eye(size, dtype=zero.dtype), jnp.full(size, zero), given))(given)
    first = jnp.stack(start)
    offsets = jax.vmap(moved, (None, 0, 0))(jnp.zeros_like(first), signal, given).reshape(len(signal), size, -1)
    offsets = offsets.at[0].add(_times(matrices[0], first.reshape(size, -1)))

    def then(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return _times(later[0], earlier[0]), _times(later[0], earlier[1]) + later[1]

    after = lax.associative_scan(then, (matrices, offsets))[1].reshape(len(signal), *first.shape)
    before = jnp.concatenate([first[None], after[:-1]])
    return tuple(after[-1]), jax.vmap(lambda state, *sample: step(tuple(state), sample)[1])(before, signal, given)


def running_products(matrices: Float[Array, "n k k"]) -> Float[Array, "n k k"]:
    """The cumulative products ``M[i] @ … @ M[0]``, each up to a factor. No entry may be negative."""

    def then(earlier: Array, later: Array) -> Array:
        product = _times(later, earlier)
        return product / lax.stop_gradient(jnp.max(product, (-2, -1), keepdims=True))

    return lax.associative_scan(then, matrices)
