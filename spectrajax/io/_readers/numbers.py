"""Numbers as instruments, spreadsheets and people write them."""

import re
from collections.abc import Sequence

import numpy as np

_GROUPING = " '\u00a0\u202f\u2019"
_NUMBER = re.compile(
    rf"[-+\u2212]?(?:(?:\d{{1,3}}(?:[.,{_GROUPING}]\d{{3}})+|\d+)(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][-+\u2212]?\d+)?",
    re.ASCII,
)
_MISSING = re.compile(
    r"|-+|[\u2013\u2014?]|n[./]?a\.?|null|none|[-+]?(?:nan|inf(?:inity)?|1[.,]#(?:inf|ind|qnan)\w*)|#n/a|#[\w/]+[!?]",
    re.I,
)
_PLAIN = str.maketrans({"\u2212": "-", "d": "e", "D": "e"} | dict.fromkeys(_GROUPING))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def _could_group(cell: str, mark: str) -> bool:
    return bool(re.fullmatch(rf"\D?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[^\d{mark}]\d*)?", cell))


def decimal_mark(cells: list[tuple[int, str]], stated: str | None) -> str:
    """The decimal mark of a table's numbers, each given with its line."""
    marked = {mark: [(line, cell) for line, cell in cells if mark in cell] for mark in ".,"}
    proof = {mark: next((c for c in marked[mark] if not _could_group(c[1], mark)), None) for mark in ".,"}
    for grouping, other in (".,", ",."):  # a mark that occurs twice in a number groups thousands
        proof[other] = proof[other] or next((c for c in marked[grouping] if c[1].count(grouping) > 1), None)
    mark = stated or ("," if proof[","] and not proof["."] else ".")
    if clash := proof["," if mark == "." else "."]:
        raise ValueError(f"line {clash[0]} has {clash[1]!r}, but the decimal mark is {mark!r}")
    if not stated and marked[","] and not proof["."] and not proof[","]:
        line, cell = marked[","][0]
        raise ValueError(
            f"line {line} has {cell!r}, whose comma may mark decimals or thousands; state the decimal mark"
        )
    return mark


def check_points(column: Sequence[str], lines: list[int]) -> None:
    """Raise for a column such as 998, 999, 1.000, whose points probably mark thousands."""
    pointed = [cell for cell in column if "." in cell]
    if len(pointed) < 2 or not all(_could_group(cell, ".") for cell in pointed):
        return
    whole, first = [int(cell) for cell in column if len(cell) == 3 and cell.isdecimal()], pointed[0]
    if whole and max(value(cell, ".") for cell in pointed) < min(whole):
        line = lines[column.index(first)]
        raise ValueError(
            f"line {line} has {first!r}, whose point may mark decimals or thousands; state the decimal mark"
        )


def value(cell: str, mark: str) -> float:
    if not is_number(cell):
        return np.nan
    return float(cell.translate(_PLAIN).replace("," if mark == "." else ".", "").replace(",", "."))


def rough_value(cell: str) -> float:
    """Parse a number before the table's decimal mark is known.

    Its last mark is taken as decimal, unless that occurs twice.
    """
    mark, other = sorted(".,", key=cell.rfind, reverse=True)
    return value(cell, other if cell.count(mark) > 1 else mark)


def header_number(text: str, name: str) -> float:
    """Parse a number in a header, where thousands are never grouped."""
    if not is_number(text):
        raise ValueError(f"{name} is {text[:40]!r}, which is not a number")
    return value(text, "," if "," in text else ".")


def plain_numbers(cells: Sequence[str]) -> np.ndarray:
    """Parse the numbers of a format that specifies how they are written."""
    try:
        return np.array(cells, float)
    except ValueError as error:
        raise ValueError(f"the data have {str(error).partition(': ')[2][:40]}, which is not a number") from None


def plain_columns(rows: Sequence[str], delimiter: str | None = None) -> np.ndarray:
    """Parse rows of plain numbers into columns.

    Splitting each row into a list would keep the garbage collector busy.
    """
    if not any(map(str.strip, rows)):
        raise ValueError("the file has no rows of numbers, so it is truncated or corrupt")
    try:
        return np.loadtxt(rows, delimiter=delimiter, comments=None, ndmin=2).T.copy()
    except ValueError as error:
        raise ValueError(f"the data are truncated or corrupt: {str(error).partition(';')[0][:120]}") from None
