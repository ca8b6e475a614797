"""Runs of spectra from arrays that may lie on disk, with any leading axes."""

import math
import mmap
from typing import Any

import numpy as np

from spectrajax._core import arguments
from spectrajax._results.spectrum import Spectrum


def as_spectrum(y: Any) -> Spectrum:
    """The spectra, untouched, with whatever is known of their axis and coordinates."""
    if isinstance(y, Spectrum):
        return y
    if hasattr(y, "dims") and hasattr(y, "coords"):  # xarray's
        if not hasattr(y, "shape"):
            raise ValueError("y must be one variable of the dataset, as dataset['name'] gives")
        first, axis = y.isel({y.dims[-1]: 0}, drop=True), y[y.dims[-1]]
        coords = {str(name): c.broadcast_like(first).transpose(*first.dims).values for name, c in first.coords.items()}
        x_unit, y_unit = (str(array.attrs.get("units", "")) for array in (axis, y))
        return Spectrum(axis.values, y.data if y.chunks else y.variable, x_unit, y_unit, coords)
    y = y if hasattr(y, "shape") and hasattr(y, "dtype") else arguments.numbers("y", y)
    if not y.shape:
        raise ValueError("y must be spectra [..., n], not a single number")
    return Spectrum(np.arange(y.shape[-1], dtype=float), y)


def is_lazy(y: Any) -> bool:
    return hasattr(y, "__dask_graph__") and y.__dask_graph__() is not None


def _pieces(y: Any, index: tuple[int, ...], start: int, stop: int) -> list[Any]:
    axes = y.shape[len(index) : -1]
    if len(axes) <= 1:
        return [y[(*index, slice(start, stop))] if axes else np.asarray(y[...])[None]]
    inner = math.prod(axes[1:])
    spans = {
        k: (max(start - k * inner, 0), min(stop - k * inner, inner)) for k in range(start // inner, -(-stop // inner))
    }
    return [piece for k, span in spans.items() for piece in _pieces(y, (*index, k), *span)]


def rows(y: Any, start: int, stop: int) -> Any:
    """``[spectra, n]``, counted along the flattened leading axes. A Dask array stays lazy."""
    pieces = _pieces(y, (), start, stop)
    if is_lazy(y):
        return np.concatenate(pieces)
    block = np.concatenate([np.ma.filled(p.astype(float), np.nan) if np.ma.isMA(p) else np.asarray(p) for p in pieces])
    if isinstance(y, np.memmap) and y.mode == "r" and hasattr(mmap, "MADV_DONTNEED") and getattr(y, "_mmap", None):
        y._mmap.madvise(mmap.MADV_DONTNEED)  # type: ignore[attr-defined]  # or the pages read count as our memory
    return block
