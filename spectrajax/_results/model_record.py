"""What a ``Model`` holds, as a dictionary of plain values in which every entry is present.

The entries are those of ``SETTINGS``, and ``peaks``. Each peak has:

- ``name``: text, or None.
- ``start``: values by parameter, always with ``position``.
- ``shape``: a name, or None for the default of ``fit``.
- ``fixed``: a list of parameters.
- ``bounds``: ``[low, high]`` by parameter, with None for an open end.
- ``offset``, ``ratio`` and ``fwhm_ratio``: ``[the index of the peak that it follows, the value]``, or None.
"""

import contextlib
import functools
import sys
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from spectrajax.lineshapes import _departures, _shape
from spectrajax.lineshapes._catalogue import CATALOGUE, Parameter
from spectrajax.lineshapes._multiplets import ANODES
from spectrajax.lineshapes._shape import COMMON, USER

Record: TypeAlias = dict[str, Any]

# Each kind of link, and the parameter that it determines.
LINKS = {"offset": "position", "ratio": "height", "fwhm_ratio": "fwhm"}
DEFAULT_SHAPE = "pseudo_voigt"

# How far a position may lie from a peak and still identify it. The limit is in units of the peak's FWHM or, if the
# model has no FWHM, a fraction of the largest position. Both allow for a position that was rounded or read off a
# figure.
_REACH_IN_FWHM, _REACH_AS_SHARE = 2.0, 0.05
_MOST_LISTED = 12  # the most peaks that an error message lists, so that it stays on one line


def is_number(value: Any) -> bool:  # noqa: ANN401
    return type(value) in (int, float) and abs(value) <= sys.float_info.max


def _is_positive(value: Any) -> bool:  # noqa: ANN401
    return is_number(value) and value > 0


def _is_list(value: object, of: Callable[[Any], bool]) -> bool:
    return type(value) is list and all(map(of, value))


def _is_pair(value: object, of: Callable[[Any], bool] = is_number) -> bool:
    return type(value) is list and len(value) == 2 and all(map(of, value))


def _is_multiplet(value: object) -> bool:
    if type(value) is str:
        return value.lower() in ANODES
    return value is None or (value != [] and _is_list(value, lambda line: _is_pair(line) and line[1] > 0))


class Setting(NamedTuple):
    default: object
    allowed: str
    holds: Callable[[Any], bool]


SETTINGS = {
    "baseline": Setting(
        "auto",
        "'auto', 'none', 'shirley', 'tougaard' or a polynomial's degree",
        lambda value: value in ("auto", None, "shirley", "tougaard") or (type(value) is int and value >= 0),
    ),
    "lam": Setting(None, "a positive number", lambda value: value is None or _is_positive(value)),
    "loss": Setting(
        "gaussian", "'gaussian', 'poisson' or 'student_t'", lambda value: value in ("gaussian", "poisson", "student_t")
    ),
    "multiplet": Setting(None, f"one of {', '.join(ANODES)}, or a list of [offset, area_ratio]", _is_multiplet),
    "despike": Setting(True, "true or false", lambda value: type(value) is bool),
    "exact_shape": Setting(None, "true or false", lambda value: value is None or type(value) is bool),
    "polarity": Setting(
        None, "'positive', 'negative' or 'both'", lambda value: value in (None, "positive", "negative", "both")
    ),
    "ranges": Setting(
        None,
        "a list of [low, high], each with its lower end first",
        lambda value: value is None or (value != [] and _is_list(value, lambda r: _is_pair(r) and r[0] <= r[1])),
    ),
    "needs": Setting([], "a list of keywords of fit", lambda value: _is_list(value, lambda name: type(name) is str)),
}


def blank_peak(start: dict[str, float], shape: str | None, name: str | None = None) -> Record:
    return {"name": name, "start": start, "shape": shape, "fixed": [], "bounds": {}} | dict.fromkeys(LINKS)


def named(peaks: list[Record]) -> set[str]:
    """The parameters for which any peak has a starting value, bounds or a fixed value."""
    return {name for peak in peaks for entry in ("start", "fixed", "bounds") for name in peak[entry]}


@functools.cache
def own_parameters(shape: str | None) -> dict[str, Parameter]:
    """The parameters of a built-in shape, including ``lean`` and the wings if the shape supports them."""
    return {parameter.name: parameter for parameter in _shape.resolve(shape or DEFAULT_SHAPE).departing().parameters}


def drop_foreign_parameters(peaks: list[Record]) -> None:
    """Remove parameters from peaks whose shape lacks them, provided that another peak's shape has them.

    This is needed because a keyword such as ``eta=0.3`` is first applied to all peaks.
    """
    known = [peak for peak in peaks if peak["shape"] in (None, *CATALOGUE)]
    of_any = {name for peak in known for name in own_parameters(peak["shape"])}
    for peak in known:
        foreign = of_any - set(own_parameters(peak["shape"]))
        peak["fixed"] = [name for name in peak["fixed"] if name not in foreign]
        for entry in ("start", "bounds"):
            peak[entry] = {name: value for name, value in peak[entry].items() if name not in foreign}


def require(holds: bool, entry: str, allowed: str, value: object) -> None:
    if not holds:
        raise ValueError(f"{entry} must be {allowed}, not {value!r:.60}")


@contextlib.contextmanager
def about_peak(index: int, name: object) -> Iterator[None]:
    """Prefix a ``ValueError`` with the peak that it concerns. Peaks are numbered from 1, as a reader counts them."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"peak {index + 1}{f' ({name!r:.60})' if name else ''}: {error}") from None


def nearest(peaks: list[Record], position: float) -> int:
    return int(np.argmin([abs(peak["start"].get("position", np.inf) - position) for peak in peaks]))


def find(peaks: list[Record], key: str | float) -> int:
    """The index of the peak that has this name, or that lies at about this position."""
    if not peaks:
        raise ValueError("the model has no peak")
    if isinstance(key, str):
        names = [peak["name"] for peak in peaks]
        if key not in names:
            known = [f"{name!r:.60}" for name in names if name]
            listed = ", ".join(known[:_MOST_LISTED] + ["…"] * (len(known) > _MOST_LISTED))
            choices = f"the names are {listed}" if known else "none has a name, so give a position"
            raise ValueError(f"no peak is named {key!r:.60}; {choices}")
        return names.index(key)
    index = nearest(peaks, key)
    start, largest = peaks[index]["start"], max(abs(peak["start"].get("position", 0)) for peak in peaks)
    if "position" not in start:
        raise ValueError(f"there is no peak at {key:g}, since no peak has a position")
    reach = _REACH_IN_FWHM * start["fwhm"] if "fwhm" in start else _REACH_AS_SHARE * largest
    if abs(start["position"] - key) > reach:
        raise ValueError(f"there is no peak at {key:g}; the nearest is at {start['position']:g}")
    return index


def check(record: Record) -> None:
    """Raise a ``ValueError`` that names the first entry that is wrong, and says what is allowed there."""
    for name, setting in SETTINGS.items():
        require(setting.holds(record[name]), name, setting.allowed, record[name])
    peaks = record["peaks"]
    first_with: dict[str, int] = {}
    for k, peak in enumerate(peaks):
        with about_peak(k, peak["name"]):
            check_peak(peak, "shape" in record["needs"])
            if peak["name"] and first_with.setdefault(peak["name"], k) != k:
                raise ValueError(f"peak {first_with[peak['name']] + 1} has this name too; each name may be used once")
    for link in LINKS:
        leaders_first(peaks, link)
    shapes = {peak["shape"] or DEFAULT_SHAPE for peak in peaks}
    if len(shapes) > 1 and USER not in shapes and named(peaks) & set(_departures.NAMES):
        raise ValueError(f"lean and the wings need one shape for all peaks, not {' and '.join(sorted(shapes))}")


def check_shape(shape: object, may_be_function: bool) -> None:
    known = shape in (None, *CATALOGUE) or (shape == USER and may_be_function)
    require(known, "shape", f"one of {', '.join(CATALOGUE)}", shape)


def check_peak(peak: Record, may_be_function: bool) -> None:
    """Run the checks that do not depend on the other peaks."""
    name, start = peak["name"], peak["start"]
    is_text = type(name) is str and name.strip() and not any(unicodedata.category(c) in ("Cc", "Cs") for c in name)
    require(name is None or bool(is_text), "name", "one line of text, in quotes", name)
    check_shape(peak["shape"], may_be_function)
    require(_is_list(peak["fixed"], lambda name: type(name) is str), "fixed", "a list of parameters", peak["fixed"])
    own = {} if peak["shape"] == USER else own_parameters(peak["shape"])
    for name in sorted(named([peak]) - {*COMMON, *own}):
        if peak["shape"] != USER:
            shape, allowed = peak["shape"] or DEFAULT_SHAPE, ", ".join((*COMMON, *own))
            raise ValueError(f"{name!r:.60} is not a parameter of the shape {shape}, which has {allowed}")
    for name, value in start.items():
        require(is_number(value), name, "a finite number", value)
        if name in own:
            require(own[name].low <= value <= own[name].high, name, f"from {own[name].low} to {own[name].high}", value)
    require(start.get("fwhm", 1) > 0, "fwhm", "positive", start.get("fwhm"))
    for name, pair in peak["bounds"].items():
        is_range = _is_pair(pair, lambda end: end is None or is_number(end)) and (None in pair or pair[0] <= pair[1])
        require(is_range, f"the bounds of {name}", "[low, high], with the lower end first", pair)
    for name in sorted({"height", "fwhm"} & set(peak["fixed"]) - set(start)):
        raise ValueError(f"{name} is fixed, so it needs a value")
    for link in filter(peak.get, LINKS):
        holds, allowed = (_is_positive, "a positive number") if link == "fwhm_ratio" else (is_number, "a finite number")
        require(holds(peak[link][1]), link, allowed, peak[link][1])


def leaders_first(peaks: list[Record], link: str) -> list[int]:
    """The peaks' indices, ordered so that each peak comes after the one that this kind of link ties it to."""
    ordered: dict[int, None] = {}
    for k in range(len(peaks)):
        chain: dict[int, None] = {}
        while k not in ordered:
            if k in chain:
                with about_peak(k, peaks[k]["name"]):
                    raise ValueError(f"its {link} is linked to itself, directly or through others; one must be free")
            chain[k] = None
            if not peaks[k][link]:
                break
            k = peaks[k][link][0]
        ordered |= dict.fromkeys(reversed(chain))
    return list(ordered)
