"""Split a text file into cells, and find the lines that make up its one table of numbers."""

import csv
import itertools
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from spectrajax.io._readers.commas import rejoined
from spectrajax.io._readers.names import AXES, OTHER_AXES, SPECTRAL, says
from spectrajax.io._readers.numbers import check_points, decimal_mark, is_missing, is_number, rough_value, value
from spectrajax.io._readers.order import UNEVEN, is_axis

DELIMITERS = ("\t", ";", "|", ",", " ")  # if two fit equally well, the earlier is taken
_COMMENTS = ("#", "%", "//", "!")
_NARROW = {ord(c) + 0xFEE0: c for c in "0123456789.,+-()[]"}  # full-width forms, as East Asian keyboards type them
_BOOKKEEPING = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")  # negative numbers in accounting notation, or else a remark
_TYPES = re.compile(r"continuous|discrete|string|time|[cdstmiw]|class|meta|ignore|weight|feature", re.I)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d[\deE+-]*")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.I)
_WITH_UNIT = re.compile(r"(?<![^\t,;])-?\d[\d.]{0,20} ?[A-Za-zµ%]{1,9}(?![^\t,;])")
_GLANCE = 2000  # characters of a line that decide its delimiter
_MOST_CELLS = 2**20 + 2**10  # the most cells in a line: the longest signal that can be analysed, plus its coordinates
_SAMPLED = 300  # lines that decide the delimiter
_TABLE = 5  # the fewest rows of a table; fewer may be numbers in a header

_Rows = dict[int, list[str]]  # the cells of each line, by its number


class Table(NamedTuple):
    values: np.ndarray  # [rows, columns], NaN where a cell is missing
    above: dict[int, str]  # the lines before the first row, by number
    delimiter: str
    mark: str  # the decimal mark
    lines: list[int]  # the number of each row's line
    labels: dict[int, list[str]]  # the columns of text
    ragged: bool  # the last row has fewer cells than the one before


def _has_decimal_commas(line: str) -> bool:
    """Whether the line has numbers with decimal commas, separated by blanks, as in ``402,5 103,6``."""
    cells = line[:_GLANCE].split()[:20]
    marked = (_DECIMAL_COMMA.fullmatch(cell) for cell in cells if "," in cell)
    return len(cells) > 1 and all(marked) and sum(map(is_number, cells)) > 1


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == "," and _has_decimal_commas(line):
        return [line]
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str]) -> str:
    sample = lines[:: len(lines) // _SAMPLED + 1]

    def fitness(delimiter: str) -> float:
        rows = [split(line[:_GLANCE], delimiter) for line in sample]
        counts = [(sum(map(is_number, row)), sum(not is_missing(cell) for cell in row)) for row in rows]
        return sum(numbers / filled for numbers, filled in counts if numbers >= 2)

    scores = [fitness(delimiter) for delimiter in DELIMITERS]
    # Blanks split every line that tabs do, and a few header lines too, so the best score need not win.
    return next(d for d, score in zip(DELIMITERS, scores, strict=True) if score >= 0.6 * max(scores))


def _reparted(lines: dict[int, str], rows: _Rows, delimiter: str) -> _Rows:
    """Split again the rows of numbers that use a different delimiter from the rest, or mix tabs and blanks."""
    plain = [line for line, cells in rows.items() if all(is_number(cell) or is_missing(cell) for cell in cells)]
    widths = Counter(sum(map(bool, rows[line])) for line in plain).most_common(1)
    if widths and widths[0][0] > 1:  # then the blank in "504 193.4" is not a thousands separator
        plain = [line for line in plain if len(rows[line]) > 1]
    found = {}
    for line in sorted(rows.keys() - plain):
        for other in DELIMITERS if len(rows[line]) == 1 or delimiter == " " else " " * (delimiter == "\t"):
            cells = split(lines[line], other)
            if len(cells) > 1 and all(map(is_number, cells)) and (not widths or len(cells) == widths[0][0]):
                found[line] = cells
                break
    # Above the table, such a line may state a size or a range. It counts as data only if it continues the first column.
    ahead = [line for line in found if plain and line < plain[0]]
    starts = [(found.get(line) or rows[line])[0] for line in [*ahead, *plain[:2]]]
    steps = np.diff([rough_value(cell) for cell in starts])
    breaks = np.flatnonzero(~(np.abs(np.log(steps[:-1] / steps[1:])) < np.log(UNEVEN)))
    return {line: cells for line, cells in found.items() if not len(breaks) or line > ahead[breaks[-1]]}


def _is_row_of_x(cells: list[str]) -> bool:
    """Whether the cells are monotonic numbers, with nothing but names before and after them."""
    runs = [list(run) for number, run in itertools.groupby(cells, is_number) if number]
    return len(runs) == 1 and is_axis(np.array([rough_value(cell) for cell in runs[0]]))


def _label_columns(rows: list[list[str]], text: list[set[int]]) -> set[int]:
    """Columns that are mostly text, or that mix text with whole numbers to name spectra or to mark a few rows."""
    words = Counter(k for columns in text for k in columns)
    labels = {k for k, count in words.items() if 2 * count > len(rows)}
    under_x = _is_row_of_x(rows[0])
    for k in words.keys() - labels:
        cells = [row[k] for row in rows[under_x:] if k < len(row) and not is_missing(row[k])]
        numbers, name = [cell for cell in cells if is_number(cell)], "".join(rows[0][k : k + 1])
        if len(numbers) == len(cells) or not all(cell.isdecimal() and len(cell) < 10 for cell in numbers):
            continue
        names_spectra = under_x and not is_number(name) and not says(name, *AXES, OTHER_AXES, SPECTRAL)
        in_sequence = np.all(np.diff(np.array(numbers, int)) == 1)  # as a chromatograph numbers its fractions
        if names_spectra or (k > 1 and len(rows) > max(_TABLE, 2 * len(cells)) and in_sequence):
            labels.add(k)
    return labels


def _is_corrupted(cell: str, neighbours: list[str]) -> bool:
    """Whether a cell of text is a corrupted number.

    That is a word followed by a number that has decimals or continues its neighbours, or a number in accounting
    notation.
    """
    found = re.search(r"\s(-?\d+([.,]\d+)?)$", cell)
    if not found or found[2] or len(neighbours) < 2 or not all(map(is_number, neighbours)):
        return bool(found and found[2]) or bool(_BOOKKEEPING.fullmatch(cell))
    own, near, far = (rough_value(number) for number in (found[1], *neighbours))
    return own - near == near - far


def _no_table(rows: _Rows) -> ValueError:
    worded = ((line, _WITH_UNIT.search("\t".join(cells))) for line, cells in rows.items())
    example = next((f"; line {line} has {found[0]!r}, which is not a number" for line, found in worded if found), "")
    return ValueError(f"the file holds no table of numbers with an x and a y{example}")


def _data_rows(rows: _Rows) -> tuple[list[int], set[int]]:
    """The lines of the one table, and its columns that may hold text."""
    numeric = {line: [is_number(cell) for cell in cells] for line, cells in rows.items()}
    # A long header of comments may hold more lines with a number than the table does.
    body = [line for line in rows if any(numeric[line]) and not rows[line][0].startswith(_COMMENTS)]
    body = body or [line for line in rows if any(numeric[line])]
    least = 2 if 2 * sum(sum(numeric[line]) >= 2 for line in body) > len(body) else 1
    likely = [line for line in body if sum(numeric[line]) >= least]
    if not likely:
        raise _no_table(rows)
    text = {
        line: {k for k, cell in enumerate(rows[line]) if not (numeric[line][k] or is_missing(cell))} for line in rows
    }
    labels = _label_columns([rows[line] for line in likely], [text[line] for line in likely])
    if least == 1 and labels:
        raise _no_table(rows)

    def is_data(line: int) -> bool:
        return text[line] <= labels and (any(numeric[line]) or not text[line])

    kept = [line for line in rows if is_data(line) or not rows[line][0].startswith(_COMMENTS)]
    kept = [line for line in kept if is_data(line) or not text[line] <= labels]  # drop labelled rows without numbers
    runs = [list(run) for data, run in itertools.groupby(kept, is_data) if data]
    runs = [run for run in runs if any(any(numeric[line]) for line in run)]
    if not runs:
        raise _no_table(rows)
    table = max(runs, key=len)
    for other in runs:
        if other is not table and (len(other) >= _TABLE or (other[0] > table[0] and len(other) > 1)):
            line = kept[kept.index(min(other[-1], table[-1])) + 1]
            raise ValueError(
                f"line {line}, {' '.join(rows[line])[:40]!r}, interrupts the numbers; only one table can be read"
            )
    first, last = kept.index(table[0]), kept.index(table[-1])
    before = [line for line in kept[max(first - 1, 0) : first] if not _is_row_of_x(rows[line])]
    key = min(set(range(len(labels) + 1)) - labels)  # the first column of numbers
    for line in before + kept[last + 1 : last + 2]:
        if len(rows[line]) != len(rows[table[0]]) or len(rows[line]) <= key:
            continue
        near = [rows[other][key : key + 1] for other in (table[:2] if line < table[0] else table[:-3:-1])]
        if numeric[line][key] or (any(numeric[line]) and _is_corrupted(rows[line][key], sum(near, []))):
            raise ValueError(f"line {line} has {rows[line][min(text[line] - labels)][:40]!r}, which is not a number")
    return table, labels


def _type_rows(rows: _Rows) -> list[int]:
    """The rows that state each column's type, which Orange's tables have between the row of x and the spectra."""
    numbered = (line for line, cells in rows.items() if sum(map(is_number, cells)) >= _TABLE)
    top, first = [*itertools.islice(numbered, 2), 0, 0][:2]
    between = [line for line in rows if top < line < first]
    if not 0 < len(between) <= 2 or len(rows[top]) != len(rows[first]):
        return []
    cells = [cell for line in between for cell in rows[line] if cell]
    labelled = not all(is_number(cell) or is_missing(cell) for cell in rows[first])
    typed = 2 * sum(bool(_TYPES.fullmatch(cell)) for cell in cells) > len(cells)
    return between if (labelled or typed) and not any(map(is_number, cells)) else []


def _width(rows: list[list[str]], delimiter: str) -> int:
    """The table's width, usually that of most rows.

    If pairs of columns differ in length, later rows may lack their last cells.
    """
    widths = [len(cells) for cells in rows]
    common = Counter(widths).most_common(1)[0][0]
    widest = max((width for width, count in Counter(widths).items() if count >= _TABLE), default=common)
    if delimiter != " " and widest >= common + 2 and np.all(np.diff(widths[widths.index(widest) :]) <= 0):
        return widest
    return common


def find_table(
    lines: dict[int, str], decimal: str | None, delimiter: str | None = None, comma_is_decimal: bool = False
) -> Table:
    """Find the table in ``lines``, which are keyed by line number.

    Set ``comma_is_decimal`` for formats that never group thousands.
    """
    lines = {number: line if line.isascii() else line.translate(_NARROW) for number, line in lines.items()}
    delimiter = delimiter or _delimiter(list(lines.values()))
    for number, text in lines.items():
        if len(text) > _MOST_CELLS and len(text.split(delimiter.strip(" ") or None, _MOST_CELLS)) > _MOST_CELLS:
            raise ValueError(f"line {number} has more than the limit of {_MOST_CELLS:,} cells")
    rows = {number: split(line, delimiter) for number, line in lines.items()}
    rows = {number: cells for number, cells in rows.items() if any(cells)}
    rows |= _reparted(lines, rows, delimiter)
    for line in _type_rows(rows):
        del rows[line], lines[line]
    data, wordy = _data_rows(rows)
    width = _width([rows[line] for line in data], delimiter)

    def filled(line: int) -> int:
        return max(k for k, cell in enumerate(rows[line]) if cell) + 1

    # A header may end in numbers of its own, such as the count of samples. A row of x that has no labels is shorter
    # than the other rows.
    if _TABLE < len(rows[data[0]]) < width and width - len(rows[data[0]]) <= 3:
        rows[data[0]] = [""] * (width - len(rows[data[0]])) + rows[data[0]]
    least = min(width, filled(data[-1]))
    header = list(itertools.takewhile(lambda line: filled(line) > width or len(rows[line]) < least, data[:-1]))
    if sum(filled(line) > width for line in header) < _TABLE:
        data = data[len(header) :]
    if delimiter == "," and decimal != "." and not any('"' in lines[line] for line in data):
        above = [line for line in rows if line < data[0]][-1:]
        named = any(len(rows[line]) == width and all(rows[line][1 : filled(data[0])]) for line in above)
        if not named and (joined := rejoined({line: rows[line] for line in data}, decimal)):
            return find_table(lines | joined, decimal, delimiter)
    for line in data:
        if filled(line) > width or (delimiter == " " and 1 < len(rows[line]) < width):
            raise ValueError(f"line {line} has {filled(line)} columns, and the others have {width}")
    if width == 1 and sum(line < data[0] and not rows[line][0].startswith(_COMMENTS) for line in rows) > 1:
        raise ValueError("the file has one column of numbers and a header that cannot be read; export it with its x")

    grid = [(rows[line] + [""] * width)[:width] for line in data]
    labels = {k: cells for k in sorted(wordy) if k < width and _is_text(cells := [row[k] for row in grid])}
    numbers = [
        (line, cell) for line in data for k, cell in enumerate(rows[line]) if k not in labels and is_number(cell)
    ]
    mark = decimal_mark(numbers, "," if comma_is_decimal and any("," in cell for _, cell in numbers) else decimal)
    for column in zip(*grid, strict=True) if mark == "." and not decimal else ():
        check_points(column, data)
    values = np.array([[value(cell, mark) for cell in row] for row in grid])
    for row, column in np.argwhere(np.isnan(values)):
        if _BOOKKEEPING.fullmatch(cell := grid[row][column]):
            raise ValueError(f"line {data[row]} has {cell!r}; write negative numbers with a minus sign in front")
    values[:, list(labels)] = np.nan
    if any(_TOTAL.fullmatch(cells[-1]) for cells in labels.values()) and _ends_in_sums(values):
        values, data, labels = values[:-1], data[:-1], {k: cells[:-1] for k, cells in labels.items()}
    ragged = len(data) > 1 and len(rows[data[-1]]) < len(rows[data[-2]])
    return Table(values, {k: line for k, line in lines.items() if k < data[0]}, delimiter, mark, data, labels, ragged)


def _is_text(cells: list[str]) -> bool:
    """Whether a column holds text. Text that is only above the column's numbers belongs to the header."""
    kinds = [number for number, _ in itertools.groupby(is_number(cell) for cell in cells if not is_missing(cell))]
    return kinds not in ([], [True], [False, True])


def _ends_in_sums(values: np.ndarray) -> bool:
    """Whether the last row holds the columns' totals, as a spreadsheet adds. The first row may be a row of x."""
    return any(np.isclose(np.nansum(values[top:-1], 0), values[-1], rtol=1e-4).any() for top in (0, 1))
