"""Agilent ChemStation .ch: one detector's channel, behind a header of fixed layout."""

import math

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.records import array, fields, label, span
from spectrajax.io._readers.source import Source, pick

_VERSIONS = ("30", "130", "179", "181")
# Byte offsets in the header. Version 30 has the short header. The others have the long one, whose text is UTF-16.
_SHORT = {"sample": 24, "operator": 148, "date": 178, "method": 228, "unit": 580, "channel": 596}
_LONG = {"sample": 858, "operator": 1880, "date": 2391, "method": 2574, "unit": 4172, "channel": 4213}
_SHORT_SCALE, _SHORT_SIZE, _LONG_SCALE, _LONG_SIZE, _TIMES, _PERIOD = 636, 1024, 4724, 6144, 282, 4122
_SEGMENT = 0x10  # the upper byte of a word whose lower byte counts the samples that follow
_WHOLE_32, _WHOLE_48 = -0x8000, 0x7FFF  # markers that replace a difference; the full value follows
_MINUTE = 60_000  # ms
_CUT = "the ChemStation file's samples end early, so it is truncated or corrupt"


def _differences(words: list[int]) -> list[int]:
    """Decode segments of first differences, which end at a zero word."""
    values, value, stream = [], 0, iter(words)
    while (head := next(stream)) >> 8 == _SEGMENT:
        for _ in range(head & 0xFF):
            word = next(stream)
            value = (next(stream) << 16) + (next(stream) & 0xFFFF) if word == _WHOLE_32 else value + word
            values.append(value)
    if head:
        raise ValueError(_CUT)
    return values


def _second_differences(words: list[int]) -> list[int]:
    values, value, slope, stream = [], 0, 0, iter(words)
    for word in stream:
        if word == _WHOLE_48:
            value, slope = (next(stream) << 32) + ((next(stream) & 0xFFFF) << 16) + (next(stream) & 0xFFFF), 0
        else:
            slope += word
            value += slope
        values.append(value)
    return values


def _stated_count(content: bytes, duration: float) -> int | None:
    """The number of samples that the header's sampling period implies, if it has one that divides the run."""
    numerator, denominator = fields(content, _PERIOD, ">HH")
    steps = duration * denominator / (1000 * numerator) if numerator else 0
    return round(steps) + 1 if 0 < steps < np.inf and abs(steps - round(steps)) < 0.1 else None


def _samples(content: bytes, version: str) -> tuple[float, float, np.ndarray]:
    """The first and the last time, and the unscaled values."""
    start = _SHORT_SIZE if version == "30" else _LONG_SIZE
    if version in ("30", "130"):  # these versions mark their end, and other bytes may follow it
        first, last = fields(content, _TIMES, ">ii")
        words = array(content, start, ">i2", (len(content) - start) // 2)
        return first, last, np.array(_differences(words.tolist()), float)
    kind = np.dtype("<f8" if version == "179" else ">i2")
    # Rounding up makes a partial last sample fail as truncated.
    stored = array(content, start, kind, math.ceil((len(content) - start) / kind.itemsize))
    first, last = fields(content, _TIMES, ">ff")
    y = np.array(stored if version == "179" else _second_differences(stored.tolist()), float)
    count = _stated_count(content, last - first)
    if version == "181" and content.endswith(b"\0\0") and len(y) != count:  # that zero ends the file
        y = y[:-1]
    if count and len(y) < count:  # the remaining samples would otherwise be stretched over the whole run
        raise ValueError(f"the file has {len(y)} of {count} points, so it is truncated")
    return first, last, y


def read_chemstation(source: Source) -> Spectrum:
    pick([""], source.signal)
    content = source.content()

    def text(start: int, wide: bool) -> str:
        size = fields(content, start, "B")[0] * (2 if wide else 1)
        return label(span(content, start + 1, size), "utf-16-le" if wide else "cp1252")

    if (version := text(0, False)) not in _VERSIONS:
        raise ValueError(f"the ChemStation file has version {version[:8]!r}; only {', '.join(_VERSIONS)} can be read")
    wide = version != "30"
    metadata = {name: text(start, wide) for name, start in (_LONG if wide else _SHORT).items()}
    offset, scale = fields(content, _LONG_SCALE if wide else _SHORT_SCALE, ">dd")
    try:
        first, last, y = _samples(content, version)
    except StopIteration:
        raise ValueError(_CUT) from None
    x, unit = np.linspace(first, last, len(y)) / _MINUTE, metadata.pop("unit")
    return Spectrum(x, y * scale + np.nan_to_num(offset), "min", unit, {}, metadata | {"version": version})
