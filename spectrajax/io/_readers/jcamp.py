"""JCAMP-DX, after McDonald and Wilks, "JCAMP-DX: a standard form for exchange of infrared spectra"."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.lines import decode, split_lines
from spectrajax.io._readers.source import MOST_SAMPLES, Source, pick, picked, stacked

_FLOAT = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[Ee][-+]?\d+)?")
_PLAIN = re.compile(rf"{_FLOAT.pattern}|[^\s,;]")
_PACKED = re.compile(r"[-+@%A-Za-s]?(?:\d+\.?\d*|\.\d+)|[^\s,;]")


def _digits(zero: str, positive: str) -> dict[str, str]:
    signed = {letter: str(k) for k, letter in enumerate(zero + positive)}
    return signed | {letter: str(-k) for k, letter in enumerate(positive.lower(), 1)}


# A letter stands for the sign and first digit of a value, of a difference from the last value, or of a count.
_VALUE, _DIFFERENCE = _digits("@", "ABCDEFGHI"), _digits("%", "JKLMNOPQR")
_COUNT = {letter: str(k) for k, letter in enumerate("STUVWXYZs", 1)}

_TABLES = ("XYDATA", "XYPOINTS", "PEAKTABLE")  # of several in a block, the first is read
_SLACK = 1.5  # how many steps a line's x may be off; some programs give that of the point before or after
_MISCOUNT = 1  # some programs' NPOINTS is off by this many points
_TIGHT_COMMA = re.compile(r"(?<=\d),(?=\d)")

Records = dict[str, tuple[str, dict[int, str]]]  # by label: the value, and the lines that continue it
_Record = tuple[str, tuple[str, dict[int, str]]]
_Reading = TypeVar("_Reading", bound=tuple[list[float], list])  # the ordinates, and their x values or marks


class _Mark(NamedTuple):
    """The x that a line of ordinates starts with."""

    line: int
    x: str
    point: int  # the index of the line's first ordinate


def _records(lines: dict[int, str]) -> Iterator[_Record]:
    rest: dict[int, str] = {}
    for number, whole in lines.items():
        line = whole.partition("$$")[0].strip()
        if line.startswith("##"):
            name, _, text = line[2:].partition("=")
            yield re.sub(r"[\s/_-]", "", name).upper(), (text.strip(), rest := {})
        elif line:
            rest[number] = line


def _blocks(lines: dict[int, str]) -> Iterator[tuple[Records, list[Records]]]:
    """The records of each block, and those of its pages. A second title opens a block within the first."""
    nested: list[tuple[Records, list[Records]]] = []
    paging = False
    for label, content in _records(lines):
        if not nested or (label == "TITLE" and "TITLE" in nested[-1][0] and not paging):
            nested.append(({}, []))
        block, pages = nested[-1]
        paging = label == "PAGE" or (paging and label not in ("END", "ENDNTUPLES"))
        pages += [{}] * (label == "PAGE")
        if label == "END":
            yield nested.pop()
        else:
            (pages[-1] if paging else block)[label] = content
    if any(pages or block.keys() & {"TITLE", *_TABLES} for block, pages in nested):
        raise ValueError("the JCAMP-DX file has no ##END=, so it is truncated")


def _float(token: str, where: str) -> float:
    try:
        return np.nan if token == "?" else float(token)
    except ValueError:
        raise ValueError(f"{where} has {token[:40]!r}, which is not a number") from None


def _ordinates(lines: dict[int, str], count: int, pattern: re.Pattern) -> tuple[list[float], list[_Mark]]:
    values: list[float] = []
    marks = []
    repeats_last, last = False, max(lines, default=0)
    for number, line in lines.items():
        own: list[float] = []
        step, where = None, f"line {number}"
        stated, *tokens = pattern.findall(line) or [""]
        marks += [_Mark(number, stated, len(values) - repeats_last)] * bool(tokens)
        for token in tokens:
            head, digits = token[0], token[1:]
            if (head in _COUNT or head in _DIFFERENCE) and not own:
                raise ValueError(f"{where} does not start with a value")
            if head in _COUNT:
                times = _float(_COUNT[head] + digits, where) - 1
                if len(values) + len(own) + times > count + _MISCOUNT + 1:
                    raise ValueError(f"{where} expands to more than the {count} points stated")
                own += (own[-1] + (step or 0) * np.arange(1, times + 1)).tolist()
            elif head in _DIFFERENCE:
                step = _float(_DIFFERENCE[head] + digits, where)
                own.append(own[-1] + step)
            else:
                step = None
                own.append(_float(_VALUE.get(head, head) + digits, where))
        if repeats_last and own:  # a line that ends in a difference is checked by the next line's first value
            check = own.pop(0)
            if abs(check - values[-1]) > 1e-6 * abs(check) + 1e-9 and not (number == last and not own and check == 0):
                raise ValueError(f"{where} fails its check value, so the file is corrupt")
        values += own
        repeats_last = step is not None
    return values, marks


def _axis(length: int, marks: list[_Mark], facts: dict[str, str]) -> np.ndarray:
    """Build the axis from the header, and check it against the x at the start of each line.

    That check is the only way to notice lines that are lost, swapped or unevenly spaced.
    """
    first, last, factor = _stated(facts, "FIRSTX"), _stated(facts, "LASTX"), _stated(facts, "XFACTOR", "1")
    marks = [mark for mark in marks if 0 <= mark.point < length]
    points = np.array([mark.point for mark in marks], int)
    stated = np.array([_float(_VALUE.get(mark.x[0], mark.x[0]) + mark.x[1:], f"line {mark.line}") for mark in marks])
    rounding = np.array([10.0 ** -len(re.sub(r"^[^.]*\.?|[Ee].*", "", mark.x)) for mark in marks])
    rounding *= [10.0 ** min(_float(mark.x[1:].upper().partition("E")[2] or "0", "x"), 99) for mark in marks]
    scales = (factor, 1.0)  # some programs state a factor that they have not applied

    x, count = np.linspace(first, last, length), _count(facts)
    if length != count > 1:  # either the count is wrong, or a point is lost or added; the step tells which
        rise = (stated[-1] - stated[0]) / np.ptp(points) if len(set(points)) > 1 else np.nan
        steps = np.abs([_stated(facts, "DELTAX", "0")] if np.isnan(rise) else rise * np.array(scales))
        axes = [x, first + (last - first) / (count - 1) * np.arange(length)]
        x = min(axes, key=lambda axis: np.abs(abs(axis[1] - axis[0]) - steps).min()) if steps.any() else x

    # Bruker's lines start with the index of their first point, counted from either end.
    if np.array_equal(stated, points) or np.array_equal(stated, length - 1 - points):
        return x
    built, step = x[points], abs(x[-1] - x[0]) / max(length - 1, 1)
    shifts = [0.0]
    if "NMR" in facts.get("DATATYPE", "").upper():  # referencing shifts the header's axis, but not the lines' x
        shifts.append(built[0] - stated[0] * factor)
    off = [
        np.abs(stated * scale + shift - built) > _SLACK * step + rounding * abs(scale)
        for shift in shifts
        for scale in scales
    ]
    if all(one.any() for one in off):
        k = int(np.argmax(off[0]))
        raise ValueError(
            f"line {marks[k].line} starts at x = {stated[k] * factor:g}, but the header puts that point at "
            f"{built[k]:g}, so the file is corrupt or its axis uneven"
        )
    return x


def _count(facts: dict[str, str]) -> int:
    count = _stated(facts, "NPOINTS")
    if not 0 < count <= MOST_SAMPLES or not count.is_integer():
        raise ValueError(f"##NPOINTS is {count:g}, and the limit is {MOST_SAMPLES:,}")
    return int(count)


def _stated(facts: dict[str, str], label: str, default: str = "") -> float:
    return _float((facts.get(label) or default).replace(",", "."), f"##{label}")


class _Table(NamedTuple):
    form: str
    lines: dict[int, str]
    facts: dict[str, str]  # keyed by the labels that a simple block uses


def _notations(table: _Table, decimal: str | None) -> list[dict[int, str]]:
    """The possible readings of the lines, with decimal points.

    A comma between digits should separate numbers, but some programs use it as a decimal mark.
    """
    text = "\n".join(table.lines.values())
    if decimal == "." or "." in text or not _TIGHT_COMMA.search(text) or re.search(r"\d,\d+,\d", text):
        return [table.lines]
    pointed = {number: _TIGHT_COMMA.sub(".", line) for number, line in table.lines.items()}
    if table.facts.get("NPOINTS"):  # the count tells which reading is right
        return [table.lines, pointed]
    if decimal == "," or any("," in table.facts.get(label, "") for label in ("FIRSTX", "LASTX", "FIRSTY")):
        return [pointed]
    if re.search(r"\d,[ \t]+[-+\d]|^[-+]?\d+,\d+[ \t]+[-+]?\d+,\d+\Z", text.partition("\n")[0]):
        raise ValueError(f"the commas of {text.splitlines()[0][:40]!r} may mark decimals; state the decimal mark")
    return [table.lines]


def _pairs(lines: dict[int, str], form: str) -> tuple[list[float], list[float]]:
    """Parse a list of pairs into y and x. A peak may have a width or a multiplicity as well."""
    width = len(group[1]) if (group := re.match(r"\(\s*([A-Z]{2,4})\s*(\.\.|\))", form)) else 2
    tokens = [(token, f"line {k}") for k, line in lines.items() for token in _PLAIN.findall(line) if token not in "()"]
    return [_float(*token) for token in tokens[1::width]], [_float(*token) for token in tokens[::width]]


def _fitting(readings: list[Callable[[], _Reading]], count: int | None) -> _Reading:
    """The first of several ways to read a table that gives the stated count of points, or else the nearest."""
    found, errors = [], []
    for reading in readings:
        try:
            found.append(reading())
        except ValueError as error:
            errors.append(error)
        if found and count in (None, len(found[-1][0])):
            return found[-1]
    nearest = min(found, key=lambda one: abs(len(one[0]) - (count or 0)), default=None)
    if nearest is None:
        raise errors[0]
    if abs(len(nearest[0]) - (count or 0)) > _MISCOUNT or len(nearest[0]) < 2:
        raise ValueError(f"the file has {len(nearest[0])} of {count} points, so it is truncated or corrupt")
    return nearest


def _table(table: _Table, decimal: str | None) -> Spectrum:
    form, lines, facts = table
    if "++" in form:
        # E is an exponent among plain numbers, and the digit 5 among packed ones.
        packed = any(re.search("[@%A-DF-Za-df-s]", line) for line in lines.values())
        ways = [(one, pattern) for one in _notations(table, decimal) for pattern in (_PLAIN, _PACKED)[packed:]]
        y, marks = _fitting([partial(_ordinates, one, _count(facts), pattern) for one, pattern in ways], _count(facts))
        x = _axis(len(y), marks, facts)
    else:
        count = _count(facts) if facts.get("NPOINTS") else None
        y, places = _fitting([partial(_pairs, one, form) for one in _notations(table, decimal)], count)
        if len(places) != len(y):
            raise ValueError("the last x has no y, so the file is truncated or corrupt")
        x = np.array(places) * _stated(facts, "XFACTOR", "1")
    units = facts.get("XUNITS", ""), facts.get("YUNITS", "")
    return Spectrum(x, np.array(y) * _stated(facts, "YFACTOR", "1"), *units, {}, {})


def _page(block: Records, page: Records) -> tuple[str, _Table]:
    """The name of a page's variable, and its table. NTUPLES state each fact as a list, an entry for each variable."""
    records, (form, lines) = block | page, page["DATATABLE"]
    symbols = [symbol.strip().upper() for symbol in _text(records.get("SYMBOL", ("", {}))).split(",")]
    stepped = re.match(r"\(\s*(\w+)\s*\+\+\s*\(\s*(\w+)\s*\.\.", form.upper())
    used = stepped or re.match(r"\(\s*(\w)(\w)", form.upper())
    if used is None or not {*used.groups()} <= {*symbols}:
        raise ValueError(f"##DATA TABLE is {form[:40]!r}, whose variables are not among those of ##SYMBOL")

    def entry(label: str, axis: int) -> str:
        text = _text(records.get(label, ("", {})))
        # Too many commas, so some are decimal marks.
        if text.rstrip(", ").count(",") >= len(symbols) and "." not in text:
            text = _TIGHT_COMMA.sub(".", text)
        return [*text.split(","), *[""] * len(symbols)][symbols.index(used[axis])].strip()

    facts = {f"{name}{label}": entry(label, k) for label in ("FACTOR", "UNITS") for k, name in ((1, "X"), (2, "Y"))}
    facts |= {"FIRSTX": entry("FIRST", 1), "LASTX": entry("LAST", 1), "PAGE": page["PAGE"][0]}
    facts["DATATYPE"] = _text(block.get("DATATYPE", ("", {})))
    facts["NPOINTS"] = page["NPOINTS"][0] if "NPOINTS" in page else entry("VARDIM", 1) if stepped else ""
    name = entry("VARNAME", 2) or used[2]
    return name if stepped else f"{name}, {facts['PAGE']}", _Table(form, lines, facts)


def _text(record: tuple[str, dict[int, str]]) -> str:
    return "\n".join([record[0], *record[1].values()])


def _signals(lines: dict[int, str]) -> list[tuple[str, Records, list[_Table]]]:
    """The file's signals: each block, and the pages of each variable. Peak lists come after spectra."""
    spectra: list[tuple[str, Records, list[_Table]]] = []
    peaks = spectra.copy()
    for block, pages in _blocks(lines):
        title, variables = block.get("TITLE", ("",))[0], dict[str, list[_Table]]()
        for name, table in (_page(block, page) for page in pages if "DATATABLE" in page):
            variables.setdefault(name, []).append(table)
        spectra += [(name, block, tables) for name, tables in variables.items()]
        if label := next((label for label in _TABLES if label in block), None):
            table = _Table(*block[label], {name: text for name, (text, _) in block.items()})
            (peaks if label == "PEAKTABLE" else spectra).append((title, block, [table]))
    return spectra + peaks


def read_jcamp(source: Source) -> Spectrum:
    signals = _signals(split_lines(decode(source.content())))
    if not signals:
        raise ValueError("the JCAMP-DX file has no XYDATA, XYPOINTS, PEAK TABLE or NTUPLES")
    names = [name for name, *_ in signals]
    index = pick(names, source.signal)
    _, block, tables = signals[index]
    if len(tables) > 1 and (total := sum(_count(table.facts) for table in tables)) > MOST_SAMPLES:
        raise ValueError(f"the pages have {total:,} points, and the limit is {MOST_SAMPLES:,}")
    pages = [table.facts.get("PAGE", "").partition("=") for table in tables]
    places = [place.strip() for *_, place in pages]
    coords = {pages[0][0].strip() or "page": np.array(places, float if all(map(_FLOAT.fullmatch, places)) else str)}
    spectrum = stacked([_table(table, source.decimal) for table in tables], coords)
    if spectrum is None:
        raise ValueError(f"the pages of {names[index]} have different axes, and cannot be read as one batch")
    if tables[0].facts.get("NPOINTS") and (count := _count(tables[0].facts)) != len(spectrum.x):
        source.warn(f"the file has {len(spectrum.x)} points, but states {count}")
    spectrum.metadata.update({label: _text(record) for label, record in block.items() if label not in ("", *_TABLES)})
    spectrum.metadata.update(picked(names, index))
    if "PEAKS" in tables[0].form.upper() or block.keys() & {*_TABLES} == {"PEAKTABLE"}:
        spectrum.metadata["kind"] = "peak list"
    return spectrum
