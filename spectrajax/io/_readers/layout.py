"""Decide whether a table has one spectrum per row, under a row of x."""

import re

import numpy as np

from spectrajax.io._readers.delimited import Table
from spectrajax.io._readers.header import Header
from spectrajax.io._readers.names import AXES, OTHER_AXES, SPECTRAL, says
from spectrajax.io._readers.numbers import is_missing, is_number, rough_value, value
from spectrajax.io._readers.order import UNEVEN, counts_up, is_axis

AMBIGUOUS = 'both the first row and the first column could be the axis; state the layout, "rows" or "columns"'
# R puts an X before a name that is a number, and people add a unit.
_DRESSED = re.compile(r"(?:X|wl|wn|nm)[_ ]?(\d+(?:\.\d+)?)|(\d+(?:\.\d+)?)[_ ]?(?:nm|cm-1|1/cm|ev)", re.I)


def _top_row(table: Table, header: Header) -> tuple[np.ndarray, list[str], int]:
    """The row that may be an axis, its cells of text, and how many rows of the values it takes up."""
    cells = header.last
    if sum(map(is_number, cells)) >= 2:
        return np.array([value(cell, table.mark) for cell in cells]), ["" if is_number(c) else c for c in cells], 0
    dressed = [_DRESSED.fullmatch(cell) for cell in cells]
    top = np.array([float(found[1] or found[2]) if found else np.nan for found in dressed])
    names, x = ["" if found else cell for found, cell in zip(dressed, cells, strict=True)], top[np.isfinite(top)]
    if is_axis(x) and not counts_up(x) and not says(names[0], *AXES, OTHER_AXES):
        return top, names, 0
    names = [table.labels[k][0] if k in table.labels else "" for k in range(table.values.shape[1])]
    return table.values[0], ["" if is_missing(name) else name for name in names], 1


def _check_names(names: list[str], lead: int, end: int, x: np.ndarray) -> None:
    """Raise if a name in the row of x is a corrupted number.

    Real names stand before or after the numbers. A name is suspect if it lies among them, or holds a number that
    continues them.
    """
    step = np.abs(np.diff(x)).max()
    for k in range(max(lead - 1, 0), min(end + 1, len(names))):
        numbers = re.findall(r"\d+[.,]\d+|\d+$" if lead <= k < end else r"\d+[.,]\d+", names[k])
        if len(numbers) == 1 and np.abs(x - rough_value(numbers[0])).min() < UNEVEN * step:
            raise ValueError(f"the row of x has {names[k][:40]!r}, which is not a number")


def in_rows(
    table: Table, header: Header, layout: str | None
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]] | None:
    """``x``, ``y``, and the other columns as coordinates. None if the spectra are columns."""
    if layout not in (None, "rows"):
        return None
    top, names, skipped = _top_row(table, header)
    body, numbered = table.values[skipped:], np.flatnonzero(np.isfinite(top))
    lead, end = (numbered[0], numbered[-1] + 1) if len(numbered) else (0, 0)
    beside = np.flatnonzero(np.isfinite(body).any(0) & ~np.isfinite(top)).tolist()
    before, x = [k for k in beside if k < lead], top[numbered]
    if not len(body) or not is_axis(x) or (header.last and skipped):
        if layout is None:
            return None
        used = np.isfinite(table.values).any(0)
        return np.arange(used.sum(), dtype=float), table.values[:, used], {}  # no axis at all

    if layout is None:
        side = body[:, before[0]] if before else table.values[:, lead]
        named = bool(table.labels) and len(side) <= len(x) if skipped else any(names)
        rival = is_axis(side) and len(before) <= 1 and not (named and not before)
        if rival and before and (says(names[before[0]], SPECTRAL) or counts_up(x) > counts_up(side)):
            return None
        if rival and not before and len(side) > 10 * len(x):  # a few signals, whose first values happen to be in order
            return None
        if rival and (not before or len(side) > len(x)) and counts_up(side) <= counts_up(x):
            if before and not skipped and not any(map(is_number, header.last)):  # names such as "254 nm"
                return None
            raise ValueError(AMBIGUOUS)
    _check_names(names, lead, end, x)
    others = {k: body[:, k] for k in beside if names[k] or not lead <= k < end}
    others |= {k: np.array(cells[skipped:]) for k, cells in table.labels.items()}
    return top[lead:end], body[:, lead:end], coordinates(others, names)


def coordinates(columns: dict[int, np.ndarray], names: list[str]) -> dict[str, np.ndarray]:
    """The columns, keyed by their names. The first column of text without a name is called ``name``."""
    found: dict[str, np.ndarray] = {}
    for k, values in sorted(columns.items()):
        name = names[k] or "name" * (values.dtype.kind == "U")
        found[name if name and name not in found else f"column {k + 1}"] = values
    return found
