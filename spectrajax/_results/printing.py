"""How results print at the prompt and in a notebook: a few lines, however large the result is."""

import dataclasses
import math
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from spectrajax._results.fields import Fields, fields
from spectrajax._results.status import Status, in_words

if TYPE_CHECKING:
    import pandas

_Result = TypeVar("_Result", bound=type)

_FINEST = 1e-5  # the smallest relative error that sets the rounding: its second digit is the last of float32's seven
_COLUMNS = ("position", "height", "fwhm", "area", "score")
_ROWS_AS_TEXT, _ROWS_IN_NOTEBOOK = 10, 30  # about one screen in each case
_LONGEST_TEXT = 32  # the most characters shown of a name or of the flags, so that a row fits a wide terminal


def with_error(value: float, error: float, span: float = math.inf) -> tuple[str, str]:
    """Format a value and its error, rounded to the error's second digit and to at most float32's seven digits.

    For a position, significant digits are counted from the start of the axis, whose length is ``span``.
    """
    size = max(abs(value), error)
    if not 0 < size < math.inf:
        return f"{value:g}", f"{error:g}"
    finest = _FINEST * min(size, span)
    first, last = math.floor(math.log10(size)), math.floor(math.log10(max(error, finest))) - 1
    if first < -4 or (first > 8 and last >= 0):
        return f"{value:.{max(first - last, 0)}e}", f"{error:.1e}"
    own = max(-last, 1 - math.floor(math.log10(error)) if 0 < error < finest else 0, 0)
    return f"{value:.{max(-last, 0)}f}", f"{error:.{own}f}" if own < 9 else f"{error:.1e}"


def printable(kind: _Result) -> _Result:
    """A class decorator that makes a result print as a summary and a short table, instead of all its arrays."""
    kind.__repr__, kind._repr_html_ = _as_text, _as_html  # type: ignore[attr-defined, method-assign, assignment]
    return kind


def _as_text(result: PyTree) -> str:
    if not _has_values(result):
        return _structure(result)
    summary, table = _describe(result, _ROWS_AS_TEXT)
    if table is None:
        return summary
    for name in {"name", "flags"} & set(table):
        table[name] = [text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 1] + "…" for text in table[name]]
    return "\n".join([summary, *map(str.rstrip, table.to_string().splitlines())])


def _as_html(result: PyTree) -> str | None:
    """The HTML for a notebook, or None to make the notebook show the text instead."""
    import html

    if not _has_values(result):
        return None
    summary, table = _describe(result, _ROWS_IN_NOTEBOOK)
    if table is None:
        return None
    # Jupyter would typeset what lies between two dollar signs, unless an element has one of these classes.
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(summary)}</p>{table.to_html(border=0)}</div>'


def _has_values(result: PyTree) -> bool:
    """Whether the result holds concrete arrays that can be tabulated.

    It may instead hold tracers, shapes, gradients, or whatever ``jax.tree.map`` has put in it.
    """

    def is_readable(leaf: object) -> bool:
        if isinstance(leaf, jax.Array):
            return not isinstance(leaf, jax.core.Tracer) and leaf.is_fully_addressable and not leaf.is_deleted()
        return isinstance(leaf, np.ndarray | np.generic)

    if not all(map(is_readable, jax.tree.leaves(result))):
        return False
    arrays = fields(result)
    status, present = arrays.get("status"), arrays.get("present")
    if present is None:
        return (
            status is not None and status.dtype.kind in "iu" and np.ndim(arrays.get("baseline", 0)) == status.ndim + 1
        )
    columns = [arrays[name] for name in _COLUMNS if name in arrays]
    is_table = present.dtype == bool and present.ndim > 0 and all(one.shape == present.shape for one in columns)
    return is_table and (status is None or (status.dtype.kind in "iu" and status.shape == present.shape[:-1]))


def _structure(result: PyTree) -> str:
    """List the fields with their dtypes and shapes. A field that is itself a structure shows only its type."""

    def outline(value: object) -> str:
        if hasattr(value, "shape") and hasattr(value, "dtype"):
            return f"{'float0' if value.dtype == jax.dtypes.float0 else value.dtype}{list(value.shape)}"
        return repr(value) if isinstance(value, int | float | str | None) else type(value).__name__

    names = [field.name for field in dataclasses.fields(result)] if dataclasses.is_dataclass(result) else vars(result)
    parts = [f"{name}={outline(getattr(result, name))}" for name in names if not name.startswith("_")]
    return f"{type(result).__name__}({', '.join(parts)})"


def _counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def _statuses(status: np.ndarray) -> str:
    counts = {flag.name: np.count_nonzero(status & flag) for flag in Status}
    raised = [f"{name}" + f" in {count:,}" * (status.size > 1) for name, count in counts.items() if count]
    return f"status {', '.join(raised) or 'OK'}"


def _describe(result: PyTree, rows: int) -> "tuple[str, pandas.DataFrame | None]":
    """A one-line summary, and a table of the first peaks of the first spectrum that has any."""
    arrays = fields(result)
    present, status = arrays.get("present"), arrays.get("status")
    leading = arrays["status"].shape if present is None else present.shape[:-1]
    facts = [f"leading axes {leading}"] * bool(leading)
    if present is None:
        facts.append(_counted(arrays["baseline"].shape[-1], "sample", "samples"))
    else:
        facts.append(_counted(int(present.sum()), "peak", "peaks") + " in all" * bool(leading))
    facts += [] if status is None else [_statuses(status)]
    summary = f"{type(result).__name__}: {'; '.join(facts)}."
    if present is None or not present.any():
        return summary, None
    first = tuple(map(int, np.unravel_index(np.argmax(present.any(-1)), leading)))
    slots = np.flatnonzero(present[first])
    if leading or len(slots) > rows:
        which = f"the first {rows} of " * (len(slots) > rows) + f"the {_counted(len(slots), 'peak', 'peaks')}"
        summary += f" Below: {which}" + f" at index {first}" * bool(leading) + "."
    of_peaks = {name: values[first][slots[:rows]] for name, values in arrays.items() if values.shape == present.shape}
    columns = [name for name in (of_peaks if status is None else _COLUMNS) if name in of_peaks and name != "present"]
    # `Peaks` have no errors, which leaves room for the shape's parameters.
    return summary, _table(of_peaks, columns, slots[:rows])


def _table(peaks: Fields, shown: list[str], slots: np.ndarray) -> "pandas.DataFrame":
    import pandas

    columns = {"name": list(peaks["name"])} if "name" in peaks else {}
    for name in shown:
        values = peaks[name].astype(float)
        if f"{name}_stderr" in peaks:
            span = max(np.ptp(values), peaks["fwhm"].max()) if name == "position" else math.inf
            pairs = zip(values, peaks[f"{name}_stderr"].astype(float), strict=True)
            columns[name] = [
                " ± ".join(with_error(value, error, span if span > 0 else math.inf)) for value, error in pairs
            ]
        else:
            columns[name] = [f"{value:.7g}" if name == "position" else f"{value:.5g}" for value in values]
    if np.any(peaks.get("flags", 0)):
        columns["flags"] = in_words(peaks["flags"])
    return pandas.DataFrame(columns, index=slots)
