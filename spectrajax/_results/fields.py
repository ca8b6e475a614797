"""A result as flat, named arrays: the form in which it is stored and tabulated."""

from typing import TYPE_CHECKING

import numpy as np

from spectrajax._results.status import PeakFlag, in_words

if TYPE_CHECKING:
    import pandas
    from jaxtyping import PyTree

Fields = dict[str, np.ndarray]

_SUFFIXED = ("stderr", "lower", "upper", "r_hat", "ess")  # statistics that exist for each field of the peaks
_COMMON = ("position", "height", "fwhm", "area")
_NOT_OF_PEAKS = ("baseline", "amounts")
_EXTENTS = ("integrated_area", "start", "end")


def fields(result: "PyTree") -> Fields:
    """Flatten a result into named arrays.

    ``peaks.area`` becomes ``area``, ``stderr.area`` becomes ``area_stderr``, and ``goodness.aic`` becomes
    ``goodness_aic``.

    Positions on the axis are returned in float64, with the part that float32 rounded off added back. If the peaks have
    names, ``name`` holds them for each spectrum.
    """
    import jax  # imported here, so that reading a file does not wait for JAX to load

    found, remainders = {}, {}
    for path, leaf in jax.tree.flatten_with_path(result)[0]:
        parts = [jax.tree_util.keystr((key,), simple=True) for key in path] or ["value"]
        if len(parts) > 1 and parts[0] == "_remainders":
            remainders[parts[1]] = np.asarray(leaf, np.float64)
        elif len(parts) > 1 and parts[0] == "peaks":
            parts = parts[1:]
        elif len(parts) > 1 and parts[0] in _SUFFIXED:
            parts = [*parts[1:], parts[0]]
        if not parts[0].startswith("_") and parts[:1] * (len(parts) > 1) != ["present"]:
            found["_".join(parts)] = np.asarray(leaf)
    names = getattr(result, "names", None)
    if names and np.shape(found.get("present", 0))[-1:] == (len(names),):  # unless the user has cut off slots
        found["name"] = np.broadcast_to(np.array(names, object), found["present"].shape)
    return found | {name: found[name] + lost for name, lost in remainders.items() if name in found}


def split_names(arrays: Fields) -> tuple[np.ndarray | None, Fields]:
    """Separate the slots' names, ``[peaks]``, which all spectra share, from the other fields."""
    if "name" not in arrays or "present" not in arrays or arrays["name"].dtype != object:
        return None, arrays
    rows = arrays["name"].reshape(-1, arrays["name"].shape[-1])
    return rows[0] if len(rows) else None, {key: values for key, values in arrays.items() if key != "name"}


def peak_fields(arrays: Fields) -> list[str]:
    """The names of the fields that have a value for each peak, in the order of a table's columns."""
    estimates = [name for name in arrays if f"{name}_stderr" in arrays and not name.startswith(_NOT_OF_PEAKS)]
    estimates = [name for name in _COMMON if name in estimates] + [name for name in estimates if name not in _COMMON]
    ordered = [name + suffix for name in estimates for suffix in ("", *(f"_{group}" for group in _SUFFIXED))]
    flags = ["flags"] * ("present" in arrays)  # in a user's own result, the word may mean something else
    return [name for name in dict.fromkeys((*ordered, *_EXTENTS, *flags)) if name in arrays]


def peak_table(arrays: Fields, first: int = 0) -> "pandas.DataFrame":
    """A table with one row per peak. The spectra are numbered from ``first``."""
    import pandas

    present = arrays["present"].reshape(-1, arrays["present"].shape[-1])
    spectrum, slot = np.nonzero(present)
    columns = {name: arrays[name].reshape(present.shape)[spectrum, slot] for name in peak_fields(arrays)}
    if "flags" in columns:
        columns["flags"] = pandas.Series(in_words(columns["flags"]), dtype=str)
    if (names := split_names(arrays)[0]) is not None:
        columns = {"name": pandas.Series(names[slot], dtype=str)} | columns
    whole = {name: arrays[name].reshape(-1)[spectrum] for name in ("trusted", "status") if name in arrays}
    return pandas.DataFrame({"spectrum": first + spectrum} | columns | whole)


def detected(table: "pandas.DataFrame") -> "pandas.DataFrame":
    """The rows of a peak table that are not flagged ``NOT_DETECTED``."""
    return table[~table["flags"].astype(str).str.contains("NOT_DETECTED", na=False)] if "flags" in table else table


def detected_slots(arrays: Fields) -> np.ndarray:
    """The slots that hold a peak which is not flagged ``NOT_DETECTED``."""
    return arrays["present"] & (np.bitwise_and(arrays.get("flags", 0), int(PeakFlag.NOT_DETECTED)) == 0)
