"""Map a function over leading axes, one spectrum or one chunk at a time, and control flow that suits such maps."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from spectrajax._runtime.tracing import on_cpu

_SIDE_BY_SIDE = 2**21  # samples per chunk on an accelerator: several for each of its threads, in a few GB


def map_rows(
    function: Callable[[PyTree], PyTree], rows: PyTree, batch: tuple[int, ...], chunk: int | None = None
) -> PyTree:
    """Apply ``function`` to each spectrum, and give its results the leading axes ``batch``.

    Each leaf of ``rows`` has one row per spectrum, or a single row for all. On a CPU, ``chunk`` spectra are vectorised
    together. Without it they run one by one, so that each pays only for its own loops and branches. On an accelerator,
    thousands are vectorised together.
    """
    count = math.prod(batch)
    leaves, structure = jax.tree.flatten(rows)

    def one(own: list[PyTree]) -> PyTree:
        merged = [leaf[0] if row is None else row for leaf, row in zip(leaves, own, strict=True)]
        return function(jax.tree.unflatten(structure, merged))

    if count == 1:
        result = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], one([None] * len(leaves)))
    else:
        varying = [leaf if len(leaf) == count else None for leaf in leaves]
        result = _each(one, varying, count, chunk) if count else lax.map(one, varying)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)


def _each(one: Callable[[PyTree], PyTree], rows: PyTree, count: int, chunk: int | None) -> PyTree:
    if on_cpu():
        return lax.map(jax.jit(one) if chunk else one, rows, batch_size=chunk)  # jit saves tracing a last chunk again
    longest = max(leaf.size // count for leaf in jax.tree.leaves(rows))
    chunks = min(math.ceil(count * max(longest, 1) / _SIDE_BY_SIDE), count)
    if chunks == 1:
        return jax.vmap(one)(rows)
    size = math.ceil(count / chunks)  # equal chunks, as a smaller last one would be compiled separately
    rows = jax.tree.map(lambda leaf: leaf[jnp.arange(chunks * size).reshape(chunks, size) % count], rows)
    results = lax.map(jax.vmap(one), rows)  # lax.map's batch_size fails on an empty leaf
    return jax.tree.map(lambda leaf: leaf.reshape(chunks * size, *leaf.shape[2:])[:count], results)


def has_functions(tree: PyTree) -> bool:
    return any(map(callable, jax.tree.leaves(tree, is_leaf=callable)))


def undifferentiated(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call ``function`` so that no gradient flows through it."""
    if has_functions(arguments):  # a user's function may close over traced values, which must be stopped as well
        function, closed = jax.closure_convert(function, *arguments)
        arguments += tuple(closed)
    return lax.stop_gradient(function(*lax.stop_gradient(arguments)))


def choose(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """``jnp.where`` on every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def repeat(
    step: Callable[[Array, PyTree], PyTree], state: PyTree, count: Array | int, most: int | None = None
) -> PyTree:
    """Apply ``step(k, state)`` ``count`` times. Given ``most``, an upper bound, the loop supports reverse mode."""
    if isinstance(count, int) and count == 1:
        return step(jnp.asarray(0), state)
    if most is None:
        return lax.fori_loop(0, count, step, state)
    # Without the inner checkpoint, a skipped iteration would still fill in placeholders for a real one's residuals.
    turn = jax.checkpoint(step)
    skipping = jax.checkpoint(lambda state, k: (lax.cond(k < count, turn, lambda _, state: state, k, state), None))
    return lax.scan(skipping, state, jnp.arange(most))[0]


def when(condition: Array, step: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    """``step(state)`` if ``condition`` holds, and else ``state``."""
    return lax.cond(condition, step, lambda state: state, state)


@jax.custom_batching.custom_vmap
def everywhere(flag: Array) -> Array:
    """Whether ``flag`` holds throughout a ``vmap``. On a batched flag, ``lax.cond`` would run both branches."""
    return flag


@everywhere.def_vmap
def _in_all_rows(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return everywhere(jnp.all(flag)), False
