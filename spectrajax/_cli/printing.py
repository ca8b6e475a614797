"""Results as tables of text, for the terminal and for the report."""

import collections
import math
import shutil
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas

from spectrajax._cli.amounts import Curve, explain
from spectrajax._core.spectrum import Spectrum
from spectrajax._results.fields import detected
from spectrajax._results.printing import with_error
from spectrajax._results.status import PeakFlag, Status

_COLUMNS = ("position", "height", "fwhm", "area")
_UNPRINTED = ("integrated_area",)
_PAGE = 125  # characters across a printed page of the report


class Column(NamedTuple):
    title: str
    cells: list[str]
    errors: list[str] | None = None  # the text that follows each cell
    is_text: bool = False
    is_detail: bool = False  # moved to a second table if the columns do not fit in one

    def lines(self) -> list[str]:
        left, right = max(map(len, [self.title, *self.cells])), max(map(len, self.errors or [""]))
        cells = [f"{cell:{'<' if self.is_text else '>'}{left}}" for cell in (self.title, *self.cells)]
        return (
            [f"{cell} {error:{right}}" for cell, error in zip(cells, ["", *self.errors], strict=True)]
            if self.errors
            else cells
        )


class Table(NamedTuple):
    summary: str
    columns: list[Column]
    remarks: list[str]

    def blocks(self, width: float = _PAGE) -> list[list[Column]]:
        """The columns as one table, or as two if they take more than ``width`` characters."""
        if not (self.columns and self.columns[0].cells):
            return []
        details = [column for column in self.columns if column.is_detail]
        if not details or sum(len(column.lines()[0]) + 3 for column in self.columns) <= width:
            return [self.columns]
        return [[column for column in self.columns if not column.is_detail], [self.columns[0], *details]]

    def text(self, title: str) -> str:
        """Format the table for the terminal. For a file or a pipe, each row stays on one line."""
        width = shutil.get_terminal_size().columns if sys.stdout and sys.stdout.isatty() else math.inf
        rows = [row for block in self.blocks(width) for row in zip(*map(Column.lines, block), strict=True)]
        return "\n".join(
            [f"{title}: {self.summary}", *("  " + "   ".join(r).rstrip() for r in rows), *self.remarks, ""]
        )


def _span(spectrum: Spectrum) -> float:
    return float(np.ptp(spectrum.x)) or math.inf


def _units(spectrum: Spectrum) -> str:
    return "".join(f", {axis} in {unit}" for axis, unit in (("x", spectrum.x_unit), ("y", spectrum.y_unit)) if unit)


def describe_statuses(status: np.ndarray) -> list[str]:
    counts = {flag: np.count_nonzero(status & flag) for flag in Status}
    return [
        f"{count} of {len(status)}, " * (len(status) > 1) + flag.explain() for flag, count in counts.items() if count
    ]


def _describe_flags(rows: pandas.DataFrame, counted: bool = False) -> list[str]:
    """A line for each flag that any of the rows has."""
    counts = collections.Counter(name for words in rows["flags"] for name in words.split("|") if name)
    order = sorted(counts, key=lambda name: PeakFlag.__members__.get(name, 0))
    return [f"{counts[name]} of {len(rows)} peaks, " * counted + explain(name) for name in order]


def _text(rows: pandas.DataFrame, name: str) -> list[Column]:
    """A list holding the column ``name``, or an empty list if all its cells are empty."""
    return [Column(name, list(rows[name]), is_text=True)] if name in rows and any(rows[name]) else []


def _estimates(rows: pandas.DataFrame, field: str, span: float = math.inf, intervals: bool = False) -> Column:
    """A column of values with their errors. A cell is empty if there is no value, or the peak lacks the parameter."""
    cells, errors = [], []
    for row in rows.to_dict("records"):
        value, error = row[field], row[f"{field}_stderr"]
        pair = with_error(value, error, span) if error or field == "position" else (f"{value:.7g}", "0")
        is_empty = math.isnan(value) or (field not in _COLUMNS and value == error == 0)
        ends = [with_error(row[f"{field}_{end}"], error, span)[0] for end in ("lower", "upper") if intervals]
        cells.append("" if is_empty else pair[0])
        errors.append("" if is_empty else f"[{', '.join(ends)}]" if intervals else f"± {pair[1]}")
    return Column(field, cells, errors)


def _numbers(rows: pandas.Series, title: str, form: Callable[[float], str] = "{:.5g}".format) -> Column:
    return Column(title, ["" if math.isnan(value) else form(value) for value in rows])


def _fields(table: pandas.DataFrame) -> tuple[list[str], list[str]]:
    """The table's fields with errors, in two groups: position and size, and the parameters of the line shape."""
    fields = [name for name in table if f"{name}_stderr" in table and name not in _UNPRINTED]
    sizes = [name for name in fields if name in (*_COLUMNS, "net_counts", "area_ratio", "height_ratio")]
    return sizes, [name for name in fields if name not in sizes]


def peaks(spectrum: Spectrum, table: pandas.DataFrame, status: int) -> Table:
    """The table of one spectrum's peaks."""
    credible = "position_lower" in table
    legend = "posterior means and 95% credible intervals" if credible else "± is one standard error"
    sizes, shape = (
        [_estimates(table, name, _span(spectrum) if name == "position" else math.inf, credible) for name in names]
        for names in _fields(table)
    )
    columns = [
        *_text(table, "name"),
        *sizes,
        *(column._replace(is_detail=True) for column in shape if any(column.cells)),
        *_text(table, "flags"),
    ]
    return Table(
        f"{len(table)} peak{'s' * (len(table) != 1)}{_units(spectrum)}; {legend}",
        columns,
        [*_describe_flags(table), *describe_statuses(np.array([status]))],
    )


def describe(name: str, spectrum: Spectrum, table: pandas.DataFrame, status: np.ndarray) -> str:
    titles = [f"{name}, spectrum {k}" if spectrum.y.ndim > 1 else name for k in range(len(status))]
    return "\n".join(
        peaks(spectrum, table[table["spectrum"] == k], status[k]).text(one) for k, one in enumerate(titles)
    )


def bands(spectrum: Spectrum, table: pandas.DataFrame, status: np.ndarray) -> Table:
    """The table of a map's bands. ``table`` has the column ``band``, and only detected peaks are counted."""
    from spectrajax.plot._common import position_text

    names = table.groupby("band")[["name"] * ("name" in table)].first()
    by_band, sizes = detected(table).groupby("band"), _fields(table)[0]
    medians = by_band[sizes].median().reindex(names.index)
    columns = [
        *_text(names, "name"),
        _numbers(medians["position"], "position", lambda position: position_text(position, spectrum.x)),
        *(_numbers(medians[name], name) for name in sizes[1:]),
        _numbers(by_band.size().reindex(names.index, fill_value=0), "spectra", str),
    ]
    return Table(
        f"{len(status)} spectra with {len(table)} peaks{_units(spectrum)}; the medians of {len(medians)} bands",
        columns,
        [*_describe_flags(table, counted=True), *describe_statuses(status)],
    )


def amounts(curve: Curve) -> Table:
    """The table of one peak's amounts in every run."""
    line, rows, unit = curve.calibration, curve.rows, f" {curve.unit}".rstrip()
    interval = _estimates(rows, "amount", intervals=True).errors or []
    columns = [
        *_text(rows, "file"),
        *([_numbers(rows["spectrum"], "spectrum", str)] if rows["spectrum"].any() else []),
        _estimates(rows, "amount"),
        Column("95% interval", interval),
        _numbers(rows["nominal"], "standard", "{:g}".format),
        _numbers(rows["recovery"], "recovery", "{:.1f}%".format),
        *_text(rows, "flags"),
    ]
    terms = " + ".join(f"{term:.6g}{' × amount' * (k > 0)}{f'^{k}' * (k > 1)}" for k, term in enumerate(curve.terms))
    remarks = [
        f"The curve: {curve.signal} = {terms.replace('+ -', '- ')}, from {len(line.amount)} standards"
        + (f" weighted by {curve.weights}." if curve.weights else ", unweighted."),
        f"R² {line.r_squared:.5f}, LOD {line.lod:.3g}{unit}, LOQ {line.loq:.3g}{unit}.",
    ]
    return Table(
        f"amounts{f' in{unit}' * bool(unit)}; ± is one standard error", columns, remarks + _describe_flags(rows)
    )
