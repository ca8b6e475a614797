"""The workers that process the chunks: this process's threads, or a Dask cluster."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import PyTree

from spectrajax._core.arguments import has_x64
from spectrajax._core.extras import optional
from spectrajax._runtime.dispatch import cores
from spectrajax.batch._runner import Runner

_ONE_AT_A_TIME = threading.Lock()


class DaskClient(Protocol):
    """The part of ``distributed.Client`` that is used. Dask is an optional dependency."""

    def compute(self, task: object, /) -> object: ...

    def nthreads(self) -> Mapping[str, int]: ...


class Workers(NamedTuple):
    submit: Callable[[np.ndarray], object]  # takes a chunk, and returns a future
    backlog: int  # the number of chunks to keep in flight


@functools.lru_cache(4)
def _runner(job: bytes) -> Runner:
    """Unpickle a job once.

    A worker receives it again with every chunk, and must not recompile it. It is pickled by cloudpickle, as Dask itself
    would do.
    """
    return Runner(*optional("cloudpickle", "dask").loads(job))


def _work(job: bytes, block: np.ndarray) -> PyTree:
    with _ONE_AT_A_TIME:
        runner = _runner(job)
    return runner(block)


@contextlib.contextmanager
def workers(function: Callable, size: int, jit: bool, scheduler: DaskClient | str | None) -> Iterator[Workers]:
    job = (function, size, jit, has_x64())
    if scheduler is None:
        # Without jit, the library's functions use all cores by themselves.
        threads = 1 if jax.device_count() > 1 else cores() if jit and jax.default_backend() == "cpu" else 1
        pool = ThreadPoolExecutor(threads)
        runner = Runner(*job)
        try:
            yield Workers(lambda block: pool.submit(runner, block), threads + 1)
        finally:
            pool.shutdown(cancel_futures=True)
        return
    distributed, dask = optional("distributed", "dask"), optional("dask", "dask")
    packed = optional("cloudpickle", "dask").dumps(job)
    with contextlib.ExitStack() as stack:
        if isinstance(scheduler, str):
            client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
        else:
            client = scheduler
        task = dask.delayed(_work, pure=False)
        yield Workers(lambda block: client.compute(task(packed, block)), 2 * max(sum(client.nthreads().values()), 2))
