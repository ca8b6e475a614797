"""The sheet of ``spectrajax quantify``: a row for each file, and a column of amounts for each named peak."""

import contextlib
import csv
import io
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from spectrajax._core.extras import optional
from spectrajax.io._readers.lines import decode
from spectrajax.io._readers.source import LARGEST_XML, check_archive, damage

_LARGEST = 2**24  # bytes, or cells of a workbook: far more rows than any sequence of injections
_DELIMITERS = ",;\t|"
_UNKNOWN = ("", "?", "-", "–", "na", "n/a", "nan", "unknown")
_NUMBER = re.compile(r"\+?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # the mark may be a thousands separator
_WITH_UNIT = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]")

Cell = str | float


class Row(NamedTuple):
    number: int  # the row's number in a spreadsheet
    file: str  # as written
    path: str
    spectrum: int | None  # None for all that the file has
    amounts: dict[str, float]  # by the peak's name; NaN for an unknown
    others: dict[str, str]  # the cells of all other columns


class Sheet(NamedTuple):
    rows: list[Row]
    units: dict[str, str]  # of each peak that has a column
    mistakes: list[str]  # each affects only its own row or column


def _of_workbook(path: Path) -> dict[int, list[Cell]]:
    openpyxl, rows, size = optional("openpyxl", "readers"), {}, 0
    with damage("Excel"), warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles and extensions it drops
        check_archive(path, LARGEST_XML)
        with contextlib.closing(openpyxl.load_workbook(io.BytesIO(path.read_bytes()), True, data_only=True)) as book:
            book.worksheets[0].reset_dimensions()  # the stated dimensions may be wrong
            for number, row in enumerate(book.worksheets[0].iter_rows(values_only=True), 1):
                if (size := size + len(row) + 1) > _LARGEST:
                    raise ValueError(f"it has more than the limit of {_LARGEST:,} cells")
                rows[number] = [c if type(c) in (int, float) else "" if c is None else str(c).strip() for c in row]
    return rows


def _of_text(text: str, delimiter: str) -> dict[int, list[Cell]]:
    try:
        rows = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        return {number: [cell.strip() for cell in row] for number, row in enumerate(rows, 1)}
    except csv.Error as error:
        raise ValueError(f"it cannot be read as CSV: {error}") from None


def _table(path: Path) -> tuple[list[str], dict[int, list[Cell]], str]:
    """The header, which is the first row with a cell "file", the rows under it, and the delimiter."""
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"it is no sheet of samples, being over {_LARGEST // 2**20} MiB")
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        readings = iter([_of_workbook(path)])
    else:
        text = decode(content)
        readings = (_of_text(text, delimiter) for delimiter in _DELIMITERS)
    for delimiter, rows in zip(_DELIMITERS, readings, strict=False):
        for number, header in rows.items():
            if "file" in (str(cell).casefold() for cell in header):
                below = {k: row for k, row in rows.items() if k > number and any(cell != "" for cell in row)}
                return [str(cell) for cell in header], below, delimiter
    raise ValueError("it needs a header with the column 'file', and a column of amounts for each named peak")


def _meaning(title: str, names: Sequence[str]) -> tuple[str | None, str]:
    """The peak whose amounts a column holds, if any, and their unit. Case matters only to tell peaks apart."""
    with_unit = _WITH_UNIT.fullmatch(title)
    for text, unit in [(title, ""), *([with_unit.groups()] if with_unit else [])]:
        for alike in (str, str.casefold):
            found = [name for name in names if alike(name.strip()) in (alike(text), alike(text.removeprefix("'")))]
            if len(found) == 1:
                return found[0], unit.strip()
    return None, ""


def _decimal_marks(cells: list[Cell]) -> set[str]:
    """The decimal marks that at least one number uses unambiguously."""
    texts = [cell for cell in cells if isinstance(cell, str) and _NUMBER.fullmatch(cell)]
    return {mark for text in texts if not _GROUPED.fullmatch(text) for mark in ".," if mark in text}


def _amount(cell: Cell, marks: set[str]) -> float:
    if isinstance(cell, str):
        if cell.casefold() in _UNKNOWN:
            return math.nan
        if _GROUPED.fullmatch(cell) and cell[-4] not in marks:
            raise ValueError(f"{cell!r} could be {cell[:-4]}{cell[-3:]} or a thousandth of that; write it another way")
        cell = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else cell
    if isinstance(cell, str) or not 0 <= cell < math.inf:
        raise ValueError(f"an amount must be a number of 0 or more, or empty for an unknown, not {cell!r:.60}")
    return float(cell)


def _index(cell: Cell) -> int | None:
    if cell != "" and not re.fullmatch(r"\d{1,9}(\.0)?", str(cell), re.ASCII):
        raise ValueError(f"spectrum must be a whole number from 0, or empty for all of the file, not {cell!r:.60}")
    return None if cell == "" else int(float(cell))


def read_sheet(path: Path, names: Sequence[str]) -> Sheet:
    """Read a sheet. ``names`` are the model's peak names. File names are relative to the sheet's folder."""
    header, rows, delimiter = _table(path)
    peaks = {k: found for k, title in enumerate(header) if (found := _meaning(title, names))[0] is not None}
    own = {k: t.casefold() for k, t in enumerate(header) if t.casefold() in ("file", "spectrum") and k not in peaks}
    meant = [*own.values(), *(name for name, _ in peaks.values())]
    for name in meant:
        if meant.count(name) > 1:
            raise ValueError(f"two columns are for {name!r}, and there may be only one")
    if not peaks or "file" not in own.values():
        raise ValueError(f"it needs a column 'file' and one for a peak of the model: {', '.join(map(repr, names))}")
    rest = {k: title for k, title in enumerate(header) if title and k not in peaks and k not in own}
    width = max([*peaks, *own, *rest]) + 1
    rows = {number: row + [""] * (width - len(row)) for number, row in rows.items()}
    marks = _decimal_marks([row[k] for row in rows.values() for k in peaks])
    marks = marks or ({"."} if delimiter != ";" else set())  # with semicolons, a point may separate thousands
    sheet = Sheet([], {str(name): unit for name, unit in peaks.values()}, [])

    def parsed(number: int, row: list[Cell]) -> Row:
        if any(cell != "" for cell in row[width:]):
            raise ValueError(f"it has more cells than the header's {width}; a comma within a cell needs quotes")
        cells, amounts = {name: row[k] for k, name in own.items()}, {}
        if not (file := str(cells["file"])):
            raise ValueError("it names no file")
        for k, (name, _) in peaks.items():
            try:
                amounts[str(name)] = _amount(row[k], marks)
            except ValueError as error:
                raise ValueError(f"column {header[k]!r}: {error}") from None
        place = str(path.parent / file.replace("\\", "/"))  # a sheet may come from Windows
        return Row(
            number, file, place, _index(cells.get("spectrum", "")), amounts, {t: str(row[k]) for k, t in rest.items()}
        )

    for number, row in rows.items():
        try:
            sheet.rows.append(parsed(number, row))
        except ValueError as error:
            sheet.mistakes.append(f"row {number}: {error}")
    return sheet
