"""NumPy's and Zarr's arrays."""

import json
import math
from collections.abc import Mapping
from typing import cast

import numpy as np

from spectrajax._core.extras import optional
from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.layout import AMBIGUOUS
from spectrajax.io._readers.names import SPECTRAL, says
from spectrajax.io._readers.order import is_axis
from spectrajax.io._readers.packed import Moved, unpacked
from spectrajax.io._readers.source import Source, check_archive, check_size, damage, pick
from spectrajax.io._stored import StoredArray

AXES = ("x", "wavenumber", "wavenumbers", "raman_shift", "wavelength", "wavelengths", "energy", "axis", "time")
_SPECTRAL_UNITS = r"cm\^?-1|1/cm|^k?ev$"  # not nanometres, which may also be a stage position


def _signal(y: StoredArray, lazy: bool) -> np.ndarray:
    if y.dtype.kind not in "fiu" or y.ndim == 0:
        raise ValueError(f"the signal must be an array of real numbers, not {y.dtype} of shape {y.shape}")
    if lazy and y.ndim > 1:
        return cast(np.ndarray, y)  # a lazy Spectrum holds the stored array in place of an ndarray
    check_size(8 * math.prod(y.shape), "unless it is read with lazy=True, the array")
    with damage("array"):
        return np.array(y[...], float)


def read_npy(source: Source) -> Spectrum:
    pick([""], source.signal)
    with damage("NumPy"):
        y = np.load(source.path, mmap_mode="r", allow_pickle=False)
    return from_matrix(y, source)


def from_matrix(y: np.ndarray, source: Source) -> Spectrum:
    """Read an array whose spectra run along its last axis. In two dimensions, a monotonic first row or column is x."""
    y, x = _signal(y, True), None
    if y.ndim == 2 and min(y.shape) > 1:
        across, down = is_axis(y[0].astype(float)), is_axis(y[:64, 0].astype(float)) and is_axis(y[:, 0].astype(float))
        if source.layout is None and across and down:
            raise ValueError(AMBIGUOUS)
        if source.layout == "columns" or (source.layout is None and down and len(y) > y.shape[1]):
            y, across = y.T, down
        if across:
            x, y = np.array(y[0], float), y[1] if len(y) == 2 else y[1:]
    return Spectrum(np.arange(y.shape[-1], dtype=float) if x is None else x, _signal(y, source.lazy))


def _spectral(y: StoredArray, others: Mapping[str, StoredArray]) -> tuple[int, str | None]:
    """The dimension that the spectra run along, by default the last, and the name of the array that is its axis."""
    dimensions = _dimensions(y)
    found: dict[int, str | None] = {k: None for k, name in enumerate(dimensions) if says(name or "", SPECTRAL)}
    for name, array in others.items():
        unit = str(getattr(array, "attrs", {}).get("units", ""))
        if array.ndim == 1 and array.dtype.kind in "fiu" and (says(name, SPECTRAL) or says(unit, _SPECTRAL_UNITS)):
            own = _dimensions(array)
            along = [k for k, size in enumerate(y.shape) if array.shape == (size,) and own == dimensions[k : k + 1]]
            found |= {k: name for k in along[-1:] if found.get(k) not in dimensions}
    last = y.ndim - 1
    # If an axis fits the last dimension, another coordinate such as a wavelength only labels the spectra.
    has_axis = any(name.lower() in AXES and array.shape == y.shape[-1:] for name, array in others.items())
    if has_axis and (last == 1 or not dimensions):
        found = {k: name for k, name in found.items() if dimensions and (k == last or name in (None, dimensions[k]))}
    if len(found) > 1 and last not in found:
        raise ValueError(f"the dimensions {sorted(found)} are each named as a spectrum's; put the right one last")
    place = max(found, default=last)
    return place, found.get(place)


def from_named(arrays: Mapping[str, StoredArray], source: Source, metadata: dict[str, str]) -> Spectrum:
    """Read named arrays.

    The signal is ``y``, or else the largest array. The axis is the array that is named after the spectral dimension, or
    that has a usual name for an axis.
    """
    numeric = [name for name, array in arrays.items() if array.ndim and array.dtype.kind in "fiu"]
    names = sorted(numeric, key=lambda name: (name != "y", name.lower() in AXES, -math.prod(arrays[name].shape)))
    names.sort(key=lambda name: _dimensions(arrays[name]) == (name,))  # a map's coordinate may be named y
    if not names:
        raise ValueError("the file holds no array of real numbers")
    name = names[pick(names, source.signal)]
    y, others = arrays[name], {other: array for other, array in arrays.items() if other != name}
    rivals = [k for k in names if arrays[k].shape == y.shape and k.lower() not in AXES]
    dimensions, (place, named) = _dimensions(y), _spectral(y, others)
    if place < y.ndim - 1:
        y = np.moveaxis(y, place, -1) if isinstance(y, np.ndarray) else Moved(y, place)
        dimensions = (*dimensions[:place], *dimensions[place + 1 :], *dimensions[place : place + 1])
    fitting = [k for k in (*dimensions[-1:], *AXES, *sorted(others)) if k in others and others[k].shape == y.shape[-1:]]
    fitting = [k for k in fitting if k not in dimensions[:-1]]
    axis = (named if dimensions else None) or next(
        (k for k in fitting if k in dimensions or k.lower() in AXES or is_axis(_signal(others[k], False))), None
    )
    if source.signal is None and name != "y" and len(set(rivals) - {axis}) > 1:
        raise ValueError(f"the file holds several signals, {', '.join(rivals)}; state the signal")
    if axis is None and "x" in others and "x" not in dimensions:
        raise ValueError(f"x has the shape {others['x'].shape}, and {name} has {y.shape}, which must end in it")

    coords = {}
    for other, array in others.items():
        along = other in dimensions[:-1] and array.ndim == 1
        if other != axis and y.ndim > 1 and (along or array.shape == y.shape[:-1]):
            check_size(8 * math.prod(y.shape[:-1]), f"the coordinate {other}")
            shape = [-1 if one == other else 1 for one in dimensions[:-1]] if along else y.shape[:-1]
            coords[other] = np.broadcast_to(np.asarray(array[...]).reshape(shape), y.shape[:-1])
        elif array.ndim == 0:
            metadata[other] = str(array[...])
    check_size(8 * y.shape[-1], "the axis")
    x = np.arange(y.shape[-1], dtype=float) if axis is None else _signal(others[axis], False)
    x_unit, y_unit = (str(getattr(array, "attrs", {}).get("units", "")) for array in (others.get(axis or ""), y))
    units = x_unit or metadata.get("x_unit", ""), y_unit or metadata.get("y_unit", "")
    return Spectrum(x, _signal(y, source.lazy), *units, coords, metadata)


def _dimensions(array: StoredArray) -> tuple[str, ...]:
    stated = getattr(getattr(array, "metadata", None), "dimension_names", None)
    return tuple(stated or getattr(array, "attrs", {}).get("_ARRAY_DIMENSIONS", ()))


def read_npz(source: Source) -> Spectrum:
    with damage("NumPy"):
        check_archive(source.path)
        with np.load(source.path, allow_pickle=False) as archive:
            arrays = {name: np.asarray(array) for name, array in archive.items()}
    return from_named(arrays, source, {})


def read_zarr(source: Source) -> Spectrum:
    zarr = optional("zarr", "datasets")
    with damage("Zarr"):
        node = zarr.open(source.path, mode="r")
        arrays = {"y": node} if isinstance(node, zarr.Array) else dict(node.arrays())
    for name, array in arrays.items():
        check_size(math.prod(array.chunks) * array.dtype.itemsize, f"a chunk of {name}")
        codecs = {part: value for part, value in array.metadata.to_dict().items() if part != "attributes"}
        if "pickle" in json.dumps(codecs, default=repr).lower():
            raise ValueError(f"{name} is stored as a pickle, which is refused")
    with damage("Zarr"):
        arrays = {name: unpacked(array) for name, array in arrays.items()}
    return from_named(arrays, source, {name: str(value) for name, value in node.attrs.items()})
