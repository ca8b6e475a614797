"""Quantities that the commands derive from a fit: net counts, ratios and each peak's curve."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas

from spectrajax._cli.figures import Fitted
from spectrajax._cli.inputs import Input
from spectrajax._results.analysis import Analysis
from spectrajax._results.curves import line_curves
from spectrajax._results.fields import Fields, detected_slots, fields
from spectrajax._results.peaks import Peaks

_COUNTS = ("counts", "count", "cts")
_CHANNELS = ("ev", "kev", "mev", "channel", "channels")  # the axes of a multichannel analyser
_RATIOS = ("area_ratio", "height_ratio")


def has_channels(one: Input, loss: str | None) -> bool:
    """Whether each sample is the counts of one channel."""
    x_unit, y_unit = one.spectrum.x_unit.lower(), one.spectrum.y_unit.lower()
    if y_unit in _COUNTS:
        return x_unit in (*_CHANNELS, "") or loss == "poisson"
    is_whole = not y_unit and not np.any(np.nan_to_num(one.signal(0), posinf=0, neginf=0) % 1)
    return is_whole and (x_unit in _CHANNELS or loss == "poisson")


def net_counts(arrays: Fields, x: np.ndarray) -> Fields:
    """Each peak's area divided by the channel width at its position."""
    axis = np.unique(x)
    width = np.interp(arrays["position"], axis, np.gradient(axis))
    parts = [part for part in ("", "_stderr", "_lower", "_upper") if f"area{part}" in arrays]
    return {f"net_counts{part}": arrays[f"area{part}"] / width for part in parts}


@functools.partial(jax.jit, static_argnames="slot")
def _ratios(result: Analysis, slot: int) -> tuple[jax.Array, jax.Array]:
    def over(peaks: Peaks) -> jax.Array:
        return jnp.stack([peaks.area / peaks.area[slot], peaks.height / peaks.height[slot]])

    return result.propagate(over)


def ratios(result: Analysis, arrays: Fields, slot: int) -> Fields:
    """Each peak's area and height divided by those of the peak in ``slot``, with errors from the full covariance.

    They are NaN if that peak is not detected.
    """
    # Drop the fields that depend on the signal's length or the names, so that one compiled program serves all files.
    curves: dict[str, Any] = dict.fromkeys(("baseline", "fitted", "noise", "spikes", "saturated", "names", "_recipe"))
    known = np.where(detected_slots(arrays)[..., slot, None, None], 1, np.nan)
    values, errors = (known * np.asarray(part) for part in _ratios(dataclasses.replace(result, **curves), slot))
    values[..., slot], errors[..., slot] = known[..., 0], 0 * known[..., 0]  # a peak over itself, without rounding
    return {
        name + suffix: part[..., k, :]
        for k, name in enumerate(_RATIOS)
        for suffix, part in (("", values), ("_stderr", errors))
    }


def curves(fitted: Fitted) -> pandas.DataFrame:
    """A table with one row per sample. Each peak's column is its curve above the baseline, under its name or number."""
    one, result, arrays = fitted.one, fitted.result, fields(fitted.result)
    x, y = one.spectrum.x[one.where], fitted.y[one.where]
    baseline, fit = (np.asarray(part)[one.where] for part in (result.baseline, result.fitted))
    columns = {"file": one.name, "spectrum": fitted.index, "x": x, "signal": y, "baseline": baseline, "fit": fit}
    columns |= {"residual": y - fit}
    each = line_curves(result, x).sum(1)
    taken = {*columns, "x_unit", "y_unit", "options", "spectrajax_version", "format_version"}
    for number, slot in enumerate(np.flatnonzero(arrays["present"]), 1):
        name = arrays["name"][slot] if "name" in arrays else ""
        is_free = name and name not in taken and not name.startswith("peak_")
        columns[name if is_free else f"peak_{number}"] = each[number - 1]
    return pandas.DataFrame(columns | {"x_unit": one.spectrum.x_unit, "y_unit": one.spectrum.y_unit})
