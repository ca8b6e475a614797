"""Read a text file as a table of numbers. A large file is parsed by pandas, in the dialect that its two ends show."""

import io
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from spectrajax._core.spectrum import Spectrum
from spectrajax.io._readers.columns import to_spectrum
from spectrajax.io._readers.delimited import Table, find_table
from spectrajax.io._readers.lines import decode, split_lines
from spectrajax.io._readers.source import LONGEST_LINE, Source, pick
from spectrajax.io._readers.stepped import stepped_spectrum

_END, _BLOCK = 2**14, 2**18  # bytes at each end of a large file, and in each block between
# Blocks per call of pandas. One more is added for each 16 columns, because every call has a cost per column.
_GROUP = 24
_SMALL = 2**22  # if its ends do not settle the dialect, a file up to this size is parsed line by line


def _blocks(content: bytes) -> Iterator[tuple[int, memoryview]]:
    """Yield blocks of whole lines, each with the number of its first line. The first and the last block are short."""
    end, tail = b"\n" if b"\n" in content else b"\r", len(content) - _END
    for _ in range(3):
        tail = content.rfind(end, 0, max(tail, 0))
    start, number = 0, 1
    while start < len(content):
        stop = start + _BLOCK if start else _END
        for _ in range(1 if start else 6):
            stop = content.find(end, stop) + 1 or len(content)
        stop = min(stop, tail + 1) if 0 < start <= tail else stop
        block = memoryview(content)[start:stop]
        if len(block) > _BLOCK + 6 * LONGEST_LINE:
            raise ValueError(f"a line is longer than the limit of {LONGEST_LINE:,} characters")
        yield number, block
        start, number = stop, number + int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(end)))


def _quickly(block: bytes, like: Table) -> np.ndarray | None:
    """Parse a block with pandas. None unless it clearly continues the same table."""
    import pandas

    separator = r"\s+" if like.delimiter == " " else like.delimiter
    try:
        values = pandas.read_csv(
            io.BytesIO(block), sep=separator, decimal=like.mark, header=None, dtype=np.float64, low_memory=False
        ).to_numpy()
    except ValueError:
        return None
    if values.shape[1] != like.values.shape[1] or b"\0" in block:
        return None
    finite = np.isfinite(values)
    return values if finite.all() else None if like.delimiter == " " else np.where(finite, values, np.nan)


def _large_table(content: bytes, decimal: str | None) -> Table | None:
    blocks = dict(_blocks(content))

    def slowly(starts: list[int]) -> Table:
        lines = [split_lines(str(blocks[start], "utf-8"), start) for start in sorted(starts)]
        return find_table({number: line for part in lines for number, line in part.items()}, decimal)

    ends = [min(blocks), max(blocks)]
    table = slowly(ends)
    middle = list(blocks)[1:-1]
    if not middle or table.labels or not table.lines[0] < middle[0] < ends[1] <= table.lines[-1]:
        return None

    # Allocating memory costs as much as parsing. So if every line is a row, rows are written straight into the final
    # array.
    width, above = table.values.shape[1], int(np.searchsorted(table.lines, middle[0]))
    count, following = len(table.values) + ends[1] - middle[0], dict(zip(middle, [*middle[1:], ends[1]], strict=True))
    values = np.empty((count if count * width <= len(content) else 0, width), order="F")

    def parse(starts: list[int]) -> dict[int, np.ndarray | None]:
        whole = _quickly(b"".join(blocks[start] for start in starts), table)
        place = values[above + starts[0] - middle[0] : above + following[starts[-1]] - middle[0]]
        if whole is not None and place.shape == whole.shape:
            place[:] = whole
            return {starts[0]: place}
        if whole is not None or len(starts) == 1:
            return {starts[0]: whole}
        return parse(starts[: len(starts) // 2]) | parse(starts[len(starts) // 2 :])

    group = _GROUP + width // 16
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:  # pandas' parser releases the GIL
        parsed = pool.map(parse, [middle[k : k + group] for k in range(0, len(middle), group)])
        parts = {start: part for some in parsed for start, part in some.items()}
    if all(part is not None and part.base is values for part in parts.values()):
        values[:above], values[above + ends[1] - middle[0] :] = np.split(table.values, [above])
        return table._replace(values=values)
    if odd := [start for start, part in parts.items() if part is None]:
        table, mark = slowly([*ends, *odd]), table.mark
        if table.mark != mark or table.labels:
            return None
    quick = {start: part for start, part in parts.items() if part is not None}
    between = np.split(table.values, np.searchsorted(table.lines, list(quick)))
    pieces = [piece for pair in zip(between, quick.values(), strict=False) for piece in pair]
    shape = (sum(map(len, pieces)) + len(between[-1]), table.values.shape[1])
    return table._replace(values=np.concatenate([*pieces, between[-1]], out=np.empty(shape, order="F")))


def read_text(source: Source) -> Spectrum:
    text, table = decode(source.content()), None
    if not text or text.isspace():
        raise ValueError("the file is empty")
    if source.layout != "rows" and not any(end in text.strip() for end in "\r\n"):
        raise ValueError('the file has one line, so no table of numbers; if it is a signal, state the layout "rows"')
    if source.layout is None and (spectrum := stepped_spectrum(text)):
        pick([""], source.signal)
        return spectrum
    if len(text) > _BLOCK:
        try:
            table = _large_table(text.encode(), source.decimal)
        except ValueError:
            if len(text) > _SMALL:
                raise
    if table is None:
        table = find_table(split_lines(text), source.decimal)
    if table.ragged and text[-1] not in "\r\n":
        raise ValueError("the last line is cut short, so the file is truncated")
    return to_spectrum(table, source.signal, source.layout, with_errors=source.path.suffix.lower() == ".xye")
