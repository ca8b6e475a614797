"""Version 1 of the model file, converted on loading.

A version 1 file also held the weights, the priors and the initial peak estimates of the fit that it was made from.
Those are now estimated from each signal, so only two decisions that they imply are kept: the polarity, and whether the
line shape is exact.
"""

from spectrajax._results.model_record import (
    Record,
    about_peak,
    blank_peak,
    drop_foreign_parameters,
    named,
    require,
)
from spectrajax.lineshapes import _departures

_SETTINGS = ("baseline", "lam", "loss", "multiplet", "despike", "ranges", "needs")
_LINKS = ("offset", "ratio")
_OF_MODEL = dict.fromkeys(_SETTINGS, object) | {"peaks": list, "weighting": dict | None}
_OF_PEAK = {"start": dict, "shape": str, "fixed": list, "bounds": dict, "priors": dict, "outline": object}
_OF_PEAK |= dict.fromkeys(_LINKS, object)


def _check_entries(table: Record, kinds: dict) -> None:
    require(type(table) is dict, "it", "a table of entries", table)
    for name in (*kinds, *table):
        if name not in table:
            raise ValueError(f"it lacks the entry {name!r}, which a file of version 1 must have")
        require(name in kinds, "an entry of version 1", f"one of {', '.join(kinds)}", name)
        require(isinstance(table[name], kinds[name]), name, "as version 1 wrote it", table[name])


def _peak(old: Record, count: int) -> Record:
    _check_entries(old, _OF_PEAK)
    require("position" in old["start"], "start", "a table with a position", old["start"])
    require(all(type(name) is str for name in old["fixed"]), "fixed", "a list of parameters", old["fixed"])
    for name in _LINKS:
        link = old[name]
        is_link = type(link) is list and len(link) == 2 and type(link[0]) is int and 0 <= link[0] < count
        require(link is None or is_link, name, f"[a peak's number from 0 to {count - 1}, a value]", link)
    return blank_peak(old["start"], old["shape"]) | {name: old[name] for name in ("fixed", "bounds", *_LINKS)}


def from_version_1(old: Record) -> Record:
    _check_entries(old, _OF_MODEL)
    peaks, weighting = [], old["weighting"]
    for k, peak in enumerate(old["peaks"]):
        with about_peak(k, None):
            peaks.append(_peak(peak, len(old["peaks"])))
    drop_foreign_parameters(peaks)
    has_priors = weighting is not None and any(peak["priors"] for peak in old["peaks"])
    return {name: old[name] for name in _SETTINGS} | {
        "exact_shape": not (has_priors or named(peaks) & set(_departures.NAMES)),
        "polarity": (weighting or {}).get("polarity"),
        "peaks": peaks,
    }
