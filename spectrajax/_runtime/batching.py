"""Leading axes, worked through a spectrum or a chunk at a time."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from spectrajax._runtime.platforms import by_platform

_SIDE_BY_SIDE = 2**21  # samples in an accelerator's chunk: several for each of its threads, in a few GB


def map_rows(
    function: Callable[[PyTree], PyTree], rows: PyTree, batch: tuple[int, ...], chunk: int | None = None
) -> PyTree:
    """Apply ``function`` to each spectrum, and give its results the leading axes ``batch``.

    Each leaf of ``rows`` has one row a spectrum, or a single row for all. On a CPU, ``chunk`` spectra go side by side.
    Without it they go one by one, so that loops and branches cost each only what it needs. On an accelerator, thousands
    go side by side.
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
    first = jax.tree.map(lambda leaf: leaf[0], rows)
    traced, result = jax.make_jaxpr(one, return_shape=True)(first)  # once, for both forms
    program, structure = traced.jaxpr, jax.tree.structure(result)
    longest = max(leaf.size for leaf in jax.tree.leaves(first))

    @jax.jit
    def at(closed: list[Array], row: PyTree) -> PyTree:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(program, closed, *jax.tree.leaves(row)))

    def in_turn(closed: list[Array], rows: PyTree) -> PyTree:
        return lax.map(lambda row: at(closed, row), rows, batch_size=chunk)

    def side_by_side(closed: list[Array], rows: PyTree) -> PyTree:
        chunks = min(math.ceil(count * max(longest, 1) / _SIDE_BY_SIDE), count)
        if chunks == 1:
            return jax.vmap(at, (None, 0))(closed, rows)
        size = math.ceil(count / chunks)  # a smaller last chunk would be compiled apart
        rows = jax.tree.map(lambda leaf: leaf[jnp.arange(chunks * size).reshape(chunks, size) % count], rows)
        results = lax.map(jax.vmap(functools.partial(at, closed)), rows)  # its own batch_size fails on an empty leaf
        return jax.tree.map(lambda leaf: leaf.reshape(chunks * size, *leaf.shape[2:])[:count], results)

    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype), result)
    deferred = functools.partial(by_platform, side_by_side, side_by_side, like=like)
    return lax.platform_dependent(list(traced.consts), rows, cpu=in_turn, default=deferred)


def has_functions(tree: PyTree) -> bool:
    return any(map(callable, jax.tree.leaves(tree, is_leaf=callable)))


def undifferentiated(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call a search whose result is a constant to the derivative."""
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
    """``step(k, state)``, ``count`` times. Given the ``most`` that this can be, the loop has a reverse derivative."""
    if isinstance(count, int) and count == 1:
        return step(jnp.asarray(0), state)
    if most is None:
        return lax.fori_loop(0, count, step, state)
    skipping = jax.checkpoint(lambda state, k: (lax.cond(k < count, step, lambda _, state: state, k, state), None))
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
