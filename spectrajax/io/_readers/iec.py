"""IEC 61455, formerly IEC 1455: gamma spectra as records that start with ``A004``.

A record's position determines what it holds.
"""

import re

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.lines import decode, split_lines
from spectrajax.io._readers.numbers import plain_numbers
from spectrajax.io._readers.source import Source, pick

_PREFIX = "A004"
_TIMES, _DATES, _POLYNOMIAL, _DESCRIPTION, _PAIRS, _COUNTS = 1, 2, 3, slice(5, 9), slice(10, 22), slice(58, None)
_PER_RECORD = 5  # counts in a record, which starts with the channel of its first count
# Fields may touch, as in 1.5E-012.5E+00, so an exponent ends before the digit that a point follows.
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[Ee][-+]?(?:\d{2,3}?(?=\d\.|\D|$)|\d))?")


def _numbers(record: str) -> np.ndarray:
    return plain_numbers(_NUMBER.findall(record.replace(",", ".")))


def _energies(records: list[str], channels: np.ndarray) -> tuple[np.ndarray, str]:
    """The channels' energies, from the stated polynomial or else from one fitted to the stated energy–channel pairs."""
    if (terms := _numbers(records[_POLYNOMIAL]))[1:].any():
        return np.polyval(terms[::-1], channels), "keV"
    listed = _numbers(" ".join(records[_PAIRS]))
    pairs = {channel: energy for energy, channel in zip(listed[::2], listed[1::2], strict=False) if energy or channel}
    if len(pairs) < 2 or not np.isfinite(listed).all():
        return channels, "channel"
    degree = 2 if len(pairs) > 3 else 1
    return np.polynomial.Polynomial.fit(list(pairs), list(pairs.values()), degree)(channels), "keV"


def read_iec(source: Source) -> Spectrum:
    pick([""], source.signal)
    lines = split_lines(decode(source.content())).values()
    records = [line.removeprefix(_PREFIX) for line in lines if line.startswith(_PREFIX)]
    rows = [cells for record in records[_COUNTS] if (cells := record.split())]
    if not rows or len(times := _numbers(records[_TIMES])) != 3:
        raise ValueError("the IEC 61455 file lacks its counts or their number, so it is truncated or corrupt")
    live, real, count = times
    y, starts = plain_numbers([cell for row in rows for cell in row[1:]]), plain_numbers([row[0] for row in rows])
    in_step = np.array_equal(np.diff(starts), [len(row) - 1 for row in rows[:-1]])
    if not (in_step and 0 <= len(y) - count <= _PER_RECORD):
        raise ValueError(f"the records do not hold {count:g} channels in order, so the file is truncated or corrupt")
    x, unit = _energies(records, starts[0] + np.arange(int(count)))
    metadata = {"live time (s)": f"{live:.10g}", "real time (s)": f"{real:.10g}"}
    texts = {"system": records[0], "dates": records[_DATES], "description": " ".join(records[_DESCRIPTION])}
    metadata |= {name: " ".join(text.split()) for name, text in texts.items()}
    return Spectrum(x, y[: len(x)], unit, "counts", {}, metadata)
