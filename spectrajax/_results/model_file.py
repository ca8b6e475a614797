"""Read and write a ``Model`` as TOML or JSON.

Entries at their defaults are not written. docs/models.md describes each entry.
"""

import copy
import json
import math
import os
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from spectrajax._core.replace import write_whole
from spectrajax._results import model_record
from spectrajax._results.model_migration import from_version_1
from spectrajax._results.model_record import LINKS, SETTINGS, Record, about_peak, blank_peak, is_number, require
from spectrajax.lineshapes._shape import COMMON, USER

_FORMAT, _VERSION = "spectrajax model", 2
# The version assumed for a file that states none. It must stay 2 in later releases, so that hand-written files keep
# their meaning.
_UNSTATED_VERSION = 2
_LARGEST = 2**24  # in bytes: a hundred times the size of the largest model that an analysis produces
_NO_BASELINE = "none"  # TOML has no null
_OF_MODEL = ("format", "version", *SETTINGS, "shape", "peaks")
_OF_PEAK = ("name", "shape", "fixed", "bounds", "link")  # beside its parameters


def _is_toml(path: str | os.PathLike) -> bool:
    return Path(path).suffix.lower() == ".toml"


def write(record: Record, path: str | os.PathLike) -> None:
    peaks = record["peaks"]
    whole = {"format": _FORMAT, "version": _VERSION}
    whole |= {name: record[name] for name, setting in SETTINGS.items() if record[name] != setting.default}
    if record["baseline"] is None:
        whole["baseline"] = _NO_BASELINE
    shapes = {peak["shape"] for peak in peaks}
    if len(shapes) == 1 and None not in shapes:
        whole["shape"] = shapes.pop()
    entries = [_peak_entries(peak, peaks, whole.get("shape")) for peak in peaks]
    write_whole(path, (_as_toml if _is_toml(path) else _as_json)(whole, entries).encode())


def _peak_entries(peak: Record, peaks: list[Record], common_shape: object) -> Record:
    own = {name: value for name, value in peak["start"].items() if name not in COMMON}
    links: dict[int, Record] = {}
    for name in filter(peak.get, LINKS):
        other, value = peak[name]
        links.setdefault(other, {"to": _reference(peaks, other)})[name] = value
    entries = {
        "name": peak["name"],
        **{name: peak["start"].get(name) for name in COMMON},
        "shape": None if peak["shape"] == common_shape else peak["shape"],
        # Nested, because a user's parameter names could clash with the file's keys.
        **({"parameters": own} if peak["shape"] == USER else own),
        "fixed": peak["fixed"],
        "bounds": peak["bounds"],
        "link": next(iter(links.values())) if len(links) == 1 else list(links.values()),
    }
    return {key: value for key, value in entries.items() if value not in (None, [], {})}


def _reference(peaks: list[Record], index: int) -> object:
    """How a link refers to a peak: by name, else by position, else by number if an earlier peak has that position."""
    position = peaks[index]["start"]["position"]
    return peaks[index]["name"] or (position if model_record.nearest(peaks, position) == index else {"peak": index + 1})


def _as_json(whole: Record, peaks: list[Record]) -> str:
    """JSON with one line for each setting and for each peak."""
    settings = "".join(f"  {json.dumps(key)}: {json.dumps(value)},\n" for key, value in whole.items())
    rows = ",".join(f"\n    {json.dumps(peak, ensure_ascii=False)}" for peak in peaks)
    return f'{{\n{settings}  "peaks": [{rows}\n  ]\n}}\n'


def _as_toml(whole: Record, peaks: list[Record]) -> str:
    import tomlkit

    def inline(value: object) -> object:
        if isinstance(value, list):
            (array := tomlkit.array()).extend(map(inline, value))
            return array
        if isinstance(value, dict):
            (table := tomlkit.inline_table()).update({key: inline(entry) for key, entry in value.items()})
            return table
        return value

    tables = tomlkit.aot()
    for peak in copy.deepcopy(peaks):
        for pair in peak.get("bounds", {}).values():
            pair[:] = [-math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]]
        tables.append({key: inline(value) for key, value in peak.items()})
    return tomlkit.dumps(whole | {"peaks": tables if peaks else []})


def read(path: str | os.PathLike) -> Record:
    """Read a model file into a record. The caller must still validate the record as a whole."""
    whole = _parse(path)
    if type(whole) is not dict or whole.get("format", _FORMAT) != _FORMAT:
        raise ValueError(f'it is no model file, whose format is "{_FORMAT}"')
    version = whole.get("version", _UNSTATED_VERSION)
    if type(version) is int and version > _VERSION:
        raise ValueError(f"it is from a newer spectrajax, with format version {version}; upgrade to read it")
    require(type(version) is int and version > 0, "version", f"from 1 to {_VERSION}", version)
    if version == 1:
        return from_version_1({key: value for key, value in whole.items() if key not in ("format", "version")})
    return _record(whole)


def _parse(path: str | os.PathLike) -> Any:  # noqa: ANN401
    with open(path, "rb") as stream:
        content = stream.read(_LARGEST + 1)
    if len(content) > _LARGEST:
        raise ValueError(f"it is no model file, being over {_LARGEST // 2**20} MiB")
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        raise ValueError(f"it is no model file, or must be saved as UTF-8: byte {error.start} is no text") from None
    as_toml = _is_toml(path) and not text.lstrip().startswith("{")  # version 1 is JSON under any name
    try:
        return tomllib.loads(text) if as_toml else json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        if as_toml:
            raise ValueError(f"its TOML cannot be read: {error}") from None
        cause = f"its JSON cannot be read ({error}). The name of a TOML file must end in .toml"
        raise ValueError(f"it is damaged, or no model file: {cause}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> Record:
    """Refuse duplicate keys, of which the JSON parser would silently keep the last."""
    table: Record = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r:.60} is given twice")
        table[key] = value
    return table


def _check_keys(table: Record, allowed: Collection[str], of: str) -> None:
    for key in table:
        if key not in allowed:
            misplaced = f"; {key} belongs before the first peak" if key in SETTINGS else ""
            raise ValueError(f"unknown key {key!r:.60}; the keys of {of} are {', '.join(allowed)}{misplaced}")


def _record(whole: Record) -> Record:
    _check_keys(whole, _OF_MODEL, "a model")
    entries = whole.get("peaks")
    if type(entries) is not list or not all(type(entry) is dict for entry in entries):
        raise ValueError("it needs peaks, as a list of tables; in TOML, each begins with a line [[peaks]]")
    record = {name: whole.get(name, copy.copy(setting.default)) for name, setting in SETTINGS.items()}
    record["baseline"] = None if record["baseline"] == _NO_BASELINE else record["baseline"]
    record["lam"] = None if record["lam"] == "auto" else record["lam"]
    if type(record["ranges"]) is list and any(map(is_number, record["ranges"])):  # a single range
        record["ranges"] = [record["ranges"]]
    may_be_function = type(record["needs"]) is list and "shape" in record["needs"]
    model_record.check_shape(whole.get("shape"), may_be_function)
    peaks = []
    for k, entry in enumerate(entries):
        with about_peak(k, entry.get("name")):
            peaks.append(_peak(entry, whole.get("shape"), may_be_function))
    for k, (peak, entry) in enumerate(zip(peaks, entries, strict=True)):
        with about_peak(k, peak["name"]):
            _link(peak, entry.get("link", []), peaks)
            model_record.check_peak(peak, may_be_function)
    for k in model_record.leaders_first(peaks, "offset"):
        if "position" not in peaks[k]["start"]:
            with about_peak(k, peaks[k]["name"]):
                if not peaks[k]["offset"]:
                    raise ValueError("it needs a position, or a link with an offset")
            other, offset = peaks[k]["offset"]
            peaks[k]["start"]["position"] = peaks[other]["start"]["position"] + offset
    return record | {"peaks": peaks}


def _peak(entry: Record, shape: str | None, may_be_function: bool) -> Record:
    """Convert a peak's entry in the file to a record, leaving out its links."""
    shape = entry.get("shape", shape)
    model_record.check_shape(shape, may_be_function)
    own = ("parameters",) if shape == USER else model_record.own_parameters(shape)
    _check_keys(entry, (*COMMON, *own, *_OF_PEAK), f"a peak of the shape {shape or model_record.DEFAULT_SHAPE}")
    start = {key: value for key, value in entry.items() if key not in _OF_PEAK}
    parameters, fixed, bounds = start.pop("parameters", {}), entry.get("fixed", []), entry.get("bounds", {})
    require(type(parameters) is dict, "parameters", "a table of values", parameters)
    require(type(bounds) is dict, "bounds", "a table such as { fwhm = [2, 20] }", bounds)
    if type(fixed) is dict:  # with the values, or with true and false
        start |= {name: value for name, value in fixed.items() if type(value) is not bool}
        fixed = [name for name, value in fixed.items() if value is not False]
    peak = blank_peak(start | parameters, shape, entry.get("name"))
    peak["fixed"] = [fixed] if type(fixed) is str else fixed
    for name, pair in bounds.items():
        if type(pair) is list and len(pair) == 2:
            pair = [None if pair[0] == -math.inf else pair[0], None if pair[1] == math.inf else pair[1]]
        peak["bounds"][name] = pair
    model_record.check_peak(peak, may_be_function)
    return peak


def _link(peak: Record, links: Record | list[Record], peaks: list[Record]) -> None:
    for link in links if isinstance(links, list) else [links]:
        require(type(link) is dict, "link", 'a table such as { to = "name", offset = 3.67 }', link)
        _check_keys(link, ("to", *LINKS), "a link")
        if "to" not in link or len(link) == 1:
            raise ValueError(f"a link needs 'to', and one or more of {', '.join(LINKS)}")
        other = _followed(link["to"], peaks)
        for name in link.keys() - {"to"}:
            if peak[name]:
                raise ValueError(f"its {name} is linked twice, and may follow one peak only")
            peak[name] = [other, link[name]]


def _followed(to: Any, peaks: list[Record]) -> int:  # noqa: ANN401
    if type(to) is dict and list(to) == ["peak"]:
        number = to["peak"]
        require(type(number) is int and 0 < number <= len(peaks), "a peak's number", f"from 1 to {len(peaks)}", number)
        return number - 1
    require(type(to) is str or is_number(to), "a link's 'to'", "a peak's name or position", to)
    try:
        return model_record.find(peaks, to)
    except ValueError as error:
        raise ValueError(f"its link is to no peak: {error}") from None
