"""PerkinElmer's spectra.

The binary .sp is one block, whose members each have a number, a size, a type and a value. The text export (PEDS) has
one item per line, the units and the number of points under ``#GR``, and a table of x and y under ``#DATA``.
"""

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.delimited import find_table
from spectrajax.io._readers.lines import decode, split_lines
from spectrajax.io._readers.records import array, fields, label, span
from spectrajax.io._readers.source import Source, pick

_FIRST_BLOCK = 44  # bytes, after the signature and a description
_DATA_SET = 120  # the block that holds all others
_RANGE, _POINTS, _X_UNIT, _Y_UNIT, _VALUES = 35698, 35701, 35703, 35704, 35708
_TEXTS = {35707: "type", 35709: "name", 35713: "alias"}
_UNITS = {"cm-1": "1/cm", "A": "absorbance", "%T": "% transmittance", "%R": "% reflectance"}
_UNITS |= {"CM-1": "1/cm", "NM": "nm"}
_TEXT_FACTS = {3: "name", 4: "date", 5: "time"}  # by the number of their line
_TEXT_POINTS = 7  # lines below #GR


def _members(content: bytes) -> dict[int, bytes]:
    """The block's members, keyed by their numbers and without their type codes."""
    members, start = {}, _FIRST_BLOCK
    while start + 6 <= len(content):
        number, size = fields(content, start, "<Hi")
        body, start = span(content, start + 6, size), start + 6
        if number != _DATA_SET:
            members[number], start = bytes(body[2:]), start + size
    return members


def read_perkinelmer(source: Source) -> Spectrum:
    pick([""], source.signal)
    content = source.content()
    members = _members(content)
    if not {_RANGE, _POINTS, _VALUES} <= members.keys():
        raise ValueError("the PerkinElmer file holds no single spectrum, or is truncated; maps cannot be read")
    (first, last), (points,) = fields(members[_RANGE], 0, "<dd"), fields(members[_POINTS], 0, "<I")
    (size,) = fields(members[_VALUES], 0, "<I")
    if size != 8 * points:
        raise ValueError(f"the file has {size // 8} of {points} points, so it is corrupt")
    y = array(members[_VALUES], 4, "<f8", points).astype(float)

    def text(number: int) -> str:
        return label(members.get(number, b"")[2:])  # after its length

    x_unit, y_unit = (_UNITS.get(text(number), text(number)) for number in (_X_UNIT, _Y_UNIT))
    metadata = {name: text(number) for number, name in _TEXTS.items() if text(number)}
    return Spectrum(np.linspace(first, last, points), y, x_unit, y_unit, {}, metadata)


def read_peds(source: Source) -> Spectrum:
    pick([""], source.signal)
    lines = split_lines(decode(source.content()))
    facts = {number: line.strip(' \t,;"') for number, line in lines.items()}  # a spreadsheet may have saved it
    marks = {line: number for number, line in facts.items() if line in ("#GR", "#DATA")}
    if len(marks) < 2:
        raise ValueError("the PerkinElmer export lacks #GR or #DATA, so it is truncated")
    rows = {number: line for number, line in lines.items() if number > marks["#DATA"]}
    values = find_table(rows, source.decimal, comma_is_decimal=True).values
    count = facts.get(marks["#GR"] + _TEXT_POINTS, "")
    if values.shape[1] < 2 or (count.isdecimal() and len(values) < int(count)):
        raise ValueError(f"the file has {len(values)} of {count[:40]} rows of x and y, so it is truncated")
    x_unit, y_unit = (_UNITS.get(unit, unit) for unit in (facts.get(marks["#GR"] + k, "") for k in (1, 2)))
    metadata = {name: facts[number] for number, name in _TEXT_FACTS.items() if number < marks["#GR"]}
    return Spectrum(values[:, 0], values[:, 1], x_unit, y_unit, {}, metadata)
