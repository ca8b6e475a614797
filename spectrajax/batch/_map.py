"""A function over all spectra, a chunk at a time."""

from __future__ import annotations

import collections
import contextlib
import math
import os
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spectrajax._core.arguments import whole_number
from spectrajax._core.replace import locked
from spectrajax._core.spectrum import Spectrum
from spectrajax._results.fields import fields
from spectrajax.batch._rows import as_spectrum, is_lazy, rows
from spectrajax.batch._store import Store
from spectrajax.batch._workers import DaskClient, workers
from spectrajax.io import read_dataset
from spectrajax.io._stored import StoredArray

_CHUNK_SAMPLES = 2**20


def _checksum(block: StoredArray) -> bytes:
    return str(block.name if is_lazy(block) else zlib.crc32(np.ascontiguousarray(block))).encode()  # type: ignore[attr-defined, arg-type]


def stream(
    function: Callable,
    spectrum: Spectrum,
    *,
    progress: bool,
    chunk: int | None = None,
    jit: bool = True,
    out: str | os.PathLike | None = None,
    scheduler: DaskClient | str | None = None,
    options: dict[str, Any] | None = None,
    named: Callable[[PyTree], PyTree] | None = None,
) -> Iterator[tuple[int, PyTree]]:
    """Yield the index of each chunk's first spectrum and the chunk's result, in order.

    With ``out`` or ``named``, the results are named arrays.
    """
    from tqdm.auto import tqdm

    y, count = spectrum.y, math.prod(spectrum.y.shape[:-1])
    most = max(_CHUNK_SAMPLES // max(y.shape[-1], 1), 1) * (jax.device_count() if jit else 1)
    size = max(min(most if chunk is None else whole_number("chunk", chunk, 1), count), 1)
    alone = jax.process_count() == 1  # hosts must take the same steps, so none may skip a chunk
    store = Store(out, spectrum, size, options) if out is not None and jax.process_index() == 0 else None
    waiting: collections.deque = collections.deque()

    def finish() -> tuple[int, PyTree]:
        start, checksum, future = waiting.popleft()
        result = store.load(start) if store and future is None else future.result()
        if future is not None and (store or named):
            result = (named or fields)(result)
        if future is not None and store:
            if start == 0:
                store.begin(result)
            store.save(start, checksum, result)
        bar.update(min(size, count - start))
        return start, result

    with (
        locked(out) if store and out else contextlib.nullcontext(),
        workers(function, size, jit, scheduler) as crew,
        tqdm(total=count, unit=" spectra", disable=not progress) as bar,
    ):
        for start in range(0, max(count, 1), size):
            block = rows(y, start, min(start + size, count)) if count else np.zeros((0, y.shape[-1]))
            checksum = _checksum(block) if store else b""
            done = start > 0 and alone and store is not None and store.has(start, checksum)
            waiting.append((start, checksum, None if done else crew.submit(block)))
            if len(waiting) >= crew.backlog or (store and start == 0):
                yield finish()
        while waiting:
            yield finish()
        if store:
            store.finish()


def map(
    function: Callable[..., PyTree],
    y: ArrayLike | StoredArray | Spectrum,
    *,
    progress: bool = True,
    chunk: int | None = None,
    jit: bool = True,
    out: str | os.PathLike | None = None,
    scheduler: DaskClient | str | None = None,
    options: dict[str, Any] | None = None,
) -> PyTree:
    """Apply ``function`` to all spectra, in chunks of one size, so that it compiles once.

    Each chunk is split over all of JAX's devices. After ``jax.distributed.initialize``, that includes the devices of
    every host. Each host must then make the same call, and gets the whole result.

    Args:
        function: maps ``[spectra, n]`` to a pytree with the same first axis, such as ``lambda y: sj.analyze(y, x)``.
            Each spectrum's result must not depend on the others.
        y: the spectra, ``[..., n]``: an array, a memory map, a Zarr or Dask array, an xarray ``DataArray`` or a
            ``Spectrum``.
        progress: whether to show a progress bar on standard error.
        chunk: the number of spectra in one call; by default about a million samples for each device.
        jit: if False, ``function`` is called on NumPy arrays, which keep their float64, and on one device.
        out: a Zarr store to write the results to, instead of keeping them in memory. If the run is interrupted,
            repeating the same call resumes it.
        scheduler: a Dask ``Client``, or its scheduler's address. Workers receive chunks and send back results, so they
            need spectrajax but no shared disk.
        options: notes on how the result was made, which are stored in ``out``. A run resumes only from one with the
            same options.

    Returns:
        The pytree of results, as NumPy arrays with the leading axes of ``y``. With ``out``, the store instead, as
        ``io.read_dataset`` opens it (None on all hosts but the first).

    Raises:
        ValueError: if ``function`` does not keep the first axis.
        OSError: if ``out`` cannot be written, or another run is writing it.
        ImportError: for ``out`` without the extra ``datasets``, or for ``scheduler`` without ``dask``.

    Examples:
        A map of 2 × 3 spectra, four at a time:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x, centres = np.arange(100.0), np.array([[20, 30, 40], [50, 60, 70]])
        >>> y = np.exp(-((x - centres[..., None]) ** 2) / 8)
        >>> sj.batch.map(lambda y: {"apex": y.argmax(-1)}, y, chunk=4, progress=False)["apex"].tolist()
        [[20, 30, 40], [50, 60, 70]]
    """
    spectrum = as_spectrum(y)
    leading = spectrum.y.shape[:-1]
    chunks = stream(
        function, spectrum, progress=progress, chunk=chunk, jit=jit, out=out, scheduler=scheduler, options=options
    )
    if out is not None:
        collections.deque(chunks, 0)
        return read_dataset(out) if jax.process_index() == 0 else None
    wholes: list[np.ndarray] = []
    for start, result in chunks:
        leaves, structure = jax.tree.flatten(result)
        wholes = wholes or [np.empty((math.prod(leading), *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        for whole, leaf in zip(wholes, leaves, strict=True):
            whole[start : start + len(leaf)] = leaf
    return jax.tree.unflatten(structure, [whole.reshape(leading + whole.shape[1:]) for whole in wholes])
