"""A Zarr store that is filled a chunk at a time, and that a later run can resume.

The store is built as NAME.partial, and is renamed when it is complete. A chunk counts as done once the checksum of its
input is in the folder "done". That checksum is written after the chunk's results. The caller holds the store's lock.
"""

import json
import math
import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spectrajax._core.extras import optional
from spectrajax._core.replace import check_replaceable, drafting, naming, replace_store, replacing
from spectrajax._core.spectrum import Spectrum
from spectrajax._results.fields import Fields, split_names
from spectrajax.io._datasets import describe_field, frame

if TYPE_CHECKING:
    import xarray


class Store:
    def __init__(self, path: str | os.PathLike, spectrum: Spectrum, size: int, options: dict[str, Any] | None) -> None:
        optional("xarray", "datasets")
        self._zarr, target = optional("zarr", "datasets"), Path(path).resolve()
        self._path, self._draft = path, target.with_name(f"{target.name}.partial")
        self._done = self._draft / "done"
        self._spectrum, self._size, self._options = spectrum, size, options
        self._names: np.ndarray | None = None  # the peaks' names, which are a coordinate
        self._arrays: dict[str, Any] = {}
        check_replaceable(path)
        check_replaceable(self._draft)

    def begin(self, first: Fields) -> None:
        """Resume an earlier run if it had the same options and gave the same first chunk. Otherwise start afresh."""
        empty = frame(self._spectrum, self._options, first)
        self._names, first = split_names(first)
        layout = {name: [values.dtype.str, values.shape] for name, values in first.items()}
        identity = json.dumps([empty.attrs, layout, self._size, *([] if self._names is None else self._names)]).encode()
        with naming(self._path):
            if not self._same_run(identity, first):
                self._create(empty, first)
                self._mark("run", identity)

    def _create(self, empty: "xarray.Dataset", first: Fields) -> None:
        """Create the store under a hidden name first, so that a killed run leaves no unrecognisable folder."""
        with drafting(self._path) as fresh:
            empty.to_zarr(fresh, consolidated=False)
            (fresh / self._done.name).mkdir()
            replace_store(fresh, self._draft)
        group, count = self._zarr.open_group(self._draft), math.prod(self._spectrum.y.shape[:-1])
        coordinates = " ".join(str(name) for name in empty.coords if name != "x")
        for name, values in first.items():
            dimensions, attributes = describe_field(name, first, self._spectrum)
            attributes = {key: np.asarray(value).tolist() for key, value in attributes.items()}  # Zarr keeps JSON
            self._arrays[name] = group.create_array(
                name,
                shape=(count, *values.shape[1:]),
                chunks=(self._size, *(max(size, 1) for size in values.shape[1:])),
                dtype=values.dtype,
                compressors=self._zarr.codecs.BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
                dimension_names=dimensions,
                attributes=attributes | ({"coordinates": coordinates} if coordinates else {}),
            )

    def _same_run(self, identity: bytes, first: Fields) -> bool:
        if self._read("run") != identity or not self._read("0"):
            return False
        self._arrays = {name: self._zarr.open_array(self._draft / name) for name in first}
        stored = split_names(self.load(0))[1]
        return all(np.allclose(values, first[name], 1e-5, 0, equal_nan=True) for name, values in stored.items())

    def _read(self, name: str) -> bytes:
        return (self._done / name).read_bytes() if (self._done / name).exists() else b""

    def _mark(self, name: str, content: bytes) -> None:
        with replacing(self._done / name) as stream:
            stream.write(content)

    def has(self, start: int, checksum: bytes) -> bool:
        return self._read(str(start)) == checksum

    def load(self, start: int) -> Fields:
        arrays = {name: array[start : start + self._size] for name, array in self._arrays.items()}
        if self._names is not None:
            arrays["name"] = np.broadcast_to(self._names, arrays["present"].shape)
        return arrays

    def save(self, start: int, checksum: bytes, arrays: Fields) -> None:
        with naming(self._path):
            (self._done / str(start)).unlink(missing_ok=True)
            for name, values in split_names(arrays)[1].items():
                self._arrays[name][start : start + len(values)] = values
            self._mark(str(start), checksum)

    def finish(self) -> None:
        check_replaceable(self._path)
        with drafting(self._path) as whole:
            self._draft.rename(whole)
            shutil.rmtree(whole / self._done.name)
            for stray in whole.rglob("*.partial"):  # files that a killed run was writing
                stray.unlink()
            replace_store(whole, self._path)
