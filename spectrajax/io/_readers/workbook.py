"""Excel workbooks. A sheet is read as the text that it would be saved as."""

import contextlib
import io
import warnings
from typing import TYPE_CHECKING

from spectrajax._core.extras import optional
from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.columns import to_spectrum
from spectrajax.io._readers.delimited import find_table
from spectrajax.io._readers.source import LARGEST_XML, MOST_SAMPLES, Source, check_archive, damage, pick

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.17e}"  # this notation cannot be misread with another decimal mark
    return "" if cell is None else " ".join(str(cell).split())


def _lines(sheet: "ReadOnlyWorksheet") -> dict[int, str]:
    sheet.reset_dimensions()  # the stated dimensions may be wrong
    rows, cells = [], 0
    for row in sheet.iter_rows(values_only=True):
        if (cells := cells + len(row) + 1) > MOST_SAMPLES:
            raise ValueError(f"a sheet has more than the limit of {MOST_SAMPLES:,} cells")
        rows.append([_text(cell) for cell in row])
    width = max(map(len, rows), default=0)
    return {number: "\t".join(row + [""] * (width - len(row))) for number, row in enumerate(rows, 1) if any(row)}


def read_xlsx(source: Source) -> Spectrum:
    openpyxl = optional("openpyxl", "readers")
    with damage("Excel"), warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles and extensions it drops
        check_archive(source.path, LARGEST_XML)
        with contextlib.closing(
            openpyxl.load_workbook(io.BytesIO(source.content()), read_only=True, data_only=True)
        ) as book:
            sheets = {sheet.title: _lines(sheet) for sheet in book.worksheets}
    names, tables, errors = list(sheets), {}, [ValueError("the workbook has no sheet")]
    for name in names if source.sheet is None else [names[pick(names, source.sheet, "sheet")]]:
        try:
            tables[name] = find_table(sheets[name], source.decimal, delimiter="\t")
        except ValueError as error:
            errors.append(ValueError(f"sheet {name!r}: {error}"))
            if "no table" not in str(error):
                raise errors[-1] from None
    if len(tables) > 1:
        raise ValueError(f"several sheets hold a table: {', '.join(map(repr, tables))}; state the sheet")
    if not tables:
        raise errors[-1]
    return to_spectrum(tables.popitem()[1], source.signal, source.layout)
