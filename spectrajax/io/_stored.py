"""The interface of an array that may still be on disk."""

from types import EllipsisType
from typing import Protocol, TypeAlias

import numpy as np

Index: TypeAlias = EllipsisType | tuple[int | slice, ...]


class StoredArray(Protocol):
    """An array from NumPy, Zarr, Dask or xarray. Only the part that is indexed has to be read."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def ndim(self) -> int: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Index, /) -> "StoredArray": ...
