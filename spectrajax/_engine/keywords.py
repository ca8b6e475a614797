"""Expand a ``model=`` argument into the equivalent keywords of ``fit``."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from spectrajax._core.selection import keyed
from spectrajax._core.signal import Inputs
from spectrajax._engine.constraints import Links
from spectrajax._results.model import Model
from spectrajax._results.model_record import DEFAULT_SHAPE, LINKS, Record, leaders_first, named
from spectrajax._results.peaks import Peaks
from spectrajax._results.recipe import Link
from spectrajax.lineshapes import _departures, _shape
from spectrajax.lineshapes._shape import COMMON, POSITION

_HELD = {
    "shape": None,
    "exact_shape": None,
    "polarity": None,
    "baseline": "auto",
    "lam": None,
    "loss": "gaussian",
    "multiplet": None,
    "despike": True,
}


def _offset(other: Array, value: Array, peaks: Peaks) -> Array:
    return peaks.position[other] + value


def _ratio(other: Array, value: Array, peaks: Peaks) -> Array:
    return peaks.area[other] * value


def _fwhm_ratio(other: Array, value: Array, peaks: Peaks) -> Array:
    return peaks.fwhm[other] * value


_TIES = {"offset": ("position", _offset), "ratio": ("area", _ratio), "fwhm_ratio": ("fwhm", _fwhm_ratio)}


def links(model: Model) -> tuple[Link, ...]:
    return tuple(
        (name, k, peak[name][0], peak[name][1])
        for k, peak in enumerate(model._record["peaks"])
        for name in LINKS
        if peak[name]
    )


def linked(model: Model, slots: int) -> Links:
    """The model's links as arrays. Chains are collapsed, so that each peak refers directly to the head of its chain."""
    peaks, leader, value = model._record["peaks"], np.tile(np.arange(slots), (3, 1)), np.ones((3, slots))
    value[POSITION] = 0
    for row, link in enumerate(LINKS):
        for k in leaders_first(peaks, link):
            if peaks[k][link]:
                other, own = peaks[k][link]
                leader[row, k] = leader[row, other]
                value[row, k] = value[row, other] + own if row == POSITION else value[row, other] * own
    return Links(leader, value)  # type: ignore[arg-type]


def as_ties(model: Model) -> dict[tuple[str, int], Callable]:
    """The model's links as a ``tie=`` argument, for a posterior."""
    return {
        (_TIES[name][0], k): jax.tree_util.Partial(_TIES[name][1], other, value)
        for name, k, other, value in links(model)
    }


def _is_default(name: str, value: object) -> bool:
    default = _HELD.get(name)
    return value is default or (type(value) is type(default) and value == default)


def _usual_fwhm(peaks: list[Record]) -> float:
    return float(np.median([peak["start"]["fwhm"] for peak in peaks if "fwhm" in peak["start"]] or 1))


def expand(model: object, given: dict[str, Any]) -> dict[str, Any]:
    """Merge the ``given`` keywords with the model's settings, except for its links.

    A keyword that is not at its default overrides the model. ``fixed`` and ``bounds`` add to the model's.
    """
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, as Model.load(path) or Analysis.model() gives, not {model!r:.60}")
    record, given = model._record, {name: value for name, value in given.items() if not _is_default(name, value)}
    peaks = record["peaks"]
    for name in COMMON:
        if name in given:
            raise ValueError(f"model holds the peaks, so {name} cannot be given as well; edit the model instead")
    for name in record["needs"]:
        if name not in given:
            raise ValueError(
                f"the model was made with a {name}= that it cannot hold; give that again, beside the model"
            )
    if not peaks and "references" not in given:
        raise ValueError("the model has no peak to fit")
    kinds = [peak["shape"] or DEFAULT_SHAPE for peak in peaks] or [DEFAULT_SHAPE]
    found: dict[str, Any] = {name: record.get(name) for name in _HELD}
    if any(peak["shape"] for peak in peaks):
        found["shape"] = kinds if len(set(kinds)) > 1 else kinds[0]
    found["lam"] = None if "baseline" in given else found["lam"]
    found |= given
    if not peaks:
        return found
    shape = _shape.resolve(found["shape"] or DEFAULT_SHAPE, len(peaks)).departing(named(peaks))
    started = {name for peak in peaks for name in peak["start"] if name not in peak["fixed"]}
    if shape.departs and (found["exact_shape"] or not started & set(_departures.NAMES)):
        found["exact_shape"] = False  # editing one peak's lean or wing must not remove the priors of the others
    _shape.check_names(shape, named(peaks))
    usual = [np.zeros(len(peaks))] * 2 + [np.full(len(peaks), _usual_fwhm(peaks)), *shape.facts("start", len(peaks))]
    for name, defaults in zip(shape.names, usual, strict=True):
        if (
            name not in given
            and name in named(peaks)
            and (name not in COMMON or any(name in p["start"] for p in peaks))
        ):
            found[name] = np.array([peak["start"].get(name, v) for peak, v in zip(peaks, defaults, strict=True)])
    fixed = {(name, k): True for k, peak in enumerate(peaks) for name in peak["fixed"]}
    bounds = {(name, k): tuple(pair) for k, peak in enumerate(peaks) for name, pair in peak["bounds"].items()}
    found["fixed"] = fixed | keyed(given.get("fixed"))
    found["bounds"] = bounds | dict(more) if isinstance(more := given.get("bounds", {}), Mapping) else more
    return found


def within_ranges(model: Model, inputs: Inputs) -> Inputs:
    """Restrict ``inputs`` to the ranges of the axis that the model was made from."""
    if model._record["ranges"] is None:
        return inputs
    low, high = np.reshape(model._record["ranges"], (-1, 2)).T[:, :, None, None] - inputs.x_origin[:, None]
    return inputs._replace(where=inputs.where & ((inputs.x >= low) & (inputs.x <= high)).any(0))
