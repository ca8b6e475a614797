"""JCAMP-DX, after McDonald and Wilks, "JCAMP-DX: a standard form for exchange of infrared spectra"."""

import re
from collections.abc import Iterator

import numpy as np

from spectrajax._results.spectrum import Spectrum
from spectrajax.io._readers.source import MOST_SAMPLES, Source, pick, picked
from spectrajax.io._readers.text import decode, split_lines

_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[Ee][-+]?\d+)?|\?|[^\s,;]")
_PACKED = re.compile(r"[-+@%A-Za-s]?(?:\d+\.?\d*|\.\d+)|[^\s,;]")


def _digits(zero: str, positive: str) -> dict[str, str]:
    signed = {letter: str(k) for k, letter in enumerate(zero + positive)}
    return signed | {letter: str(-k) for k, letter in enumerate(positive.lower(), 1)}


# A letter stands for the sign and first digit of a value, of a difference from the last value, or of a count.
_VALUE, _DIFFERENCE = _digits("@", "ABCDEFGHI"), _digits("%", "JKLMNOPQR")
_COUNT = {letter: str(k) for k, letter in enumerate("STUVWXYZs", 1)}

Records = dict[str, tuple[str, dict[int, str]]]  # by label: the value, and the lines that continue it


def _blocks(lines: dict[int, str]) -> Iterator[Records]:
    nested: list[Records] = []
    rest: dict[int, str] = {}
    for number, whole in lines.items():
        line = whole.partition("$$")[0].strip()
        if record := re.fullmatch(r"##([^=]*)=(.*)", line):
            label, rest = re.sub(r"[\s/_-]", "", record[1]).upper(), {}
            if label == "TITLE":
                nested.append({})
            if nested and label == "END":
                yield nested.pop()
            elif nested:
                nested[-1][label] = (record[2].strip(), rest)
        elif line:
            rest[number] = line
    if nested:
        raise ValueError("the JCAMP-DX file has no ##END=, so it is truncated")


def _float(token: str, where: str) -> float:
    try:
        return np.nan if token == "?" else float(token)
    except ValueError:
        raise ValueError(f"{where} has {token[:40]!r}, which is not a number") from None


def _ordinates(lines: dict[int, str], count: int, pattern: re.Pattern) -> list[float]:
    values: list[float] = []
    repeats_last, last = False, max(lines, default=0)
    for number, line in lines.items():
        own: list[float] = []
        step, where = None, f"line {number}"
        for token in pattern.findall(line)[1:]:  # after the line's x
            head, digits = token[0], token[1:]
            if (head in _COUNT or head in _DIFFERENCE) and not own:
                raise ValueError(f"{where} does not start with a value")
            if head in _COUNT:
                times = _float(_COUNT[head] + digits, where) - 1
                if len(values) + len(own) + times > count + 1:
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
    return values


def read_jcamp(source: Source) -> Spectrum:
    blocks = [b for b in _blocks(split_lines(decode(source.content()))) if "XYDATA" in b or "XYPOINTS" in b]
    if not blocks:
        raise ValueError("the JCAMP-DX file has no XYDATA or XYPOINTS; peak tables and NTUPLES cannot be read")
    names = [block["TITLE"][0] for block in blocks]
    index = pick(names, source.signal)
    block = blocks[index]
    form, lines = block.pop("XYDATA" if "XYDATA" in block else "XYPOINTS")
    metadata = {label: "\n".join([text, *more.values()]) for label, (text, more) in block.items() if label}

    def number(label: str, default: str = "") -> float:
        return _float(block.get(label, (default,))[0].replace(",", "."), f"##{label}")

    count = number("NPOINTS")
    if not 0 < count <= MOST_SAMPLES:
        raise ValueError(f"##NPOINTS is {count:g}, and the limit is {MOST_SAMPLES:,}")
    if "++" in form:
        # E is an exponent among plain numbers, and the digit 5 among packed ones.
        plain = not any(re.search("[@%A-DF-Za-df-s]", line) for line in lines.values())
        y = np.array(_ordinates(lines, int(count), _PLAIN) if plain else [])
        y = y if len(y) == count else np.array(_ordinates(lines, int(count), _PACKED))
        x = np.linspace(number("FIRSTX"), number("LASTX"), len(y))
    else:
        flat = np.array([_float(token, f"line {k}") for k, line in lines.items() for token in _PLAIN.findall(line)])
        x, y = flat[::2] * number("XFACTOR", "1"), flat[1::2]
    if len(x) != count or len(y) != count:
        raise ValueError(f"the file has {len(y)} of {count:g} points, so it is truncated or corrupt")
    units = metadata.get("XUNITS", ""), metadata.get("YUNITS", "")
    return Spectrum(x, y * number("YFACTOR", "1"), *units, {}, metadata | picked(names, index))
