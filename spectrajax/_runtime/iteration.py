"""Iteration to convergence, for one spectrum or a batch, with an exact derivative."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from spectrajax._runtime.batching import choose, everywhere
from spectrajax._runtime.platforms import by_platform

Step = Callable[[PyTree, PyTree, Array], tuple[PyTree, Array]]

_CPU_LANES = 64  # spectra side by side: enough to fill the vector units, while their arrays stay within the cache


class Run(NamedTuple):
    state: PyTree
    steps: Array
    converged: Array


def iterate(step: Step, given: PyTree, start: PyTree, most: int) -> Run:
    """Repeat ``state, converged = step(given, state, steps so far)``, at most ``most`` times and at least once.

    ``step`` must close over no traced value, and return arrays of the types in ``start``. Under ``vmap``, a spectrum
    that has converged gives its place to the next, so that none waits for the slowest.
    """
    return _iterate(step, most, given, start)


def _begin(start: PyTree, shape: tuple[int, ...] = ()) -> Run:
    return Run(start, jnp.zeros(shape, jnp.int32), jnp.zeros(shape, bool))


def _advance(step: Step, given: PyTree, run: Run) -> Run:
    state, converged = step(given, run.state, run.steps)
    return Run(state, run.steps + 1, converged)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _iterate(step: Step, most: int, given: PyTree, start: PyTree) -> Run:
    @jax.custom_batching.custom_vmap
    def rows(arguments: PyTree) -> Run:
        return _all_rows(step, most, *arguments)

    @rows.def_vmap
    def more_rows(size: int, batched: PyTree, arguments: PyTree) -> tuple[Run, PyTree]:
        arguments = jax.tree.map(lambda a, b: a if b else jnp.broadcast_to(a, (size, *a.shape)), arguments, batched[0])
        inner = jax.tree.leaves(arguments)[0].shape[1]
        run = rows(jax.tree.map(lambda a: a.reshape(size * inner, *a.shape[2:]), arguments))
        return jax.tree.map(lambda a: a.reshape(size, inner, *a.shape[1:]), run), jax.tree.map(lambda _: True, run)

    return jax.tree.map(lambda a: a[0], rows(jax.tree.map(lambda a: jnp.asarray(a)[None], (given, start))))


@_iterate.defjvp
def _unrolled(step: Step, most: int, primals: tuple, tangents: tuple) -> tuple[Run, Run]:
    """Through the steps themselves. They stop short of a fixed point, whose derivative would be another curve's."""

    @jax.checkpoint
    def whole(given: PyTree, start: PyTree) -> Run:
        @jax.checkpoint
        def one(run: Run, _: None) -> tuple[Run, None]:
            def onward() -> Run:
                return choose(run.converged, run, _advance(step, given, run))

            return lax.cond(everywhere(run.converged), lambda: run, onward), None

        return lax.scan(one, _begin(start), length=most)[0]

    return jax.jvp(whole, primals, tangents)


def _finished(most: int, run: Run) -> Array:
    return run.converged | (run.steps >= most)


def _all_rows(step: Step, most: int, given: PyTree, start: PyTree) -> Run:
    """The leading axis is the batch."""
    count = len(jax.tree.leaves(start)[0])

    def alone(given: PyTree, start: PyTree) -> Run:
        return lax.while_loop(lambda run: ~_finished(most, run), lambda run: _advance(step, given, run), _begin(start))

    if count == 1:
        return jax.tree.map(lambda a: a[None], alone(*jax.tree.map(lambda a: a[0], (given, start))))
    if count <= _CPU_LANES:
        return jax.vmap(alone)(given, start)
    return by_platform(functools.partial(_through_lanes, step, most), jax.vmap(alone), given, start)


def _through_lanes(step: Step, most: int, given: PyTree, start: PyTree) -> Run:
    count, one = len(jax.tree.leaves(start)[0]), functools.partial(_advance, step)
    waiting = _begin(start, (count,))

    def rows_of(tree: PyTree, row: Array) -> PyTree:
        return jax.tree.map(lambda a: a.at[row].get(mode="clip"), tree)

    def sweep(state: tuple) -> tuple:
        run, row, following, results = state
        run = jax.vmap(one)(rows_of(given, row), run)
        leaving = _finished(most, run) & (row < count)
        turn = jnp.cumsum(leaving) - 1

        def store(k: Array, results: Run) -> Run:
            lane = jnp.argmax(turn == k)
            return jax.tree.map(lambda whole, a: whole.at[row[lane]].set(a[lane]), results, run)

        results = lax.fori_loop(0, leaving.sum(), store, results)
        row = jnp.where(leaving, following + turn, row)
        return jax.vmap(choose)(leaving, rows_of(waiting, row), run), row, following + leaving.sum(), results

    row = jnp.arange(_CPU_LANES)
    first = (rows_of(waiting, row), row, jnp.asarray(_CPU_LANES, int), waiting)
    return lax.while_loop(lambda state: jnp.any(state[1] < count), sweep, first)[3]
