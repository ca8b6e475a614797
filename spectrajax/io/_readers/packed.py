"""Views of arrays that stay on disk: unpacked as the CF conventions describe, or with an axis moved."""

import base64
import struct
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from spectrajax.io._stored import Index, StoredArray


class _Metadata(Protocol):
    fill_value: float | None


class ZarrArray(StoredArray, Protocol):
    """The part of ``zarr.Array`` that is used. Zarr is an optional dependency."""

    attrs: Mapping[str, Any]
    metadata: _Metadata


def _fill_values(stored: ZarrArray) -> list[float]:
    attributes = stored.attrs
    fill = attributes.get("_FillValue")
    if isinstance(fill, str) and len(fill) == 12:  # JSON has no NaN, so xarray writes a double's bytes as text
        (fill,) = struct.unpack("<d", base64.b64decode(fill))
    if fill is None and "_ARRAY_DIMENSIONS" in attributes:  # Zarr version 2 keeps it as the array's own fill value
        fill = stored.metadata.fill_value
    stated = np.array([*np.ravel(attributes.get("missing_value", [])), *([] if fill is None else [fill])], float)
    return stated[~np.isnan(stated)].astype(stored.dtype).tolist()


class Unpacked:
    """A view of a Zarr array on disk, which scales the parts that are read and puts NaN for missing samples."""

    dtype = np.dtype(float)

    def __init__(self, stored: ZarrArray) -> None:
        self._stored, self._missing = stored, _fill_values(stored)
        self._scale, self._offset = float(stored.attrs.get("scale_factor", 1)), float(stored.attrs.get("add_offset", 0))
        self._unsigned = stored.dtype.kind == "i" and str(stored.attrs.get("_Unsigned")).lower() == "true"
        self.shape, self.ndim, self.attrs, self.metadata = stored.shape, stored.ndim, stored.attrs, stored.metadata
        self.is_plain = not (self._missing or self._unsigned) and (self._scale, self._offset) == (1, 0)

    def __getitem__(self, index: Index) -> np.ndarray:
        stored = np.asarray(self._stored[index])
        values = stored.astype(f"u{stored.itemsize}") if self._unsigned else stored
        return np.where(np.isin(stored, self._missing), np.nan, values.astype(float) * self._scale + self._offset)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


def unpacked(stored: ZarrArray) -> StoredArray:
    if stored.dtype.kind not in "fiu" or (array := Unpacked(stored)).is_plain:
        return stored
    return array


class Moved:
    """An array that is still on disk, with the axis at ``place`` moved to the end."""

    def __init__(self, stored: StoredArray, place: int) -> None:
        self._stored, self._place = stored, place
        self.shape = (*stored.shape[:place], *stored.shape[place + 1 :], stored.shape[place])
        self.ndim, self.dtype, self.attrs = stored.ndim, stored.dtype, getattr(stored, "attrs", {})

    def __getitem__(self, index: Index | int | slice) -> np.ndarray:
        parts: list[Any] = list(index if isinstance(index, tuple) else [index])
        gap = parts.index(...) if ... in parts else len(parts)
        parts[gap : gap + 1] = [slice(None)] * (self.ndim - len(parts) + (... in parts))
        *others, along = parts
        values = np.asarray(self._stored[(*others[: self._place], along, *others[self._place :])])
        kept = sum(isinstance(part, slice) for part in others[: self._place])
        return np.moveaxis(values, kept, -1) if isinstance(along, slice) else values

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)
