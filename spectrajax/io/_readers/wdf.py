"""Renishaw WiRE: a chain of named blocks. An unknown unit code gives an empty unit, and is not an error."""

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.records import array, fields, label, span
from spectrajax.io._readers.source import Source, pick

_BLOCK_HEADER, _ORIGIN_HEADER = 16, 24  # bytes
_TIME, _CHECKSUM, _FLAGS = 11, 16, 17  # kinds of origin; an origin holds a value for each spectrum
_USED = {b"WDF1", b"DATA", b"XLST", b"ORGN"}
_SLACK = 64  # bytes by which an unused last block may be short; more means that the file is truncated
_TICKS = 1e7  # time stamp ticks per second
_UNITS = dict(enumerate(["", "1/cm", "nm", "nm", "eV", "µm", "counts", "electrons", "mm", "m", "K", "Pa", "s", "ms"]))
_UNITS |= {14: "h", 15: "d", 16: "px", 19: "°", 20: "rad", 21: "°C", 22: "°F", 23: "K/min", 24: "s", 25: "µs"}
_MEASUREMENTS = {0: "Unspecified", 1: "Single", 2: "Series", 3: "Mapping"}


def _blocks(content: bytes) -> dict[bytes, bytes]:
    start, blocks = 0, {}
    while start + _BLOCK_HEADER <= len(content):
        name, size = fields(content, start, "<4s4xQ")
        if name not in _USED and 0 < start + size - len(content) <= _SLACK:
            break
        blocks[name] = bytes(span(content, start + _BLOCK_HEADER, size - _BLOCK_HEADER))
        start += size
    if not {b"WDF1", b"DATA", b"XLST"} <= blocks.keys():
        raise ValueError("the Renishaw file lacks its header, its spectra or their axis, so it is truncated or corrupt")
    return blocks


def read_wdf(source: Source) -> Spectrum:
    pick([""], source.signal)
    content = source.content()
    blocks = _blocks(content)
    points, capacity, count, accumulations, origins = fields(content, 60, "<IQQI8xI")
    measurement, y_unit, laser, title = fields(content, 132, "<I16xIf80x272s")
    if not 0 < points * count <= points * capacity:
        raise ValueError(f"the Renishaw file holds {count} of {capacity} spectra, of {points} points each")
    y = array(blocks[b"DATA"], 0, "<f4", points * count).astype(float).reshape(count, points)
    x, x_unit = array(blocks[b"XLST"], 8, "<f4", points).astype(float), fields(blocks[b"XLST"], 4, "<I")[0]
    metadata = {"title": label(title, "utf-8"), "laser wavelength (nm)": f"{1e7 / laser if laser else np.nan:.3f}"}
    metadata |= {"measurement": _MEASUREMENTS.get(measurement, str(measurement)), "accumulations": str(accumulations)}
    coords = {}
    if count > 1 and origins and b"ORGN" not in blocks:
        raise ValueError("the Renishaw file lacks the places of its spectra, so it is truncated or corrupt")
    for k in range(origins if count > 1 else 0):
        start = 4 + k * (_ORIGIN_HEADER + 8 * capacity)
        kind, unit, name = fields(blocks[b"ORGN"], start, "<H2xI16s")
        if kind not in (_CHECKSUM, _FLAGS):
            values = array(blocks[b"ORGN"], start + _ORIGIN_HEADER, "<i8" if kind == _TIME else "<f8", count)
            name = label(name, "utf-8")
            coords[name] = (values - values[0]) / _TICKS if kind == _TIME else values.astype(float)
            metadata[f"{name} unit"] = "s" if kind == _TIME else _UNITS.get(unit, "")
    return Spectrum(x, y[0] if count == 1 else y, _UNITS.get(x_unit, ""), _UNITS.get(y_unit, ""), coords, metadata)
