"""MATLAB files up to version 7, through SciPy: plain arrays, and the data sets that WITec and PLS_Toolbox export."""

import io
import math
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.arrays import AXES, from_matrix, from_named
from spectrajax.io._readers.order import is_axis
from spectrajax.io._readers.records import fields, span
from spectrajax.io._readers.source import LARGEST_FILE, Source, check_size, damage, pick, picked

_HEADER, _HDF5_VERSION = 128, 0x0200
_MATRIX, _COMPRESSED, _PLAIN = 14, 15, (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)  # types of element
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17  # classes of matrix; others numeric
_COMPLEX = 0x800  # a flag beside the class
_PIECE = 2**14  # compressed bytes at a time, which expand to 17 MB at most


def _top_elements(content: bytes, order: str) -> Iterator[tuple[int, int, int]]:
    """The type, start and end of each variable."""
    start = _HEADER
    while start < len(content):
        kind, size = fields(content, start, f"{order}II")
        yield kind, start, start + len(span(content, start, 8 + size))
        start += 8 + size


class _Checker:
    """Validate a variable by walking through it as SciPy will.

    SciPy allocates whatever size is stated, and crashes on an unknown type. The walk cannot rely on the stated sizes of
    inner matrices, because WITec gets some of them wrong.
    """

    def __init__(self, content: bytes, order: str, start: int) -> None:
        self._content, self._order, self._place = content, order, start

    def _plain(self) -> bytes:
        kind, size = fields(self._content, self._place, f"{self._order}II")
        if kind & 0xFFFF not in _PLAIN:
            raise ValueError("a matrix has an element of no known type")
        start, size = (self._place + 4, min(kind >> 16, 4)) if kind >> 16 else (self._place + 8, size)
        self._place += 8 if kind >> 16 else 8 + size + -size % 8  # up to four bytes are packed into the tag
        return bytes(span(self._content, start, size))

    def matrix(self) -> None:
        kind, size = fields(self._content, self._place, f"{self._order}II")
        if kind != _MATRIX:
            raise ValueError("a variable is not a matrix")
        self._place += 8
        if not size:
            return
        (flags,) = fields(self._content, self._place + 8, f"{self._order}I")
        self._place += 16
        group, count = flags & 0xFF, 1
        if group != _OPAQUE:
            count = math.prod(shape := np.frombuffer(self._plain(), f"{self._order}i4").tolist())
            if len(shape) < 2 or min(shape) < 0 or (group != _SPARSE and count > len(self._content)):
                raise ValueError("a matrix has fewer elements than it states")
        for _ in range({_OBJECT: 2, _OPAQUE: 3}.get(group, 1)):  # its name, and that of its class
            self._plain()
        if group in (_STRUCT, _OBJECT):
            (length,) = fields(self._plain(), 0, f"{self._order}I")
            count *= len(self._plain()) // length
        if group in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE):
            for _ in range(1 if group == _FUNCTION else count):
                self.matrix()
        else:
            for _ in range(1 + 2 * (group == _SPARSE) + bool(flags & _COMPLEX and group != _TEXT)):
                self._plain()


def _expanded(content: bytes, order: str) -> bytes:
    """Decompress the file, and validate its variables."""
    whole = bytearray(content[:_HEADER])
    for kind, start, end in _top_elements(content, order):
        if kind != _COMPRESSED:
            whole += content[start:end]
            continue
        stream = zlib.decompressobj()
        for piece in range(start + 8, end, _PIECE):
            whole += stream.decompress(content[piece : min(piece + _PIECE, end)])
            check_size(len(whole), "the expanded file", LARGEST_FILE)
    expanded = bytes(whole)
    for _, start, _ in _top_elements(expanded, order):
        _Checker(expanded, order, start).matrix()
    return expanded


def _variables(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each variable, and each field of a structure as a variable of its own. A data set is kept whole."""
    for name, value in tree.items():
        if isinstance(value, dict) and not {"data", "axisscale"} <= value.keys():
            yield from _variables(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


def _scale(cells: ArrayLike, mode: int) -> tuple[np.ndarray, str]:
    """The values and the unit of the axis ``mode``, from that row of the cells. Only the first set of axes is used."""
    cells = np.atleast_2d(cells)
    values, unit = (cells if cells.ndim == 2 else cells[..., 0])[mode][:2]
    return np.array(values, float).ravel(), unit if isinstance(unit, str) else ""


def _data_set(parts: dict[str, Any]) -> Spectrum:
    y = np.array(parts["data"], float)
    x, x_unit = _scale(parts["axisscale"], max(y.ndim - 1, 1))
    metadata = {name: text for name, text in parts.items() if isinstance(text, str)}
    coords = {}
    if y.ndim == 2 and math.prod(shape := np.ravel(parts.get("imagesize", 0)).astype(int).tolist()) == len(y):
        # An image's pixels are in MATLAB's order, in which the first index runs fastest.
        for mode, index in enumerate(np.unravel_index(np.arange(len(y)), shape, order="F")):
            values, unit = _scale(parts["imageaxisscale"], mode) if "imageaxisscale" in parts else (np.empty(0), "")
            name = f"image axis {mode + 1}"
            coords[name], metadata[f"{name} unit"] = (values[index], unit) if len(values) else (index, "")
    elif y.ndim == 2 and len(along := _scale(parts["axisscale"], 0)[0]) == len(y):
        coords["series"], metadata["series unit"] = along, _scale(parts["axisscale"], 0)[1]
    return Spectrum(x if len(x) else np.arange(y.shape[-1], dtype=float), y, x_unit, "", coords, metadata)


def _from_arrays(arrays: dict[str, np.ndarray], metadata: dict[str, str], source: Source) -> Spectrum:
    """Take the largest array that is not an axis as y.

    The axis is a monotonic vector that is as long as its first or last dimension.
    """
    axes = [name for name, values in arrays.items() if values.ndim == 1 and is_axis(values.astype(float))]
    named = [name for name in arrays if name.rpartition(".")[2].lower() in AXES and arrays[name].ndim == 1]
    names = [name for name in arrays if name not in axes + named] or [name for name in arrays if name not in named[:1]]
    names.sort(key=lambda name: -arrays[name].size)
    if not names:
        raise ValueError("the MATLAB file holds no array of real numbers, besides an axis")
    index = pick(names, source.signal)
    y, metadata = arrays[names[index]], metadata | picked(names, index)
    if source.signal is None and len(names) > 1 and arrays[names[1]].shape == y.shape and names[0] != "y":
        raise ValueError(f"the file holds several signals, {', '.join(names[:12])}; state the signal")
    ends = {"rows": y.shape[-1:], "columns": y.shape[:1]}
    if y.ndim > 1 and source.layout not in (None, *ends):
        raise ValueError(f'the layout of a MATLAB array must be "rows" or "columns", not {source.layout!r}')
    ends = ends if source.layout is None or y.ndim == 1 else {source.layout: ends[source.layout]}
    fitting = [[k for k in some if k != names[index] and arrays[k].shape in ends.values()] for some in (named, axes)]
    if not (found := fitting[0] or fitting[1]):
        spectrum = from_matrix(y, source)
        return Spectrum(spectrum.x, spectrum.y, metadata=metadata)
    layouts = [layout for layout, end in ends.items() if any(arrays[k].shape == end for k in found)]
    if y.ndim > 1 and len(layouts) > 1:
        raise ValueError('the spectra could be rows or columns; state the layout, "rows" or "columns"')
    if len(fitting[0]) != 1 and any(not np.array_equal(arrays[k], arrays[found[0]]) for k in found):
        raise ValueError(f"any of {', '.join(found[:12])} could be the axis; name one of them x, or save only one")
    y = y if layouts[0] == "rows" else np.moveaxis(y, 0, -1)
    coords = {k: values for k, values in arrays.items() if k != found[0] and values.shape == y.shape[:-1]}
    return from_named(coords | {"x": arrays[found[0]], "y": y}, source._replace(signal="y"), metadata)


def read_matlab(source: Source) -> Spectrum:
    from scipy.io import loadmat

    content = source.content()
    order = "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">"
    if fields(content, _HEADER - 4, f"{order}H") == (_HDF5_VERSION,):
        raise ValueError("the MATLAB file has version 7.3; save it with -v7")
    with damage("MATLAB"), warnings.catch_warnings(action="ignore"):  # SciPy warns of variables that it skips
        whole = io.BytesIO(_expanded(content, order))
        variables = dict(_variables(loadmat(whole, simplify_cells=True, uint16_codec="latin-1")))
    if sets := [name for name, value in variables.items() if isinstance(value, dict)]:
        index = pick(sets, source.signal)
        with damage("MATLAB"):
            spectrum = _data_set(variables[sets[index]])
        spectrum.metadata.update(picked(sets, index))
        return spectrum
    metadata = {name: str(value) for name, value in variables.items() if isinstance(value, str | int | float)}
    arrays = {name: value for name, value in variables.items() if isinstance(value, np.ndarray) and value.size > 1}
    return _from_arrays({name: value for name, value in arrays.items() if value.dtype.kind in "fiu"}, metadata, source)
