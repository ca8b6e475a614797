"""A line with the start, step and end of an axis, and then its counts, any number to a line: FullProf's free format."""

import itertools
import re

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.lines import split_lines
from spectrajax.io._readers.numbers import plain_numbers
from spectrajax.io._readers.order import is_monotonic

_HEAD = 2**12  # characters, within which the line must be
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"\s*({_NUMBER})(?:(,)|\s)\s*({_NUMBER})(?(2),|\s)\s*({_NUMBER})(?:\s+([^\d\s.+-].*))?\s*")
_LEAST = 10  # the fewest steps; any three numbers may imply fewer by chance


def _cells(line: str) -> list[str]:
    return line.replace(",", " ").split()


def _is_numeric(line: str) -> bool:
    return bool(cells := _cells(line)) and all(re.fullmatch(_NUMBER, cell) for cell in cells)


def stepped_spectrum(text: str) -> Spectrum | None:
    """Read the text in this format. None unless its first numbers are a start, a step and an end."""
    head = split_lines(text[:_HEAD])
    number = next((k for k, line in head.items() if _RANGE.fullmatch(line) or _is_numeric(line)), 0)
    if not (found := _RANGE.fullmatch(head.get(number, ""))):
        return None
    start, *others = map(float, found.group(1, 3, 4))
    step, end = sorted(others, key=abs)  # some write the end before the step
    steps, below = (end - start) / step if step else 0, [line for k, line in head.items() if k > number][:-1]
    rows = [_cells(line) for line in itertools.takewhile(_is_numeric, filter(str.strip, below))]
    if not _LEAST <= steps < np.inf or not rows:
        return None
    in_order = is_monotonic(plain_numbers([row[0] for row in rows]))
    if len(rows[0]) in (2, 3) and in_order:  # a table of x and y
        return None
    lines = [line for k, line in split_lines(text).items() if k > number and line.strip()]
    y = plain_numbers([cell for line in itertools.takewhile(_is_numeric, lines) for cell in _cells(line)])
    count = round(steps) + 1
    if 0 < len(y) - count < len(rows[0]) and not y[count:].any():  # zeros may fill the last line
        y = y[:count]
    if len(y) == count:
        return Spectrum(np.linspace(start, end, count), y, metadata={"title": found[5].strip()} if found[5] else {})
    if len(rows[0]) == 3 or in_order:
        return None
    raise ValueError(f"line {number} reads as a start, step and end of {count} points, but {len(y)} follow it")
