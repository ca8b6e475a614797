"""Running a kernel over a batch. Called directly on a CPU, it goes in pieces of one size, on all cores.

One program then serves every batch size. XLA would keep a loop over spectra on one core, so threads share the pieces.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from spectrajax._runtime.batching import has_functions, map_rows
from spectrajax._runtime.compiling import KEEPER, compiled, is_staged
from spectrajax._runtime.tracing import has_x64, on_cpu

Kernel = Callable[..., PyTree]
Stage = TypeVar("Stage")  # a kernel, or its compiled program

_PIECE = 16  # spectra that go one by one: enough to hide the cost of a call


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
    """``one(shared, row, *static)`` for each spectrum, compiled. The other arguments are those of ``map_rows``.

    A long kernel may come as stages, which compile side by side. After the first, the ``row`` of each is a tuple: the
    spectrum's own, and the results of the stages before. ``finish`` gets the whole result, in NumPy where it can be.
    """
    stages = one if isinstance(one, tuple) else (one,)
    count, size = math.prod(batch), chunk or _PIECE
    as_one = not on_cpu() or may_be_traced(shared, rows)
    if as_one or (count <= (chunk or 0) and KEEPER.get() is None):
        return finish(_whole(stages, static, batch, chunk, shared, rows))
    if count <= (chunk or 0):
        return finish(_whole.ready(stages, static, batch, chunk, shared, rows)(shared, rows))

    def piece(first: int) -> tuple:
        index = np.minimum(np.arange(first, first + size), count - 1)
        if chunk:
            return shared, jax.tree.map(lambda a: a if len(a) == 1 else np.asarray(a)[index], rows)
        return shared, jax.tree.map(lambda a: np.asarray(a)[index % len(a)], rows), np.int32(min(count - first, size))

    def call(programs: Sequence[Callable], first: int) -> PyTree:
        _, own, *rest = piece(first)
        return _in_turn(programs, lambda program, given: program(shared, given, *rest), own)

    def run(programs: Sequence[Callable], first: int) -> PyTree:
        result = call(programs, first)
        return jax.tree.map(lambda a: np.asarray(a)[: count - first], result if chunk else result[0])

    if chunk:
        program = _whole.ready(stages, static, (size,), chunk, *piece(0))
        whole = _on_all_cores(run, [program], program.out_info, count, size)
    else:
        programs = _programs(stages, static, *piece(0))
        if not batch:
            return _finished(finish, call(programs, 0)[1])
        whole = _on_all_cores(run, programs, programs[-1].out_info[0], count, size)
    return jax.device_put(finish(jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), whole)))


def _finished(finish: Callable[[PyTree], PyTree], result: PyTree) -> PyTree:
    """Only the arrays that ``finish`` changes are put on the device again, since each takes as long as ten calls."""
    arrays, structure = jax.tree.flatten(result)
    views = [np.asarray(array) for array in arrays]
    unchanged = {id(view): array for view, array in zip(views, arrays, strict=True)}
    leaves, structure = jax.tree.flatten(finish(jax.tree.unflatten(structure, views)))
    changed = iter(jax.device_put([leaf for leaf in leaves if id(leaf) not in unchanged]))
    return jax.tree.unflatten(
        structure, [unchanged[id(leaf)] if id(leaf) in unchanged else next(changed) for leaf in leaves]
    )


def _on_all_cores(run: Callable[[list, int], PyTree], programs: list, like: PyTree, count: int, size: int) -> PyTree:
    whole = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), like)
    results, x64 = jax.tree.leaves(whole), has_x64()

    def work(first: int) -> None:
        with jax.enable_x64(x64):  # a thread does not inherit it
            for result, part in zip(results, jax.tree.leaves(run(programs, first)), strict=True):
                result[first : first + size] = part

    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(work, range(0, count, size)))
    return whole


def _programs(stages: tuple[Kernel, ...], static: tuple, shared: PyTree, rows: PyTree, count: np.int32) -> list:
    """One for each stage. Tracing and half of compiling use one core, so each compiles while the next is traced."""

    def build() -> list:
        pending = []

        def begin(stage: Kernel, given: PyTree) -> PyTree:
            lowered = _some.lowered(stage, static, stage is stages[-1], shared, given, count)
            pending.append(pool.submit(lowered.compile))
            return lowered.out_info

        with ThreadPoolExecutor(len(stages)) as pool:
            _in_turn(stages, begin, rows)
        return [program.result() for program in pending]

    return _some.kept((stages, static, None, shared, rows, count), build)


def _in_turn(stages: Sequence[Stage], run: Callable[[Stage, PyTree], PyTree], row: PyTree) -> PyTree:
    results: list = []
    for stage in stages:
        results.append(run(stage, (row, *results) if results else row))
    return results[-1]


@compiled("stages", "static", "batch", "chunk")
def _whole(
    stages: tuple, static: tuple, batch: tuple[int, ...], chunk: int | None, shared: PyTree, rows: PyTree
) -> PyTree:
    one = functools.partial(_in_turn, stages, lambda stage, given: stage(shared, given, *static))
    return map_rows(one, rows, batch, chunk)


@compiled("one", "static", "is_last")
def _some(one: Callable, static: tuple, is_last: bool, shared: PyTree, rows: PyTree, count: Array) -> PyTree:
    """The first ``count`` rows of a piece. The last stage also gives the first row by itself."""
    at = jax.jit(lambda shared, rows, k: one(shared, jax.tree.map(lambda a: a[k], rows), *static))
    blank = jax.tree.map(lambda a: jnp.zeros((_PIECE, *a.shape), a.dtype), at.eval_shape(shared, rows, count))

    place = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)

    def fill(k: Array, results: PyTree) -> PyTree:
        return jax.tree.map(lambda whole, a: place(whole, a, k, 0), results, at(shared, rows, k))

    results = lax.fori_loop(jnp.zeros_like(count), count, fill, blank)
    return (results, jax.tree.map(lambda a: a[0], results)) if is_last else results
