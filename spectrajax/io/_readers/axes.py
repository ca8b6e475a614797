"""Decide which columns of a table are axes, and which axis each of the other columns belongs to."""

import itertools

import numpy as np

from spectrajax.io._readers.header import Header
from spectrajax.io._readers.names import AXES, COUNTERS, OTHER_AXES, RAMPS, SIGNALS, SPECTRAL, says, stem
from spectrajax.io._readers.order import counts_up, first_jump, is_axis, is_monotonic, period_of

_WIDEST = 4  # the most columns in a group that is recognised only by which columns are monotonic
_SAME_STEP = 0.1  # the largest relative difference between the steps of two axes from one instrument


def is_counter(values: np.ndarray, name: str) -> bool:
    return says(name, COUNTERS) and counts_up(values)


def _finite(column: np.ndarray) -> np.ndarray:
    return column[np.isfinite(column)]


def _advances(column: np.ndarray) -> bool:
    """Whether the column moves in one direction at most steps, as an axis does even if it is stitched or rounded."""
    x = _finite(column)
    return len(x) > 2 and abs(np.sign(np.diff(x)).mean()) > 0.5 and first_jump(x) is None


def _is_even(column: np.ndarray) -> bool:
    low, high = np.percentile(np.abs(np.diff(_finite(column))), [10, 90])
    return bool(high < 2 * low)


def _steps_alike(one: np.ndarray, other: np.ndarray) -> bool:
    ratios = _finite(np.abs(np.diff(one) / np.diff(other)))
    return len(ratios) > 2 and np.mean(np.abs(ratios - 1) < _SAME_STEP) > 0.9


def _axes(values: np.ndarray, header: Header, columns: list[int], layout: str | None) -> set[int]:
    """The columns that are axes.

    After the first, each is recognised by its name or unit, by its length or steps, or by being monotonic.
    """
    names, units, present = header.names, header.units, np.isfinite(values)
    stems = [stem(name) for name in names]
    ordered = {k for k in columns if _advances(values[:, k])}
    counters = {k for k in ordered if is_counter(values[:, k], names[k])}
    leading = [k for k in columns[:3] if k in ordered or says(names[k], *AXES)]
    first = min(leading, key=lambda k: k in counters and k + 1 in ordered, default=None)
    if first is None or period_of(values[:, first]) < len(values):
        return set()
    later, titled = [k for k in columns if k > first], says(names[first], *AXES, OTHER_AXES)

    def is_named(k: int) -> bool:
        same_name = bool(stems[k]) and stems[k] == stems[first] != stems[k - 1]
        same_unit = bool(units[k]) and units[k] == units[first] != units[k - 1]
        if k in ordered:
            return same_name or same_unit or says(names[k], *AXES, OTHER_AXES)
        # A few values are too few to show an order.
        return (titled and same_name) or (header.row_of_units and same_unit)

    def is_shown(k: int) -> bool:
        own_length = np.array_equal(*present[:, [k, k + 1]].T) and not np.array_equal(*present[:, [k, k - 1]].T)
        alike, before = (_steps_alike(values[:, one], values[:, first]) for one in (k, k - 1))
        return own_length or (alike and not before)

    twin = first + 1
    namesake = titled and twin in ordered and (stems[twin], units[twin]) == (stems[first], units[first])
    if namesake and len(later) > 2 and not np.array_equal(values[:, twin], values[:, first], equal_nan=True):
        raise ValueError(f"columns {twin} and {twin + 1} are two axes of one name; put each x before its y")
    axes = {first, *filter(is_named, later)}
    unnamed = [k for k in later[1:-1] if k in ordered and not says(names[k], RAMPS, *SIGNALS)]
    unnamed = [k for k in unnamed if k not in counters or first in counters]
    for k in unnamed:
        if not {k - 1, k + 1} & axes and is_shown(k):
            axes.add(k)
    # The only evidence left is that a column is monotonic. It counts as an axis only if it has the same place in every
    # group. Otherwise it is a monotonic signal.
    strict = {k for k in unnamed if is_axis(_finite(values[:, k])) and not units[k]}
    even = {k for k in strict if _is_even(values[:, k])}
    possible = axes | even | {k for k in strict if not (titled and names[k])}
    for width in range(2, _WIDEST + 1) if layout != "columns" else ():
        starts = {*[first, *later][::width]}
        if (len(later) + 1) % width or not (axes < starts <= possible and (even or strict) <= starts):
            continue
        if len(axes) > 1 or (len(even) > 1 and even | axes == starts):
            return starts
        raise ValueError(
            f"column {min(starts - axes) + 1} is in order, so it could be a signal or the x of the next column; "
            'state the layout, "columns" or "pairs"'
        )
    return axes


def groups_of(values: np.ndarray, header: Header, layout: str | None) -> list[list[int]]:
    """The columns of numbers, in groups that each have an axis of their own. Most tables are one group."""
    columns = np.flatnonzero(np.isfinite(values).any(0)).tolist()
    if not columns:
        raise ValueError("the file holds no finite number")
    if layout == "pairs":
        if len(columns) % 2:
            raise ValueError(f"the table has {len(columns)} columns of numbers, which cannot be pairs of x and y")
        return [columns[k : k + 2] for k in range(0, len(columns), 2)]
    axes = _axes(values, header, columns, layout) if len(columns) > 2 else set()
    # Where the table starts with a signal and ends with an axis, each axis follows its signals.
    backwards = columns[-1] in axes and columns[0] not in axes and not is_counter(values[:, columns[0]], "")
    groups: list[list[int]] = [[]]
    for on_axis, run in itertools.groupby(columns[:: -1 if backwards else 1], axes.__contains__):
        neighbours = list(run)
        # Adjacent axes describe the same samples, as pixel and wavelength do, unless an empty column separates them.
        for k in neighbours:
            apart = k == neighbours[0] or not np.isfinite(values[:, k + (1 if backwards else -1)]).any()
            if on_axis and apart and axes.intersection(groups[-1]):
                groups.append([])
            groups[-1].append(k)
    groups = [group for group in groups if not axes.issuperset(group)] or [columns]
    return sorted(map(sorted, groups))


def axis_of(values: np.ndarray, names: list[str], columns: list[int]) -> int | None:
    """The column that is the axis of one group, or None if the group is a lone signal."""
    if len(columns) == 1:
        if is_monotonic(values[:, columns[0]]):
            raise ValueError("the file holds an axis, but no signal")
        return None

    def in_order(some: list[int]) -> list[int]:
        return [k for k in some if is_monotonic(values[: period_of(values[:, k]), k])]

    for pattern in AXES:
        named = [k for k in columns if says(names[k], pattern)]
        if found := named if len(named) == 1 else in_order(named):
            return found[0]
    ordered = in_order(columns)
    if repeating := [k for k in ordered if period_of(values[:, k]) < len(values)]:
        return max(repeating, key=lambda k: len(np.unique(values[:, k])))
    if len(columns) > 2 and is_counter(values[:, columns[0]], names[columns[0]]) and columns[1] in ordered:
        return columns[1]
    if columns[0] in ordered or not ordered or _advances(values[:, columns[0]]):
        return columns[0]
    if named := [k for k in ordered if says(names[k], OTHER_AXES, SPECTRAL)]:
        return named[0]
    raise ValueError(f"the first column is not in order, but column {ordered[0] + 1} is; put x first")


def check_axis(x: np.ndarray, column: int) -> None:
    x = _finite(x)
    if not is_monotonic(x) and len(np.unique(x)) < 0.7 * len(x):
        raise ValueError(f"column {column + 1} repeats its values irregularly, so it is not the axis of one spectrum")
    if (k := first_jump(x)) is not None:
        raise ValueError(
            f"x, in column {column + 1}, jumps back from {x[k]:g} to {x[k + 1]:g}, so this is not one table of a "
            "spectrum; give each region a file of its own, or sort the rows by x"
        )
