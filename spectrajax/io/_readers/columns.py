"""Convert a table to a spectrum: choose the signal columns, and find their axis, errors and coordinates."""

import dataclasses
import itertools

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.axes import axis_of, check_axis, groups_of, is_counter
from spectrajax.io._readers.delimited import Table
from spectrajax.io._readers.header import Header, header_of
from spectrajax.io._readers.layout import coordinates, in_rows
from spectrajax.io._readers.names import AXES, CALIBRATIONS, ERRORS, MEANS, SIGNALS, SPREADS, is_unit, says, stem
from spectrajax.io._readers.order import is_monotonic, period_of
from spectrajax.io._readers.source import pick, picked

_COUNTS = ("Data Points", "SizeGraph")  # the keys for the number of samples in the headers of Chromeleon and WITec


def to_spectrum(table: Table, signal: str | int | None, layout: str | None, with_errors: bool = False) -> Spectrum:
    """``with_errors`` says that three columns are x, y and its error, whatever their names."""
    header = header_of(table)
    if rows := in_rows(table, header, layout):
        x, y, coords = rows
        if signal is not None:
            names = next((list(values) for values in coords.values() if values.dtype.kind == "U"), [""] * len(y))
            y, coords = y[[pick(names, signal)]], {}
        found = Spectrum(x, y, coords=coords)
    else:
        for count in (header.metadata.get(name, "") for name in _COUNTS):
            if count.isdecimal() and len(table.values) < int(count):
                raise ValueError(f"the file has {len(table.values)} of {count} points, so it is truncated")
        found = _from_columns(table, header, signal, layout, with_errors)

    kept, metadata = np.isfinite(found.x) & np.isfinite(found.y).any(0), header.metadata | found.metadata
    if kept.sum() < 2:
        raise ValueError("the file holds fewer than two samples with both an x and a y")
    x_unit = found.x_unit or metadata.get("XAxisUnit") or metadata.get("AxisUnit[1]", "")
    y_unit = found.y_unit or metadata.get("DataUnit") or metadata.get("AxisUnit[0]", "")
    if "SampleName" in metadata:  # Waters Empower
        x_unit = x_unit or "min"
    samples = slice(None) if kept.all() else kept
    index = (0 if len(found.y) == 1 else slice(None), samples)
    errors = None if found.y_error is None else found.y_error[index]
    return Spectrum(found.x[samples], found.y[index], x_unit, y_unit, found.coords, metadata, errors)


def _from_columns(
    table: Table, header: Header, signal: str | int | None, layout: str | None, with_errors: bool
) -> Spectrum:
    """The spectra of a table that has them in columns, with ``y`` as ``[spectra, rows]``."""
    values, names, units = table.values, header.names, header.units
    groups = groups_of(values, header, layout)
    own = [group[0] if layout == "pairs" else axis_of(values, names, group) for group in groups]
    axes = {k: axis for group, axis in zip(groups, own, strict=True) for k in group if k != axis}
    errors = _errors(values, names, axes, with_errors)
    measured, shown = _measured(values, names, axes, errors), _shown_names(header, axes, len(groups) > 1)

    def x_of(k: int) -> np.ndarray:
        return np.arange(len(values), dtype=float) if (axis := axes[k]) is None else values[:, axis]

    rows = _spectra_in_turn(table, x_of(measured[0]), list(axes)) if len(groups) == 1 else None
    steady = {} if rows is None else _steady(table, list(axes), rows)
    measured = [k for k in measured if k not in steady] or measured
    if signal is None:
        chosen = _alike(values, header, axes, _preferred(names, measured, rows is not None))
    else:
        chosen = [list(axes)[pick(list(shown.values()), signal)]]
    first, axis = chosen[0], axes[chosen[0]]
    x, x_unit = x_of(first), "" if axis is None else units[axis]
    if axis is not None:
        check_axis(x if rows is None else x[rows[0]], axis)
        x_unit = x_unit or "1/cm" * says(names[axis], "raman.?shift|^shift|wave.?number")
    y_error = values[:, [errors[k] for k in chosen]].T if errors.keys() >= {*chosen} else None
    y_unit = units[first] if len({units[k] for k in chosen}) == 1 else ""
    labels = {"xlabel": "" if axis is None else names[axis], "ylabel": names[first] * (len(chosen) == 1)}
    found = Spectrum(x, values[:, chosen].T, x_unit, y_unit, {}, {k: v for k, v in labels.items() if v}, y_error)
    if rows is not None:
        places = {k: np.tile(column, len(chosen)) for k, column in steady.items() if k not in chosen}
        found.coords.update(coordinates(places, names))
        y = found.y[:, rows].reshape(-1, rows.shape[1])
        y_error = None if y_error is None else y_error[:, rows].reshape(y.shape)
        found = dataclasses.replace(found, x=x[rows[0]], y=y, y_error=y_error)
    if len(chosen) > 1:
        batch = np.repeat([shown[k] for k in chosen], len(found.y) // len(chosen))
        found.coords["signal" if "name" in found.coords else "name"] = batch
    if set(measured) - set(chosen):
        found.metadata.update(picked(list(shown.values()), list(axes).index(first)))
        found.metadata["signal"] = ", ".join(shown[k] for k in chosen)
    return found


def _spectra_in_turn(table: Table, x: np.ndarray, others: list[int]) -> np.ndarray | None:
    """The rows of each spectrum, ``[spectra, n]``, if several spectra are stacked or interleaved in one column."""
    if (period := period_of(x)) < len(x):
        return np.arange(len(x)).reshape(-1, period)
    count = int(np.argmax(x != x[0]))
    if count < 2 or len(x) % count or np.ptp(x.reshape(-1, count), axis=1).any():
        return None
    for column in [*map(np.array, table.labels.values()), *table.values[:, others].T]:
        if len(set(column[:count])) == count and np.all(column.reshape(-1, count) == column[:count]):
            return np.arange(len(x)).reshape(-1, count).T
    return None


def _steady(table: Table, others: list[int], rows: np.ndarray) -> dict[int, np.ndarray]:
    """The columns that are constant within each spectrum of ``rows``, with their value for each spectrum."""
    columns = {k: table.values[:, k] for k in others} | {k: np.array(cells) for k, cells in table.labels.items()}
    return {k: column[rows[:, 0]] for k, column in columns.items() if np.all(column[rows] == column[rows[:, :1]])}


def _errors(values: np.ndarray, names: list[str], axes: dict[int, int | None], with_errors: bool) -> dict[int, int]:
    """For each signal that has a column of errors, that column. It must be the next one."""
    columns = list(axes)
    if with_errors and len(columns) == 2:
        return {columns[0]: columns[1]}

    def belongs(error: int, k: int) -> bool:
        spread = says(names[error], SPREADS) and says(names[k], MEANS)
        plain = (stem(names[k]), stem(names[error])) in (("y", "e"), ("y", "dy"), ("i", "di"))
        named = (says(names[error], ERRORS) and not says(names[k], ERRORS)) or spread or plain
        return named and axes[error] == axes[k] and not (values[:, error] < 0).any()

    if (axes[columns[-1]] or 0) > columns[-1]:  # the table runs from right to left
        columns.reverse()
    return {k: error for k, error in itertools.pairwise(columns) if belongs(error, k)}


def _measured(values: np.ndarray, names: list[str], axes: dict[int, int | None], errors: dict[int, int]) -> list[int]:
    """The columns that are neither errors, nor counts of the samples, nor other scales of the axis."""
    columns = [k for k in axes if not (is_counter(values[:, k], names[k]) and (names[k] or len(axes) > 1))]
    if not columns:
        raise ValueError("the file holds an axis and a count of its samples, but no signal")
    aside = {k for k in columns if says(names[k], *AXES) and is_monotonic(values[:, k])}
    aside |= {k for k in columns if says(names[k], ERRORS)} | {*errors.values()}
    return [k for k in columns if k not in aside] or columns


def _preferred(names: list[str], measured: list[int], in_turn: bool) -> list[int]:
    """The columns whose name best suggests a signal. Failing that, all of them, or the last for stacked spectra."""
    if any(says(names[k], "^dark") for k in measured):
        raw = [k for k in measured if says(names[k], CALIBRATIONS) and not says(names[k], *SIGNALS[:2])]
        measured = [k for k in measured if k not in raw] or measured
    for pattern in SIGNALS:
        if found := [k for k in measured if says(names[k], pattern)]:
            return found
    return measured[-1:] if in_turn else measured


def _alike(values: np.ndarray, header: Header, axes: dict[int, int | None], columns: list[int]) -> list[int]:
    """The first column, and those that form a batch with it because they have the same x and the same unit."""
    first, stated = columns[0], {header.units[k] for k in columns}
    # Text in brackets may distinguish samples instead of giving a unit, as in "Leaf (dry)".
    quantities = all(stated) and len({stem(header.names[k]) for k in columns}) > 1
    by_unit = header.row_of_units or any(map(is_unit, stated)) or (quantities and any(map(is_unit, header.units)))

    def shares_axis(k: int) -> bool:
        one, other = axes[k], axes[first]
        if one is None or other is None or one == other:
            return one == other
        same = np.array_equal(values[:, one], values[:, other], equal_nan=True)
        return same and header.units[one] == header.units[other]

    return [k for k in columns if shares_axis(k) and (not by_unit or header.units[k] == header.units[first])]


def _shown_names(header: Header, axes: dict[int, int | None], grouped: bool) -> dict[int, str]:
    """The names that ``signal`` is matched against.

    A pair of columns may have its name above its x, and pairs often share a name.
    """

    def of(row: list[str], k: int) -> str:
        return row[k] or (row[axis] if grouped and (axis := axes[k]) is not None and axis < k else "")

    shown = {k: of(header.names, k) for k in axes}
    if grouped and len(set(shown.values())) < len(shown):
        shown = {k: f"{of(header.titles, k)} {name}".strip() for k, name in shown.items()}
    if grouped and len(set(shown.values())) < len(shown):
        shown = {k: name and f"{name}, column {k + 1}" for k, name in shown.items()}
    return {k: name or f"column {k + 1}" for k, name in shown.items()}
