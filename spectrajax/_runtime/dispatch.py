"""Run a kernel over a batch. In an untraced call on a CPU, the batch is split into equal pieces over all cores.

One program then serves every batch size. XLA would run a loop over spectra on one core, so threads share the pieces.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from spectrajax._runtime.batching import has_functions, map_rows
from spectrajax._runtime.compiling import KEEPER, compiled, is_staged
from spectrajax._runtime.packing import Packed, pack
from spectrajax._runtime.tracing import has_x64, on_cpu

Kernel = Callable[..., PyTree]

_PIECE = 16  # spectra per call of a short kernel: enough to hide the overhead of the call


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def may_be_traced(shared: PyTree, rows: PyTree) -> bool:
    return is_staged((shared, rows)) or has_functions(shared)  # a user's function may close over a traced value


def map_spectra(
    one: Kernel | tuple[Kernel, ...],
    static: tuple,
    shared: PyTree,
    rows: PyTree,
    batch: tuple[int, ...],
    chunk: int | None = None,
    finish: Callable[[PyTree], PyTree] = lambda result: result,
) -> PyTree:
    """Compile and run ``one(shared, row, *static)`` for each spectrum. The other arguments are as for ``map_rows``.

    A long kernel may be a tuple of stages, which compile in parallel. Each later stage gets as its ``row`` a tuple of
    the spectrum's row and the earlier stages' results. ``finish`` gets the whole result, in NumPy where possible.
    """
    stages = one if isinstance(one, tuple) else (one,)
    count, size = math.prod(batch), chunk or (1 if len(stages) > 1 else _PIECE)
    if not on_cpu() or may_be_traced(shared, rows) or (count <= (chunk or 0) and KEEPER.get() is None):
        return finish(_whole(stages, static, batch, chunk, shared, rows))
    if count <= (chunk or 0):
        return finish(_whole.ready(stages, static, batch, chunk, shared, rows)(shared, rows))
    rows = jax.tree.map(np.asarray, rows)

    def piece(first: int) -> tuple[Packed, np.ndarray]:
        index = np.minimum(np.arange(first, first + size), count - 1)
        return pack(jax.tree.map(lambda a: a[index % len(a)], rows), np, 1), np.asarray(min(count - first, size), "i4")

    def run(packed: Packed, filled: np.ndarray) -> Packed:
        given = [packed]
        for program in programs:
            given.append(program(shared, tuple(given), filled))
        return given[-1]

    opening, x64 = piece(0), has_x64()
    *programs, unpack = _programs(stages, static, chunk, shared, *opening)
    if not batch:
        return _finished(finish, unpack(run(*opening)))
    whole = jax.tree.map(lambda leaf: np.empty((count, leaf.shape[1]), leaf.dtype), programs[-1].out_info)

    def work(first: int) -> None:
        with jax.enable_x64(x64):  # a new thread does not inherit this setting
            for dtype, part in run(*piece(first)).flat.items():
                whole.flat[dtype][first : first + size] = np.asarray(part)[: count - first]

    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(work, range(0, count, size)))
    return jax.device_put(finish(jax.tree.map(lambda a: a.reshape(*batch, a.shape[1]), whole).unpack()))


def _finished(finish: Callable[[PyTree], PyTree], result: PyTree) -> PyTree:
    """Apply ``finish`` in NumPy. Only changed arrays go back to the device, since each takes as long as ten calls."""
    arrays, structure = jax.tree.flatten(result)
    views = [np.asarray(array) for array in arrays]
    unchanged = {id(view): array for view, array in zip(views, arrays, strict=True)}
    leaves, structure = jax.tree.flatten(finish(jax.tree.unflatten(structure, views)))
    changed = iter(jax.device_put([leaf for leaf in leaves if id(leaf) not in unchanged]))
    return jax.tree.unflatten(
        structure, [unchanged[id(leaf)] if id(leaf) in unchanged else next(changed) for leaf in leaves]
    )


def _programs(stages: tuple, static: tuple, chunk: int | None, shared: PyTree, rows: Packed, count: PyTree) -> list:
    """Build a program for each stage, and one that unpacks a single result.

    Tracing and half of compiling use one core, so the stages overlap in time.
    """

    def build() -> list:
        given, pending = [rows], []
        with ThreadPoolExecutor(len(stages)) as pool:
            for stage in stages:
                lowered = _piece.lowered(stage, static, chunk, shared, tuple(given), count)
                pending.append(pool.submit(lowered.compile))
                given.append(lowered.out_info)
            unpack = _first_row.lowered(given[-1]).compile()
        return [*(program.result() for program in pending), unpack]

    return _piece.kept((stages, static, chunk, shared, rows, count), build)


def _at_stage(stage: Kernel, static: tuple, shared: PyTree, given: tuple) -> PyTree:
    """``given`` holds the spectrum's row, and the results of the stages before."""
    return stage(shared, given if len(given) > 1 else given[0], *static)


@compiled("stages", "static", "batch", "chunk")
def _whole(
    stages: tuple, static: tuple, batch: tuple[int, ...], chunk: int | None, shared: PyTree, rows: PyTree
) -> PyTree:
    def one(row: PyTree) -> PyTree:
        given: tuple = (row,)
        for stage in stages:
            given += (_at_stage(stage, static, shared, given),)
        return given[-1]

    return map_rows(one, rows, batch, chunk)


@compiled()
def _first_row(results: Packed) -> PyTree:
    return jax.tree.map(lambda a: a[0], results).unpack()


@compiled("stage", "static", "chunk")
def _piece(stage: Kernel, static: tuple, chunk: int | None, shared: PyTree, given: tuple, count: Array) -> PyTree:
    """Run one stage on the first ``count`` rows of a piece."""

    @jax.jit
    def one(given: tuple) -> Packed:
        return pack(_at_stage(stage, static, shared, tuple(part.unpack() for part in given)), jnp)

    def row(k: Array | int) -> tuple:
        return jax.tree.map(lambda a: a[k], given)

    def fill(k: Array, results: Packed) -> Packed:
        return jax.tree.map(lambda whole, a: lax.dynamic_update_index_in_dim(whole, a, k, 0), results, one(row(k)))

    size = len(jax.tree.leaves(given)[0])
    if chunk or size == 1:
        return map_rows(one, given, (size,), chunk)
    blank = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), one.eval_shape(row(0)))
    return lax.fori_loop(jnp.zeros_like(count), count, fill, blank)
