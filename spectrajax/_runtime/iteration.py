"""Iteration to convergence, for one spectrum or a batch, with an exact derivative."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from spectrajax._runtime.batching import choose, everywhere, map_rows

Step = Callable[[PyTree, PyTree, Array], tuple[PyTree, Array]]

_CPU_LANES = 8  # spectra per chunk; up to this many, XLA compiles a loop over their samples as one native kernel


class Run(NamedTuple):
    state: PyTree
    steps: Array
    converged: Array


def iterate(step: Step, given: PyTree, start: PyTree, most: int) -> Run:
    """Repeat ``state, converged = step(given, state, steps so far)``, at most ``most`` times and at least once.

    ``step`` must close over no traced value, and return arrays of the types in ``start``. Under ``vmap`` on a CPU,
    spectra run in small chunks, so that none waits for the slowest of the whole batch.
    """
    return _iterate(step, most, given, start)


def _begin(start: PyTree) -> Run:
    return Run(start, jnp.zeros((), jnp.int32), jnp.zeros((), bool))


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
    """Differentiate through the steps. They stop short of the fixed point, so its derivative would be the wrong one."""

    @jax.checkpoint
    def whole(given: PyTree, start: PyTree) -> Run:
        @jax.checkpoint
        def one(run: Run, _: None) -> tuple[Run, None]:
            def onward() -> Run:
                return choose(run.converged, run, _advance(step, given, run))

            return lax.cond(everywhere(run.converged), lambda: run, onward), None

        return lax.scan(one, _begin(start), length=most)[0]

    return jax.jvp(whole, primals, tangents)


def _all_rows(step: Step, most: int, given: PyTree, start: PyTree) -> Run:
    """Iterate each row along the leading axis until it converges."""

    def alone(row: tuple[PyTree, PyTree]) -> Run:
        advance = functools.partial(_advance, step, row[0])
        return lax.while_loop(lambda run: ~run.converged & (run.steps < most), advance, _begin(row[1]))

    return map_rows(alone, (given, start), (len(jax.tree.leaves(start)[0]),), _CPU_LANES)
