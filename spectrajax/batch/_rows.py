"""Read consecutive spectra from arrays that may be on disk, and may have any leading axes."""

import math
import mmap
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from spectrajax._core import arguments
from spectrajax._core.spectrum import Spectrum
from spectrajax.io._stored import StoredArray

if TYPE_CHECKING:
    import xarray


def as_spectrum(y: ArrayLike | StoredArray | Spectrum) -> Spectrum:
    """Wrap ``y`` as a ``Spectrum`` without loading it, with whatever is known of its axis and coordinates."""
    if isinstance(y, Spectrum):
        return y
    if hasattr(y, "dims") and hasattr(y, "coords"):  # an xarray object
        if not hasattr(y, "shape"):
            raise ValueError("y must be one variable of the dataset, as dataset['name'] gives")
        return _from_xarray(cast("xarray.DataArray", y))
    array = cast(np.ndarray, y if hasattr(y, "shape") and hasattr(y, "dtype") else arguments.numbers("y", y))
    if not array.shape:
        raise ValueError("y must be spectra [..., n], not a single number")
    return Spectrum(np.arange(array.shape[-1], dtype=float), array)


def _from_xarray(y: "xarray.DataArray") -> Spectrum:
    first, axis = y.isel({y.dims[-1]: 0}, drop=True), y[y.dims[-1]]
    coords = {str(name): c.broadcast_like(first).transpose(*first.dims).values for name, c in first.coords.items()}
    x_unit, y_unit = (str(array.attrs.get("units", "")) for array in (axis, y))
    return Spectrum(axis.values, cast(np.ndarray, y.data if y.chunks else y.variable), x_unit, y_unit, coords)


def is_lazy(y: object) -> bool:
    return hasattr(y, "__dask_graph__") and y.__dask_graph__() is not None


def _pieces(y: StoredArray, index: tuple[int, ...], start: int, stop: int) -> list[Any]:
    axes = y.shape[len(index) : -1]
    if len(axes) <= 1:
        return [y[(*index, slice(start, stop))] if axes else np.asarray(y[...])[None]]
    inner = math.prod(axes[1:])
    spans = {
        k: (max(start - k * inner, 0), min(stop - k * inner, inner)) for k in range(start // inner, -(-stop // inner))
    }
    return [piece for k, span in spans.items() for piece in _pieces(y, (*index, k), *span)]


def rows(y: StoredArray, start: int, stop: int) -> np.ndarray:
    """The spectra from ``start`` to ``stop`` along the flattened leading axes, as ``[spectra, n]``.

    A Dask array stays lazy.
    """
    pieces = _pieces(y, (), start, stop)
    if is_lazy(y):
        return np.concatenate(pieces)
    block = np.concatenate([np.ma.filled(p.astype(float), np.nan) if np.ma.isMA(p) else np.asarray(p) for p in pieces])
    if isinstance(y, np.memmap) and y.mode == "r" and hasattr(mmap, "MADV_DONTNEED") and getattr(y, "_mmap", None):
        y._mmap.madvise(mmap.MADV_DONTNEED)  # type: ignore[attr-defined]  # or the pages read count as our memory
    return block
