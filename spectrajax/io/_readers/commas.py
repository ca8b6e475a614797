"""Rows such as ``402,5,1025,5``, in which the comma is both the decimal mark and the delimiter."""

import math
import re

import numpy as np

_WHOLE, _FRACTION = re.compile(r"[-+]?\d+([eE][-+]?\d+)?"), re.compile(r"\d+([eE][-+]?\d+)?")
_WIDEST = 8  # in a table with more cells than this, only a leading zero counts as evidence of decimals
_CHANCE = 0.002  # cells whose digits are less likely than this are not decimals
_LEVELS = 3  # a signal with fewer distinct whole parts may have any narrow range of decimals
_TELLING = 6  # with fewer rows, the whole parts may step evenly by chance
_ROUNDING = 2.5  # in units of the last decimal; rounding changes a second difference by at most two
_BEND = 0.01  # the greatest second difference of an axis whose whole parts step evenly, apart from rounding


def _is_padded(cell: str) -> bool:
    return bool(re.match(r"0\d", cell))


def _could_be_decimals(wholes: list[str], fractions: list[str]) -> bool:
    if not all(map(_FRACTION.fullmatch, fractions)):
        return False
    # Programs write either a fixed number of decimals, or no trailing zeros.
    if any(cell.endswith("0") and cell != "0" for cell in fractions) and len(set(map(len, fractions))) > 1:
        return False
    if len(set(wholes)) < _LEVELS:
        return True
    steps = np.diff(np.array(wholes, float))
    if len(wholes) >= _TELLING and np.ptp(steps) == 0 and all(map(str.isdecimal, wholes + fractions)):
        joined = np.array([f"{whole}.{fraction}" for whole, fraction in zip(wholes, fractions, strict=True)], float)
        return bool(np.abs(np.diff(joined, 2)).max() <= _BEND + _ROUNDING * 0.1 ** max(map(len, fractions)))
    # The decimals of a noisy signal start with any digit. Those of an axis at least start with a zero now and then.
    digits = 9 if np.all(steps >= 0) or np.all(steps <= 0) else len({cell[0] for cell in fractions} - {"0"})
    return math.comb(9, digits) * (digits / 10) ** len(set(fractions) - {"0"}) >= _CHANCE


def rejoined(rows: dict[int, list[str]], decimal: str | None) -> dict[int, str] | None:
    """Resolve rows whose commas may be decimal marks.

    If the decimal mark is stated as a comma, return the lines with each number in quotes. If no comma can be a decimal
    mark, return None. Otherwise raise a ``ValueError``.
    """
    rows = {line: cells[:-1] if cells[-1] == "" else cells for line, cells in rows.items()}
    widths = {len(cells) for cells in rows.values()}
    width = max(widths)
    if width < 3 or not all(_WHOLE.fullmatch(cell) for cells in rows.values() for cell in cells):
        return None
    columns = [list(column) for column in zip(*(cells for cells in rows.values() if len(cells) == width), strict=True)]
    if decimal == "," and widths == {width} and width % 2 == 0:
        return {
            line: ",".join(f'"{whole},{fraction}"' for whole, fraction in zip(cells[::2], cells[1::2], strict=True))
            for line, cells in rows.items()
        }
    # Either every number has decimals or, with an odd number of cells, all but the first or all but the last.
    choices = [(columns[k:-1:2], columns[k + 1 :: 2]) for k in range(1 + width % 2)]
    padded = any(_is_padded(cell) for _, fractions in choices for column in fractions for cell in column)
    if not padded and (width > _WIDEST or not any(all(map(_could_be_decimals, *choice)) for choice in choices)):
        return None
    line = next(iter(rows))
    remedy = "state the decimal mark" if decimal is None else "export it with another delimiter"
    raise ValueError(
        f"line {line} has {','.join(rows[line])[:40]!r}, whose commas may mark decimals or columns; {remedy}"
    )
