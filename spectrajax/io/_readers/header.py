"""Parse the lines above a table: the names and units of its columns, and other metadata."""

import re
from typing import NamedTuple

import numpy as np

from spectrajax.io._readers.delimited import DELIMITERS, Table, split
from spectrajax.io._readers.names import AXES, is_unit, says, unit_in

_ROWS = 3  # the most header rows: titles, names and units, or names, units and comments
_BRACKETED = re.compile(r"^[(\[](.*)[)\]]$")
_WORDS = re.compile(r"\S+(?: [(\[][^()\[\]]*[)\]])?")  # a name without blanks, and its unit


class Header(NamedTuple):
    """Each list has a cell for each column, which may be empty."""

    last: list[str]  # the row next to the numbers, which may be a row of x; an empty list if there is none
    titles: list[str]  # the row above the names, which may distinguish columns of the same name
    names: list[str]
    units: list[str]
    row_of_units: bool  # the units have a row of their own, and are not taken from the names
    metadata: dict[str, str]


def _cells(line: str, delimiter: str, in_use: np.ndarray) -> list[str] | None:
    """The line's cells, one per column, if it can be a row of names or units. It may have a delimiter of its own."""
    line = re.sub(r"^[#% ]+(?![\t;,|])", "", line)
    ways = [split(line, one) for one in (delimiter, *DELIMITERS[:-1]) if one != " "]
    if len(ways[0]) == 1 or delimiter == " ":
        ways += [re.split(r"\s{2,}", line.strip()), split(line, " "), _WORDS.findall(line)]
    for way in ways:
        cells = [re.sub(r"^#+ *(?=.)", "", cell) for cell in way]
        named = [cell for cell in cells if cell]
        if len(named) < min(2, in_use.sum()) or "=" in cells[0] or cells[0].endswith(":"):
            continue
        if len(cells) == len(in_use):
            return cells
        if len(named) == in_use.sum():
            names = iter(named)
            return [next(names) if used else "" for used in in_use]
        if len(cells) > len(in_use) > 2 and not any(cells[len(in_use) :]):  # only this line has a trailing delimiter
            return cells[: len(in_use)]
    return None


def _mostly_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell.strip("-")]
    units = [cell for cell in cells if is_unit(cell) or _BRACKETED.fullmatch(cell)]
    return 2 * len(units) >= len(cells) and not any(says(cell, *AXES) for cell in cells)


def _metadata(lines: list[str], delimiter: str) -> dict[str, str]:
    found = {}
    if len(lines) == 2 and lines[0].startswith('"SampleName"'):  # Waters puts a row of names above a row of values
        return dict(zip(*(split(line, delimiter) for line in lines), strict=False))
    for line in lines:
        line = line.strip().lstrip("#%/ ")
        cells = [cell for cell in split(line, delimiter) if cell] if delimiter != " " else []
        if pair := re.fullmatch(r"([^=:\t;,]+)[=:](.*)", line):
            found[pair[1].strip()] = pair[2].strip(f" \t{delimiter}")
        elif len(cells) > 1:
            found[cells[0]] = delimiter.join(cells[1:])
    return found


def header_of(table: Table) -> Header:
    in_use, blank = np.isfinite(table.values).any(0), [""] * table.values.shape[1]
    in_use[list(table.labels)] = True
    rows: dict[int, list[str]] = {}  # from the numbers upwards
    for number in [k for k, line in table.above.items() if any(split(line, table.delimiter))][: -_ROWS - 1 : -1]:
        cells = _cells(table.above[number], table.delimiter, in_use)
        if cells is None or (rows and number != min(rows) - 1):
            break
        rows[number] = cells

    # The names are in the row that names an axis, or else in the one above the units, or else in the last.
    last = max(rows, default=0)
    units = next((k for k, row in rows.items() if _mostly_units(row) and k - 1 in rows), None)
    axes = (k for k, row in rows.items() if k != units and any(says(cell, *AXES) for cell in row))
    names = next((k for k in axes if k == last or k + 1 in (units, last)), units - 1 if units else last)
    named = rows.get(names, blank)
    below = rows[units] if units and units > names else rows.get(names + 1, blank)
    stated = [_BRACKETED.sub(r"\1", unit).strip("-") or unit_in(name) for unit, name in zip(below, named, strict=True)]
    facts = _metadata([line for k, line in table.above.items() if k < names or not rows], table.delimiter)
    return Header(rows.get(last, []), rows.get(names - 1, blank), named, stated, units == names + 1, facts)
