"""GSAS powder patterns: a title, and then banks, each a line ``BANK`` that says how the records below it are packed.

That line holds the bank's number, its numbers of points and records, the kind of its bins, up to four numbers that
define the bins, and the packing. See Larson and Von Dreele, "General Structure Analysis System", LAUR 86-748.
"""

import re

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.lines import decode, split_lines
from spectrajax.io._readers.numbers import plain_columns, plain_numbers
from spectrajax.io._readers.source import Source, batch_or_one

BANK = r"BANK *\d+ +(\d+) +\d+ +([A-Z][A-Z_\d]+)"
_RECORD, _FIELD, _DETECTORS = 80, 8, 2  # characters of a line, of a field, and of the count that starts an STD field
_PER_DEGREE = 100
_FLIGHT = ("SLOG", "RALF", "TIME_MAP")  # bins of time of flight, in microseconds
_WIDEST_ANGLE = 180  # in degrees; constant bins that reach further must be time of flight
_PACKINGS = ("FXYE", "FXY", "ESD", "STD", "ALT")


def _fields(rows: list[str], count: int) -> list[str] | None:
    """Split rows into Fortran's fixed-width fields, which may touch. None if they are only separated by blanks."""
    rows = [row[:_RECORD].rstrip() for row in rows]
    if any(len(row) % _FIELD for row in rows):
        return None
    fields = [row[k : k + _FIELD] for row in rows for k in range(0, len(row), _FIELD)]
    return fields if len(fields) >= count and all(len(one[_DETECTORS:].split()) == 1 for one in fields) else None


def _counts(rows: list[str], count: int, packing: str) -> tuple[np.ndarray, np.ndarray | None]:
    """A bank's counts and their errors.

    In STD, a count that is the mean of several detectors is preceded by their number.
    """
    fields = _fields(rows, count * (2 if packing == "ESD" else 1))
    if fields is None and len(rows) > 1 and _fields(rows[:-1], 0) and len(rows[-1].rstrip()) % _FIELD:
        raise ValueError("the last record of a bank ends within a field, so it is truncated")
    if packing == "ESD":
        values = plain_numbers(fields or " ".join(rows).split())
        return values[: len(values) // 2 * 2 : 2], values[1::2]
    if fields is None:
        return plain_numbers(" ".join(rows).split()), None
    heads = [field[:_DETECTORS] for field in fields]
    # Some programs omit the number of detectors, and let a large count use its columns.
    counted = len(set(heads)) == 1 or any(len(field.split()) > 1 for field in fields)
    return plain_numbers([field[_DETECTORS:] for field in fields] if counted else fields), None


def _pattern(head: re.Match, rows: list[str], metadata: dict[str, str]) -> Spectrum:
    count, bins, words = int(head[1]), head[2], head.string[head.end() :].split()
    packing = next((word for word in words if word in _PACKINGS), "STD")
    even = bins.startswith("CONS")
    if packing in ("FXYE", "FXY") and (even or bins in _FLIGHT):
        columns = plain_columns(rows)
        if len(columns) < len(packing) - 1:
            raise ValueError(f"a bank of {packing} has {len(columns)} columns, so it is truncated or corrupt")
        x, y, errors = columns[0], columns[1], columns[2] if packing == "FXYE" else None
    elif packing in ("STD", "ESD") and even:
        y, errors = _counts(rows, count, packing)
        if len(words) < 2 or len(y) - count >= _RECORD // _FIELD:  # a smaller excess is only padding of the last record
            raise ValueError(f"{head.string.strip()!r} does not fit the {len(y)} points below it")
        (start, step), y, errors = plain_numbers(words[:2]), y[:count], None if errors is None else errors[:count]
        x = start + step * np.arange(len(y))
    else:
        raise ValueError(f"a GSAS bank of {packing} over {bins} bins cannot be read; export it as FXYE or .xye")
    if len(y) < count:
        raise ValueError(f"a bank has {len(y)} of {count} points, so it is truncated")
    if even and np.abs(x).max(initial=0) <= _WIDEST_ANGLE * _PER_DEGREE:
        return Spectrum(x / _PER_DEGREE, y, "deg", "counts", {}, metadata, errors)
    return Spectrum(x, y, "µs", "counts", {}, metadata, errors)


def read_gsas(source: Source) -> Spectrum:
    text = decode(source.content())
    lines = list(split_lines(text).values())
    if len(lines[0]) > 2 * _RECORD and not any(lines[1:]):  # on Unix, GSAS writes its records without line ends
        lines = [text[k : k + _RECORD] for k in range(0, len(text), _RECORD)]
    banks: list[tuple[re.Match, list[str]]] = []
    for line in lines:
        if head := re.match(BANK, line.strip()):
            banks.append((head, []))
        elif banks and line.strip() and not line.lstrip().startswith("#"):
            banks[-1][1].append(line)
    if not banks:
        raise ValueError("the GSAS file has no line that starts a BANK")
    metadata = {} if re.match(BANK, lines[0].strip()) else {"title": lines[0].strip()}
    comments = (line[1:].partition("=") for line in lines if line.startswith("#") and "=" in line)
    metadata |= {name.strip(): fact.strip() for name, _, fact in comments}
    return batch_or_one([_pattern(head, rows, metadata) for head, rows in banks], "bank", source.signal, {})
